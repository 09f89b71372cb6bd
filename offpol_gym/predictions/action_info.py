"""The keys of `info` that are about actions: the policies in a state, and the probabilities of the action taken.

Policies are vectors of probabilities if the actions are `Discrete`, and distributions if the actions are arrays. There
is a class for each case, with the same methods, and `policy_info_for` picks one.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, Targets, actions_of, bind_policy, uniform
from offpol_gym.distributions.targets import probabilities_and_ratios
from offpol_gym.predictions import policy_forms
from offpol_gym.predictions.batched import Batched, results_of
from offpol_gym.predictions.columns import Columns
from offpol_gym.predictions.fields import GVFFields
from offpol_gym.predictions.numbering import Numbering
from offpol_gym.predictions.policies import action_probabilities, evaluate, importance_ratios
from offpol_gym.predictions.policy_forms import AnyPolicy


class DiscretePolicyInfo:
    """Evaluates the behavior and target policies for `PredictionWrapper`, when the actions are `Discrete`.

    Args:
        actions: the actions of the space.
        gvfs: the fields of each `Prediction` and `PredictionSet`.
        behavior: the behavior policy, or None for a uniform one.
        states: the observations, if they are discrete.
    """

    def __init__(
        self, actions: range, gvfs: Sequence[GVFFields], behavior: AnyPolicy | None, states: Numbering | None
    ) -> None:
        self._numbering = Numbering("action", actions.start, len(actions))
        domain = policy_forms.Domain(self._numbering, states)
        for gvf in gvfs:
            _refuse_columns(gvf.label("policy"), gvf.sources["policy"])
            gvf.bind(domain)
        self._actions = actions
        self._gvfs = gvfs
        self._targets_shape = (sum(len(gvf.names) for gvf in gvfs), len(actions))
        self._uniform = np.full(len(actions), 1 / len(actions))
        if behavior is None:
            behavior = self._uniform
        self.behavior = bound_behavior("behavior", behavior, domain)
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
                output = self._numbering.probabilities("behavior", evaluate("behavior", self.behavior, obs))
                behavior = checks.distribution("behavior", output, len(self._actions))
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


def bound_behavior(label: str, behavior: Any, domain: policy_forms.Domain) -> Any:
    """Return an env's behavior policy, which errors call `label`, as a function or as checked probabilities."""
    policy_forms.refuse_model(label, behavior)
    _refuse_columns(label, behavior)
    if not callable(behavior):
        kept = policy_forms.declared(label, behavior, is_set=False)
        if kept is not None:
            behavior = policy_forms.bind(label, kept, domain)
    return behavior if callable(behavior) else action_probabilities(label, behavior, None, domain.actions.count)


def _refuse_columns(label: str, policy: object) -> None:
    if isinstance(policy, Columns):
        raise ValueError(
            f"{label} is in the columns {list(policy.names)}, and only a log has columns. In an env, give a function"
        )


class ArrayPolicyInfo:
    """Evaluates the behavior and target policies for `PredictionWrapper`, when the actions are arrays.

    Args:
        actions: the `Box`, `MultiDiscrete` or `MultiBinary` space.
        gvfs: the fields of each `Prediction` and `PredictionSet`.
        behavior: the behavior policy, or None for a uniform one.
    """

    def __init__(self, actions: Actions, gvfs: Sequence[GVFFields], behavior: AnyPolicy | None) -> None:
        self._actions = actions
        policy_forms.refuse_model("behavior", behavior)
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
        return self._targets(obs, self._constants)

    def each(self, observations: Sequence[Any]) -> list[Targets]:
        """Return the distributions in each observation. A `Batched` policy is called only once."""
        outputs = {
            index: evaluate(gvf.label("policy"), functools.partial(results_of, gvf.sources["policy"]), observations)
            for index, gvf in enumerate(self._gvfs)
            if isinstance(gvf.sources["policy"], Batched)
        }
        targets = []
        for row, obs in enumerate(observations):
            known = list(self._constants)
            for index, results in outputs.items():
                known[index] = self._gvfs[index].checked_distributions(results[row], self._actions)
            targets.append(self._targets(obs, known))
        return targets

    def _targets(self, obs: Any, known: Sequence[list[BoundDistribution] | None]) -> Targets:
        batches: list[BoundDistribution] = []
        counts: list[int] = []
        for gvf, distributions in zip(self._gvfs, known, strict=True):
            if distributions is None:
                distributions = gvf.distributions(obs, self._actions)
            batches += distributions
            # There is either one distribution for all of a set's predictions, or one for each.
            counts += [len(gvf.names) // len(distributions)] * len(distributions)
        return Targets(batches, counts)


def policy_info_for(
    action_space: object, observation_space: object, gvfs: Sequence[GVFFields], behavior: AnyPolicy | None
) -> DiscretePolicyInfo | ArrayPolicyInfo:
    """Return the evaluator of policies that suits a Gymnasium action space."""
    actions = actions_of(action_space)
    if isinstance(actions, range):
        return DiscretePolicyInfo(actions, gvfs, behavior, policy_forms.states_of(observation_space))
    return ArrayPolicyInfo(actions, gvfs, behavior)
