"""Argument checks. Each converts a value to a plain type, or raises a `ValueError` that says what is allowed.

The first argument, `name`, is what the error message calls the value. Many of these checks run on every step, so they
try the most common type first.
"""

import decimal
import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

Array = NDArray[np.float64]

# How far probabilities may sum from 1: enough for a float32 softmax, but not for 0.33 written for a third.
SUM_TOLERANCE = 1e-5
# Probabilities whose sum is this close to 1 are not renormalized.
EXACT_SUM_TOLERANCE = 1e-12
_SMALL_ARRAY_SIZE = 32  # up to this size, a list is checked faster than an array


def scalar(value: Any) -> Any:
    """Unwrap a NumPy, pandas or PyTorch object of one element to its Python value. Return anything else as it is."""
    shape = getattr(value, "shape", None)
    if shape is not None and math.prod(shape) == 1 and hasattr(value, "item") and not _is_masked(value):
        return value.item()
    return value


def _is_masked(value: object) -> bool:
    return isinstance(value, np.ndarray) and bool(np.any(getattr(value, "mask", False)))


def number(
    name: str, value: object, low: float = -math.inf, high: float = math.inf, inf: bool = False, flags: bool = False
) -> float:
    """Check a real number, and return it as a float.

    Args:
        name: what the error message calls the value.
        value: the value to check.
        low: the least value allowed.
        high: the greatest value allowed.
        inf: whether to allow an infinite value. NaN is never allowed.
        flags: whether to allow True and False, as 1 and 0.
    """
    plain: Any = value
    is_real = type(plain) is float
    if not is_real:
        plain = scalar(value)
        if isinstance(plain, decimal.Decimal):
            plain = float(plain)
        is_real = isinstance(plain, numbers.Real) and (flags or not isinstance(plain, bool))
    if is_real and low <= plain <= high and (inf or math.isfinite(plain)):
        return float(plain)

    if high < math.inf:
        allowed = f"a number in [{low:g}, {high:g}]"
    else:
        allowed = "a number" if inf else "a finite number"
        if low > -math.inf:
            allowed += f" >= {low:g}"
    raise ValueError(f"{name} must be {allowed}, got {plain!r}")


def integer(name: str, value: object, low: int = 0, high: int | None = None) -> int:
    """Check an integer in [low, high], and return it as an int. There is no upper limit if `high` is None.

    A float such as 2.0 is allowed, because a row of a table has the same type in every column.
    """
    plain = value
    if type(plain) is not int:
        unwrapped = scalar(value)
        is_whole = unwrapped.is_integer() if isinstance(unwrapped, float) else _is_index(unwrapped)
        plain = int(unwrapped) if is_whole else None
    if type(plain) is int and low <= plain and (high is None or plain <= high):
        return plain
    allowed = f">= {low}" if high is None else f"from {low} to {high}"
    raise ValueError(f"{name} must be an integer {allowed}, got {value!r}")


def _is_index(value: object) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and getattr(value, "ndim", 0) == 0


def choice(name: str, value: object, allowed: Collection[str]) -> str:
    """Check that `value` is one of the `allowed` strings, and return it."""
    if isinstance(value, str) and value in allowed:
        return value
    raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, got {value!r}")


def flag(name: str, value: object) -> bool:
    """Check a boolean. It may be True or False, 1 or 0, or None, which `info.get` gives and which means False.

    A plain `bool(value)` would take NaN and the string "False" to be true.
    """
    if value is True or value is False or value is None:
        return bool(value)
    plain = scalar(value)
    if isinstance(plain, numbers.Real) and plain in (0, 1):
        return bool(plain)
    raise ValueError(f"{name} must be True or False, got {value!r}")


def array(name: str, value: object) -> Array:
    """Return a C-ordered float64 copy of an array, a tensor or nested lists. Masked entries become NaN."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(np.float64, order="C")
    if isinstance(value, float | np.floating):
        return np.array(value, np.float64)
    try:
        unconverted = np.asarray(_tensors_to_numpy(value))
        # Refuse complex numbers and times: NumPy would drop an imaginary part, and turn a date into a count of ticks.
        if unconverted.dtype.kind in "cmM":
            raise TypeError(f"it holds {unconverted.dtype}")
        result = unconverted.astype(np.float64, order="C")
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if _is_masked(value):
        return np.where(value.mask, np.nan, result)  # type: ignore[attr-defined]
    return result


def _tensors_to_numpy(value: Any) -> Any:
    """Convert a PyTorch tensor, or each of a list of them, and return anything else as it is.

    NumPy can't read a tensor that has a gradient, has a short float type, or is on another device.
    """
    if isinstance(value, list | tuple) and value and hasattr(value[0], "detach"):
        return [_tensors_to_numpy(item) for item in value]
    if hasattr(value, "detach") and not value.is_complex():
        return value.detach().cpu().double().numpy()
    return value


def within(values: Array, low: float, high: float) -> bool:
    """Return whether all the values are finite and in [low, high]."""
    if 0 < values.size <= _SMALL_ARRAY_SIZE:
        entries = values.ravel().tolist()
        return low <= min(entries) and max(entries) <= high and all(map(math.isfinite, entries))
    smallest = values.min(initial=math.inf)
    largest = values.max(initial=-math.inf)
    return bool(low <= smallest and largest <= high and -math.inf < smallest and largest < math.inf)


def finite_array(name: str, value: object) -> Array:
    """Return a float64 copy as `array` does, and refuse NaN and infinity."""
    result = array(name, value)
    if not np.isfinite(result).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(result)))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at index {index}")
    return result


def distribution(name: str, value: object, size: int | None = None) -> Array:
    """Check a vector of action probabilities, and return a float64 copy that is renormalized to sum to 1.

    `size` is the number of actions, or None if that is not known.
    """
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
    return result / total if abs(total - 1) > EXACT_SUM_TOLERANCE else result


def discrete_actions(space: object) -> range:
    """Check that an action space is `Discrete`, and return its actions, which need not start at 0."""
    if not isinstance(space, spaces.Discrete):
        raise ValueError(f"the action space must be Discrete, got {space}; other spaces are not supported")
    return range(int(space.start), int(space.start + space.n))


def action_index(action: object, actions: range) -> int:
    """Check that `action` is one of `actions`, and return its index in a vector of action probabilities."""
    return integer("action", action, actions.start, actions.stop - 1) - actions.start
