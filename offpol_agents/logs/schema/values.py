"""Check the values in a log's columns, whatever they were read from.

Each `checked_` function returns its column in the dtype that a log uses, or raises an error that names the first wrong
cell by means of `origin`.
"""

from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column
from offpol_gym import checks
from offpol_gym.distributions import actions_of

_ARRAY_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)
_MAX_EXACT_INTEGER = np.float64(2**53)  # beyond it, float64 skips integers


def observation_shape(space: spaces.Space[Any]) -> tuple[int, ...]:
    """Return the shape in which a log holds one observation, or refuse the space. A tuple of numbers is a vector."""
    if isinstance(space, _ARRAY_SPACES):
        return space.shape or ()
    if isinstance(space, spaces.Tuple) and all(isinstance(part, _ARRAY_SPACES) and part.shape == () for part in space):
        return (len(space),)
    raise ValueError(
        f"a log holds observations that are arrays, integers or tuples of numbers, not {space}. "
        "Wrap the env in gymnasium.wrappers.FlattenObservation"
    )


def check_action_space(space: spaces.Space[Any]) -> None:
    """Refuse an action space that a log can't hold."""
    actions_of(space)


def checked_observations(values: Column, name: str, origin: Origin, space: spaces.Space[Any] | None) -> Column:
    """Check that the observations in the column `name` are finite, and that they fit their space if it is known."""
    if values.dtype.kind == "f":
        origin.refuse(~np.isfinite(values), name, values, "finite numbers")
    if space is not None and values.shape[1:] != observation_shape(space):
        raise ValueError(f"{origin.cell(0, name)}: an observation has shape {values.shape[1:]}, unlike {space}")
    if isinstance(space, spaces.Discrete):
        expected = f"an integer in {space}"
        codes = values if values.dtype.kind in "iu" else _as_integers(values, name, origin, expected)
        origin.refuse((codes < space.start) | (codes >= space.start + space.n), name, values, expected)
        return codes
    if space is None and values.dtype.kind == "b" and values.ndim == 1:
        return values.astype(np.int64)
    return values


def checked_discrete_actions(values: Column, origin: Origin, space: spaces.Space[Any] | None) -> Column:
    """Check that the actions are integers in their `Discrete` space, or are not negative if it is unknown."""
    codes = _as_integers(values, "action", origin, "an integer")
    if space is None:
        expected = "an integer from 0. List the actions in the order that policies use, as in actions=[-1, 0, 1]"
        origin.refuse(codes < 0, "action", values, expected)
    else:
        assert isinstance(space, spaces.Discrete)
        low = int(space.start)
        high = int(space.start + space.n - 1)
        origin.refuse((codes < low) | (codes > high), "action", values, f"an action from {low} to {high}")
    return codes


def checked_rewards(values: Column, origin: Origin) -> Column:
    """Check that the rewards are finite."""
    origin.refuse(~np.isfinite(values), "reward", values, "a finite number")
    return values.astype(np.float64, copy=False)


def checked_flags(values: Column, name: str, origin: Origin) -> Column:
    """Check that the column `name` holds booleans, or only 0 and 1."""
    if values.dtype.kind != "b":
        origin.refuse((values != 0) & (values != 1), name, values, "true or false, or 1 or 0")
    return values.astype(bool, copy=False)


def checked_probabilities(values: Column, origin: Origin, densities: bool) -> Column:
    """Check that the behavior's probabilities are in (0, 1], or, if they are `densities`, positive and finite."""
    if densities:
        expected = "the density of the action taken, finite and above 0 (not its logarithm)"
        origin.refuse(~((values > 0) & np.isfinite(values)), "behavior_prob", values, expected)
        return values.astype(np.float64, copy=False)
    expected = "the probability of the action taken, above 0 and at most 1 (not its logarithm, nor a percentage)"
    origin.refuse(~((values > 0) & (values <= 1 + checks.SUM_TOLERANCE)), "behavior_prob", values, expected)
    return np.minimum(values, 1, dtype=np.float64)


def is_exact_integer(floats: Column) -> Column:
    """Return, for each float, whether it is a whole number that is small enough to be exact."""
    return (np.floor(floats) == floats) & (abs(floats) <= _MAX_EXACT_INTEGER)


def _as_integers(values: Column, name: str, origin: Origin, expected: str) -> Column:
    if values.dtype.kind in "fu":
        origin.refuse(~is_exact_integer(values.astype(np.float64)), name, values, expected)
    return values.astype(np.int64, copy=False)
