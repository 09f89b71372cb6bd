"""Detect wrappers that change the steps on their way from the layer that writes `info` to the learner.

That layer keeps a `StepRecord` of its latest step, in its attribute `receipt`. If the learner saw another action or
reward, or fewer steps, then a wrapper between the two has changed them.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from offpol_gym import checks
from offpol_gym.contract import StepRecord

# The kinds of change.
ACTIONS = "actions"
REWARDS = "rewards"
STEPS = "steps"  # several are merged into one, as by frame skipping

_FIRST_STEPS = 64  # this many steps are all compared
_PERIOD = 127  # after them, two in a row are compared in each period, since it takes two to see merged steps
_MAX_REWARDS = 256  # the first step with each distinct reward is compared too, which finds a change to a rare one


class ReceivedStep(NamedTuple):
    """One env's step, as it reached the learner."""

    env_index: int
    action: Any
    reward: object
    was_reset: bool = False  # the episode ended, and a vector env has already begun the next


class StepRecordCheck:
    """Compares the steps that reach a learner with the envs' `StepRecord`s.

    Fetching a record from another process is slow, so only some steps are compared.

    Args:
        attribute: gives the named attribute of each env, as in `EnvHandle`.
    """

    def __init__(self, attribute: Callable[[str], list[Any]]) -> None:
        self._attribute = attribute
        self._steps = 0
        self._rewards_seen: set[float] = set()
        self._last_compared_step = 0
        self._last_records: list[StepRecord | None] = []

    def due(self, rewards: Collection[object]) -> bool:
        """Count a step of all the envs, and say whether to compare it. Call this once for each step."""
        self._steps += 1
        if len(self._rewards_seen) < _MAX_REWARDS:
            for reward in rewards:
                number = reward if type(reward) is float else _as_float(reward)
                if number not in self._rewards_seen:
                    self._rewards_seen.update(map(_as_float, rewards))
                    return True
        return self._steps <= _FIRST_STEPS or self._steps % _PERIOD < 2

    def changes(self, steps: Sequence[ReceivedStep]) -> set[str]:
        """Which of `ACTIONS`, `REWARDS` and `STEPS` differ from the records. Call this straight after the step."""
        records = self._attribute("receipt")
        previous_records = self._last_records if self._last_compared_step == self._steps - 1 else []
        self._last_compared_step = self._steps
        self._last_records = records
        if not all(isinstance(record, StepRecord) for record in records):
            return set()

        changes = set()
        for env_index, action, reward, was_reset in steps:
            record = records[env_index]
            if was_reset and record.episode_steps:  # a wrapper has taken steps of its own since the reset
                continue
            previous = previous_records[env_index] if previous_records else None
            if previous and previous.episode == record.episode and record.episode_steps > previous.episode_steps + 1:
                changes.add(STEPS)
            elif record.reward is not None and not math.isclose(record.reward, _as_float(reward), rel_tol=1e-3):
                changes.add(REWARDS)
            if not same_action(record.action, action):
                changes.add(ACTIONS)
        return changes


def same_action(reference: object, action: Any) -> bool:
    """Whether `action` equals `reference`, an integer or an array. Arrays may differ in shape and by rounding."""
    if not isinstance(reference, np.ndarray):
        return bool(reference == checks.scalar(action))
    if type(action) is np.ndarray and reference.tolist() == action.tolist():
        return True
    flat = checks.array("action", action).ravel()
    return reference.size == flat.size and bool(np.allclose(reference.ravel(), flat, rtol=1e-6, atol=0))


def _as_float(reward: object) -> float:
    """The reward, or NaN if it is not a number. An env may have such rewards if its predictions don't use them."""
    try:
        return float(checks.scalar(reward))
    except (TypeError, ValueError):
        return math.nan
