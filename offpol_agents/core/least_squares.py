"""The sums behind LSTD, LSETD and LSAltTD, and their solution."""

import numpy as np

from offpol_agents.rules import State, Transition
from offpol_gym.checks import Array

_MAX_BYTES = 2**31


def empty_matrix(predictions: int, size: int) -> Array:
    needed = 8 * predictions * size**2
    if needed > _MAX_BYTES:
        raise ValueError(
            f"least squares with {predictions} predictions and {size:,} features needs "
            f"{needed / 2**30:,.1f} GiB; the limit is {_MAX_BYTES / 2**30:g} GiB. Use fewer features, or TD"
        )
    return np.zeros((predictions, size, size))


def accumulate(matrix: Array, s: State, t: Transition) -> None:
    """A += zᵨ(x − γ′x′)ᵀ. The rule itself sums b."""
    matrix += (t.rho * s.z)[:, :, None] * (t.x - t.gamma_next * t.x_next)[:, None, :]


def solve(matrix: Array, b: Array) -> Array:
    """One prediction's weights of least norm. Singular values below the cut are rounding in the sums."""
    if not (np.isfinite(matrix).all() and np.isfinite(b).all()):
        return np.full_like(b, np.inf)
    return np.linalg.lstsq(matrix, b, rcond=1e-11)[0].astype(np.float64)
