"""`PredictionWrapper`, which adds general value functions (GVFs) to any Gymnasium env."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np

from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS, StepRecord
from offpol_gym.entry_points import StableEntryPoint
from offpol_gym.predictions.action_info import policy_info_for
from offpol_gym.predictions.policy_forms import AnyPolicy
from offpol_gym.predictions.prediction import Prediction, PredictionSet, Step, fields_of

_CONTRACT_KEYS = frozenset(ARRIVAL_KEYS + STEP_KEYS)
_REWARD_INDEX = Step._fields.index("reward")


class _RewardTrackingStep(Step):
    """A `Step` that records whether its reward is read. Only then does a reward wrapper further out matter."""

    reward_was_read = False

    @property
    def reward(self) -> float:
        self.reward_was_read = True
        return self[_REWARD_INDEX]  # type: ignore[return-value]


class PredictionWrapper(StableEntryPoint, gym.utils.RecordConstructorArgs):
    """A wrapper that adds K predictions, or general value functions (GVFs), to any env, for a learner to learn.

    It adds keys to `info`, and passes observations, rewards and the two end-of-episode flags through unchanged. The
    caller still chooses the actions, and should draw them from the behavior policy.

    `reset` and `step` describe the state just reached:

    - `behavior_policy`: the behavior policy, as (A,) probabilities for `Discrete` actions, and else as a distribution.
    - `target_policies`: the target policies, as (K, A) probabilities or as a sequence of K distributions.
    - `interest`, (K,): each prediction's interest in the state, which is 0 on termination.

    `step` also describes the transition just made:

    - `behavior_prob`: the behavior policy's probability b of the action taken. For `Box` actions it is a density.
    - `target_probs`, (K,): each target policy's probability or density π of that action.
    - `rho`, (K,): the importance sampling ratios π / b, which are 0 where π is.
    - `cumulants`, (K,): each prediction's cumulant.
    - `discounts`, (K,): each prediction's discount, which is 0 on termination.

    Args:
        env: any env with `Discrete`, `Box`, `MultiDiscrete` or `MultiBinary` actions.
        predictions: a `Prediction`, a `PredictionSet`, or a list of them. The arrays in `info` are in this order.
        behavior: the behavior policy, in any form that a `Prediction`'s policy takes. It is uniform by default. A
            learner's own `behavior=` and `PredictionCallback` override it.

    Attributes:
        predictions: the `Prediction`s and `PredictionSet`s, as a tuple.
        prediction_names: the names of the K predictions.
    """

    task = None  # hides an inner env's task, whose exact solutions are for other predictions
    _entry_module = "offpol_gym.predictions"

    def __init__(
        self,
        env: gym.Env[Any, Any],
        predictions: Iterable[Prediction | PredictionSet] | Prediction | PredictionSet,
        behavior: AnyPolicy | None = None,
    ) -> None:
        self.predictions = tuple(predictions) if isinstance(predictions, Iterable) else (predictions,)
        gym.utils.RecordConstructorArgs.__init__(
            self, predictions=self.predictions, behavior=behavior, _disable_deepcopy=True
        )
        gym.Wrapper.__init__(self, env)
        self._parts = fields_of(self.predictions)  # one for each `Prediction` or `PredictionSet`
        self.prediction_names = tuple(name for gvf in self._parts for name in gvf.names)
        # It evaluates the policies.
        self._chooser = policy_info_for(env.action_space, env.observation_space, self._parts, behavior)
        self._obs: Any = None  # the current state's observation
        self._ready = False  # whether `step` may be called. It stays False if a user's function raises.
        self._may_replace_keys = env.has_wrapper_attr("prediction_names")  # without a warning
        self.receipt = StepRecord(episode=0, episode_steps=0, action=0, reward=None)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Reset the env.

        Args:
            seed: passed to the env.
            options: passed to the env.

        Returns:
            The env's observation, and its `info` with the keys that describe the first state.
        """
        self._ready = False
        self.receipt = self.receipt._replace(episode=self.receipt.episode + 1, episode_steps=0)
        obs, info = self.env.reset(seed=seed, options=options)
        return obs, self._without_contract_keys(info) | self._enter_state(obs, terminated=False)

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Step the env, and evaluate the predictions' policies, cumulants, discounts and interest.

        Args:
            action: an action in the env's action space.

        Returns:
            The env's own five results, with the keys that describe the transition and the next state added to `info`.

        Raises:
            gymnasium.error.ResetNeeded: before the first reset, after an episode ends, or after an error.
        """
        checked_action: Any = self._chooser.checked_action(action)
        if not self._ready:
            raise gym.error.ResetNeeded(
                "call reset() before the first step, after an episode ends and after an error. "
                "An Autoreset wrapper goes outside PredictionWrapper"
            )
        added = self._chooser.describe_action(checked_action)
        next_obs, reward, terminated, truncated, info = self.env.step(action)
        self._ready = False

        float_reward = float(checks.scalar(reward))
        is_terminated = checks.flag("terminated", terminated)
        is_truncated = checks.flag("truncated", truncated)
        step = _RewardTrackingStep(self._obs, checked_action, float_reward, next_obs, is_terminated, is_truncated, info)
        added["cumulants"] = self._evaluate_field("cumulant", step)
        if is_terminated:
            added["discounts"] = np.zeros(len(self.prediction_names))
        else:
            added["discounts"] = self._evaluate_field("discount", step)
        added |= self._enter_state(next_obs, is_terminated)

        recorded_reward = float_reward if step.reward_was_read else None
        self.receipt = StepRecord(self.receipt.episode, self.receipt.episode_steps + 1, checked_action, recorded_reward)
        self._ready = not (is_terminated or is_truncated)
        return next_obs, reward, terminated, truncated, self._without_contract_keys(info) | added

    def _without_contract_keys(self, info: dict[str, Any]) -> dict[str, Any]:
        """Copy the env's `info` without the keys that this wrapper writes, and warn once if it has any.

        Overwriting them is not enough: an env's own "cumulants" would make a reset look like a step.
        """
        if _CONTRACT_KEYS.isdisjoint(info):
            return dict(info)
        if not self._may_replace_keys:
            self._may_replace_keys = True
            user_warnings.warn(
                f"the env's own info has {', '.join(sorted(_CONTRACT_KEYS.intersection(info)))}, which "
                "PredictionWrapper replaces. Cumulants and discounts still find the env's value in step.info",
            )
        return {key: value for key, value in info.items() if key not in _CONTRACT_KEYS}

    def _evaluate_field(self, field: str, argument: object) -> Array:
        """Return the (K,) cumulants or discounts of a `Step`, or the (K,) interest in an observation."""
        values = np.empty(len(self.prediction_names))
        for gvf in self._parts:
            values[gvf.gvf_index] = gvf.numbers(field, argument)
        return values

    def _enter_state(self, obs: Any, terminated: bool) -> dict[str, Any]:
        """Make `obs` the current state, and return the keys of `info` that describe it."""
        added = self._chooser.enter_state(obs, terminated)
        if terminated:
            added["interest"] = np.zeros(len(self.prediction_names))
        else:
            added["interest"] = self._evaluate_field("interest", obs)
        self._obs = obs.copy() if type(obs) is np.ndarray else copy.deepcopy(obs)  # some envs reuse their buffer
        self._ready = True
        return added
