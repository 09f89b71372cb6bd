"""Bind a policy, in any form that a user may give it, to an action space."""

from typing import Any

import numpy as np

from offpol_gym.distributions.actions import Actions, choice_counts
from offpol_gym.distributions.base import ADD_NOISE_ADVICE, BoundDistribution, is_distribution
from offpol_gym.distributions.categorical import Bernoulli, MultiCategorical
from offpol_gym.distributions.continuous import Gaussian, Uniform
from offpol_gym.distributions.user_defined import UserDistribution


def bind_policy(name: str, policy: object, actions: Actions, rows: int | None = None) -> BoundDistribution:
    """Check a policy in one state, and bind it to an action space.

    Args:
        name: what error messages call the policy.
        policy: a built-in distribution or a user's `Distribution`. If the space is not a box, it may be probabilities.
        actions: the action space.
        rows: K, if the policy may be a batch of K distributions.
    """
    if isinstance(policy, Gaussian) and actions.continuous:
        return policy.on(actions, rows, name)
    if isinstance(policy, MultiCategorical) and not actions.continuous:
        return policy.on(actions, name)
    if isinstance(policy, BoundDistribution):
        if isinstance(policy, Gaussian | MultiCategorical) or policy.actions != actions:
            raise ValueError(f"{name} is {policy!r:.200}, which does not fit the actions {actions}")
        return policy
    if is_distribution(policy):
        return UserDistribution(actions, policy, name)
    if actions.continuous:
        raise ValueError(
            f"with Box actions, {name} must be a distribution such as offpol_gym.Gaussian, or have log_prob(action) "
            f"and sample(rng), got {policy!r:.100}. {ADD_NOISE_ADVICE}"
        )
    return _bind_probabilities(name, policy, actions)


def _bind_probabilities(name: str, probabilities: Any, actions: Actions) -> BoundDistribution:
    """Bind probabilities that are in the form that the Gymnasium space's `sample(probability=...)` takes."""
    try:
        is_binary = (actions.high - actions.low == 1).all() and np.shape(probabilities) == actions.shape
        policy = Bernoulli(probabilities) if is_binary else MultiCategorical(probabilities)
    except ValueError as error:
        raise ValueError(
            f"with the actions {actions}, {name} must be a distribution such as offpol_gym.MultiCategorical or "
            f"Bernoulli: {error}"
        ) from None
    return policy.on(actions, name)


def uniform(actions: Actions) -> BoundDistribution:
    """Return the uniform distribution over an action space, which is the default behavior policy."""
    if not actions.continuous:
        probabilities = [np.full(count, 1 / count) for count in choice_counts(actions)]
        return MultiCategorical(probabilities).on(actions, "the behavior")
    if not actions.bounded:
        raise ValueError(
            f"the default behavior is uniform, but the unbounded {actions} has no uniform distribution. "
            "Give the behavior policy, as in behavior=offpol_gym.Gaussian(0.0, 1.0)"
        )
    return Uniform(actions)
