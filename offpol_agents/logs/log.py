"""A log of transitions, whether it is held in memory or read from files as needed."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_agents.logs import in_memory, messages
from offpol_agents.logs.messages import LogWarning
from offpol_agents.logs.rows import PIECE_ROWS, Meaning, Piece
from offpol_agents.logs.schema import categories, values
from offpol_agents.system import extras
from offpol_gym import checks

__all__ = ["Log", "Part", "Piece"]


class Part(Protocol):
    """Some of a log's transitions, which another process can read by itself."""

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]: ...


class Contents(Part, Protocol):
    meaning: Meaning
    has_probabilities: bool
    observation_shape: tuple[int, ...]
    observation_dtype: np.dtype[Any]
    action_shape: tuple[int, ...]
    action_dtype: np.dtype[Any]

    def __len__(self) -> int: ...

    def parts(self) -> Sequence[Part]: ...


class Log:
    """Transitions, in the order in which they happened. `len(log)` counts them.

    >>> log = Log([0, 1, 0], [1, 1, 0], [0.0, 1.0, 0.0], [1, 2, 0], [False, True, False], [False] * 3)
    >>> len(log), log.discrete, next(log.pieces()).first.tolist()
    (3, True, [True, False, True])

    Args:
        obs: (n, ...) observations. Tuples of numbers become vectors.
        actions: (n,) integers or words; or (n, ...) for a `Box`, `MultiDiscrete` or `MultiBinary` space.
        rewards: (n,).
        next_obs: like `obs`.
        terminated: (n,) flags.
        truncated: (n,) flags.
        behavior_probs: (n,), the probability with which each action was chosen. For a `Box` it is the density, with
            the mass in its place for each number that lies on a bound.
        episode: (n,) labels, needed only where episodes are interleaved. A label may be used again after an ending.
        info: more columns, by name. A cumulant finds them in `step.info`.
        observation_space: the env's, if known.
        action_space: the env's. It is needed unless an action is one integer or word, or is clearly continuous and
            was never clipped.
        observation_names: the words for discrete observations, in the order of their numbers.
        action_names: the words for the actions, in the order that policies use.

    Attributes:
        warnings: each `LogWarning` that was given when the log was made or read.
        observation_columns: the names of the table's columns that make up an observation. Empty if there was no table.
        action_columns: likewise, for an action.
        reward_column: the name of the table's column of rewards, or else "reward".
    """

    warnings: tuple[LogWarning, ...] = ()
    observation_columns: tuple[str, ...] = ()
    action_columns: tuple[str, ...] = ()
    reward_column: str = "reward"

    def __init__(
        self,
        obs: ArrayLike,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_obs: ArrayLike,
        terminated: ArrayLike,
        truncated: ArrayLike,
        behavior_probs: ArrayLike | None = None,
        *,
        episode: ArrayLike | None = None,
        info: Mapping[str, ArrayLike] | None = None,
        observation_space: spaces.Space[Any] | None = None,
        action_space: spaces.Space[Any] | None = None,
        observation_names: Sequence[str] | None = None,
        action_names: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(info, Mapping | None):
            raise ValueError(f"info must be a dict of columns, got {type(info).__name__}")
        columns = {
            "obs": obs,
            "action": actions,
            "reward": rewards,
            "next_obs": next_obs,
            "terminated": terminated,
            "truncated": truncated,
            "behavior_prob": behavior_probs,
            "episode": episode,
        }
        meaning = _meaning(observation_space, action_space, observation_names, action_names)
        with messages.collecting() as warned:
            self._contents: Contents = in_memory.hold(columns, info or {}, meaning)
        self.warnings = tuple(warned)

    @classmethod
    def of(cls, contents: Contents) -> Log:
        """For readers, whose contents are already checked."""
        log = cls.__new__(cls)
        log._contents = contents  # noqa: SLF001
        return log

    def __len__(self) -> int:
        return len(self._contents)

    def __repr__(self) -> str:
        observations = "discrete observations" if self.discrete else f"observations of shape {self.observation_shape}"
        actions = f", actions {list(self.action_names)}" if self.action_names else ""
        if not self.discrete_actions:
            actions = f", {'continuous ' * self.continuous_actions}actions of shape {self.action_shape}"
        probabilities = "with" if self.has_probabilities else "without"
        return f"<Log of {len(self):,} transitions, {observations}{actions}, {probabilities} behavior probabilities>"

    @property
    def has_probabilities(self) -> bool:
        """Whether the log says with what probability each action was chosen."""
        return self._contents.has_probabilities

    @property
    def discrete(self) -> bool:
        """Whether each observation is one integer code."""
        if self.observation_space is not None:
            return isinstance(self.observation_space, spaces.Discrete)
        return self.observation_shape == () and self._contents.observation_dtype.kind in "iu"

    @property
    def observation_shape(self) -> tuple[int, ...]:
        """The shape of one observation."""
        return self._contents.observation_shape

    @property
    def observation_space(self) -> spaces.Space[Any] | None:
        """The space of the observations, where it is known."""
        return self._contents.meaning.observation_space

    @property
    def observation_names(self) -> tuple[str, ...] | None:
        """The word that each code stands for, where the observations were words."""
        return self._contents.meaning.observation_names

    @property
    def discrete_actions(self) -> bool:
        """Whether each action is one integer of a `Discrete` space."""
        if self.action_space is not None:
            return isinstance(self.action_space, spaces.Discrete)
        return not self.continuous_actions

    @property
    def continuous_actions(self) -> bool:
        """Whether the actions are of a `Box`, whose bounds may be unknown. Their probabilities are then densities."""
        return self._contents.action_dtype.kind == "f"

    @property
    def action_shape(self) -> tuple[int, ...]:
        """The shape of one action."""
        return self._contents.action_shape

    @property
    def action_space(self) -> spaces.Space[Any] | None:
        """A `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` space, where it is known."""
        return self._contents.meaning.action_space

    @property
    def num_actions(self) -> int | None:
        """How many actions a `Discrete` space has, where it is known. The log may not show them all."""
        return int(self.action_space.n) if isinstance(self.action_space, spaces.Discrete) else None

    @property
    def first_action(self) -> int:
        """The action that a policy's first probability is for."""
        return int(self.action_space.start) if isinstance(self.action_space, spaces.Discrete) else 0

    @property
    def action_names(self) -> tuple[str, ...] | None:
        """The actions' names, in the order of a policy's probabilities."""
        return self._contents.meaning.action_names

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        """The transitions in order, from 1 to `rows` at a time. Parquet is read only as the pieces are drawn."""
        return self._contents.pieces(checks.integer("rows", rows, 1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the log to one `.parquet` or `.csv` file, atomically. `read_log` gives it back exactly."""
        extras.require("logs", only=("pandas", "pyarrow"))
        from offpol_agents.logs import export

        export.save(self._in_bearable_pieces, self._contents.meaning, path)

    def _in_bearable_pieces(self) -> Iterator[Piece]:
        width = max(math.prod(self.observation_shape), math.prod(self.action_shape))
        return self.pieces(max(1, min(PIECE_ROWS, 2**22 // width)))

    def parts(self) -> list[Part]:
        """One picklable part for each Parquet file, or one in all. Their `pieces()` together are the log's."""
        return list(self._contents.parts())


def _meaning(observation_space: Any, action_space: Any, observation_names: Any, action_names: Any) -> Meaning:
    if observation_names is not None:
        observation_names = categories.listed("observation_names", observation_names)
        observation_space = _named_space("observation", observation_space, len(observation_names))
    if action_names is not None:
        action_names = categories.listed("action_names", action_names)
        action_space = _named_space("action", action_space, len(action_names))
    if observation_space is not None:
        values.observation_shape(observation_space)
    if action_space is not None:
        values.action_space(action_space)
    return Meaning(observation_space, action_space, observation_names, action_names)


def _named_space(what: str, space: Any, count: int) -> Any:
    if space is not None and not (isinstance(space, spaces.Discrete) and space.n == count):
        raise ValueError(f"{what}_names has {count} names, which does not fit {space}")
    return spaces.Discrete(count) if space is None else space
