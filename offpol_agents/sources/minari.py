"""Collect a Minari dataset that includes the behavior probability of each action."""

from __future__ import annotations

import copy
import math
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from offpol_agents.sources.info_fields import Info, state_of
from offpol_agents.sources.logged_behavior import LoggedBehavior, StatedBehavior, copy_behavior_info
from offpol_agents.sources.recording import require_single_env
from offpol_agents.system import extras
from offpol_gym.distributions import Actions, actions_of


def minari_collector(env: gym.Env[Any, Any], behavior: StatedBehavior = None, **arguments: Any) -> Any:
    """Wrap an env in a `minari.DataCollector` that also stores the behavior probability of each action.

    The dataset's infos hold `behavior_prob`, which `read_log` finds. They also hold `state`, `cumulants` and
    `discounts`, where the env has those. This needs `minari[create]`.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        behavior: the policy that really picks the actions, as for `LogWrapper`.
        **arguments: for `DataCollector`, such as `data_format`. Images are stored exactly, unless `jpeg_encoding=True`.

    Returns:
        The `minari.DataCollector`. Step it as you would the env, and then call its `create_dataset`.
    """
    extras.require("logs", only=("h5py", "minari", "pandas", "pyarrow"))
    import minari

    require_single_env(env)
    callback = _StepDataCallback(behavior, actions_of(env.action_space))

    class DataCollector(minari.DataCollector):
        """Shows the callback each action before the env gets it."""

        def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
            callback.before_step(action)
            return super().step(action)

    arguments = {"jpeg_encoding": False, **arguments}
    return DataCollector(env, step_data_callback=lambda: callback, record_infos=True, **arguments)


class _StepDataCallback:
    """Tells Minari what to store for each reset and step. What the agent gets is not changed.

    Minari needs `info` to have the same keys after `reset` as after `step`, so a reset stores NaN for the entries that
    only a step has.
    """

    def __init__(self, behavior: StatedBehavior, actions: range | Actions) -> None:
        self._behavior = LoggedBehavior(behavior, actions)
        self._last_obs: Any = None
        self._last_info: Info = {}
        self._stored_keys: tuple[str, ...] = ()
        self._action: Any = None
        self._probability: float | None = None

    def before_step(self, action: Any) -> None:
        """Note an action and its probability. Minari calls only after the step, which may overwrite the action."""
        self._action, self._probability = self._behavior.observe_action(self._last_obs, self._last_info, action)

    def __call__(
        self,
        env: gym.Env[Any, Any],
        obs: Any,
        info: Info,
        action: Any = None,
        rew: SupportsFloat | None = None,
        terminated: bool | None = None,
        truncated: bool | None = None,
    ) -> dict[str, Any]:
        """The data to store. The signature is Minari's, and `action` is None after a reset."""
        if action is None:
            stored_info = self._reset_info(obs, info)
            self._stored_keys = tuple(stored_info)
        else:
            action = self._action
            stored_info = {
                key: self._probability if key == "behavior_prob" else copy.copy(info[key]) for key in self._stored_keys
            }
        obs = copy.deepcopy(obs)  # some envs reuse their buffer
        self._last_obs = obs
        self._last_info = copy_behavior_info(info)
        return {
            "observation": obs,
            "action": action,
            "reward": rew,
            "terminated": terminated,
            "truncated": truncated,
            "info": stored_info,
        }

    def _reset_info(self, obs: Any, info: Info) -> dict[str, Any]:
        stored: dict[str, Any] = {}
        if self._behavior.policy_at(obs, info) is not None:
            stored["behavior_prob"] = math.nan
        if "target_policies" in info and "interest" in info:
            missing = np.full(np.shape(info["interest"]), np.nan)
            stored["cumulants"] = missing
            stored["discounts"] = missing
        if state_of(info) is not None:
            stored["state"] = info["state"]
        return stored
