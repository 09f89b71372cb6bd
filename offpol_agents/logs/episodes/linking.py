"""Link each row of a block to the next one of its episode, and so turn rows into transitions."""

from typing import NamedTuple

import numpy as np

from offpol_agents.logs.messages import warn
from offpol_agents.logs.rows import Column, Piece, Rows, select

NO_ROW = -1
_NO_INDICES = np.zeros(0, dtype=np.int64)
_OBS_TOLERANCE = 1e-6  # one column may have been through float32, and the other not


class RowLinks(NamedTuple):
    """How the rows of one block follow each other, as indices. `NO_ROW` means that the block has no such row."""

    by_label: Column  # all the rows, sorted by label, and in their own order within a label
    previous_with_label: Column  # for each row, the latest earlier one with the same label
    previous: Column  # for each row, the previous one of its episode
    next: Column  # for each row, the next one of its episode
    gaps: Column  # the rows that start an episode only because their obs is not the previous row's next_obs


class IncomingEpisodes(NamedTuple):
    """The rows of a block that continue an episode from an earlier block, and the numbers of those episodes."""

    rows: Column = _NO_INDICES
    episodes: Column = _NO_INDICES


class OutgoingEpisodes(NamedTuple):
    """The rows of a block whose episode goes on in a later block, and what the next row of each holds."""

    rows: Column
    next_obs: Column  # empty if the table has its own next_obs, or if another record holds them
    is_last: Column  # the next row is a final-observation row, so this one is the episode's last transition
    terminates: Column  # the next row is a final-observation row that is marked as terminal


class BlockBoundary(NamedTuple):
    """All that a block needs to know about the other blocks. The default is for a log that is one block."""

    first_episode: int = 0  # the number of the first episode that starts in this block
    incoming: IncomingEpisodes = IncomingEpisodes()
    outgoing: tuple[OutgoingEpisodes, ...] = ()


def differ(next_obs: Column, obs: Column) -> Column:
    """Return, for each row, whether two columns of observations differ by more than rounding."""
    unequal = next_obs != obs
    if not unequal.any():
        return np.zeros(len(unequal), dtype=bool)
    if next_obs.dtype.kind == "f":
        unequal = ~np.isclose(next_obs, obs, rtol=_OBS_TOLERANCE, atol=0)
    return unequal.any(axis=tuple(range(1, unequal.ndim)))


def may_link(ended: Column, obs_only: Column, next_is_obs_only: Column) -> Column:
    """Return whether each row may be of one episode with the next row that has its label.

    A row with only an observation shows where an episode ended. So it belongs to the row before it, even one that is
    flagged as an ending, and no row follows it.

    Args:
        ended: whether the row ends its episode.
        obs_only: whether the row has only an observation.
        next_is_obs_only: whether the next row has only an observation.
    """
    return (~ended | next_is_obs_only) & ~obs_only


def label_recurs(links: RowLinks) -> Column:
    """Return, for each row, whether a later row of the block has the same label."""
    recurs = np.zeros(len(links.previous_with_label), dtype=bool)
    recurs[links.previous_with_label[links.previous_with_label != NO_ROW]] = True
    return recurs


def link_rows(rows: Rows) -> RowLinks:
    """Find the previous and the next row of each row's episode, within one block."""
    count = len(rows.labels)
    by_label = np.argsort(rows.labels, kind="stable")
    same_label = rows.labels[by_label[1:]] == rows.labels[by_label[:-1]]
    # Each pair (before[i], after[i]) is two successive rows of one label.
    before = by_label[:-1][same_label]
    after = by_label[1:][same_label]
    previous_with_label = np.full(count, NO_ROW)
    previous_with_label[after] = before

    ended = rows.terminated | rows.truncated
    linked = may_link(ended[before], rows.obs_only[before], rows.obs_only[after])
    gaps = _NO_INDICES
    if rows.next_obs is not None:
        broken = linked & differ(rows.next_obs[before], rows.obs[after])
        linked = linked & ~broken
        gaps = np.sort(after[broken])
    previous_row = np.full(count, NO_ROW)
    previous_row[after[linked]] = before[linked]
    next_row = np.full(count, NO_ROW)
    next_row[before[linked]] = after[linked]
    return RowLinks(by_label, previous_with_label, previous_row, next_row, gaps)


def number_episodes(links: RowLinks, boundary: BlockBoundary) -> tuple[Column, Column]:
    """Return, for each row, whether it starts an episode, and the number of its episode."""
    is_head = links.previous == NO_ROW  # the first row that this block has of its episode
    starts_episode = is_head.copy()
    starts_episode[boundary.incoming.rows] = False
    episode_at_heads = np.cumsum(starts_episode) + (boundary.first_episode - 1)
    episode_at_heads[boundary.incoming.rows] = boundary.incoming.episodes

    # Sorted by label, an episode's rows are adjacent, so each takes the number of the latest head.
    sorted_is_head = is_head[links.by_label]
    head_episodes = episode_at_heads[links.by_label[sorted_is_head]]
    episode = np.empty(len(is_head), dtype=np.int64)
    episode[links.by_label] = head_episodes[np.cumsum(sorted_is_head) - 1]
    return starts_episode, episode


def transitions(rows: Rows, links: RowLinks, boundary: BlockBoundary) -> Piece:
    """Turn a block of rows into transitions, one for each row that is not a final-observation row."""
    has_next_in_block = links.next != NO_ROW
    linked_rows = np.flatnonzero(has_next_in_block)
    successors = links.next[linked_rows]
    has_next = has_next_in_block.copy()
    for outgoing in boundary.outgoing:
        has_next[outgoing.rows] = True

    is_final_obs = rows.obs_only
    next_obs = rows.next_obs
    if next_obs is None:
        is_final_obs = is_final_obs | ~(has_next | rows.terminated)
        # Where nothing follows a terminal row, its own observation stands in.
        next_obs = rows.obs[np.where(has_next_in_block, links.next, np.arange(len(has_next)))]

    is_last = ~has_next
    is_last[linked_rows] = is_final_obs[successors]
    terminated = rows.terminated.copy()
    terminated[linked_rows] |= (rows.obs_only & rows.terminated)[successors]
    for outgoing in boundary.outgoing:
        is_last[outgoing.rows] |= outgoing.is_last
        terminated[outgoing.rows] |= outgoing.terminates
        if rows.next_obs is None and len(outgoing.next_obs):
            next_obs[outgoing.rows] = outgoing.next_obs

    first, episode = number_episodes(links, boundary)
    piece = Piece(
        obs=rows.obs,
        actions=rows.actions,
        rewards=rows.rewards,
        next_obs=next_obs,
        terminated=terminated,
        truncated=rows.truncated | (is_last & ~terminated),
        first=first,
        episode=episode,
        behavior_probs=rows.behavior_probs,
        info=rows.info,
    )
    return select(piece, ~is_final_obs) if is_final_obs.any() else piece


def warn_of_gaps(first_cell: str, count: int) -> None:
    """Warn that `count` rows do not start where the previous row of their episode led."""
    others = f", nor is it in {count - 1:,} later rows" if count > 1 else ""
    warn(
        f"{first_cell}: the observation is not the next_obs of the episode's previous row{others}. Each such row is "
        "taken to start an episode. If episodes are interleaved, give episode=; if rows are out of order, sort them; "
        "if each row is a decision of its own, pass terminated=True; and if the log really breaks there, mark the row "
        "before as truncated",
        changes_values=True,
    )
