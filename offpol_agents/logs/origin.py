"""Name the file, row and column of a wrong value in an error message."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Origin:
    """Where a block of rows came from, in the terms that the user would use to find them.

    Attributes:
        name: the file's path, or a phrase such as "the DataFrame". It is empty for arrays.
        first_row: the number that the source gives the block's first row.
        row_numbers: the number of every row, if they are not consecutive.
        columns: for each role, such as "reward", the name that the source gives that column.
    """

    name: str = ""
    first_row: int = 0
    row_numbers: NDArray[Any] | None = None
    columns: Mapping[str, str] = field(default_factory=dict)

    def numbers(self, indices: NDArray[Any]) -> NDArray[Any]:
        """Return the numbers that the source gives the block's rows at these indices."""
        return self.first_row + indices if self.row_numbers is None else self.row_numbers[indices]

    def subset(self, indices: NDArray[Any]) -> "Origin":
        """Return the origin of a block that holds only the rows at these indices."""
        return replace(self, row_numbers=self.numbers(indices))

    def row(self, index: int) -> str:
        """Describe a row, as in "log.csv, row 7"."""
        number = self.first_row + index if self.row_numbers is None else self.row_numbers[index]
        return f"{self.name}, row {number}" if self.name else f"row {number}"

    def cell(self, index: int, column: str) -> str:
        """Describe a cell, as in "log.csv, row 7, column 'yield'". `column` is a role, or the column's own name."""
        return f"{self.row(index)}, column {self.columns.get(column, column)!r}"

    def refuse(self, wrong: NDArray[Any], column: str, values: "NDArray[Any] | pa.Array", expected: str) -> None:
        """Raise a `ValueError` that names the first wrong row, if there is one.

        Args:
            wrong: (n, ...) flags. A row is wrong if any of its flags is set.
            column: the column's role, or its own name.
            values: the column, from which the wrong value is quoted.
            expected: the words that follow "but expected" in the message.
        """
        if not wrong.any():
            return
        wrong_rows = np.flatnonzero(wrong.reshape(len(wrong), -1).any(1))
        first = int(wrong_rows[0])
        others = f" ({len(wrong_rows) - 1:,} more like it)" if len(wrong_rows) > 1 else ""
        actual = describe_value(values[first])
        raise ValueError(f"{self.cell(first, column)}: found {actual}{others}, but expected {expected}")


def describe_value(value: object) -> str:
    """Return a cell's value as a message shows it: its shortened repr, or "nothing" for an empty cell."""
    if hasattr(value, "as_py"):  # an Arrow scalar
        value = value.as_py()
    if hasattr(value, "tolist"):  # a NumPy scalar or array
        value = value.tolist()
    return "nothing" if value is None or value == "" else f"{value!r:.80}"
