"""Check a column of actions that are arrays: those of a `Box`, `MultiDiscrete` or `MultiBinary` space."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column
from offpol_gym.distributions import Actions


def is_array_space(space: spaces.Space[Any] | None) -> bool:
    """Return whether an action space is known, and its actions are arrays."""
    return space is not None and not isinstance(space, spaces.Discrete)


def shape_fits(actual: tuple[int, ...], expected: tuple[int, ...]) -> bool:
    """Return whether an action of the actual shape can safely be reshaped to the expected one.

    It may come flat, or differ in axes of length 1. In any other shape, its components may be in another order.
    """
    if math.prod(actual) != math.prod(expected):
        return False
    long_axes = [size for size in actual if size != 1]
    return len(long_axes) < 2 or long_axes == [size for size in expected if size != 1]


@np.errstate(invalid="ignore")
def checked(flat: Column, names: Sequence[str], origin: Origin, space: spaces.Space[Any] | None) -> Column:
    """Check that the actions are in their space.

    Args:
        flat: (n, size), the actions laid flat.
        names: the column that each of an action's components came from.
        origin: where the rows came from.
        space: the action space. None stands for a `Box` whose bounds are unknown.

    Returns:
        (n, size) integers; or, for a `Box`, floats, clipped where rounding had put them just outside it.
    """
    if space is None:
        _refuse(~np.isfinite(flat), flat, names, origin, "a finite number", None)
        return flat
    actions = Actions(space)
    if not actions.continuous:
        inside = (flat >= actions.low) & (flat <= actions.high) & (flat % 1 == 0)
        _refuse(~inside, flat, names, origin, f"an integer from {{:.0f}} to {{:.0f}}, as in {space}", actions)
        return flat.astype(np.int64, copy=False)
    inside = np.isfinite(flat) & (abs(flat - actions.clip(flat)) <= _bound_tolerance(actions))
    expected = (
        f"a finite number from {{:.7g}} to {{:.7g}}, as in {space}. Log the action as the env got it, once clipped"
    )
    _refuse(~inside, flat, names, origin, expected, actions)
    return actions.clip(flat).astype(flat.dtype if flat.dtype.kind == "f" else np.float64, copy=False)


def _bound_tolerance(actions: Actions) -> Column:
    """Return how far outside the box each component may lie. It is the same for the actions that a learner sees."""
    return np.nan_to_num(np.fmax(actions.inner_low - actions.low, actions.high - actions.inner_high))


def _refuse(
    wrong: Column, flat: Column, names: Sequence[str], origin: Origin, expected: str, actions: Actions | None
) -> None:
    """Raise for the first wrong component, if any. `expected` is a template into which its two bounds are put."""
    if wrong.any():
        _, component = np.argwhere(wrong)[0]
        bounds = () if actions is None else (actions.low[component], actions.high[component])
        origin.refuse(wrong[:, component], names[component], flat[:, component], expected.format(*bounds))
