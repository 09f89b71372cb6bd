"""Distributions on a box, whose numbers are independent. Each has a density inside, and may have mass on the bounds."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions, unbounded
from offpol_gym.distributions.base import DETERMINISTIC, BoundDistribution

_LOG_ROOT_TAU = 0.5 * math.log(math.tau)
_FEW = 24
_SATURATED = 1e-5  # nearer than this to ±1, float32 rounds a tanh too coarsely to give it a density


@functools.cache
def _special() -> Any:
    from scipy import special

    return special


def log_normal(x: Array, mean: Array, std: Array) -> Array:
    z = (x - mean) / std
    return -0.5 * z * z - np.log(std) - _LOG_ROOT_TAU


class _OnBox(BoundDistribution):
    def _log_inside(self, points: Array) -> Array:
        raise NotImplementedError

    def _log_masses(self) -> tuple[Any, Any]:
        """On the lower and the upper bound."""
        return -np.inf, -np.inf

    def log_probs(self, points: Array) -> Array:
        logs = self._log_inside(points)
        below, above = points <= self.actions.inner_low, points >= self.actions.inner_high
        if np.count_nonzero(below) or np.count_nonzero(above):
            lower, upper = self._log_masses()
            logs = np.where(below, lower, np.where(above, upper, logs))
        return np.add.reduce(logs, -1)

    def _unit(self, points: Array) -> tuple[Array, Array]:
        """The points in units where the box is [-1, 1], and the size of that unit."""
        half = (self.actions.high - self.actions.low) / 2
        return (points - self.actions.low) / half - 1, half

    def _from_unit(self, unit: Array) -> Array:
        low, high = self.actions.low, self.actions.high
        return np.where(unit >= 1, high, np.maximum(low + (unit + 1) / 2 * (high - low), low))


class Gaussian(_OnBox):
    """A policy for `Box` actions: independent normal numbers, clipped to the env's box.

    It has a density inside the box and a mass on each bound. By itself it knows no box, and is not clipped; the
    copy in `info` is.

    >>> round(Gaussian(0.0, 1.0).log_prob(0.0), 4)
    -0.9189

    Args:
        mean: a number, or an array in the shape of an action. In a `PredictionSet` it may have K in front.
        std: the standard deviation, above 0, in the same way.
    """

    clipped = True
    _placed = True  # unless `__init__` made it

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.parameters = checks.array("mean", mean), checks.array("std", std)
        if not checks.within(self.parameters[0], -math.inf, math.inf) or not self.parameters[0].size:
            raise ValueError(f"a Gaussian's mean must be finite, got {mean!r}")
        if not checks.within(self.parameters[1], math.ulp(0), math.inf) or not self.parameters[1].size:
            hint = f". {DETERMINISTIC}" if self.parameters[1].min(initial=1) == 0 else " (not its log)"
            raise ValueError(f"a Gaussian's std must be finite and above 0, got {std!r}{hint}")
        self._placed = False

    @classmethod
    def of(cls, actions: Actions, mean: Array, std: Array) -> Gaussian:
        """Clipped to a box, from parameters that are already checked and flat."""
        placed = cls.__new__(cls)
        placed.actions, placed.parameters = actions, (mean, std)
        return placed

    def __getattr__(self, name: str) -> Any:
        """Most Gaussians are put on an env's box at once, so the boundless one is made only if it is asked for."""
        if name != "actions" or "parameters" not in vars(self):
            raise AttributeError(f"'Gaussian' object has no attribute {name!r}")
        return unbounded(np.broadcast_shapes(*(parameter.shape for parameter in self.parameters)))

    @property
    def mean(self) -> Array:
        """Before clipping."""
        return self._shaped(self.parameters[0])

    @property
    def std(self) -> Array:
        """Before clipping."""
        return self._shaped(self.parameters[1])

    def _shaped(self, parameter: Array) -> Array:
        if not self._placed:
            return np.broadcast_to(parameter, parameter.shape)
        rows = parameter.shape[:-1]
        return np.broadcast_to(parameter, (*rows, self.actions.size)).reshape(*rows, *self.actions.shape)

    def on(self, actions: Actions, rows: int | None, name: str) -> Gaussian:
        """This Gaussian, clipped to a box. It may stand for `rows` policies."""
        if self._placed:
            if self.actions != actions:
                raise ValueError(f"{name} is clipped to {self.actions}, and the actions here are {actions}")
            return self
        mean, std = self.parameters
        return self.of(actions, _flat(mean, actions, rows, "mean", name), _flat(std, actions, rows, "std", name))

    def log_prob(self, action: Any) -> float:
        """The log of an action's density. Once clipped, a number on a bound counts the mass there."""
        if self._placed:
            return super().log_prob(action)
        return float(log_normal(checks.finite_array("action", action), *self.parameters).sum())

    def log_at(self, point: Array) -> Any:
        """Python is several times quicker than NumPy for a few numbers."""
        (mean, std), size = self.parameters, len(point)
        if size > _FEW or mean.ndim > 1 or std.ndim > 1:
            return super().log_at(point)
        total = 0.0
        for i, (low, high) in enumerate(self.actions.inner):
            x, s = point.item(i), std.item(i % std.size)  # one parameter may stand for all
            m = mean.item(i % mean.size)
            if x <= low:
                total += float(_special().log_ndtr((self.actions.low.item(i) - m) / s))
            elif x >= high:
                total += float(_special().log_ndtr((m - self.actions.high.item(i)) / s))
            else:
                z = (x - m) / s
                total -= 0.5 * z * z + math.log(s) + _LOG_ROOT_TAU
        return total

    def _log_inside(self, points: Array) -> Array:
        return log_normal(points, *self.parameters)

    def _log_masses(self) -> tuple[Array, Array]:
        (mean, std), log_cdf = self.parameters, _special().log_ndtr
        return log_cdf((self.actions.low - mean) / std), log_cdf((mean - self.actions.high) / std)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        actions = self.actions
        mean, std = (
            self.parameters if self._placed else (each.ravel() for each in np.broadcast_arrays(*self.parameters))
        )
        return actions.clip(mean + std * rng.standard_normal((count, actions.size)))

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, std={self.std.tolist()})"


def _flat(parameter: Array, actions: Actions, rows: int | None, what: str, name: str) -> Array:
    if parameter.size == 1 or parameter.shape in (actions.shape, (1, *actions.shape)):
        return parameter.ravel()
    if rows and parameter.shape in ((rows, *actions.shape), (rows, 1), (rows,) if actions.size == 1 else None):
        return parameter.reshape(rows, -1)
    shapes = f"{actions.shape} or {(rows, *actions.shape)}" if rows else f"{actions.shape}"
    raise ValueError(f"the {what} in {name} must be a number or have shape {shapes}, got shape {parameter.shape}")


class Uniform(_OnBox):
    """Over a bounded box. It has no mass on the bounds."""

    def __init__(self, actions: Actions) -> None:
        self.actions, self._log_widths = actions, np.log(actions.high - actions.low)
        self._log_volume = float(self._log_widths.sum())

    def log_at(self, point: Array) -> float:
        for x, (low, high) in zip(point.tolist(), self.actions.inner, strict=True):
            if not low < x < high:
                return -math.inf
        return -self._log_volume

    def _log_inside(self, points: Array) -> Array:
        return 0 * points - self._log_widths

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        low, high = self.actions.low, self.actions.high
        return self.actions.off_bounds(low + (high - low) * rng.random((count, self.actions.size)))


class Squashed(_OnBox):
    """The tanh of a Gaussian, rescaled to the box, as in SAC. Where the tanh saturates, it is on the bound."""

    clipped = True
    _LIMIT = math.atanh(1 - _SATURATED)

    def __init__(self, actions: Actions, mean: Array, std: Array) -> None:
        self.actions, self.parameters = actions, (mean, std)

    def settled(self, point: Array) -> Array:
        unit, _ = self._unit(point)
        return np.where(abs(unit) < 1 - _SATURATED, point, np.where(unit > 0, self.actions.high, self.actions.low))

    def log_probs(self, points: Array) -> Array:
        return super().log_probs(self.settled(points))

    def _log_inside(self, points: Array) -> Array:
        unit, half = self._unit(points)
        unit = unit.clip(_SATURATED - 1, 1 - _SATURATED)
        return log_normal(np.arctanh(unit), *self.parameters) - np.log(half * (1 - unit * unit))

    def _log_masses(self) -> tuple[Array, Array]:
        (mean, std), log_cdf = self.parameters, _special().log_ndtr
        return log_cdf((-self._LIMIT - mean) / std), log_cdf((mean - self._LIMIT) / std)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        mean, std = self.parameters
        return self.settled(self._from_unit(np.tanh(mean + std * rng.standard_normal((count, self.actions.size)))))


class NoisyUniform(_OnBox):
    """A uniform draw plus Gaussian noise, clipped, as in TD3's warm-up. The noise is in units where the box is ±1."""

    clipped = True

    def __init__(self, actions: Actions, mean: Array, std: Array) -> None:
        self.actions, self.parameters = actions, (mean, std)

    def _log_inside(self, points: Array) -> Array:
        (mean, std), cdf = self.parameters, _special().ndtr
        unit, half = self._unit(points)
        distance = abs(unit - mean)
        return _log((cdf((1 - distance) / std) - cdf((-1 - distance) / std)) / (2 * half))

    def _log_masses(self) -> tuple[Array, Array]:
        mean, std = self.parameters

        def area(z: Array) -> Array:
            """Under the normal cdf, up to z."""
            return z * _special().ndtr(z) + np.exp(-0.5 * z * z - _LOG_ROOT_TAU)

        lower, upper = (_log(std / 2 * (area(shift / std) - area((shift - 2) / std))) for shift in (-mean, mean))
        return lower, upper

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        (mean, std), shape = self.parameters, (count, self.actions.size)
        return self._from_unit(rng.uniform(-1, 1, shape) + mean + std * rng.standard_normal(shape))


@np.errstate(divide="ignore")
def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 0))
