"""Functions from an observation to a feature vector."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.checks import Array

Features = Callable[[Any], ArrayLike]
Bounds = Sequence[Sequence[float] | None] | Mapping[int, Sequence[float]]

_MAX_SIZE = 10_000_000


@dataclass(frozen=True)
class OneHot:
    size: int
    start: int = 0

    def __call__(self, obs: Any) -> Array:
        x = np.zeros(self.size)
        x[checks.integer("the observation", obs, self.start, self.start + self.size - 1) - self.start] = 1
        return x


def default_features(space: spaces.Space[Any]) -> Features | None:
    """One-hot for `Discrete`. None, which means the observation itself, for a `Box`."""
    if isinstance(space, spaces.Discrete):
        return OneHot(int(space.n), int(space.start))
    if isinstance(space, spaces.Box | spaces.MultiBinary):
        return None
    raise ValueError(f"observations in {space} need features=, a function from the observation to a vector")


class TileCoder:
    """Binary features with one active tile in each of `num_tilings` offset grids.

    Tiling k is shifted by k/num_tilings of a tile times (1, 3, 5, ...) along successive dimensions, so that
    generalisation is not smeared along the diagonal. Observations out of bounds fall in the edge tiles.
    Since `num_tilings` features are active, divide the step size by it.

    Args:
        space: the `Box` of observations.
        num_tilings: how many grids. At least four times the number of dimensions works best.
        tiles: tiles along each dimension of a grid: one number, or one for each dimension.
        bounds: (low, high) for each dimension, with None for the space's own; or a dict from dimension to
            (low, high). Unbounded dimensions need them.
    """

    def __init__(
        self, space: spaces.Space[Any], num_tilings: int, tiles: int | Sequence[int], bounds: Bounds | None = None
    ) -> None:
        if not isinstance(space, spaces.Box):
            raise ValueError(f"space must be a Box, got {space}")
        self._low, high = _limits(space, bounds)
        dimensions = len(high)
        self.num_tilings = n = checks.integer("num_tilings", num_tilings, 1)
        counts = [checks.integer("tiles", count, 1) for count in np.atleast_1d(tiles).tolist()]
        if len(counts) not in (1, dimensions):
            raise ValueError(f"tiles must be one number or {dimensions} of them, got {tiles!r}")
        counts *= dimensions // len(counts)
        self.size = n * math.prod(counts)
        if self.size > _MAX_SIZE:
            raise ValueError(f"num_tilings and tiles give {self.size:,} features; the limit is {_MAX_SIZE:,}")
        # A stride that shares a factor with n would give several tilings the same offset.
        strides = itertools.islice((odd for odd in itertools.count(1, 2) if math.gcd(odd, n) == 1), dimensions)
        self._offsets = np.outer(np.arange(n), list(strides)) % n / n
        self._last = np.array(counts) - 1
        self._span = high - self._low
        self._scale = self._last + 1 / n  # tiles are widened so that shifted grids still cover the range
        self._places = np.cumprod([1, *counts[:-1]])
        self._firsts = np.arange(n) * math.prod(counts)

    def __call__(self, obs: ArrayLike) -> Array:
        point = np.asarray(obs, dtype=np.float64).ravel()
        if point.shape != self._low.shape or not np.isfinite(point).all():
            raise ValueError(f"the observation must be {len(self._low)} finite numbers, got {obs!r}")
        position = np.minimum(np.maximum((point - self._low) / self._span, 0), 1) * self._scale
        tile = np.minimum((position + self._offsets).astype(np.intp), self._last)
        x = np.zeros(self.size)
        x[self._firsts + tile @ self._places] = 1
        return x


def _limits(space: spaces.Box, bounds: Bounds | None) -> tuple[Array, Array]:
    limits = np.column_stack([space.low.ravel(), space.high.ravel()]).astype(np.float64)
    if bounds is not None and not isinstance(bounds, Mapping) and len(bounds) != len(limits):
        raise ValueError(f"bounds must hold (low, high) or None for each of {len(limits)} dimensions, got {bounds!r}")
    given = bounds.items() if isinstance(bounds, Mapping) else enumerate(() if bounds is None else bounds)
    for dimension, pair in given:
        if pair is not None:
            if np.shape(pair) != (2,):
                raise ValueError(f"bounds[{dimension}] must be (low, high), got {pair!r}")
            limits[checks.integer("a dimension in bounds", dimension, 0, len(limits) - 1)] = pair
    for dimension, (low, high) in enumerate(limits):
        if not -1e30 < low < high < 1e30:  # some envs write the largest float32 for infinity
            raise ValueError(
                f"dimension {dimension} runs from {low:g} to {high:g}; tiles need finite limits with "
                f"low < high, so pass bounds={{{dimension}: (low, high)}}"
            )
    return limits[:, 0], limits[:, 1]
