"""One learner over the copies of a Gymnasium vector env."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from gymnasium.vector.utils import iterate

from offpol_agents.sources.consistency.step_records import Outcome
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.learner_mixin import LearnerMixin, attach_learner
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS


def _row(infos: Any, copy: int) -> dict[str, Any]:
    """One copy's info. Rows that the mask leaves out hold zeros, which would pass for a discount of 0."""
    if not isinstance(infos, dict):
        raise ValueError("info must be a dict of arrays: put DictInfoToList outside VectorLearner")
    # An env's own entry under one of our keys may be a dict, which the vector env does not stack.
    stacked = [key for key in ("state", *ARRIVAL_KEYS, *STEP_KEYS) if isinstance(infos.get(key), np.ndarray)]
    row = {key: infos[key][copy] for key in stacked if f"_{key}" not in infos or infos[f"_{key}"][copy]}
    for key in row:
        if key != "state" and infos[key].dtype.kind in "biu":
            raise ValueError(
                f'info["{key}"] has dtype {infos[key].dtype}. A vector env takes the dtype from one copy and '
                "rounds the others to it, so the env must emit floats"
            )
    return row


class VectorLearner(LearnerMixin, VectorWrapper):
    """Learns one set of weights from every copy, with separate traces for each.

    Each step updates from the copies in order. All three autoreset modes work, sync or async.

    Args:
        envs: a vector env whose copies follow the `info` contract.
        learner: a learner class, such as `offpol_agents.ETD`.
        **arguments: that class's arguments. `features` and `behavior` get one copy's observation.
    """

    def __init__(self, envs: VectorEnv, learner: Any, **arguments: Any) -> None:
        if not isinstance(envs, VectorEnv):
            raise ValueError(f"envs must be a gymnasium.vector.VectorEnv, as from gym.make_vec, got {envs!r}")
        VectorWrapper.__init__(self, envs)
        # Some Gymnasium releases share one metadata dict among vector envs, so the attribute comes first.
        mode = getattr(envs.unwrapped, "autoreset_mode", None) or envs.metadata.get("autoreset_mode")
        if mode is None:
            raise ValueError('envs must say how it resets, in metadata["autoreset_mode"]')
        self._mode = AutoresetMode(mode)
        host = EnvHandle(envs.single_observation_space, envs.single_action_space, self._attribute, str(envs))
        self._learner, self._feeder = attach_learner(learner, host, **arguments)

    def _attribute(self, name: str) -> list[Any]:
        call = getattr(self.env.unwrapped, "call", None)
        # Asking an async copy for an attribute that it lacks would kill its process.
        return list(call("get_wrapper_attr", name)) if call and all(call("has_wrapper_attr", name)) else [None]

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")  # read first: the env removes it from the dict
        observations, infos = self.env.reset(seed=seed, options=options)
        for copy, obs in enumerate(iterate(self.observation_space, observations)):
            if mask is None or mask[copy]:
                self._feeder.begin(copy, obs, _row(infos, copy), seeded=seed is not None)
        return observations, infos

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        result = observations, rewards, terminations, truncations, infos = self.env.step(actions)
        rows = zip(actions, iterate(self.observation_space, observations), strict=True)
        outcomes, done = [], 0
        try:
            for copy, (action, obs) in enumerate(rows):
                flags = bool(terminations[copy]), bool(truncations[copy])
                restarted = any(flags) and self._mode is AutoresetMode.SAME_STEP
                reached, info = (infos["final_obs"][copy], infos["final_info"]) if restarted else (obs, infos)
                if self._feeder.advance(copy, action, reached, *flags, _row(info, copy)):
                    outcomes.append(Outcome(copy, action, rewards[copy], restarted))
                if restarted:
                    self._feeder.begin(copy, obs, _row(infos, copy))
                done += 1
        finally:
            for copy in range(done, self.num_envs):  # after an error, these have moved on unseen
                self._feeder.abandon(copy)
        if self._feeder.checks.records.due(rewards):
            self._feeder.checks.compare_records(outcomes)
        return result
