"""AutoTD: off-policy TD(λ) that sets its own step sizes. It has no proof of convergence.

A fast `iterate` follows TD(λ) with a step size for each feature, and the reported weights `w` are its running average
(Polyak averaging). The parameters are `lam` and `horizon`, which is the number of steps with interest that the running
statistics remember: at least 1, or infinite. In the comments, v and v′ are the iterate's values of x and x′.
"""

from typing import Any, TypeAlias

import numpy as np

from offpol_agents.rules.base import Declared, Layout, Params, Scalar, Transition, Vector, dot

BASE_STEP = 0.4  # the fraction of an error that a first visit corrects, when errors are all noise
SIGNAL_WEIGHT = 0.2  # how much values that are large relative to the errors keep the step sizes up
RECENCY = 4.0  # a running mean of N steps gives the new_weight a weight of RECENCY / N
TRACE_LIMIT = 12.0  # ratios may not grow the trace past this many steps' worth
RESIDUAL_GAIN = 2.0  # how soon divergent bootstrapping brings in the residual gradient
SCALE_PRIOR_VISITS = 200.0  # after this many visits, a feature's scale may be 2⁸ times below the common one
MIN_NOISE = 1e-4  # a floor on the two noise fractions; like every constant here, it has no units


LAYOUT = Layout(
    vectors=(
        "w",  # the running average of the iterate
        "h",
        "iterate",
        "peak",  # the largest |x| so far
        "mass",  # the sum of |x|
    ),
    numbers=(
        "steps",  # the number of steps with interest, over which the means below are taken
        "common_scale",  # the largest Σx² / Σ|x| so far
        "mean_interest",
        "mean_length",  # ‖x / scale‖²
        "mean_value",  # ‖x / scale‖² Σ(iterate x)², which is v² unless the terms of v cancel
        "mean_error",  # ρδ
        "mean_abs_error",  # |ρδ|
        "mean_square_error",  # (ρδ)²
        "mean_growth",  # ρvδ
        "mean_bootstrap_growth",  # ρv(γ′v′ − v)
    ),
    copies=("w", "iterate"),
)

State: TypeAlias = Any  # a named tuple with the fields above. Its trace z includes ρ_t and the step sizes


def _safe_divide(a: Scalar, b: Scalar) -> Scalar:
    """a / b, for a b that is never negative. Where b is 0 the result is only kept finite."""
    return a / np.where(b > 0, b, 1.0)


def _trace_divisor(excess: Scalar, rho: Scalar) -> Scalar:
    """The divisor that clips a trace which is `excess` times too long. It undoes no more growth than ρ caused."""
    return np.clip(excess, 1.0, np.maximum(rho, 1.0))


def _update_feature_statistics(s: State, t: Transition, p: Params) -> State:
    """Update the step count and the statistics of |x|, on steps with interest."""
    has_interest = t.interest > 0
    decay = 1 - has_interest / p.horizon
    abs_x = has_interest * abs(t.x)
    scale = _safe_divide(dot(abs_x, abs_x), dot(abs_x, np.sign(abs_x)))
    return s._replace(
        steps=decay * s.steps + has_interest,
        mass=decay * s.mass + abs_x,
        # `where` changes nothing here, but lets the engine prove that it may skip a step with no interest.
        peak=np.where(abs_x > 0, np.maximum(s.peak, abs_x), s.peak),
        common_scale=np.where(has_interest, np.maximum(s.common_scale, scale), s.common_scale),
    )


def _square_scale(s: State, visits: Vector) -> Vector:
    """The square of each feature's scale, which is its peak once it has had enough visits.

    Until then the scale stays near the common one, since a small value may be only the tail of a radial basis function.
    """
    prior_weight = np.square(np.square(np.square(SCALE_PRIOR_VISITS / (SCALE_PRIOR_VISITS + visits))))
    return np.square(np.maximum(s.peak, prior_weight * s.common_scale))


def _auto_td(s: State, t: Transition, p: Params) -> State:
    """AutoTD: one step of the iterate with adaptive step sizes, and one step of its running average w."""
    s = _update_feature_statistics(s, t, p)
    visits = _safe_divide(s.mass, s.peak)
    square_scale = _square_scale(s, visits)

    value = dot(s.iterate, t.x)
    bootstrap = t.gamma_next * dot(s.iterate, t.x_next)
    delta = t.reward + bootstrap - value
    error = t.rho * delta
    value_terms = s.iterate * t.x
    length = dot(_safe_divide(t.x, square_scale), t.x)
    new_weight = (t.interest > 0) * np.minimum(1.0, _safe_divide(RECENCY, s.steps))

    def mean(old: Scalar, new: Scalar) -> Scalar:
        return (1 - new_weight) * old + new_weight * new

    s = s._replace(
        mean_interest=mean(s.mean_interest, t.interest),
        mean_length=mean(s.mean_length, length),
        mean_value=mean(s.mean_value, length * dot(value_terms, value_terms)),
        mean_error=mean(s.mean_error, error),
        mean_abs_error=mean(s.mean_abs_error, abs(error)),
        mean_square_error=mean(s.mean_square_error, error**2),
        mean_growth=mean(s.mean_growth, value * error),
        mean_bootstrap_growth=mean(s.mean_bootstrap_growth, t.rho * value * (bootstrap - value)),
    )

    # Step sizes fall as 1 / √visits, but later if the errors share a sign, or are small relative to the values.
    sign_balance = np.maximum(1 - abs(_safe_divide(s.mean_error, s.mean_abs_error)), MIN_NOISE)
    noise = sign_balance * _safe_divide(s.mean_square_error, s.mean_square_error + SIGNAL_WEIGHT * s.mean_value)
    noise = np.where(s.mean_square_error > 0, np.maximum(noise, MIN_NOISE), 1.0)
    alpha = _safe_divide(BASE_STEP, s.mean_length * square_scale * np.sqrt(noise * (1 + visits)))
    effective_step = dot(alpha * t.x, t.x)  # the fraction of δ that a plain step would correct

    # While the values grow, and bootstrapping alone would grow them, mix in the residual gradient: move v′ toward v.
    growth = np.minimum(s.mean_growth, s.mean_bootstrap_growth)
    relative_growth = _safe_divide(growth, s.mean_abs_error * np.sqrt(s.mean_value))
    residual_term = np.clip(RESIDUAL_GAIN * relative_growth, 0.0, 1.0) * t.gamma_next * t.x_next
    weight = t.rho * _safe_divide(t.interest, s.mean_interest)
    total_step = weight * (effective_step + dot(alpha * residual_term, residual_term))
    weight = weight / np.maximum(1.0, total_step)  # never overshoot

    # A dutch trace, clipped twice. The first clip ignores this step's action, so it adds no bias. The second stops
    # acting as α falls.
    z = t.gamma * p.lam * s.z
    trace_size = np.sqrt(dot(z * square_scale, z) * s.mean_length)
    clipped_rho = t.rho / _trace_divisor(_safe_divide(trace_size, TRACE_LIMIT * effective_step), t.rho_prev)
    z = z * (clipped_rho / _trace_divisor(clipped_rho * trace_size, t.rho))
    z = z + weight * (1 - dot(z, t.x)) * alpha * t.x

    iterate = s.iterate + delta * (z - weight * alpha * residual_term)
    averaging_rate = np.minimum(0.5, new_weight / np.sqrt(sign_balance))  # a rate of 1 would touch every feature
    return s._replace(w=(1 - averaging_rate) * s.w + averaging_rate * iterate, iterate=iterate, z=z)


auto_td = Declared(_auto_td, LAYOUT, error_field="mean_abs_error")
