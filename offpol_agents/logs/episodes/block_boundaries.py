"""Follow episodes from block to block in one pass, so that each block can afterwards be read by itself.

A label's *tail* is its latest row so far, and its *head* in a block is its first row there. An episode crosses a
block boundary when a head continues a tail.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking, spill_file
from offpol_agents.logs.episodes.linking import NO_ROW, BlockBoundary, IncomingEpisodes, OutgoingEpisodes, RowLinks
from offpol_agents.logs.episodes.ordering import ClockChecks
from offpol_agents.logs.episodes.spill_file import Extent, SpillFile
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import MISSING_FIELDS, PIECE_ROWS, Column, Rows

# The tails are kept in a structured array with these fields, and with "next_obs" and "time" if the table has them.
_TAIL_FIELDS = [
    ("label", np.int64),
    ("episode", np.int64),
    ("position", np.int64),  # among all the log's rows
    ("row_number", np.int64),  # as its file counts, for errors
    ("block", np.int32),
    ("row", np.int32),  # within its block
    ("previous_block", np.int32),  # of its episode's previous row, if that is in another block; or else NO_ROW
    ("previous_row", np.int32),
    ("terminated", bool),
    ("ended", bool),
    ("obs_only", bool),
    ("missing_field", np.int8),
]


@dataclass
class SpilledBoundary:
    """A `BlockBoundary` whose arrays are in a spill file."""

    first_episode: int
    incoming: Extent | None = None
    outgoing: list[Extent] = field(default_factory=list)
    has_transitions: bool = False  # false if the block has only final-observation rows

    def extents(self) -> list[Extent]:
        """Return all the entries of the spill file that belong to this boundary."""
        return self.outgoing if self.incoming is None else [self.incoming, *self.outgoing]

    def load(self, spilled: SpillFile | Mapping[Extent, bytes]) -> BlockBoundary:
        """Read the boundary back, from the spill file or from a copy of its entries."""
        incoming = IncomingEpisodes()
        if self.incoming is not None:
            incoming = IncomingEpisodes(*spill_file.unpack(spilled[self.incoming]))
        outgoing = tuple(OutgoingEpisodes(*spill_file.unpack(spilled[extent])) for extent in self.outgoing)
        return BlockBoundary(self.first_episode, incoming, outgoing)


class Crossings(NamedTuple):
    """The episodes that cross into a block. The positions are counted over all the log's rows."""

    tail_positions: Column
    head_positions: Column
    head_rows: Column  # the same heads, as indices into their block


class EpisodeTracker:
    """Takes a log's blocks in order, and keeps each label's tail for as long as its episode may go on.

    Args:
        clock_checks: what to show each block's times to, if the log has a clock.

    Attributes:
        spill_file: holds the arrays of the boundaries.
        boundaries: one for each block so far. Later blocks add to those of earlier ones.
        num_transitions: how many transitions the blocks so far make.
        num_episodes: how many episodes have started.
        num_gaps: how many rows have an obs that is not the previous row's next_obs.
        first_gap: where the first of those rows is, for a warning.
    """

    def __init__(self, clock_checks: ClockChecks | None = None) -> None:
        self._clock_checks = clock_checks
        self.spill_file = SpillFile()
        self.boundaries: list[SpilledBoundary] = []
        self.num_transitions = 0
        self.num_gaps = 0
        self.first_gap = ""
        self._tails: Column = np.zeros(0, _TAIL_FIELDS)  # sorted by label
        self._origins: list[Origin] = []  # one for each block
        self._num_rows = 0
        self.num_episodes = 0
        self._has_next_obs = True

    def add(self, rows: Rows) -> Crossings:
        """Check the next block, link it to the earlier ones, and return the episodes that cross into it."""
        self._has_next_obs = rows.next_obs is not None
        self.boundaries.append(SpilledBoundary(self.num_episodes))
        self._origins.append(Origin(rows.origin.name, columns=rows.origin.columns))

        links = linking.link_rows(rows)
        heads, tails = self._pop_matching_tails(rows, links)
        continues = self._link_to_tails(rows, links, heads, tails)
        if self._clock_checks is not None:
            unfinished = continues | ~tails["ended"]
            self._clock_checks.add(rows, links, heads[unfinished], tails["time"][unfinished], continues[unfinished])
        self._check_tails_are_complete(tails, continues)
        ended = rows.terminated | rows.truncated
        if rows.missing_field is not None and rows.missing_field.any():
            ended = _check_missing_fields(rows, links, heads[continues], tails["ended"][continues])
        self._close_episodes(tails[~continues])

        # From here on, each head continues the episode of its tail.
        heads = heads[continues]
        tails = tails[continues]
        incoming = IncomingEpisodes(heads, tails["episode"])
        starts_episode, episode = linking.number_episodes(links, BlockBoundary(self.num_episodes, incoming))
        if len(heads):
            self.boundaries[-1].incoming = self.spill_file.append(incoming)
            self._record_outgoing(rows, links, heads, tails)
        num_transitions = self._count_transitions(rows, links)
        self.boundaries[-1].has_transitions = num_transitions > 0
        self.num_transitions += num_transitions
        if not self._has_next_obs:  # the tails that go on have become transitions
            self.num_transitions += int((~tails["terminated"]).sum())
        self._insert_tails(self._new_tails(rows, links, episode, ended, heads, tails))

        crossings = Crossings(tails["position"], self._num_rows + heads, heads)
        self.num_episodes += int(starts_episode.sum())
        self._num_rows += len(starts_episode)
        return crossings

    def close_labels_below(self, label: int) -> None:
        """Drop the tails that no later row can continue, given that no later row has a label below this one.

        The tail of an ended episode is kept for `PIECE_ROWS` rows, since a final-observation row may yet follow it.
        """
        tails = self._tails
        expired = tails["ended"] & (tails["position"] < self._num_rows - PIECE_ROWS)
        closed = expired | (tails["label"] < label)
        if closed.any():
            self._close_episodes(tails[closed])
            self._tails = tails[~closed]

    def close_all(self) -> None:
        """Drop every tail, so that no later row continues an episode."""
        self._close_episodes(self._tails)
        self._tails = self._tails[:0]

    def _pop_matching_tails(self, rows: Rows, links: RowLinks) -> tuple[Column, Column]:
        """Return the block's heads whose label has a tail, and those tails, which are no longer kept."""
        heads = np.flatnonzero(links.previous_with_label == NO_ROW)
        if not len(self._tails):
            self._tails = np.zeros(0, _tail_dtype(rows))
            return heads[:0], self._tails
        tail_labels = np.ascontiguousarray(self._tails["label"])
        indices = np.minimum(np.searchsorted(tail_labels, rows.labels[heads]), len(tail_labels) - 1)
        has_tail = tail_labels[indices] == rows.labels[heads]
        tails = self._tails[indices[has_tail]]
        self._tails = np.delete(self._tails, indices[has_tail])
        return heads[has_tail], tails

    def _link_to_tails(self, rows: Rows, links: RowLinks, heads: Column, tails: Column) -> Column:
        """Return whether each head continues its tail's episode, and count the block's gaps."""
        continues = linking.may_link(tails["ended"], tails["obs_only"], rows.obs_only[heads])
        gaps = links.gaps
        if self._has_next_obs:
            broken = continues & linking.differ(tails["next_obs"], rows.obs[heads])
            continues = continues & ~broken
            gaps = np.concatenate([gaps, heads[broken]])
        if len(gaps):
            self.first_gap = self.first_gap or rows.origin.row(gaps.min())
            self.num_gaps += len(gaps)
        return continues

    def _check_tails_are_complete(self, tails: Column, continues: Column) -> None:
        """Refuse a tail that lacks a value, now that its label has come again, unless it did end its episode."""
        incomplete = tails[(tails["missing_field"] > 0) & (continues | ~tails["ended"])]
        if len(incomplete):
            tail = incomplete[0]
            raise _missing_field_error(self._origins[tail["block"]], tail["row_number"], tail["missing_field"])

    def _record_outgoing(self, rows: Rows, links: RowLinks, heads: Column, tails: Column) -> None:
        """Tell the blocks of these tails what the heads that continue them hold."""
        is_final_obs = rows.obs_only
        if not self._has_next_obs:
            # A head that is also its label's new tail may yet go on. If it does not, `_close_episodes` records that.
            ends_in_block = linking.label_recurs(links) & (links.next == NO_ROW)
            is_final_obs = is_final_obs | (ends_in_block & ~rows.terminated)
        is_last = is_final_obs[heads]
        terminates = (rows.obs_only & rows.terminated)[heads]
        for block in np.unique(tails["block"]):
            in_block = tails["block"] == block
            next_obs = rows.obs[:0] if self._has_next_obs else rows.obs[heads[in_block]]
            outgoing = OutgoingEpisodes(tails["row"][in_block], next_obs, is_last[in_block], terminates[in_block])
            self.boundaries[block].outgoing.append(self.spill_file.append(outgoing))
            self.boundaries[block].has_transitions = True

    def _close_episodes(self, tails: Column) -> None:
        """Record that these tails were the last rows of their episodes.

        With no next_obs, one that is not terminal is a final-observation row, and so the row before it is the last
        transition. If that row is in an earlier block, its block has to be told.
        """
        if self._has_next_obs:
            return
        final_obs = tails[(tails["previous_block"] != NO_ROW) & ~tails["terminated"]]
        for block in np.unique(final_obs["previous_block"]):
            last_rows = final_obs["previous_row"][final_obs["previous_block"] == block]
            outgoing = OutgoingEpisodes(
                rows=last_rows,
                next_obs=np.zeros(0),
                is_last=np.ones(len(last_rows), dtype=bool),
                terminates=np.zeros(len(last_rows), dtype=bool),
            )
            self.boundaries[block].outgoing.append(self.spill_file.append(outgoing))

    def _count_transitions(self, rows: Rows, links: RowLinks) -> int:
        """Count the transitions that start in this block, and need no row of a later one."""
        if self._has_next_obs:
            return int((~rows.obs_only).sum())
        complete = (rows.terminated | (links.next != NO_ROW)) & ~rows.obs_only
        return int(complete.sum())

    def _new_tails(
        self, rows: Rows, links: RowLinks, episode: Column, ended: Column, heads: Column, continued_tails: Column
    ) -> Column:
        """Return the block's last row of each label as a tail.

        Args:
            rows: the block.
            links: the block's links.
            episode: each row's episode number.
            ended: whether each row certainly ends its episode.
            heads: the rows that continue an earlier block's episode.
            continued_tails: the tail that each of those continues.
        """
        sorted_labels = rows.labels[links.by_label]
        last = links.by_label[np.append(sorted_labels[1:] != sorted_labels[:-1], True)]
        previous_block = np.full(len(sorted_labels), NO_ROW, dtype=np.int32)
        previous_block[heads] = continued_tails["block"]
        previous_row = np.full(len(sorted_labels), NO_ROW, dtype=np.int32)
        previous_row[heads] = continued_tails["row"]

        tails = np.zeros(len(last), self._tails.dtype)
        tails["label"] = rows.labels[last]
        tails["episode"] = episode[last]
        tails["position"] = self._num_rows + last
        tails["row_number"] = rows.origin.numbers(last)
        tails["block"] = len(self.boundaries) - 1
        tails["row"] = last
        tails["previous_block"] = previous_block[last]
        tails["previous_row"] = previous_row[last]
        tails["terminated"] = rows.terminated[last]
        tails["ended"] = ended[last]
        tails["obs_only"] = rows.obs_only[last]
        if rows.missing_field is not None:
            tails["missing_field"] = rows.missing_field[last]
        if rows.next_obs is not None:
            tails["next_obs"] = rows.next_obs[last]
        if rows.times is not None:
            tails["time"] = rows.times[last]
        return tails

    def _insert_tails(self, tails: Column) -> None:
        self._tails = np.insert(self._tails, np.searchsorted(self._tails["label"], tails["label"]), tails)


def _tail_dtype(rows: Rows) -> np.dtype[Any]:
    fields: list[Any] = list(_TAIL_FIELDS)
    if rows.next_obs is not None:
        fields.append(("next_obs", rows.next_obs.dtype, rows.next_obs.shape[1:]))
    if rows.times is not None:
        fields.append(("time", np.float64))
    return np.dtype(fields)


def _check_missing_fields(rows: Rows, links: RowLinks, heads: Column, tail_ended: Column) -> Column:
    """Refuse a row that lacks a value and is not a final-observation row.

    Args:
        rows: the block.
        links: the block's links.
        heads: the rows that continue an earlier block's episode.
        tail_ended: for each of those, whether the row before it ended the episode.

    Returns:
        Whether each row certainly ends its episode: it is flagged, or is the final observation after a flagged row.
    """
    assert rows.missing_field is not None
    flagged = rows.terminated | rows.truncated
    has_previous = links.previous != NO_ROW
    follows_ending = has_previous & flagged[links.previous]
    has_previous[heads] = True
    follows_ending[heads] = tail_ended
    ended = flagged | follows_ending

    goes_on = (links.next != NO_ROW) | (linking.label_recurs(links) & ~ended)
    is_whole_episode = rows.terminated & ~has_previous
    incomplete = np.flatnonzero((rows.missing_field > 0) & (goes_on | is_whole_episode))
    if len(incomplete):
        row = incomplete[0]
        raise _missing_field_error(rows.origin, row, rows.missing_field[row])
    return ended


def _missing_field_error(origin: Origin, row: int, missing_field: int) -> ValueError:
    return ValueError(
        f"{origin.cell(row, MISSING_FIELDS[missing_field])}: found nothing, but expected a value. "
        "Only an episode's last row may lack one, if it is used only as the previous row's next_obs. "
        "Remove any padding after an episode's end"
    )
