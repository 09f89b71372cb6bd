"""Assertions on the results of `evaluate`."""

import numpy as np


def assert_right(result, truths, widest=np.inf, k=slice(None)):
    """The predictions at `k` are trusted, and their intervals hold the true values and are narrower than `widest`."""
    low, high = result.low[k], result.high[k]
    assert np.all(result.trusted[k]), result.reasons[k]
    assert np.all((low <= truths) & (truths <= high)), (low, truths, high)
    assert np.all(high - low < widest), (low, high)
