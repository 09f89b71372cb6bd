"""Solve Aw = b so that the answer does not depend on the units of a feature."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offpol_gym.checks import Array

RANK_CUT = 1e-11  # smaller singular values, relative to the largest, are rounding in the sums
_RESIDUAL = 1e-6
_DENSE_LIMIT = 1000  # features up to which a sparse system is solved as a dense one
_DENSE_FACTOR_LIMIT, _FILLS_IN = 12_000, 0.02  # above this density, sparse factors are nearly full
_SHIFT, _SETTLED, _PATIENCE = 1e-11, 1e-8, 20


def solve(matrix: Array, b: Array, units: Array | None = None) -> Array:
    """The solution of least norm, with each feature measured in its `units`. Infinite if there is none.

    `units` holds the largest size of each feature, so binary features give the plain least norm.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        return np.full_like(b, np.inf)
    units = np.ones_like(b) if units is None else np.where(units > 0, units, 1.0)
    matrix, b = matrix / units / units[:, None], b / units
    try:
        w = np.linalg.lstsq(matrix, b, rcond=RANK_CUT)[0]
    except np.linalg.LinAlgError:  # LAPACK's quick SVD gives up on some matrices with many equal singular values
        from scipy.linalg import lstsq

        w = lstsq(matrix, b, cond=RANK_CUT, lapack_driver="gelsy")[0]
    return w / units if solves(matrix @ w, b) else np.full_like(b, np.inf)


def solves(product: Array, b: Array) -> bool:
    """Whether Aw is b, up to rounding."""
    return bool(abs(product - b).max(initial=0) <= _RESIDUAL * abs(b).max(initial=0))


def solve_sparse(matrix: Any, b: Array, units: Array) -> Array:
    """As `solve`, for a SciPy sparse matrix. Only the features that appear in it cost anything."""
    entries = matrix.tocoo()
    seen = np.unique(np.concatenate([entries.row, entries.col, np.flatnonzero(b)]))
    inner, w = matrix[seen][:, seen], np.zeros_like(b)
    if len(seen) <= _DENSE_LIMIT:
        w[seen] = solve(inner.toarray(), b[seen], units[seen])
    elif np.isfinite(inner.data).all() and np.isfinite(b).all():
        scale = 1 / np.where(units[seen] > 0, units[seen], 1.0)
        w[seen] = scale * _least_norm((inner * scale * scale[:, None]).tocsr(), b[seen] * scale)
    else:
        w[:] = np.inf
    return w if np.isfinite(w).all() else np.full_like(b, np.inf)


def _least_norm(matrix: Any, b: Array) -> Array:
    """Tile features make A singular, and a singular value decomposition of 10,000 of them takes many minutes.

    So this is Craig's method: conjugate gradients on AAᵀy = b, with w = Aᵀy, which has the least norm. A
    factorisation of AAᵀ + εI guides it, so that it needs few rounds.
    """
    lengths = np.sqrt((matrix * matrix).sum(1))
    rows = np.flatnonzero(lengths)
    unit_rows, target = (matrix[rows] / lengths[rows, None]).tocsr(), b[rows] / lengths[rows]
    guide = _inverse_of_gram(unit_rows)
    w = best = direction = np.zeros_like(b)
    residual, least, last, stalled = target, np.inf, np.inf, 0
    # Once the residual is only rounding, further rounds would wander among the solutions.
    while stalled < (_PATIENCE if least > _SETTLED * abs(target).max(initial=0) else 1):
        guided = guide(residual)
        direction, last = unit_rows.T @ guided + (residual @ guided / last) * direction, residual @ guided
        if not direction.any():
            break
        w = w + (last / (direction @ direction)) * direction
        residual, stalled = target - unit_rows @ w, stalled + 1
        if abs(residual).max() < least / 2:
            best, least, stalled = w, abs(residual).max(), 0
    return best if solves(matrix @ best, b) else np.full_like(b, np.inf)


def _inverse_of_gram(matrix: Any) -> Callable[[Array], Array]:
    """A function that applies (AAᵀ + εI)⁻¹."""
    import scipy.sparse.linalg
    from scipy import linalg, sparse

    rows, columns = matrix.shape
    fits = columns <= _DENSE_FACTOR_LIMIT
    if fits and matrix.nnz > _FILLS_IN * rows * columns:
        gram = linalg.blas.dsyrk(1.0, matrix.toarray(order="F"))
    else:
        gram = matrix @ matrix.T
        if not (fits and gram.nnz > _FILLS_IN * rows**2):
            shifted = (gram + _SHIFT * sparse.eye_array(rows)).tocsc()
            return scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve
        gram = gram.toarray(order="F")
    gram[np.diag_indices(rows)] += _SHIFT
    factor = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)
    return lambda v: linalg.cho_solve(factor, v, check_finite=False)
