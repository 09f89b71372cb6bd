"""Gather an env's steps, one at a time, into columns."""

import math
import sys
from collections.abc import Collection, Mapping
from copy import copy as shallow_copy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import Column
from offpol_agents.logs.rows import Meaning, Piece
from offpol_agents.logs.schema import values
from offpol_gym import checks
from offpol_gym.contract import ARRIVAL_KEYS
from offpol_gym.distributions import Actions, actions_of

InfoKeys = bool | Collection[str]

# These are about the env's own policies, or are Stable-Baselines3's copies of what a log holds anyway.
NOT_KEPT = {*ARRIVAL_KEYS, "behavior_prob", "target_probs", "rho", "terminal_observation", "TimeLimit.truncated"}


class _Place(NamedTuple):
    episode: int
    obs: Column
    first: bool


class Taken(NamedTuple):
    episode: int
    first: bool
    obs: Column
    action: int | Column
    reward: float
    next_obs: Column
    terminated: bool
    truncated: bool
    probability: float | None
    info: dict[str, Any]


class Steps:
    """The steps of one or more copies of an env. Call `begin` when an episode starts, and `add` after each step."""

    def __init__(self, observation_space: spaces.Space[Any], action_space: Any, info: InfoKeys = True) -> None:
        values.observation_shape(observation_space)
        self.meaning = Meaning(observation_space, values.action_space(action_space))
        self.actions = actions_of(action_space)
        self._keys = info_keys(info)
        self._taken: list[Taken] = []
        self._here: dict[int, _Place] = {}
        self._episodes = 0

    def __len__(self) -> int:
        return len(self._taken)

    def under_way(self, copy: int) -> bool:
        return copy in self._here

    def begin(self, copy: int, obs: Any) -> None:
        self._here[copy] = _Place(self._episodes, np.array(obs), True)  # some envs reuse their buffer
        self._episodes += 1

    def abandon(self, copy: int) -> None:
        """The copy has moved on unseen."""
        self._here.pop(copy, None)

    def add(self, copy: int, action: Any, outcome: tuple[Any, Any, Any, Any, Any], probability: float | None) -> None:
        """`outcome` is what `env.step` returns. With `Box` actions, `probability` is a density."""
        episode, obs, first = self._here.pop(copy)
        next_obs, reward, terminated, truncated, info = outcome
        step = Taken(
            episode=episode,
            first=first,
            obs=obs,
            action=checked_action(action, self.actions),
            reward=checks.number("the reward", reward, flags=True),
            next_obs=np.array(next_obs),
            terminated=checks.flag("terminated", terminated),
            truncated=checks.flag("truncated", truncated),
            probability=probability if probability is None or isinstance(self.actions, range) else held(probability),
            info=self._kept(info),
        )
        self._taken.append(step)
        if not (step.terminated or step.truncated):
            self._here[copy] = _Place(episode, step.next_obs, False)

    def _kept(self, info: Mapping[Any, Any]) -> dict[str, Any]:
        keys = info.keys() - NOT_KEPT if self._keys is None else self._keys
        kept = {}
        for key, value in info.items():
            if key in keys and isinstance(key, str) and key:
                if (plain := _plain(value)) is not None:
                    kept[key] = plain
                elif self._keys is not None and value is not None:
                    raise ValueError(f"info[{key!r}] must be a number, a word or an array to be logged: {value!r:.80}")
        return kept

    def piece(self) -> Piece:
        """The steps so far, unchecked. An episode that is under way, or was abandoned, has no flag at its end."""
        taken = self._taken
        probabilities = [step.probability for step in taken]
        return Piece(
            obs=np.array([step.obs for step in taken]),
            actions=np.array([step.action for step in taken]),
            rewards=np.array([step.reward for step in taken]),
            next_obs=np.array([step.next_obs for step in taken]),
            terminated=np.array([step.terminated for step in taken]),
            truncated=np.array([step.truncated for step in taken]),
            first=np.array([step.first for step in taken]),
            episode=np.array([step.episode for step in taken]),
            behavior_probs=np.array(probabilities, dtype=np.float64) if any(probabilities) else None,
            info=self._info(),
        )

    def _info(self) -> dict[str, Column]:
        """A key whose values differ in shape or kind makes no column."""
        keys = dict.fromkeys(key for step in self._taken for key in step.info)
        columns = {key: _stacked([step.info.get(key) for step in self._taken]) for key in keys}
        for key, column in columns.items():
            if column is None and self._keys is not None:
                raise ValueError(f"info[{key!r}] must keep one shape and kind to be logged")
        return {key: column for key, column in columns.items() if column is not None}

    def clear(self) -> None:
        """Forget the steps, and keep the episodes under way."""
        self._taken = []

    def without_steps(self) -> "Steps":
        twin = shallow_copy(self)
        twin.clear()
        return twin

    def log(self) -> Log:
        piece = self.piece()
        return Log(
            obs=piece.obs,
            actions=piece.actions,
            rewards=piece.rewards,
            next_obs=piece.next_obs,
            terminated=piece.terminated,
            truncated=piece.truncated,
            behavior_probs=piece.behavior_probs,
            episode=piece.episode,
            info=piece.info,
            observation_space=self.meaning.observation_space,
            action_space=self.meaning.action_space,
        )


def checked_action(action: Any, actions: range | Actions) -> Any:
    """An int, or a new array of the space's own shape and type."""
    if isinstance(actions, range):
        return actions[checks.action_index(action, actions)]
    return actions.action(actions.clip(actions.point(action)))


def held(density: float) -> float:
    """An action of many numbers can have a density, or a probability, that float64 has no room for."""
    if not sys.float_info.min <= density < math.inf:
        raise ValueError(
            f"the behavior's density or probability of an action {'overflows' if density > 1 else 'underflows'} "
            "float64, so a log can't hold it. The action has very many numbers, or the behavior all but never takes "
            "it. Rescale a Box so that the behavior's spread is nearer to 1, or use LogWrapper with behavior=False"
        )
    return density


def info_keys(info: InfoKeys) -> frozenset[str] | None:
    """None stands for every key whose values fit in a column."""
    if isinstance(info, bool):
        return None if info else frozenset()
    if isinstance(info, str) or not isinstance(info, Collection) or not all(isinstance(key, str) for key in info):
        raise ValueError(f"info must be True, False or a list of the keys to keep, got {info!r}")
    return info if isinstance(info, frozenset) else frozenset(info)


def _plain(value: Any) -> Any:
    """A number, a word, or a copy of an array of numbers. None for anything else."""
    if isinstance(value, str | float | bool):
        return value
    if not isinstance(value, int | np.generic | np.ndarray | list | tuple):
        return None
    try:
        array = np.array(value)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array if array.dtype.kind in "biuf" and array.size else None


def _stacked(entries: list[Any]) -> Column | None:
    """Steps that lack the key get NaN, or an empty word."""
    present = [entry for entry in entries if entry is not None]
    if len({(isinstance(entry, str), getattr(entry, "shape", ())) for entry in present}) > 1:
        return None
    missing = "" if isinstance(present[0], str) else np.full(np.shape(present[0]), np.nan)
    return np.array([missing if entry is None else entry for entry in entries])
