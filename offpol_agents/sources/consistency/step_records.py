"""Notice wrappers that stand between the layer that writes `info` and the learner, and change the steps."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from offpol_gym import checks
from offpol_gym.contract import StepRecord

_FIRST, _EVERY = 64, 127  # the first steps are all compared, and then two in a row now and then
_REWARDS = 256  # so is the first step with each reward, which finds a change to a rare one

ACTIONS, REWARDS, STEPS = "actions", "rewards", "steps"


class Outcome(NamedTuple):
    """One copy's step, as it reached the learner."""

    copy: int
    action: Any
    reward: Any
    restarted: bool = False  # the host has already reset this copy


class StepRecordCheck:
    """Asking a copy in another process is slow, so only some steps are compared."""

    def __init__(self, attribute: Callable[[str], list[Any]]) -> None:
        self._attribute = attribute
        self._steps = 0
        self._rewards: set[float] = set()
        self._last: tuple[int, list[Any]] = (0, [])

    def due(self, rewards: Sequence[Any]) -> bool:
        """Call once for each step of the host."""
        self._steps += 1
        if len(self._rewards) < _REWARDS:
            for reward in rewards:
                if (reward if type(reward) is float else _number(reward)) not in self._rewards:
                    self._rewards.update(map(_number, rewards))
                    return True
        return self._steps <= _FIRST or self._steps % _EVERY < 2

    def changes(self, outcomes: Sequence[Outcome]) -> set[str]:
        """Which of `ACTIONS`, `REWARDS` and `STEPS` differ from the receipts. Call straight after the step."""
        (step, earlier), receipts = self._last, self._attribute("receipt")
        self._last = self._steps, receipts
        if not all(isinstance(receipt, StepRecord) for receipt in receipts):
            return set()
        found = set()
        for copy, action, reward, restarted in outcomes:
            receipt = receipts[copy]
            if restarted and receipt.age:  # a wrapper has taken steps of its own since
                continue
            before = earlier[copy] if earlier and step == self._steps - 1 else None
            if before and before.episode == receipt.episode and receipt.age > before.age + 1:
                found.add(STEPS)
            elif receipt.reward is not None and not math.isclose(receipt.reward, _number(reward), rel_tol=1e-3):
                found.add(REWARDS)
            if not same_action(receipt.action, action):
                found.add(ACTIONS)
        return found


def same_action(taken: Any, given: Any) -> bool:
    if not isinstance(taken, np.ndarray):
        return bool(taken == checks.scalar(given))
    if type(given) is np.ndarray and taken.tolist() == given.tolist():
        return True
    theirs = checks.array("action", given).ravel()
    return taken.size == theirs.size and bool(np.allclose(taken.ravel(), theirs, 1e-6, 0))


def _number(reward: Any) -> float:
    """Some envs' rewards are not numbers at all, and their predictions don't use them."""
    try:
        return float(checks.scalar(reward))
    except (TypeError, ValueError):
        return math.nan
