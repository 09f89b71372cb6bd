"""Link a log's tables into transitions: as their rows come, or, if the clock shows that order is wrong, once sorted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offpol_agents.logs.episodes import linking, ordering, sample
from offpol_agents.logs.episodes.block_boundaries import EpisodeTracker
from offpol_agents.logs.episodes.linking import BlockBoundary, RowLinks
from offpol_agents.logs.episodes.ordering import ClockChecks, OutOfOrderError, Tally
from offpol_agents.logs.episodes.table_contents import TableContents, no_transitions_error
from offpol_agents.logs.messages import warn
from offpol_agents.logs.rows import Piece, Rows, join
from offpol_agents.logs.schema.decoding import Decoder
from offpol_agents.logs.schema.table_source import InMemoryTable, TableSource

_MAX_SORTED_BYTES = 2**28  # of decoded rows, from tables that are not in memory already


class Linked(NamedTuple):
    """A log's transitions; and its first rows, in their right order, for the checks that look at whole episodes."""

    transitions: TableContents | Piece  # a piece if they are all in memory
    first_rows: Rows
    first_links: RowLinks


def link_tables(tables: Sequence[TableSource], decoders: list[Decoder], episodes_span_files: bool | None) -> Linked:
    """Check every row of a log, and link the rows into episodes. The arguments are those of `TableContents`."""
    in_memory = all(isinstance(table, InMemoryTable) for table in tables)
    is_one_block = in_memory and len(tables) == 1  # then the first rows are all of them, and need decoding only once
    sampled = decoders if is_one_block else [replace(decoder, info={}, info_fillers={}) for decoder in decoders]
    first_rows = sample.first_rows(sample.read_blocks(tables, sampled, episodes_span_files))
    if first_rows is None:
        raise no_transitions_error(tables[0].name, num_rows=0)
    first_links = linking.link_rows(first_rows)
    roles = decoders[0].roles
    clock = decoders[0].clock

    def link_as_they_come(checks: ClockChecks | None) -> Linked:
        tracker = EpisodeTracker(checks)
        transitions: TableContents | Piece
        if is_one_block:
            transitions = _link_block(first_rows, first_links, tracker)
        else:
            transitions = TableContents(tables, decoders, episodes_span_files, tracker)
            if in_memory:
                transitions = join(list(transitions.pieces(len(transitions))))
        linked = Linked(transitions, first_rows, first_links)
        _warn_of_faults(linked, tracker, checks, decoders[0])
        return linked

    if clock is None:
        return link_as_they_come(None)
    falls = ordering.hidden_falls(first_rows, first_links)
    is_certain = not falls.count  # a fall after an ending need not be a fault
    if is_certain:
        checks = ClockChecks(clock)
        try:
            return link_as_they_come(checks)
        except OutOfOrderError:
            falls = checks.falls

    obstacle = "there are too many to sort in memory"
    fits = in_memory or _fit_in_memory(tables, first_rows)
    if fits:
        blocks = [first_rows] if is_one_block else list(sample.read_blocks(tables, decoders, episodes_span_files))
        rows = sample.join_blocks(blocks)
        rows, obstacle = ordering.sort(rows, clock, has_labels=bool(roles.episode))
        if not obstacle:
            return _link_sorted(rows, falls, decoders[0])
    message = (
        f"{falls.first}: the time is earlier than in the episode's previous row, and the rows can't be sorted, since "
        f"{obstacle}. Sort the rows yourself, or pass time=False if this column does not give their order"
    )
    # With next_obs, each row is a whole transition wherever it stands.
    if (is_certain or not fits) and clock.certainty != "possible" and not roles.next_obs:
        raise ValueError(message)
    warn(message, changes_values=True)
    return link_as_they_come(None)


def _fit_in_memory(tables: Sequence[TableSource], first_rows: Rows) -> bool:
    row_bytes = sum(column[:1].nbytes for column in first_rows if isinstance(column, np.ndarray))
    return sum(table.num_rows * (row_bytes + 8 * len(table.schema)) for table in tables) <= _MAX_SORTED_BYTES


def _link_block(rows: Rows, links: RowLinks, tracker: EpisodeTracker) -> Piece:
    """Check and link rows that are a whole log."""
    tracker.add(rows)
    if not tracker.num_transitions:
        raise no_transitions_error(rows.origin.name, len(rows.obs))
    return linking.transitions(rows, links, BlockBoundary())


def _link_sorted(rows: Rows, falls: Tally, decoder: Decoder) -> Linked:
    assert decoder.clock is not None
    checks = ClockChecks(decoder.clock)
    tracker = EpisodeTracker(checks)
    links = linking.link_rows(rows)
    linked = Linked(_link_block(rows, links, tracker), rows, links)
    warn(
        f"{falls.first}: the time is earlier than in the episode's previous row, so the rows have been sorted by it. "
        "Pass time=False if this column does not give their order",
        changes_values=False,
    )
    _warn_of_faults(linked, tracker, checks, decoder)
    return linked


def _warn_of_faults(linked: Linked, tracker: EpisodeTracker, checks: ClockChecks | None, decoder: Decoder) -> None:
    if tracker.num_gaps:
        linking.warn_of_gaps(f"{tracker.first_gap}, column {decoder.roles.obs[0]!r}", tracker.num_gaps)
    if checks is not None and decoder.clock is not None:
        checks.warn(has_labels=bool(decoder.roles.episode))
        ordering.warn_of_late_starts(linked.first_rows, linked.first_links, decoder.clock, tracker.num_episodes)
