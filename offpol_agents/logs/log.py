"""`Log`, a dataset of transitions, which is either kept in memory or read from files as it is needed."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_agents.logs import from_arrays, messages
from offpol_agents.logs.messages import LogWarning
from offpol_agents.logs.rows import PIECE_NUMBERS, PIECE_ROWS, Piece, SpaceInfo, space_start
from offpol_agents.logs.schema import categories, values
from offpol_agents.system import extras
from offpol_gym import checks

__all__ = ["Log", "Part", "Piece"]


class Part(Protocol):
    """A shard of a log: some of its transitions, which another process can read by itself."""

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        """Iterate over the part's transitions in order, in batches.

        Args:
            rows: the most transitions in one batch.

        Returns:
            An iterator of `Piece`s.
        """


class Contents(Part, Protocol):
    """The storage behind a `Log`: either `InMemoryContents`, or `TableContents`, which reads files as needed."""

    space_info: SpaceInfo
    has_probabilities: bool
    observation_shape: tuple[int, ...]
    observation_dtype: np.dtype[Any]
    action_shape: tuple[int, ...]
    action_dtype: np.dtype[Any]

    def __len__(self) -> int: ...

    def parts(self) -> Sequence[Part]:
        """Return the parts whose transitions together are the log's."""


class Log:
    """A dataset of logged transitions, in the order in which they happened. `len(log)` counts them.

    >>> log = Log([0, 1, 0], [1, 1, 0], [0.0, 1.0, 0.0], [1, 2, 0], [False, True, False], [False] * 3)
    >>> len(log), log.discrete, next(log.pieces()).first.tolist()
    (3, True, [True, False, True])

    Args:
        obs: (n, ...) observations. Tuples of numbers become vectors.
        actions: (n,) integers or strings; or (n, ...) for a `Box`, `MultiDiscrete` or `MultiBinary` space.
        rewards: (n,) numbers.
        next_obs: the observation after each step, like `obs`. With None, the episode's next row gives it. An episode's
            last row that is not terminal is then used only for that.
        terminated: (n,), whether the episode reached a terminal state in this step.
        truncated: (n,), whether the episode was cut short after this step.
        behavior_probs: (n,), the probability with which each action was chosen. For a `Box` it is the density, with
            the mass in its place for each number that lies on a bound.
        episode: (n,) labels, needed only where episodes are interleaved. A label may be used again after an ending.
        info: more columns, by name. A cumulant finds them in `step.info`.
        observation_space: the env's observation space, if it is known.
        action_space: the env's action space. It is needed unless an action is one integer or string, or is clearly
            continuous and was never clipped.
        observation_names: the names of discrete observations, in the order of their codes.
        action_names: the names of the actions, in the order that policies use.

    Attributes:
        warnings: each `LogWarning` from making or reading the log.
        observation_columns: the names of the table's columns that make up an observation. Empty if there was no table.
        action_columns: the names of the table's columns that make up an action. Empty if there was no table.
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
        next_obs: ArrayLike | None,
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
        space_info = _checked_space_info(observation_space, action_space, observation_names, action_names)
        with messages.collect_warnings() as warnings:
            self._contents: Contents = from_arrays.build_contents(columns, info or {}, space_info)
        self.warnings = tuple(warnings)

    @classmethod
    def of(cls, contents: Contents) -> Log:
        """Make a log from contents that a reader has already checked. Users call `Log(...)` or `read_log`.

        Args:
            contents: the storage of the transitions.

        Returns:
            A log backed by `contents`.
        """
        log = cls.__new__(cls)
        log._contents = contents  # noqa: SLF001 (an instance of this very class)
        return log

    def __len__(self) -> int:
        return len(self._contents)

    def __repr__(self) -> str:
        observations = "discrete observations" if self.discrete else f"observations of shape {self.observation_shape}"
        if not self.discrete_actions:
            kind = "continuous actions" if self.continuous_actions else "actions"
            actions = f", {kind} of shape {self.action_shape}"
        elif self.action_names:
            actions = f", actions {list(self.action_names)}"
        else:
            actions = ""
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
        return self._contents.space_info.observation_space

    @property
    def observation_names(self) -> tuple[str, ...] | None:
        """The name that each observation code stands for, if the observations were strings."""
        return self._contents.space_info.observation_names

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
        return self._contents.space_info.action_space

    @property
    def num_actions(self) -> int | None:
        """How many actions a `Discrete` space has, where it is known. The log may not show them all."""
        return int(self.action_space.n) if isinstance(self.action_space, spaces.Discrete) else None

    @property
    def first_action(self) -> int:
        """The action that a policy's first probability is for."""
        return space_start(self.action_space)

    @property
    def action_names(self) -> tuple[str, ...] | None:
        """The actions' names, in the order of a policy's probabilities."""
        return self._contents.space_info.action_names

    def pieces(self, rows: int = PIECE_ROWS) -> Iterator[Piece]:
        """Iterate over the transitions in order, in batches. Parquet files are read only as the batches are drawn.

        Args:
            rows: the most transitions in one batch. Each batch has at least one.

        Returns:
            An iterator of `Piece`s, which are named tuples of columns.
        """
        return self._contents.pieces(checks.integer("rows", rows, 1))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the log to one file, atomically. `read_log` gives it back exactly.

        Args:
            path: the file to write, which must end in `.parquet` or `.csv`.
        """
        extras.require("logs", only=("pandas", "pyarrow"))
        from offpol_agents.logs import export

        export.save(self._pieces_of_bounded_size, self._contents.space_info, path)

    def _pieces_of_bounded_size(self) -> Iterator[Piece]:
        width = max(math.prod(self.observation_shape), math.prod(self.action_shape))
        return self.pieces(max(1, min(PIECE_ROWS, PIECE_NUMBERS // width)))

    def parts(self) -> list[Part]:
        """Split the log into shards that can be pickled, and read by other processes.

        Returns:
            One part for each Parquet file in which a transition starts, or a single part for a log in memory. Their
            `pieces()` together are the log's.
        """
        return list(self._contents.parts())


def _checked_space_info(
    observation_space: spaces.Space[Any] | None,
    action_space: spaces.Space[Any] | None,
    observation_names: Sequence[str] | None,
    action_names: Sequence[str] | None,
) -> SpaceInfo:
    if observation_names is not None:
        observation_names = categories.checked_names("observation_names", observation_names)
        observation_space = _space_for_names("observation", observation_space, len(observation_names))
    if action_names is not None:
        action_names = categories.checked_names("action_names", action_names)
        action_space = _space_for_names("action", action_space, len(action_names))
    if observation_space is not None:
        values.observation_shape(observation_space)  # refuses a space that a log can't hold
    if action_space is not None:
        values.check_action_space(action_space)
    return SpaceInfo(observation_space, action_space, observation_names, action_names)


def _space_for_names(kind: str, space: spaces.Space[Any] | None, count: int) -> spaces.Space[Any]:
    """Return the `Discrete` space of `count` categories. If the user gave a space, it must be such a one."""
    if space is None:
        return spaces.Discrete(count)
    if not (isinstance(space, spaces.Discrete) and space.n == count):
        raise ValueError(f"{kind}_names has {count} names, which does not fit {space}")
    return space
