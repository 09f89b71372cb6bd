"""A model as a function from an observation to its policy there."""

from __future__ import annotations

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common import vec_env

from offpol_agents.diagnostics.categories import WrapperWarning
from offpol_agents.features import batches
from offpol_agents.sources.sb3 import array_policies, discrete_policies, vec_wrappers
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, BoundDistribution, MultiCategorical


class ModelPolicy:
    def __init__(self, model: Any, deterministic: bool, normalizer: Any) -> None:
        self._model, self._deterministic, self._normalizer = model, deterministic, normalizer
        self._actions = Actions(model.action_space) if discrete_policies.has_array_actions(model) else None
        self._look_at(model.get_env())

    def _look_at(self, env: Any) -> None:
        found = list(vec_wrappers.vec_layers(env))
        if any(isinstance(layer, vec_env.VecFrameStack) for layer in found):
            raise ValueError("a model that stacks frames is not a function of one observation, so it has no policy_of")
        others = [layer for layer in found if not isinstance(layer, vec_env.VecNormalize)]
        if self._normalizer is None and others == found and vec_wrappers.was_normalized(self._model):
            _warn(
                "this model was trained under a VecNormalize, which its env now lacks, so it would get observations "
                "that are not normalized. Pass that one as normalizer=, or normalizer=False if it changed only rewards"
            )
        if env is not None and (names := vec_wrappers.not_followed(env)):
            _warn(
                f"the model's env has {', '.join(names)}, which policy_of does not apply. It takes observations, and "
                "numbers actions, as the model does, so use it only on an env with the same wrappers"
            )
        self._env = env
        self._changes = vec_wrappers.changes(found if self._normalizer is None else others)
        if self._normalizer not in (None, False):
            self._changes.append(self._normalizer)

    def __call__(self, obs: Any) -> Any:
        if self._env is not getattr(self._model, "env", None):
            self._look_at(self._model.get_env())
        if isinstance(obs, list) and obs and isinstance(obs[0], dict):
            obs = {key: np.array([each[key] for each in obs]) for key in obs[0]}
        obs = obs if isinstance(obs, dict) else np.asarray(batches.as_numpy(obs))
        seen = vec_wrappers.as_the_network_sees(obs, self._changes)
        rows = self._probabilities(seen) if self._actions is None else self._distributions(seen, self._actions)
        return rows[0] if len(rows) == 1 else rows

    def _probabilities(self, obs: Any) -> Array:
        epsilon = getattr(self._model, "exploration_rate", None)
        rows = discrete_policies.action_probabilities(
            self._model.policy, obs, 0.0 if self._deterministic and epsilon else epsilon
        )
        return discrete_policies.epsilon_greedy(rows.argmax(1), rows.shape[1], 0.0) if self._deterministic else rows

    def _distributions(self, obs: Any, actions: Actions) -> list[BoundDistribution]:
        rows = array_policies.predicted(self._model.policy, obs, actions, getattr(self._model, "action_noise", None))
        return [_most_likely(row, actions) for row in rows] if self._deterministic else rows

    def __deepcopy__(self, memo: Any) -> ModelPolicy:
        return self  # Gymnasium copies wrappers' arguments freely

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the network as it is now, without the model's env and buffers."""
        if self._env is not getattr(self._model, "env", None):
            self._look_at(self._model.get_env())
        exploration = {name: getattr(self._model, name, None) for name in ("exploration_rate", "action_noise")}
        model = SimpleNamespace(policy=_without_graph(self._model.policy), **exploration)
        return {**vars(self), "_model": model, "_env": None}


def _without_graph(policy: Any) -> Any:
    """An `action_dist` holds the last batch's autograd graph."""
    policy = copy.copy(policy)
    if hasattr(policy, "action_dist"):
        policy.action_dist = copy.copy(policy.action_dist)
        policy.action_dist.distribution = None
    return policy


def _most_likely(policy: Any, actions: Actions) -> BoundDistribution:
    best = [np.arange(len(part)) == part.argmax() for part in policy.probabilities]
    return MultiCategorical(best).on(actions, "the model")


def _warn(message: str) -> None:
    user_warnings.warn(message, WrapperWarning)


def policy_of(model: Any, deterministic: bool = False, *, normalizer: Any = None) -> ModelPolicy:
    """A function from an observation to the probabilities or distribution of `model.predict(obs, deterministic=...)`.

    For DQN that is ε-greedy with the model's current `exploration_rate`, and for TD3 or DDPG it has the model's
    `action_noise`. The function follows the model if it trains further or gets another env. It takes the env's own
    observations, and normalises them if the model does. A batch of two or more gives one for each.

    Args:
        normalizer: the `VecNormalize` that a loaded model was trained with, or False for none. By default, the
            model's env's.
    """
    if deterministic and isinstance(getattr(model, "action_space", None), spaces.Box):
        raise ValueError(
            "a deterministic policy on Box actions has no density, and so no ratio. Add noise, as in "
            "lambda obs: offpol_gym.Gaussian(model.predict(obs, deterministic=True)[0], std=0.1)"
        )
    array_policies.check_model(model, exploring=False)
    if discrete_policies.is_recurrent(model) or discrete_policies.is_masked(model):
        needs = (
            "is recurrent, so it needs the episode's history"
            if discrete_policies.is_recurrent(model)
            else "needs action masks"
        )
        raise ValueError(f"{type(model).__name__} {needs}, and policy_of is a function of one observation")
    return ModelPolicy(model, deterministic, normalizer)
