"""Learners' arguments, and rules as a user would write them."""

from offpol_agents import from_rule
from offpol_agents.rules import dot
from offpol_agents.wrappers import LEARNERS

ONLINE = [learner for learner in LEARNERS if "alpha" in learner.method.defaults]


def arguments(learner, trace=0.5, **chosen):
    """Those of some workable values that the learner takes."""
    values = {"alpha": 2**-8, "lam": trace, "zeta": trace, "eta": 0.64, "beta": 0.6, **chosen}
    return {name: value for name, value in values.items() if name in learner.method.defaults}


def delta(s, t):
    """The TD error."""
    return t.reward + t.gamma_next * dot(s.w, t.x_next) - dot(s.w, t.x)


@from_rule
def Branching(s, t, p):
    """Has an `if` on a value, so it has no graph."""
    error = delta(s, t)
    if error < 0:
        error = 0.5 * error
    return s._replace(w=s.w + p.alpha * t.rho * error * t.x)
