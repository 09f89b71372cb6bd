"""Run a job on the back end that suits it, and reduce its errors to scores."""

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.job import Job, Scores, Totals, bin_edges, final_steps
from offpol_agents.engine.jobs.task_tables import Problem
from offpol_agents.rules.base import COLUMNS
from offpol_gym import linalg
from offpol_gym.checks import Array

# Least squares runs on cumulants so faint that they vanish beside Aw, and scales its answer back.
_FAINT, _VANISHED = 2.0**-200, 2.0**-100
_REWARD = COLUMNS.index("reward")


def _simulate(job: Job, shifts: Array | None, stop: NDArray[np.bool_]) -> Totals:
    if isinstance(job.rule, Program):
        from offpol_agents.engine.jobs.compiled_backend import simulate
    else:
        from offpol_agents.engine.jobs.numpy_backend import simulate
    return simulate(job, bin_edges(job.steps), shifts, stop)


@np.errstate(all="ignore")
def score(job: Job, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Run the job. Setting `stop[0]` from another thread ends it early, with `StoppedError`."""
    stop = np.zeros(1, dtype=bool) if stop is None else stop
    edges = bin_edges(job.steps)
    if job.least_squares:
        final = np.array([_least_squares(job, setting, stop) for setting in range(job.settings)])
        runs = np.stack([np.full_like(final, np.nan), final, np.isinf(final)], 1)
        return Scores(runs, np.full((len(final), 2, len(edges) - 1), np.nan))
    totals = _simulate(job, None, stop)
    sums = np.ascontiguousarray(np.where(np.isnan(totals.sums), np.inf, totals.sums)) / len(job.problems[0].rows)
    tail = final_steps(job.steps)
    auc, final = sums.sum(-1) / job.steps, sums[..., edges.searchsorted(job.steps - tail) :].sum(-1) / tail
    curves = sums / np.diff(edges)
    mean = curves.mean(0)
    runs = np.stack([auc.T, final.T, totals.diverged.T], 1)
    return Scores(runs, np.stack([mean, np.square(curves - mean).sum(0)], 1))


def _with_faint_cumulants(problem: Problem) -> tuple[Problem, Array]:
    """The problem, and the power of 2 by which each prediction's cumulants have been multiplied."""
    _, exponents = np.frexp(abs(problem.rows[..., _REWARD]).max(1))
    factors = np.ldexp(_FAINT, -exponents)
    rows = problem.rows.copy()
    rows[..., _REWARD] *= factors[:, None]
    return problem._replace(rows=rows, initial=0 * problem.initial), factors


def _solve(sums: Array) -> Array:
    """The rule sums b - Aw, so w = 0 gave b, and each axis a column of A."""
    b, matrix = sums[0], -sums[1:].T
    return linalg.solve(np.where(abs(matrix) < _VANISHED, 0.0, matrix), b)


def _least_squares(job: Job, setting: int, stop: NDArray[np.bool_]) -> list[float]:
    """Each run's error at its end, which is infinite if its system has no solution."""
    errors = []
    for problem, seed in zip(job.problems, job.seeds, strict=True):
        probes = np.eye(problem.width + 1, problem.width, -1)
        params = {k: v if isinstance(v, str) else np.full(len(probes), v[setting]) for k, v in job.params.items()}
        faint, factors = _with_faint_cumulants(problem)
        sums = _simulate(Job(job.rule, params, [faint], [seed], job.steps, memo=job.memo), probes, stop).h[0]
        errors.append(float(np.mean([problem.error(k, _solve(h) / factors[k]) for k, h in enumerate(sums)])))
    return [error if np.isfinite(error) else np.inf for error in errors]
