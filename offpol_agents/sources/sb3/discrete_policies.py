"""The probabilities with which each kind of model chooses `Discrete` actions."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.policies import ActorCriticPolicy

from offpol_gym.checks import Array
from offpol_gym.distributions import actions_of


def _is_contrib(model: Any, name: str) -> bool:
    """Whoever has such a model has imported sb3-contrib, so we need not."""
    return isinstance(model, getattr(sys.modules.get("sb3_contrib"), name, ()))


def is_epsilon_greedy(model: Any) -> bool:
    return isinstance(model, DQN) or _is_contrib(model, "QRDQN")


def is_recurrent(model: Any) -> bool:
    return _is_contrib(model, "RecurrentPPO")


def is_masked(model: Any) -> bool:
    return _is_contrib(model, "MaskablePPO")


def is_on_policy(model: Any) -> bool:
    return isinstance(getattr(model, "policy", None), ActorCriticPolicy) or is_masked(model)


def has_array_actions(model: Any) -> bool:
    return hasattr(model, "action_space") and not isinstance(actions_of(model.action_space), range)


def warming_up(model: Any) -> bool:
    """Whether an off-policy model's latest action was uniform, as a callback sees the count of steps."""
    return model.num_timesteps - model.n_envs < model.learning_starts


@contextlib.contextmanager
def evaluating(policy: Any) -> Iterator[None]:
    """As when it chooses actions: no gradients, and no dropout."""
    training = policy.training
    if training:
        policy.set_training_mode(False)
    try:
        with torch.no_grad():
            yield
    finally:
        if training:
            policy.set_training_mode(True)


def check_model(model: Any) -> None:
    if not (is_epsilon_greedy(model) or is_on_policy(model)):
        raise ValueError(
            "model must be a PPO, A2C or DQN, or sb3-contrib's TRPO, QRDQN, MaskablePPO or RecurrentPPO, "
            f"got {type(model).__name__}"
        )


def last_observations(model: Any) -> Any:
    """What the network saw when it last chose actions, until the step is stored."""
    return model._last_obs  # noqa: SLF001 (SB3 has no public name for it)


def latest_distributions(model: Any, step: dict[str, Any]) -> Array:
    """(n, A) probabilities at the step just taken, whose locals are `step`. The model has not trained since."""
    if is_epsilon_greedy(model):
        if warming_up(model):
            return np.full((model.n_envs, model.action_space.n), 1 / model.action_space.n)
        return action_probabilities(model.policy, last_observations(model), model.exploration_rate)
    context: tuple[Any, ...] = ()
    if is_masked(model):
        context = (step["action_masks"],)
    elif is_recurrent(model):
        context = model._last_lstm_states.pi, step["episode_starts"]  # noqa: SLF001
    return action_probabilities(model.policy, last_observations(model), None, context)


def action_probabilities(policy: Any, obs: Any, epsilon: float | None, context: tuple[Any, ...] = ()) -> Array:
    """(n, A) probabilities for observations as the network sees them. `epsilon` is None unless it is ε-greedy."""
    with evaluating(policy):
        tensor, _ = policy.obs_to_tensor(obs)
        if epsilon is not None:
            return epsilon_greedy(policy(tensor).cpu().numpy(), policy.action_space.n, epsilon)
        found = policy.get_distribution(tensor, *context)
        logits = (found[0] if isinstance(found, tuple) else found).distribution.logits
        return torch.softmax(logits.cpu().double(), dim=1).numpy()


def epsilon_greedy(best: Any, actions: int, epsilon: float) -> Array:
    return epsilon / actions + (1 - epsilon) * (np.arange(actions) == best[:, None])
