"""Off-policy evaluation: from a log to each policy's value, its confidence interval, and reasons for doubt.

Each module imports only those below it here.

    api, pipeline    `evaluate`, and the steps that it takes
    selection        the rule behind `estimator="auto"`
    result, report/  `Evaluation`, and its table, page and JSON
    candidates       runs the estimators that a log allows
    estimators/      importance sampling, doubly robust, LSTD, fitted Q evaluation, and the logged policy's value
    diagnostics/     the checks: the weights, the Markov property, Bellman residuals, action masks and time limits
    weights/         importance weights along episodes, from logged or estimated behaviour probabilities
    models/          cross-fitted action values: a table, or a scikit-learn regressor
    linear/          least squares with a table, kernels or the user's features
    scan/            passes over a log, here or on a cluster, and a sample of its episodes
    coverage         where a target policy goes, against where the log has been
    inference        from influences to intervals and differences
"""
