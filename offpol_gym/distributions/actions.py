"""`Actions`, which checks and flattens the actions of a `Box`, `MultiDiscrete` or `MultiBinary` space."""

import math
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # relative. Agents compute in float32, whatever the box's dtype.
_MAX_TOLERANCE = 1e-3  # the tolerance at a bound is at most this fraction of the box's width
_UNBOUNDED = 1e30  # a bound this large counts as infinite, since some envs write the largest float32 for "no bound"


class Actions:
    """An action space whose actions are arrays. It converts between actions and *points*, their flat float64 form.

    A clipped distribution has probability mass on the bounds of a box, so it matters whether a component is on a bound.
    It counts as on one if it is within float32 rounding of it, on either side.

    Attributes:
        shape: the shape of an action.
        size: the number of components in an action.
        dtype: the dtype of an action.
        continuous: whether the space is a `Box`.
        low: (size,), the least value of each component.
        high: (size,), the greatest value of each component.
        bounded: whether all the bounds are finite.
        inner_low: (size,). A component at or below this is on its lower bound.
        inner_high: (size,). A component at or above this is on its upper bound.
        inner: a list of each component's (inner_low, inner_high), which is faster to loop over.
    """

    def __init__(self, space: object) -> None:
        if isinstance(space, spaces.Box) and space.dtype.kind == "f":
            low = space.low
            high = space.high
        elif isinstance(space, spaces.MultiDiscrete):
            low = space.start
            high = space.start + space.nvec - 1
        elif isinstance(space, spaces.MultiBinary):
            low = np.zeros(space.shape)
            high = np.ones(space.shape)
        else:
            raise ValueError(
                f"the action space must be Discrete, MultiDiscrete, MultiBinary or a Box of floats, got {space}. "
                "Convert it to one of those with gymnasium.wrappers.TransformAction"
            )
        self.shape: tuple[int, ...] = space.shape
        self.size = math.prod(self.shape)
        self.dtype = np.dtype(space.dtype)
        self.continuous = isinstance(space, spaces.Box)
        self.low = _flat_bounds(low)
        self.high = _flat_bounds(high)
        self.bounded = bool(np.isfinite(self.low).all() and np.isfinite(self.high).all())
        self._description = str(space)
        if self.continuous and not (self.low < self.high).all():
            raise ValueError(
                f"a component of the actions of {space} has low == high, so it has no density. "
                "Leave it out with gymnasium.wrappers.TransformAction"
            )

        rounding = _ROUNDING if self.continuous else 0.0
        magnitudes = np.nan_to_num(np.abs([self.low, self.high]), posinf=0.0)
        widths = np.minimum(self.high - self.low, _UNBOUNDED)
        low_tolerance, high_tolerance = np.minimum(rounding * magnitudes, _MAX_TOLERANCE * widths)
        self.inner_low = self.low + low_tolerance
        self.inner_high = self.high - high_tolerance
        self.inner = list(zip(self.inner_low.tolist(), self.inner_high.tolist(), strict=True))
        # Rescaling from [-1, 1] can overshoot either bound by the rounding error of the larger one.
        overshoot = np.maximum(low_tolerance, high_tolerance)
        self._outer_bounds = list(zip((self.low - overshoot).tolist(), (self.high + overshoot).tolist(), strict=True))

    def __repr__(self) -> str:
        return self._description

    def __eq__(self, other: object) -> bool:
        """Compare the shapes and the bounds, but not the dtypes."""
        if self is other:
            return True
        if not isinstance(other, Actions) or self.shape != other.shape or self.continuous != other.continuous:
            return False
        return _same_bounds(self.low, other.low) and _same_bounds(self.high, other.high)

    def __hash__(self) -> int:
        return hash((self.shape, self.continuous))

    def point(self, action: object, name: str = "action") -> Array:
        """Check that an action is in the space, and return it as a point. Error messages call it `name`."""
        array = checks.array(name, action)
        if array.shape != self.shape and array.squeeze().shape != tuple(n for n in self.shape if n != 1):
            raise ValueError(f"{name} must have shape {self.shape}, as in {self}, got shape {array.shape}")
        point = array.ravel()
        for value, (low, high) in zip(point.tolist(), self._outer_bounds, strict=True):
            if not (low <= value <= high and math.isfinite(value) and (self.continuous or value.is_integer())):
                message = f"{name} must lie in {self}, got {array}"
                if self.continuous and not math.isnan(value):
                    message += ". Clip it to the box, as a Gaussian's own draws are"
                raise ValueError(message)
        return point

    def action(self, point: Array) -> NDArray[Any]:
        """Convert a point to an action with the space's shape and dtype."""
        return point.reshape(self.shape).astype(self.dtype)

    def clip(self, points: Array) -> Array:
        """Clip points to the bounds."""
        return np.minimum(np.maximum(points, self.low), self.high)

    def on_bound(self, points: Array) -> NDArray[np.bool_]:
        """Return a mask of the components that are on a bound."""
        return (points <= self.inner_low) | (points >= self.inner_high)

    def off_bounds(self, points: Array) -> Array:
        """Move components that are on a bound of a box to just inside it.

        A distribution with no mass on the bounds needs this, or rounding would put some of its samples there.
        """
        if not self.continuous:
            return points
        with np.errstate(invalid="ignore"):
            lowest_inside = np.nextafter(self.inner_low.astype(self.dtype), np.inf)
            highest_inside = np.nextafter(self.inner_high.astype(self.dtype), -np.inf)
        return np.minimum(np.maximum(points, lowest_inside), highest_inside)


def _flat_bounds(bounds: ArrayLike) -> Array:
    flat = np.ravel(bounds).astype(np.float64)
    return np.where(abs(flat) < _UNBOUNDED, flat, np.copysign(np.inf, flat))


def _same_bounds(first: Array, second: Array) -> bool:
    return first.tobytes() == second.tobytes() or np.allclose(first, second, rtol=_ROUNDING, atol=0)


def choice_counts(actions: Actions) -> list[int]:
    """Return the number of choices for each component of a `MultiDiscrete` or `MultiBinary` action."""
    return (actions.high - actions.low + 1).astype(int).tolist()


def unbounded(shape: tuple[int, ...]) -> Actions:
    """Return the actions of a float64 box of this shape that has no bounds."""
    return Actions(spaces.Box(-np.inf, np.inf, shape, np.float64))


def actions_of(space: object) -> range | Actions:
    """Describe a supported action space: as a `range` if it is `Discrete`, and as `Actions` otherwise."""
    return checks.discrete_actions(space) if isinstance(space, spaces.Discrete) else Actions(space)
