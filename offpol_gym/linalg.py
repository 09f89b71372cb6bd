"""Minimum-norm solvers for LSTD's system Aw = b, whose answers do not depend on the units of a feature."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

if TYPE_CHECKING:
    from scipy.sparse import sparray

_RANK_TOLERANCE = 1e-11  # a singular value below this fraction of the largest is rounding error from the sums
_RESIDUAL_TOLERANCE = 1e-6  # w is a solution if the residual is at most this fraction of b

_DENSE_LIMIT = 1000  # a sparse system with at most this many features is solved as a dense one
_DENSE_FACTOR_LIMIT = 12_000  # the most features for which the preconditioner may use a dense factorization
_FILL_IN_DENSITY = 0.02  # above this density, the sparse factors of a matrix are nearly full
_PRECONDITIONER_RIDGE = 1e-11  # the ε in AAᵀ + εI

_CONVERGED_RESIDUAL = 1e-8  # a relative residual this small may be only rounding error
_MAX_STALLED_ITERATIONS = 20


def solve(matrix: Array, b: Array, units: Array | None = None) -> Array:
    """Solve a dense system Aw = b.

    Args:
        matrix: A, of shape (d, d). It may be singular.
        b: the right-hand side, of shape (d,).
        units: each feature's largest absolute value, or ones by default. So binary features give the plain
            minimum-norm solution.

    Returns:
        The solution of minimum norm once each feature is divided by its unit, or infinities if there is no solution.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        return np.full_like(b, np.inf)
    units = np.ones_like(b) if units is None else np.where(units > 0, units, 1.0)
    matrix = matrix / units / units[:, None]
    b = b / units
    try:
        w = np.linalg.lstsq(matrix, b, rcond=_RANK_TOLERANCE)[0]
    except np.linalg.LinAlgError:  # LAPACK's fast SVD fails on some matrices with many equal singular values
        from scipy.linalg import lstsq

        w = lstsq(matrix, b, cond=_RANK_TOLERANCE, lapack_driver="gelsy")[0]
    return w / units if _is_solution(matrix, w, b) else np.full_like(b, np.inf)


def solve_sparse(matrix: sparray, b: Array, units: Array) -> Array:
    """Solve Aw = b as `solve` does, for a SciPy sparse A. Features that appear in neither A nor b cost nothing."""
    entries = matrix.tocoo()
    used = np.unique(np.concatenate([entries.row, entries.col, np.flatnonzero(b)]))
    submatrix = matrix[used][:, used]
    w = np.zeros_like(b)
    if len(used) <= _DENSE_LIMIT:
        w[used] = solve(submatrix.toarray(), b[used], units[used])
    elif np.isfinite(submatrix.data).all() and np.isfinite(b).all():
        scale = 1 / np.where(units[used] > 0, units[used], 1.0)
        w[used] = scale * _craigs_method((submatrix * scale * scale[:, None]).tocsr(), b[used] * scale)
    else:
        w[:] = np.inf
    return w if np.isfinite(w).all() else np.full_like(b, np.inf)


def _is_solution(matrix: Array | sparray, w: NDArray[np.floating], b: Array) -> bool:
    return bool(abs(matrix @ w - b).max(initial=0) <= _RESIDUAL_TOLERANCE * abs(b).max(initial=0))


def _craigs_method(matrix: sparray, b: Array) -> Array:
    """Return the minimum-norm solution of a large sparse system, or infinities if there is none.

    Craig's method is conjugate gradients on AAᵀy = b, with w = Aᵀy. It is preconditioned here by a factorization of
    AAᵀ + εI, so it needs few iterations. A direct method would not do: tile features make A singular, and a singular
    value decomposition for 10,000 of them takes many minutes.
    """
    row_norms = np.sqrt((matrix * matrix).sum(1))
    rows = np.flatnonzero(row_norms)
    unit_rows = (matrix[rows] / row_norms[rows, None]).tocsr()
    target = b[rows] / row_norms[rows]
    precondition = _preconditioner(unit_rows)

    w = np.zeros_like(b)
    direction = np.zeros_like(b)
    residual = target
    previous_product = np.inf
    best_w = w
    best_error = np.inf
    stalled_iterations = 0
    patience = _MAX_STALLED_ITERATIONS
    while stalled_iterations < patience:
        preconditioned = precondition(residual)
        product = residual @ preconditioned
        direction = unit_rows.T @ preconditioned + (product / previous_product) * direction
        previous_product = product
        if not direction.any():
            break
        w = w + (product / (direction @ direction)) * direction
        residual = target - unit_rows @ w
        error = abs(residual).max()
        stalled_iterations += 1
        if error < best_error / 2:
            best_w = w
            best_error = error
            stalled_iterations = 0
            # Once the residual is only rounding error, more iterations would drift among the solutions.
            if best_error <= _CONVERGED_RESIDUAL * abs(target).max():
                patience = 1
    return best_w if _is_solution(matrix, best_w, b) else np.full_like(b, np.inf)


def _preconditioner(matrix: sparray) -> Callable[[Array], Array]:
    """Return a function that applies (AAᵀ + εI)⁻¹, from a sparse LU or a dense Cholesky factorization."""
    import scipy.sparse.linalg
    from scipy import linalg, sparse

    rows, columns = matrix.shape
    may_be_dense = columns <= _DENSE_FACTOR_LIMIT
    if may_be_dense and matrix.nnz > _FILL_IN_DENSITY * rows * columns:
        gram = linalg.blas.dsyrk(1.0, matrix.toarray(order="F"))
    else:
        gram = matrix @ matrix.T
        if not (may_be_dense and gram.nnz > _FILL_IN_DENSITY * rows**2):
            regularized = (gram + _PRECONDITIONER_RIDGE * sparse.eye_array(rows)).tocsc()
            return scipy.sparse.linalg.splu(regularized, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        gram = gram.toarray(order="F")
    gram[np.diag_indices(rows)] += _PRECONDITIONER_RIDGE
    cholesky = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return lambda vector: linalg.cho_solve(cholesky, vector, check_finite=False)
