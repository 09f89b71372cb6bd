"""The calling convention of a sweep kernel: its arguments, and the layout of the arrays that they point to.

One call advances one prediction through a chunk of consecutive steps, for one block of parameter settings with a
setting in each SIMD lane. An *event* is a step that the kernel must compute. Other steps are known to change nothing.
"""

from typing import NamedTuple

import numpy as np

from offpol_agents.rules.base import Layout
from offpol_gym.checks import Array

# All are 64-bit integers, and the first six are addresses.
ARGUMENTS = (
    "memory",  # (slots, lanes): see below
    "params",  # (parameters, lanes)
    "features",  # (states + 1, width)
    "signals",  # (transitions, COLUMNS)
    "error",  # see `ErrorTable`
    "events",  # (events, EVENT_FIELDS), int32
    "start_event",  # the chunk's events are those in range(start_event, stop_event)
    "stop_event",
    "start_step",  # and its steps are those in range(start_step, stop_step)
    "stop_step",
)

# The step's number, the rows of `signals` for it and for the step before, and the rows of `features` for x and x′.
EVENT_FIELDS = ("step", "transition", "previous_transition", "state", "next_state")

# `memory` is an array of slots, each of which is one SIMD vector.
ERROR_SUM_SLOT = 0  # the error, summed over the steps of the latest call
DIVERGED_SLOT = 1  # 0, or infinity once the setting has diverged
FIRST_STATE_SLOT = 2  # from here on, `width` slots for each field of the state


def field_slots(layout: Layout, field: str, width: int) -> range:
    """The slots of `memory` for one field of the state, given `width` features. A scalar uses only the first."""
    start = FIRST_STATE_SLOT + layout.fields.index(field) * width
    return range(start, start + width)


class ErrorTable(NamedTuple):
    """Where each part of the `error` array starts. It defines the squared error ‖scale w - offset‖² + floor.

    Attributes:
        floor: one number.
        offset: `width` numbers.
        scale: a diagonal of `width` numbers, or an upper triangular matrix stored in full, row by row.
        bands: only after a matrix. For each row, the start and the stop of the columns that hold its nonzero entries.
    """

    floor: int
    offset: int
    scale: int
    bands: int

    @classmethod
    def for_width(cls, width: int) -> "ErrorTable":
        """The positions for a kernel of `width` features."""
        return cls(floor=0, offset=1, scale=1 + width, bands=1 + width + width**2)


def pack_error_table(floor: float, offset: Array, scale: Array) -> Array:
    """Build the `error` array that `ErrorTable` describes."""
    parts = [np.array([floor]), offset, scale.ravel()]
    if scale.ndim == 2:
        parts.append(_bands(scale))
    return np.concatenate(parts)


def _bands(matrix: Array) -> Array:
    """The range of each row's nonzero entries. With tabular features, most rows have only one such entry."""
    nonzero = matrix != 0
    starts = nonzero.argmax(1)
    stops = np.where(nonzero.any(1), nonzero.shape[1] - nonzero[:, ::-1].argmax(1), 0)
    return np.column_stack([starts, stops]).ravel()
