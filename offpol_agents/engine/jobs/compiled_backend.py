"""The compiled back end, which runs a job on sweep kernels.

The settings are packed into *blocks*, with one setting in each SIMD lane, and a run is cut into *chunks* of
consecutive steps. One call of a kernel takes one block through one chunk, for one prediction.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs import driver, trajectories
from offpol_agents.engine.jobs.array_cache import ArrayCache, Arrays
from offpol_agents.engine.jobs.job import BINS, Job, StoppedError, Totals
from offpol_agents.engine.jobs.task_tables import TaskTables
from offpol_agents.engine.llvm.sweep_kernel import Kernel, kernel_for
from offpol_agents.engine.llvm.sweep_layout import (
    DIVERGED_SLOT,
    EVENT_FIELDS,
    FIRST_STATE_SLOT,
    field_slots,
    pack_error_table,
)
from offpol_gym.checks import Array

_MAX_CHUNK_STEPS = 256  # the processor's branch predictor can't learn many more
_LANES = 8
_SMALL_JOB_LANES = 4  # spare lanes take time, and a rerun has only one or two settings
_DOUBLES_PER_CACHE_LINE = 8


class _Blocks:
    """The assignment of a job's settings to blocks and SIMD lanes.

    Attributes:
        settings: (blocks, lanes). The setting in each lane. Spare lanes repeat the last one.
    """

    def __init__(self, job: Job, num_settings: int) -> None:
        self.num_lanes = _SMALL_JOB_LANES if num_settings <= _SMALL_JOB_LANES else _LANES
        self.num_blocks = math.ceil(num_settings / self.num_lanes)
        # Sorting by step size puts the settings that diverge in the same blocks, which can then stop early.
        largest_step_sizes = job.params.get("alpha", np.ones(num_settings)) * np.maximum(job.params.get("eta", 1), 1)
        order = np.argsort(largest_step_sizes, stable=True)
        ranks = np.minimum(np.arange(self.num_blocks * self.num_lanes), num_settings - 1)
        self.settings = order[ranks].reshape(self.num_blocks, self.num_lanes)
        self._lane_of_setting = np.argsort(order)

    def zeros(self, length: int) -> Array:
        """Zeros of shape (blocks, length, lanes), aligned so that no SIMD vector straddles two cache lines."""
        size = self.num_blocks * length * self.num_lanes
        buffer = np.zeros(size + _DOUBLES_PER_CACHE_LINE)
        start = -(buffer.ctypes.data // buffer.itemsize) % _DOUBLES_PER_CACHE_LINE
        return buffer[start : start + size].reshape(self.num_blocks, length, self.num_lanes)

    def by_setting(self, array: Array) -> Array:
        """Rearrange an array of shape (blocks, length, lanes) to (settings, length)."""
        return array.swapaxes(1, 2).reshape(self.settings.size, -1)[self._lane_of_setting]


class _Workspace(NamedTuple):
    """A kernel, its `memory` argument for every block, and the slots of each field of the state."""

    kernel: Kernel
    memory: Array
    slots: dict[str, slice]


def simulate(job: Job, edges: NDArray[np.int64], weight_offsets: Array | None, stop: NDArray[np.bool_]) -> Totals:
    """Run a job on compiled kernels, one run and one prediction at a time.

    Args:
        job: a job whose rule is a `Program`.
        edges: the steps that divide a run into bins.
        weight_offsets: for least squares, a vector to add to each setting's initial weights.
        stop: a flag that cancels the job, with `StoppedError`.
    """
    assert isinstance(job.rule, Program)
    program = _without_unused_parameters(job.rule)
    blocks = _Blocks(job, job.settings if weight_offsets is None else len(weight_offsets))
    params = blocks.zeros(len(program.parameters))
    for index, name in enumerate(program.parameters):
        params[:, index] = job.params[name][blocks.settings]
    workspace_for = functools.cache(functools.partial(_make_workspace, program, blocks))
    chunk_edges, chunk_bins = _chunks(job.steps, edges)

    error_sums = []
    diverged = []
    final_h = []
    for problem, seed in zip(job.problems, job.seeds, strict=True):
        run_error_sums = blocks.zeros(len(edges) - 1)
        run_diverged = blocks.zeros(1)
        for k, (events, event_edges) in enumerate(_events(job, problem, seed, chunk_edges)):
            width = problem.widths[k]
            kernel, memory, slots = workspace_for(width, problem.rotated)
            memory.fill(0)
            for field in program.layout.copies:
                memory[:, slots[field]] = problem.initial_weights[k, :width, None]
            if weight_offsets is not None:
                memory[:, slots["w"]] += weight_offsets[blocks.settings, :width].swapaxes(1, 2)

            tables = (
                np.ascontiguousarray(problem.features[k, :, :width]),
                np.ascontiguousarray(problem.signals[k]),
                pack_error_table(problem.floor[k], problem.offset[k, :width], problem.scale[k, :width]),
                events,
            )
            driver.run_kernel(
                kernel.address, memory, params, tables, chunk_edges, event_edges, chunk_bins, run_error_sums, stop
            )
            if stop[0]:
                raise StoppedError

            run_diverged[:, 0] += memory[:, DIVERGED_SLOT]
            if weight_offsets is not None:
                h = blocks.by_setting(memory[:, slots["h"]])
                final_h.append(np.pad(h, [(0, 0), (0, problem.width - width)]))
        error_sums.append(blocks.by_setting(run_error_sums))
        diverged.append(blocks.by_setting(run_diverged)[:, 0] > 0)
    return Totals(np.array(error_sums), np.array(diverged), np.array([final_h]))  # a least-squares job has one run


def _without_unused_parameters(program: Program) -> Program:
    """Drop the parameters that the graphs never read, so that programs which differ only in those share a kernel."""
    nodes = program.general.nodes + program.off_target.nodes
    inputs = {node.value for node in nodes if node.op == "input"}
    return program._replace(parameters=tuple(name for name in program.parameters if f"p.{name}" in inputs))


def _make_workspace(program: Program, blocks: _Blocks, width: int, rotated: bool) -> _Workspace:
    slots = {}
    for field in program.layout.fields:
        span = field_slots(program.layout, field, width)
        slots[field] = slice(span.start, span.stop)
    memory = blocks.zeros(FIRST_STATE_SLOT + len(slots) * width)
    return _Workspace(kernel_for(program, width, rotated, blocks.num_lanes), memory, slots)


def _chunks(steps: int, bin_edges: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """Cut a run into chunks that each lie within one bin. Returns their edges, and the bin of each chunk."""
    num_chunks = BINS * math.ceil(steps / (BINS * _MAX_CHUNK_STEPS))
    even_edges = np.arange(num_chunks) * (steps / num_chunks) // 1
    chunk_edges = np.union1d(bin_edges, even_edges).astype(np.int64)
    return chunk_edges, bin_edges.searchsorted(chunk_edges[:-1], "right") - 1


def _events(job: Job, problem: TaskTables, seed: int, chunk_edges: NDArray[np.int64]) -> Iterator[Arrays]:
    """For each prediction, yield its events in one run, and the number of them before each of `chunk_edges`."""

    @functools.cache  # sampled at most once, and not at all if the job's cache has every prediction's events
    def trajectory() -> NDArray[np.int32]:
        return trajectories.sample_trajectory(problem.dynamics, seed, job.steps, driver.compiled_walk)

    def select(k: int) -> Arrays:
        events = np.empty((job.steps, len(EVENT_FIELDS)), dtype=np.int32)
        event_edges = np.zeros(len(chunk_edges), dtype=np.int64)
        driver.select_events(
            trajectory(), problem.endpoints, problem.signals[k], problem.skippable[k], chunk_edges, events, event_edges
        )
        return events[: event_edges[-1]].copy(), event_edges

    cache = job.cache or ArrayCache(0)
    for k in range(problem.num_predictions):
        # The owner is one of the problem's arrays, since least squares copies the problem to scale its cumulants.
        yield cache.get(problem.skippable, (seed, job.steps, k), functools.partial(select, k))
