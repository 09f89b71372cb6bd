"""Linear systems over features whose units may differ by many orders of magnitude."""

from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.tabular import eigenproblems
from offpol_gym.tabular.eigenproblems import DEPENDENT, ROUNDING, Spectrum

_RESIDUAL = 1e-6


def units_of(features: Array) -> Array:
    """Each feature's largest absolute value, or 1 if it is always 0."""
    largest = abs(features).max(0, initial=0)
    return np.where(largest > 0, largest, 1.0)


def span(rows: Array) -> Array:
    """Orthonormal columns that span the given row vectors, whose features must be in like units."""
    _, singular, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[singular > DEPENDENT * singular.max(initial=0)].T


def _least_norm(matrix: Array, target: Array, size: float = 0.0) -> Array:
    """Singular values are rounding if they are tiny beside the largest, or beside `size`."""
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular > ROUNDING * singular.max(initial=size)
    return right[kept].T @ (left[:, kept].T @ target / singular[kept])


class Residual(NamedTuple):
    """An error of the form ‖matrix @ w - target‖."""

    matrix: Array
    target: Array

    def squared(self, w: Array) -> float:
        return float(np.square(self.matrix @ w - self.target).sum())

    def minimizer(self, units: Array) -> Array:
        """Of the weights with the least error, those of least norm when each feature is measured in its units."""
        return _least_norm(self.matrix / units, self.target) / units


class Matrices(NamedTuple):
    """One prediction's expected TD update is b - Aw, and its MSPBE is (b - Aw)ᵀC⁺(b - Aw)."""

    A: Array  # E[zᵨ(x - γ′x′)ᵀ]
    b: Array  # E[R zᵨ]
    C: Array  # E[m x xᵀ]


class ExpectedUpdate(NamedTuple):
    """One prediction's E[δz] = b - Aw, per step of the behaviour."""

    projected: Residual  # its squared norm is the MSPBE
    root: Array  # root.T @ root is C, and root.T @ projected.matrix is A
    units: Array  # of the features
    gain: float  # the norm of projected.target before the projection, in which it may cancel

    def matrices(self) -> Matrices:
        return Matrices(*(self.root.T @ part for part in (*self.projected, self.root)))

    def neu(self, w: Array) -> float:
        return float(np.square(self.root.T @ (self.projected.matrix @ w - self.projected.target)).sum())

    def fixed_point(self) -> Array:
        matrix, target = self.projected
        # A is C less something. Where the two cancel, only C's size shows that what is left is rounding.
        size = float(np.linalg.norm(self.root / self.units, axis=0).max())
        w = _least_norm(matrix / self.units, target, size) / self.units
        if np.linalg.norm(matrix @ w - target) > _RESIDUAL * np.linalg.norm(target) + ROUNDING * self.gain:
            raise ValueError("there is no fixed point: with these features A is singular and Aw = b has no solution")
        return w

    def eigenvalues(self) -> Spectrum:
        """A's eigenvalues in the directions in which TD moves w. Small ones are accurate too, and zeros are exact."""
        return eigenproblems.eigenvalues(self.root, self.projected.matrix)

    def is_stable(self) -> bool:
        values = self.eigenvalues()
        return bool((values.real > ROUNDING * abs(values)).all())
