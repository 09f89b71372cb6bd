"""Tell the kinds of SB3 algorithm apart, refuse those that are not supported, and read a model's state."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any, TypeGuard

import torch
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import SquashedDiagGaussianDistribution
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy

from offpol_agents.sources.sb3.action_noise import noise_parameters
from offpol_gym.distributions import actions_of

StepLocals = dict[str, Any]  # a callback's `locals`: the variables of SB3's `collect_rollouts` at the latest step


def _is_contrib(model: BaseAlgorithm, name: str) -> bool:
    """Whether the model is of the named class of sb3-contrib. If it is, that package is already imported."""
    return isinstance(model, getattr(sys.modules.get("sb3_contrib"), name, ()))


def is_epsilon_greedy(model: BaseAlgorithm) -> TypeGuard[DQN]:
    """Whether the model is a DQN, or a QRDQN, which explores in the same way."""
    return isinstance(model, DQN) or _is_contrib(model, "QRDQN")


def is_recurrent(model: BaseAlgorithm) -> bool:
    """Whether the model's policy depends on the episode's history."""
    return _is_contrib(model, "RecurrentPPO")


def is_masked(model: BaseAlgorithm) -> bool:
    """Whether the model's policy depends on action masks."""
    return _is_contrib(model, "MaskablePPO")


def is_on_policy(model: BaseAlgorithm) -> bool:
    """Whether the model is an on-policy actor-critic, such as PPO, A2C or TRPO."""
    return isinstance(getattr(model, "policy", None), ActorCriticPolicy) or is_masked(model)


def is_deterministic(policy: BasePolicy | None) -> TypeGuard[TD3Policy]:
    """Whether the policy is that of TD3 or DDPG, which explore only by `action_noise`."""
    return isinstance(policy, TD3Policy)


def is_squashed(policy: BasePolicy | None) -> TypeGuard[SACPolicy]:
    """Whether the policy is a Gaussian squashed by tanh, as in SAC, TQC and CrossQ."""
    actor = getattr(policy, "actor", None)
    return isinstance(getattr(actor, "action_dist", None), SquashedDiagGaussianDistribution)


def has_array_actions(model: BaseAlgorithm) -> bool:
    """Whether the model's actions are `Box`, `MultiDiscrete` or `MultiBinary`."""
    return hasattr(model, "action_space") and not isinstance(actions_of(model.action_space), range)


def require_supported(model: BaseAlgorithm, training: bool) -> None:
    """Raise unless the probability or density of the model's actions is known.

    Args:
        model: what the user gave as a model.
        training: the actions are those of `learn`, and not those of `predict`.
    """
    name = type(model).__name__
    if not has_array_actions(model):
        if not (is_epsilon_greedy(model) or is_on_policy(model)):
            raise ValueError(
                "model must be a PPO, A2C or DQN, or sb3-contrib's TRPO, QRDQN, MaskablePPO or RecurrentPPO, "
                f"got {name}"
            )
        return

    policy = getattr(model, "policy", None)
    if getattr(model, "use_sde", False):
        raise ValueError(
            f"this {name} explores by gSDE, whose noise has memory, so an action's density is not a function of the "
            "observation. Train it with use_sde=False"
        )
    if not (is_on_policy(model) or is_squashed(policy) or is_deterministic(policy)):
        raise ValueError(
            "with these actions, model must be a PPO, A2C, SAC, TD3 or DDPG, or sb3-contrib's TRPO, TQC, CrossQ, "
            f"MaskablePPO or RecurrentPPO, got {name}"
        )
    if is_deterministic(policy):
        noise_parameters(model.action_noise, 0, model.action_space.shape or ())  # raises if it has no density
    elif training and getattr(model, "action_noise", None) is not None:
        raise ValueError(f"this {name} adds action_noise to its own, and the sum has no simple density. Leave it out")


def is_warming_up(model: OffPolicyAlgorithm) -> bool:
    """Whether an off-policy model's latest actions were uniformly random, because learning had not started.

    This is for callbacks. When they are called, `num_timesteps` already includes the latest step.
    """
    return model.num_timesteps - model.n_envs < model.learning_starts


def last_observations(model: BaseAlgorithm) -> Any:
    """The observations that the network saw when it last chose actions. SB3 replaces them once it stores the step."""
    return model._last_obs  # noqa: SLF001 (SB3 has no public name for it)


@contextlib.contextmanager
def evaluation_mode(policy: BasePolicy) -> Iterator[None]:
    """Run the network as when it chooses actions, with no gradients and no dropout, and then restore its mode."""
    was_training = policy.training
    if was_training:
        policy.set_training_mode(False)
    try:
        with torch.no_grad():
            yield
    finally:
        if was_training:
            policy.set_training_mode(True)
