"""Tell from a log's actions whether they are continuous, and where they were clipped. An unclear case is an error.

Clipping shows as a point mass: many actions that are exactly the smallest or the largest value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.messages import warn
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column
from offpol_gym.distributions import Actions

_MIN_DISTINCT_FRACTIONS = 10  # fewer can't show that a component is continuous
_ENOUGH_DISTINCT_FRACTIONS = 200  # so many show it, however often each comes
_VALUES_PER_EXTREME = 16  # how many distinct values are counted at each end of the range
_CLEAR_MASS_RATIO = 4  # chance does not make a value this many times as frequent as its neighbors
_RELATIVE_TOLERANCE = 4 * float(np.finfo(np.float32).eps)
_BOX_ADVICE = "pass action_space=gymnasium.spaces.Box(low, high, shape)"


class _PointMass(NamedTuple):
    value: float
    rows: int
    end: str  # "smallest" or "largest"


class _SmallestValues:
    """The smallest distinct values so far, in order, and how often each has come."""

    def __init__(self) -> None:
        self.values: Column = np.zeros(0)
        self.counts: Column = np.zeros(0)

    def add(self, sorted_values: Column, counts: Column) -> None:
        kept = slice(_VALUES_PER_EXTREME)
        merged, indices = np.unique(np.append(self.values, sorted_values[kept]), return_inverse=True)
        totals = np.bincount(indices, np.append(self.counts, counts[kept]))
        self.values = merged[kept]
        self.counts = totals[kept]

    def point_mass_rows(self, ratio: int) -> int:
        """Count the rows at the minimum, if it is over `ratio` times as frequent as any value near it. Or else 0."""
        at_minimum = self.values - self.values[0] <= _RELATIVE_TOLERANCE * abs(self.values[0])
        neighbor_counts = self.counts[~at_minimum]  # rounded numbers tie everywhere, so ties alone show nothing
        if len(neighbor_counts) and self.counts[at_minimum].max() > ratio * neighbor_counts.max():
            return int(self.counts[at_minimum].sum())
        return 0


class _Component:
    """The statistics of one component of the actions. A fraction is a value that is not a whole number."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rows = 0
        self.fractional_rows = 0
        self.distinct_fractions = np.zeros(0)
        self.first_fraction = ""  # its cell and value, for an error
        self.smallest = _SmallestValues()
        self.negated_largest = _SmallestValues()

    def add(self, column: Column, origin: Origin) -> None:
        values, counts = np.unique(column[np.isfinite(column)].astype(np.float64), return_counts=True)
        is_fraction = values % 1 != 0
        fractions = values[is_fraction]
        if len(fractions) and not self.first_fraction:
            row = int(np.isin(column, fractions).argmax())
            self.first_fraction = f"{origin.cell(row, self.name)}: found {column[row]!s}"
        self.rows += int(counts.sum())
        self.fractional_rows += int(counts[is_fraction].sum())
        kept = slice(_ENOUGH_DISTINCT_FRACTIONS)
        self.distinct_fractions = np.union1d(self.distinct_fractions, fractions[kept])[kept]
        self.smallest.add(values, counts)
        self.negated_largest.add(-values[::-1], counts[::-1])

    def is_continuous(self) -> bool:
        """Return whether the values between the two extremes are mostly fractions, and not just a few that recur."""
        interior_rows = self.rows - self.smallest.counts[:1].sum() - self.negated_largest.counts[:1].sum()
        needed = np.clip(interior_rows / 2, _MIN_DISTINCT_FRACTIONS, _ENOUGH_DISTINCT_FRACTIONS)
        return self.fractional_rows > interior_rows / 2 and len(self.distinct_fractions) >= needed

    def point_masses(self, ratio: int) -> list[_PointMass]:
        """Return the extremes that are over `ratio` times as frequent as any value near them."""
        masses = []
        if rows := self.smallest.point_mass_rows(ratio):
            masses.append(_PointMass(self.smallest.values[0], rows, "smallest"))
        if rows := self.negated_largest.point_mass_rows(ratio):
            masses.append(_PointMass(-self.negated_largest.values[0], rows, "largest"))
        return masses


class ActionStatistics:
    """Summarizes a log's actions a block at a time, in memory that does not grow.

    Args:
        names: the column that each of an action's components comes from.
        origin: the table, for messages.
    """

    def __init__(self, names: Sequence[str], origin: Origin) -> None:
        self._components = [_Component(name) for name in names]
        self._origin = origin

    def add(self, flat: Column, origin: Origin) -> None:
        """Take in a block of actions, of shape (n, components). NaN stands for no value."""
        for component, column in zip(self._components, flat.T, strict=True):
            component.add(column, origin)

    def are_continuous(self, advice_on_levels: str) -> bool:
        """Return True for actions of a `Box` that clipped none, and False for those of a `Discrete` space.

        Args:
            advice_on_levels: what an error tells the user to do if the actions are a few fractional levels.

        Raises:
            ValueError: if they are not clearly either.
        """
        if len(self._components) == 1 and not self._components[0].fractional_rows:
            return False
        for component in self._components:
            if not component.is_continuous():
                raise self._not_clearly_continuous_error(component, advice_on_levels)
            masses = component.point_masses(ratio=1)
            if masses:
                raise ValueError(
                    f"{self._describe_clipping(component, masses[0])}. An action on a bound has a probability and not "
                    f"a density, so the bounds must be known: {_BOX_ADVICE}"
                )
        return True

    def check_bounds(self, box: Actions) -> None:
        """Warn if the actions were clipped to other bounds. The user has named these, so only a clear case counts."""
        for component, (low, high) in zip(self._components, box.inner, strict=True):
            if not component.is_continuous():
                continue
            for mass in component.point_masses(_CLEAR_MASS_RATIO):
                if low < mass.value < high:
                    warn(
                        f"{self._describe_clipping(component, mass)}, but that is no bound of {box}. They will count "
                        "as having a density, which makes their ratios wrong. Give action_space= the bounds that "
                        "clipped them, rounded as the log's actions are",
                        changes_values=True,
                    )
                    return

    def _describe_clipping(self, component: _Component, mass: _PointMass) -> str:
        return (
            f"{self._describe_column(component)}: {mass.rows:,} of {component.rows:,} actions lie on its {mass.end} "
            f"value, {mass.value:.7g}, so they seem to have been clipped"
        )

    def _describe_column(self, component: _Component) -> str:
        column = f"column {self._origin.columns.get(component.name, component.name)!r}"
        return f"{self._origin.name}, {column}" if self._origin.name else column

    def _not_clearly_continuous_error(self, component: _Component, advice_on_levels: str) -> ValueError:
        if len(self._components) == 1:
            return ValueError(
                f"{component.first_fraction}, but expected an integer, since the actions are not clearly continuous. "
                f"If they are, {_BOX_ADVICE}. If they are a few levels, {advice_on_levels}"
            )
        values = "few different fractions" if component.fractional_rows else "only whole numbers"
        return ValueError(
            f"{self._describe_column(component)}: an action has {len(self._components)} numbers, and this one takes "
            f"{values}, so they are not clearly continuous. Say what they are with action_space=, a MultiDiscrete, a "
            "MultiBinary or a Box from gymnasium.spaces"
        )
