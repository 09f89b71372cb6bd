"""Solve a model's equations, with no limit on the horizon or by backward induction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear.systems import System, Weights
from offpol_gym.checks import Array

_STAGES = 12


class Stage(NamedTuple):
    """A range of the time steps up to the horizon, which share their weights. Each array is (size, copies).

    A logged step's marginalised importance weight in the stage is its weight in the equations times u·x.
    """

    u: Array
    w: Array
    w_next: Array | None  # the weights for the next state, or None in the horizon's last step


class Solution(NamedTuple):
    """One model's solution for one prediction."""

    value: float
    w: Array  # (size, copies), for the whole horizon
    stages: Sequence[Stage]  # one, if the horizon has no limit
    occupancy: Array  # (size, copies): the features of the target's discounted visits
    smoothing_bias: float  # how far the value moved when the bias of smoothing was removed
    draw_variance: float = 0.0  # the value's Monte Carlo variance, if the target's actions in `at=` had to be drawn


def solve(system: System, query: Array, copies: int, horizon: int | None) -> Solution:
    """Solve for the mean value of some states.

    Args:
        system: the equations.
        query: the mean features of those states, with the target's actions.
        copies: how many copies of the features a weight vector has.
        horizon: the most steps in a return, or None for no limit.
    """

    def by_copy(vector: Array) -> Array:
        return vector.reshape(copies, -1).T

    if horizon is None:
        weights, u = system.fixed_point(query)
        stages = [Stage(u, weights.refined, weights.refined)]
    else:
        weights, stages = _backward_induction(system, query, horizon)
    occupancy = query + sum(system.next_occupancy(stage.u) for stage in stages if stage.w_next is not None)
    return Solution(
        value=float(query @ weights.refined),
        w=by_copy(weights.refined),
        stages=[Stage(by_copy(u), by_copy(w), None if w_next is None else by_copy(w_next)) for u, w, w_next in stages],
        occupancy=by_copy(occupancy),
        smoothing_bias=float(abs(query @ (weights.refined - weights.smoothed))),
    )


def _backward_induction(system: System, query: Array, horizon: int) -> tuple[Weights, list[Stage]]:
    """Propagate the occupancy forward to the horizon, and then back up the weights from it.

    The value is exact. Only its influences use the stages, whose weights are means over their time steps.
    """
    last_stage = min(_STAGES, horizon - 1)
    stage_of = np.append(np.arange(horizon - 1) * last_stage // max(horizon - 1, 1), last_stage)
    u_sums, w_sums, w_next_sums = np.zeros((3, last_stage + 1, len(query)))

    masses = np.empty(horizon)
    occupancy = query
    for step, stage in enumerate(stage_of):
        u = system.project(occupancy)
        u_sums[stage] += u
        masses[step] = abs(occupancy).sum() + 1e-200
        occupancy = system.next_occupancy(u)
    shares = masses / np.bincount(stage_of, masses)[stage_of]

    weights = Weights(refined=0 * query, smoothed=0 * query)
    for share, stage in zip(shares[::-1], stage_of[::-1], strict=True):
        w_next_sums[stage] += share * weights.refined
        weights = system.backup(weights)
        w_sums[stage] += share * weights.refined
    stages = [Stage(*sums) for sums in zip(u_sums, w_sums, w_next_sums, strict=True)]
    return weights, [*stages[:-1], stages[-1]._replace(w_next=None)]
