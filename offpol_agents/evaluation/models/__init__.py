"""Cross-fitted models of the target policies' action values: a table, or a scikit-learn regressor."""
