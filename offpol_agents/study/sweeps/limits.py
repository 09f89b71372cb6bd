"""Refuse a request that can't fit in memory before any of it runs."""

from collections.abc import Sequence

from offpol_agents.engine.jobs.job import BINS
from offpol_agents.engine.jobs.task_tables import can_rotate
from offpol_agents.rules.base import COLUMNS, layout_of
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.rollouts.sample import SPACING
from offpol_agents.study.sweeps.rollouts.source import RolloutSource
from offpol_agents.system import memory_limit

MAX_STEPS = 2**31 - 1  # step numbers are 32-bit in the kernels
_JOB_COLUMNS, _JOB_WEIGHTS = 512, 2**23


def settings_per_replay(source: RolloutSource, steps: int) -> int:
    """Enough to spread the cost of a step's Python, and few enough to keep the weights small."""
    return max(1, min(_JOB_COLUMNS, _JOB_WEIGHTS // source.width(steps)) // source.count)


def _replay_bytes(e: Experiment, source: RolloutSource) -> int:
    """The recordings that are in use at once, the sample, and the tables of the largest job."""
    vector = 16 * source.active if source.sparse else 8 * source.size
    step = 2 * vector + 16 * len(COLUMNS) * source.count + 600  # as Python objects, and then as arrays
    recordings = step * (2 * e.steps + 2 * SPACING * source.sizes.states)
    width, most = source.width(e.steps), settings_per_replay(source, e.steps)
    jobs = []
    for grid in e.grids:
        layout = layout_of(grid.method.rule)
        rows = (len(layout.vectors + layout.traces) + 1) * width + 3 * source.sizes.states
        matrix = 2 * width**2 if grid.method.least_squares and not source.sparse else 0
        jobs.append(8 * source.count * (rows * min(grid.size, most) + matrix))
    return recordings + source.sizes.states * source.snapshot_bytes + max(jobs)


def needed_bytes(experiments: Sequence[Experiment], threads: int) -> int:
    """Results take 24 bytes a run and 16 a bin, with copies while they are saved. A replayed step takes 64."""
    kept = sum(grid.size * (48 * e.runs + 32 * BINS + 2000) for e in experiments for grid in e.grids)
    tables = 0
    for e in experiments:
        if isinstance(e.source, RolloutSource):
            tables += _replay_bytes(e, e.source)
            continue
        task = e.source.task
        width = task.features.shape[1]
        # Built-in rules see only their region's features, in a rotated basis.
        if all(grid.method.decay for grid in e.grids) and can_rotate(task.features):
            width = min(width, int(task.targets.any(-1).sum(1).max()) + 1)
        tables += 32 * task.num_predictions * (task.num_states + width) * width + 128 * task.cumulants.size
    return kept + tables + threads * 64 * max(e.steps for e in experiments)


def check(experiments: Sequence[Experiment], threads: int) -> None:
    memory_limit.require(
        needed_bytes(experiments, threads), "this request", "Ask for fewer steps, runs, settings or threads"
    )
    if any(e.steps > MAX_STEPS for e in experiments):
        raise ValueError(f"the limit on steps is {MAX_STEPS:,}")
