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
    """How much one episode with another outcome could move an estimate."""

    return_span: float  # the highest return in the log less the lowest
    effective_episodes: float
    cluster_weights: Array  # (CLUSTERS,): the sum of each cluster's importance weights, over the number of episodes
    mean_weight: float  # of a cluster
    heavy_weight: float  # that of an episode among those that make up the variance, likewise: Σ w³ / Σ w²


def widened(estimate: Estimate, exposure: Exposure, confidence: float) -> Estimate:
    """Make the interval reach as far as a few more of the most extreme outcomes would move the value.

    How many is the rule of three: an event that was never seen may still be expected -log(1 - confidence) times.
    """
    events = -np.log((1 - confidence) / 2)
    # If next to nothing varies in the log, an outcome may differ by the whole span of the returns.
    is_constant = estimate.standard_error <= ROUNDING * exposure.return_span
    scarcity = 1 if is_constant else min(1, _FEW_OUTCOMES / degrees_of_freedom(estimate.influences)) ** 2
    least = scarcity * exposure.return_span / max(exposure.effective_episodes, 1)
    # Otherwise a heavy episode may have any outcome that an ordinary one had.
    weights = exposure.cluster_weights
    ordinary = (weights > 0) & (weights >= 0.99 * exposure.mean_weight)
    residuals = np.clip(estimate.influences[ordinary] / weights[ordinary], -exposure.return_span, exposure.return_span)
    below = events * max(least, -exposure.heavy_weight * residuals.min(initial=0)) + estimate.bias_bound
    above = events * max(least, exposure.heavy_weight * residuals.max(initial=0)) + estimate.bias_bound
    reach = Interval(estimate.value, estimate.value - below, estimate.value + above)
    return estimate._replace(must_cover=reach, min_degrees_of_freedom=_FEW_OUTCOMES)
