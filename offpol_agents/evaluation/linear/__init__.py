"""Least-squares temporal-difference learning (LSTD) on a log, with a table, kernels or the user's features.

`fitting` takes these steps in turn:

1. `plan` chooses the models, each with features from `bases`.
2. A pass over the log sums each model's `equations`, Aw = b.
3. `solving` solves them, through the regularised operators in `systems` and `table`.
4. A second pass sums the `evidence`: the TD errors under the marginalised importance weights.

`assessment` then turns the evidence into an estimate, with its bias bound and reasons for doubt.
"""
