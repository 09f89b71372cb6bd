"""Test that actions are really drawn from the stated behavior policy."""

import functools
from collections.abc import Sequence
from typing import Any

from offpol_agents.diagnostics.rank_test import RankTest
from offpol_gym import checks


class MismatchTest:
    """A sequential test that actions follow their stated probabilities.

    Four rival explanations bet against the stated policy b: uniform actions, a greedier b², and the recent
    action frequencies after the same action and in this state. Each one's wealth is multiplied by its likelihood ratio,
    whose mean under b is at most 1. Step t adds a stake of 1 / (t(t + 1)) to each, so that a change late
    in a run is found too; the stakes total less than 4. By Ville's inequality the chance that the wealth
    ever reaches 4 million is below one in a million, however long the run.
    """

    THRESHOLD = 4e6
    _MEMORY = 512  # counts are halved here, so that they follow a policy that changes
    _CONTEXTS = 4096

    def __init__(self) -> None:
        self.steps = 0
        self.wealth = [0.0] * 4
        self.counts: dict[int, list[float]] = {}
        self._last_choice = 0

    @functools.cached_property
    def ranks(self) -> RankTest:
        """The test for actions that are not `Discrete`."""
        return RankTest()

    def rejects(self, policy: Sequence[float], action: int, state: int, previous: int = 0) -> bool:
        """Take in one action, and say whether the evidence is now conclusive."""
        b = policy[action]
        if b == 0:
            return True
        self.steps = t = self.steps + 1
        stake = 1 / (t * (t + 1))
        uniform, greedy, repeating, local = self.wealth
        squares = 0.0
        for p in policy:
            squares += p * p
        self.wealth = [
            (uniform + stake) / (len(policy) * b),
            (greedy + stake) * b / squares,
            (repeating + stake) * self._frequency(-1 - previous, action, len(policy)) / b,
            (local + stake) * self._frequency(state % self._CONTEXTS, action, len(policy)) / b,
        ]
        return sum(self.wealth) >= self.THRESHOLD

    def rejects_choice(self, policy: Any, action: Any) -> bool:
        """For a model's policy, of either kind. An ε-greedy one's best action stands for its state."""
        if isinstance(policy, list):
            previous, self._last_choice = self._last_choice, action
            return self.rejects(policy, action, policy.index(max(policy)), previous)
        point = policy.settled(action.ravel())
        return self.ranks.rejects(policy, point, policy.log_at(point))

    def _frequency(self, context: int, action: int, actions: int) -> float:
        counts = self.counts.get(context)
        if counts is None or len(counts) != actions:
            counts = self.counts[context] = [0.5] * actions
        total = sum(counts)
        share = counts[action] / total
        counts[action] += 1
        if total > self._MEMORY:
            counts[:] = [0.25 + count / 2 for count in counts]
        return share

    def to_json(self) -> dict[str, Any]:
        return {"steps": self.steps, "wealth": self.wealth, "counts": list(self.counts.items())}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "MismatchTest":
        test = cls()
        test.steps = checks.integer("steps", data["steps"])
        test.wealth = checks.array("wealth", data["wealth"]).reshape(4).tolist()
        test.counts = {
            int(context): [checks.number("a count", n, 0.25) for n in row] for context, row in data["counts"]
        }
        return test
