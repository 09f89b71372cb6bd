"""The NumPy back end, for rules that don't compile and for tasks with too many features.

It calls the rule itself, on arrays with the axes (run, prediction, setting, feature). Some axes have length 1.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.jobs.job import Job, StoppedError, Totals
from offpol_agents.engine.jobs.task_tables import TaskTables
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FROM_PREVIOUS, Layout, Params, State, Transition, layout_of
from offpol_gym.checks import Array

_MAX_BATCH_ELEMENTS = 50_000  # arrays much larger than this don't fit in the processor's cache
_PREVIOUS_COLUMNS = [COLUMNS.index(name) for name in FROM_PREVIOUS.values()]


def simulate(job: Job, edges: NDArray[np.int64], weight_offsets: Array | None, stop: NDArray[np.bool_]) -> Totals:
    """Run a job on NumPy, several runs at a time.

    Args:
        job: a job whose rule is a function.
        edges: the steps that divide a run into bins.
        weight_offsets: for least squares, a vector to add to each setting's initial weights.
        stop: a flag that cancels the job, with `StoppedError`.
    """
    num_settings = job.settings if weight_offsets is None else len(weight_offsets)
    batches = []
    # Runs with different features may differ in width, and only those of equal width can be stacked.
    all_runs = zip(job.problems, job.seeds, strict=True)
    for (num_predictions, width), runs in itertools.groupby(all_runs, lambda run: run[0].initial_weights.shape):
        problems, seeds = zip(*runs, strict=True)
        batch_size = max(1, _MAX_BATCH_ELEMENTS // (num_settings * num_predictions * width))
        for start in range(0, len(seeds), batch_size):
            batch = slice(start, start + batch_size)
            batch_job = job._replace(problems=problems[batch], seeds=seeds[batch])
            batches.append(_simulate_batch(batch_job, edges, weight_offsets, stop))
    return Totals(
        error_sums=np.concatenate([totals.error_sums for totals in batches]),
        diverged=np.concatenate([totals.diverged for totals in batches]),
        h=batches[0].h,  # a least-squares job has only one run
    )


def _simulate_batch(
    job: Job, edges: NDArray[np.int64], weight_offsets: Array | None, stop: NDArray[np.bool_]
) -> Totals:
    """Advance all the runs of a job together. Their problems differ only in their features."""
    rule = job.rule
    assert not isinstance(rule, Program)
    layout = layout_of(rule)
    problem = job.problems[0]
    rotated = problem.rotated
    run_indices = np.arange(len(job.seeds))

    runs = zip(job.problems, job.seeds, strict=True)
    trajectory_of_run = np.array(
        [trajectories.sample_trajectory(problem.dynamics, seed, job.steps) for problem, seed in runs]
    )
    steps = trajectory_of_run.transpose(1, 2, 0)  # (step, 2, run)
    features = _stack(job.problems, "features").swapaxes(1, 2)[:, :, :, None]  # (run, state, prediction, 1, feature)
    columns = problem.signals.transpose(2, 1, 0)[..., None, None]  # (column, transition, prediction, 1, 1)
    signals = columns[: COLUMNS.index("first")]
    previous_signals = columns[_PREVIOUS_COLUMNS]
    scale = _stack(job.problems, "scale")[:, :, None]
    offset = _stack(job.problems, "offset")[:, :, None]
    floor = _stack(job.problems, "floor")[..., None]
    params = Params(**{name: v if isinstance(v, str) else v[:, None] for name, v in job.params.items()})

    if weight_offsets is None:
        weight_offsets = np.zeros((job.settings, 1))
    state = _initial_state(layout, _stack(job.problems, "initial_weights")[:, :, None] + weight_offsets)
    diverged = np.zeros(state.w.shape[:-1], dtype=bool)
    error_sums = np.zeros((len(edges) - 1, *diverged.shape))
    for bin_index, error_sum in enumerate(error_sums):
        for transition, previous_transition in steps[edges[bin_index] : edges[bin_index + 1]]:
            if stop[0]:
                raise StoppedError
            scaled = scale * state.w if rotated else np.vecdot(scale, state.w[..., None, :])
            residual = scaled - offset
            error_sum += np.where(diverged, np.inf, np.sqrt(np.vecdot(residual, residual) + floor))

            x, x_next = features[run_indices, problem.endpoints[transition].T]
            t = Transition(x, x_next, *signals[:, transition], *previous_signals[:, previous_transition])
            if t.first.any():
                cleared = {name: np.where(t.first, 0.0, getattr(state, name)) for name in layout.episodic}
                state = state._replace(**cleared)
            state = rule(state, t, params)
            diverged |= ~(np.vecdot(state.w, state.w) <= DIVERGED_NORM**2)  # written so that NaN counts
    return Totals(error_sums.sum(2).transpose(1, 2, 0), diverged.sum(1) > 0, state.h)


def _stack(problems: Sequence[TaskTables], field: str) -> Array:
    return np.array([getattr(problem, field) for problem in problems])


def _initial_state(layout: Layout, weights: Array) -> State:
    zero_vector = np.zeros(weights.shape)
    zero_scalar = np.zeros((*weights.shape[:-1], 1))
    state = layout.state(zero_vector if layout.is_vector(name) else zero_scalar for name in layout.fields)
    return state._replace(**dict.fromkeys(layout.copies, weights))
