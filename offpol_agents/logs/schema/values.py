"""Check the values in a log's columns, whatever they were read from."""

from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.messages import Column, Origin
from offpol_gym import checks
from offpol_gym.distributions import actions_of

_WHOLE_ARRAYS = (spaces.Box, spaces.Discrete, spaces.MultiBinary, spaces.MultiDiscrete)
_LARGEST_WHOLE = 2**53


def observation_shape(space: spaces.Space[Any]) -> tuple[int, ...]:
    """The shape in which a log holds one observation. A tuple of numbers becomes a vector."""
    if isinstance(space, _WHOLE_ARRAYS):
        return space.shape or ()
    if isinstance(space, spaces.Tuple) and all(isinstance(p, _WHOLE_ARRAYS) and p.shape == () for p in space):
        return (len(space),)
    raise ValueError(
        f"a log holds observations that are arrays, integers or tuples of numbers, not {space}. "
        "Wrap the env in gymnasium.wrappers.FlattenObservation"
    )


def action_space(space: Any) -> Any:
    actions_of(space)
    return space


def observations(values: Column, name: str, origin: Origin, space: spaces.Space[Any] | None) -> Column:
    if values.dtype.kind == "f":
        origin.refuse(~np.isfinite(values), name, values, "finite numbers")
    if space is not None and values.shape[1:] != observation_shape(space):
        raise ValueError(f"{origin.cell(0, name)}: an observation has shape {values.shape[1:]}, unlike {space}")
    if isinstance(space, spaces.Discrete):
        codes = values if values.dtype.kind in "iu" else _whole(values, name, origin, f"an integer in {space}")
        origin.refuse((codes < space.start) | (codes >= space.start + space.n), name, values, f"an integer in {space}")
        return codes
    if space is None and values.dtype.kind == "b" and values.ndim == 1:
        return values.astype(np.int64)
    return values


def actions(values: Column, origin: Origin, space: Any) -> Column:
    """Of a `Discrete` space, which may be unknown."""
    codes = _whole(values, "action", origin, "an integer")
    if space is None:
        advice = "an integer from 0. List the actions in the order that policies use, as in actions=[-1, 0, 1]"
        origin.refuse(codes < 0, "action", values, advice)
    else:
        low, high = int(space.start), int(space.start + space.n - 1)
        origin.refuse((codes < low) | (codes > high), "action", values, f"an action from {low} to {high}")
    return codes


def rewards(values: Column, origin: Origin) -> Column:
    origin.refuse(~np.isfinite(values), "reward", values, "a finite number")
    return values.astype(np.float64, copy=False)


def flags(values: Column, name: str, origin: Origin) -> Column:
    if values.dtype.kind != "b":
        origin.refuse((values != 0) & (values != 1), name, values, "true or false, or 1 or 0")
    return values.astype(bool, copy=False)


def probabilities(values: Column, origin: Origin, densities: bool) -> Column:
    if densities:
        expected = "the density of the action taken, finite and above 0 (not its logarithm)"
        origin.refuse(~((values > 0) & np.isfinite(values)), "behavior_prob", values, expected)
        return values.astype(np.float64, copy=False)
    expected = "the probability of the action taken, above 0 and at most 1 (not its logarithm, nor a percentage)"
    origin.refuse(~((values > 0) & (values <= 1 + checks.SUM_TOLERANCE)), "behavior_prob", values, expected)
    return np.minimum(values, 1, dtype=np.float64)


def _whole(values: Column, name: str, origin: Origin, expected: str) -> Column:
    if values.dtype.kind in "fu":
        exact = values.astype(np.float64)
        origin.refuse(~((np.floor(exact) == exact) & (abs(exact) <= _LARGEST_WHOLE)), name, values, expected)
    return values.astype(np.int64, copy=False)
