"""The wrapper that writes a log while any agent runs."""

from __future__ import annotations

import copy
import os
from typing import Any, SupportsFloat

import gymnasium as gym

from offpol_agents.logs.writing.folder_writer import BATCH, Folder, Writer
from offpol_agents.logs.writing.step_buffer import InfoKeys, Steps
from offpol_agents.sources.logged_behavior import Behavior, Stated
from offpol_agents.sources.recording import check_env
from offpol_gym.entry_points import StableEntryPoint
from offpol_gym.wrapper_utils import layers


class LogWrapper(StableEntryPoint, gym.utils.RecordConstructorArgs):
    """Writes the steps that pass through it to a folder of Parquet files, which `read_log` reads.

    Each file appears whole, so a kill loses only the steps since the last one. `close()` writes the rest.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        path: the folder. Copies of an env may share one.
        behavior: the probabilities or the distribution that really picks the actions, or a function from the
            observation to either. By default info["behavior_policy"], or none if there is no such key. False logs none.
        batch: the steps in a file.
        append: add to a folder that already holds a log.
        info: the keys of `info` to keep. By default, all that hold a number, a word or an array.
    """

    _entry_module = "offpol_agents"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        path: str | os.PathLike[str],
        behavior: Stated = None,
        *,
        batch: int = BATCH,
        append: bool = False,
        info: InfoKeys = True,
    ) -> None:
        check_env(env)
        gym.utils.RecordConstructorArgs.__init__(
            self, path=os.fspath(path), behavior=behavior, batch=batch, append=append, info=info, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        steps = Steps(env.observation_space, env.action_space, info)
        self._behavior = Behavior(behavior, steps.actions)
        self._writer = Writer(Folder(path, batch, append), steps)
        self._resets_itself = any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env))
        self._seen: tuple[Any, dict[str, Any]] = (None, {})

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._writer.steps.abandon(0)
        obs, info = self.env.reset(seed=seed, options=options)
        self._writer.steps.begin(0, obs)
        self._remember(obs, info)
        return obs, info

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        steps = self._writer.steps
        if steps.under_way(0):
            # Asked now, because the agent may have trained since it arrived.
            logged, probability = self._behavior.taken(*self._seen, action)
            outcome = self._step_or_abandon(action)
            steps.add(0, logged, outcome, probability)
        elif self._resets_itself:
            outcome = self.env.step(action)
            steps.begin(0, outcome[0])
        else:
            raise gym.error.ResetNeeded("call reset() before the first step, after an episode ends and after an error")
        self._remember(outcome[0], outcome[4])
        self._writer.flush_if_full()
        return outcome

    def _step_or_abandon(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        try:
            return self.env.step(action)
        except BaseException:
            self._writer.steps.abandon(0)
            raise

    def _remember(self, obs: Any, info: dict[str, Any]) -> None:
        """The agent may change what it was given."""
        self._seen = copy.copy(obs), {key: copy.copy(info[key]) for key in ("behavior_policy", "state") if key in info}

    def flush(self) -> None:
        """Write the steps so far."""
        self._writer.flush()

    def close(self) -> None:
        try:
            self.flush()
        finally:
            super().close()
