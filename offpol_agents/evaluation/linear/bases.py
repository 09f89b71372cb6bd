"""The kinds of state features. Each is called on m observations, and returns an (m, size) matrix."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offpol_agents.evaluation.scan.states import StateTable
from offpol_agents.features import Encoder, Features, SparseVector, Vector
from offpol_gym.checks import Array

Matrix: TypeAlias = Array | sparse.csr_array

_KERNEL_WIDTH = 0.75  # relative to the mean distance to the three nearest other centres
_ENCODED_ROWS = 512  # how many observations `Batched` features get at once
_K_MEANS_ROUNDS = 6


class Table:
    """One-hot features of the log's states. Any other observation gets a row of zeros.

    Attributes:
        representatives: the states.
    """

    dense = False

    def __init__(self, states: StateTable) -> None:
        self.indices = states.indices
        self.representatives = states.states
        self.size = states.size

    def __call__(self, observations: NDArray[Any]) -> Matrix:
        indices = self.indices(observations)
        is_known_to_conform = (indices >= 0).astype(np.float64)
        row_starts = np.arange(len(indices) + 1)
        return sparse.csr_array((is_known_to_conform, np.maximum(indices, 0), row_starts), (len(indices), self.size))


class Kernels:
    """Normalised Gaussian radial basis functions, with centres placed by k-means.

    Args:
        points: (n, d) observations among which to place the centres.
        metric: (d, e). Distances are measured between the vectors `obs @ metric`.
        size: the most kernels that there may be.

    Attributes:
        representatives: the point that is nearest to each centre.
    """

    dense = True

    def __init__(self, points: Array, metric: Array, size: int) -> None:
        self._used = slice(None) if metric.any(1).all() else metric.any(1)
        self._origin = points[:, self._used].mean(0)
        self._metric = metric[self._used]
        transformed = self._transform(points)
        self._centers = _k_means(transformed, size)
        self.size = len(self._centers)
        self.representatives = points[_squared_distances(self._centers, transformed).argmin(1)]
        nearest = np.sort(_squared_distances(self._centers, self._centers), 1)[:, 1:4] ** 0.5
        widths = _KERNEL_WIDTH * nearest.mean(1) if nearest.size else np.ones(1)
        self._sharpness = -0.5 / np.maximum(widths, 1e-3 * widths.max()) ** 2

    def _transform(self, observations: NDArray[Any]) -> Array:
        return (observations.reshape(len(observations), -1)[:, self._used] - self._origin) @ self._metric

    def __call__(self, observations: NDArray[Any]) -> Array:
        z = self._transform(observations)
        centers = self._centers
        # -‖z - c‖² / 2h² as one product.
        left = np.column_stack([z, np.vecdot(z, z), np.ones(len(z))])
        right = np.vstack([-2 * centers.T, np.ones(self.size), np.vecdot(centers, centers)]) * self._sharpness
        activations = left @ right
        activations -= activations.max(1, keepdims=True)
        activations = np.exp(np.maximum(activations, -30, out=activations), out=activations)
        return np.divide(activations, activations.sum(1, keepdims=True), out=activations)


class UserFeatures:
    """The features from `features=`, which are stored sparsely if the first observation's are mostly 0.

    Args:
        features: the user's function.
        as_given: converts the log's observations to the types that the env gave.
        example: some observations, of which the first sets the size.
    """

    def __init__(
        self, features: Features, as_given: Callable[[NDArray[Any]], list[Any]], example: NDArray[Any]
    ) -> None:
        self._encoder = Encoder(features)
        self._as_given = as_given
        x = self._encoder(as_given(example[:1])[0], None)
        self.size = x.size
        self.dense = not isinstance(x, SparseVector) and 8 * np.count_nonzero(x) > x.size

    def __call__(self, observations: NDArray[Any]) -> Matrix:
        vectors = self._vectors(observations)
        if self.dense:
            return np.array([np.asarray(x) for x in vectors])
        entries = [
            (x.indices, x.values) if isinstance(x, SparseVector) else (np.flatnonzero(x), x[x != 0]) for x in vectors
        ]
        indices, values = zip(*entries, strict=True)
        starts = np.cumsum([0, *map(len, indices)])
        return sparse.csr_array((np.concatenate(values), np.concatenate(indices), starts), (len(entries), self.size))

    def _vectors(self, observations: NDArray[Any]) -> Iterator[Vector]:
        for first in range(0, len(observations), _ENCODED_ROWS):
            batch = self._as_given(observations[first : first + _ENCODED_ROWS])
            with self._encoder.ahead(batch):
                vectors = [self._encoder(obs, self.size) for obs in batch]
            yield from vectors


Basis = Table | Kernels | UserFeatures


def rowwise_kronecker(x: Matrix, shares: Array) -> Matrix:
    """The row-wise Kronecker product of (n, copies) shares and (n, size) features."""
    count, size = x.shape
    if isinstance(x, np.ndarray):
        return (shares[:, :, None] * x[:, None]).reshape(count, -1)
    copies = shares.shape[1]
    values = x.data[:, None] * shares.repeat(np.diff(x.indptr), 0)
    columns = x.indices[:, None] + size * np.arange(copies)
    return sparse.csr_array((values.ravel(), columns.ravel(), x.indptr * copies), (count, copies * size))


def _squared_distances(points: Array, centers: Array) -> Array:
    return np.maximum(np.vecdot(points, points)[:, None] - 2 * points @ centers.T + np.vecdot(centers, centers), 0)


def _k_means(points: Array, count: int) -> Array:
    distinct_points = np.unique(points, axis=0)
    centers = np.random.default_rng(0).permutation(distinct_points)[:count]
    for _ in range(_K_MEANS_ROUNDS):
        assignments = (np.vecdot(centers, centers) - 2 * points @ centers.T).argmin(1)
        members = np.bincount(assignments, minlength=len(centers))
        sums = np.column_stack([np.bincount(assignments, axis, len(centers)) for axis in points.T])
        centers = np.where(members[:, None] > 0, sums / np.maximum(members, 1)[:, None], centers)
    return centers
