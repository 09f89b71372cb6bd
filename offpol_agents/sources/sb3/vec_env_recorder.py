"""See what the envs really got and returned, beneath SB3's `VecEnvWrapper`s.

`VecNormalize` clips observations and overwrites the terminal one, so it can't be undone from outside.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from offpol_agents.sources.sb3.array_policies import held_by
from offpol_agents.sources.sb3.discrete_policies import last_observations
from offpol_agents.sources.sb3.vec_wrappers import own_observations


class EnvState(NamedTuple):
    """Where a copy stands."""

    obs: Any
    info: dict[str, Any]
    fresh: bool  # it has just been reset


class StepResult(NamedTuple):
    """Where a copy's step led, before any reset."""

    obs: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]


def _row(batch: Any, i: int) -> Any:
    if isinstance(batch, dict):
        return {key: _row(value, i) for key, value in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_row(part, i) for part in batch)
    return batch[i].copy()


class VecEnvRecorder:
    """Records the latest `reset` or `step` of the innermost `VecEnv`, and changes nothing that they return."""

    def __init__(self, base: Any, observations: Any) -> None:
        self.base, self._reset, self._step_async, self._step_wait = base, base.reset, base.step_async, base.step_wait
        self._discrete = isinstance(base.action_space, spaces.Discrete)
        self.clock = 0  # counts resets and steps, so that a reader can tell when it has missed one
        self.places: list[EnvState] = []
        self.moves: list[StepResult] = []
        self.actions: list[Any] = []
        self.rewards: list[float] = []
        self.sampler: Any = None  # the model's, if its actions are arrays
        self.held: Any = None  # what it drew the latest actions from
        base.reset, base.step_async, base.step_wait = self.reset, self.step_async, self.step_wait
        self._started(observations)

    @classmethod
    def on(cls, model: Any) -> "VecEnvRecorder":
        env = model.get_env()
        attributes = vars(env.unwrapped)
        if "offpol_tap" not in attributes:
            just_reset = model.num_timesteps == 0  # by learn()
            observations = own_observations(env, last_observations(model)) if just_reset else None
            attributes["offpol_tap"] = cls(env.unwrapped, observations)
        return attributes["offpol_tap"]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "sampler": None, "held": None}

    def _started(self, observations: Any) -> None:
        if observations is not None:
            self.places = [EnvState(_row(observations, i), info, True) for i, info in enumerate(self.base.reset_infos)]

    def reset(self) -> Any:
        observations = self._reset()
        self.clock += 1
        self._started(observations)
        return observations

    def step_async(self, actions: Any) -> None:
        if self._discrete:
            self.actions = np.asarray(actions).ravel().tolist()
        else:
            self.actions = [np.array(actions[i]) for i in range(len(actions))]
            self.held = held_by(self.sampler)  # a target policy or an evaluation may overwrite it from now on
        self._step_async(actions)

    def step_wait(self) -> Any:
        result = observations, rewards, dones, infos = self._step_wait()
        self.clock += 1
        self.places, self.moves, self.rewards = [], [], rewards.tolist()
        for i, info in enumerate(infos):
            obs, info = _row(observations, i), dict(info)
            if dones[i]:
                truncated = bool(info.get("TimeLimit.truncated"))
                self.moves.append(
                    StepResult(copy.deepcopy(info["terminal_observation"]), not truncated, truncated, info)
                )
                self.places.append(EnvState(obs, self.base.reset_infos[i], True))
            else:
                self.moves.append(StepResult(obs, False, False, info))
                self.places.append(EnvState(obs, info, False))
        return result
