"""Refuse a request that can't fit in memory before any of it runs."""

from collections.abc import Sequence

from offpol_agents.core import room
from offpol_agents.engine.job import BINS
from offpol_agents.engine.problem import can_rotate
from offpol_agents.study.sweeps.grid import Experiment

MAX_STEPS = 2**31 - 1  # step numbers are 32-bit in the kernels


def needed_bytes(experiments: Sequence[Experiment], threads: int) -> int:
    """Results take 24 bytes a run and 16 a bin, with copies while they are saved. A replayed step takes 64."""
    kept = sum(grid.size * (48 * e.runs + 32 * BINS + 2000) for e in experiments for grid in e.grids)
    tables = 0
    for e in experiments:
        task = e.source.task
        width = task.features.shape[1]
        # Built-in rules see only their region's features, in a rotated basis.
        if all(grid.method.decay for grid in e.grids) and can_rotate(task.features):
            width = min(width, int(task.targets.any(-1).sum(1).max()) + 1)
        tables += 32 * task.num_predictions * (task.num_states + width) * width + 128 * task.cumulants.size
    return kept + tables + threads * 64 * max(e.steps for e in experiments)


def check(experiments: Sequence[Experiment], threads: int) -> None:
    room.require(needed_bytes(experiments, threads), "this request", "Ask for fewer steps, runs, settings or threads")
    if any(e.steps > MAX_STEPS for e in experiments):
        raise ValueError(f"the limit on steps is {MAX_STEPS:,}")
