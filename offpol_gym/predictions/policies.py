"""Policies over discrete actions, as constants or as functions of the observation."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array

Policy = ArrayLike | Callable[[Any], ArrayLike]


def evaluate(name: str, source: Any, argument: Any) -> Any:
    """A constant, or what a user's function gives. An error inside the function says whose it is."""
    try:
        return source(argument) if callable(source) else source
    except Exception as error:
        error.add_note(f"raised by {name}")
        raise


def action_probabilities(name: str, policy: Policy, obs: Any, count: int) -> Array:
    """A policy's checked probabilities for one observation."""
    return checks.distribution(name, evaluate(name, policy, obs), count)


def importance_ratios(pi: Array, b: float) -> Array:
    """π / b, which is 0 where π is, even for an action that the behaviour was said never to take."""
    return pi / b if b else np.where(pi > 0, np.inf, 0.0)
