"""Bounds on the values, from the range of a log's cumulants and discounts."""

from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array


class CumulantRange(NamedTuple):
    """The extreme cumulants and discounts of a log, each (K,). A *continuing* step has a discount above 0."""

    lowest: Array
    highest: Array
    lowest_continuing: Array  # at most 0
    highest_continuing: Array  # at least 0
    highest_discount: Array

    @classmethod
    def of(cls, cumulants: Array, discounts: Array) -> "CumulantRange":
        """Find the extremes of (K, n) cumulants and discounts."""
        continuing = cumulants * (discounts > 0)
        return cls(
            lowest=cumulants.min(1),
            highest=cumulants.max(1),
            lowest_continuing=continuing.min(1, initial=0),
            highest_continuing=continuing.max(1, initial=0),
            highest_discount=discounts.max(1),
        )

    def merge(self, other: "CumulantRange") -> "CumulantRange":
        """Return the extremes over the steps of both ranges."""
        return CumulantRange(
            lowest=np.minimum(self.lowest, other.lowest),
            highest=np.maximum(self.highest, other.highest),
            lowest_continuing=np.minimum(self.lowest_continuing, other.lowest_continuing),
            highest_continuing=np.maximum(self.highest_continuing, other.highest_continuing),
            highest_discount=np.maximum(self.highest_discount, other.highest_discount),
        )

    @property
    def largest(self) -> Array:
        """The largest absolute cumulant."""
        return np.maximum(-self.lowest, self.highest)

    def value_bounds(self, horizon: int | None) -> Array:
        """Return the (2, K) lowest and highest returns of an episode that could end after any step."""
        lowest = -self._highest_return(-self.lowest_continuing, -self.lowest, horizon)
        highest = self._highest_return(self.highest_continuing, self.highest, horizon)
        return np.array([lowest, highest]) + 0.0  # adding 0 turns -0.0 into 0.0

    def geometric_bounds(self, horizon: int | None) -> Array:
        """Return looser (2, K) bounds, which include 0 and let every step pay the extreme cumulant."""
        lowest = np.maximum(-self.lowest, 0)
        highest = np.maximum(self.highest, 0)
        return np.array(
            [-self._highest_return(lowest, lowest, horizon), self._highest_return(highest, highest, horizon)]
        )

    @np.errstate(all="ignore")
    def _highest_return(self, continuing: Array, last: Array, horizon: int | None) -> Array:
        """The best episode either ends at once with `last`, or collects `continuing` for as long as it may first."""
        discount = self.highest_discount
        steps = np.inf if horizon is None else horizon - 1
        discounted_steps = np.where(discount < 1, (1 - discount**steps) / (1 - discount), steps)
        longest = continuing * discounted_steps + discount**steps * last
        longest = np.array([float(f"{bound:.12g}") for bound in longest])  # so that 1 / (1 - 0.99) is 100
        return np.where(continuing > 0, np.maximum(last, longest), last)
