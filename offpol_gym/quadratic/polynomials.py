"""Quadratic functions of the pole's state, and their expectations under Gaussian distributions.

A quadratic is stored as its six coefficients on the monomials 1, u, v, u², uv and v², where u and v are the angle and
the speed in `STATE_UNITS`. These monomials are also the env's observation.
"""

import numpy as np

from offpol_gym.checks import Array

# The units are a little over the usual sizes of the angle and the speed.
_ANGLE_UNIT = 0.1
_SPEED_UNIT = 0.4
STATE_UNITS = np.array([_ANGLE_UNIT, _SPEED_UNIT])
NUM_MONOMIALS = 6

# Gauss-Hermite quadrature with three points on each axis is exact up to degree 5. A squared quadratic has degree 4.
_AXIS_POINTS = np.array([-(3**0.5), 0, 3**0.5])
_AXIS_WEIGHTS = np.array([1, 4, 1]) / 6
_QUADRATURE_NODES = np.array([(first, second) for first in _AXIS_POINTS for second in _AXIS_POINTS])
_SQRT_QUADRATURE_WEIGHTS = np.sqrt(np.outer(_AXIS_WEIGHTS, _AXIS_WEIGHTS)).reshape(-1, 1)


def monomials_at(angle: float, speed: float) -> list[float]:
    """Return the six monomials of one state."""
    u = angle / _ANGLE_UNIT
    v = speed / _SPEED_UNIT
    return [1.0, u, v, u * u, u * v, v * v]


def monomials(states: Array) -> Array:
    """Return the (..., 6) monomials of (..., 2) states."""
    u, v = np.moveaxis(states / STATE_UNITS, -1, 0)
    return np.stack([np.ones_like(u), u, v, u * u, u * v, v * v], -1)


def coefficients(constant: float, linear: Array, quadratic: Array) -> Array:
    """Return the coefficients of s → constant + linear·s + sᵀ quadratic s, for a symmetric matrix `quadratic`."""
    (uu, uv), (_, vv) = quadratic * np.outer(STATE_UNITS, STATE_UNITS)
    return np.array([constant, *linear * STATE_UNITS, uu, 2 * uv, vv])


def transition_operator(dynamics: Array, noise: Array) -> Array:
    """Return the (6, 6) matrix that maps a quadratic f to its expectation after one step, s → E f(dynamics @ s + ε).

    The noise ε has mean 0 and covariance `noise`. Column i of the result is the image of monomial i.
    """
    u, v = np.diag(1 / STATE_UNITS)  # the monomials u and v, as linear forms of the state
    quadratic_forms = [np.outer(u, u), (np.outer(u, v) + np.outer(v, u)) / 2, np.outer(v, v)]
    no_linear = np.zeros(2)
    no_quadratic = np.zeros((2, 2))

    columns = [coefficients(1, no_linear, no_quadratic)]
    columns += [coefficients(0, form @ dynamics, no_quadratic) for form in (u, v)]
    columns += [coefficients((form * noise).sum(), no_linear, dynamics.T @ form @ dynamics) for form in quadratic_forms]
    return np.column_stack(columns)


def gram(covariance: Array) -> Array:
    """Return the Gram matrix E[xxᵀ], where x holds the monomials of a Gaussian state with mean 0."""
    weighted = _SQRT_QUADRATURE_WEIGHTS * monomials(_QUADRATURE_NODES @ np.linalg.cholesky(covariance).T)
    return weighted.T @ weighted


def solve_lyapunov(matrix: Array, constant: Array) -> Array:
    """Solve the discrete Lyapunov equation X = matrix X matrixᵀ + constant."""
    solution = np.linalg.solve(np.eye(constant.size) - np.kron(matrix, matrix), constant.ravel())
    return solution.reshape(constant.shape).astype(np.float64)
