"""The wrapper that adds the `info` contract to an env."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS, StepRecord
from offpol_gym.predictions.action_info import chooser
from offpol_gym.predictions.policies import Policy
from offpol_gym.predictions.prediction import Prediction, PredictionSet, Step, fields_of

_KEYS = frozenset(ARRIVAL_KEYS + STEP_KEYS)


class _WatchedStep(Step):
    """Notes whether its reward is read, since only then does a reward wrapper further out matter."""

    reward_was_read = False

    @property
    def reward(self) -> float:
        self.reward_was_read = True
        return self[Step._fields.index("reward")]  # type: ignore[return-value]


class PredictionWrapper(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Adds the `info` contract to an env. Observations, rewards and flags pass through unchanged.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        predictions: `Prediction`s and `PredictionSet`s, in the order of the arrays in `info`.
        behavior: the policy that picks the actions, in any form that a `Prediction`'s policy takes. Uniform by
            default. A learner's own `behavior=` and `PredictionCallback` override it.
    """

    task = None  # hides an inner env's task, whose exact solutions are about other predictions

    def __init__(
        self,
        env: gym.Env[Any, Any],
        predictions: Iterable[Prediction | PredictionSet] | Prediction | PredictionSet,
        behavior: Policy | None = None,
    ) -> None:
        self.predictions = tuple(predictions) if isinstance(predictions, Iterable) else (predictions,)
        gym.utils.RecordConstructorArgs.__init__(
            self, predictions=self.predictions, behavior=behavior, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._parts = fields_of(self.predictions)
        self.prediction_names = tuple(name for part in self._parts for name in part.names)
        self._chooser = chooser(env.action_space, self._parts, behavior)
        self._obs: Any = None
        self._ready = False  # to step
        self._may_replace_keys = env.has_wrapper_attr("prediction_names")
        self.receipt = StepRecord(0, 0, 0, None)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        self._ready = False
        self.receipt = self.receipt._replace(episode=self.receipt.episode + 1, age=0)
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, self._without_our_keys(info) | self._arrive(obs, terminated=False)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        taken: Any = self._chooser.checked(action)
        if not self._ready:
            raise gym.error.ResetNeeded(
                "call reset() before the first step, after an episode ends and after an error. "
                "An Autoreset wrapper goes outside PredictionWrapper"
            )
        chosen = self._chooser.leave(taken)
        next_obs, reward, terminated, truncated, info = self.env.step(action)
        self._ready = False
        paid = float(checks.scalar(reward))
        flags = checks.flag("terminated", terminated), checks.flag("truncated", truncated)
        step = _WatchedStep(self._obs, taken, paid, next_obs, *flags, info)
        added = {
            **chosen,
            "cumulants": self._numbers("cumulant", step),
            "discounts": np.zeros(len(self.prediction_names)) if step.terminated else self._numbers("discount", step),
            **self._arrive(next_obs, step.terminated),
        }
        episode, age = self.receipt.episode, self.receipt.age + 1
        self.receipt = StepRecord(episode, age, step.action, paid if step.reward_was_read else None)
        self._ready = not any(flags)
        return next_obs, reward, terminated, truncated, self._without_our_keys(info) | added

    def _without_our_keys(self, info: dict[str, Any]) -> dict[str, Any]:
        """An env's own "cumulants" on a reset would make it look like a step."""
        if _KEYS.isdisjoint(info):
            return dict(info)
        if not self._may_replace_keys:
            self._may_replace_keys = True
            user_warnings.warn(
                f"the env's own info has {', '.join(sorted(_KEYS.intersection(info)))}, which PredictionWrapper "
                "replaces. Cumulants and discounts still find the env's value in step.info",
            )
        return {key: value for key, value in info.items() if key not in _KEYS}

    def _numbers(self, field: str, argument: Any) -> Array:
        values = np.empty(len(self.prediction_names))
        for part in self._parts:
            values[part.place] = part.numbers(field, argument)
        return values

    def _arrive(self, obs: Any, terminated: bool) -> dict[str, Any]:
        added = self._chooser.arrive(obs, terminated)
        added["interest"] = np.zeros(len(self.prediction_names)) if terminated else self._numbers("interest", obs)
        self._obs = obs.copy() if type(obs) is np.ndarray else copy.deepcopy(obs)  # some envs reuse their buffer
        self._ready = True
        return added
