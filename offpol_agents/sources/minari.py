"""Collect an env with Minari, along with the probability of each action."""

from __future__ import annotations

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.sources.info_fields import state_of
from offpol_agents.sources.logged_behavior import Behavior, Stated
from offpol_agents.sources.recording import check_env
from offpol_agents.system import extras
from offpol_gym.distributions import Actions, actions_of


class _SameKeys:
    """Minari needs the same keys from `reset` and `step`. Only what it stores is changed, not what the agent gets."""

    def __init__(self, behavior: Stated, actions: range | Actions) -> None:
        self._behavior = Behavior(behavior, actions)
        self._seen: tuple[Any, dict[str, Any]] = (None, {})
        self._blank: dict[str, Any] = {}
        self._taken: tuple[Any, float | None] = (None, None)

    def before_step(self, action: Any) -> None:
        """Minari calls only after the step, when the env may have written over the action."""
        self._taken = self._behavior.taken(*self._seen, action)

    def __call__(
        self,
        env: Any,
        obs: Any,
        info: dict[str, Any],
        action: Any = None,
        rew: Any = None,
        terminated: Any = None,
        truncated: Any = None,
    ) -> dict[str, Any]:
        if action is None:
            stored = self._at_reset(obs, info)
        else:
            action, probability = self._taken
            stored = {key: probability if key == "behavior_prob" else copy.copy(info[key]) for key in self._blank}
        obs = copy.deepcopy(obs)  # some envs reuse their buffer
        self._seen = obs, {key: copy.copy(info[key]) for key in ("behavior_policy", "state") if key in info}
        return {
            "observation": obs,
            "action": action,
            "reward": rew,
            "terminated": terminated,
            "truncated": truncated,
            "info": stored,
        }

    def _at_reset(self, obs: Any, info: dict[str, Any]) -> dict[str, Any]:
        """NaN stands for what only a step has."""
        self._blank = {}
        if self._behavior.at(obs, info) is not None:
            self._blank["behavior_prob"] = math.nan
        if "target_policies" in info and "interest" in info:
            self._blank.update(dict.fromkeys(("cumulants", "discounts"), np.full(np.shape(info["interest"]), np.nan)))
        if state_of(info) is not None:
            self._blank["state"] = info["state"]
        return dict(self._blank)


def minari_collector(env: gym.Env[Any, Any], behavior: Stated = None, **arguments: Any) -> Any:
    """A `minari.DataCollector` whose infos hold `behavior_prob`, which `read_log` finds.

    They also hold `state`, `cumulants` and `discounts`, where the env has those. Needs `minari[create]`.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        behavior: as for `LogWrapper`.
        **arguments: for `DataCollector`, such as `data_format`. Images are stored exactly, unless `jpeg_encoding=True`.
    """
    extras.require("logs")
    import minari

    check_env(env)
    callback = _SameKeys(behavior, actions_of(env.action_space))

    class DataCollector(minari.DataCollector):
        def step(self, action: Any) -> Any:
            callback.before_step(action)
            return super().step(action)

    arguments = {"jpeg_encoding": False, **arguments}
    return DataCollector(env, step_data_callback=lambda: callback, record_infos=True, **arguments)
