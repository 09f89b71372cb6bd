"""Probabilities and importance sampling ratios from log-probabilities.

Ratios are taken in log space, because the density of an action with many components can overflow or underflow.
"""

import math
from typing import overload

import numpy as np

from offpol_gym.checks import Array

_LARGEST_LOG = 700.0  # its exponential is still finite


@overload
def capped_exp(logs: float) -> float: ...
@overload
def capped_exp(logs: Array) -> Array: ...
def capped_exp(logs: float | Array) -> float | Array:
    """Return the exponential of a float or an array, capped so that it does not overflow."""
    if type(logs) is float:
        return math.exp(min(logs, _LARGEST_LOG))
    if logs.shape == (1,):  # type: ignore[union-attr]
        return np.array([capped_exp(logs.item())])  # type: ignore[union-attr]
    return np.exp(np.minimum(logs, _LARGEST_LOG))


def ratios_from_logs(log_targets: Array, log_behavior: float) -> Array:
    """Return the importance sampling ratios π / b of one action, from (K,) log π and log b.

    A ratio is 0 where π is 0, even if b is also 0.
    """
    if log_behavior == -np.inf:
        return np.array([math.inf if log_target > -math.inf else 0.0 for log_target in log_targets.tolist()])
    if log_targets.shape == (1,):  # Python is faster than NumPy for one number
        return np.array([capped_exp(log_targets.item() - log_behavior)])
    return capped_exp(log_targets - log_behavior)
