"""Learn one set of weights from all the sub-environments of a Gymnasium vector env."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate
from numpy.typing import NDArray

from offpol_agents.sources.consistency.step_records import ReceivedStep
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import LearnerClass, LearnerMixin, attach_learner
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS

_CONTRACT_KEYS = ("state", *ARRIVAL_KEYS, *STEP_KEYS)


class VectorLearner(LearnerMixin, VectorWrapper):
    """A vector-env wrapper that learns one set of weights from all the sub-environments.

    Each sub-environment has its own eligibility traces, and each step updates from them in order. All three autoreset
    modes work, sync or async.

    Args:
        envs: a vector env whose sub-environments follow the `info` contract.
        learner: a learner class, such as `offpol_agents.ETD`.
        **arguments: that class's arguments. `features` and `behavior` get one sub-environment's observation.
    """

    def __init__(self, envs: VectorEnv, learner: LearnerClass, **arguments: Any) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(f"envs must be a gymnasium.vector.VectorEnv, as from gym.make_vec, got {envs!r}")
        VectorWrapper.__init__(self, envs)
        # Some Gymnasium releases share one metadata dict among vector envs, so the attribute comes first.
        mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
        if mode is None:
            raise ValueError('envs must say how it resets, in metadata["autoreset_mode"]')
        self._autoreset_mode = AutoresetMode(mode)
        handle = EnvHandle(envs.single_observation_space, envs.single_action_space, self._attribute, str(envs))
        self._learner, self._feeder = attach_learner(learner, handle, **arguments)

    def _attribute(self, name: str) -> list[Any]:
        """That attribute of each sub-environment, or [None] if any lacks it."""
        call = getattr(self.env.unwrapped, "call", None)
        # Asking an async sub-environment for an attribute that it lacks would kill its process.
        if call and all(call("has_wrapper_attr", name)):
            return list(call("get_wrapper_attr", name))
        return [None]

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Reset the sub-environments, and clear their eligibility traces. The weights stay.

        Args:
            seed: passed to the vector env.
            options: passed to the vector env. With a `reset_mask`, the other sub-environments keep their traces.

        Returns:
            The vector env's observations and infos.
        """
        mask = (options or {}).get("reset_mask")  # read first, because the env removes it from the dict
        observations, infos = self.env.reset(seed=seed, options=options)  # type: ignore[arg-type]
        for env_index, obs in enumerate(iterate(self.observation_space, observations)):
            if mask is None or mask[env_index]:
                self._feeder.begin(env_index, obs, _info_of(infos, env_index), seeded=seed is not None)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, NDArray[Any], NDArray[np.bool_], NDArray[np.bool_], dict[str, Any]]:
        """Step the sub-environments, and learn from each one's transition.

        Args:
            actions: one for each sub-environment, drawn from the behavior policy.

        Returns:
            What the vector env returned, unchanged.
        """
        feeder = self._feeder
        result = self.env.step(actions)
        observations, rewards, terminations, truncations, infos = result
        actions_and_observations = zip(actions, iterate(self.observation_space, observations), strict=True)
        received_steps = []
        num_fed = 0
        try:
            for env_index, (action, obs) in enumerate(actions_and_observations):
                terminated = bool(terminations[env_index])
                truncated = bool(truncations[env_index])
                was_reset = (terminated or truncated) and self._autoreset_mode is AutoresetMode.SAME_STEP
                if was_reset:  # `obs` and `infos` already belong to the next episode
                    next_obs = infos["final_obs"][env_index]
                    info = _info_of(infos["final_info"], env_index)
                else:
                    next_obs = obs
                    info = _info_of(infos, env_index)
                if feeder.advance(env_index, action, next_obs, terminated, truncated, info):
                    received_steps.append(ReceivedStep(env_index, action, rewards[env_index], was_reset))
                if was_reset:
                    feeder.begin(env_index, obs, _info_of(infos, env_index))
                num_fed += 1
        finally:
            for env_index in range(num_fed, self.num_envs):  # after an error, these have taken a step that was not fed
                feeder.abandon(env_index)
        if feeder.checks.records.due(rewards):
            feeder.checks.compare_records(received_steps)
        return result


def _info_of(infos: object, env_index: int) -> dict[str, Any]:
    """One sub-environment's entries of the `info` contract, taken from a vector env's stacked infos."""
    if not isinstance(infos, dict):
        raise ValueError("info must be a dict of arrays: put DictInfoToList outside VectorLearner")
    # An env's own entry under one of the contract's keys may be a dict, which the vector env does not stack.
    stacked_keys = [key for key in _CONTRACT_KEYS if isinstance(infos.get(key), np.ndarray)]
    # The mask `_key` says which envs have `key`. The others' rows hold zeros, which would pass for a discount of 0.
    info = {key: infos[key][env_index] for key in stacked_keys if f"_{key}" not in infos or infos[f"_{key}"][env_index]}
    for key in info:
        if key != "state" and infos[key].dtype.kind in "biu":
            raise ValueError(
                f'info["{key}"] has dtype {infos[key].dtype}. A vector env takes the dtype from one sub-environment '
                "and rounds the others to it, so the env must emit floats"
            )
    return info
