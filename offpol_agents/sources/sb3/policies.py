"""The probabilities with which SB3 models choose their actions."""

import copy
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.vec_env import VecFrameStack, unwrap_vec_wrapper

from offpol_gym import checks
from offpol_gym.checks import Array


def check_model(model: Any) -> None:
    if hasattr(model, "action_space"):
        checks.discrete_actions(model.action_space)
    if not isinstance(model, DQN) and not isinstance(getattr(model, "policy", None), ActorCriticPolicy):
        raise ValueError(f"model must be a PPO, A2C or DQN, got {type(model).__name__}")


def action_probabilities(policy: Any, obs: Any, epsilon: float | None) -> Array:
    """(n, A) probabilities for observations as the network sees them. `epsilon` is a DQN's, else None."""
    training = policy.training
    if training:
        policy.set_training_mode(False)
    try:
        with torch.no_grad():
            tensor, _ = policy.obs_to_tensor(obs)
            if epsilon is None:
                logits = policy.get_distribution(tensor).distribution.logits
                return torch.softmax(logits.cpu().double(), dim=1).numpy()
            return _epsilon_greedy(policy.q_net(tensor).cpu().numpy(), epsilon)
    finally:
        if training:
            policy.set_training_mode(True)


def _epsilon_greedy(scores: Any, epsilon: float) -> Array:
    greedy = np.arange(scores.shape[1]) == scores.argmax(1)[:, None]
    return epsilon / scores.shape[1] + (1 - epsilon) * greedy


class _ModelPolicy:
    def __init__(self, model: Any, deterministic: bool, normalizer: Any) -> None:
        self._model, self._deterministic, self._normalizer = model, deterministic, normalizer

    def __call__(self, obs: Any) -> Array:
        if self._normalizer is not None:
            obs = self._normalizer.normalize_obs(obs)
        epsilon = getattr(self._model, "exploration_rate", None)
        if self._deterministic:
            return _epsilon_greedy(action_probabilities(self._model.policy, obs, epsilon and 0.0), 0.0)[0]
        return action_probabilities(self._model.policy, obs, epsilon)[0]

    def __deepcopy__(self, memo: Any) -> "_ModelPolicy":
        return self  # Gymnasium copies wrappers' arguments freely

    def __getstate__(self) -> dict[str, Any]:
        """Another process gets the network as it is now, without the model's env and buffers."""
        policy = copy.copy(self._model.policy)
        if hasattr(policy, "action_dist"):  # it holds the last batch's autograd graph
            policy.action_dist = copy.copy(policy.action_dist)
            policy.action_dist.distribution = None
        epsilon = getattr(self._model, "exploration_rate", None)
        return {**vars(self), "_model": SimpleNamespace(policy=policy, exploration_rate=epsilon)}


def policy_of(model: Any, deterministic: bool = False, *, normalizer: Any = None) -> _ModelPolicy:
    """A function from an observation to the probabilities of `model.predict(obs, deterministic=...)`.

    For DQN that is ε-greedy with the model's current `exploration_rate`. The function follows the model if
    it trains further. It takes the env's own observations, and normalises them if the model does.

    Args:
        normalizer: the `VecNormalize` that a loaded model was trained with. By default, the model's env's.
    """
    check_model(model)
    if unwrap_vec_wrapper(model.get_env(), VecFrameStack) is not None:
        raise ValueError("a model that stacks frames is not a function of one observation, so it has no policy_of")
    return _ModelPolicy(model, deterministic, model.get_vec_normalize_env() if normalizer is None else normalizer)
