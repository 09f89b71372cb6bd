"""The estimators. Each follows the `Estimator` protocol in `base`."""
