"""The expected TD update on the pole. A step of the target maps quadratics to quadratics, so all is 6 by 6."""

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.pole import LinearPolicy
from offpol_gym.tabular import linear_systems

_SETTLED = 1e-13


def followed_gram(covariance: Array, target: LinearPolicy, decay: float) -> Array:
    """E F xxᵀ for the follow-on trace F: the sum over t of decayᵗ E xxᵀ, t steps of the target after the behaviour."""
    if decay == 1:
        raise ValueError("the follow-on trace has no finite mean; lower beta")
    matrix, last = target.closed_loop, target.covariance
    total, weight, gap = np.zeros((polynomials.SIZE, polynomials.SIZE)), 1.0, covariance - last
    while weight * abs(gap).max() > _SETTLED * abs(last).max():
        total += weight * polynomials.gram(last + gap)
        weight, gap = weight * decay, matrix @ gap @ matrix.T
    return total + weight / (1 - decay) * polynomials.gram(last)


def expected_update(
    target: LinearPolicy, gamma: float, lam: float, gram: Array, mixing: Array, units: Array
) -> linear_systems.ExpectedUpdate:
    """`gram` is E m xxᵀ over the monomials, and each column of `mixing` holds a feature's coefficients."""
    step = gamma * polynomials.expectation(target.closed_loop, target.noise)
    rewards = -polynomials.coefficients(pole.ACTION_COST * target.std**2, np.zeros(2), target.cost)
    # The TD errors that a visit to a state goes on to collect are the quadratic `gains - costs @ w`.
    carried = np.linalg.inv(np.eye(polynomials.SIZE) - lam * step)
    gains, costs = carried @ rewards, carried @ (mixing - step @ mixing)
    root = np.linalg.cholesky(gram).T
    projection = linear_systems.span((root @ mixing / units).T).T @ root
    projected = linear_systems.Residual(projection @ costs, projection @ gains)
    return linear_systems.ExpectedUpdate(projected, projection @ mixing, units, float(np.linalg.norm(root @ gains)))
