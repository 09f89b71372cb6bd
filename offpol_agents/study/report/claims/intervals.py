"""Bootstrap confidence intervals over paired runs, and the sequential test that turns them into verdicts.

A look is one interim analysis: the claim is tested on the runs so far, and gets more only if it is still undecided.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array

HOLDS = "holds"
FAILS = "does not hold"
UNDECIDED = "undecided"

RISK = 0.05  # the significance level: the chance that any of a claim's intervals misses the true value
MIN_RUNS = 5
_RESAMPLES = 4000
_DIGITS = 10  # two learners that are one algorithm may differ by rounding error, and must tie

Interval = tuple[float, float]


class Judgement(NamedTuple):
    """A verdict, with the number of runs that it rests on and their interval, if they give one."""

    runs: int
    interval: Interval | None
    verdict: str


@functools.lru_cache(maxsize=8)
def bootstrap_weights(runs: int) -> Array:
    """Return the weight of each run in the mean of each bootstrap resample, (resamples, runs). The seed is fixed."""
    resamples = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    return np.array([np.bincount(resample, minlength=runs) for resample in resamples]) / runs


def verdict(interval: Interval | None, allowed: Interval) -> str:
    """Return `HOLDS` if the interval is wholly inside the open range `allowed`, and `FAILS` if it is wholly outside."""
    if interval is None:
        return UNDECIDED
    low, high = (round(end, _DIGITS) for end in interval)
    allowed_low, allowed_high = allowed
    if allowed_low < low and high < allowed_high:
        return HOLDS
    if high <= allowed_low or low >= allowed_high:
        return FAILS
    return UNDECIDED


def percentile_interval(values: Array, risk: float) -> Interval:
    """Return the range that leaves out a share of at most `risk` of the values, half on each side."""
    low = np.quantile(values, risk / 2, method="lower")
    high = np.quantile(values, 1 - risk / 2, method="higher")
    return float(low), float(high)


@np.errstate(all="ignore")
def ratio_interval(first: Array, second: Array, risk: float) -> Interval | None:
    """Compute a studentised bootstrap interval for mean(first) / mean(second).

    Errors are skewed, which the studentised bootstrap allows for. But a sample that happens to lack its tail can look
    skewed the wrong way, so neither arm of the interval is made shorter than that of the symmetric one.

    Args:
        first: the numerator's score in each run.
        second: the denominator's score in the runs with the same seeds.
        risk: one minus the confidence level.

    Returns:
        The interval, or None if there are too few runs, if one of them diverged, or if `second` is all zeros.
    """
    if len(first) < MIN_RUNS or not (np.isfinite(first).all() and np.isfinite(second).all() and second.any()):
        return None
    ratio = float(first.mean() / second.mean())
    denominator = second / second.mean()
    residual = first / second.mean() - ratio * denominator  # each run's influence on the ratio
    residual_std = float(np.sqrt(np.square(residual).mean()))
    if residual_std <= 10.0**-_DIGITS * ratio:
        return ratio, ratio

    # Five means give each resample's own ratio, which is `ratio + shift`, and the spread of its own residuals.
    terms = np.column_stack([residual, denominator, residual**2, residual * denominator, denominator**2])
    means = bootstrap_weights(len(first)) @ terms
    mean_residual, mean_denominator, mean_residual_squared, mean_product, mean_denominator_squared = means.T
    shift = mean_residual / mean_denominator
    variances = mean_residual_squared - 2 * shift * mean_product + shift**2 * mean_denominator_squared
    pivots = np.nan_to_num(mean_residual / np.sqrt(variances.clip(0)))

    low_pivot, high_pivot = percentile_interval(pivots, risk)
    symmetric_pivot = float(np.quantile(abs(pivots), 1 - risk, method="higher"))
    low = ratio - max(high_pivot, symmetric_pivot) * residual_std
    high = ratio + max(-low_pivot, symmetric_pivot) * residual_std
    return low, high


@np.errstate(all="ignore")
def squared_deviations(values: Array) -> Array:
    """Return a term for each run whose mean is the sample variance. All are infinite if a run diverged."""
    if not np.isfinite(values).all():
        return np.full(len(values), np.inf)
    return np.square(values - values.mean()) * len(values) / max(1, len(values) - 1)


def judge(
    first: Array,
    second: Array,
    allowed: Interval,
    looks: Sequence[int],
    transform: Callable[[Array], Array] = np.asarray,
) -> Judgement:
    """Test a ratio of means at each look in turn, and stop at the first look that decides.

    Each look has an equal part of `RISK`, whether or not it is reached: a Bonferroni correction. So the chance that any
    of them misses is at most `RISK`, and the interval stays valid although the runs decide where to stop.

    Args:
        first: the numerator's score in each run.
        second: the denominator's score in the runs with the same seeds.
        allowed: the open range in which the claim puts the ratio.
        looks: the number of runs at each look, rising. A look that needs more runs than there are is skipped.
        transform: a function from a look's scores to the numbers whose means are compared.

    Returns:
        The judgement at the last look that was taken.
    """
    available_runs = min(len(first), len(second))
    judgement = Judgement(0, None, UNDECIDED)
    for runs in looks:
        if runs > available_runs:
            continue
        interval = ratio_interval(transform(first[:runs]), transform(second[:runs]), RISK / len(looks))
        judgement = Judgement(runs, interval, verdict(interval, allowed))
        if judgement.verdict != UNDECIDED:
            break
    return judgement
