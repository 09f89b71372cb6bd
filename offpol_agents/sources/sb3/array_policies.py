"""The distributions from which SB3 models draw `Box`, `MultiDiscrete` and `MultiBinary` actions.

Three kinds of distribution meet here. SB3's own kind, an `action_dist`, keeps the PyTorch distribution of the network's
latest forward pass. That one covers a batch, and is converted to a `BoundDistribution` for each env or observation.
"""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import Distribution as ActionDist
from stable_baselines3.common.noise import ActionNoise
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import BasePolicy

from offpol_agents.sources.sb3 import algorithms
from offpol_agents.sources.sb3.action_noise import noise_parameters
from offpol_agents.sources.sb3.algorithms import StepLocals
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, Bernoulli, BoundDistribution, Gaussian, MultiCategorical
from offpol_gym.distributions.continuous import NoisyUniform, Squashed, Uniform, log_normal

# A `MultiDiscrete` action has a list, with a distribution for each of its parts. A deterministic policy has None.
TorchDistribution = torch.distributions.Distribution | list[torch.distributions.Categorical] | None

_LOG_PROB_TOLERANCE = 1e-2


def action_dist_of(policy: BasePolicy) -> ActionDist | None:
    """The policy's `action_dist`, or None if it is deterministic."""
    if algorithms.is_squashed(policy):
        return policy.actor.action_dist
    return getattr(policy, "action_dist", None)


def torch_distribution_of(action_dist: ActionDist | None) -> TorchDistribution:
    """The PyTorch distribution of the latest forward pass. The next pass replaces it."""
    return getattr(action_dist, "distributions", None) or getattr(action_dist, "distribution", None)


def from_torch(distribution: TorchDistribution, actions: Actions) -> list[BoundDistribution]:
    """Convert an on-policy model's PyTorch distribution to one of ours for each row of its batch."""
    if isinstance(distribution, torch.distributions.Normal):
        parameters = zip(_rows(distribution.loc), _rows(distribution.scale), strict=True)
        return [Gaussian.of(actions, mean, std) for mean, std in parameters]
    if isinstance(distribution, torch.distributions.Bernoulli):
        return [Bernoulli(row).on(actions, "the model") for row in _rows(distribution.logits.double().sigmoid())]
    if isinstance(distribution, list):
        parts = [_rows(part.logits.double().softmax(-1)) for part in distribution]
        return [MultiCategorical(row).on(actions, "the model") for row in zip(*parts, strict=True)]
    raise ValueError(f"the model draws its actions from {distribution!r:.100}, whose density on {actions} is not known")


def action_distributions(
    policy: BasePolicy, observations: Any, actions: Actions, noise: ActionNoise | None
) -> list[BoundDistribution]:
    """Run a policy's network, and return its distribution for each observation.

    Args:
        policy: the network.
        observations: one or a batch, as the network sees them.
        actions: the model's actions.
        noise: the model's `action_noise`. A deterministic policy gets that of the first env, and others ignore it.
    """
    with algorithms.evaluation_mode(policy):
        tensor, _ = policy.obs_to_tensor(observations)
        if algorithms.is_deterministic(policy):
            return [_with_noise(scaled_action, actions, noise, 0) for scaled_action in _rows(policy.actor(tensor))]
        if algorithms.is_squashed(policy):
            mean, log_std, _ = policy.actor.get_action_dist_params(tensor)
            return _squashed(mean, log_std.exp(), actions)
        action_dist = policy.get_distribution(tensor)  # type: ignore[operator]
        return from_torch(torch_distribution_of(action_dist), actions)


def latest_distributions(
    model: OffPolicyAlgorithm, step_locals: StepLocals, torch_distribution: TorchDistribution, actions: Actions
) -> list[BoundDistribution]:
    """The distribution from which an off-policy model drew each env's latest action.

    Args:
        model: one that has not trained since.
        step_locals: those of that step.
        torch_distribution: the model's, as noted just before the envs took the step.
        actions: the model's actions.
    """
    policy = model.policy
    noise = step_locals["action_noise"]
    if algorithms.is_squashed(policy):
        if algorithms.is_warming_up(model):
            return [Uniform(actions)] * model.n_envs
        return _squashed(torch_distribution.loc, torch_distribution.scale, actions)  # type: ignore[union-attr]

    env_indices = range(model.n_envs)
    if algorithms.is_warming_up(model):  # SB3 adds the noise to the uniform actions too
        return [NoisyUniform(actions, *noise_parameters(noise, env_index, actions.shape)) for env_index in env_indices]
    with algorithms.evaluation_mode(policy):
        tensor, _ = policy.obs_to_tensor(algorithms.last_observations(model))
        scaled_actions = _rows(policy.actor(tensor))  # type: ignore[operator]
    return [_with_noise(scaled_actions[env_index], actions, noise, env_index) for env_index in env_indices]


def verify_log_probs(step_locals: StepLocals, distributions: list[BoundDistribution]) -> None:
    """Raise unless these distributions give the `log_probs` that an on-policy model states for its actions.

    They might not, if the user's own policy class samples in some other way than from its `action_dist`.
    """
    stated_log_probs = step_locals["log_probs"].tolist()
    for distribution, action, stated in zip(distributions, step_locals["actions"], stated_log_probs, strict=True):
        point = np.ravel(action).astype(np.float64)  # before clipping
        if distribution.actions.continuous:
            expected = log_normal(point, *distribution.parameters).sum()
        else:
            expected = distribution.log_probs(point)
        if not abs(expected - stated) <= _LOG_PROB_TOLERANCE * (1 + abs(stated)):
            raise ValueError(
                f"the model gives its action a log-probability of {stated:.4g}, and its action_dist {expected:.4g}, so "
                "it samples in a way of its own, whose density is not known"
            )


def _rows(tensor: torch.Tensor) -> list[Array]:
    """A tensor's rows, in float64. Going through lists is quicker for the few numbers of one step."""
    return list(map(np.array, tensor.tolist()))


def _squashed(means: torch.Tensor, stds: torch.Tensor, actions: Actions) -> list[BoundDistribution]:
    return [Squashed(actions, mean, std) for mean, std in zip(_rows(means), _rows(stds), strict=True)]


def _with_noise(scaled_action: Array, actions: Actions, noise: ActionNoise | None, env_index: int) -> BoundDistribution:
    """The distribution of a deterministic action in [-1, 1], once noise is added and it is rescaled to the box."""
    noise_mean, noise_std = noise_parameters(noise, env_index, actions.shape)
    half_width = (actions.high - actions.low) / 2
    mean = actions.low + half_width * (scaled_action + noise_mean + 1)
    return Gaussian.of(actions, mean, half_width * noise_std)
