"""Run a job on compiled kernels."""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.jobs.array_cache import Arrays, Memo
from offpol_agents.engine.jobs.job import BINS, Job, StoppedError, Totals
from offpol_agents.engine.jobs.task_tables import Problem
from offpol_agents.engine.llvm.sweep_body import DEAD, EVENT, FIELDS, SUM, field_slots
from offpol_agents.engine.llvm.sweep_kernel import Kernel, call, kernel_for
from offpol_agents.rules.base import COLUMNS
from offpol_gym.checks import Array

_walk = numba.njit(nogil=True)(trajectories.walk)
_STRETCH = 256  # steps; the processor can't learn the branches of many more
_WIDE, _NARROW = 8, 4  # settings in a block
_CACHE_LINE = 8  # doubles
_DISCOUNT = COLUMNS.index("gamma_next")


@numba.njit(nogil=True)
def _select(steps: Any, ends: Any, rows: Any, idle: Any, edges: Any, events: Any, cuts: Any) -> None:
    """List the steps that matter to one prediction, and where each stretch's begin."""
    count = 0
    for index in range(len(edges) - 1):
        for t in range(edges[index], edges[index + 1]):
            row, previous = steps[t, 0], steps[t, 1]
            if not idle[row] or rows[previous, _DISCOUNT] != 0:
                events[count, 0], events[count, 1], events[count, 2] = t, row, previous
                events[count, 3], events[count, 4] = ends[row, 0], ends[row, 1]
                count += 1
        cuts[index + 1] = count


@numba.njit(inline="always")
def _address(array: Any) -> Any:
    return np.int64(array.ctypes.data)


@numba.njit(nogil=True)
def _drive(
    kernel: int, memory: Any, params: Any, tables: Any, edges: Any, cuts: Any, bins: Any, sums: Any, stop: Any
) -> None:
    """Every block takes one stretch of steps before any goes on, so the processor learns its branches."""
    features, rows, error, events = tables
    shared = (_address(features), _address(rows), _address(error), _address(events))
    for index in range(len(edges) - 1):
        if stop[0]:
            return
        for block in range(len(memory)):
            alive = False
            for lane in range(memory.shape[2]):
                alive |= memory[block, DEAD, lane] == 0
            if alive:
                own = (_address(memory[block]), _address(params[block]))
                call(kernel, own + shared + (cuts[index], cuts[index + 1], edges[index], edges[index + 1]))
            for lane in range(memory.shape[2]):
                sums[block, bins[index], lane] += memory[block, SUM, lane] if alive else np.inf


def _events(job: Job, problem: Problem, seed: int, stretches: NDArray[np.int64]) -> Iterator[Arrays]:
    """For each prediction, the steps of a run that matter to it, and where each stretch's begin."""
    steps = functools.cache(lambda: trajectories.stream(problem.dynamics, seed, job.steps, _walk))

    def select(k: int) -> Arrays:
        events, cuts = np.empty((job.steps, len(EVENT)), dtype=np.int32), np.zeros(len(stretches), dtype=np.int64)
        _select(steps(), problem.ends, problem.rows[k], problem.idle[k], stretches, events, cuts)
        return events[: cuts[-1]].copy(), cuts

    memo = job.memo or Memo(0)
    for k in range(len(problem.rows)):
        # `idle` stands for the problem, because least squares makes copies that differ only in their cumulants.
        yield memo.get(problem.idle, (seed, job.steps, k), functools.partial(select, k))


def _aligned_zeros(*shape: int) -> Array:
    """No vector of lanes straddles two cache lines."""
    size = math.prod(shape)
    spare = np.zeros(size + _CACHE_LINE)
    first = -(spare.ctypes.data // spare.itemsize) % _CACHE_LINE
    return spare[first : first + size].reshape(shape)


def _bands(scale: Array) -> Array:
    """Where each row's entries begin and end. With one feature for each state, most rows have only one."""
    filled = np.atleast_2d(scale) != 0
    first, last = filled.argmax(1), filled.shape[1] - filled[:, ::-1].argmax(1)
    return np.column_stack([first, last * filled.any(1)]).ravel()


def _error_table(problem: Problem, k: int) -> Array:
    offset, scale = problem.offset[k, : problem.widths[k]], problem.scale[k, : problem.widths[k]]
    bands = () if problem.rotated else _bands(scale)
    return np.concatenate([problem.floor[k, None], offset, scale.ravel(), bands])


def _without_idle_parameters(program: Program) -> Program:
    """So that rules which differ only in parameters that they never read share a kernel."""
    read = {node.value for body in (program.general, program.off_target) for node in body.nodes if node.op == "input"}
    return program._replace(parameters=tuple(name for name in program.parameters if f"p.{name}" in read))


def _stretches(steps: int, edges: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.intp]]:
    """The steps between stretches, and the bin that each stretch lies in."""
    pieces = BINS * -(-steps // (BINS * _STRETCH))
    stretches = np.union1d(edges, np.arange(pieces) * (steps / pieces) // 1).astype(np.int64)
    return stretches, edges.searchsorted(stretches[:-1], "right") - 1


def simulate(job: Job, edges: NDArray[np.int64], shifts: Array | None, stop: NDArray[np.bool_]) -> Totals:
    assert isinstance(job.rule, Program)
    program, layout = _without_idle_parameters(job.rule), job.rule.layout
    count = job.settings if shifts is None else len(shifts)
    per_block = _NARROW if count <= _NARROW else _WIDE  # spare lanes take time, and a rerun has one or two settings
    # Settings that diverge end up side by side, and a block stops once all of its settings have.
    order = np.argsort(job.params.get("alpha", np.ones(count)) * np.maximum(job.params.get("eta", 1), 1), stable=True)
    lanes = order[np.minimum(np.arange(-(-count // per_block) * per_block), count - 1)].reshape(-1, per_block)
    params = _aligned_zeros(len(lanes), len(program.parameters), per_block)
    for index, name in enumerate(program.parameters):
        params[:, index] = job.params[name][lanes]
    place = np.argsort(order)

    def by_setting(blocks: Array) -> Array:
        return blocks.swapaxes(1, 2).reshape(lanes.size, -1)[place]

    @functools.cache
    def equipment(width: int, rotated: bool) -> tuple[Kernel, Array, dict[str, slice]]:
        """The kernel, its memory, and where each field lies in that."""
        slots = {name: field_slots(layout, name, width) for name in layout.fields}
        memory = _aligned_zeros(len(lanes), FIELDS + len(slots) * width, per_block)
        fields = {name: slice(span.start, span.stop) for name, span in slots.items()}
        return kernel_for(program, width, rotated, per_block), memory, fields

    stretches, bins = _stretches(job.steps, edges)
    copies, all_sums, diverged, h = layout.copies, [], [], []
    for problem, seed in zip(job.problems, job.seeds, strict=True):
        sums, dead = np.zeros((len(lanes), len(edges) - 1, per_block)), np.zeros((len(lanes), 1, per_block))
        for k, (events, cuts) in enumerate(_events(job, problem, seed, stretches)):
            width = problem.widths[k]
            kernel, memory, fields = equipment(width, problem.rotated)
            memory.fill(0)
            for name in copies:
                memory[:, fields[name]] = problem.initial[k, :width, None]
            if shifts is not None:
                memory[:, fields["w"]] += shifts[lanes, :width].swapaxes(1, 2)
            features, rows = map(np.ascontiguousarray, (problem.features[k, :, :width], problem.rows[k]))
            tables = (features, rows, _error_table(problem, k), events)
            _drive(kernel.address, memory, params, tables, stretches, cuts, bins, sums, stop)
            if stop[0]:
                raise StoppedError
            dead[:, 0] += memory[:, DEAD]
            if shifts is not None:
                h.append(np.pad(by_setting(memory[:, fields["h"]]), [(0, 0), (0, problem.width - width)]))
        all_sums.append(by_setting(sums))
        diverged.append(by_setting(dead)[:, 0] > 0)
    return Totals(np.array(all_sums), np.array(diverged), np.array([h]))
