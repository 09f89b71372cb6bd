"""Semi-gradient TD methods, which move w along δz. They differ only in their eligibility trace.

Here and in the other rules, the order of operations is hashed into results folders, so it must not change.
"""

import numpy as np

from offpol_agents.rules import traces
from offpol_agents.rules.base import Params, State, Transition, Vector, dot
from offpol_agents.rules.traces import trace


def delta_z(s: State, t: Transition, p: Params) -> Vector:
    """The paper's δz, the TD error times the trace, with ρ. `p.correction` puts ρ on the whole error or its target."""
    target = t.reward + t.gamma_next * dot(s.w, t.x_next)
    if p.correction == "full":
        return t.rho * (target - dot(s.w, t.x)) * s.z
    return (t.rho * target - dot(s.w, t.x)) * s.z


def td(
    s: State,
    t: Transition,
    p: Params,
    weighting: traces.Weighting = traces.excursion,
    decay: traces.Decay = traces.importance_decay,
) -> State:
    """Off-policy TD(λ) (Sutton, 1988; Precup, Sutton and Singh, 2000): w ← w + α δz.

    The other rules of this module are this one with another `weighting` or `decay` of the trace.
    """
    s, _ = trace(s, t, p, weighting, decay)
    return s._replace(w=s.w + p.alpha * delta_z(s, t, p))


def alt_life_td(s: State, t: Transition, p: Params) -> State:
    """Alternative-life TD(λ) (Precup, Sutton and Dasgupta, 2001), which also corrects the state distribution."""
    return td(s, t, p, weighting=traces.alternative_life)


def etd(s: State, t: Transition, p: Params) -> State:
    """Emphatic TD(λ) (Sutton, Mahmood and White, 2016)."""
    return td(s, t, p, weighting=traces.emphatic)


def etd_beta(s: State, t: Transition, p: Params) -> State:
    """Emphatic TD(λ, β) (Hallak, Tamar, Munos and Mannor, 2016)."""
    return td(s, t, p, weighting=traces.emphatic_beta)


def tree_backup(s: State, t: Transition, p: Params) -> State:
    """Tree Backup(λ) (Precup, Sutton and Singh, 2000), for state values."""
    return td(s, t, p, decay=traces.tree_backup_decay)


def vtrace(s: State, t: Transition, p: Params) -> State:
    """V-trace(λ) (Espeholt et al., 2018), which clips ρ at `c_bar` in the trace and at `rho_bar` in δz."""
    return td(s, t._replace(rho=np.minimum(p.rho_bar, t.rho)), p, decay=traces.vtrace_decay)


def abtd(s: State, t: Transition, p: Params) -> State:
    """ABTD(ζ), action-dependent bootstrapping (Mahmood, Yu and Sutton, 2017; Ghiassian et al., 2018)."""
    return td(s, t, p, decay=traces.abtd_decay)


def sum_td(s: State, t: Transition, p: Params) -> State:
    """LSTD(λ) and its emphatic and alternative-life forms: keep w fixed and sum δz in h, so that h = b - Aw."""
    s, _ = trace(s, t, p, traces.emphatic_beta if hasattr(p, "beta") else traces.WEIGHTINGS[p.weighting])
    return s._replace(h=s.h + delta_z(s, t, p))
