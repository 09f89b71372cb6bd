"""Check that a task's tables can stand in for a wrapped `TabularEnv`."""

from typing import Any

import numpy as np

from offpol_gym import wrapper_utils
from offpol_gym.conformance import table_test
from offpol_gym.conformance.table_test import ViolationError
from offpol_gym.tabular.tables import Tables
from offpol_gym.tabular.task import TabularTask

_MAX_STEPS = 100_000


def check_replayable(env: wrapper_utils.Env, task: TabularTask, user: str, steps: int = 0) -> None:
    """Refuse an env that does anything but sample the task, under `TimeLimit`s, in a run of about `steps`."""
    if found := table_test.departure(env, _InfoReader(task), min(max(steps, table_test.STEPS), _MAX_STEPS)):
        raise ValueError(
            f"{user} works from the task's tables, so it can't apply {found[0]}: {found[1]}. "
            "Put the change in a TabularTask, and any time limit in gymnasium.wrappers.TimeLimit"
        )


def _same(value: Any, expected: Any) -> bool:
    """Equal up to float32's rounding, in any shape."""
    given, expected = np.ravel(value), np.ravel(expected)
    return given.tolist() == expected.tolist() or (
        given.shape == expected.shape and np.allclose(given, expected, rtol=1e-6, atol=0)
    )


def _require(info: dict[str, Any], **expected: Any) -> None:
    for key, value in expected.items():
        if key not in info or not _same(info[key], value):
            raise ViolationError(f"it changes info[{key!r}]")


class _InfoReader:
    def __init__(self, task: TabularTask) -> None:
        self.task: Tables = task
        self.rewards, self._rho = task.cumulants.sum(0), task.rho

    def state(self, obs: Any, info: dict[str, Any], terminated: bool) -> int:
        task, s = self.task, info.get("state")
        if terminated:
            return task.num_states
        if not isinstance(s, int | np.integer) or not 0 <= s < task.num_states:
            raise ViolationError(f"it goes on with {s!r:.50} as info['state']")
        if not _same(obs, task.features[s]):
            raise ViolationError(f"the observation in state {s} is not that state's features")
        _require(
            info, behavior_policy=task.behavior[s], target_policies=task.targets[:, s], interest=task.interest[:, s]
        )
        return int(s)

    def check_step(self, move: tuple[int, int], outcomes: list[int], info: dict[str, Any]) -> None:
        task, (s, a) = self.task, move
        _require(info, behavior_prob=task.behavior[s, a], target_probs=task.targets[:, s, a], rho=self._rho[:, s, a])
        for key, table in (("cumulants", task.cumulants), ("discounts", task.discounts)):
            if key not in info or not any(_same(info[key], table[:, s, a, o]) for o in outcomes):
                raise ViolationError(f"it changes info[{key!r}]")

    def check_truncation(self, age: int, truncated: bool, limit: int) -> None:
        if truncated != (age == limit):
            raise ViolationError(f"it {'truncates' if truncated else 'does not truncate'} an episode at step {age}")

    def place(self, base: Any, current: int, wanted: int) -> bool:
        wrapper_utils.built_in_class(base).reset(base, options={"state": wanted})  # a subclass may ignore the option
        return True
