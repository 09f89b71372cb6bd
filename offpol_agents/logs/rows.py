"""The forms that a log's contents take: rows as they were written, and pieces as they are used."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.messages import Column, Origin

PIECE_ROWS = 65536
HOLES = ("nothing", "action", "reward", "behavior_prob")


class Piece(NamedTuple):
    """Consecutive transitions, as columns of equal length. They may be shared, so don't write to them."""

    obs: Column
    actions: Column  # (n, *action_shape): floats for a box, and otherwise integers
    rewards: Column
    next_obs: Column
    terminated: Column
    truncated: Column  # also on an episode's last transition, if that does not terminate
    first: Column  # an episode's first transition
    episode: Column
    behavior_probs: Column | None
    info: dict[str, Column]


class Rows(NamedTuple):
    """Checked rows of a table, before each is joined to the next one of its episode."""

    obs: Column
    actions: Column
    rewards: Column
    next_obs: Column | None
    terminated: Column
    truncated: Column
    labels: Column  # equal within an episode, and free to be used again after it
    behavior_probs: Column | None
    info: dict[str, Column]
    idle: Column  # the row has an observation, and neither an action nor a reward
    origin: Origin
    holes: Column | None = None  # what each row lacks, as a place in `HOLES`; it may then only lend its observation
    times: Column | None = None


@dataclass(frozen=True)
class Meaning:
    """What is known of the observations and actions, beyond their values."""

    observation_space: spaces.Space[Any] | None = None
    action_space: spaces.Space[Any] | None = None
    observation_names: tuple[str, ...] | None = None
    action_names: tuple[str, ...] | None = None


def by_name(rows: Piece | Rows, episodes: Column) -> dict[str, Column | None]:
    """The columns that a saved log holds."""
    shared = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "behavior_probs")
    info = {f"info.{key}": column for key, column in rows.info.items()}
    return {"episode": episodes, **{name: getattr(rows, name) for name in shared}, **info}


def select(piece: Piece, rows: slice | Column) -> Piece:
    columns: list[Any] = [None if column is None else column[rows] for column in piece[:-1]]
    columns.append({name: column[rows] for name, column in piece.info.items()})
    return Piece(*columns)


def join(pieces: list[Piece]) -> Piece:
    if len(pieces) == 1:
        return pieces[0]
    columns: list[Any] = [
        None if parts[0] is None else np.concatenate(parts) for parts in zip(*(p[:-1] for p in pieces), strict=True)
    ]
    columns.append({name: np.concatenate([piece.info[name] for piece in pieces]) for name in pieces[0].info})
    return Piece(*columns)
