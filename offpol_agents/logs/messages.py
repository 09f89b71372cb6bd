"""Say where in a log something is wrong."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import user_warnings

Column = NDArray[Any]


class LogWarning(UserWarning):
    """A log was read on an assumption that only its owner can confirm. `Log.warnings` keeps each one.

    Attributes:
        changes_values: if the assumption is false, so are the values estimated from the log.
        false_starts: how many of the log's episodes are known to begin midway.
    """

    changes_values: bool = False
    false_starts: int = 0


_collected: ContextVar[list[LogWarning] | None] = ContextVar("log warnings", default=None)


@contextlib.contextmanager
def collecting() -> Iterator[list[LogWarning]]:
    """Keep the warnings given inside the block, whatever Python's filters do with them. Blocks may be nested."""
    outer = _collected.get()
    found: list[LogWarning] = []
    token = _collected.set(found)
    try:
        yield found
    finally:
        _collected.reset(token)
        if outer is not None:
            outer += found


def warn(message: str, *, changes_values: bool, false_starts: int = 0) -> None:
    """Give a `LogWarning`, whose attributes these arguments are."""
    warning = LogWarning(message)
    warning.changes_values = changes_values
    warning.false_starts = false_starts
    if (found := _collected.get()) is not None:
        found.append(warning)
    user_warnings.warn(warning)


@dataclass(frozen=True)
class Origin:
    """Where some rows came from, in the terms that their owner would use to find them."""

    name: str = ""
    first_row: int = 0
    row_numbers: Column | None = None  # where they are not consecutive
    columns: Mapping[str, str] = field(default_factory=dict)  # from our name for a column to its own

    def numbers(self, indices: Any) -> Any:
        return self.first_row + indices if self.row_numbers is None else self.row_numbers[indices]

    def at(self, indices: Column) -> "Origin":
        """The origin of these rows alone."""
        return replace(self, row_numbers=self.numbers(indices))

    def row(self, index: int) -> str:
        number = self.numbers(index)
        return f"{self.name}, row {number}" if self.name else f"row {number}"

    def cell(self, index: int, column: str) -> str:
        return f"{self.row(index)}, column {self.columns.get(column, column)!r}"

    def refuse(self, wrong: Column, column: str, values: Any, expected: str) -> None:
        """Raise for the first row that is `wrong`, if any is."""
        if wrong.any():
            rows = np.flatnonzero(wrong.reshape(len(wrong), -1).any(1))
            others = f" ({len(rows) - 1:,} more like it)" if len(rows) > 1 else ""
            found = shown(values[int(rows[0])])
            raise ValueError(f"{self.cell(int(rows[0]), column)}: found {found}{others}, but expected {expected}")


def shown(value: Any) -> str:
    for plain in ("as_py", "tolist"):  # Arrow's scalars, and NumPy's
        if hasattr(value, plain):
            value = getattr(value, plain)()
    return "nothing" if value is None or value == "" else f"{value!r:.80}"
