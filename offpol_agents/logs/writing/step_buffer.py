"""Collect an env's steps one at a time, and turn them into columns."""

import copy
import math
import re
import sys
from collections.abc import Container, Mapping
from typing import Any, NamedTuple, SupportsFloat

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.log import Log
from offpol_agents.logs.options import InfoKeys, info_keys
from offpol_agents.logs.rows import Column, Piece, SpaceInfo
from offpol_agents.logs.schema import values
from offpol_gym import checks
from offpol_gym.contract import ARRIVAL_KEYS
from offpol_gym.distributions import Actions, actions_of

StepOutcome = tuple[Any, SupportsFloat, bool, bool, Mapping[str, Any]]  # what `env.step` returns
InfoValue = str | float | Column

# These are about the env's own policies, or are Stable-Baselines3's copies of what a log holds anyway.
UNLOGGED_INFO_KEYS = {
    *ARRIVAL_KEYS,
    "behavior_prob",
    "target_probs",
    "rho",
    "terminal_observation",
    "TimeLimit.truncated",
}
_SURROGATE = re.compile("[\\ud800-\\udfff]")  # Python's strings may hold these, but UTF-8 can't


class _OpenEpisode(NamedTuple):
    """An episode that is under way, and the observation from which its next step starts."""

    episode: int
    obs: Column
    first: bool


class _Step(NamedTuple):
    episode: int
    first: bool
    obs: Column
    action: int | Column
    reward: float
    next_obs: Column
    terminated: bool
    truncated: bool
    probability: float | None
    info: dict[str, InfoValue]


class _InfoKind(NamedTuple):
    """What all the values in a column must share."""

    is_text: bool
    shape: tuple[int, ...]

    @classmethod
    def of(cls, value: InfoValue) -> "_InfoKind":
        return cls(isinstance(value, str), getattr(value, "shape", ()))


class UnloggableStep(NamedTuple):
    """A step that no log can hold."""

    reason: str
    fields: dict[str, object]


class StepBuffer:
    """A buffer of the steps of one or more envs. Call `begin` when an episode starts, and `add` after each step.

    Args:
        observation_space: the observation space of one env.
        action_space: the action space of one env.
        info: the keys of `info` to keep: True for all that fit in a column, False for none, or a list.
    """

    def __init__(
        self, observation_space: spaces.Space[Any], action_space: spaces.Space[Any], info: InfoKeys = True
    ) -> None:
        self._observation_shape = values.observation_shape(observation_space)  # refuses a space that a log can't hold
        self.actions = actions_of(action_space)
        self.space_info = SpaceInfo(observation_space, action_space)
        self._info_keys = info_keys(info)
        self._steps: list[_Step] = []
        self._open_episodes: dict[int, _OpenEpisode] = {}  # by the env's index
        self._num_episodes = 0
        self._info_kinds: dict[str, _InfoKind] = {}  # of the keys that were asked for by name, as first seen

    def __len__(self) -> int:
        return len(self._steps)

    def in_episode(self, env_index: int) -> bool:
        """Return whether this env is in an episode that has been begun, and has neither ended nor been abandoned."""
        return env_index in self._open_episodes

    def begin(self, env_index: int, obs: Any) -> None:
        """Start an episode of this env, from its first observation."""
        obs = np.array(obs)  # a copy, since some envs reuse their buffer
        self._open_episodes[env_index] = _OpenEpisode(self._num_episodes, obs, first=True)
        self._num_episodes += 1

    def abandon(self, env_index: int) -> None:
        """Stop following this env's episode, because the env has been reset or has taken steps that we did not see."""
        self._open_episodes.pop(env_index, None)

    def add(self, env_index: int, action: Any, outcome: StepOutcome, probability: float | None) -> None:
        """Record one step of an episode that is under way.

        Args:
            env_index: which env took the step.
            action: the action that the env got.
            outcome: what `env.step` returned.
            probability: the behavior's probability of the action, its density for a `Box`, or None if it is unknown.
        """
        episode, obs, first = self._open_episodes.pop(env_index)
        next_obs, reward, terminated, truncated, info = outcome
        step = _Step(
            episode=episode,
            first=first,
            obs=obs,
            action=checked_action(action, self.actions),
            reward=checks.number("the reward", reward, flags=True),
            next_obs=np.array(next_obs),
            terminated=checks.flag("terminated", terminated),
            truncated=checks.flag("truncated", truncated),
            probability=probability
            if probability is None or isinstance(self.actions, range)
            else checked_density(probability),
            info=self._kept_info(info),
        )
        self._steps.append(step)
        if not (step.terminated or step.truncated):
            self._open_episodes[env_index] = _OpenEpisode(episode, step.next_obs, False)

    def _kept_info(self, info: Mapping[str, Any]) -> dict[str, InfoValue]:
        """Copy the values to log. One that fits in no column is skipped, unless the user asked for it by name."""
        keys = info.keys() - UNLOGGED_INFO_KEYS if self._info_keys is None else self._info_keys
        kept = {}
        for key, value in info.items():
            if key in keys and isinstance(key, str) and key:
                loggable = _loggable_value(value)
                if loggable is not None:
                    kept[key] = loggable
                elif self._info_keys is not None and value is not None:
                    raise ValueError(f"info[{key!r}] must be a number, a word or an array to be logged: {value!r:.80}")
        return kept

    def unloggable_steps(self) -> dict[int, UnloggableStep]:
        """Find the buffered steps that could not be written, or not be read again, by their place in the buffer."""
        reasons = {index: self._why_unloggable(step) for index, step in enumerate(self._steps)}
        return {
            index: UnloggableStep(reason, self._steps[index]._asdict()) for index, reason in reasons.items() if reason
        }

    def remove(self, indices: Container[int]) -> None:
        """Forget the buffered steps at these places."""
        self._steps = [step for index, step in enumerate(self._steps) if index not in indices]

    def _why_unloggable(self, step: _Step) -> str | None:
        space = self.space_info.observation_space
        for obs in (step.obs, step.next_obs):
            if obs.shape != self._observation_shape:
                return f"an observation has shape {obs.shape}, unlike {space}"
            if obs.dtype.kind not in "biuf" or (obs.dtype.kind == "f" and not np.isfinite(obs).all()):
                return "an observation holds something other than finite numbers"
            if isinstance(space, spaces.Discrete) and (obs % 1 or not space.start <= obs < space.start + space.n):
                return f"the observation {obs} is not in {space}"
        for key, value in step.info.items():
            if isinstance(value, str) and _SURROGATE.search(value):
                return f"info[{key!r}] is not valid Unicode"
            if self._info_keys is not None:
                kind = _InfoKind.of(value)
                if self._info_kinds.setdefault(key, kind) != kind:
                    return f"info[{key!r}] must keep one shape and kind to be logged"
        return None

    def to_piece(self) -> Piece:
        """Return the buffered steps, unchecked. An episode that is under way, or was abandoned, ends with no flag."""
        steps = self._steps
        probabilities = [step.probability for step in steps]
        return Piece(
            obs=np.array([step.obs for step in steps]),
            actions=np.array([step.action for step in steps]),
            rewards=np.array([step.reward for step in steps]),
            next_obs=np.array([step.next_obs for step in steps]),
            terminated=np.array([step.terminated for step in steps]),
            truncated=np.array([step.truncated for step in steps]),
            first=np.array([step.first for step in steps]),
            episode=np.array([step.episode for step in steps]),
            behavior_probs=np.array(probabilities, dtype=np.float64) if any(probabilities) else None,
            info=self._info_columns(),
        )

    def _info_columns(self) -> dict[str, Column]:
        """Stack each key's values. A key whose values differ in shape or kind makes no column."""
        columns = {}
        for key in dict.fromkeys(key for step in self._steps for key in step.info):
            column = _stack([step.info.get(key) for step in self._steps])
            if column is not None:
                columns[key] = column
            elif self._info_keys is not None:
                raise ValueError(f"info[{key!r}] must keep one shape and kind to be logged")
        return columns

    def clear(self) -> None:
        """Forget the buffered steps, and keep the episodes that are under way."""
        self._steps = []

    def empty_copy(self) -> "StepBuffer":
        """Return a shallow copy that has the same episodes under way, and no buffered steps."""
        duplicate = copy.copy(self)
        duplicate.clear()
        return duplicate

    def log(self) -> Log:
        """Check the buffered steps, and return them as a `Log`."""
        piece = self.to_piece()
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
            observation_space=self.space_info.observation_space,
            action_space=self.space_info.action_space,
        )


def checked_action(action: Any, actions: range | Actions) -> Any:
    """Check an action, and return it as an int, or as a new array of the space's shape and dtype, within its bounds."""
    if isinstance(actions, range):
        return actions[checks.action_index(action, actions)]
    return actions.action(actions.clip(actions.point(action)))


def checked_density(density: float) -> float:
    """Return a density or probability, unless it has overflowed or underflowed, as that of a wide action can."""
    if not sys.float_info.min <= density < math.inf:
        raise ValueError(
            f"the behavior's density or probability of an action {'overflows' if density > 1 else 'underflows'} "
            "float64, so a log can't hold it. The action has very many numbers, or the behavior all but never takes "
            "it. Rescale a Box so that the behavior's spread is nearer to 1, or use LogWrapper with behavior=False"
        )
    return density


def _loggable_value(value: object) -> InfoValue | None:
    """Return a number, a string, or a copy of an array of numbers. Anything else gives None."""
    if isinstance(value, str | float | bool):
        return value
    if not isinstance(value, int | np.generic | np.ndarray | list | tuple):
        return None
    try:
        array = np.array(value)
    except (TypeError, ValueError, RuntimeError):
        return None
    return array if array.dtype.kind in "biuf" and array.size else None


def _stack(entries: list[InfoValue | None]) -> Column | None:
    """Stack one key's values, with NaN or "" at the steps that lack it. Mixed shapes or kinds give None."""
    present = [entry for entry in entries if entry is not None]
    kinds = set(map(_InfoKind.of, present))
    if len(kinds) > 1:
        return None
    filler = "" if isinstance(present[0], str) else np.full(np.shape(present[0]), np.nan)
    return np.array([filler if entry is None else entry for entry in entries])
