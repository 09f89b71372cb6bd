"""The policy that is said to pick the actions in a log, and a test that it does."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from offpol_agents.core.monitors import BehaviorMismatchWarning, MismatchTest
from offpol_agents.sources.reading import state_of
from offpol_gym import checks
from offpol_gym.predictions.policies import Policy, action_probabilities

Stated = Policy | Literal[False] | None

_ADVICE = (
    "Pass behavior=, a function from the observation to the probabilities that you really use, or behavior=False to "
    "log none. With Stable-Baselines3, use offpol_agents.sb3.LogCallback"
)


class Behavior:
    """The policy given, or else the one that `info` states. False means that there is none."""

    def __init__(self, given: Stated, actions: int) -> None:
        self._actions = actions
        constant = not (given is None or given is False or callable(given))
        self._given: Any = checks.distribution("behavior", given, actions).tolist() if constant else given
        self._test: MismatchTest | None = MismatchTest()
        self._previous = 0

    def at(self, obs: Any, info: Mapping[str, Any]) -> list[float] | None:
        if callable(self._given):
            return action_probabilities("behavior", self._given, obs, self._actions).tolist()
        if self._given is None and "behavior_policy" in info:
            return checks.distribution('info["behavior_policy"]', info["behavior_policy"], self._actions).tolist()
        return self._given or None

    def probability(self, obs: Any, info: Mapping[str, Any], index: int) -> float | None:
        """Of an action that someone else chose, who may not have followed the policy."""
        policy = self.at(obs, info)
        if policy is None:
            return None
        if not policy[index]:
            raise ValueError(f"the stated behavior gives the action taken a probability of 0. {_ADVICE}")
        state = state_of(info) or state_of({"state": obs}) or 0
        previous, self._previous = self._previous, index
        if self._test and self._test.rejects(policy, index, state, previous):
            self._test = None
            warnings.warn(
                f"the actions don't follow the stated behavior, so the log's probabilities are wrong. {_ADVICE}",
                BehaviorMismatchWarning,
                stacklevel=3,
            )
        return policy[index]
