"""Solve Aw = b so that the answer does not depend on the units of a feature."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offpol_gym.checks import Array

RANK_CUT = 1e-11  # smaller singular values, relative to the largest, are rounding in the sums
_RESIDUAL = 1e-6
_DENSE_LIMIT = 1000  # features up to which a sparse system is solved as a dense one
_DENSE_FACTOR_LIMIT, _FILLS_IN = 12_000, 0.02  # above this density, sparse factors are nearly full
_SHIFT, _TOLERANCE = 1e-8, 1e-7


def solve(matrix: Array, b: Array, units: Array | None = None) -> Array:
    """The solution of least norm, with each feature measured in its `units`. Infinite if there is none.

    `units` holds the largest size of each feature, so binary features give the plain least norm.
    """
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        return np.full_like(b, np.inf)
    units = np.ones_like(b) if units is None else np.where(units > 0, units, 1.0)
    matrix, b = matrix / units / units[:, None], b / units
    w = np.linalg.lstsq(matrix, b, rcond=RANK_CUT)[0]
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

    So factor M = A + εD, where D holds the sizes of A's rows. M⁻¹Aw = M⁻¹b has the same solutions and is well
    conditioned, and LSMR, started from zero, finds the one of least norm.
    """
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import LinearOperator, lsmr

    sizes = abs(matrix).sum(1)
    inverse = _factor(matrix + diags_array(_SHIFT * np.where(sizes > 0, sizes, sizes.max(initial=1.0))))
    transposed = matrix.T.tocsr()
    operator = LinearOperator(
        matrix.shape, lambda w: inverse(matrix @ w, False), lambda y: transposed @ inverse(y, True), dtype=np.float64
    )
    w = np.zeros_like(b)
    for _ in range(2):  # the second round removes the rounding that M⁻¹ magnified in the first
        w += lsmr(operator, inverse(b - matrix @ w, False), atol=_TOLERANCE, btol=_TOLERANCE, maxiter=300)[0]
    return w if solves(matrix @ w, b) else np.full_like(b, np.inf)


def _factor(matrix: Any) -> Callable[[Array, bool], Array]:
    """A function that applies the matrix's inverse, or its transpose's."""
    from scipy.linalg import lu_factor, lu_solve
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    if size <= _DENSE_FACTOR_LIMIT and matrix.nnz > _FILLS_IN * size**2:
        dense = lu_factor(matrix.toarray(order="F"), overwrite_a=True, check_finite=False)
        return lambda v, transposed: lu_solve(dense, v, trans=int(transposed), check_finite=False)
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    return lambda v, transposed: factors.solve(v, "T" if transposed else "N")
