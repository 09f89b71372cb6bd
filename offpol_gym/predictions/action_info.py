"""The keys of `info` that are about actions: the policies in a state, and the probabilities of the action taken.

Policies are vectors of probabilities if the actions are `Discrete`, and distributions if the actions are arrays. There
is a class for each case, with the same methods, and `policy_info_for` picks one.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, Targets, actions_of, bind_policy, uniform
from offpol_gym.distributions.targets import probabilities_and_ratios
from offpol_gym.predictions.fields import GVFFields
from offpol_gym.predictions.policies import Policy, action_probabilities, evaluate, importance_ratios


class DiscretePolicyInfo:
    """Evaluates the behavior and target policies for `PredictionWrapper`, when the actions are `Discrete`.

    Args:
        actions: the actions of the space.
        gvfs: the fields of each `Prediction` and `PredictionSet`.
        behavior: the behavior policy, or None for a uniform one.
    """

    def __init__(self, actions: range, gvfs: Sequence[GVFFields], behavior: Policy | None) -> None:
        self._actions = actions
        self._gvfs = gvfs
        self._targets_shape = (sum(len(gvf.names) for gvf in gvfs), len(actions))
        self._uniform = np.full(len(actions), 1 / len(actions))
        if behavior is None:
            behavior = self._uniform
        self.behavior = (
            behavior if callable(behavior) else action_probabilities("behavior", behavior, None, len(actions))
        )
        self._check_constant_targets()
        # The policies in the current state.
        self._current_behavior: Array
        self._current_targets: Array

    def _check_constant_targets(self) -> None:
        """Check each constant target policy's shape, and that the behavior covers it if that is constant too."""
        never_taken = False if callable(self.behavior) else self.behavior == 0
        for gvf in self._gvfs:
            if not callable(gvf.sources["policy"]):
                uncovered = np.atleast_2d(gvf.policies(None, len(self._actions)) * never_taken).any(1)
                if uncovered.any():
                    label = gvf.label("policy", int(uncovered.argmax()))
                    raise ValueError(f"behavior does not cover {label}: it never takes one of that policy's actions")

    def checked_action(self, action: object) -> int:
        """Check an action, and return it as a `Step` holds it."""
        return self._actions[checks.action_index(action, self._actions)]

    def enter_state(self, obs: Any, terminated: bool) -> dict[str, Any]:
        """Evaluate the policies in a new state, and return `behavior_policy` and `target_policies`."""
        targets = np.empty(self._targets_shape)
        if terminated:
            behavior = self._uniform
            targets[:] = self._uniform
        else:
            if callable(self.behavior):
                behavior = action_probabilities("behavior", self.behavior, obs, len(self._actions))
            else:
                behavior = self.behavior
            for gvf in self._gvfs:
                targets[gvf.gvf_index] = gvf.policies(obs, len(self._actions))
        self._current_behavior = behavior
        self._current_targets = targets
        return {"behavior_policy": behavior.copy(), "target_policies": targets.copy()}

    def describe_action(self, action: int) -> dict[str, Any]:
        """Return `behavior_prob`, `target_probs` and `rho` for a checked action in the current state."""
        index = action - self._actions.start
        pi = self._current_targets[:, index].copy()
        b = float(self._current_behavior[index])
        return {"behavior_prob": b, "target_probs": pi, "rho": importance_ratios(pi, b)}


class ArrayPolicyInfo:
    """Evaluates the behavior and target policies for `PredictionWrapper`, when the actions are arrays.

    Args:
        actions: the `Box`, `MultiDiscrete` or `MultiBinary` space.
        gvfs: the fields of each `Prediction` and `PredictionSet`.
        behavior: the behavior policy, or None for a uniform one.
    """

    def __init__(self, actions: Actions, gvfs: Sequence[GVFFields], behavior: Policy | None) -> None:
        self._actions = actions
        self.behavior = behavior
        self._constant_behavior: BoundDistribution | None = None
        if behavior is None:
            self._constant_behavior = uniform(actions)
        elif not callable(behavior):
            self._constant_behavior = bind_policy("behavior", behavior, actions)
        self._targets_at = TargetPolicyFunction(gvfs, actions)
        # The policies in the current state.
        self._current_behavior: BoundDistribution
        self._current_targets: Targets

    def checked_action(self, action: object) -> NDArray[Any]:
        """Check an action, and return it as a `Step` holds it: in the space's shape, and in float64 for a box."""
        point = self._actions.point(action)
        return point.reshape(self._actions.shape) if self._actions.continuous else self._actions.action(point)

    def enter_state(self, obs: Any, terminated: bool) -> dict[str, Any]:
        """Evaluate the policies in a new state, and return `behavior_policy` and `target_policies`.

        No action is chosen in a terminal state, so there the previous state's policies are returned again.
        """
        if not terminated:
            behavior = self._constant_behavior
            if behavior is None:
                behavior = bind_policy("behavior", evaluate("behavior", self.behavior, obs), self._actions)
            self._current_behavior = behavior
            self._current_targets = self._targets_at(obs)
        return {"behavior_policy": self._current_behavior, "target_policies": self._current_targets}

    def describe_action(self, action: NDArray[Any]) -> dict[str, Any]:
        """Return `behavior_prob`, `target_probs` and `rho` for a checked action in the current state."""
        return probabilities_and_ratios(self._current_behavior, self._current_targets, action.ravel())


class TargetPolicyFunction:
    """A function from an observation to the K target policies' distributions. Constant policies are bound only once."""

    def __init__(self, gvfs: Sequence[GVFFields], actions: Actions) -> None:
        self._gvfs = gvfs
        self._actions = actions
        self._constants = [
            None if callable(gvf.sources["policy"]) else gvf.distributions(None, actions) for gvf in gvfs
        ]

    def __call__(self, obs: Any) -> Targets:
        batches: list[BoundDistribution] = []
        counts: list[int] = []
        for gvf, distributions in zip(self._gvfs, self._constants, strict=True):
            if distributions is None:
                distributions = gvf.distributions(obs, self._actions)
            batches += distributions
            # There is either one distribution for all of a set's predictions, or one for each.
            counts += [len(gvf.names) // len(distributions)] * len(distributions)
        return Targets(batches, counts)


def policy_info_for(
    action_space: object, gvfs: Sequence[GVFFields], behavior: Policy | None
) -> DiscretePolicyInfo | ArrayPolicyInfo:
    """Return the evaluator of policies that suits a Gymnasium action space."""
    actions = actions_of(action_space)
    if isinstance(actions, range):
        return DiscretePolicyInfo(actions, gvfs, behavior)
    return ArrayPolicyInfo(actions, gvfs, behavior)
