"""Find the behavior probability to log with each action, and test that the actions follow the stated policy."""

import copy
import math
from typing import Any, Literal

import numpy as np

from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.diagnostics.warning_classes import BehaviorMismatchWarning
from offpol_agents.logs.writing.step_buffer import checked_action, checked_density
from offpol_agents.sources.info_fields import Info, state_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, bind_policy, is_distribution, uniform
from offpol_gym.predictions.policies import Policy, evaluate, refuse_distribution_object

StatedBehavior = Policy | Literal[False] | None  # None is the policy in `info`, and False is no policy at all
StatePolicy = list[float] | BoundDistribution  # in one state: a list for `Discrete` actions, else a distribution

_ADVICE = (
    "Pass behavior=, a function from the observation to the probabilities or the distribution that you really use, or "
    "behavior=False to log none. With Stable-Baselines3, use offpol_agents.sb3.LogCallback"
)
_IMPOSSIBLE_ACTION = f"the stated behavior gives the action taken a probability of 0. {_ADVICE}"


class LoggedBehavior:
    """The behavior policy whose probabilities go into a log.

    Args:
        behavior: the user's policy, or None for `info["behavior_policy"]`, or False to log no probabilities.
        actions: the env's actions.
    """

    def __init__(self, behavior: StatedBehavior, actions: range | Actions) -> None:
        self._actions = actions
        self._reads_info = behavior is None
        self._function: Policy | None = None
        self._constant: StatePolicy | None = None
        if callable(behavior) and not is_distribution(behavior):
            self._function = behavior
        elif behavior is not None and behavior is not False:
            self._constant = self._checked_policy("behavior", behavior)
        self._mismatch_test: MismatchTest | None = MismatchTest()  # None once it has warned
        self._previous_action_index = 0

    def policy_at(self, obs: Any, info: Info) -> StatePolicy | None:
        """The policy in the state with this observation and `info`, or None if none is stated."""
        if self._function is not None:
            return self._checked_policy("behavior", evaluate("behavior", self._function, obs))
        if self._reads_info and "behavior_policy" in info:
            return self._checked_policy('info["behavior_policy"]', info["behavior_policy"])
        return self._constant

    def uniform_policy(self) -> StatePolicy:
        """The uniform policy over the env's actions."""
        actions = self._actions
        return [1 / len(actions)] * len(actions) if isinstance(actions, range) else uniform(actions)

    def with_probability(self, policy: StatePolicy, action: Any) -> tuple[Any, float]:
        """The action in the form that a log stores, and its probability or density under `policy`."""
        actions = self._actions
        if isinstance(actions, range):
            probability = policy[checks.action_index(action, actions)]  # type: ignore[index]
            if not probability:
                raise ValueError(_IMPOSSIBLE_ACTION)
            return action, probability
        return array_action_with_probability(policy, actions.point(action))  # type: ignore[arg-type]

    def observe_action(self, obs: Any, info: Info, action: Any) -> tuple[Any, float | None]:
        """Take in an action that the user's agent chose, and warn once if its actions don't follow the policy.

        Args:
            obs, info: those of the state in which it chose.
            action: what it passed to the env.

        Returns:
            The same as `with_probability`, except that the probability is None if no policy is stated.
        """
        action = checked_action(action, self._actions)
        policy = self.policy_at(obs, info)
        if policy is None:
            return action, None
        action_and_probability = self.with_probability(policy, action)
        if self._mismatch_test:
            state = state_of(info) or state_of({"state": obs}) or 0  # an integer observation can serve as the state
            if self._rejects(self._mismatch_test, policy, action, state):
                self._mismatch_test = None
                user_warnings.warn(
                    f"the actions don't follow the stated behavior, so the log's probabilities are wrong. {_ADVICE}",
                    BehaviorMismatchWarning,
                )
        return action_and_probability

    def _checked_policy(self, name: str, policy: Policy) -> StatePolicy:
        if isinstance(self._actions, range):
            return checks.distribution(name, refuse_distribution_object(name, policy), len(self._actions)).tolist()
        return bind_policy(name, policy, self._actions)

    def _rejects(self, test: MismatchTest, policy: StatePolicy, action: Any, state: int) -> bool:
        """Add an action to the test's evidence, and say whether it now rejects the stated policy."""
        if isinstance(self._actions, range):
            index = self._actions.index(action)
            previous_index = self._previous_action_index
            self._previous_action_index = index
            return test.rejects(policy, index, state, previous_index)  # type: ignore[arg-type]
        return test.rejects_choice(policy, self._actions.point(action))


def copy_behavior_info(info: Info) -> dict[str, Any]:
    """Copy the entries of `info` that `LoggedBehavior` reads, since the agent or the env may change them in place."""
    return {key: copy.copy(info[key]) for key in ("behavior_policy", "state") if key in info}


def array_action_with_probability(policy: BoundDistribution, point: Array) -> tuple[Any, float]:
    """A flat array action in the form that a log stores, and its probability or density under `policy`."""
    actions = policy.actions
    point = policy.settled(point)
    # Only a clipped policy has mass on the bounds. With any other, an action there is put down to rounding, and moved
    # just inside. If there is more to it than rounding, the mismatch test will say so.
    action = actions.action(point if policy.clipped else actions.off_bounds(point))
    log_prob = policy.log_prob(action)
    if log_prob == -math.inf:
        raise ValueError(_IMPOSSIBLE_ACTION)
    with np.errstate(over="ignore", under="ignore"):
        return action, checked_density(float(np.exp(log_prob)))
