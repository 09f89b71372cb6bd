"""The eligibility trace, and the two choices that shape it: a state weighting m and a decay."""

from collections.abc import Callable

import numpy as np

from offpol_agents.rules.base import Params, Scalar, State, Transition

Weighting = Callable[[State, Transition, Params], tuple[Scalar, Scalar]]  # gives m and the new follow-on
Decay = Callable[[Transition, Params], Scalar]


def excursion(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    return t.interest, s.followon


def alternative_life(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    product = t.first + t.rho_prev * s.followon
    return t.interest * product, product


def emphatic(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    followon = t.rho_prev * t.gamma * s.followon + t.interest
    return p.lam * t.interest + (1 - p.lam) * followon, followon


def emphatic_beta(s: State, t: Transition, p: Params) -> tuple[Scalar, Scalar]:
    return emphatic(s, t._replace(gamma=p.beta * (t.gamma > 0)), p)


WEIGHTINGS = {"excursion": excursion, "emphatic": emphatic, "alternative-life": alternative_life}


def importance_decay(t: Transition, p: Params) -> Scalar:
    return p.lam * t.rho_prev


def tree_backup_decay(t: Transition, p: Params) -> Scalar:
    return p.lam * t.pi_prev


def vtrace_decay(t: Transition, p: Params) -> Scalar:
    return p.lam * np.minimum(p.c_bar, t.rho_prev)


def nu(b: Scalar, pi: Scalar, p: Params) -> Scalar:
    """ν = min(ψ(ζ), 1 / max(b, π)), arranged so that b = π = 0 divides nothing by zero."""
    psi = 2 * p.zeta * p.psi_0 + np.maximum(0, 2 * p.zeta - 1) * (p.psi_max - 2 * p.psi_0)
    return psi / np.maximum(1, psi * np.maximum(b, pi))


def abtd_decay(t: Transition, p: Params) -> Scalar:
    return nu(t.b_prev, t.pi_prev, p) * t.pi_prev


def trace(
    s: State, t: Transition, p: Params, weighting: Weighting = excursion, decay: Decay = importance_decay
) -> tuple[State, Scalar]:
    """z ← γ_t · decay · z + m x. Returns the new state and m."""
    m, followon = weighting(s, t, p)
    z = t.gamma * decay(t, p) * s.z + m * t.x
    return s._replace(z=z, followon=followon), m
