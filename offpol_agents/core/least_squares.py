"""The matrix A of the least-squares learners (LSTD, LSETD and LSAltTD), and the solution of Aw = b.

The vector b is not here: the rule `td.sum_td` adds it up in its field h.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.trace_store import Frame
from offpol_agents.features.sparse import Indices
from offpol_gym import linalg
from offpol_gym.checks import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_BYTES = 2**31
_BYTES_PER_SPARSE_ENTRY = 12
# Adding to a sparse matrix is slow, so outer products wait until they have this many entries, and are added together.
_MAX_PENDING_ENTRIES = 500_000
_OVERHEAD_ENTRIES = 64  # counted for each outer product, for its Python objects


class _OuterProduct(NamedTuple):
    """One step's ρz(x − γ′x′)ᵀ, as the nonzero rows of its two factors. Each has a column for each prediction."""

    z_features: Indices
    z: Array  # times ρ
    difference_features: Indices
    difference: Array


class LeastSquaresSums:
    """A = Σ ρz(x − γ′x′)ᵀ for each prediction.

    Args:
        count: K, the number of predictions.
        size: d, the number of features.

    Attributes:
        feature_scales: (d,), each feature's largest magnitude so far. The solver measures features in these units.
        solution: a cache for the (K, d) result of `solve`, which every step clears.
    """

    def __init__(self, count: int, size: int) -> None:
        self.count = count
        self.size = size
        self.feature_scales = np.zeros(size)
        self.solution: Array | None = None
        self._matrices: Array | list[csr_array] | None = None
        self._pending: list[_OuterProduct] = []
        self._pending_entries = 0

    @property
    def matrices(self) -> Array | list[csr_array] | None:
        """A (K, d, d) array, or K sparse matrices if the first step was sparse. None before that step."""
        self._add_pending()
        return self._matrices

    @matrices.setter
    def matrices(self, matrices: Array | list[csr_array] | None) -> None:
        self._matrices = matrices

    def reserve(self, sparse: bool) -> None:
        """Allocate the matrices if need be, and raise if they are too large. Call it before a step changes anything."""
        if self._matrices is None and sparse:
            from scipy.sparse import csr_array

            self._check_bytes(8 * self.count * self.size)
            self._matrices = [csr_array((self.size, self.size)) for _ in range(self.count)]
        elif self._matrices is None:
            self._check_bytes(8 * self.count * self.size**2)
            self._matrices = np.zeros((self.count, self.size, self.size))
        elif isinstance(self._matrices, list) and not self._pending:
            self._check_bytes(_BYTES_PER_SPARSE_ENTRY * sum(matrix.nnz for matrix in self._matrices))

    def _check_bytes(self, needed: int) -> None:
        if needed > _MAX_BYTES:
            raise ValueError(
                f"least squares with {self.count} predictions and {self.size:,} features needs "
                f"{needed / 2**30:,.1f} GiB; the limit is {_MAX_BYTES / 2**30:g} GiB. Use sparse features, or TD"
            )

    @np.errstate(all="ignore")
    def add(self, frame: Frame, z: Array, step_signals: Array) -> None:
        """A += ρz(x − γ′x′)ᵀ, where z is the stream's trace after the step."""
        self.solution = None
        rows = slice(None) if frame.rows is None else frame.rows
        magnitudes = np.maximum(abs(frame.x), abs(frame.x_next))
        self.feature_scales[rows] = np.maximum(self.feature_scales[rows], magnitudes)

        z = z[: len(frame.x)] * step_signals[signals.RHO]
        difference = frame.x[:, None] - frame.x_next[:, None] * step_signals[signals.DISCOUNT]
        dense_matrices = self._matrices if isinstance(self._matrices, np.ndarray) else None
        if dense_matrices is not None and frame.rows is None:
            dense_matrices += z.T[:, :, None] * difference.T[:, None, :]
            return

        features = np.arange(self.size) if frame.rows is None else frame.rows
        in_z = z.any(1)
        in_difference = difference.any(1)
        product = _OuterProduct(features[in_z], z[in_z], features[in_difference], difference[in_difference])
        if dense_matrices is not None:
            block = np.einsum("ik,jk->kij", product.z, product.difference)
            dense_matrices[:, product.z_features[:, None], product.difference_features] += block
            return
        self._pending.append(product)
        self._pending_entries += product.z.size + product.difference.size + _OVERHEAD_ENTRIES
        if self._pending_entries > _MAX_PENDING_ENTRIES:
            self._add_pending()

    def _add_pending(self) -> None:
        """Add the pending outer products to the sparse matrices, with one matrix product for each prediction."""
        if not self._pending:
            return
        assert isinstance(self._matrices, list)
        products = self._pending
        self._pending = []
        self._pending_entries = 0
        traces = self._stack([p.z_features for p in products], [p.z for p in products])
        differences = self._stack([p.difference_features for p in products], [p.difference for p in products])
        for k, (z, difference) in enumerate(zip(traces, differences, strict=True)):
            self._matrices[k] = self._matrices[k] + z.T.tocsr() @ difference

    def _stack(self, features: list[Indices], values: list[Array]) -> list[csr_array]:
        """From each step's features and their values, a sparse (steps, d) matrix for each prediction."""
        from scipy.sparse import csr_array

        columns = np.concatenate(features).astype(np.int32)
        row_starts = np.cumsum([0, *map(len, features)], dtype=np.int32)
        shape = (len(features), self.size)
        return [csr_array((data, columns, row_starts), shape) for data in np.concatenate(values).T.copy()]

    def solve(self, b: Array) -> Array:
        """Solve Aw = b for the (K, d) weights, given the (d, K) b. A row is infinite if it has no solution."""
        matrices = self.matrices
        if matrices is None:
            return np.zeros(b.T.shape)
        solve = linalg.solve if isinstance(matrices, np.ndarray) else linalg.solve_sparse
        return np.array([solve(a_k, b_k, self.feature_scales) for a_k, b_k in zip(matrices, b.T, strict=True)])
