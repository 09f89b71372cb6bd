"""A log's contents from tables: checked once in full, and then read again block by block whenever they are needed."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking, spill_file
from offpol_agents.logs.episodes.block_boundaries import Notes, Tracker
from offpol_agents.logs.episodes.linking import Continued, Resumed, Seams
from offpol_agents.logs.messages import Column
from offpol_agents.logs.rows import PIECE_ROWS, Piece, Rows, join, select
from offpol_agents.logs.schema import cells
from offpol_agents.logs.schema.decoding import Decoder
from offpol_agents.logs.schema.table_source import TableSource
from offpol_gym import checks


class _Labels(NamedTuple):
    """What a first look at the episode column shows."""

    least_to_come: list[int]  # before each block, the least label in it or after it
    grouped: bool  # every file has its episodes one after another, with rising labels


class FilePart:
    """The transitions that start in one file."""

    def __init__(self, sheet: TableSource, decoder: Decoder, notes: list[Notes], kept: Any) -> None:
        self._sheet, self._decoder, self._notes, self._kept = sheet, decoder, notes, kept

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets this file's seams, and no others."""
        tickets = [ticket for notes in self._notes for ticket in (notes.resumed, *notes.continued) if ticket]
        return {**vars(self), "_kept": {ticket: self._kept[ticket] for ticket in tickets}}

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        return _resized(self.blocks(), checks.integer("rows", rows, 1))

    def blocks(self) -> Iterator[Piece]:
        for rows, notes in zip(checked_rows(self._sheet, self._decoder), self._notes, strict=True):
            resumed = Resumed(*spill_file.unpack(self._kept[notes.resumed])) if notes.resumed else Resumed()
            continued = tuple(Continued(*spill_file.unpack(self._kept[ticket])) for ticket in notes.continued)
            yield linking.transitions(rows, linking.chain(rows), Seams(notes.first_episode, resumed, continued))


class Stored:
    def __init__(self, sheets: Sequence[TableSource], decoders: list[Decoder], span_files: bool | None) -> None:
        form, roles = decoders[0].form, decoders[0].roles
        self.meaning, self.observation_shape, self.observation_dtype = form.meaning, form.shape, form.dtype
        self.action_shape, self.action_dtype = form.actions.shape, form.actions.dtype
        self.roles = roles
        self.has_probabilities = roles.behavior_prob is not None
        self._parts: list[FilePart] = []
        tracker, labels = Tracker(), _look_at_labels(sheets, decoders)
        doubtful = span_files is None and labels.grouped and not roles.next_obs
        position = 0
        for k, (sheet, decoder) in enumerate(zip(sheets, decoders, strict=True)):
            if k and (span_files is False or not _may_continue(sheets[k - 1], sheet)):
                tracker.forget_all()
            start, first_block = position, len(tracker.notes)
            for rows in checked_rows(sheet, decoder):
                tracker.forget_below(labels.least_to_come[len(tracker.notes)])
                links = tracker.add(rows)
                if doubtful:
                    _refuse_leaps(links, start, position, rows)
                position += len(rows.obs)
            self._parts.append(FilePart(sheet, decoder, tracker.notes[first_block:], tracker.shelf))
        tracker.forget_all()
        self._length = tracker.transitions
        if not self._length:
            raise no_transitions(sheets[0].name, position)
        if tracker.gaps:
            linking.warn_of_gaps(f"{tracker.first_gap}, column {roles.obs[0]!r}", tracker.gaps)

    def __len__(self) -> int:
        return self._length

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        return _resized((block for part in self._parts for block in part.blocks()), rows)

    def parts(self) -> list[FilePart]:
        return self._parts


def no_transitions(name: str, rows: int) -> ValueError:
    why = "With no next_obs, an episode needs two rows, or one that terminates" if rows else "It has no rows"
    return ValueError(f"{name} holds no transitions. {why}")


def checked_rows(sheet: TableSource, decoder: Decoder) -> Iterator[Rows]:
    return filter(None, map(decoder.rows, sheet.blocks(decoder.names())))


def _may_continue(before: TableSource, after: TableSource) -> bool:
    """Whether an episode may go on from one file into the next. Files that we wrote say so themselves."""
    if before.header is None or after.header is None:
        return before.header is after.header
    return after.header.run is not None and after.header.run == before.header.run


def _look_at_labels(sheets: Sequence[TableSource], decoders: list[Decoder]) -> _Labels:
    """Episodes that end with no flag could only be forgotten at the end, but for knowing which labels are to come."""
    least: list[int] = []
    rising, repeats = True, False
    for sheet, decoder in zip(sheets, decoders, strict=True):
        name, latest = decoder.roles.episode, np.zeros(0, dtype=np.int64)
        for block in sheet.blocks([name] if name else []):
            if name is not None:
                block = cells.without_empty_rows(block, [name])
            labels = block.labels(name) if name else np.zeros(1, dtype=np.int64)
            if len(labels):
                least.append(int(labels.min()))
                labels = np.concatenate([latest, labels])
                rising = rising and bool((labels[1:] >= labels[:-1]).all())
                repeats, latest = repeats or bool((labels[1:] == labels[:-1]).any()), labels[-1:]
    return _Labels(np.minimum.accumulate(least[::-1])[::-1].tolist(), rising and repeats)


def _refuse_leaps(links: Column, file_start: int, block_start: int, rows: Rows) -> None:
    """In files that each number their episodes from the start, the same label is not the same episode."""
    before, after = links.T
    for row in after[(before < file_start) & (after != before + 1)][:1] - block_start:
        raise ValueError(
            f"{rows.origin.cell(row, 'episode')}: an earlier file has an unfinished episode with the same label. Pass "
            "episodes_span_files=True if this row continues it, or False if each file has episodes of its own"
        )


def _resized(pieces: Iterable[Piece], rows: int) -> Iterator[Piece]:
    """Large pieces are cut, and small ones are joined, since each costs its user a fixed amount."""
    waiting: list[Piece] = []
    count = size = 0
    for whole in pieces:
        for start in range(0, len(whole.obs), rows):
            piece = select(whole, slice(start, start + rows))
            if waiting and (count + len(piece.obs) > rows or size > 2**22):
                yield join(waiting)
                waiting, count, size = [], 0, 0
            waiting.append(piece)
            count, size = count + len(piece.obs), size + piece.obs.size
    if waiting:
        yield join(waiting)
