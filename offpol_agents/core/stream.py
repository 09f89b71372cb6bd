"""What a learner remembers about one copy of an env: its traces, and where it stands."""

from typing import NamedTuple

import numpy as np

from offpol_agents.features.sparse import Indices, SparseVector, Vector
from offpol_agents.rules.base import Layout
from offpol_gym.checks import Array

NEGLIGIBLE = 1e-8  # a trace is dropped at this share of the size that it had when its feature was last active
_PRUNE_EVERY = 16


class Position(NamedTuple):
    """What was known on arriving in a state, held until the step out of it."""

    x: Vector
    interest: Array  # (K,)
    behavior: list[float]  # (A,)
    targets: Array  # (K, A)
    state: int


class Frame(NamedTuple):
    """The features that one step works on."""

    rows: Indices | None  # None for all of them
    x: Array  # one entry for each of `rows`
    x_next: Array


class Stream:
    """A trace has a column for each prediction, and a row for each feature or, if sparse, each *held* feature."""

    def __init__(self, layout: Layout) -> None:
        self.traces: dict[str, Array] = {}  # one that is missing is zero
        self.peaks: dict[str, Array] = {}  # for each sparse trace, what `NEGLIGIBLE` is a share of
        self.previous: Array | None = None  # the last step's signals
        self.position: Position | None = None
        self.age = 0  # steps since the episode began
        self.sparse = False
        self._vectors = layout.traces
        self._held = np.zeros(0, dtype=np.int64)
        self._count = 0
        self._slots = np.zeros(0, dtype=np.int32)  # for each feature, 1 + its place in `_held`, or 0

    @property
    def held(self) -> Indices:
        return self._held[: self._count]

    @property
    def capacity(self) -> int:
        """The rows of a sparse trace. Those past the held ones are zero."""
        return len(self._held)

    def clear(self) -> None:
        """A new episode. It costs nothing for the features that are not held."""
        self.traces, self.peaks, self.previous, self.position, self.age = {}, {}, None, None, 0
        self._release()

    def dense_frame(self, x: Array, x_next: Array) -> Frame:
        if self.sparse:
            real = self.held < len(x)
            for name, trace in self._vector_traces().items():
                self.traces[name] = np.zeros((len(x), trace.shape[1]))
                self.traces[name][self.held[real]] = trace[: self._count][real]
            self.sparse, self.peaks = False, {}
            self._release()
        return Frame(None, x, x_next)

    def sparse_frame(self, x: SparseVector, x_next: SparseVector, also: Indices | None, rows: int) -> Frame:
        """Hold the features of x and x′, and `also`. `rows` bounds all their indices."""
        if not self.sparse:
            self._compact(rows)
        if not self._vector_traces():
            self._release()
        elif self.age % _PRUNE_EVERY == 0:
            self._prune()
        if also is not None:
            self._admit(also)
        here, there = self._admit(x.indices), self._admit(x_next.indices)
        for peak in self.peaks.values():
            peak[here] = 0.0
        local, local_next = np.zeros(self._count), np.zeros(self._count)
        local[here], local_next[there] = x.values, x_next.values
        return Frame(self.held, local, local_next)

    def hold(self, held: Indices, rows: int) -> None:
        """Become sparse. The traces and peaks must already have one row for each of `held`."""
        if len(self._slots) != rows:
            self._slots = np.zeros(rows, dtype=np.int32)
        self.sparse, self._held, self._count = True, held, len(held)
        self._slots[held] = np.arange(1, len(held) + 1)

    def _vector_traces(self) -> dict[str, Array]:
        return {name: self.traces[name] for name in self._vectors if name in self.traces}

    def _release(self) -> None:
        if self._count:
            self._slots[self.held] = 0
            self._count = 0

    def _compact(self, rows: int) -> None:
        traces = self._vector_traces()
        held = np.flatnonzero(np.any([trace.any(1) for trace in traces.values()], axis=0))
        self.traces |= {name: trace[held] for name, trace in traces.items()}
        self.hold(held, rows)

    def _admit(self, indices: Indices) -> Indices:
        """The places of these features among the held ones, which they join if need be."""
        slots = self._slots.take(indices)
        if np.count_nonzero(slots) < len(slots):
            new = indices[slots == 0]
            start, self._count = self._count, self._count + len(new)
            if self._count > self.capacity:
                self._grow(self._count + self._count // 2)
            self._held[start : self._count] = new
            self._slots[new] = np.arange(start + 1, self._count + 1)
            slots = self._slots.take(indices)
        return np.subtract(slots, 1, dtype=np.int64)

    def _grow(self, capacity: int) -> None:
        more = ((0, capacity - self.capacity), (0, 0))
        self.traces |= {name: np.pad(trace, more) for name, trace in self._vector_traces().items()}
        self.peaks = {name: np.pad(peak, more) for name, peak in self.peaks.items()}
        self._held = np.pad(self._held, more[0])

    def _prune(self) -> None:
        count, traces = self._count, self._vector_traces()
        matters = np.zeros(count, dtype=bool)
        for name, trace in traces.items():
            if name not in self.peaks:
                self.peaks[name] = np.zeros_like(trace)
            size, peak = abs(trace[:count]), self.peaks[name][:count]
            np.fmax(peak, size, out=peak)
            matters |= (size > NEGLIGIBLE * peak).any(1)
        # The last rows that stay fill the gaps, so that few rows move.
        kept = int(np.count_nonzero(matters))
        gaps, movers = np.flatnonzero(~matters[:kept]), kept + np.flatnonzero(matters[kept:])
        self._slots[self.held[~matters]] = 0
        self._slots[self._held[movers]] = gaps + 1
        for table in (self._held, *traces.values(), *self.peaks.values()):
            table[gaps] = table[movers]
            table[kept:count] = 0
        self._count = kept
