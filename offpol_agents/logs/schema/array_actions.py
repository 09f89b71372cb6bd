"""Check a column of `Box`, `MultiDiscrete` or `MultiBinary` actions."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.messages import Column, Origin
from offpol_gym.distributions import Actions


def is_space(space: Any) -> bool:
    return space is not None and not isinstance(space, spaces.Discrete)


def fits(found: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """An action may come flat, or with axes of length 1. In any other shape its numbers may be in another order."""
    long_axes = [size for size in found if size != 1]
    return math.prod(found) == math.prod(shape) and (len(long_axes) < 2 or long_axes == [n for n in shape if n != 1])


@np.errstate(invalid="ignore")
def checked(flat: Column, names: Sequence[str], origin: Origin, space: Any) -> Column:
    """`flat` is (n, size), and `names` has the column of each number. No space stands for a box of unknown bounds."""
    if space is None:
        _refuse(~np.isfinite(flat), flat, names, origin, "a finite number", None)
        return flat
    actions = Actions(space)
    if not actions.continuous:
        inside = (flat >= actions.low) & (flat <= actions.high) & (flat % 1 == 0)
        _refuse(~inside, flat, names, origin, f"an integer from {{:.0f}} to {{:.0f}}, as in {space}", actions)
        return flat.astype(np.int64, copy=False)
    inside = np.isfinite(flat) & (abs(flat - actions.clip(flat)) <= _rounding(actions))
    expected = (
        f"a finite number from {{:.7g}} to {{:.7g}}, as in {space}. Log the action as the env got it, once clipped"
    )
    _refuse(~inside, flat, names, origin, expected, actions)
    return actions.clip(flat).astype(flat.dtype if flat.dtype.kind == "f" else np.float64, copy=False)


def _rounding(actions: Actions) -> Column:
    """How far outside the box each number may lie, as for the actions that a learner sees."""
    return np.nan_to_num(np.fmax(actions.inner_low - actions.low, actions.high - actions.inner_high))


def _refuse(
    wrong: Column, flat: Column, names: Sequence[str], origin: Origin, expected: str, actions: Actions | None
) -> None:
    """`expected` has places for the bounds of the first number that is wrong."""
    for _, k in np.argwhere(wrong)[:1]:
        bounds = () if actions is None else (actions.low[k], actions.high[k])
        origin.refuse(wrong[:, k], names[k], flat[:, k], expected.format(*bounds))
