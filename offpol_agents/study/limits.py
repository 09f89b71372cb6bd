"""Refuse a request that can't fit in memory before any of it runs."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import psutil

from offpol_agents.engine.job import BINS
from offpol_agents.study.grid import Experiment

MAX_STEPS = 2**31 - 1  # step numbers are 32-bit in the kernels
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """Free memory, or less if a container or `ulimit -v` says so."""
    limits = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(AttributeError):  # not on macOS or Windows
        process = psutil.Process()
        if (cap := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
            limits.append(cap - process.memory_info().vms)
    return min(limits)


def needed_bytes(experiments: Sequence[Experiment], threads: int) -> int:
    """Results take 24 bytes a run and 16 a bin, with copies while they are saved. A replayed step takes 64."""
    kept = sum(grid.size * (48 * e.runs + 32 * BINS + 2000) for e in experiments for grid in e.grids)
    tables = 0
    for e in experiments:
        task = e.source.task
        width = task.features.shape[1]
        if all(grid.method.decay for grid in e.grids):  # built-in rules see only their region's features
            width = min(width, int(task.targets.any(-1).sum(1).max()) + 1)
        tables += 32 * task.num_predictions * (task.num_states + width) * width + 128 * task.cumulants.size
    return kept + tables + threads * 64 * max(e.steps for e in experiments)


def check(experiments: Sequence[Experiment], threads: int) -> None:
    needed, limit = needed_bytes(experiments, threads), available_bytes()
    if needed > limit:
        raise ValueError(
            f"this request needs about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
            f"{limit / 2**30:,.1f} GiB. Ask for fewer steps, runs, settings or threads"
        )
    if any(e.steps > MAX_STEPS for e in experiments):
        raise ValueError(f"the limit on steps is {MAX_STEPS:,}")
