"""Confidence intervals for values and their differences, from the influences that every estimator supplies."""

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
    """The difference between two values, with its confidence interval.

    Attributes:
        value: the first value minus the second.
        low: the lower end of the interval.
        high: the upper end of the interval.
        trusted: whether both values are trusted.
    """

    value: float
    low: float
    high: float
    trusted: bool


class Estimate(NamedTuple):
    """One estimator's estimate of one prediction's value, with all that its interval is computed from.

    Attributes:
        value: the point estimate.
        influences: each cluster of episodes' contribution to the error, to first order. They sum to about 0, and their
            squares sum to the variance. Every estimator uses the same clusters.
        bias_bound: how far systematic errors may move the value. It widens the interval on both sides.
        doubts: sentences that say why the estimate can't be trusted.
        assumptions: sentences that say what it rests on.
        extra_variance: variance that the influences miss, such as that of outcomes too rare to be in the log.
        step_influences: influences by clusters of steps, if steps are uncorrelated. They give a more stable error.
        min_degrees_of_freedom: above 1 where `must_cover` already allows for a few decisive episodes.
        must_cover: a range that the interval has to include.
    """

    value: float
    influences: Array
    bias_bound: float
    doubts: list[str]
    assumptions: Sequence[str] = ()
    extra_variance: float = 0.0
    step_influences: Array | None = None
    min_degrees_of_freedom: float = 1.0
    must_cover: Interval | None = None

    def with_doubts(self, *doubts: str) -> "Estimate":
        """Return the same estimate with more reasons for doubt."""
        return self._replace(doubts=[*self.doubts, *doubts])

    @property
    def standard_error(self) -> float:
        influences = self.best_influences
        return float(np.sqrt(influences @ influences + self.extra_variance))

    @property
    def best_influences(self) -> Array:
        """The influences by step if there are any, and otherwise those by episode."""
        return self.influences if self.step_influences is None else self.step_influences


def degrees_of_freedom(influences: Array) -> float:
    """Compute Satterthwaite's degrees of freedom, which are few if a few clusters make up the variance."""
    if not influences.any():
        return np.inf
    scaled = influences / abs(influences).max()
    return max(1.0, (scaled @ scaled) ** 2 / np.sum(scaled**4))


def _student_quantile(influences: Array, min_degrees_of_freedom: float, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(max(degrees_of_freedom(influences), min_degrees_of_freedom), (1 + confidence) / 2))


def _skew_correction(influences: Array, quantile: float, standard_error: float) -> float:
    """Compute the first Edgeworth term. It matters as a log that lacks a rare reward also looks less noisy."""
    if not influences.any():
        return 0.0
    scaled = influences / abs(influences).max()
    skewness = np.sum(scaled**3) / (scaled @ scaled) ** 1.5
    return float(skewness * (2 * quantile**2 + 1) / 6 * standard_error)


def _student_interval(estimate: Estimate, confidence: float) -> Interval:
    quantile = _student_quantile(estimate.best_influences, estimate.min_degrees_of_freedom, confidence)
    half_width = quantile * estimate.standard_error + estimate.bias_bound
    skew_correction = _skew_correction(estimate.best_influences, quantile, estimate.standard_error)
    low = estimate.value - half_width + min(skew_correction, 0)
    high = estimate.value + half_width + max(skew_correction, 0)
    return Interval(estimate.value, low, high)


def interval(estimate: Estimate, confidence: float) -> Interval:
    """Compute Student's t interval, widened by the bias bound, toward a long tail, and to include `must_cover`."""
    student = _student_interval(estimate, confidence)
    required = estimate.must_cover or student
    return Interval(student.value, min(student.low, required.low), max(student.high, required.high))


def _total_bias_bound(estimate: Estimate, confidence: float) -> float:
    """Return the bias bound plus however far `must_cover` reaches beyond Student's interval."""
    if estimate.must_cover is None:
        return estimate.bias_bound
    student = _student_interval(estimate, confidence)
    return estimate.bias_bound + max(student.low - estimate.must_cover.low, estimate.must_cover.high - student.high, 0)


def difference(first: Estimate, second: Estimate, confidence: float) -> Interval:
    """Estimate the first value minus the second. Their influences are paired, so the noise they share cancels."""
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


def clipped(unclipped: Interval, lowest: float, highest: float) -> Interval:
    """Clip an interval to the values that are possible. An end that is NaN becomes its limit."""
    low = lowest if np.isnan(unclipped.low) else unclipped.low
    high = highest if np.isnan(unclipped.high) else unclipped.high
    return Interval(*np.clip([unclipped.value, low, high], lowest, highest).tolist())
