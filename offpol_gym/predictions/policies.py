"""Evaluate a user's policy, which is a constant or a function of the observation."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions import Distribution, is_distribution
from offpol_gym.predictions.codes import Code, WordAware

# Action probabilities, a distribution, or a function from an observation to either.
Policy = ArrayLike | Distribution | Callable[[Any], Any]

_Value = TypeVar("_Value")


def evaluate(name: str, source: object, argument: object) -> Any:
    """Return `source(argument)` if `source` is a function, and else the constant `source`.

    An exception from the user's function gains a note that calls it `name`.
    """
    try:
        if not callable(source):
            return source
        return WordAware(source)(argument) if type(argument) is Code else source(argument)
    except Exception as error:
        error.add_note(f"raised by {name}")
        raise


def action_probabilities(name: str, policy: Policy, obs: Any, num_actions: int | None) -> Array:
    """Evaluate a policy over `Discrete` actions in one state, and return its checked (A,) probabilities.

    Args:
        name: what error messages call the policy.
        policy: the probabilities, or a function from the observation to them.
        obs: the observation.
        num_actions: A.
    """
    return checks.distribution(name, refuse_distribution_object(name, evaluate(name, policy, obs)), num_actions)


def refuse_distribution_object(name: str, policy: _Value) -> _Value:
    """Return `policy` unchanged, but refuse a distribution object, since `Discrete` actions need probabilities."""
    if type(policy) is not np.ndarray and is_distribution(policy):
        raise ValueError(f"with Discrete actions, {name} must be a probability for each action, got {policy!r:.100}")
    return policy


def importance_ratios(pi: Array, b: float) -> Array:
    """Return the importance sampling ratios π / b of one action. A ratio is 0 where π is 0, even if b is also 0."""
    if b == 0:
        return np.where(pi > 0, np.inf, 0.0)
    return pi / b
