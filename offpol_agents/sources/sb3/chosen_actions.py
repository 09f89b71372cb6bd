"""The actions that a model chose on its latest step, and the behavior probabilities with which it chose them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from offpol_agents.sources.sb3 import algorithms, array_policies, discrete_policies
from offpol_agents.sources.sb3.algorithms import StepLocals
from offpol_agents.sources.sb3.array_policies import TorchDistribution
from offpol_gym.distributions import Actions, BoundDistribution


class ChosenActions(NamedTuple):
    """A model's choices on one step. The first three fields have an entry for each env.

    Attributes:
        sent: what the model passed to its `VecEnv`. These are integers, or arrays in the action space's shape.
        actions: the same, but exactly on a bound where they were clipped to it.
        chosen_with: a `Discrete` action's probability, or else the whole distribution.
        assumed_policy: the first env's policy, if it is only inferred from the kind of model, and so should be tested
            against the actions. It is None for an on-policy model, whose `log_probs` confirm its policy.
    """

    sent: list[Any]
    actions: list[Any]
    chosen_with: Sequence[float | BoundDistribution]
    assumed_policy: list[float] | BoundDistribution | None = None


def discrete(model: BaseAlgorithm, step_locals: StepLocals) -> ChosenActions:
    """The choices of a model with `Discrete` actions."""
    actions = step_locals["actions"].ravel().tolist()
    if not algorithms.is_epsilon_greedy(model):
        return ChosenActions(actions, actions, [math.exp(log_prob) for log_prob in step_locals["log_probs"].tolist()])
    policies = discrete_policies.latest_probabilities(model, step_locals)
    probabilities = policies[np.arange(len(actions)), actions].tolist()
    return ChosenActions(actions, actions, probabilities, assumed_policy=policies[0].tolist())


def on_policy_arrays(
    step_locals: StepLocals, torch_distribution: TorchDistribution, actions: Actions, verify: bool
) -> ChosenActions:
    """The choices of an on-policy model with array actions.

    Args:
        step_locals: those of the step.
        torch_distribution: the model's, as noted just before the envs took the step.
        actions: the model's actions.
        verify: also check the distribution against the model's `log_probs`.
    """
    distributions = array_policies.from_torch(torch_distribution, actions)
    if verify:
        array_policies.verify_log_probs(step_locals, distributions)
    batch = step_locals["clipped_actions" if "clipped_actions" in step_locals else "actions"]
    sent = [batch[env_index].astype(np.float64).reshape(actions.shape) for env_index in range(len(batch))]
    return ChosenActions(sent, sent, distributions)


def off_policy_arrays(
    model: OffPolicyAlgorithm, step_locals: StepLocals, torch_distribution: TorchDistribution, actions: Actions
) -> ChosenActions:
    """The choices of an off-policy model with `Box` actions. The arguments are as for `latest_distributions`."""
    distributions = array_policies.latest_distributions(model, step_locals, torch_distribution, actions)
    sent = np.array(step_locals["actions"], dtype=np.float64).reshape(-1, actions.size)
    # SB3 clips to [-1, 1] and then rescales to the box, which can miss a bound by rounding.
    scaled = step_locals["buffer_actions"].reshape(sent.shape)
    exact = np.where(scaled <= -1, actions.low, sent)
    exact = np.where(scaled >= 1, actions.high, exact)
    shape = (-1, *actions.shape)
    return ChosenActions(list(sent.reshape(shape)), list(exact.reshape(shape)), distributions, distributions[0])
