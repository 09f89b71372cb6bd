"""The contents of a log that stays in its tables: checked once in full, and then read block by block on demand."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking
from offpol_agents.logs.episodes.block_boundaries import Crossings, EpisodeTracker, SpilledBoundary
from offpol_agents.logs.episodes.sample import starts_afresh
from offpol_agents.logs.episodes.spill_file import Extent, SpillFile
from offpol_agents.logs.rows import PIECE_NUMBERS, PIECE_ROWS, Piece, Rows, join, select
from offpol_agents.logs.schema.decoding import Decoder
from offpol_agents.logs.schema.table_source import TableSource
from offpol_gym import checks


class TablePart:
    """The transitions that start in one table. It can be pickled, and read by another process.

    Args:
        table: the table.
        decoder: decodes the table's blocks.
        boundaries: one for each of the table's blocks that is not empty.
        spilled: holds the arrays of those boundaries.
    """

    def __init__(
        self,
        table: TableSource,
        decoder: Decoder,
        boundaries: list[SpilledBoundary],
        spilled: SpillFile | Mapping[Extent, bytes],
    ) -> None:
        self._table = table
        self._decoder = decoder
        self._boundaries = boundaries
        self._spilled = spilled

    @property
    def has_transitions(self) -> bool:
        """Whether any transition starts in the table, which may hold only the final observations of others."""
        return any(boundary.has_transitions for boundary in self._boundaries)

    def __getstate__(self) -> dict[str, object]:
        """Replace the spill file, which all the parts share, with a copy of this table's entries."""
        entries = {extent: self._spilled[extent] for boundary in self._boundaries for extent in boundary.extents()}
        return {**vars(self), "_spilled": entries}

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        return _rebatch(self.pieces_by_block(), checks.integer("rows", rows, 1))

    def pieces_by_block(self) -> Iterator[Piece]:
        """Yield the transitions of each of the table's blocks."""
        for rows, boundary in zip(self._decoder.read(self._table), self._boundaries, strict=True):
            yield linking.transitions(rows, linking.link_rows(rows), boundary.load(self._spilled))


class TableContents:
    """The contents of a log whose transitions are decoded from its tables each time that they are read.

    Making one reads every row, to check it and to follow the episodes across blocks.

    Args:
        tables: the log's tables, in order. None of them is empty.
        decoders: one for each table.
        episodes_span_files: whether an episode may go on in a later table. None refuses a log where that is in doubt.
        tracker: a new one, which follows the episodes.
    """

    def __init__(
        self,
        tables: Sequence[TableSource],
        decoders: list[Decoder],
        episodes_span_files: bool | None,
        tracker: EpisodeTracker,
    ) -> None:
        layout = decoders[0].layout
        roles = decoders[0].roles
        self.space_info = layout.space_info
        self.observation_shape = layout.obs.shape
        self.observation_dtype = layout.obs.dtype
        self.action_shape = layout.action.shape
        self.action_dtype = layout.action.dtype
        self.has_probabilities = roles.behavior_prob is not None

        labels = _scan_labels(tables, decoders)
        labels_may_restart = episodes_span_files is None and labels.grouped and not roles.next_obs
        self._parts: list[TablePart] = []
        num_rows = 0
        for k, (table, decoder) in enumerate(zip(tables, decoders, strict=True)):
            if starts_afresh(tables, k, episodes_span_files):
                tracker.close_all()
            table_start = num_rows
            first_block = len(tracker.boundaries)
            for rows in decoder.read(table):
                block_index = len(tracker.boundaries)
                tracker.close_labels_below(labels.smallest_remaining[block_index])
                crossings = tracker.add(rows)
                if labels_may_restart:
                    _refuse_ambiguous_crossings(crossings, table_start, rows)
                num_rows += len(rows.obs)
            self._parts.append(TablePart(table, decoder, tracker.boundaries[first_block:], tracker.spill_file))
        tracker.close_all()
        self._parts = [part for part in self._parts if part.has_transitions]

        self._length = tracker.num_transitions
        if not self._length:
            raise no_transitions_error(tables[0].name, num_rows)

    def __len__(self) -> int:
        return self._length

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        return _rebatch((piece for part in self._parts for piece in part.pieces_by_block()), rows)

    def parts(self) -> list[TablePart]:
        return self._parts


class NoTransitionsError(ValueError):
    """A source's rows, if it has any, make no transition."""


def no_transitions_error(name: str, num_rows: int) -> NoTransitionsError:
    """Return the error for a source whose rows, if it has any, make no transition."""
    if not num_rows:
        return NoTransitionsError(f"{name} holds no transitions. It has no rows")
    return NoTransitionsError(
        f"{name} holds no transitions. With no next_obs, an episode needs two rows, or one that terminates. "
        "If each row is a decision of its own, pass terminated=True"
    )


class _LabelScan(NamedTuple):
    """What a first pass over the episode column shows."""

    smallest_remaining: list[int]  # for each block, the smallest label in it or after it
    grouped: bool  # every table has its episodes one after another, with rising labels


def _scan_labels(tables: Sequence[TableSource], decoders: list[Decoder]) -> _LabelScan:
    """Read the episode labels alone.

    An episode that ends with no flag would have to be remembered to the end of the log, unless we know that its label
    does not come again.
    """
    smallest_in_block: list[int] = []
    never_fall = True
    any_repeats = False
    for table, decoder in zip(tables, decoders, strict=True):
        key = decoder.roles.episode
        previous_label = np.zeros(0, dtype=np.int64)  # empty at the start of a table
        for block in table.blocks(key):
            labels = block.without_empty_rows(key).episode_labels(key) if key else np.zeros(1, dtype=np.int64)
            if not len(labels):
                continue
            smallest_in_block.append(int(labels.min()))
            labels = np.concatenate([previous_label, labels])
            never_fall = never_fall and bool((labels[1:] >= labels[:-1]).all())
            any_repeats = any_repeats or bool((labels[1:] == labels[:-1]).any())
            previous_label = labels[-1:]
    smallest_remaining = np.minimum.accumulate(smallest_in_block[::-1])[::-1].tolist()
    return _LabelScan(smallest_remaining, grouped=never_fall and any_repeats)


def _refuse_ambiguous_crossings(crossings: Crossings, table_start: int, rows: Rows) -> None:
    """Refuse an episode that would continue one from an earlier file, other than from the row just before it.

    If each file numbers its episodes from the start, the same label is not the same episode.
    """
    from_earlier_table = crossings.tail_positions < table_start
    skips_rows = crossings.head_positions != crossings.tail_positions + 1
    ambiguous = crossings.head_rows[from_earlier_table & skips_rows]
    if len(ambiguous):
        raise ValueError(
            f"{rows.origin.cell(ambiguous[0], 'episode')}: an earlier file has an unfinished episode with the same "
            "label. Pass episodes_span_files=True if this row continues it, or False if each file has episodes of its "
            "own"
        )


def _rebatch(pieces: Iterable[Piece], max_rows: int) -> Iterator[Piece]:
    """Split pieces of over `max_rows` rows, and join small ones, since each piece has a fixed cost to its user."""
    pending: list[Piece] = []
    pending_rows = 0
    pending_numbers = 0
    for unsplit in pieces:
        for start in range(0, len(unsplit.obs), max_rows):
            piece = select(unsplit, slice(start, start + max_rows))
            if pending and (pending_rows + len(piece.obs) > max_rows or pending_numbers > PIECE_NUMBERS):
                yield join(pending)
                pending = []
                pending_rows = 0
                pending_numbers = 0
            pending.append(piece)
            pending_rows += len(piece.obs)
            pending_numbers += piece.obs.size
    if pending:
        yield join(pending)
