"""One piece of a sweep: some settings of one rule, over some runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents import least_squares
from offpol_agents.engine.problem import Problem
from offpol_agents.engine.tracing import Program
from offpol_agents.rules import Rule
from offpol_gym import TabularTask
from offpol_gym.checks import Array
from offpol_gym.layout import Rooms

BINS = 200
_PROBE = 2.0**20  # large, so that b - (b - Aw) loses nothing of A


class Job(NamedTuple):
    rule: Program | Rule  # compiled if a program, and run on NumPy otherwise
    params: Mapping[str, Any]  # a number for each setting, or one text option for all
    problems: Sequence[Problem]  # one for each run
    seeds: Sequence[int]
    steps: int


class Totals(NamedTuple):
    """What both backends return."""

    sums: Array  # (runs, settings, bins): the errors in each bin, summed over steps and predictions
    diverged: NDArray[np.bool_]  # (runs, settings)
    h: Array  # (runs, K, settings, width), after the last step; filled only for least squares


class Scores(NamedTuple):
    runs: Array  # (settings, 3, runs): auc, final, and 1 if diverged
    curves: Array  # (settings, 2, bins): the mean over runs, and the sum of squared deviations from it


class StoppedError(Exception):
    """The job was told to stop."""


def stack_settings(settings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A job's `params`, from settings that share their text options."""
    return {
        name: value if isinstance(value, str) else np.array([setting[name] for setting in settings])
        for name, value in settings[0].items()
    }


def default_steps(task: TabularTask) -> int:
    """The length of a run in the paper."""
    return 50_000 if isinstance(task.layout, Rooms) else 20_000


def final_steps(steps: int) -> int:
    return max(1, steps // 100)


def bin_edges(steps: int) -> NDArray[np.int64]:
    """Learning curves hold the mean error between these steps. One edge starts the last 1%."""
    return np.union1d(np.arange(BINS + 1) * steps // BINS, [steps - final_steps(steps)])


def _simulate(job: Job, shifts: Array | None, stop: NDArray[np.bool_]) -> Totals:
    if isinstance(job.rule, Program):
        from offpol_agents.engine.compiled import simulate
    else:
        from offpol_agents.engine.batched import simulate
    return simulate(job, bin_edges(job.steps), shifts, stop)


@np.errstate(all="ignore")
def score(job: Job, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Run the job. Setting `stop[0]` from another thread ends it early, with `StoppedError`."""
    stop = np.zeros(1, dtype=bool) if stop is None else stop
    edges = bin_edges(job.steps)
    if "alpha" not in job.params:
        final = np.array([_least_squares(job, setting, stop) for setting in range(len(job.params["lam"]))])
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


def _least_squares(job: Job, setting: int, stop: NDArray[np.bool_]) -> list[float]:
    """Each run's error at its end. The rule sums b - Aw, so w = 0 gives b and each axis a column of A."""
    errors = []
    for problem, seed in zip(job.problems, job.seeds, strict=True):
        probes = _PROBE * np.eye(problem.width + 1, problem.width, -1)
        params = {k: v if isinstance(v, str) else np.full(len(probes), v[setting]) for k, v in job.params.items()}
        start = problem._replace(initial=0 * problem.initial)
        sums = _simulate(Job(job.rule, params, [start], [seed], job.steps), probes, stop).h[0]
        solutions = [least_squares.solve((h[0] - h[1:]).T / _PROBE, h[0]) for h in sums]
        errors.append(float(np.mean([problem.error(k, w) for k, w in enumerate(solutions)])))
    return [error if np.isfinite(error) else np.inf for error in errors]
