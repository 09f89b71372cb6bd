"""The linear systems behind value errors and TD fixed points.

They stay accurate when the features' units differ by many orders of magnitude.
"""

from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.tabular import eigenproblems
from offpol_gym.tabular.eigenproblems import DEPENDENCE_TOLERANCE, ROUNDING_TOLERANCE, Spectrum

_RESIDUAL_TOLERANCE = 1e-6  # w is a fixed point if the residual is at most this fraction of the right-hand side


def units_of(features: Array) -> Array:
    """Return each feature's unit: its largest absolute value in an (S, d) table, or 1 if it is always 0."""
    largest = abs(features).max(0, initial=0)
    return np.where(largest > 0, largest, 1.0)


def span(rows: Array) -> Array:
    """Return an orthonormal basis, as columns, of the span of the rows. Their features must be in similar units."""
    _, singular_values, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[singular_values > DEPENDENCE_TOLERANCE * singular_values.max(initial=0)].T


def _minimum_norm_solution(matrix: Array, target: Array, scale: float = 0.0) -> Array:
    """Solve least squares by SVD, dropping singular values that are tiny beside the largest one or beside `scale`."""
    left, singular_values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = singular_values > ROUNDING_TOLERANCE * singular_values.max(initial=scale)
    return right[kept].T @ (left[:, kept].T @ target / singular_values[kept])


class Residual(NamedTuple):
    """An error of the weights w that has the least-squares form ‖matrix @ w - target‖."""

    matrix: Array
    target: Array

    def squared(self, w: Array) -> float:
        """Return the squared error of the weights."""
        return float(np.square(self.matrix @ w - self.target).sum())

    def minimizer(self, units: Array) -> Array:
        """Return the weights of least error. Ties go to the least norm once each feature is divided by its unit."""
        return _minimum_norm_solution(self.matrix / units, self.target) / units


class Matrices(NamedTuple):
    """The matrices of one prediction. Its expected TD update is b - Aw, and its MSPBE is (b - Aw)ᵀC⁺(b - Aw)."""

    A: Array  # E[zᵨ(x - γ′x′)ᵀ]
    b: Array  # E[R zᵨ]
    C: Array  # E[m x xᵀ]


class ExpectedUpdate(NamedTuple):
    """One prediction's expected TD update per step of the behavior policy, E[δz] = b - Aw, in square-root form.

    With R = `sqrt_c`, the matrices are C = RᵀR, A = Rᵀ `projected.matrix` and b = Rᵀ `projected.target`.
    """

    projected: Residual  # the projected Bellman error, whose squared norm is the MSPBE
    sqrt_c: Array
    units: Array  # each feature's largest absolute value
    reward_norm: float  # the norm of `projected.target` before the projection, which may cancel it to rounding error

    def matrices(self) -> Matrices:
        """Return A, b and C."""
        return Matrices(
            A=self.sqrt_c.T @ self.projected.matrix,
            b=self.sqrt_c.T @ self.projected.target,
            C=self.sqrt_c.T @ self.sqrt_c,
        )

    def mspbe(self, w: Array) -> float:
        """Return the mean squared projected Bellman error (MSPBE) of the weights."""
        return self.projected.squared(w)

    def root_mspbe(self, w: Array) -> float:
        """Return the square root of the MSPBE."""
        return self.projected.squared(w) ** 0.5

    def neu(self, w: Array) -> float:
        """Return the norm of the expected update (NEU), which is ‖b - Aw‖²."""
        return float(np.square(self.sqrt_c.T @ (self.projected.matrix @ w - self.projected.target)).sum())

    def fixed_point(self) -> Array:
        """Return the minimum-norm solution of Aw = b, or raise a `ValueError` if there is no solution."""
        matrix, target = self.projected
        # A is C minus another matrix. If the two cancel, only C's size shows that the remainder is rounding error.
        c_scale = float(np.linalg.norm(self.sqrt_c / self.units, axis=0).max())
        w = _minimum_norm_solution(matrix / self.units, target, c_scale) / self.units
        tolerance = _RESIDUAL_TOLERANCE * np.linalg.norm(target) + ROUNDING_TOLERANCE * self.reward_norm
        if np.linalg.norm(matrix @ w - target) > tolerance:
            raise ValueError("there is no fixed point: with these features A is singular and Aw = b has no solution")
        return w

    def eigenvalues(self) -> Spectrum:
        """Return A's eigenvalues in the directions in which TD moves w. Small ones are accurate, and zeros exact."""
        return eigenproblems.eigenvalues(self.sqrt_c, self.projected.matrix)

    def is_stable(self) -> bool:
        """Return whether every eigenvalue has a positive real part, so that small expected updates converge."""
        values = self.eigenvalues()
        return bool((values.real > ROUNDING_TOLERANCE * abs(values)).all())
