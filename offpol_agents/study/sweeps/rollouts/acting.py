"""How trials and rollouts read policies from `info` and act on them, for each kind of action."""

from typing import Any, NamedTuple

import numpy as np

from offpol_agents.features.sparse import Indices
from offpol_agents.sources.info_parsing import Info
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, Targets, actions_of, place


class Choice(NamedTuple):
    """The action of the first prediction that has one, or None. The masks are None if all the others agree."""

    action: Any
    same: Any = None  # these take that action too
    other: Any = None  # these take another; any that are in neither have stopped


class ByProbabilities:
    def __init__(self, actions: range) -> None:
        self._actions = actions

    def behave(self, info: Info, rng: np.random.Generator) -> int:
        policy = np.asarray(info["behavior_policy"], dtype=float)
        return self._actions[rng.choice(len(self._actions), p=policy / policy.sum())]

    def policies(self, info: Info) -> list[Any]:
        """In a form that `==` compares."""
        return [np.ravel(info[key]).tolist() for key in ("behavior_policy", "target_policies")]

    def targets(self, given: Any) -> Array:
        return np.array(given).reshape(-1, len(self._actions))

    def choose(self, targets: Array, going: Indices, rng: np.random.Generator) -> Choice:
        """One uniform draw serves every policy. A task's may be all zeros, where it stops at the edge of its region."""
        sums = targets[going].cumsum(1)
        chosen = (sums <= rng.random() * sums[:, -1:]).sum(1)
        indices = chosen.tolist()
        if indices.count(indices[0]) == len(indices) and indices[0] < len(self._actions):
            return Choice(self._actions[indices[0]])
        acting = chosen < len(self._actions)
        if not acting.any():
            return Choice(None)
        first = chosen[acting][0]
        return Choice(self._actions[first], chosen == first, acting & (chosen != first))


class ByDistributions:
    def __init__(self, actions: Actions) -> None:
        self._actions = actions

    def behave(self, info: Info, rng: np.random.Generator) -> Any:
        return self._behavior(info).sample(rng)

    def policies(self, info: Info) -> list[Any]:
        """In a form that `==` compares."""
        return [self._behavior(info), self.targets(info["target_policies"])]

    def targets(self, given: Any) -> Targets:
        return Targets.of("target_policies", given, self._actions)

    def choose(self, targets: Targets, going: Indices, rng: np.random.Generator) -> Choice:
        """Only equal distributions share a draw."""
        first, *others = (targets[k] for k in going.tolist())
        action, agree = first.sample(rng), [each is first or each == first for each in others]
        if all(agree):
            return Choice(action)
        same = np.array([True, *agree])
        return Choice(action, same, ~same)

    def _behavior(self, info: Info) -> BoundDistribution:
        return place("behavior_policy", info["behavior_policy"], self._actions)


Actor = ByProbabilities | ByDistributions


def actor_for(space: Any) -> Actor:
    actions = actions_of(space)
    return ByProbabilities(actions) if isinstance(actions, range) else ByDistributions(actions)
