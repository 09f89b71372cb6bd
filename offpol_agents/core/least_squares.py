"""The matrix A behind LSTD, LSETD and LSAltTD, and their solution. The rule itself sums b."""

from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.trace_store import Frame
from offpol_agents.features.sparse import Indices
from offpol_gym import linalg
from offpol_gym.checks import Array

_MAX_BYTES = 2**31
_PENDING = 500_000  # entries of traces that wait to be multiplied out together


class _Term(NamedTuple):
    """One step's zᵨ(x − γ′x′)ᵀ, with a column for each prediction."""

    z_rows: Indices
    z: Array
    difference_rows: Indices
    difference: Array


class Sums:
    """A for each prediction: one dense (K, d, d) array, or K sparse matrices if the first features were sparse."""

    def __init__(self, count: int, size: int) -> None:
        self.count, self.size = count, size
        self.units = np.zeros(size)  # each feature's largest size so far
        self.solution: Array | None = None  # (K, d), until the next step
        self._matrices: Any = None
        self._pending: list[_Term] = []
        self._waiting = 0

    @property
    def matrices(self) -> Any:
        self._multiply_out()
        return self._matrices

    @matrices.setter
    def matrices(self, matrices: Any) -> None:
        self._matrices = matrices

    def make_room(self, sparse: bool) -> None:
        """Call before a step, so that a refusal changes nothing."""
        if self._matrices is None and sparse:
            from scipy.sparse import csr_array

            self._check_bytes(8 * self.count * self.size)
            self._matrices = [csr_array((self.size, self.size)) for _ in range(self.count)]
        elif self._matrices is None:
            self._check_bytes(8 * self.count * self.size**2)
            self._matrices = np.zeros((self.count, self.size, self.size))
        elif isinstance(self._matrices, list) and not self._pending:
            self._check_bytes(12 * sum(matrix.nnz for matrix in self._matrices))

    def _check_bytes(self, needed: int) -> None:
        if needed > _MAX_BYTES:
            raise ValueError(
                f"least squares with {self.count} predictions and {self.size:,} features needs "
                f"{needed / 2**30:,.1f} GiB; the limit is {_MAX_BYTES / 2**30:g} GiB. Use sparse features, or TD"
            )

    @np.errstate(all="ignore")
    def add(self, frame: Frame, z: Array, now: Array) -> None:
        """A += zᵨ(x − γ′x′)ᵀ."""
        self.solution = None
        where = slice(None) if frame.rows is None else frame.rows
        self.units[where] = np.maximum(self.units[where], np.maximum(abs(frame.x), abs(frame.x_next)))
        z = z[: len(frame.x)] * now[signals.RHO]
        difference = frame.x[:, None] - frame.x_next[:, None] * now[signals.DISCOUNT]
        dense = isinstance(self._matrices, np.ndarray)
        if dense and frame.rows is None:
            self._matrices += z.T[:, :, None] * difference.T[:, None, :]
            return
        rows = np.arange(self.size) if frame.rows is None else frame.rows
        traced, active = z.any(1), difference.any(1)
        term = _Term(rows[traced], z[traced], rows[active], difference[active])
        if dense:
            self._matrices[:, term.z_rows[:, None], term.difference_rows] += np.einsum(
                "ik,jk->kij", term.z, term.difference
            )
            return
        self._pending.append(term)
        self._waiting += term.z.size + term.difference.size + 64
        if self._waiting > _PENDING:
            self._multiply_out()

    def _multiply_out(self) -> None:
        if self._pending:
            terms, self._pending, self._waiting = self._pending, [], 0
            traces = self._stacked([term.z_rows for term in terms], [term.z for term in terms])
            differences = self._stacked([term.difference_rows for term in terms], [term.difference for term in terms])
            for k, (z, difference) in enumerate(zip(traces, differences, strict=True)):
                self._matrices[k] = self._matrices[k] + z.T.tocsr() @ difference

    def _stacked(self, rows: list[Indices], values: list[Array]) -> list[Any]:
        """For each prediction, a sparse matrix with a row for each step."""
        from scipy.sparse import csr_array

        columns = np.concatenate(rows).astype(np.int32)
        starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
        shape = (len(rows), self.size)
        return [csr_array((data, columns, starts), shape) for data in np.concatenate(values).T.copy()]

    def solve(self, b: Array) -> Array:
        """(K, d) weights from the (d, K) vectors b. A row is infinite where there is no solution."""
        matrices = self.matrices
        if matrices is None:
            return np.zeros(b.T.shape)
        solve = linalg.solve if isinstance(matrices, np.ndarray) else linalg.solve_sparse
        return np.array([solve(matrix, column, self.units) for matrix, column in zip(matrices, b.T, strict=True)])
