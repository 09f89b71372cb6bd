"""Tile coding, with optional hashing."""

from __future__ import annotations

import hashlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeGuard, cast

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from offpol_agents.features.sparse import Indices, SparseVector, binary, from_dense
from offpol_gym import checks
from offpol_gym.checks import Array

Bounds = Sequence[Sequence[float] | None] | Mapping[int, Sequence[float]]

_MAX_SIZE = 10_000_000
_MAX_HASHED_SIZE = 2**30


class TileCoder:
    """Tile coding: binary features with one active tile in each of `num_tilings` offset grids.

    Tiling k is shifted by k/num_tilings of a tile times (1, 3, 5, ...) along successive dimensions, so that
    generalization is not smeared along the diagonal. Observations out of bounds fall in the edge tiles.
    Since `num_tilings` features are active, divide the step size by it.

    Give it to a learner as `features=`, or call it with an observation to get the features as a dense array.

    Args:
        space: the `Box` of observations.
        num_tilings: the number of grids. At least four times the number of dimensions works best.
        tiles: the number of tiles along each dimension of a grid: one number, or one for each dimension.
        bounds: (low, high) for each dimension, with None for the space's own; or a dict from dimension to
            (low, high). Unbounded dimensions need them.
        size: the number of features. If there are more tiles than that, they are hashed, in the same way on every
            machine and in every run. By default there is one feature for each tile.

    Attributes:
        num_tilings: the number of grids.
        size: the number of features.
        observation_shape: the shape of one observation.
        digest: a hash of everything that determines the features. It tells whether saved weights belong to them.
    """

    # A rollout sweep hashes all the attributes of a user's subclass, so renaming even a private one would stop its
    # results folder from resuming. Names with two underscores are mangled so that a subclass can't clash with them.
    observation_shape: tuple[int, ...] | None = None
    digest: str | None = None
    __hashed = False

    def __init_subclass__(cls, **options: object) -> None:
        """If a subclass overrides only `__call__`, derive its `sparse` from that, so that the two agree."""
        super().__init_subclass__(**options)
        if cls.__call__ is not TileCoder.__call__ and cls.sparse is TileCoder.sparse:
            cls.sparse = _sparse_from_dense  # type: ignore[method-assign,assignment]

    def __init__(
        self,
        space: spaces.Space[Any],
        num_tilings: int,
        tiles: int | Sequence[int],
        bounds: Bounds | None = None,
        *,
        size: int | None = None,
    ) -> None:
        if not isinstance(space, spaces.Box):
            raise ValueError(f"space must be a Box, got {space}")
        self._low, high = _resolve_bounds(space, bounds)
        dimensions = len(high)
        self.num_tilings = n = checks.integer("num_tilings", num_tilings, 1)
        counts = [checks.integer("tiles", count, 1) for count in np.atleast_1d(tiles).tolist()]
        if len(counts) not in (1, dimensions):
            raise ValueError(f"tiles must be one number or {dimensions} of them, got {tiles!r}")
        counts *= dimensions // len(counts)
        total = n * math.prod(counts)
        if size is None and total > _MAX_SIZE:
            raise ValueError(
                f"num_tilings and tiles give {total:,} features; the limit is {_MAX_SIZE:,}. Pass size= to hash them"
            )
        self.size = total if size is None else checks.integer("size", size, 1, _MAX_HASHED_SIZE)
        self.__hashed = total > self.size
        self.observation_shape = space.shape

        # A stride that shares a factor with n would give several tilings the same offset.
        strides = itertools.islice((odd for odd in itertools.count(1, 2) if math.gcd(odd, n) == 1), dimensions)
        self._offsets = np.outer(np.arange(n), list(strides)) % n / n
        self._last = np.array(counts) - 1  # the coordinate of the last tile along each dimension
        self._span = high - self._low
        self._scale = self._last + 1 / n  # tiles are widened so that shifted grids still cover the range

        # A tile's number is _firsts[tiling] + coordinates @ _places. For hashing, both are pseudorandom.
        if self.__hashed:
            keys = _splitmix64(np.arange(1, dimensions + n + 1)).view(np.int64)
            self._places = keys[:dimensions]
            self._firsts = keys[dimensions:]
        else:
            self._places = np.cumprod([1, *counts[:-1]])
            self._firsts = np.arange(n) * math.prod(counts)

        definition = [self._low.astype(np.float32).tolist(), high.astype(np.float32).tolist(), counts, n, self.size]
        self.digest = hashlib.sha256(repr(definition).encode()).hexdigest()[:16]

    def __call__(self, obs: ArrayLike) -> Array:
        """Compute the features of one observation as a dense array.

        Args:
            obs: the observation.

        Returns:
            An array of length `size`. Active tiles that hash to the same feature add up.
        """
        return np.bincount(self.__active_tiles(obs), np.ones(len(self._firsts)), self.size).astype(
            np.float64, copy=False
        )

    def sparse(self, obs: ArrayLike) -> SparseVector:
        """Compute the features of one observation as a sparse vector. Learners call this by themselves.

        Args:
            obs: the observation.

        Returns:
            The same features as a call gives, at a cost that does not depend on `size`.
        """
        return self.__to_sparse(self.__active_tiles(obs))

    def sparse_batch(self, observations: ArrayLike) -> list[SparseVector]:
        """Compute the sparse features of many observations, several times faster than one at a time.

        Args:
            observations: the observations, along the first axis.

        Returns:
            What `sparse` gives for each of them.
        """
        if not is_unmodified_tile_coder(self):
            return [self.sparse(obs) for obs in cast(Any, observations)]
        points = checks.finite_array("the observations", observations)
        width = len(self._low)
        if not points.ndim or points.size != len(points) * width:
            raise ValueError(f"each observation must be {width} numbers, got a batch of shape {points.shape}")
        return [self.__to_sparse(active) for active in self.__tiles_at(points.reshape(-1, 1, width))]

    def __to_sparse(self, active: Indices) -> SparseVector:
        # Unhashed tiles are already sorted, and they are in range unless a subclass has changed the size.
        if not self.__hashed and active[-1] < self.size:
            return binary(active, int(self.size))
        return SparseVector(active, self.size)

    def __active_tiles(self, obs: ArrayLike) -> Indices:
        point = checks.array("the observation", obs).ravel()
        if point.shape != self._low.shape or not checks.within(point, -np.inf, np.inf):
            raise ValueError(f"the observation must be {len(self._low)} finite numbers, got {obs!r}")
        return self.__tiles_at(point)

    def __tiles_at(self, points: Array) -> Indices:
        """The active feature in each tiling, for one flat point or for n points in the shape (n, 1, width)."""
        position = np.minimum(np.maximum((points - self._low) / self._span, 0.0), 1.0) * self._scale
        coordinates = np.minimum((position + self._offsets).astype(np.int64), self._last)
        tile_numbers = self._firsts + coordinates @ self._places
        if self.__hashed:
            return (_splitmix64(tile_numbers) % np.uint64(self.size)).view(np.int64)
        return tile_numbers


def _sparse_from_dense(coder: TileCoder, obs: ArrayLike) -> SparseVector:
    return from_dense(coder(obs))


def _splitmix64(numbers: NDArray[np.int64]) -> NDArray[np.uint64]:
    """SplitMix64's mixing function. Saved weights depend on it, so it must never change."""
    bits: NDArray[Any] = numbers.astype(np.uint64)
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return bits ^ (bits >> 31)


def is_unmodified_tile_coder(features: object) -> TypeGuard[TileCoder]:
    """Whether this is a `TileCoder` whose features no subclass has changed."""
    if not isinstance(features, TileCoder) or "sparse" in vars(features):
        return False
    return type(features).__call__ is TileCoder.__call__ and type(features).sparse is TileCoder.sparse


def _resolve_bounds(space: spaces.Box, bounds: Bounds | None) -> tuple[Array, Array]:
    """The low and the high limit of each dimension: from `bounds` where it gives them, and otherwise from the space."""
    limits = np.column_stack([space.low.ravel(), space.high.ravel()]).astype(np.float64)
    if bounds is not None and not isinstance(bounds, Mapping) and len(bounds) != len(limits):
        raise ValueError(f"bounds must hold (low, high) or None for each of {len(limits)} dimensions, got {bounds!r}")
    if bounds is None:
        bounds = {}
    overrides = bounds.items() if isinstance(bounds, Mapping) else enumerate(bounds)
    for dimension, pair in overrides:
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
