"""The SB3 callback that writes a model's training steps to a log."""

from __future__ import annotations

import os
from typing import Any

from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.diagnostics.warning_classes import BehaviorMismatchWarning
from offpol_agents.logs.writing.folder_writer import STEPS_PER_FILE, FolderWriter, LogFolder
from offpol_agents.logs.writing.step_buffer import InfoKeys, StepBuffer, info_keys
from offpol_agents.sources.logged_behavior import StatePolicy, array_action_with_probability
from offpol_agents.sources.sb3.base_callback import LazyChosenActions, StepCallback
from offpol_agents.sources.sb3.vec_env_recorder import VecEnvRecorder
from offpol_gym import user_warnings
from offpol_gym.distributions import BoundDistribution


class LogCallback(StepCallback):
    """A Stable-Baselines3 callback that logs a model's steps, with the probability with which it chose each action.

    The log is a folder of Parquet files. It has the envs' own observations and rewards, beneath `VecNormalize` or
    `VecFrameStack`, and training is left as it would have been. Each file is written atomically, so a process that is
    killed loses only the steps since the last one.

    Args:
        path: the folder to write, which `read_log` can then read.
        batch: the number of steps in each file.
        append: whether to add to a folder that already holds a log.
        info: the keys of `info` to keep, or False for none. By default, all that hold a number, a string or an array.
        verbose: the verbosity level that every Stable-Baselines3 callback takes.
    """

    _missed_steps_subject = "LogCallback has logged"

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        batch: int = STEPS_PER_FILE,
        append: bool = False,
        info: InfoKeys = True,
        verbose: int = 0,
    ) -> None:
        StepCallback.__init__(self, verbose)
        info_keys(info)  # refuse a bad value now, and not when training starts
        self._folder = LogFolder(path, batch, append)
        self._info_keys = info
        self._writer: FolderWriter | None = None
        self._mismatch_test: MismatchTest | None = MismatchTest()  # None once it has warned

    def flush(self) -> None:
        """Write the steps that are not yet in a file. The end of training does this too."""
        if self._writer is not None:
            self._writer.flush()

    def _attach_to_envs(self) -> None:
        # The log has the model's own actions, above any wrappers, since the probabilities are of those.
        buffer = StepBuffer(self.training_env.unwrapped.observation_space, self.model.action_space, self._info_keys)
        if self._writer is None:
            self._writer = FolderWriter(self._folder, buffer)
        elif buffer.space_info != self._writer.steps.space_info:
            raise ValueError("the model's new envs have other spaces than those in the log; use another LogCallback")

    def _resynchronize(self, recorder: VecEnvRecorder, may_resume: bool) -> None:
        assert self._writer is not None
        self._warn_if_steps_missed()  # here too, because a nested callback is not told when training ends
        buffer = self._writer.steps
        for env_index in range(self.training_env.num_envs):
            buffer.abandon(env_index)
            if recorder.states:
                buffer.begin(env_index, recorder.states[env_index].obs)

    def _process_step(self, recorder: VecEnvRecorder, get_chosen: LazyChosenActions) -> None:
        assert self._writer is not None
        buffer = self._writer.steps
        chosen = get_chosen()
        if chosen.assumed_policy is not None:
            self._test_assumed_policy(chosen.assumed_policy, chosen.actions[0])
        for env_index, (obs, terminated, truncated, info) in enumerate(recorder.results):
            if buffer.in_episode(env_index):
                action = chosen.actions[env_index]
                chosen_with = chosen.chosen_with[env_index]
                if isinstance(chosen_with, BoundDistribution):
                    action, probability = array_action_with_probability(chosen_with, action.ravel())
                else:
                    probability = chosen_with
                reward = recorder.rewards[env_index]
                buffer.add(env_index, action, (obs, reward, terminated, truncated, info), probability)
            if not buffer.in_episode(env_index):  # its episode has just ended, or its previous state was not known
                buffer.begin(env_index, recorder.states[env_index].obs)
        self._writer.flush_if_full()

    def _test_assumed_policy(self, policy: StatePolicy, action: Any) -> None:
        """Warn once if the actions don't follow the policy that this kind of model normally explores with."""
        if self._mismatch_test and self._mismatch_test.rejects_choice(policy, action):
            self._mismatch_test = None
            expected = "ε-greedily" if isinstance(policy, list) else "as others of its kind do"
            user_warnings.warn(
                f"the model does not choose its actions {expected}, so the log's probabilities are wrong. "
                "Read it with behavior_prob=False",
                BehaviorMismatchWarning,
            )

    def _on_training_end(self) -> None:
        self.flush()
        self._warn_if_steps_missed()
