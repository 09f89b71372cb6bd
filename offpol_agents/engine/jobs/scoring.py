"""Run a job on the back end that suits it, and reduce its errors to scores."""

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.job import Job, Scores, Totals, bin_edges, final_steps
from offpol_agents.engine.jobs.task_tables import TaskTables
from offpol_agents.rules.base import COLUMNS
from offpol_gym import linalg
from offpol_gym.checks import Array

# Least squares scales its cumulants down to this size, so that b is lost in rounding beside any nonzero entry of A.
_TINY_CUMULANT = 2.0**-200
_ZERO_THRESHOLD = 2.0**-100  # an entry of A below this is only what is left of b
_REWARD = COLUMNS.index("reward")


@np.errstate(all="ignore")
def score(job: Job, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Run a job, and return the scores and the learning curve of each setting.

    Least squares is solved only at the end of a run, so its AUC and its curve are NaN.

    Args:
        job: the job.
        stop: a flag in an array of length 1. Another thread may set it to cancel the job.

    Raises:
        StoppedError: if the job was canceled.
    """
    if stop is None:
        stop = np.zeros(1, dtype=bool)
    edges = bin_edges(job.steps)
    if job.least_squares:
        final = np.array([_least_squares_errors(job, setting, stop) for setting in range(job.settings)])
        runs = np.stack([np.full_like(final, np.nan), final, np.isinf(final)], 1)
        return Scores(runs, np.full((len(final), 2, len(edges) - 1), np.nan))

    totals = _simulate(job, None, stop)
    error_sums = np.where(np.isnan(totals.error_sums), np.inf, totals.error_sums)
    error_sums = np.ascontiguousarray(error_sums) / job.problems[0].num_predictions

    auc = error_sums.sum(-1) / job.steps
    num_final_steps = final_steps(job.steps)
    first_final_bin = edges.searchsorted(job.steps - num_final_steps)
    final = error_sums[..., first_final_bin:].sum(-1) / num_final_steps

    curves = error_sums / np.diff(edges)
    mean_curve = curves.mean(0)
    squared_deviations = np.square(curves - mean_curve).sum(0)
    return Scores(
        runs=np.stack([auc.T, final.T, totals.diverged.T], 1),
        curves=np.stack([mean_curve, squared_deviations], 1),
    )


def _simulate(job: Job, weight_offsets: Array | None, stop: NDArray[np.bool_]) -> Totals:
    # The imports are here because only the compiled back end needs Numba.
    if isinstance(job.rule, Program):
        from offpol_agents.engine.jobs.compiled_backend import simulate
    else:
        from offpol_agents.engine.jobs.numpy_backend import simulate
    return simulate(job, bin_edges(job.steps), weight_offsets, stop)


def _least_squares_errors(job: Job, setting: int, stop: NDArray[np.bool_]) -> list[float]:
    """The error at the end of each run of one setting. It is infinite if the run's system Aw = b has no solution.

    The rule keeps w fixed and accumulates h = b - Aw. Running it at w = 0 therefore gives b, and running it at each
    unit vector gives a column of A. These runs take the place of parameter settings, so no other kernel is needed.
    """
    errors = []
    for problem, seed in zip(job.problems, job.seeds, strict=True):
        zero_and_unit_vectors = np.eye(problem.width + 1, problem.width, -1)
        params = {
            name: values if isinstance(values, str) else np.full(len(zero_and_unit_vectors), values[setting])
            for name, values in job.params.items()
        }
        scaled_problem, factors = _with_tiny_cumulants(problem)
        one_run = Job(job.rule, params, [scaled_problem], [seed], job.steps, cache=job.cache)
        residuals = _simulate(one_run, zero_and_unit_vectors, stop).h[0]
        prediction_errors = [problem.error(k, _solve(h) / factors[k]) for k, h in enumerate(residuals)]
        errors.append(float(np.mean(prediction_errors)))
    return [error if np.isfinite(error) else np.inf for error in errors]


def _with_tiny_cumulants(problem: TaskTables) -> tuple[TaskTables, Array]:
    """Scale each prediction's cumulants by a power of 2, which is exact, and zero the initial weights.

    Returns:
        The new problem, and each prediction's factor.
    """
    _, exponents = np.frexp(abs(problem.signals[..., _REWARD]).max(1))
    factors = np.ldexp(_TINY_CUMULANT, -exponents)
    signals = problem.signals.copy()
    signals[..., _REWARD] *= factors[:, None]
    return problem._replace(signals=signals, initial_weights=0 * problem.initial_weights), factors


def _solve(residuals: Array) -> Array:
    """Solve Aw = b, given b - Aw at w = 0 and then at each unit vector."""
    b = residuals[0]
    matrix = -residuals[1:].T
    return linalg.solve(np.where(abs(matrix) < _ZERO_THRESHOLD, 0.0, matrix), b)
