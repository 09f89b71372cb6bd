"""What a learner remembers about one copy of an env: its eligibility traces."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.core.problem import Position as Position
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.features.sparse import Indices, SparseVector
from offpol_agents.rules.base import Layout
from offpol_gym.checks import Array

NEGLIGIBLE = 1e-8  # a trace is dropped at this share of the size that it had when its feature was last active
_PRUNE_EVERY = 24


class Frame(NamedTuple):
    """The features that one step works on."""

    rows: Indices | None  # None for all of them
    x: Array  # one entry for each of `rows`
    x_next: Array


def gather(count: int, most: int, length: int, next_length: int, *arrays: Any) -> int:
    """Hold the features of x and x′, and write both by their places among the held. Returns how many are held.

    Its arguments are those of its compiled form, in `engine.gather`.
    """
    indices, values, next_indices, next_values, slots, held, active, x, x_next = arrays
    for features, amounts, local in ((indices, values, x), (next_indices, next_values, x_next)):
        new = features[slots.take(features) == 0]
        if len(new):
            held[count : count + len(new)] = new
            slots[new] = np.arange(count + 1, count + len(new) + 1)
            count += len(new)
        places = np.subtract(slots.take(features), 1, dtype=np.int64)
        local.fill(0.0)
        local[places], active[places] = amounts, True
    return count


class Stream:
    """A trace has a column for each prediction, and a row for each feature or, if sparse, each *held* feature."""

    def __init__(self, layout: Layout) -> None:
        self.traces: dict[str, Array] = {}  # one that is missing is zero
        self.peaks: dict[str, Array] = {}  # for each sparse trace, what `NEGLIGIBLE` is a share of
        self.previous: Array | None = None  # the last step's signals
        self.age = 0  # steps since the episode began
        self.sparse = False
        self._vectors = layout.traces
        self._slots = np.zeros(0, dtype=np.int32)  # for each feature, 1 + its place among the held, or 0
        self._count = 0
        self._held = np.zeros(0, dtype=np.int64)
        self.active = np.zeros(0, dtype=bool)  # which held features have been in x or x′ since the last pruning
        self._x, self._x_next = np.zeros(0), np.zeros(0)

    @property
    def held(self) -> Indices:
        return self._held[: self._count]

    @property
    def capacity(self) -> int:
        """The rows of a sparse trace. Those past the held ones are zero."""
        return len(self._held)

    def clear(self) -> None:
        """A new episode. It costs nothing for the features that are not held."""
        self.traces = {}
        self.peaks = {}
        self.previous = None
        self.age = 0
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

    def sparse_frame(
        self, x: SparseVector, x_next: SparseVector, memory: WeightStore, gather: Callable[..., int]
    ) -> Frame:
        """It lasts until the next call."""
        if not self.sparse:
            self._compact(memory.rows)
        if self.traces.keys().isdisjoint(self._vectors):
            self._release()
        elif self.age % _PRUNE_EVERY == 0:
            self._prune()
        if memory.probes is not None and not self._slots[memory.size : memory.rows].all():
            self._gather(memory.probes, memory.probes, gather)
        count = self._gather(x, x_next, gather)
        return Frame(self._held[:count], self._x[:count], self._x_next[:count])

    def hold(self, held: Indices, active: NDArray[np.bool_], rows: int) -> None:
        """Become sparse, among so many rows. The traces and peaks must already have one for each of `held`."""
        if len(self._slots) != rows:
            self._slots = np.zeros(rows, dtype=np.int32)
        self.sparse, self._held, self.active, self._count = True, held, active, len(held)
        self._x, self._x_next = np.zeros(len(held)), np.zeros(len(held))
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
        self.hold(held, np.zeros(len(held), dtype=bool), rows)

    def _gather(self, x: SparseVector, x_next: SparseVector, gather: Callable[..., int]) -> int:
        indices, next_indices = x.indices, x_next.indices
        most = self._count + len(indices) + len(next_indices)
        if most > len(self._held):
            self._grow(most + most // 2)
        sizes = self._count, most, len(indices), len(next_indices)
        own = self._slots, self._held, self.active, self._x, self._x_next
        self._count = gather(*sizes, indices, x.values, next_indices, x_next.values, *own)
        return self._count

    def _grow(self, capacity: int) -> None:
        def longer(table: Any) -> Any:
            return np.concatenate([table, np.zeros((capacity - len(table), *table.shape[1:]), table.dtype)])

        self.traces |= {name: longer(trace) for name, trace in self._vector_traces().items()}
        self.peaks = {name: longer(peak) for name, peak in self.peaks.items()}
        self._held, self.active, self._x, self._x_next = map(longer, (self._held, self.active, self._x, self._x_next))

    def _prune(self) -> None:
        count, traces = self._count, self._vector_traces()
        matters, active = np.zeros(count, dtype=bool), self.active[:count].nonzero()
        for name, trace in traces.items():
            if name not in self.peaks:
                self.peaks[name] = np.zeros_like(trace)
            size, peak = abs(trace[:count]), self.peaks[name][:count]
            peak[active] = 0.0
            np.fmax(peak, size, out=peak)
            matters |= (size > NEGLIGIBLE * peak).any(1)
        self.active.fill(False)
        # The last rows that stay fill the gaps, so that few rows move.
        [dropped], [staying] = (~matters).nonzero(), matters.nonzero()
        self._count = kept = len(staying)
        gaps = dropped[: dropped.searchsorted(kept)]
        movers = staying[kept - len(gaps) :]
        self._slots[self._held[dropped]] = 0
        self._slots[self._held[movers]] = gaps + 1
        for table in (self._held, *traces.values(), *self.peaks.values()):
            table[gaps] = table.take(movers, 0)
            table[kept:count] = 0
