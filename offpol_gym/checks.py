"""Argument checks whose errors name the argument and what is allowed."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Array = NDArray[np.float64]

# Loose enough for a float32 softmax, tight enough to catch 0.33 written for a third.
SUM_TOLERANCE = 1e-5


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf, inf: bool = False) -> float:
    """`value` as a float in [low, high]. Infinity passes only if `inf` is set."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if real and low <= value <= high and (inf or math.isfinite(value)):
        return float(value)
    if high < math.inf:
        allowed = f"a number in [{low:g}, {high:g}]"
    else:
        allowed = ("a number" if inf else "a finite number") + (f" >= {low:g}" if low > -math.inf else "")
    raise ValueError(f"{name} must be {allowed}, got {value!r}")


def integer(name: str, value: Any, low: int = 0, high: int | None = None) -> int:
    """`value` as an int in [low, high]."""
    try:
        result = operator.index(value)
    except TypeError:
        pass
    else:
        if low <= result and (high is None or result <= high) and not isinstance(value, bool):
            return result
    allowed = f">= {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def array(name: str, value: Any) -> Array:
    """A float64 copy of `value`."""
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None


def finite_array(name: str, value: Any) -> Array:
    result = array(name, value)
    if not np.isfinite(result).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(result)))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at index {where}")
    return result


def distribution(name: str, value: Any, size: int | None = None) -> Array:
    """A float64 copy of a probability vector, with rounding in its sum removed."""
    result = array(name, value)
    if result.ndim != 1 or not result.size or size not in (None, result.size):
        raise ValueError(
            f"{name} must hold one probability for each action, shape ({size or 'actions'},), got shape {result.shape}"
        )
    entries = result.tolist()
    total = sum(entries)
    if not (min(entries) >= 0 and abs(total - 1) <= SUM_TOLERANCE):
        hint = " (are these log-probabilities?)" if min(entries) < 0 else ""
        raise ValueError(f"{name} must be probabilities >= 0 that sum to 1, got {entries}{hint}")
    return result / total if abs(total - 1) > 1e-12 else result


def discrete_actions(space: Any) -> range:
    """The actions of a `Discrete` space."""
    if not isinstance(space, spaces.Discrete):
        raise ValueError(f"the action space must be Discrete, got {space}; other spaces are not supported")
    return range(int(space.start), int(space.start + space.n))


def action_index(action: Any, actions: range) -> int:
    """Where `action` stands in a probability vector."""
    return integer("action", action, actions.start, actions.stop - 1) - actions.start
