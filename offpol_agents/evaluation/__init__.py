"""Off-policy evaluation: from a log to each policy's value, its confidence interval, and reasons for doubt.

Each module imports only those below it in this list.

    api, pipeline    `evaluate`, and the steps that it takes
    selection        the rule behind `estimator="auto"`
    result, report/  `Evaluation`, and its table, page and JSON
    candidates       runs the estimators that a log allows
    estimators/      importance sampling, doubly robust, LSTD, fitted Q evaluation, and the logged policy's value
    diagnostics/     the checks: the weights, the Markov property, Bellman residuals, action masks and time limits
    weights/         importance weights along episodes, from logged or estimated behavior probabilities
    models/          cross-fitted action values: a table, or a scikit-learn regressor
    linear/          least squares with a table, kernels or the user's features
    scan/            passes over a log, in this process or on a cluster, and a sample of its episodes
    coverage         a target policy's state-action visits, beside the log's
    inference        confidence intervals and differences, from influences
    estimator_names  the names that `estimator=` takes

A *prediction* is a general value function (GVF), and `k` is the index of one. In shapes, K counts the predictions, n
the steps, m the observations that those pass through, and A the actions. A step's *age* is its time index t in its
episode. A *doubt* is a sentence that says why an estimate can't be trusted, which the user sees in `reasons`.
"""
