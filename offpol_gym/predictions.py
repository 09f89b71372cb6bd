"""Predictions on any Gymnasium env with discrete actions."""

import copy
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array

Policy = ArrayLike | Callable[[Any], ArrayLike]

_RANGES = {"cumulant": (-math.inf, math.inf), "discount": (0.0, 1.0), "interest": (0.0, math.inf)}


class Step(NamedTuple):
    """The step just taken, as cumulant and discount functions receive it."""

    obs: Any
    action: int
    reward: float
    next_obs: Any
    terminated: bool
    truncated: bool
    info: dict[str, Any]


def _reward(step: Step) -> float:
    return step.reward


def action_probabilities(name: str, policy: Policy, obs: Any, count: int) -> Array:
    """A policy's checked probabilities for one observation."""
    return checks.distribution(name, _evaluate(name, policy, obs), count)


def importance_ratios(pi: Array, b: float) -> Array:
    """π / b, which is 0 where π is, even for an action that the behaviour was said never to take."""
    return pi / b if b else np.where(pi > 0, np.inf, 0.0)


def _evaluate(name: str, source: Any, argument: Any) -> Any:
    try:
        return source(argument) if callable(source) else source
    except Exception as error:
        error.add_note(f"raised by {name}")
        raise


@dataclass(frozen=True, eq=False)
class Prediction:
    """A question: what discounted sum of `cumulant` would follow from here under `policy`?

    Args:
        name: used in errors and logs.
        policy: action probabilities, or a function from the observation to them.
        cumulant: a number, or a function of the `Step` just taken. The reward by default.
        discount: a number in [0, 1], or a function of the `Step`. Termination makes it 0.
        interest: how much a state matters: a number >= 0, or a function of the observation.
    """

    name: str
    policy: Policy
    cumulant: float | Callable[[Step], float] = _reward
    discount: float | Callable[[Step], float] = 0.9
    interest: float | Callable[[Any], float] = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise ValueError(f"a prediction's name must be a non-empty string, got {self.name!r}")
        if not callable(self.policy):
            object.__setattr__(self, "policy", checks.distribution(self._label("policy"), self.policy))
        for field in _RANGES:
            if not callable(getattr(self, field)):
                self._number(field, None)

    def _label(self, field: str) -> str:
        return f"the {field} of prediction {self.name!r}"

    def _number(self, field: str, argument: Any) -> float:
        label = self._label(field)
        value = _evaluate(label, getattr(self, field), argument)
        # A condition such as `step.terminated` is a natural cumulant.
        return checks.number(label, float(value) if isinstance(value, bool | np.bool_) else value, *_RANGES[field])


class PredictionWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds the `info` contract to an env. Observations, rewards and flags pass through unchanged.

    Args:
        env: any env with a `Discrete` action space.
        predictions: the K predictions, in the order of the arrays in `info`.
        behavior: the policy that picks the actions: probabilities, or a function from the observation to
            them. Uniform by default. A learner's own `behavior=` and `PredictionCallback` override it.
    """

    task = None  # hides an inner env's task, whose exact solutions are about other predictions

    def __init__(
        self, env: gym.Env[Any, Any], predictions: Iterable[Prediction], behavior: Policy | None = None
    ) -> None:
        self.predictions = tuple(predictions) if isinstance(predictions, Iterable) else (predictions,)
        gym.utils.RecordConstructorArgs.__init__(
            self, predictions=self.predictions, behavior=behavior, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._actions = checks.discrete_actions(env.action_space)
        if not self.predictions or not all(isinstance(p, Prediction) for p in self.predictions):
            raise ValueError(f"predictions must be a non-empty list of Prediction objects, got {predictions!r}")
        self.prediction_names = tuple(p.name for p in self.predictions)
        if len(set(self.prediction_names)) < len(self.predictions):
            raise ValueError(f"predictions must have different names, got {self.prediction_names}")

        count = len(self._actions)
        self._uniform = np.full(count, 1 / count)
        self._behavior = self._uniform if behavior is None else behavior
        never = np.zeros(count, dtype=bool)
        if not callable(self._behavior):
            self._behavior = checks.distribution("behavior", self._behavior, count)
            never = self._behavior == 0
        for p in self.predictions:
            if not callable(p.policy) and checks.distribution(p._label("policy"), p.policy, count)[never].any():
                raise ValueError(f"behavior does not cover {p._label('policy')}: it never takes one of its actions")
        self._here: tuple[Any, Array, Array] | None = None

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._here = None
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, {**info, **self._arrive(obs, terminated=False)}

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        index = checks.action_index(action, self._actions)
        if self._here is None:
            raise gym.error.ResetNeeded(
                "call reset() before the first step, after an episode ends and after an error. "
                "An Autoreset wrapper goes outside PredictionWrapper"
            )
        obs, behavior, targets = self._here
        next_obs, reward, terminated, truncated, info = self.env.step(action)
        self._here = None
        step = Step(obs, self._actions[index], float(reward), next_obs, bool(terminated), bool(truncated), info)
        pi, b = targets[:, index].copy(), float(behavior[index])
        added = {
            "behavior_prob": b,
            "target_probs": pi,
            "rho": importance_ratios(pi, b),
            "cumulants": np.array([p._number("cumulant", step) for p in self.predictions]),
            "discounts": np.array([0.0 if terminated else p._number("discount", step) for p in self.predictions]),
            **self._arrive(next_obs, terminated),
        }
        if terminated or truncated:
            self._here = None
        return next_obs, reward, terminated, truncated, {**info, **added}

    def _arrive(self, obs: Any, terminated: bool) -> dict[str, Array]:
        count = len(self._actions)
        if terminated:
            behavior, interest = self._uniform, np.zeros(len(self.predictions))
            targets = np.tile(behavior, (len(self.predictions), 1))
        else:
            behavior = action_probabilities("behavior", self._behavior, obs, count)
            targets = np.array(
                [action_probabilities(p._label("policy"), p.policy, obs, count) for p in self.predictions]
            )
            interest = np.array([p._number("interest", obs) for p in self.predictions])
        self._here = copy.deepcopy(obs), behavior, targets  # some envs reuse their observation's buffer
        return {"behavior_policy": behavior.copy(), "target_policies": targets.copy(), "interest": interest}
