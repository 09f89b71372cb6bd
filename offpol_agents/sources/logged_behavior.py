"""The policy that is said to pick the actions in a log, and a test that it does."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from offpol_agents.diagnostics.categories import BehaviorMismatchWarning
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.logs.writing.step_buffer import checked_action, held
from offpol_agents.sources.info_fields import state_of
from offpol_gym import checks, user_warnings
from offpol_gym.distributions import Actions, BoundDistribution, is_distribution, place, uniform
from offpol_gym.predictions.policies import Policy, evaluate, not_a_distribution

Stated = Policy | Literal[False] | None

_ADVICE = (
    "Pass behavior=, a function from the observation to the probabilities or the distribution that you really use, or "
    "behavior=False to log none. With Stable-Baselines3, use offpol_agents.sb3.LogCallback"
)
_IMPOSSIBLE = f"the stated behavior gives the action taken a probability of 0. {_ADVICE}"


def as_logged(policy: BoundDistribution, point: checks.Array) -> tuple[Any, float]:
    """An action that is an array, as a log holds it, and its probability or density."""
    actions, point = policy.actions, policy.settled(point)
    # Where there is no mass, only rounding puts an action on a bound. If it is more, the mismatch test will say so.
    action = actions.action(point if policy.clipped else actions.off_bounds(point))
    if (log := policy.log_prob(action)) == -math.inf:
        raise ValueError(_IMPOSSIBLE)
    with np.errstate(over="ignore", under="ignore"):
        return action, held(float(np.exp(log)))


class Behavior:
    """The policy given, or else the one that `info` states. False means that there is none."""

    def __init__(self, given: Stated, actions: range | Actions) -> None:
        self._actions = actions
        self._varies = callable(given) and not is_distribution(given)
        constant = not (given is None or given is False or self._varies)
        self._given: Any = self._checked("behavior", given) if constant else given
        self._test: MismatchTest | None = MismatchTest()
        self._previous = 0

    def _checked(self, name: str, policy: Any) -> list[float] | BoundDistribution:
        if isinstance(self._actions, range):
            return checks.distribution(name, not_a_distribution(name, policy), len(self._actions)).tolist()
        return place(name, policy, self._actions)

    def at(self, obs: Any, info: Mapping[str, Any]) -> list[float] | BoundDistribution | None:
        if self._varies:
            return self._checked("behavior", evaluate("behavior", self._given, obs))
        if self._given is None and "behavior_policy" in info:
            return self._checked('info["behavior_policy"]', info["behavior_policy"])
        return self._given or None

    def uniform(self) -> list[float] | BoundDistribution:
        actions = self._actions
        return [1 / len(actions)] * len(actions) if isinstance(actions, range) else uniform(actions)

    def drawn(self, policy: Any, action: Any) -> tuple[Any, float]:
        """An action as the log holds it, and its probability or density under `policy`."""
        actions = self._actions
        if isinstance(actions, range):
            probability = policy[checks.action_index(action, actions)]
            if not probability:
                raise ValueError(_IMPOSSIBLE)
            return action, probability
        return as_logged(policy, actions.point(action))

    def taken(self, obs: Any, info: Mapping[str, Any], action: Any) -> tuple[Any, float | None]:
        """Like `drawn`, for an action that someone else chose, who may not have followed the policy."""
        action, policy = checked_action(action, self._actions), self.at(obs, info)
        if policy is None:
            return action, None
        logged = self.drawn(policy, action)
        if self._test and self._rejects(self._test, policy, action, state_of(info) or state_of({"state": obs}) or 0):
            self._test = None
            user_warnings.warn(
                f"the actions don't follow the stated behavior, so the log's probabilities are wrong. {_ADVICE}",
                BehaviorMismatchWarning,
            )
        return logged

    def _rejects(self, test: MismatchTest, policy: Any, action: Any, state: int) -> bool:
        if isinstance(self._actions, range):
            index = self._actions.index(action)
            previous, self._previous = self._previous, index
            return test.rejects(policy, index, state, previous)
        return test.rejects_choice(policy, self._actions.point(action))
