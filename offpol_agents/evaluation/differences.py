"""The difference between two predictions that were evaluated on one log."""

from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array


class Uncertainty(NamedTuple):
    """What an estimate's interval was made of."""

    influences: Array  # of each cluster of steps; the same clusters for every prediction
    variance: float  # besides theirs
    allowance: float  # for bias


class Difference(NamedTuple):
    value: float
    low: float
    high: float
    trusted: bool


def freedom(influences: Array) -> float:
    """Few if a few clusters make up the variance."""
    scaled = influences / max(abs(influences).max(), 1e-300)
    return max(1.0, (scaled @ scaled) ** 2 / np.sum(scaled**4)) if scaled.any() else np.inf


def quantile(degrees: float, confidence: float) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(degrees, (1 + confidence) / 2))


def half_width(first: Uncertainty, second: Uncertainty, confidence: float) -> float:
    """The two share the log's luck, which cancels in their influences."""
    influences = first.influences - second.influences
    error = np.sqrt(influences @ influences + first.variance + second.variance)
    return float(quantile(freedom(influences), confidence) * error + first.allowance + second.allowance)
