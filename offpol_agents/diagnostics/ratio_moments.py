"""Sample moments of importance ratios, and the test that they average 1.

Under the behavior policy, ρ = π / b has mean 1 if b is right and covers π. Every check of that takes its arithmetic
from here, and brings its own thresholds.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array


class SampleMean(NamedTuple):
    """The sample mean of a quantity whose expectation should be 1, and its standard error."""

    value: float
    standard_error: float

    def differs_from_one(self, tolerance: float, standard_errors: float) -> bool:
        """Test whether the mean is farther from 1 than `tolerance` plus the given number of standard errors."""
        return abs(self.value - 1) > tolerance + standard_errors * self.standard_error


@dataclass(frozen=True)
class RatioMoments:
    """The count, sum and sum of squares of a sample of importance ratios or weights."""

    count: float
    total: float
    total_of_squares: float

    @classmethod
    def of(cls, ratios: Array) -> "RatioMoments":
        """Compute the moments of (n,) ratios."""
        return cls(len(ratios), ratios.sum(), np.dot(ratios, ratios))

    @property
    def mean(self) -> float:
        return self.total / self.count

    @property
    def mean_square(self) -> float:
        return self.total_of_squares / self.count

    @property
    def effective_sample_size(self) -> float:
        """(Σρ)² / Σρ²: the number of equally weighted samples that would give the same variance."""
        return self.total**2 / max(self.total_of_squares, 1e-300)

    def sample_mean(self, extra_variance: float = 0.0) -> SampleMean:
        """Return the mean and its standard error, taking the ratios to be uncorrelated.

        Args:
            extra_variance: added to the variance of one ratio, since a small sample may lack the rare large ones.
        """
        variance = max(self.mean_square - self.mean**2, 0) + extra_variance
        return SampleMean(self.mean, math.sqrt(variance / self.count))


class RatioAccumulator:
    """Running `RatioMoments` for each of K predictions.

    Args:
        num_predictions: K.
        cap: each ratio is clipped to this, so that a few rare steps don't decide the moments.

    Attributes:
        counts: (K,), the number of steps that each prediction has accumulated.
    """

    def __init__(self, num_predictions: int, cap: float) -> None:
        self._cap = cap
        self.counts = np.zeros(num_predictions)
        self._totals = np.zeros(num_predictions)
        self._totals_of_squares = np.zeros(num_predictions)

    def add(self, ratios: Array, counted: NDArray[np.bool_]) -> None:
        """Accumulate those of the (K, n) ratios for which `counted` is true."""
        ratios = np.minimum(ratios, self._cap) * counted
        self.counts += counted.sum(1)
        self._totals += ratios.sum(1)
        self._totals_of_squares += np.square(ratios).sum(1)

    def moments(self, k: int) -> RatioMoments:
        """Return the moments of prediction `k`'s ratios since its last reset."""
        return RatioMoments(self.counts[k], self._totals[k], self._totals_of_squares[k])

    def reset(self, k: int) -> None:
        """Forget prediction `k`'s ratios."""
        self.counts[k] = 0
        self._totals[k] = 0
        self._totals_of_squares[k] = 0
