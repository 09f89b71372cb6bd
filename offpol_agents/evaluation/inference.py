"""Confidence intervals and differences, from the influences that every estimator supplies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array


class Interval(NamedTuple):
    """An estimate and the ends of its confidence interval."""

    value: float
    low: float
    high: float

    @property
    def half_width(self) -> float:
        return (self.high - self.low) / 2


class Difference(NamedTuple):
    """One value less another, the ends of its confidence interval, and whether both values are trusted."""

    value: float
    low: float
    high: float
    trusted: bool


class Estimate(NamedTuple):
    """What one estimator says of one prediction."""

    value: float
    influences: Array  # one for each cluster of episodes, the same clusters for every estimator; they sum to about 0
    bias_bound: float
    doubts: list[str]  # why it can't be trusted
    assumptions: Sequence[str] = ()
    extra_variance: float = 0.0  # what the influences miss, such as outcomes that are too rare to be in the log
    step_influences: Array | None = None  # by clusters of steps, where those are uncorrelated; they give a surer error
    min_degrees_of_freedom: float = 1.0  # more where `must_cover` already allows for a few decisive episodes
    must_cover: Interval | None = None  # a range that the interval has to include

    def doubted(self, *doubts: str) -> "Estimate":
        """The same estimate, with more reasons for doubt."""
        return self._replace(doubts=[*self.doubts, *doubts])

    @property
    def standard_error(self) -> float:
        influences = self.best_influences
        return float(np.sqrt(influences @ influences + self.extra_variance))

    @property
    def best_influences(self) -> Array:
        return self.influences if self.step_influences is None else self.step_influences


def degrees_of_freedom(influences: Array) -> float:
    """Satterthwaite's degrees of freedom, which are few if a few clusters make up the variance."""
    if not influences.any():
        return np.inf
    scaled = influences / abs(influences).max()
    return max(1.0, (scaled @ scaled) ** 2 / np.sum(scaled**4))


def _student_quantile(influences: Array, min_degrees_of_freedom: float, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(max(degrees_of_freedom(influences), min_degrees_of_freedom), (1 + confidence) / 2))


def _skew_correction(influences: Array, quantile: float, standard_error: float) -> float:
    """The first term of the Edgeworth expansion. A log that happens to lack a rare reward also looks less noisy."""
    if not influences.any():
        return 0.0
    scaled = influences / abs(influences).max()
    skewness = np.sum(scaled**3) / (scaled @ scaled) ** 1.5
    return float(skewness * (2 * quantile**2 + 1) / 6 * standard_error)


def _own_interval(estimate: Estimate, confidence: float) -> Interval:
    quantile = _student_quantile(estimate.best_influences, estimate.min_degrees_of_freedom, confidence)
    half_width = quantile * estimate.standard_error + estimate.bias_bound
    skew_correction = _skew_correction(estimate.best_influences, quantile, estimate.standard_error)
    low = estimate.value - half_width + min(skew_correction, 0)
    high = estimate.value + half_width + max(skew_correction, 0)
    return Interval(estimate.value, low, high)


def interval(estimate: Estimate, confidence: float) -> Interval:
    """Student's interval, widened by the bias bound, and on the side of a long tail."""
    own = _own_interval(estimate, confidence)
    other = estimate.must_cover or own
    return Interval(own.value, min(own.low, other.low), max(own.high, other.high))


def _total_bias_bound(estimate: Estimate, confidence: float) -> float:
    if estimate.must_cover is None:
        return estimate.bias_bound
    own = _own_interval(estimate, confidence)
    return estimate.bias_bound + max(own.low - estimate.must_cover.low, estimate.must_cover.high - own.high, 0)


def difference(first: Estimate, second: Estimate, confidence: float) -> Interval:
    """The first value less the second. Both come from one log, so the noise that they share cancels."""
    if first.step_influences is not None and second.step_influences is not None:
        influences = first.step_influences - second.step_influences
    else:
        influences = first.influences - second.influences
    standard_error = np.sqrt(influences @ influences + first.extra_variance + second.extra_variance)
    bias_bound = _total_bias_bound(first, confidence) + _total_bias_bound(second, confidence)
    min_degrees_of_freedom = max(first.min_degrees_of_freedom, second.min_degrees_of_freedom)
    half_width = float(_student_quantile(influences, min_degrees_of_freedom, confidence) * standard_error + bias_bound)
    value = first.value - second.value
    return Interval(value, value - half_width, value + half_width)


def clipped(found: Interval, lowest: float, highest: float) -> Interval:
    """The interval, kept within the values that are possible. An end that is not a number becomes its limit."""
    low = lowest if np.isnan(found.low) else found.low
    high = highest if np.isnan(found.high) else found.high
    return Interval(*np.clip([found.value, low, high], lowest, highest).tolist())
