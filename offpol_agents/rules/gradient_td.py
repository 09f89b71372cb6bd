"""Gradient-TD methods, which learn secondary weights h with the step size ηα.

A *direction* function returns the two updates without their step sizes, (Δw / α, Δh / ηα). Besides the usual `s`, `t`
and `p`, it takes the emphasis `m` of the current state, and `lam`, which is λ′, the λ of the next state.
"""

from collections.abc import Callable

from offpol_agents.rules import traces
from offpol_agents.rules.base import Params, Scalar, State, Transition, Vector, dot, lam_next
from offpol_agents.rules.td import delta_z

Direction = Callable[[State, Scalar, Transition, Params, Scalar], tuple[Vector, Vector]]


def _terms(s: State, m: Scalar, t: Transition, p: Params, lam: Scalar) -> tuple[Vector, Vector, Vector]:
    """δz, its estimate m(h·x)x, and the gradient correction γ′(1−λ′)(h·zᵨ)x′, where zᵨ = ρz."""
    estimate = m * dot(s.h, t.x) * t.x
    correction = t.gamma_next * (1 - lam) * t.rho * dot(s.h, s.z) * t.x_next
    return delta_z(s, t, p), estimate, correction


def gtd_direction(s: State, m: Scalar, t: Transition, p: Params, lam: Scalar) -> tuple[Vector, Vector]:
    """GTD(λ)'s direction: w follows δz minus the gradient correction."""
    dz, estimate, correction = _terms(s, m, t, p, lam)
    return dz - correction, dz - estimate


def gtd2_direction(s: State, m: Scalar, t: Transition, p: Params, lam: Scalar) -> tuple[Vector, Vector]:
    """GTD2(λ)'s direction: as GTD's, but w follows h's estimate of δz."""
    dz, estimate, correction = _terms(s, m, t, p, lam)
    return estimate - correction, dz - estimate


def _trace(s: State, t: Transition, p: Params) -> tuple[State, Scalar]:
    return traces.trace(s, t, p, traces.WEIGHTINGS[p.weighting])


def move(s: State, dw: Vector, dh: Vector, p: Params) -> State:
    """Take a step along a direction: w ← w + α dw and h ← h + ηα dh."""
    return s._replace(w=s.w + p.alpha * dw, h=s.h + p.eta * p.alpha * dh)


def gtd(s: State, t: Transition, p: Params, direction: Direction = gtd_direction) -> State:
    """GTD(λ), known as TDC at λ = 0 (Sutton et al., 2009; Maei, 2011)."""
    s, m = _trace(s, t, p)
    dw, dh = direction(s, m, t, p, lam_next(p))
    return move(s, dw, dh, p)


def gtd2(s: State, t: Transition, p: Params) -> State:
    """GTD2(λ) (Sutton et al., 2009)."""
    return gtd(s, t, p, gtd2_direction)


def proximal_gtd(s: State, t: Transition, p: Params, direction: Direction = gtd_direction) -> State:
    """Proximal GTD(λ) (Mahadevan et al., 2014; Liu et al., 2015).

    It takes a mirror-prox step: from the old weights, along the direction at the end of an ordinary step.
    """
    s, m = _trace(s, t, p)
    midpoint = move(s, *direction(s, m, t, p, lam_next(p)), p)
    return move(s, *direction(midpoint, m, t, p, lam_next(p)), p)


def proximal_gtd2(s: State, t: Transition, p: Params) -> State:
    """Proximal GTD2(λ) (Mahadevan et al., 2014; Liu et al., 2015)."""
    return proximal_gtd(s, t, p, gtd2_direction)


def htd(s: State, t: Transition, p: Params) -> State:
    """Hybrid TD(λ) (Maei, 2011; Hackman, 2012; White and White, 2016). z_b is the on-policy trace, with no ratios."""
    s, m = _trace(s, t, p)
    z_b = t.gamma * p.lam * s.z_b + m * t.x
    dz = delta_z(s, t, p)
    difference = t.x - t.gamma_next * t.x_next
    z_b_dot_h = dot(z_b, s.h)
    dw = dz + (t.rho * dot(s.z, s.h) - z_b_dot_h) * difference
    dh = dz - z_b_dot_h * difference
    return move(s._replace(z_b=z_b), dw, dh, p)


def tdrc(s: State, t: Transition, p: Params) -> State:
    """TDRC, TD with regularized corrections (Ghiassian et al., 2020): GTD(λ) with h pulled toward 0."""
    s, m = _trace(s, t, p)
    dw, dh = gtd_direction(s, m, t, p, lam_next(p))
    return move(s, dw, dh - m * p.regularization * s.h, p)


def gradient_abtd(s: State, t: Transition, p: Params) -> State:
    """Gradient ABTD(ζ) (Ghiassian et al., 2018). The decay νπ is (νb)ρ, so νb stands where GTD has λ."""
    s, m = traces.trace(s, t, p, decay=traces.abtd_decay)
    return move(s, *gtd_direction(s, m, t, p, lam=traces.nu(t.b, t.pi, p) * t.b), p)


def gradient_tree_backup(s: State, t: Transition, p: Params) -> State:
    """Gradient Tree Backup(λ) (Touati et al., 2018). The decay λπ is (λb)ρ, so λb stands where GTD2 has λ."""
    s, m = traces.trace(s, t, p, decay=traces.tree_backup_decay)
    return move(s, *gtd2_direction(s, m, t, p, lam=lam_next(p) * t.b), p)
