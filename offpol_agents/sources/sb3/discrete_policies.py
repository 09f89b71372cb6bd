"""The probabilities with which SB3 models choose `Discrete` actions. There are n observations and A actions."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from offpol_agents.sources.sb3 import algorithms
from offpol_agents.sources.sb3.algorithms import StepLocals
from offpol_gym.checks import Array


def latest_probabilities(model: BaseAlgorithm, step_locals: StepLocals) -> Array:
    """The (n, A) probabilities from which the model chose its latest actions. It must not have trained since."""
    observations = algorithms.last_observations(model)
    if algorithms.is_epsilon_greedy(model):
        if algorithms.is_warming_up(model):
            num_actions = model.action_space.n  # type: ignore[attr-defined]
            return np.full((model.n_envs, num_actions), 1 / num_actions)
        return action_probabilities(model.policy, observations, model.exploration_rate)

    extra_inputs: tuple[object, ...] = ()
    if algorithms.is_masked(model):
        extra_inputs = (step_locals["action_masks"],)
    elif algorithms.is_recurrent(model):
        lstm_states = vars(model)["_last_lstm_states"]  # sb3-contrib has no public name for them
        extra_inputs = (lstm_states.pi, step_locals["episode_starts"])
    return action_probabilities(model.policy, observations, None, extra_inputs)


def action_probabilities(
    policy: BasePolicy, observations: Any, epsilon: float | None, extra_inputs: tuple[object, ...] = ()
) -> Array:
    """Run a policy's network, and return its (n, A) probabilities.

    Args:
        policy: the network.
        observations: one or a batch, as the network sees them.
        epsilon: the exploration rate if the policy is ε-greedy, and otherwise None.
        extra_inputs: what a masked or a recurrent policy needs besides the observations.
    """
    with algorithms.evaluation_mode(policy):
        tensor, _ = policy.obs_to_tensor(observations)
        if epsilon is not None:
            greedy_actions = policy(tensor).cpu().numpy()
            return epsilon_greedy(greedy_actions, policy.action_space.n, epsilon)  # type: ignore[attr-defined]
        distribution = policy.get_distribution(tensor, *extra_inputs)  # type: ignore[operator]
        if isinstance(distribution, tuple):  # a recurrent policy also returns its next hidden state
            distribution = distribution[0]
        logits = distribution.distribution.logits
        return torch.softmax(logits.cpu().double(), dim=1).numpy()


def epsilon_greedy(greedy_actions: NDArray[np.integer], num_actions: int, epsilon: float) -> Array:
    """The (n, A) probabilities of the ε-greedy policy with these n greedy actions."""
    is_greedy = np.arange(num_actions) == greedy_actions[:, None]
    return epsilon / num_actions + (1 - epsilon) * is_greedy
