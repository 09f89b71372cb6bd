"""The Numba loops around a sweep kernel. They release the GIL, so that jobs run in parallel on threads."""

import numba
import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.jobs import trajectories
from offpol_agents.engine.llvm.sweep_kernel import call_kernel
from offpol_agents.engine.llvm.sweep_layout import DIVERGED_SLOT, ERROR_SUM_SLOT, EVENT_FIELDS
from offpol_agents.rules.base import COLUMNS
from offpol_gym.checks import Array

_GAMMA_NEXT = COLUMNS.index("gamma_next")
_STEP = EVENT_FIELDS.index("step")
_TRANSITION = EVENT_FIELDS.index("transition")
_PREVIOUS_TRANSITION = EVENT_FIELDS.index("previous_transition")
_STATE = EVENT_FIELDS.index("state")
_NEXT_STATE = EVENT_FIELDS.index("next_state")

compiled_walk = numba.njit(nogil=True)(trajectories.walk)


@numba.njit(nogil=True)
def select_events(
    trajectory: NDArray[np.int32],
    endpoints: NDArray[np.intp],
    signals: Array,
    skippable: NDArray[np.bool_],
    chunk_edges: NDArray[np.int64],
    events: NDArray[np.int32],
    event_edges: NDArray[np.int64],
) -> None:
    """List the events of one prediction: the steps of a run that can't be skipped.

    Args:
        trajectory: the transition of each step, and the one before it.
        endpoints: the state and the next state of each transition.
        signals: the prediction's signals on each transition.
        skippable: whether each transition changes nothing for the prediction when γ_t is 0.
        chunk_edges: the steps that divide the run into chunks.
        events: filled from the top with a row of `EVENT_FIELDS` for each event.
        event_edges: zeros, filled with the number of events before each of `chunk_edges`.
    """
    count = 0
    for chunk in range(len(chunk_edges) - 1):
        for step in range(chunk_edges[chunk], chunk_edges[chunk + 1]):
            transition = trajectory[step, 0]
            previous_transition = trajectory[step, 1]
            if not skippable[transition] or signals[previous_transition, _GAMMA_NEXT] != 0:
                events[count, _STEP] = step
                events[count, _TRANSITION] = transition
                events[count, _PREVIOUS_TRANSITION] = previous_transition
                events[count, _STATE] = endpoints[transition, 0]
                events[count, _NEXT_STATE] = endpoints[transition, 1]
                count += 1
        event_edges[chunk + 1] = count


@numba.njit(inline="always")
def _address(array: NDArray[np.generic]) -> np.int64:
    return np.int64(array.ctypes.data)


@numba.njit(nogil=True)
def run_kernel(
    kernel_address: int,
    memory: Array,
    params: Array,
    tables: tuple[Array, Array, Array, NDArray[np.int32]],
    chunk_edges: NDArray[np.int64],
    event_edges: NDArray[np.int64],
    chunk_bins: NDArray[np.intp],
    error_sums: Array,
    stop: NDArray[np.bool_],
) -> None:
    """Run one prediction through one run, for every block of settings.

    All blocks take a chunk before any takes the next. They follow the same branches, so the processor's branch
    predictor learns them from the first few blocks. A block is dropped once all its settings have diverged.

    Args:
        kernel_address: the address of the sweep kernel.
        memory: the kernel's `memory` argument for each block.
        params: the kernel's `params` argument for each block.
        tables: the arguments that all blocks share: `features`, `signals`, `error` and `events`.
        chunk_edges: the steps that divide the run into chunks.
        event_edges: the number of events before each of those steps.
        chunk_bins: the bin of the learning curve that each chunk lies in.
        error_sums: (blocks, bins, lanes). The errors are added to it.
        stop: a flag that makes this return early.
    """
    features, signals, error, events = tables
    shared_arguments = (_address(features), _address(signals), _address(error), _address(events))
    num_blocks, _, num_lanes = memory.shape
    for chunk in range(len(chunk_edges) - 1):
        if stop[0]:
            return
        chunk_arguments = (event_edges[chunk], event_edges[chunk + 1], chunk_edges[chunk], chunk_edges[chunk + 1])
        for block in range(num_blocks):
            is_running = False
            for lane in range(num_lanes):
                is_running |= memory[block, DIVERGED_SLOT, lane] == 0
            if is_running:
                block_arguments = (_address(memory[block]), _address(params[block]))
                call_kernel(kernel_address, block_arguments + shared_arguments + chunk_arguments)
            for lane in range(num_lanes):
                error_sum = memory[block, ERROR_SUM_SLOT, lane] if is_running else np.inf
                error_sums[block, chunk_bins[chunk], lane] += error_sum
