"""The distributions from which models draw `Box`, `MultiDiscrete` and `MultiBinary` actions."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.td3.policies import TD3Policy

from offpol_agents.sources.sb3 import discrete_policies, noise
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions, Bernoulli, BoundDistribution, Gaussian, MultiCategorical
from offpol_gym.distributions.continuous import NoisyUniform, Squashed, Uniform, log_normal


def is_deterministic(policy: Any) -> bool:
    return isinstance(policy, TD3Policy)


def is_squashed(policy: Any) -> bool:
    return isinstance(getattr(getattr(policy, "actor", None), "action_dist", None), SquashedDiagGaussianDistribution)


def check_model(model: Any, exploring: bool) -> None:
    """`exploring` is for the actions of training, and not those of `predict`."""
    if not discrete_policies.has_array_actions(model):
        discrete_policies.check_model(model)
        return
    name, policy = type(model).__name__, getattr(model, "policy", None)
    if getattr(model, "use_sde", False):
        raise ValueError(
            f"this {name} explores by gSDE, whose noise has memory, so an action's density is not a function of the "
            "observation. Train it with use_sde=False"
        )
    if not (discrete_policies.is_on_policy(model) or is_squashed(policy) or is_deterministic(policy)):
        raise ValueError(
            "with these actions, model must be a PPO, A2C, SAC, TD3 or DDPG, or sb3-contrib's TRPO, TQC, CrossQ, "
            f"MaskablePPO or RecurrentPPO, got {name}"
        )
    if is_deterministic(policy):
        noise.of_copy(model.action_noise, 0, model.action_space.shape)
    elif exploring and getattr(model, "action_noise", None) is not None:
        raise ValueError(f"this {name} adds action_noise to its own, and the sum has no simple density. Leave it out")


def sampler_of(policy: Any) -> Any:
    """The object that keeps the PyTorch distribution of the latest forward pass, if there is one."""
    return policy.actor.action_dist if is_squashed(policy) else getattr(policy, "action_dist", None)


def held_by(sampler: Any) -> Any:
    """One PyTorch distribution, or a list with one for each part of the action."""
    return getattr(sampler, "distributions", None) or getattr(sampler, "distribution", None)


def _rows(tensor: Any) -> list[Array]:
    """In float64. Going through lists is quicker for the few numbers of one step."""
    return list(map(np.array, tensor.tolist()))


def converted(held: Any, actions: Actions) -> list[BoundDistribution]:
    if isinstance(held, torch.distributions.Normal):
        return [Gaussian.of(actions, *row) for row in zip(_rows(held.loc), _rows(held.scale), strict=True)]
    if isinstance(held, torch.distributions.Bernoulli):
        return [Bernoulli(row).on(actions, "the model") for row in _rows(held.logits.double().sigmoid())]
    if isinstance(held, list):
        parts = [_rows(part.logits.double().softmax(-1)) for part in held]
        return [MultiCategorical(row).on(actions, "the model") for row in zip(*parts, strict=True)]
    raise ValueError(f"the model draws its actions from {held!r:.100}, whose density on {actions} is not known")


def _squashed(mean: Any, std: Any, actions: Actions) -> list[BoundDistribution]:
    return [Squashed(actions, *row) for row in zip(_rows(mean), _rows(std), strict=True)]


def predicted(policy: Any, obs: Any, actions: Actions, action_noise: Any) -> list[BoundDistribution]:
    """One for each observation, as the network sees them. A deterministic policy gets the noise of the first copy."""
    with discrete_policies.evaluating(policy):
        tensor, _ = policy.obs_to_tensor(obs)
        if is_deterministic(policy):
            return [_with_noise(row, actions, action_noise, 0) for row in _rows(policy.actor(tensor))]
        if is_squashed(policy):
            mean, log_std, _ = policy.actor.get_action_dist_params(tensor)
            return _squashed(mean, log_std.exp(), actions)
        return converted(held_by(policy.get_distribution(tensor)), actions)


def _with_noise(unit: Array, actions: Actions, action_noise: Any, copy: int) -> BoundDistribution:
    (mean, std), half = noise.of_copy(action_noise, copy, actions.shape), (actions.high - actions.low) / 2
    return Gaussian.of(actions, actions.low + half * (unit + mean + 1), half * std)


def latest(model: Any, step: dict[str, Any], held: Any, actions: Actions) -> list[BoundDistribution]:
    """What an off-policy model drew each copy's action from. `step` is its locals, and `held` was noted before it."""
    policy, copies, action_noise = model.policy, range(model.n_envs), step["action_noise"]
    if is_squashed(policy):
        return (
            [Uniform(actions)] * len(copies)
            if discrete_policies.warming_up(model)
            else _squashed(held.loc, held.scale, actions)
        )
    if discrete_policies.warming_up(model):
        return [NoisyUniform(actions, *noise.of_copy(action_noise, copy, actions.shape)) for copy in copies]
    with discrete_policies.evaluating(policy):
        units = _rows(policy.actor(policy.obs_to_tensor(discrete_policies.last_observations(model))[0]))
    return [_with_noise(units[copy], actions, action_noise, copy) for copy in copies]


def check_against_log_probs(step: dict[str, Any], drawn_from: list[BoundDistribution]) -> None:
    """A policy of the user's own may sample in another way. An on-policy model's `log_probs` would show it."""
    for policy, action, stated in zip(drawn_from, step["actions"], step["log_probs"].tolist(), strict=True):
        point = np.ravel(action).astype(np.float64)  # before clipping
        ours = log_normal(point, *policy.parameters).sum() if policy.actions.continuous else policy.log_probs(point)
        if not abs(ours - stated) <= 1e-2 * (1 + abs(stated)):
            raise ValueError(
                f"the model gives its action a log-probability of {stated:.4g}, and its action_dist {ours:.4g}, so "
                "it samples in a way of its own, whose density is not known"
            )
