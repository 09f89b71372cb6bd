"""SVRG and SAGA for policy evaluation (Du et al., 2017): variance-reduced steps to the saddle point of a log's MSPBE.

Transitions are drawn from the log at random. Each comes with its trace z, and with the direction that it gave in the
past. The mean of those directions moves every feature at every step. That move is applied lazily: a feature catches up
on the steps that it missed when it is next active.
"""

from typing import Any, TypeAlias

from offpol_agents.rules import gradient_td
from offpol_agents.rules.base import Declared, Layout, Params, Transition, Vector, dot, lam_next

LAYOUT = Layout(
    vectors=(
        "w",
        "h",
        "mean_dw",  # the mean over the log of past_dw
        "mean_dh",
        "moved_at",  # the clock when each feature last caught up
    ),
    numbers=(
        "clock",  # the sum of the step sizes so far
        "share",  # 1 / the number of transitions
    ),
    traces=("z", "z_b", "past_dw", "past_dh"),  # these are stored with each transition
)

State: TypeAlias = Any  # a named tuple with the fields above, whose class is made at run time


def saddle_direction(s: State, t: Transition, p: Params) -> tuple[Vector, Vector]:
    """The saddle-point direction: GTD2's, except that w follows a direct sample of Aᵀh.

    GTD2's own form for w equals this one in expectation, but not in its mean over a finite log.
    """
    _, dh = gradient_td.gtd2_direction(s, t.interest, t, p, lam_next(p))
    return t.rho * dot(s.h, s.z) * (t.x - t.gamma_next * t.x_next), dh


def catch_up(s: State, p: Params) -> State:
    """Apply the lazy updates: move each feature along the mean direction, for the steps that it missed."""
    missed = s.clock - s.moved_at
    return s._replace(w=s.w + missed * s.mean_dw, h=s.h + p.eta * missed * s.mean_dh, moved_at=s.moved_at + missed)


def _step(s: State, t: Transition, p: Params) -> tuple[State, Vector, Vector]:
    """Move along (direction − past direction + mean direction). Returns the new state, and the direction dw, dh."""
    s = catch_up(s, p)
    dw, dh = saddle_direction(s, t, p)
    s = gradient_td.move(s, dw - s.past_dw, dh - s.past_dh, p)
    return catch_up(s._replace(clock=s.clock + p.alpha), p), dw, dh


def _svrg(s: State, t: Transition, p: Params) -> State:
    """SVRG: the past directions stay fixed during a pass. The caller recomputes them between passes."""
    s, _, _ = _step(s, t, p)
    return s


def _saga(s: State, t: Transition, p: Params) -> State:
    """SAGA: each step also replaces the past direction of its transition, and updates the mean."""
    s, dw, dh = _step(s, t, p)
    mean_dw = s.mean_dw + s.share * (dw - s.past_dw)
    mean_dh = s.mean_dh + s.share * (dh - s.past_dh)
    return s._replace(past_dw=dw, past_dh=dh, mean_dw=mean_dw, mean_dh=mean_dh)


svrg = Declared(_svrg, LAYOUT)
saga = Declared(_saga, LAYOUT)
