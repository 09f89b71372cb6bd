"""The part of `info` that is about actions: vectors of probabilities for `Discrete` ones, and else distributions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, Targets, actions_of, binding, place, uniform
from offpol_gym.predictions.fields import Fields
from offpol_gym.predictions.policies import Policy, action_probabilities, evaluate, importance_ratios


class ByProbabilities:
    def __init__(self, actions: range, parts: Sequence[Fields], behavior: Policy | None) -> None:
        self._actions, self._parts = actions, parts
        self._shape = sum(len(part.names) for part in parts), len(actions)
        self._uniform = np.full(len(actions), 1 / len(actions))
        self.behavior: Any = self._uniform if behavior is None else behavior
        if not callable(self.behavior):
            self.behavior = action_probabilities("behavior", self.behavior, None, len(actions))
        self._check_constant_policies()
        self._here: tuple[Array, Array]

    def _check_constant_policies(self) -> None:
        never = False if callable(self.behavior) else self.behavior == 0
        for part in self._parts:
            if not callable(part.sources["policy"]):
                uncovered = np.atleast_2d(part.policies(None, len(self._actions)) * never).any(1)
                if uncovered.any():
                    label = part.label("policy", int(uncovered.argmax()))
                    raise ValueError(f"behavior does not cover {label}: it never takes one of its actions")

    def checked(self, action: Any) -> int:
        return self._actions[checks.action_index(action, self._actions)]

    def arrive(self, obs: Any, terminated: bool) -> dict[str, Any]:
        targets = np.empty(self._shape)
        if terminated:
            behavior = targets[:] = self._uniform
        else:
            behavior = self.behavior
            if callable(behavior):
                behavior = action_probabilities("behavior", behavior, obs, len(self._actions))
            for part in self._parts:
                targets[part.place] = part.policies(obs, len(self._actions))
        self._here = behavior, targets
        return {"behavior_policy": behavior.copy(), "target_policies": targets.copy()}

    def leave(self, action: int) -> dict[str, Any]:
        (behavior, targets), index = self._here, action - self._actions.start
        pi, b = targets[:, index].copy(), float(behavior[index])
        return {"behavior_prob": b, "target_probs": pi, "rho": importance_ratios(pi, b)}


class ByDistributions:
    def __init__(self, actions: Actions, parts: Sequence[Fields], behavior: Policy | None) -> None:
        self._actions, self._behavior, self._targets = actions, Behavior(behavior, actions), TargetsOf(parts, actions)
        self.behavior = behavior
        self._here: tuple[BoundDistribution, Targets]

    def checked(self, action: Any) -> Any:
        point = self._actions.point(action)
        return point.reshape(self._actions.shape) if self._actions.continuous else self._actions.action(point)

    def arrive(self, obs: Any, terminated: bool) -> dict[str, Any]:
        if not terminated:  # nothing is chosen after the end, so there the last state's policies stand in
            self._here = self._behavior(obs), self._targets(obs)
        return dict(zip(("behavior_policy", "target_policies"), self._here, strict=True))

    def leave(self, action: Any) -> dict[str, Any]:
        return binding.step_info(*self._here, action.ravel())


class Behavior:
    """A function from the observation to the behaviour's distribution. It is uniform by default."""

    def __init__(self, given: Policy | None, actions: Actions) -> None:
        self._given, self._actions, self._constant = given, actions, None
        if not callable(given):
            self._constant = uniform(actions) if given is None else place("behavior", given, actions)

    def __call__(self, obs: Any) -> BoundDistribution:
        return self._constant or place("behavior", evaluate("behavior", self._given, obs), self._actions)


class TargetsOf:
    """A function from the observation to all the predictions' distributions."""

    def __init__(self, parts: Sequence[Fields], actions: Actions) -> None:
        self._parts, self._actions = parts, actions
        self._constants = [None if callable(p.sources["policy"]) else p.distributions(None, actions) for p in parts]

    def __call__(self, obs: Any) -> Targets:
        found: list[BoundDistribution] = []
        counts: list[int] = []
        for part, constant in zip(self._parts, self._constants, strict=True):
            own = constant or part.distributions(obs, self._actions)
            found += own
            counts += [len(part.names) // len(own)] * len(own)
        return Targets(found, counts)


def chooser(space: Any, parts: Sequence[Fields], behavior: Policy | None) -> ByProbabilities | ByDistributions:
    actions = actions_of(space)
    if isinstance(actions, range):
        return ByProbabilities(actions, parts, behavior)
    return ByDistributions(actions, parts, behavior)
