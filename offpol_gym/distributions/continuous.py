"""Distributions over `Box` actions, whose components are independent.

Each component has a density inside the box, and may have probability mass on its two bounds. An importance sampling
ratio then compares a density with a density, and a mass with a mass.
"""

from __future__ import annotations

import functools
import math
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions, unbounded
from offpol_gym.distributions.base import ADD_NOISE_ADVICE, BoundDistribution

_LOG_SQRT_2PI = 0.5 * math.log(math.tau)
_MAX_SIZE_FOR_PYTHON_LOOP = 24  # for a few components, a Python loop is several times faster than NumPy
_SATURATION_GAP = 1e-5  # closer than this to ±1, float32 rounds a tanh too coarsely to give it a density


@functools.cache
def _scipy_special() -> ModuleType:
    """Import `scipy.special` on first use, so that importing this package does not load SciPy."""
    from scipy import special

    return special


def log_normal(x: Array, mean: Array, std: Array) -> Array:
    """Return the log of the Gaussian density at each entry of `x`."""
    z = (x - mean) / std
    return -0.5 * z * z - np.log(std) - _LOG_SQRT_2PI


class _BoxDistribution(BoundDistribution):
    """The base class of the distributions on a box. A subclass gives its density, and any mass on the bounds."""

    def _log_densities(self, points: Array) -> Array:
        """Return the log-density of each component, as if it were inside the box."""
        raise NotImplementedError

    def _log_masses(self) -> tuple[Array | float, Array | float]:
        """Return the log of each component's probability mass on its lower bound, and on its upper bound."""
        return -np.inf, -np.inf

    def log_probs(self, points: Array) -> Array:
        component_logs = self._log_densities(points)
        on_low = points <= self.actions.inner_low
        on_high = points >= self.actions.inner_high
        if np.count_nonzero(on_low) or np.count_nonzero(on_high):
            log_mass_low, log_mass_high = self._log_masses()
            component_logs = np.where(on_low, log_mass_low, np.where(on_high, log_mass_high, component_logs))
        return np.add.reduce(component_logs, -1)

    def _normalize(self, points: Array) -> tuple[Array, Array]:
        """Rescale points from the box to [-1, 1]. Return them, and the box's half-widths."""
        half_widths = (self.actions.high - self.actions.low) / 2
        return (points - self.actions.low) / half_widths - 1, half_widths

    def _denormalize(self, normalized: Array) -> Array:
        """Rescale points from [-1, 1] to the box, and clip them to it."""
        low = self.actions.low
        high = self.actions.high
        return np.where(normalized >= 1, high, np.maximum(low + (normalized + 1) / 2 * (high - low), low))


class Gaussian(_BoxDistribution):
    """A policy for `Box` actions: a diagonal Gaussian distribution, clipped to the env's box.

    Once clipped, it has a density inside the box and probability mass on each bound. The object that you construct
    knows no box yet, so it is not clipped. The copy that an env puts in `info` is.

    >>> round(Gaussian(0.0, 1.0).log_prob(0.0), 4)
    -0.9189

    Args:
        mean: a number, or an array in the shape of an action. In a `PredictionSet` it may have a leading axis of K.
        std: the standard deviation, above 0, in any shape that `mean` may have.
    """

    clipped = True
    _placed = True  # `__init__` sets this to False; `of` bypasses it

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        means = checks.array("mean", mean)
        stds = checks.array("std", std)
        if not checks.within(means, -math.inf, math.inf) or not means.size:
            raise ValueError(f"a Gaussian's mean must be finite, got {mean!r}")
        if not checks.within(stds, math.ulp(0), math.inf) or not stds.size:
            hint = f". {ADD_NOISE_ADVICE}" if stds.min(initial=1) == 0 else " (not its log)"
            raise ValueError(f"a Gaussian's std must be finite and above 0, got {std!r}{hint}")
        self.parameters = (means, stds)
        self._placed = False  # whether it is bound to a box; a stored sweep hashes this name for a subclass

    @classmethod
    def of(cls, actions: Actions, mean: Array, std: Array) -> Gaussian:
        """Make a Gaussian that is clipped to the box `actions`, from a `mean` and `std` already checked and flat."""
        bound = cls.__new__(cls)
        bound.actions = actions
        bound.parameters = (mean, std)
        return bound

    def __getattr__(self, name: str) -> Any:
        """Give an unbound Gaussian an infinite box as its `actions`. Most are bound at once and never need one."""
        if name != "actions" or "parameters" not in vars(self):
            raise AttributeError(f"'Gaussian' object has no attribute {name!r}")
        return unbounded(np.broadcast_shapes(*(parameter.shape for parameter in self.parameters)))

    @property
    def mean(self) -> Array:
        """The mean before clipping, as a read-only array."""
        mean, _ = self.parameters
        return self._in_action_shape(mean)

    @property
    def std(self) -> Array:
        """The standard deviation before clipping, as a read-only array."""
        _, std = self.parameters
        return self._in_action_shape(std)

    def _in_action_shape(self, parameter: Array) -> Array:
        if not self._placed:
            return np.broadcast_to(parameter, parameter.shape)  # a read-only view
        batch_shape = parameter.shape[:-1]
        return np.broadcast_to(parameter, (*batch_shape, self.actions.size)).reshape(*batch_shape, *self.actions.shape)

    def on(self, actions: Actions, rows: int | None, name: str) -> Gaussian:
        """Return this Gaussian bound to a box, and so clipped to it.

        Args:
            actions: the box.
            rows: K, if the Gaussian may be a batch of K distributions.
            name: what error messages call this policy.
        """
        if self._placed:
            if self.actions != actions:
                raise ValueError(f"{name} is clipped to {self.actions}, but the action space is {actions}")
            return self
        mean, std = self.parameters
        flat_mean = _flat_parameter(mean, actions, rows, "mean", name)
        flat_std = _flat_parameter(std, actions, rows, "std", name)
        return self.of(actions, flat_mean, flat_std)

    def log_prob(self, action: ArrayLike) -> float:
        """Compute the log of an action's density.

        Args:
            action: the action. If the Gaussian is clipped, a component on a bound counts the probability mass there.

        Returns:
            One number for the whole action.
        """
        if self._placed:
            return super().log_prob(action)
        return float(log_normal(checks.finite_array("action", action), *self.parameters).sum())

    def log_at(self, point: Array) -> Any:
        mean, std = self.parameters
        if len(point) > _MAX_SIZE_FOR_PYTHON_LOOP or mean.ndim > 1 or std.ndim > 1:
            return super().log_at(point)
        total = 0.0
        for i, (inner_low, inner_high) in enumerate(self.actions.inner):
            x = point.item(i)
            mu = mean.item(i % mean.size)  # a parameter may have one entry for all the components
            sigma = std.item(i % std.size)
            if x <= inner_low:
                total += float(_scipy_special().log_ndtr((self.actions.low.item(i) - mu) / sigma))
            elif x >= inner_high:
                total += float(_scipy_special().log_ndtr((mu - self.actions.high.item(i)) / sigma))
            else:
                z = (x - mu) / sigma
                total -= 0.5 * z * z + math.log(sigma) + _LOG_SQRT_2PI
        return total

    def _log_densities(self, points: Array) -> Array:
        return log_normal(points, *self.parameters)

    def _log_masses(self) -> tuple[Array, Array]:
        mean, std = self.parameters
        log_cdf = _scipy_special().log_ndtr
        return log_cdf((self.actions.low - mean) / std), log_cdf((mean - self.actions.high) / std)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        actions = self.actions
        mean, std = self.parameters
        if not self._placed:
            mean, std = (parameter.ravel() for parameter in np.broadcast_arrays(mean, std))
        return actions.clip(mean + std * rng.standard_normal((count, actions.size)))

    def __repr__(self) -> str:
        return f"Gaussian(mean={self.mean.tolist()}, std={self.std.tolist()})"


def _flat_parameter(
    parameter: Array, actions: Actions, rows: int | None, parameter_name: str, policy_name: str
) -> Array:
    """Check the shape of a mean or std, and flatten it as a point is. In a batch of `rows`, each row is flattened."""
    if parameter.size == 1 or parameter.shape in (actions.shape, (1, *actions.shape)):
        return parameter.ravel()
    if rows:
        is_batch = parameter.shape in ((rows, *actions.shape), (rows, 1))
        if is_batch or (parameter.shape == (rows,) and actions.size == 1):
            return parameter.reshape(rows, -1)
    allowed = f"{actions.shape} or {(rows, *actions.shape)}" if rows else f"{actions.shape}"
    raise ValueError(
        f"the {parameter_name} in {policy_name} must be a number or have shape {allowed}, got shape {parameter.shape}"
    )


class Uniform(_BoxDistribution):
    """The uniform distribution over a bounded box. It has no probability mass on the bounds."""

    def __init__(self, actions: Actions) -> None:
        self.actions = actions
        self._log_widths = np.log(actions.high - actions.low)
        self._log_volume = float(self._log_widths.sum())

    def log_at(self, point: Array) -> float:
        for x, (inner_low, inner_high) in zip(point.tolist(), self.actions.inner, strict=True):
            if not inner_low < x < inner_high:
                return -math.inf
        return -self._log_volume

    def _log_densities(self, points: Array) -> Array:
        return 0 * points - self._log_widths  # broadcast to the shape of the points

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        low = self.actions.low
        high = self.actions.high
        return self.actions.off_bounds(low + (high - low) * rng.random((count, self.actions.size)))


class Squashed(_BoxDistribution):
    """A squashed Gaussian, as in SAC: the tanh of a Gaussian sample, rescaled to the box.

    A component whose tanh saturates counts as on the bound.

    Args:
        actions: the box.
        mean: the flat mean of the Gaussian, before the tanh.
        std: its flat standard deviation.
    """

    clipped = True
    _SATURATION_POINT = math.atanh(1 - _SATURATION_GAP)

    def __init__(self, actions: Actions, mean: Array, std: Array) -> None:
        self.actions = actions
        self.parameters = (mean, std)

    def settled(self, point: Array) -> Array:
        normalized, _ = self._normalize(point)
        nearest_bound = np.where(normalized > 0, self.actions.high, self.actions.low)
        return np.where(abs(normalized) < 1 - _SATURATION_GAP, point, nearest_bound)

    def log_probs(self, points: Array) -> Array:
        return super().log_probs(self.settled(points))

    def _log_densities(self, points: Array) -> Array:
        normalized, half_widths = self._normalize(points)
        normalized = normalized.clip(_SATURATION_GAP - 1, 1 - _SATURATION_GAP)
        log_jacobian = np.log(half_widths * (1 - normalized * normalized))
        return log_normal(np.arctanh(normalized), *self.parameters) - log_jacobian

    def _log_masses(self) -> tuple[Array, Array]:
        mean, std = self.parameters
        log_cdf = _scipy_special().log_ndtr
        return log_cdf((-self._SATURATION_POINT - mean) / std), log_cdf((mean - self._SATURATION_POINT) / std)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        mean, std = self.parameters
        unsquashed = mean + std * rng.standard_normal((count, self.actions.size))
        return self.settled(self._denormalize(np.tanh(unsquashed)))


class NoisyUniform(_BoxDistribution):
    """A uniform sample plus Gaussian noise, clipped to the box, as in TD3's warm-up.

    Args:
        actions: the box.
        mean: the flat mean of the noise, in units where the box is [-1, 1].
        std: its flat standard deviation, in the same units.
    """

    clipped = True

    def __init__(self, actions: Actions, mean: Array, std: Array) -> None:
        self.actions = actions
        self.parameters = (mean, std)

    def _log_densities(self, points: Array) -> Array:
        mean, std = self.parameters
        cdf = _scipy_special().ndtr
        normalized, half_widths = self._normalize(points)
        distance = abs(normalized - mean)
        return _log_of_nonnegative((cdf((1 - distance) / std) - cdf((-1 - distance) / std)) / (2 * half_widths))

    def _log_masses(self) -> tuple[Array, Array]:
        mean, std = self.parameters

        def log_mass(outward_mean: Array) -> Array:
            """Average the probability that the noise passes a bound over the uniform sample's distance from it."""
            integral = _integrated_normal_cdf(outward_mean / std) - _integrated_normal_cdf((outward_mean - 2) / std)
            return _log_of_nonnegative(std / 2 * integral)

        return log_mass(-mean), log_mass(mean)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        mean, std = self.parameters
        shape = (count, self.actions.size)
        return self._denormalize(rng.uniform(-1, 1, shape) + mean + std * rng.standard_normal(shape))


def _integrated_normal_cdf(z: Array) -> Array:
    """Return the integral of the standard normal CDF from -∞ to z."""
    return z * _scipy_special().ndtr(z) + np.exp(-0.5 * z * z - _LOG_SQRT_2PI)


@np.errstate(divide="ignore")
def _log_of_nonnegative(values: Array) -> Array:
    """Return the log, which is -inf where rounding has left a value at or below 0."""
    return np.log(np.maximum(values, 0))
