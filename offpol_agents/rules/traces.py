"""The eligibility trace z ← γ_t · decay · z + m x, and the two choices that shape it.

A *weighting* gives the emphasis m of the current state, and the new value of `s.followon`. A *decay* gives the factor
that multiplies the old trace, besides the discount.
"""

from collections.abc import Callable

import numpy as np

from offpol_agents.rules.base import Params, Scalar, State, Transition

Weighting = Callable[[State, Transition, Params], tuple[Scalar, Scalar]]
Decay = Callable[[Transition, Params], Scalar]


def excursion(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    """The excursion weighting: m is the interest, so states count as often as the behavior policy visits them."""
    return t.interest, s.followon


def alternative_life(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    """The alternative-life weighting: m is the interest times the product of the episode's earlier ratios."""
    product = t.first + t.rho_prev * s.followon
    return t.interest * product, product


def emphatic(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    """The emphatic weighting: m = λi + (1 − λ)F, with the follow-on trace F ← ρ_{t−1} γ_t F + i."""
    followon = t.rho_prev * t.gamma * s.followon + t.interest
    return p.lam * t.interest + (1 - p.lam) * followon, followon


def emphatic_beta(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    """The emphatic weighting of ETD(λ, β), whose follow-on trace decays by β wherever γ_t is not 0."""
    return emphatic(s, t._replace(gamma=p.beta * (t.gamma > 0)), p)


WEIGHTINGS = {"excursion": excursion, "emphatic": emphatic, "alternative-life": alternative_life}


def importance_decay(t: Transition, p: Params) -> Scalar:
    """Per-decision importance sampling: λρ_{t−1}."""
    return p.lam * t.rho_prev


def tree_backup_decay(t: Transition, p: Params) -> Scalar:
    """Tree Backup's decay: λπ_{t−1}."""
    return p.lam * t.pi_prev


def vtrace_decay(t: Transition, p: Params) -> Scalar:
    """V-trace's decay: λ min(c_bar, ρ_{t−1})."""
    return p.lam * np.minimum(p.c_bar, t.rho_prev)


def nu(b: Scalar, pi: Scalar, p: Params) -> Scalar:
    """ABTD's ν = min(ψ(ζ), 1 / max(b, π)), arranged so that b = π = 0 divides nothing by zero."""
    psi = 2 * p.zeta * p.psi_0 + np.maximum(0, 2 * p.zeta - 1) * (p.psi_max - 2 * p.psi_0)
    return psi / np.maximum(1, psi * np.maximum(b, pi))


def abtd_decay(t: Transition, p: Params) -> Scalar:
    """ABTD's decay: ν_{t−1} π_{t−1}."""
    return nu(t.b_prev, t.pi_prev, p) * t.pi_prev


def trace(
    s: State, t: Transition, p: Params, weighting: Weighting = excursion, decay: Decay = importance_decay
) -> tuple[State, Scalar]:
    """Update the accumulating eligibility trace, z ← γ_t · decay · z + m x. Returns the new state and m."""
    m, followon = weighting(s, t, p)
    z = t.gamma * decay(t, p) * s.z + m * t.x
    return s._replace(z=z, followon=followon), m
