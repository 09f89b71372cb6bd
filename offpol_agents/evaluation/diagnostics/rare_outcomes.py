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


class Exposure(NamedTuple):
    """How much one episode with another outcome could move an estimate. Weights are shares of the whole."""

    return_span: float  # the highest outcome in the log less the lowest
    effective_episodes: float
    heavy_weight: float  # that of an episode among those that make up the variance: Σ w³ / Σ w²
    cluster_weights: Array  # (CLUSTERS,): Σ w
    cluster_sizes: Array  # (CLUSTERS,): the episodes in each


def widened(estimate: Estimate, exposure: Exposure, confidence: float) -> Estimate:
    """Make the interval reach as far as a few more of the most extreme outcomes would move the value.

    At 95%, an event that was never seen may still be expected 3.7 times. That is the rule of three, on two sides.
    """
    events = -np.log((1 - confidence) / 2)
    span = exposure.return_span
    # If next to nothing varies in the log, an outcome may differ by the whole span.
    is_constant = estimate.standard_error <= ROUNDING * span
    scarcity = 1 if is_constant else min(1, _FEW_OUTCOMES / degrees_of_freedom(estimate.influences)) ** 2
    least = scarcity * span / max(exposure.effective_episodes, 1)
    # Otherwise a heavy episode may have any outcome that one of at least average weight had.
    weights = exposure.cluster_weights / np.maximum(exposure.cluster_sizes, 1)
    ordinary = weights * exposure.cluster_sizes.sum() > 0.99 * exposure.cluster_weights.sum()
    residuals = np.clip(estimate.influences[ordinary] / weights[ordinary], -span, span)
    below = events * max(least, -exposure.heavy_weight * residuals.min(initial=0)) + estimate.bias_bound
    above = events * max(least, exposure.heavy_weight * residuals.max(initial=0)) + estimate.bias_bound
    reach = Interval(estimate.value, estimate.value - below, estimate.value + above)
    return estimate._replace(must_cover=reach, min_degrees_of_freedom=_FEW_OUTCOMES)
