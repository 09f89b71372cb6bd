"""The Gymnasium wrapper that writes a log while any agent runs."""

from __future__ import annotations

import copy
import os
from typing import Any, SupportsFloat

import gymnasium as gym

from offpol_agents.logs.writing.folder_writer import STEPS_PER_FILE, FolderWriter, LogFolder
from offpol_agents.logs.writing.step_buffer import InfoKeys, StepBuffer
from offpol_agents.sources.logged_behavior import LoggedBehavior, StatedBehavior, copy_behavior_info
from offpol_agents.sources.recording import require_single_env
from offpol_gym.entry_points import StableEntryPoint
from offpol_gym.wrapper_utils import layers


class LogWrapper(StableEntryPoint, gym.utils.RecordConstructorArgs):
    """A Gymnasium wrapper that logs the steps that pass through it, with the behavior probability of each action.

    The log is a folder of Parquet files, which `read_log` reads. Each file is written atomically, so a process that is
    killed loses only the steps since the last one. `close()` writes the rest.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        path: the folder to write. Several copies of an env may share one.
        behavior: the probabilities or the distribution that really picks the actions, or a function from the
            observation to either. By default it is `info["behavior_policy"]`. If there is no such key, or if this is
            False, no probabilities are logged.
        batch: the number of steps in each file.
        append: whether to add to a folder that already holds a log.
        info: the keys of `info` to keep, or False for none. By default, all that hold a number, a string or an array.
    """

    _entry_module = "offpol_agents"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        path: str | os.PathLike[str],
        behavior: StatedBehavior = None,
        *,
        batch: int = STEPS_PER_FILE,
        append: bool = False,
        info: InfoKeys = True,
    ) -> None:
        require_single_env(env)
        gym.utils.RecordConstructorArgs.__init__(
            self, path=os.fspath(path), behavior=behavior, batch=batch, append=append, info=info, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        buffer = StepBuffer(env.observation_space, env.action_space, info)
        self._behavior = LoggedBehavior(behavior, buffer.actions)
        self._writer = FolderWriter(LogFolder(path, batch, append), buffer)
        self._has_autoreset = any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env))
        # These are copies, because the agent may change what it was given.
        self._last_obs: Any = None
        self._last_info: dict[str, Any] = {}

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env, and start a new episode in the log.

        Args:
            seed: passed to the env.
            options: passed to the env.

        Returns:
            The env's observation and `info`.
        """
        self._writer.steps.abandon(0)
        obs, info = self.env.reset(seed=seed, options=options)
        self._writer.steps.begin(0, obs)
        self._last_obs = copy.copy(obs)
        self._last_info = copy_behavior_info(info)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env, and log the step.

        Args:
            action: one drawn from the behavior policy.

        Returns:
            What the env returned, unchanged.
        """
        buffer = self._writer.steps
        is_in_episode = buffer.in_episode(0)
        if is_in_episode:
            # The policy is evaluated now, and not on arrival, because the agent may have trained in between.
            logged_action, probability = self._behavior.observe_action(self._last_obs, self._last_info, action)
        elif not self._has_autoreset:
            raise gym.error.ResetNeeded("call reset() before the first step, after an episode ends and after an error")
        try:
            result = self.env.step(action)
        except BaseException:
            buffer.abandon(0)  # the env's state is no longer known
            raise

        obs, _, _, _, info = result
        if is_in_episode:
            buffer.add(0, logged_action, result, probability)
        else:  # this step only reset the env
            buffer.begin(0, obs)
        self._last_obs = copy.copy(obs)
        self._last_info = copy_behavior_info(info)
        self._writer.flush_if_full()
        return result

    def flush(self) -> None:
        """Write the steps that are not yet in a file."""
        self._writer.flush()

    def close(self) -> None:
        """Write the remaining steps, and close the env."""
        try:
            self.flush()
        finally:
            super().close()
