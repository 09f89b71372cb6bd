"""A sequential test that actions are really drawn from the stated behavior policy."""

import functools
from collections.abc import Sequence
from typing import Any, Self

from offpol_agents.diagnostics.rank_test import RankTest
from offpol_gym import checks
from offpol_gym.distributions import BoundDistribution

_ALTERNATIVES = 4
_MAX_COUNT = 512  # a context's counts are halved at this total, so that they track a policy that changes
_STATE_CONTEXTS = 4096  # states share this many sets of counts


class MismatchTest:
    """A sequential likelihood-ratio test (a test by betting) that `Discrete` actions follow their stated policy b.

    It bets on four alternatives to b: uniform actions, a greedier policy in proportion to b², the recent action
    frequencies after the same previous action, and those in the same state. At every step, each alternative's wealth
    is multiplied by its likelihood ratio, whose mean under b is at most 1.

    Step t also adds a stake of 1 / (t(t + 1)) to each wealth, so that a change late in a run is found too. The stakes
    total less than 4. So by Ville's inequality, if b is true, the chance that the total wealth ever reaches
    4 million is below one in a million, however long the run.

    Attributes:
        steps: the number of actions tested.
        wealth: that of each alternative, in the order above.
        counts: the action counts in each context. A negative key stands for a previous action, and any other for
            a state.
    """

    THRESHOLD = 4e6

    def __init__(self) -> None:
        self.steps = 0
        self.wealth = [0.0] * _ALTERNATIVES
        self.counts: dict[int, list[float]] = {}
        self._previous_action = 0  # for `rejects_choice`

    @functools.cached_property
    def rank_test(self) -> RankTest:
        """The test for actions that are not `Discrete`."""
        return RankTest()

    def rejects(self, policy: Sequence[float], action: int, state: int, previous: int = 0) -> bool:
        """Add one action to the evidence.

        Args:
            policy: the stated probability of each action.
            action: the index of the action that was taken.
            state: the state's number, or 0 if it has none.
            previous: the index of the action before this one.

        Returns:
            Whether the test now rejects the stated policy.
        """
        b = policy[action]
        if b == 0:
            return True
        self.steps = t = self.steps + 1
        stake = 1 / (t * (t + 1))
        sum_of_squares = 0.0
        for p in policy:
            sum_of_squares += p * p
        uniform, greedy, by_previous_action, by_state = self.wealth
        self.wealth = [
            (uniform + stake) / (len(policy) * b),
            (greedy + stake) * b / sum_of_squares,
            (by_previous_action + stake) * self._count_action(-1 - previous, action, len(policy)) / b,
            (by_state + stake) * self._count_action(state % _STATE_CONTEXTS, action, len(policy)) / b,
        ]
        return sum(self.wealth) >= self.THRESHOLD

    def rejects_choice(self, policy: list[float] | BoundDistribution, action: Any) -> bool:
        """Like `rejects`, for an agent's policy over any kind of action, when states have no numbers.

        Args:
            policy: a list of probabilities, or a distribution over arrays.
            action: an index into that list, or an array.
        """
        if isinstance(policy, list):
            previous = self._previous_action
            self._previous_action = action
            greedy_action = policy.index(max(policy))  # stands in for the state, as suits an ε-greedy policy
            return self.rejects(policy, action, greedy_action, previous)
        point = policy.settled(action.ravel())
        return self.rank_test.rejects(policy, point, policy.log_at(point))

    def _count_action(self, context: int, action: int, num_actions: int) -> float:
        """Count an action in a context, and return its smoothed frequency there from before it was counted."""
        counts = self.counts.get(context)
        if counts is None or len(counts) != num_actions:
            counts = self.counts[context] = [0.5] * num_actions
        total = sum(counts)
        frequency = counts[action] / total
        counts[action] += 1
        if total > _MAX_COUNT:
            counts[:] = [0.25 + count / 2 for count in counts]
        return frequency

    def to_json(self) -> dict[str, Any]:
        """The evidence about `Discrete` actions, for a saved learner's header."""
        return {"steps": self.steps, "wealth": self.wealth, "counts": list(self.counts.items())}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """Check the result of `to_json`, and rebuild the test from it."""
        test = cls()
        test.steps = checks.integer("steps", data["steps"])
        test.wealth = checks.array("wealth", data["wealth"]).reshape(_ALTERNATIVES).tolist()
        for context, counts in data["counts"]:
            test.counts[int(context)] = [checks.number("a count", count, 0.25) for count in counts]
        return test
