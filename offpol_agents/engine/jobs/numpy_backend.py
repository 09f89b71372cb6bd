"""Run a job on NumPy: for wide features, and for rules that don't compile."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.jobs.job import Job, StoppedError, Totals
from offpol_agents.engine.jobs.task_tables import Problem
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FROM_PREVIOUS, Params, Transition, layout_of
from offpol_gym.checks import Array

_ELEMENTS = 50_000  # arrays much larger than this leave the processor's cache
_CARRIED = [COLUMNS.index(name) for name in FROM_PREVIOUS.values()]


def simulate(job: Job, edges: NDArray[np.int64], shifts: Array | None, stop: NDArray[np.bool_]) -> Totals:
    count = job.settings if shifts is None else len(shifts)
    parts = []
    for shape, group in itertools.groupby(zip(job.problems, job.seeds, strict=True), lambda run: run[0].initial.shape):
        runs, size = list(group), max(1, _ELEMENTS // (count * shape[0] * shape[1]))
        for first in range(0, len(runs), size):
            parts.append(_batch(job, runs[first : first + size], count, edges, shifts, stop))
    sums, diverged, h = zip(*parts, strict=True)
    return Totals(np.concatenate(sums), np.concatenate(diverged), h[0])


def _batch(
    job: Job, runs: Sequence[tuple[Problem, int]], count: int, edges: Any, shifts: Array | None, stop: Any
) -> Totals:
    """Every array has the axes (run, prediction, setting, feature), some of length 1."""
    rule: Any = job.rule
    problem, which = runs[0][0], np.arange(len(runs))

    def stacked(name: str) -> Array:
        return np.array([getattr(problem, name) for problem, _ in runs])

    steps = np.array([trajectories.stream(problem.dynamics, seed, job.steps) for problem, seed in runs]).transpose(
        1, 2, 0
    )
    features = stacked("features").swapaxes(1, 2)[:, :, :, None]
    rows = problem.rows.transpose(2, 1, 0)[..., None, None]  # runs differ only in their features
    now, before = rows[:-1], rows[_CARRIED]
    scale, offset, floor = (stacked("scale")[:, :, None], stacked("offset")[:, :, None], stacked("floor")[..., None])
    params = Params(**{name: v if isinstance(v, str) else v[:, None] for name, v in job.params.items()})
    w = stacked("initial")[:, :, None] + (np.zeros((count, 1)) if shifts is None else shifts)
    vector, scalar = np.zeros(w.shape), np.zeros((*w.shape[:-1], 1))
    layout = layout_of(rule)
    state = layout.state(vector if layout.is_vector(name) else scalar for name in layout.fields)
    state = state._replace(**dict.fromkeys(layout.copies, w))
    sums, dead = np.zeros((len(edges) - 1, *w.shape[:-1])), np.zeros(w.shape[:-1], dtype=bool)
    for index, total in enumerate(sums):
        for row, previous in steps[edges[index] : edges[index + 1]]:
            if stop[0]:
                raise StoppedError
            residual = (scale * state.w if scale.ndim == 4 else np.vecdot(scale, state.w[..., None, :])) - offset
            total += np.where(dead, np.inf, np.sqrt(np.vecdot(residual, residual) + floor))
            x, x_next = features[which, problem.ends[row].T]
            t = Transition(x, x_next, *now[:, row], *before[:, previous])
            if t.first.any():
                state = state._replace(
                    **{name: np.where(t.first, 0.0, getattr(state, name)) for name in layout.episodic}
                )
            state = rule(state, t, params)
            dead |= ~(np.vecdot(state.w, state.w) <= DIVERGED_NORM**2)
    return Totals(sums.sum(2).transpose(1, 2, 0), dead.sum(1) > 0, state.h)
