"""`TableSource`, which is what a format opens, and the ways to make one from a table that is in memory."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import pandas as pd
import pyarrow as pa

from offpol_agents.logs import checksums
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.schema import column_roles, header, margin_rows, number_parsing
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.header import Header

_MAX_REMOVED_COLUMNS = 2**16  # a saved table may be narrower than its header says, if the user has removed columns


class TableSource(Protocol):
    """One table, such as a file or a DataFrame, that can be read in blocks of rows, as often as needed.

    Attributes:
        name: what messages call it, such as its path.
        schema: the names and Arrow types of its columns.
        num_rows: how many rows it has.
        header: its description of itself, if this library saved it.
        all_text: whether its format has no types, so that text may stand for numbers or flags.
    """

    name: str
    schema: pa.Schema
    num_rows: int
    header: Header | None
    all_text: bool

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        """Yield the rows in blocks that have at least these columns. Every call must give the same blocks."""


class InMemoryTable:
    """A `TableSource` that is one block in memory.

    Args:
        block: all the rows.
        all_text: see `TableSource`.
        header: see `TableSource`.
        values_checksum: the checksum that its values had when this library saved them, if it did.
    """

    def __init__(
        self, block: Block, all_text: bool, header: Header | None = None, values_checksum: int | None = None
    ) -> None:
        self._block = block
        self.name = block.origin.name
        self.schema = block.table.schema
        self.num_rows: int = block.table.num_rows
        self.all_text = all_text
        self.header = header
        self.values_checksum = values_checksum

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        yield self._block


def from_block(block: Block, all_text: bool) -> InMemoryTable:
    """Make a table of a block, without its empty rows, units and totals. If we saved it, its header is read too."""
    name = block.origin.name
    column_names = block.table.column_names
    block = block.without_empty_rows(column_roles.ColumnNames(column_names, name).all)
    header_cells = [checksums.parse_header_cell(text, name) for text in _header_column_values(block.table)]
    if not header_cells:
        return InMemoryTable(margin_rows.without_margin_rows(block, all_text), all_text)
    if len({cell.header for cell in header_cells}) > 1:
        raise ValueError(f"{name} joins saved logs of different kinds; remove the column 'offpol_log' to read it")
    cell = header_cells[0]
    saved_header = header.decode(cell.header, name, max_width=len(column_names) + _MAX_REMOVED_COLUMNS)
    return InMemoryTable(block._replace(escaped=True), all_text, saved_header, cell.values_checksum)


def _header_column_values(table: pa.Table) -> list[str]:
    """Return the distinct values in the column in which a saved CSV file describes itself."""
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column_roles.normalize(name) == column_roles.HEADER_COLUMN and number_parsing.is_text(column.type):
            return number_parsing.normalize_cells(column.cast(pa.string()).unique()).drop_null().to_pylist()
    return []


def from_arrow(table: pa.Table, name: str, decimal: str | None) -> InMemoryTable:
    """Make a table of an Arrow table.

    Args:
        table: the rows.
        name: what messages call it.
        decimal: the user's `decimal=`, for numbers that are stored as text.
    """
    text_columns = [
        column[: number_parsing.SAMPLED_ROWS].cast(pa.string()).combine_chunks()
        for column in table.columns
        if number_parsing.is_text(column.type)
    ]
    if text_columns:
        decimal_mark = number_parsing.infer_decimal_mark(text_columns, decimal)
    else:
        decimal_mark = number_parsing.DecimalMark(decimal)
    return from_block(Block(table, Origin(name), decimal_mark), all_text=False)


def from_dataframe(frame: pd.DataFrame, name: str, decimal: str | None) -> InMemoryTable:
    """Make a table of a DataFrame. A named index counts as a column. The arguments are like those of `from_arrow`."""
    index_names = [level for level in frame.index.names if level is not None and level not in frame.columns]
    if index_names:
        frame = frame.reset_index(index_names)
    arrays = [_series_to_arrow(frame.iloc[:, k]) for k in range(frame.shape[1])]
    return from_arrow(pa.table(arrays, names=list(map(str, frame.columns))), name, decimal)


def _series_to_arrow(series: pd.Series) -> pa.Array:
    """Convert a column. Cells of mixed types become text, so that an error can later name the odd one."""
    errors = (pa.ArrowException, TypeError, OverflowError)
    try:
        return pa.array(series, from_pandas=True)
    except errors:
        cells = [_to_python(cell) for cell in series]
    try:
        return pa.array(cells, from_pandas=True)
    except errors:
        return pa.array([None if cell is None else str(cell) for cell in cells], pa.string())


def _to_python(cell: object) -> object:
    """Convert a cell to plain Python values: a list for an array or a tuple, and None for a missing value."""
    if isinstance(cell, tuple | list):
        return [int(entry) if isinstance(entry, bool) else entry for entry in map(_to_python, cell)]
    if hasattr(cell, "tolist"):
        cell = cell.tolist()
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell
