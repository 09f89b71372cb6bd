"""A table that can be read in blocks, and the kind that is held in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd
import pyarrow as pa

from offpol_agents.logs import checksums
from offpol_agents.logs.messages import Origin
from offpol_agents.logs.schema import cells, column_roles, header, number_parsing
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.header import Header


class TableSource(Protocol):
    """One file, or one DataFrame."""

    name: str
    schema: pa.Schema
    header: Header | None  # if we saved it
    all_text: bool  # its format has no types, so text may stand for anything

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        """At least these columns, with the same rows in each block every time."""


@dataclass
class HeldSheet:
    block: Block
    name: str
    schema: pa.Schema
    header: Header | None
    all_text: bool
    digest: int | None  # what its values should come to, if they are as we wrote them

    def blocks(self, names: Sequence[str]) -> Iterator[Block]:
        yield self.block


def held(block: Block, all_text: bool) -> HeldSheet:
    name, names = block.origin.name, block.table.column_names
    block = cells.without_empty_rows(block, column_roles.Names(names, name).all)
    found = [checksums.open_csv_seal(cell, name) for cell in _seal_cells(block.table)]
    if len({text for text, _ in found}) > 1:
        raise ValueError(f"{name} joins saved logs of different kinds; remove the column 'offpol_log' to read it")
    if not found:
        return HeldSheet(block, name, block.table.schema, None, all_text, None)
    text, digest = found[0]
    described = header.decode(text, name, widest=2**16 + len(names))  # its owner may have removed columns
    return HeldSheet(block._replace(escaped=True), name, block.table.schema, described, all_text, digest)


def _seal_cells(table: pa.Table) -> list[str]:
    for name, column in zip(table.column_names, table.columns, strict=True):
        if column_roles.folded(name) == column_roles.SEAL and number_parsing.is_text(column.type):
            return number_parsing.tidied(column.cast(pa.string()).unique()).drop_null().to_pylist()
    return []


def from_frame(frame: pd.DataFrame, decimal: str | None) -> HeldSheet:
    """A named index counts as a column."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    arrays = [_array(frame.iloc[:, k]) for k in range(frame.shape[1])]
    table = pa.table(arrays, names=list(map(str, frame.columns)))
    return from_table(table, "the DataFrame", decimal)


def from_table(table: pa.Table, name: str, decimal: str | None) -> HeldSheet:
    text = [
        column[:2000].cast(pa.string()).combine_chunks()
        for column in table.columns
        if number_parsing.is_text(column.type)
    ]
    marks = number_parsing.marks_of(text, decimal) if text else number_parsing.Marks(decimal)
    return held(Block(table, Origin(name), marks), all_text=False)


def _array(series: pd.Series) -> pa.Array:
    """Cells of mixed types go through text, where the odd one can be named."""
    errors = (pa.ArrowException, TypeError, OverflowError)
    try:
        return pa.array(series, from_pandas=True)
    except errors:
        plain = [_plain(cell) for cell in series]
    try:
        return pa.array(plain, from_pandas=True)
    except errors:
        return pa.array([None if cell is None else str(cell) for cell in plain], pa.string())


def _plain(cell: Any) -> Any:
    if isinstance(cell, tuple | list):
        return [int(entry) if isinstance(entry, bool) else entry for entry in map(_plain, cell)]
    cell = cell.tolist() if hasattr(cell, "tolist") else cell
    return None if pd.api.types.is_scalar(cell) and pd.isna(cell) else cell
