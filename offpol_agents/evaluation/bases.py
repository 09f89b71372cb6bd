"""The kinds of features that a log is evaluated with. Each turns m observations into an (m, size) matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from offpol_agents.features import Encoder, SparseVector
from offpol_gym.checks import Array
from offpol_gym.predictions.logged import Indices, keys_of

_WIDTH = 0.75  # of a kernel, in distances to its nearest neighbours
_ROUNDS = 6  # of k-means


class Table:
    """One feature for each observation in the log. Any other has none."""

    dense = False

    def __init__(self, states: NDArray[Any]) -> None:
        self.places, self.size = states, len(states)

    def cells(self, observations: NDArray[Any]) -> Indices:
        """Which state each observation is, or -1."""
        known, keys = keys_of(self.places), keys_of(observations.astype(self.places.dtype))
        found = np.minimum(known.searchsorted(keys), self.size - 1)
        exact = self.places.dtype.kind == "f" or (self.places[found] == observations).reshape(len(keys), -1).all(1)
        return np.where((known[found] == keys) & exact, found, -1)

    def __call__(self, observations: NDArray[Any]) -> Any:
        cells = self.cells(observations)
        entries = (cells >= 0).astype(np.float64), np.maximum(cells, 0), np.arange(len(cells) + 1)
        return sparse.csr_array(entries, (len(cells), self.size))


class Kernels:
    """Gaussian bumps that sum to 1, placed and sized by the data. Distances are those of `obs @ metric`."""

    dense = True

    def __init__(self, points: Array, metric: Array, size: int) -> None:
        self._origin, self._metric = points.mean(0), metric
        measured = (points - self._origin) @ metric
        self._centers = centers = _k_means(measured, size)
        self.size = len(centers)
        self.places = points[_squared_distances(centers, measured).argmin(1)]
        nearest = np.sort(_squared_distances(centers, centers), 1)[:, 1:4] ** 0.5
        widths = _WIDTH * nearest.mean(1) if nearest.size else np.ones(1)
        self._sharpness = -0.5 / np.maximum(widths, 1e-3 * widths.max()) ** 2

    def __call__(self, observations: NDArray[Any]) -> Array:
        z = (observations.reshape(len(observations), -1) - self._origin) @ self._metric
        centers = self._centers
        # -‖z - c‖² / 2h² as one product.
        left = np.column_stack([z, np.vecdot(z, z), np.ones(len(z))])
        bumps = left @ (np.vstack([-2 * centers.T, np.ones(self.size), np.vecdot(centers, centers)]) * self._sharpness)
        bumps -= bumps.max(1, keepdims=True)
        bumps = np.exp(np.maximum(bumps, -30, out=bumps), out=bumps)
        return np.divide(bumps, bumps.sum(1, keepdims=True), out=bumps)


class Given:
    """The user's own features."""

    def __init__(self, features: Any, as_given: Callable[[NDArray[Any]], list[Any]], example: NDArray[Any]) -> None:
        self._encoder, self._as_given = Encoder(features), as_given
        x = self._encoder(as_given(example[:1])[0], None)
        self.size = x.size
        self.dense = not isinstance(x, SparseVector) and 8 * np.count_nonzero(x) > x.size

    def __call__(self, observations: NDArray[Any]) -> Any:
        vectors = (self._encoder(obs, self.size) for obs in self._as_given(observations))
        if self.dense:
            return np.array([np.asarray(x) for x in vectors])
        entries = [
            (x.indices, x.values) if isinstance(x, SparseVector) else (np.flatnonzero(x), x[x != 0]) for x in vectors
        ]
        indices, values = zip(*entries, strict=True)
        starts = np.cumsum([0, *map(len, indices)])
        return sparse.csr_array((np.concatenate(values), np.concatenate(indices), starts), (len(entries), self.size))


Basis = Table | Kernels | Given


def _squared_distances(points: Array, centers: Array) -> Array:
    return np.maximum(np.vecdot(points, points)[:, None] - 2 * points @ centers.T + np.vecdot(centers, centers), 0)


def _k_means(points: Array, count: int) -> Array:
    different = np.unique(points, axis=0)
    centers = np.random.default_rng(0).permutation(different)[:count]
    for _ in range(_ROUNDS):
        owners = (np.vecdot(centers, centers) - 2 * points @ centers.T).argmin(1)
        members = np.bincount(owners, minlength=len(centers))
        sums = np.column_stack([np.bincount(owners, axis, len(centers)) for axis in points.T])
        centers = np.where(members[:, None] > 0, sums / np.maximum(members, 1)[:, None], centers)
    return centers
