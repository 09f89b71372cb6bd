"""Least-squares temporal-difference learning (LSTD) on a log, with a table, kernels or the user's features.

`plan` picks the `bases`. One pass sums the `equations`, `solving` solves them, and a second pass gathers the `evidence`
that `assessment` turns into an estimate. `fitting` takes those steps in turn.
"""
