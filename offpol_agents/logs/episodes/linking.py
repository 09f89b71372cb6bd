"""Join each row to the next one of its episode, and so turn rows into transitions."""

from typing import NamedTuple

import numpy as np

from offpol_agents.logs.messages import Column, warn
from offpol_agents.logs.rows import Piece, Rows, select

_NONE = np.zeros(0, dtype=np.int64)
_ROUNDING = 1e-6  # one column may have been through float32, and the other not


class Chains(NamedTuple):
    """How the rows of one block follow each other. An index of -1 means that there is no such row in the block."""

    order: Column  # the rows by label, and by time within a label
    earlier: Column  # the label's previous row
    previous: Column  # the same, if it is of the same episode
    following: Column
    gaps: Column  # the rows that start afresh only because they are not where the previous one led


class Resumed(NamedTuple):
    """The rows that continue an episode from an earlier block."""

    rows: Column = _NONE
    episodes: Column = _NONE


class Continued(NamedTuple):
    """The rows whose episode goes on in a later block, and what the next row there says."""

    rows: Column
    obs: Column
    closes: Column  # the next row only lends its observation
    terminates: Column


class Seams(NamedTuple):
    """All that a block needs to know of the others."""

    first_episode: int = 0
    resumed: Resumed = Resumed()
    continued: tuple[Continued, ...] = ()


def differ(reached: Column, seen: Column) -> Column:
    """Which rows hold different observations."""
    unlike = reached != seen
    if not unlike.any():
        return np.zeros(len(unlike), dtype=bool)
    if reached.dtype.kind == "f":
        unlike = ~np.isclose(reached, seen, rtol=_ROUNDING, atol=0)
    return unlike.any(axis=tuple(range(1, unlike.ndim)))


def may_join(ended: Column, idle: Column, next_is_idle: Column) -> Column:
    """A row with no action shows where the episode ended, so it belongs to the one before, even past a flag."""
    return (~ended | next_is_idle) & ~idle


def label_goes_on(chains: Chains) -> Column:
    """Which rows are followed in the block by another with their label."""
    followed = np.zeros(len(chains.earlier), dtype=bool)
    followed[chains.earlier[chains.earlier >= 0]] = True
    return followed


def chain(rows: Rows) -> Chains:
    count = len(rows.labels)
    order = np.argsort(rows.labels, kind="stable")
    same = rows.labels[order[1:]] == rows.labels[order[:-1]]
    before, after = order[:-1][same], order[1:][same]
    earlier = np.full(count, -1)
    earlier[after] = before

    joined = may_join((rows.terminated | rows.truncated)[before], rows.idle[before], rows.idle[after])
    gaps = _NONE
    if rows.next_obs is not None:
        broken = joined & differ(rows.next_obs[before], rows.obs[after])
        joined, gaps = joined & ~broken, np.sort(after[broken])
    previous, following = np.full(count, -1), np.full(count, -1)
    previous[after[joined]], following[before[joined]] = before[joined], after[joined]
    return Chains(order, earlier, previous, following, gaps)


def number(chains: Chains, seams: Seams) -> tuple[Column, Column]:
    """For each row, whether it starts an episode, and that episode's number."""
    heads = chains.previous < 0
    first = heads.copy()
    first[seams.resumed.rows] = False
    at_heads = np.cumsum(first) + (seams.first_episode - 1)
    at_heads[seams.resumed.rows] = seams.resumed.episodes
    sorted_heads = heads[chains.order]
    episode = np.empty(len(first), dtype=np.int64)
    episode[chains.order] = at_heads[chains.order[sorted_heads]][np.cumsum(sorted_heads) - 1]
    return first, episode


def transitions(rows: Rows, chains: Chains, seams: Seams) -> Piece:
    inside = np.flatnonzero(chains.following >= 0)
    successors = chains.following[inside]
    goes_on = chains.following >= 0
    for seam in seams.continued:
        goes_on[seam.rows] = True
    lends = rows.idle if rows.next_obs is not None else rows.idle | ~(goes_on | rows.terminated)

    last, terminated = ~goes_on, rows.terminated.copy()
    last[inside] = lends[successors]
    terminated[inside] |= (rows.idle & rows.terminated)[successors]
    next_obs = rows.next_obs
    if next_obs is None:  # where nothing follows a terminating row, its own observation stands in
        next_obs = rows.obs[np.where(chains.following >= 0, chains.following, np.arange(len(last)))]
    for seam in seams.continued:
        last[seam.rows] |= seam.closes
        terminated[seam.rows] |= seam.terminates
        if rows.next_obs is None and len(seam.obs):
            next_obs[seam.rows] = seam.obs

    truncated = rows.truncated | (last & ~terminated)
    first, episode = number(chains, seams)
    piece = Piece(
        obs=rows.obs,
        actions=rows.actions,
        rewards=rows.rewards,
        next_obs=next_obs,
        terminated=terminated,
        truncated=truncated,
        first=first,
        episode=episode,
        behavior_probs=rows.behavior_probs,
        info=rows.info,
    )
    return select(piece, ~lends) if lends.any() else piece


def warn_of_gaps(where: str, count: int) -> None:
    others = f", nor is it in {count - 1:,} later rows" if count > 1 else ""
    warn(
        f"{where}: the observation is not the next_obs of the episode's previous row{others}. Each such row is taken "
        "to start an episode. If episodes are interleaved, give episode=; if rows are out of order, sort them; and "
        "if the log really breaks there, mark the row before as truncated",
        changes_values=True,
    )
