"""The expected TD(λ) update on the pole.

A step of the target policy maps quadratics to quadratics, so every operator here is a 6 by 6 matrix over the monomials.
"""

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.pole import LinearPolicy
from offpol_gym.tabular import linear_systems

_SERIES_TOLERANCE = 1e-13


def followon_gram(covariance: Array, target: LinearPolicy, decay: float) -> Array:
    """Return E[F xxᵀ], the Gram matrix of the monomials x weighted by emphatic TD's follow-on trace F.

    It is the sum over t of decayᵗ E[xxᵀ], for a state that is drawn from the behavior policy's stationary distribution
    and then follows the target policy for t steps.

    Args:
        covariance: the covariance of the behavior policy's stationary distribution.
        target: the target policy.
        decay: the follow-on trace's decay, γ or β.
    """
    if decay == 1:
        raise ValueError("the follow-on trace has no finite mean; lower beta")
    closed_loop = target.closed_loop
    target_covariance = target.covariance
    total = np.zeros((polynomials.NUM_MONOMIALS, polynomials.NUM_MONOMIALS))
    weight = 1.0
    excess_covariance = covariance - target_covariance  # it shrinks with each step of the target policy
    while weight * abs(excess_covariance).max() > _SERIES_TOLERANCE * abs(target_covariance).max():
        total += weight * polynomials.gram(target_covariance + excess_covariance)
        weight *= decay
        excess_covariance = closed_loop @ excess_covariance @ closed_loop.T
    # The rest is a geometric series under the target policy's stationary distribution.
    return total + weight / (1 - decay) * polynomials.gram(target_covariance)


def expected_update(
    target: LinearPolicy, gamma: float, lam: float, gram: Array, mixing: Array, units: Array
) -> linear_systems.ExpectedUpdate:
    """Return the expected TD(λ) update b - Aw.

    Args:
        target: the target policy.
        gamma: the discount.
        lam: the trace decay λ.
        gram: E[m xxᵀ], where x holds the monomials and m is the weighting of states.
        mixing: (6, d), where each column holds one feature's coefficients on the monomials.
        units: (d,), each feature's largest absolute value.
    """
    discounted_step = gamma * polynomials.transition_operator(target.closed_loop, target.noise)
    rewards = -polynomials.coefficients(pole.ACTION_COST * target.std**2, np.zeros(2), target.cost)
    # The expected λ-return minus the predicted value is the quadratic `reward_sums - feature_sums @ w`.
    trace_sum = np.linalg.inv(np.eye(polynomials.NUM_MONOMIALS) - lam * discounted_step)
    reward_sums = trace_sum @ rewards
    feature_sums = trace_sum @ (mixing - discounted_step @ mixing)

    sqrt_gram = np.linalg.cholesky(gram).T
    projection = linear_systems.span((sqrt_gram @ mixing / units).T).T @ sqrt_gram
    return linear_systems.ExpectedUpdate(
        projected=linear_systems.Residual(projection @ feature_sums, projection @ reward_sums),
        sqrt_c=projection @ mixing,
        units=units,
        reward_norm=float(np.linalg.norm(sqrt_gram @ reward_sums)),
    )
