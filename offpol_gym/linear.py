"""Solve Aw = b so that the answer does not depend on the units of a feature."""

import numpy as np

from offpol_gym.checks import Array

RANK_CUT = 1e-11  # smaller singular values, relative to the largest, are rounding in the sums
_RESIDUAL = 1e-6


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
