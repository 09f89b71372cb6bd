"""Solve a model's equations, with no limit on the horizon or by backward induction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear.systems import System, Weights
from offpol_gym.checks import Array

_STAGES = 12


class Stage(NamedTuple):
    """Some of the steps up to the horizon, which share their weights. Each array is (size, copies).

    A logged step's marginalised importance weight in the stage is its weight in the equations times u·x.
    """

    u: Array
    w: Array
    w_next: Array | None  # for the next state; None in the horizon's last step


class Solution(NamedTuple):
    value: float
    w: Array  # (size, copies), for the whole horizon
    stages: Sequence[Stage]  # one, if the horizon has no limit
    demand: Array  # (size, copies): the features of the target's discounted visits
    smoothing_bias: float  # how far the value was from this before smoothing was undone
    draw_variance: float = 0.0  # of the value, if the target's actions in the states asked about had to be drawn


def solve(system: System, asked: Array, copies: int, horizon: int | None) -> Solution:
    """Solve for the value of some states.

    Args:
        system: the equations.
        asked: the mean features of those states, with the target's actions.
        copies: of the features, in a weight vector.
        horizon: the most steps in a return, or None for no limit.
    """

    def by_copy(vector: Array) -> Array:
        return vector.reshape(copies, -1).T

    if horizon is None:
        weights, u = system.fixed_point(asked)
        stages = [Stage(u, weights.refined, weights.refined)]
    else:
        weights, stages = _backward_induction(system, asked, horizon)
    demand = asked + sum(system.next_demand(stage.u) for stage in stages if stage.w_next is not None)
    return Solution(
        value=float(asked @ weights.refined),
        w=by_copy(weights.refined),
        stages=[Stage(by_copy(u), by_copy(w), None if after is None else by_copy(after)) for u, w, after in stages],
        demand=by_copy(demand),
        smoothing_bias=float(abs(asked @ (weights.refined - weights.smoothed))),
    )


def _backward_induction(system: System, asked: Array, horizon: int) -> tuple[Weights, list[Stage]]:
    """The value is exact. Only its influences use the stages, whose weights are means over their steps."""
    count = min(_STAGES, horizon - 1)
    stage_of = np.append(np.arange(horizon - 1) * count // max(horizon - 1, 1), count)
    u_sums, w_sums, w_next_sums = np.zeros((3, count + 1, len(asked)))

    masses = np.empty(horizon)
    demand = asked
    for step, stage in enumerate(stage_of):
        u = system.project(demand)
        u_sums[stage] += u
        masses[step] = abs(demand).sum() + 1e-200
        demand = system.next_demand(u)
    shares = masses / np.bincount(stage_of, masses)[stage_of]

    weights = Weights(0 * asked, 0 * asked)
    for share, stage in zip(shares[::-1], stage_of[::-1], strict=True):
        w_next_sums[stage] += share * weights.refined
        weights = system.backup(weights)
        w_sums[stage] += share * weights.refined
    stages = [Stage(*each) for each in zip(u_sums, w_sums, w_next_sums, strict=True)]
    return weights, [*stages[:-1], stages[-1]._replace(w_next=None)]
