"""Record what the envs really received and returned, beneath SB3's `VecEnvWrapper`s.

A callback sees only the outermost wrapper's results, and those can't always be undone: `VecNormalize` clips
observations, and overwrites the terminal one.
"""

import copy
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from offpol_agents.sources.sb3.algorithms import last_observations
from offpol_agents.sources.sb3.array_policies import ActionDist, TorchDistribution, torch_distribution_of
from offpol_agents.sources.sb3.vec_wrappers import unwrapped_observations

_ATTRIBUTE = "offpol_recorder"  # where an unwrapped `VecEnv` keeps its recorder


class EnvState(NamedTuple):
    """The state that one env is in, and from which it will take its next step."""

    obs: Any
    info: dict[str, Any]
    was_reset: bool  # this is an episode's first state


class StepResult(NamedTuple):
    """What one env's step returned, before any automatic reset."""

    obs: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]


class VecEnvRecorder:
    """Records the latest `reset` or `step` of an unwrapped `VecEnv`, and changes nothing that they return.

    It puts its own `reset`, `step_async` and `step_wait` in place of the env's. Get one with `of`, so that all
    callbacks share it. Each list below has an entry for each env, and is replaced and not changed, so it can be kept.

    Args:
        base_env: the unwrapped `VecEnv`.
        observations: those of the reset that it has just had, or None if they are not known.

    Attributes:
        num_calls: counts resets and steps, so that a callback can tell when it has missed one.
        states: where the envs are now. It is empty while that is not known.
        actions: what the envs received on the latest step.
        rewards: their rewards on that step.
        results: the rest of what they returned.
        action_dist: the model's, if its actions are arrays. The callback sets this.
        torch_distribution: the distribution that `action_dist` had when the latest actions were sent.
    """

    def __init__(self, base_env: VecEnv, observations: VecEnvObs | None) -> None:
        self.base_env = base_env
        self.num_calls = 0
        self.states: list[EnvState] = []
        self.actions: list[Any] = []
        self.rewards: list[float] = []
        self.results: list[StepResult] = []
        self.action_dist: ActionDist | None = None
        self.torch_distribution: TorchDistribution = None
        self._has_discrete_actions = isinstance(base_env.action_space, spaces.Discrete)

        self._env_reset = base_env.reset
        self._env_step_async = base_env.step_async
        self._env_step_wait = base_env.step_wait
        base_env.reset = self.reset  # type: ignore[method-assign]
        base_env.step_async = self.step_async  # type: ignore[method-assign]
        base_env.step_wait = self.step_wait  # type: ignore[method-assign]
        self._record_reset(observations)

    @classmethod
    def of(cls, model: BaseAlgorithm) -> "VecEnvRecorder":
        """The recorder of a training model's envs. It is installed on the first call."""
        env = model.get_env()
        assert env is not None
        attributes = vars(env.unwrapped)
        if _ATTRIBUTE not in attributes:
            was_reset = model.num_timesteps == 0  # by learn()
            observations = unwrapped_observations(env, last_observations(model)) if was_reset else None
            attributes[_ATTRIBUTE] = cls(env.unwrapped, observations)
        return attributes[_ATTRIBUTE]

    def __getstate__(self) -> dict[str, object]:
        """Leave out the model's PyTorch objects, so that the env can still be copied and pickled."""
        return {**vars(self), "action_dist": None, "torch_distribution": None}

    def _record_reset(self, observations: VecEnvObs | None) -> None:
        if observations is not None:
            self.states = [
                EnvState(_observation_of(observations, env_index), info, was_reset=True)
                for env_index, info in enumerate(self.base_env.reset_infos)
            ]

    def reset(self) -> VecEnvObs:
        """Reset the envs, and record their first states."""
        observations = self._env_reset()
        self.num_calls += 1
        self._record_reset(observations)
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        """Record the actions, and send them to the envs."""
        if self._has_discrete_actions:
            self.actions = np.asarray(actions).ravel().tolist()
        else:
            self.actions = [np.array(actions[env_index]) for env_index in range(len(actions))]
            # From now on a target policy or an evaluation may run the network, which would replace this.
            self.torch_distribution = torch_distribution_of(self.action_dist)
        self._env_step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        """Wait for the envs' step, and record its results."""
        step_return = self._env_step_wait()
        observations, rewards, dones, infos = step_return
        self.num_calls += 1
        self.rewards = rewards.tolist()
        self.results = []
        self.states = []
        for env_index, info in enumerate(infos):
            obs = _observation_of(observations, env_index)
            info = dict(info)  # wrappers outside change it in place
            if dones[env_index]:  # the env has been reset, so `obs` belongs to the next episode
                truncated = bool(info.get("TimeLimit.truncated"))
                terminated = not truncated
                final_obs = copy.deepcopy(info["terminal_observation"])
                self.results.append(StepResult(final_obs, terminated, truncated, info))
                self.states.append(EnvState(obs, self.base_env.reset_infos[env_index], True))
            else:
                self.results.append(StepResult(obs, False, False, info))
                self.states.append(EnvState(obs, info, False))
        return step_return


def _observation_of(batch: VecEnvObs, env_index: int) -> Any:
    """A copy of one env's observation, from a batch that may be nested in dicts and tuples."""
    if isinstance(batch, dict):
        return {key: _observation_of(value, env_index) for key, value in batch.items()}
    if isinstance(batch, tuple):
        return tuple(_observation_of(part, env_index) for part in batch)
    return batch[env_index].copy()
