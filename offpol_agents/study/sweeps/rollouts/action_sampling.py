"""Sample actions from the behavior and target policies that an env reports in `info`, for each kind of action space."""

from typing import Any, NamedTuple, Protocol, TypeVar

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from offpol_agents.features.sparse import Indices
from offpol_agents.sources.info_fields import Info
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, Targets, actions_of, bind_policy

Policies = TypeVar("Policies")


class TargetAction(NamedTuple):
    """The next action of a rollout that several predictions share.

    The masks are over those predictions, and are None if all of them take the action. A prediction that is in neither
    mask has stopped.
    """

    action: Any  # of the first prediction that takes one, or None if all have stopped
    agrees: NDArray[np.bool_] | None = None  # the predictions that take this action
    disagrees: NDArray[np.bool_] | None = None  # the predictions that take another


class ActionSampler(Protocol[Policies]):
    """Samples actions for one kind of action space. `Policies` is how it holds a state's K target policies."""

    def sample_behavior(self, info: Info, rng: np.random.Generator) -> Any:
        """Draw an action from the behavior policy."""

    def comparable_policies(self, info: Info) -> list[object]:
        """Return the behavior and target policies, in a form that `==` can compare."""

    def parse_targets(self, target_policies: object) -> Policies:
        """Convert `info["target_policies"]` to the form that `sample_targets` takes."""

    def sample_targets(self, targets: Policies, predictions: Indices, rng: np.random.Generator) -> TargetAction:
        """Draw an action for each of these predictions, so that as many as possible take the same one."""


class DiscreteSampler:
    """The `ActionSampler` for `Discrete` actions, whose policies are vectors of probabilities."""

    def __init__(self, actions: range) -> None:
        self._actions = actions

    def sample_behavior(self, info: Info, rng: np.random.Generator) -> int:
        probs = np.asarray(info["behavior_policy"], dtype=float)
        return self._actions[rng.choice(len(self._actions), p=probs / probs.sum())]

    def comparable_policies(self, info: Info) -> list[object]:
        return [np.ravel(info[key]).tolist() for key in ("behavior_policy", "target_policies")]

    def parse_targets(self, target_policies: object) -> Array:
        return np.array(target_policies).reshape(-1, len(self._actions))

    def sample_targets(self, targets: Array, predictions: Indices, rng: np.random.Generator) -> TargetAction:
        """Invert every policy's CDF at the same uniform number.

        A task's target policy is all zeros where it stops, at the edge of its region. Its index is then out of range.
        """
        num_actions = len(self._actions)
        cdfs = targets[predictions].cumsum(1)
        indices = (cdfs <= rng.random() * cdfs[:, -1:]).sum(1)
        listed = indices.tolist()  # faster than NumPy for the usual case, in which all agree
        if listed.count(listed[0]) == len(listed) and listed[0] < num_actions:
            return TargetAction(self._actions[listed[0]])
        is_acting = indices < num_actions
        if not is_acting.any():
            return TargetAction(None)
        first = indices[is_acting][0]
        return TargetAction(self._actions[first], indices == first, is_acting & (indices != first))


class DistributionSampler:
    """The `ActionSampler` for `Box`, `MultiDiscrete` and `MultiBinary` actions, whose policies are distributions."""

    def __init__(self, actions: Actions) -> None:
        self._actions = actions

    def sample_behavior(self, info: Info, rng: np.random.Generator) -> Any:
        return self._behavior(info).sample(rng)

    def comparable_policies(self, info: Info) -> list[object]:
        return [self._behavior(info), self.parse_targets(info["target_policies"])]

    def parse_targets(self, target_policies: object) -> Targets:
        return Targets.of("target_policies", target_policies, self._actions)

    def sample_targets(self, targets: Targets, predictions: Indices, rng: np.random.Generator) -> TargetAction:
        """Sample the first distribution. Only the distributions that equal it share the action."""
        first, *others = (targets[k] for k in predictions.tolist())
        action = first.sample(rng)
        equals_first = [other is first or other == first for other in others]
        if all(equals_first):
            return TargetAction(action)
        agrees = np.array([True, *equals_first])
        return TargetAction(action, agrees, ~agrees)

    def _behavior(self, info: Info) -> BoundDistribution:
        return bind_policy("behavior_policy", info["behavior_policy"], self._actions)


def sampler_for(action_space: gym.Space[Any]) -> ActionSampler[Any]:
    """Make the sampler that suits an action space."""
    actions = actions_of(action_space)
    return DiscreteSampler(actions) if isinstance(actions, range) else DistributionSampler(actions)
