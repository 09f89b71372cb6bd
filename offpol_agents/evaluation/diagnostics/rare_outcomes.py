"""Allow for outcomes that are too rare to show in a sample variance.

A log that happens to lack a rare outcome is wrong, and also looks less noisy than it is. With importance weights, that
is common: only a few episodes have large weights, and they may all have gone well.
"""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.inference import Estimate, Interval, degrees_of_freedom
from offpol_agents.evaluation.linear.assessment import ROUNDING
from offpol_gym.checks import Array

_FEW_OUTCOMES = 5


class Sensitivity(NamedTuple):
    """How much one episode with another outcome could move an estimate. Weights are shares of the whole."""

    return_span: float  # the highest outcome in the log minus the lowest
    effective_episodes: float  # the weights' effective sample size
    heavy_weight: float  # Σ w³ / Σ w²: the typical weight of the episodes that make up the variance
    cluster_weights: Array  # (CLUSTERS,): Σ w
    cluster_sizes: Array  # (CLUSTERS,): the episodes in each


def widened(estimate: Estimate, sensitivity: Sensitivity, confidence: float) -> Estimate:
    """Widen the interval to reach as far as a few more of the most extreme outcomes would move the value.

    At 95%, an event that was never seen may still be expected 3.7 times. That is the rule of three, on two sides.
    """
    events = -np.log((1 - confidence) / 2)
    span = sensitivity.return_span
    # If next to nothing varies in the log, an outcome may differ by the whole span.
    is_constant = estimate.standard_error <= ROUNDING * span
    scarcity = 1 if is_constant else min(1, _FEW_OUTCOMES / degrees_of_freedom(estimate.influences)) ** 2
    min_shift = scarcity * span / max(sensitivity.effective_episodes, 1)
    # Otherwise a heavy episode may have any outcome that one of at least average weight had.
    weights = sensitivity.cluster_weights / np.maximum(sensitivity.cluster_sizes, 1)
    ordinary = weights * sensitivity.cluster_sizes.sum() > 0.99 * sensitivity.cluster_weights.sum()
    residuals = np.clip(estimate.influences[ordinary] / weights[ordinary], -span, span)
    below = events * max(min_shift, -sensitivity.heavy_weight * residuals.min(initial=0)) + estimate.bias_bound
    above = events * max(min_shift, sensitivity.heavy_weight * residuals.max(initial=0)) + estimate.bias_bound
    required = Interval(estimate.value, estimate.value - below, estimate.value + above)
    return estimate._replace(must_cover=required, min_degrees_of_freedom=_FEW_OUTCOMES)
