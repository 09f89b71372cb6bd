"""Eigenvalues that span many orders of magnitude. A plain solver loses those below 1e-16 of the largest."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

Spectrum = NDArray[np.complex128]

DEPENDENT = 1e-12  # a feature of which the others leave less than this share adds nothing to them
ROUNDING = 1e-13
_NEAR = 1e3  # numbers within this factor of each other lose little to one another's rounding


def eigenvalues(root: Array, other: Array) -> Spectrum:
    """Those of root.T @ other within the span of root's rows, by rising real part. Zeros are exact.

    Each column of `other` is in the units of that column of `root`.
    """
    rotation, sizes, directions = _factor(root)
    moved = rotation.T @ other @ directions.T
    # These eigenvalues have no units, so they show how many of the ones that we want are zero.
    relative = np.linalg.eigvals(np.linalg.solve(directions @ directions.T, (moved / sizes).T))
    count = int(np.count_nonzero(abs(relative) >= ROUNDING))
    values = np.zeros(len(sizes), dtype=np.complex128)
    if count:
        values[:count] = _largest_first(sizes[:, None] * moved, sizes, count)
    return np.sort_complex(values)


def _by_size(values: NDArray[Any]) -> Spectrum:
    return values[np.argsort(-abs(values))].astype(np.complex128)


def _largest_first(matrix: Array, sizes: Array, count: int) -> Spectrum:
    """The largest eigenvalues of a matrix whose entry (i, j) is of the order of sizes[i] * sizes[j].

    Each shift σ gives those near it in size, from the eigenvalues σ / (λ + σ) of σ(matrix + σI)⁻¹.
    """
    if sizes.max() < _NEAR * sizes.min():
        return _by_size(np.linalg.eigvals(matrix))[:count]
    values, found = np.zeros(len(sizes), dtype=np.complex128), 0
    shift = np.linalg.norm(matrix) / _NEAR * np.pi  # not a round multiple, which could be an eigenvalue
    while found < count and shift > (ROUNDING * sizes.min()) ** 2:
        scale = np.sqrt(sizes**2 + shift)
        inverse = np.linalg.inv((matrix + shift * np.eye(len(sizes))) / scale / scale[:, None])
        share = np.sqrt(shift) / scale
        images = np.linalg.eigvals(share[:, None] * inverse * share)
        estimates = _by_size(shift * (1 / np.where(abs(images) < ROUNDING, ROUNDING, images) - 1))
        values[found:] = estimates[found:]
        found = int(np.count_nonzero(abs(estimates) >= shift / _NEAR))
        shift /= _NEAR**2
    return values[:count]


def _factor(root: Array) -> tuple[Array, Array, Array]:
    """root = rotation @ diag(sizes) @ directions, with falling sizes and no entry of directions above 1.

    This is QR with pivoting, which keeps a small feature clear of the rounding in the large ones.
    """
    left, singular, right = np.linalg.svd(root, full_matrices=False)
    if singular.size and singular[0] < _NEAR * singular[-1]:
        return left, singular, right  # as good here, and far quicker
    rest, rotation = root.copy(), np.eye(len(root))
    lengths = np.linalg.norm(root, axis=0)
    sizes = []
    for row in range(len(root)):
        remaining = np.linalg.norm(rest[row:], axis=0)
        # What rounding leaves of a large, dependent feature could outweigh a small, independent one.
        spent = remaining <= DEPENDENT * lengths
        rest[row:, spent] = remaining[spent] = 0
        if not remaining.any():
            break
        pivot = int(remaining.argmax())
        mirror = rest[row:, pivot].copy()
        mirror[0] += np.copysign(remaining[pivot], mirror[0])
        mirror *= np.sqrt(2) / np.linalg.norm(mirror)
        rest[row:] -= np.outer(mirror, mirror @ rest[row:])
        rotation[:, row:] -= np.outer(rotation[:, row:] @ mirror, mirror)
        sizes.append(remaining[pivot])
    rank = len(sizes)
    return rotation[:, :rank], np.array(sizes), rest[:rank] / np.array(sizes)[:, None]
