"""Tell from a log's actions whether they are continuous, and where they were clipped. Doubt is an error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.messages import Column, Origin, warn
from offpol_gym.distributions import Actions

_FEWEST = 10  # different fractions that can show a number to be continuous
_PLENTY = 200  # so many show it, however often each comes
_OUTERMOST = 16  # the different values that are counted at each end
_CLEAR = 4  # times its neighbours' height, which chance does not give a pile
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_PASS_BOX = "pass action_space=gymnasium.spaces.Box(low, high, shape)"


class _Pile(NamedTuple):
    value: float
    rows: int
    end: str


class _End:
    """The least values so far, and how often each has come."""

    def __init__(self) -> None:
        self.values: Column = np.zeros(0)
        self.counts: Column = np.zeros(0)

    def add(self, values: Column, counts: Column) -> None:
        """`values` are sorted."""
        merged, which = np.unique(np.append(self.values, values[:_OUTERMOST]), return_inverse=True)
        totals = np.bincount(which, np.append(self.counts, counts[:_OUTERMOST]))
        self.values, self.counts = merged[:_OUTERMOST], totals[:_OUTERMOST]

    def pile(self, factor: int) -> int:
        """How many lie on the very end, if over `factor` times as many as on any value near it."""
        on_end = self.values - self.values[0] <= _ROUNDING * abs(self.values[0])
        near = self.counts[~on_end]  # rounded numbers tie everywhere
        return int(self.counts[on_end].sum()) if len(near) and self.counts[on_end].max() > factor * near.max() else 0


class _Number:
    """What one of an action's numbers has been."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.rows = self.fractional_rows = 0
        self.fractions = np.zeros(0)
        self.first_fraction = ""
        self.low, self.high = _End(), _End()

    def add(self, column: Column, origin: Origin) -> None:
        values, counts = np.unique(column[np.isfinite(column)].astype(np.float64), return_counts=True)
        fractional = values % 1 != 0
        if fractional.any() and not self.first_fraction:
            row = int(np.isin(column, values[fractional]).argmax())
            self.first_fraction = f"{origin.cell(row, self.name)}: found {column[row]!s}"
        self.rows += int(counts.sum())
        self.fractional_rows += int(counts[fractional].sum())
        self.fractions = np.union1d(self.fractions, values[fractional][:_PLENTY])[:_PLENTY]
        self.low.add(values, counts)
        self.high.add(-values[::-1], counts[::-1])

    def is_continuous(self) -> bool:
        """Between its ends, it is mostly fractions, and those are not a few that keep coming back."""
        between = self.rows - self.low.counts[:1].sum() - self.high.counts[:1].sum()
        return self.fractional_rows > between / 2 and len(self.fractions) >= np.clip(between / 2, _FEWEST, _PLENTY)

    def piles(self, factor: int) -> list[_Pile]:
        ends = ((self.low, 1, "smallest"), (self.high, -1, "largest"))
        return [_Pile(sign * end.values[0], rows, word) for end, sign, word in ends if (rows := end.pile(factor))]


class Evidence:
    """Takes in a log's actions, a block at a time, in memory that does not grow."""

    def __init__(self, names: Sequence[str], origin: Origin) -> None:
        """`names` has the column of each of an action's numbers."""
        self._numbers, self._origin = list(map(_Number, names)), origin

    def add(self, flat: Column, origin: Origin) -> None:
        for number, column in zip(self._numbers, flat.T, strict=True):
            number.add(column, origin)

    def continuous(self, advice_on_levels: str) -> bool:
        """True for the actions of a box that clipped none, and False for one `Discrete` action."""
        if len(self._numbers) == 1 and not self._numbers[0].fractional_rows:
            return False
        for number in self._numbers:
            if not number.is_continuous():
                raise self._unclear(number, advice_on_levels)
            for pile in number.piles(1):
                raise ValueError(
                    f"{self._clipped(number, pile)}. An action on a bound has a probability and not a density, so the "
                    f"bounds must be known: {_PASS_BOX}"
                )
        return True

    def check_bounds(self, box: Actions) -> None:
        """Warn if the actions were clipped to another box. The owner has named this one, so it takes a clear pile."""
        for number, (low, high) in zip(self._numbers, box.inner, strict=True):
            for pile in number.piles(_CLEAR) if number.is_continuous() else []:
                if low < pile.value < high:
                    warn(
                        f"{self._clipped(number, pile)}, but that is no bound of {box}. They will count as having a "
                        "density, which makes their ratios wrong. Give action_space= the bounds that clipped them, "
                        "rounded as the log's actions are",
                        changes_values=True,
                    )
                    return

    def _clipped(self, number: _Number, pile: _Pile) -> str:
        return (
            f"{self._column(number)}: {pile.rows:,} of {number.rows:,} actions lie on its {pile.end} value, "
            f"{pile.value:.7g}, so they seem to have been clipped"
        )

    def _column(self, number: _Number) -> str:
        name = self._origin.columns.get(number.name, number.name)
        return f"{self._origin.name}, column {name!r}".removeprefix(", ")

    def _unclear(self, number: _Number, advice_on_levels: str) -> ValueError:
        if len(self._numbers) == 1:
            return ValueError(
                f"{number.first_fraction}, but expected an integer, since the actions are not clearly continuous. "
                f"If they are, {_PASS_BOX}. If they are a few levels, {advice_on_levels}"
            )
        what = "few different fractions" if number.fractional_rows else "only whole numbers"
        return ValueError(
            f"{self._column(number)}: an action has {len(self._numbers)} numbers, and this one takes {what}, so they "
            "are not clearly continuous. Say what they are with action_space=, a MultiDiscrete, a MultiBinary or a "
            "Box from gymnasium.spaces"
        )
