"""The callback that writes a log while a model trains."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

from offpol_agents.diagnostics.categories import BehaviorMismatchWarning
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.logs.writing.folder_writer import BATCH, Folder, Writer
from offpol_agents.logs.writing.step_buffer import InfoKeys, Steps, info_keys
from offpol_agents.sources.logged_behavior import as_logged
from offpol_agents.sources.sb3.base_callback import StepCallback
from offpol_agents.sources.sb3.choices import Choices
from offpol_agents.sources.sb3.vec_env_recorder import VecEnvRecorder
from offpol_gym import user_warnings
from offpol_gym.distributions import BoundDistribution


class LogCallback(StepCallback):
    """Writes a model's steps to a folder of Parquet files, with the probability with which it chose each action.

    It logs the envs' own observations and rewards, beneath `VecNormalize` or `VecFrameStack`, and leaves training
    as it would have been. Each file appears whole, so a kill loses only the steps since the last one.

    Args:
        path: the folder, for `read_log`.
        batch: the steps in a file.
        append: add to a folder that already holds a log.
        info: the keys of `info` to keep. By default, all that hold a number, a word or an array.
    """

    _done_with_steps = "LogCallback has logged"

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        batch: int = BATCH,
        append: bool = False,
        info: InfoKeys = True,
        verbose: int = 0,
    ) -> None:
        StepCallback.__init__(self, verbose)
        info_keys(info)
        self._folder, self._info = Folder(path, batch, append), info
        self._writer: Writer | None = None
        self._test: MismatchTest | None = MismatchTest()

    def flush(self) -> None:
        """Write the steps so far."""
        if self._writer is not None:
            self._writer.flush()

    def _attach(self) -> None:
        # The actions are the model's own, since those are what the probabilities are of.
        steps = Steps(self.training_env.unwrapped.observation_space, self.model.action_space, self._info)
        if self._writer is None:
            self._writer = Writer(self._folder, steps)
        elif steps.meaning != self._writer.steps.meaning:
            raise ValueError("the model's new envs have other spaces than those in the log; use another LogCallback")

    def _catch_up(self, tap: VecEnvRecorder, resume: bool) -> None:
        assert self._writer is not None
        self._check_share_followed()  # a nested callback is not told when training ends
        for copy in range(self.training_env.num_envs):
            self._writer.steps.abandon(copy)
            if tap.places:
                self._writer.steps.begin(copy, tap.places[copy].obs)

    def _follow(self, tap: VecEnvRecorder, choices: Callable[[], Choices]) -> None:
        assert self._writer is not None
        steps, chosen = self._writer.steps, choices()
        if chosen.unverified is not None:
            self._test_choice(chosen.unverified, chosen.actions[0])
        for copy, move in enumerate(tap.moves):
            if steps.under_way(copy):
                action, probability = chosen.actions[copy], chosen.chosen_with[copy]
                if isinstance(probability, BoundDistribution):
                    action, probability = as_logged(probability, action.ravel())
                outcome = move.obs, tap.rewards[copy], move.terminated, move.truncated, move.info
                steps.add(copy, action, outcome, probability)
            if not steps.under_way(copy):
                steps.begin(copy, tap.places[copy].obs)
        self._writer.flush_if_full()

    def _test_choice(self, policy: Any, action: Any) -> None:
        if self._test and self._test.rejects_choice(policy, action):
            self._test = None
            usual = "ε-greedily" if isinstance(policy, list) else "as others of its kind do"
            user_warnings.warn(
                f"the model does not choose its actions {usual}, so the log's probabilities are wrong. "
                "Read it with behavior_prob=False",
                BehaviorMismatchWarning,
            )

    def _on_training_end(self) -> None:
        self.flush()
        self._check_share_followed()
