"""The conformance test for a wrapped `TabularEnv`: can its task's tables be simulated in place of the env?"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import wrapper_utils
from offpol_gym.conformance import table_check
from offpol_gym.conformance.table_check import StateAction, ViolationError
from offpol_gym.tabular.tables import Tables
from offpol_gym.tabular.task import TabularTask
from offpol_gym.wrapper_utils import Env

_MAX_STEPS = 100_000


def require_conformance(env: Env, task: TabularTask, caller: str, steps: int = 0) -> None:
    """Check that an env does nothing but sample its task, apart from any `TimeLimit`.

    Args:
        env: a `TabularEnv`, with its wrappers.
        task: its task.
        caller: what needs the tables, for the message, such as "a sweep".
        steps: the length of the caller's runs. The test is about as long, within limits.

    Raises:
        ValueError: if a wrapper or a subclass changes the steps. The message names it.
    """
    test_steps = min(max(steps, table_check.STEPS), _MAX_STEPS)
    if violation := table_check.find_violation(env, _TabularEnvAdapter(task), test_steps):
        raise ValueError(
            f"{caller} works from the task's tables, so it can't apply {violation.layer_name}: "
            f"{violation.description}. "
            "Put the change in a TabularTask, and any time limit in gymnasium.wrappers.TimeLimit"
        )


def _is_close(actual: ArrayLike, expected: ArrayLike) -> bool:
    """Whether the numbers are equal up to float32's rounding, whatever their shapes."""
    actual = np.ravel(actual)
    expected = np.ravel(expected)
    if actual.tolist() == expected.tolist():  # the usual case, and much faster than `allclose`
        return True
    return actual.shape == expected.shape and np.allclose(actual, expected, rtol=1e-6, atol=0)


def _require_info(info: dict[str, Any], **expected: ArrayLike) -> None:
    for key, value in expected.items():
        if key not in info or not _is_close(info[key], value):
            raise ViolationError(f"it changes info[{key!r}]")


class _TabularEnvAdapter:
    """The `EnvAdapter` for a `TabularEnv`. It reads the state from `info`, and checks all that a learner reads."""

    def __init__(self, task: TabularTask) -> None:
        self.task: Tables = task
        self.rewards = task.cumulants.sum(0)
        self._rho = task.rho

    def state(self, obs: Any, info: dict[str, Any], terminated: bool) -> int:
        task = self.task
        state = info.get("state")
        if terminated:
            return task.num_states
        if not isinstance(state, int | np.integer) or not 0 <= state < task.num_states:
            raise ViolationError(f"info['state'] is {state!r:.50} in mid-episode; expected the index of a state")
        if not _is_close(obs, task.features[state]):
            raise ViolationError(f"the observation in state {state} is not that state's features")
        _require_info(
            info,
            behavior_policy=task.behavior[state],
            target_policies=task.targets[:, state],
            interest=task.interest[:, state],
        )
        return int(state)

    def check_step(self, state_action: StateAction, outcomes: list[int], info: dict[str, Any]) -> None:
        task = self.task
        state, action = state_action
        _require_info(
            info,
            behavior_prob=task.behavior[state, action],
            target_probs=task.targets[:, state, action],
            rho=self._rho[:, state, action],
        )
        for key, table in (("cumulants", task.cumulants), ("discounts", task.discounts)):
            possible_values = (table[:, state, action, outcome] for outcome in outcomes)
            if key not in info or not any(_is_close(info[key], value) for value in possible_values):
                raise ViolationError(f"it changes info[{key!r}]")

    def check_truncation(self, episode_steps: int, truncated: bool, time_limit: int) -> None:
        if truncated != (episode_steps == time_limit):
            verb = "truncates" if truncated else "does not truncate"
            raise ViolationError(f"it {verb} an episode at step {episode_steps}")

    def move_to_state(self, base_env: Env, current_state: int, new_state: int) -> bool:
        env_class = wrapper_utils.built_in_class(base_env)  # a subclass's `reset` may ignore the option
        assert env_class is not None
        env_class.reset(base_env, options={"state": new_state})
        return True
