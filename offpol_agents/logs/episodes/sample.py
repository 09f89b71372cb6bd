"""Join a log's blocks into one, for the checks that need whole episodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import PIECE_NUMBERS, PIECE_ROWS, Column, Rows
from offpol_agents.logs.schema.cells import combine_labels
from offpol_agents.logs.schema.decoding import Decoder
from offpol_agents.logs.schema.table_source import TableSource


@dataclass(frozen=True)
class _JoinedOrigin(Origin):
    """The origin of several blocks as one. Its row numbers count the rows of all of them, from 0."""

    blocks: tuple[Origin, ...] = ()
    block_starts: tuple[int, ...] = ()

    def row(self, index: int) -> str:
        position = int(self.numbers(np.asarray(index)))
        block = int(np.searchsorted(self.block_starts, position, side="right")) - 1
        return self.blocks[block].row(position - self.block_starts[block])


def starts_afresh(tables: Sequence[TableSource], k: int, episodes_span_files: bool | None) -> bool:
    """Return whether no episode goes on into table `k` from the one before. Files that we wrote must be of one run."""
    if k == 0:
        return False
    if episodes_span_files is False:
        return True
    before = tables[k - 1].header
    after = tables[k].header
    if before is None or after is None:
        return before is not after
    return after.run is None or after.run != before.run


def read_blocks(
    tables: Sequence[TableSource], decoders: Sequence[Decoder], episodes_span_files: bool | None
) -> Iterator[Rows]:
    """Yield every block of a log, with labels that differ between tables that share no episodes."""
    run = 0
    for k, (table, decoder) in enumerate(zip(tables, decoders, strict=True)):
        run += starts_afresh(tables, k, episodes_span_files)
        for rows in decoder.read(table):
            if run:
                rows = rows._replace(labels=combine_labels([rows.labels, np.full_like(rows.labels, run)]))
            yield rows


def first_rows(blocks: Iterator[Rows]) -> Rows | None:
    """Return the first blocks as one: about a piece's worth of rows. It is None if there are none."""
    taken = []
    num_rows = 0
    for rows in blocks:
        taken.append(rows)
        num_rows += len(rows.obs)
        if num_rows >= PIECE_ROWS or num_rows * rows.obs[0].size >= PIECE_NUMBERS:
            break
    return join_blocks(taken) if taken else None


def join_blocks(blocks: list[Rows]) -> Rows:
    """Concatenate blocks. An error about a row of the result still names the row's own file."""
    first = blocks[0]
    if len(blocks) == 1:
        return first
    fields: dict[str, Any] = {
        name: np.concatenate([getattr(rows, name) for rows in blocks])
        for name, column in first._asdict().items()
        if isinstance(column, np.ndarray)
    }
    origin = _JoinedOrigin(
        name=first.origin.name,
        columns=first.origin.columns,
        blocks=tuple(rows.origin for rows in blocks),
        block_starts=tuple(np.cumsum([0, *(len(rows.obs) for rows in blocks[:-1])]).tolist()),
    )
    info = {key: np.concatenate([rows.info[key] for rows in blocks]) for key in first.info}
    return first._replace(**fields, info=info, origin=origin)


def take(rows: Rows, indices: Column) -> Rows:
    """Return the rows at these indices, in their order."""
    fields: dict[str, Any] = {
        name: column[indices] for name, column in rows._asdict().items() if isinstance(column, np.ndarray)
    }
    info = {key: column[indices] for key, column in rows.info.items()}
    return rows._replace(**fields, info=info, origin=rows.origin.subset(indices))
