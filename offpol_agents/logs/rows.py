"""The records that hold a log's data: `Rows` as a table has them, and `Piece`s of finished transitions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offpol_agents.logs.origin import Origin

Column = NDArray[Any]  # its first axis is the rows

PIECE_ROWS = 65536
PIECE_NUMBERS = 2**22  # wide rows are taken fewer at a time, so that they hold about this many numbers
MISSING_FIELDS = ("nothing", "action", "reward", "behavior_prob")


class Piece(NamedTuple):
    """A batch of n consecutive transitions, as columns of equal length. They may be shared, so don't write to them.

    Attributes:
        obs: (n, *observation_shape).
        actions: (n, *action_shape), floats for a `Box`, and otherwise integers.
        rewards: (n,).
        next_obs: like `obs`.
        terminated: (n,) flags.
        truncated: (n,) flags. An episode's last transition has one whenever it does not terminate.
        first: (n,), whether the transition is the first of its episode.
        episode: (n,), the number of the transition's episode.
        behavior_probs: (n,), the behavior's probability or density of each action, or None if the log has none.
        info: the log's other columns, by name.
    """

    obs: Column
    actions: Column
    rewards: Column
    next_obs: Column
    terminated: Column
    truncated: Column
    first: Column
    episode: Column
    behavior_probs: Column | None
    info: dict[str, Column]


class Rows(NamedTuple):
    """A block of a table's rows, decoded and checked, before each is linked to the next one of its episode."""

    obs: Column
    actions: Column
    rewards: Column
    next_obs: Column | None
    terminated: Column
    truncated: Column
    labels: Column  # equal within an episode, and free to be used again after it
    behavior_probs: Column | None
    info: dict[str, Column]
    obs_only: Column  # the row has an observation, and neither an action nor a reward
    origin: Origin
    # What each row lacks, as an index into `MISSING_FIELDS`. Only a final-observation row may lack anything.
    missing_field: Column | None = None
    times: Column | None = None  # float64, with NaN for none


@dataclass(frozen=True)
class SpaceInfo:
    """A log's observation and action spaces, and the names of their categories, as far as they are known."""

    observation_space: spaces.Space[Any] | None = None
    action_space: spaces.Space[Any] | None = None
    observation_names: tuple[str, ...] | None = None
    action_names: tuple[str, ...] | None = None


def space_start(space: spaces.Space[Any] | None) -> int:
    """Return the first value of a `Discrete` space, or 0 for any other space or an unknown one."""
    return int(space.start) if isinstance(space, spaces.Discrete) else 0


def saved_columns(rows: Piece | Rows, episodes: Column) -> dict[str, Column | None]:
    """Return the columns that a saved log holds, under the names that its checksum uses."""
    fields = ("obs", "actions", "rewards", "next_obs", "terminated", "truncated", "behavior_probs")
    info = {f"info.{key}": column for key, column in rows.info.items()}
    return {"episode": episodes, **{name: getattr(rows, name) for name in fields}, **info}


def array_fields(piece: Piece) -> tuple[Column | None, ...]:
    """Return all of a piece's fields but `info`, in order."""
    return piece[:-1]


def select(piece: Piece, rows: slice | Column) -> Piece:
    """Return the transitions that a slice, a mask or an array of indices picks out."""
    fields: list[Any] = [None if column is None else column[rows] for column in array_fields(piece)]
    fields.append({name: column[rows] for name, column in piece.info.items()})
    return Piece(*fields)


def join(pieces: list[Piece]) -> Piece:
    """Concatenate pieces into one."""
    if len(pieces) == 1:
        return pieces[0]
    by_field = zip(*map(array_fields, pieces), strict=True)
    fields: list[Any] = [None if columns[0] is None else np.concatenate(columns) for columns in by_field]
    fields.append({name: np.concatenate([piece.info[name] for piece in pieces]) for name in pieces[0].info})
    return Piece(*fields)
