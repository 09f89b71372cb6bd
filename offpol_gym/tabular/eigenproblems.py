"""Accurate eigenvalues of TD's matrix A when the features' sizes span many orders of magnitude.

A plain eigensolver loses every eigenvalue below 1e-16 of the largest, and with it the sign that decides stability.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

Spectrum = NDArray[np.complex128]

# A feature is linearly dependent on the others if they explain all but this fraction of it.
DEPENDENCE_TOLERANCE = 1e-12
# A number below this fraction of those that it was computed from is rounding error.
ROUNDING_TOLERANCE = 1e-13
# Numbers within this factor of each other lose little accuracy to each other's rounding.
_SAFE_RATIO = 1e3


class _Factorization(NamedTuple):
    """A rank-revealing factorization: matrix = basis @ diag(scales) @ directions."""

    basis: Array  # orthonormal columns
    scales: Array  # positive and decreasing
    directions: Array  # no entry is above 1 in size


def eigenvalues(left: Array, right: Array) -> Spectrum:
    """Return the eigenvalues of `left.T @ right` within the span of the rows of `left`, by increasing real part.

    Each column of `right` must be in the same units as that column of `left`. Zero eigenvalues come out exactly 0.
    """
    basis, scales, directions = _factorize(left)
    reduced = basis.T @ right @ directions.T
    # These eigenvalues have no units, so a fixed tolerance tells how many of the wanted ones are zero.
    unitless = np.linalg.eigvals(np.linalg.solve(directions @ directions.T, (reduced / scales).T))
    num_nonzero = int(np.count_nonzero(abs(unitless) >= ROUNDING_TOLERANCE))
    values = np.zeros(len(scales), dtype=np.complex128)
    if num_nonzero:
        values[:num_nonzero] = _graded_eigenvalues(scales[:, None] * reduced, scales, num_nonzero)
    return np.sort_complex(values)


def _by_decreasing_magnitude(values: NDArray[Any]) -> Spectrum:
    return values[np.argsort(-abs(values))].astype(np.complex128)


def _graded_eigenvalues(matrix: Array, scales: Array, count: int) -> Spectrum:
    """Return the `count` largest eigenvalues of a graded matrix, whose entry (i, j) is of order scales[i] * scales[j].

    This is shift-and-invert with a decreasing shift σ. Each shift gives the eigenvalues λ of about its own size, from
    the eigenvalues σ / (λ + σ) of σ(matrix + σI)⁻¹.
    """
    if scales.max() < _SAFE_RATIO * scales.min():
        return _by_decreasing_magnitude(np.linalg.eigvals(matrix))[:count]
    values = np.zeros(len(scales), dtype=np.complex128)
    num_accurate = 0
    shift = np.linalg.norm(matrix) / _SAFE_RATIO * np.pi  # π avoids a round multiple, which could be an eigenvalue
    while num_accurate < count and shift > (ROUNDING_TOLERANCE * scales.min()) ** 2:
        # Equilibrate the shifted matrix to invert it, and then undo the scaling.
        row_scales = np.sqrt(scales**2 + shift)
        inverse = np.linalg.inv((matrix + shift * np.eye(len(scales))) / row_scales / row_scales[:, None])
        unscale = np.sqrt(shift) / row_scales
        transformed = np.linalg.eigvals(unscale[:, None] * inverse * unscale)
        transformed = np.where(abs(transformed) < ROUNDING_TOLERANCE, ROUNDING_TOLERANCE, transformed)
        estimates = _by_decreasing_magnitude(shift * (1 / transformed - 1))
        values[num_accurate:] = estimates[num_accurate:]
        num_accurate = int(np.count_nonzero(abs(estimates) >= shift / _SAFE_RATIO))
        shift /= _SAFE_RATIO**2
    return values[:count]


def _factorize(matrix: Array) -> _Factorization:
    """Factorize by Householder QR with column pivoting, which keeps a small feature clear of large ones' rounding."""
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    if singular_values.size and singular_values[0] < _SAFE_RATIO * singular_values[-1]:
        return _Factorization(left, singular_values, right)  # well conditioned, so the much faster SVD is as good

    r = matrix.copy()
    q = np.eye(len(matrix))
    column_norms = np.linalg.norm(matrix, axis=0)
    pivot_norms = []
    for row in range(len(matrix)):
        remaining_norms = np.linalg.norm(r[row:], axis=0)
        # The rounding error left of a large, dependent feature could outweigh a small, independent feature.
        dependent = remaining_norms <= DEPENDENCE_TOLERANCE * column_norms
        r[row:, dependent] = 0
        remaining_norms[dependent] = 0
        if not remaining_norms.any():
            break
        pivot = int(remaining_norms.argmax())
        reflector = r[row:, pivot].copy()
        reflector[0] += np.copysign(remaining_norms[pivot], reflector[0])
        reflector *= np.sqrt(2) / np.linalg.norm(reflector)
        r[row:] -= np.outer(reflector, reflector @ r[row:])
        q[:, row:] -= np.outer(q[:, row:] @ reflector, reflector)
        pivot_norms.append(remaining_norms[pivot])
    rank = len(pivot_norms)
    scales = np.array(pivot_norms)
    return _Factorization(q[:, :rank], scales, r[:rank] / scales[:, None])
