"""Estimate the memory that a sweep needs, and refuse one that is too large before any of it runs."""

from collections.abc import Sequence

from offpol_agents.engine.jobs.job import BINS
from offpol_agents.engine.jobs.task_tables import can_rotate
from offpol_agents.rules.base import COLUMNS, layout_of
from offpol_agents.study.sweeps.grid import Experiment, Grid
from offpol_agents.study.sweeps.rollouts.reference_values import STEPS_PER_STATE
from offpol_agents.study.sweeps.rollouts.rollout_source import RolloutSource
from offpol_agents.system import memory_limit
from offpol_gym import TabularTask

MAX_STEPS = 2**31 - 1  # step numbers are 32-bit in the kernels
# Limits on one replay job, in which each (setting, prediction) is a column of weights.
_MAX_REPLAY_COLUMNS = 512
_MAX_REPLAY_WEIGHTS = 2**23

# A setting's results take 24 bytes a run and 16 a bin, and are copied while they are saved.
_BYTES_PER_RUN = 48
_BYTES_PER_BIN = 32
_BYTES_PER_SETTING = 2000
_BYTES_PER_SIMULATED_STEP = 64  # in each thread
_BYTES_PER_RECORDED_STEP = 600  # in Python's objects, besides the numbers


def check_size(experiments: Sequence[Experiment], threads: int) -> None:
    """Raise `ValueError` if the experiments need more memory than is free, or have too many steps."""
    memory_limit.require(
        _needed_bytes(experiments, threads), "this request", "Ask for fewer steps, runs, settings or threads"
    )
    longest = max(experiment.steps for experiment in experiments)
    if longest > MAX_STEPS:
        raise ValueError(f"steps must be at most {MAX_STEPS:,}, got {longest:,}")


def settings_per_replay(source: RolloutSource, steps: int) -> int:
    """Choose how many settings share a replay job: enough to spread Python's cost for a step, within the limits."""
    columns = min(_MAX_REPLAY_COLUMNS, _MAX_REPLAY_WEIGHTS // source.max_features_used(steps))
    return max(1, columns // source.num_predictions)


def _needed_bytes(experiments: Sequence[Experiment], threads: int) -> int:
    total = threads * _BYTES_PER_SIMULATED_STEP * max(experiment.steps for experiment in experiments)
    for experiment in experiments:
        settings = sum(grid.size for grid in experiment.grids)
        total += settings * (_BYTES_PER_RUN * experiment.runs + _BYTES_PER_BIN * BINS + _BYTES_PER_SETTING)
        if isinstance(experiment.source, RolloutSource):
            total += _rollout_bytes(experiment, experiment.source)
        else:
            total += _table_bytes(experiment, experiment.source.task)
    return total


def _table_bytes(experiment: Experiment, task: TabularTask) -> int:
    """Estimate the size of a task's tables, as the back ends hold them."""
    width = task.features.shape[1]
    only_built_in_rules = all(grid.method.decay for grid in experiment.grids)
    if only_built_in_rules and can_rotate(task.features):
        # These rules see only the features of a prediction's region, in a rotated basis.
        largest_region = int(task.targets.any(-1).sum(1).max())
        width = min(width, largest_region + 1)
    return 32 * task.num_predictions * (task.num_states + width) * width + 128 * task.cumulants.size


def _rollout_bytes(experiment: Experiment, source: RolloutSource) -> int:
    """Estimate the size of the recordings that are in use at once, the snapshots, and the largest job."""
    vector_bytes = 16 * source.num_active if source.sparse else 8 * source.num_features
    # A step is held twice: as Python objects, and then in arrays.
    step_bytes = 2 * vector_bytes + 16 * len(COLUMNS) * source.num_predictions + _BYTES_PER_RECORDED_STEP
    recorded_steps = 2 * experiment.steps + 2 * STEPS_PER_STATE * source.sizes.states
    snapshot_bytes = source.sizes.states * source.snapshot_bytes
    job_bytes = max(_replay_job_bytes(grid, source, experiment.steps) for grid in experiment.grids)
    return step_bytes * recorded_steps + snapshot_bytes + job_bytes


def _replay_job_bytes(grid: Grid, source: RolloutSource, steps: int) -> int:
    width = source.max_features_used(steps)
    layout = layout_of(grid.method.rule)
    numbers_per_column = (len(layout.vectors + layout.traces) + 1) * width + 3 * source.sizes.states
    settings = min(grid.size, settings_per_replay(source, steps))
    matrix_entries = 2 * width**2 if grid.method.least_squares and not source.sparse else 0
    return 8 * source.num_predictions * (numbers_per_column * settings + matrix_entries)
