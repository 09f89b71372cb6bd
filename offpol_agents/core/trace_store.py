"""Storage for one stream's eligibility traces, dense or sparse.

With sparse features, a stream keeps an *active set*: the features that are in x, in x′ or in a trace. Traces are
stored for those alone, and a step runs the rule on those alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.core.weight_store import WeightStore
from offpol_agents.features.sparse import Indices, SparseVector
from offpol_agents.rules.base import Layout
from offpol_gym.checks import Array

# A feature leaves the active set once its traces have decayed to this fraction of their size when it was last on.
_PRUNE_FRACTION = 1e-8
_PRUNE_EVERY = 24  # steps

Gather = Callable[..., int]  # `gather`, or its compiled form


class Frame(NamedTuple):
    """The features that one step works on, with x and x′ restricted to them."""

    rows: Indices | None  # their rows in the `WeightStore`, or None for all features
    x: Array  # one entry for each of `rows`
    x_next: Array


def gather(
    num_active: int,
    max_active: int,
    length: int,
    next_length: int,
    indices: Indices,
    values: Array,
    next_indices: Indices,
    next_values: Array,
    slots: NDArray[np.int32],
    active_set: Indices,
    seen_recently: NDArray[np.bool_],
    x: Array,
    x_next: Array,
) -> int:
    """Add the features of two sparse vectors to the active set, and write both vectors densely over that set.

    The arguments are those of the compiled form, in `engine/llvm/gather_kernel.py`.

    Args:
        num_active: the size of the active set so far.
        max_active, length, next_length: a bound on its new size, and the lengths of `indices` and `next_indices`.
            Only the compiled form reads them.
        indices, values: the sparse x.
        next_indices, next_values: the sparse x′.
        slots, active_set, seen_recently: the `Stream`'s arrays, which are updated in place.
        x, x_next: the outputs, with an entry for each place in `active_set`.

    Returns:
        The new size of the active set.
    """
    for features, feature_values, output in ((indices, values, x), (next_indices, next_values, x_next)):
        new = features[slots.take(features) == 0]
        if len(new):
            active_set[num_active : num_active + len(new)] = new
            slots[new] = np.arange(num_active + 1, num_active + len(new) + 1)
            num_active += len(new)
        places = np.subtract(slots.take(features), 1, dtype=np.int64)
        output.fill(0.0)
        output[places] = feature_values
        seen_recently[places] = True
    return num_active


class Stream:
    """The part of a rule's state that belongs to one stream's current episode.

    Attributes:
        traces: by field, with a column for each prediction. A field that is missing is zero. A vector has a row for
            each feature or, if `sparse`, for each place in the active set. A number, such as the followon trace,
            has one row.
        peaks: for each sparse trace, its largest magnitude at a pruning since the feature was last on.
        seen_recently: for each place in the active set, whether its feature was in x or x′ since the last pruning.
        previous: the last step's signals, or None at the start of an episode.
        age: the number of steps since the episode began.
        sparse: whether the traces are stored over the active set.
    """

    def __init__(self, layout: Layout) -> None:
        self.traces: dict[str, Array] = {}
        self.peaks: dict[str, Array] = {}
        self.seen_recently = np.zeros(0, dtype=bool)
        self.previous: Array | None = None
        self.age = 0
        self.sparse = False
        self._vector_names = layout.traces
        self._active_set = np.zeros(0, dtype=np.int64)  # a buffer, of which the first `_num_active` are in use
        self._num_active = 0
        self._slots = np.zeros(0, dtype=np.int32)  # for each feature, 1 + its place in the active set, or 0
        self._x = np.zeros(0)  # buffers for the `Frame`
        self._x_next = np.zeros(0)

    @property
    def active_set(self) -> Indices:
        """The features that sparse traces are stored for, in the order of their rows."""
        return self._active_set[: self._num_active]

    @property
    def capacity(self) -> int:
        """The number of rows in a sparse trace. Those past the end of the active set are zero."""
        return len(self._active_set)

    def clear(self) -> None:
        """Start a new episode. The cost does not depend on the features outside the active set."""
        self.traces = {}
        self.peaks = {}
        self.previous = None
        self.age = 0
        self._clear_active_set()

    def dense_frame(self, x: Array, x_next: Array) -> Frame:
        """Prepare a step on all features. Sparse traces are made dense."""
        if self.sparse:
            is_feature = self.active_set < len(x)  # the others are the `WeightStore`'s scale rows
            for name, trace in self._vector_traces().items():
                self.traces[name] = np.zeros((len(x), trace.shape[1]))
                self.traces[name][self.active_set[is_feature]] = trace[: self._num_active][is_feature]
            self.sparse = False
            self.peaks = {}
            self._clear_active_set()
        return Frame(None, x, x_next)

    def sparse_frame(self, x: SparseVector, x_next: SparseVector, store: WeightStore, gather: Gather) -> Frame:
        """Prepare a step on the active set. Dense traces are made sparse. The result is valid until the next call."""
        if not self.sparse:
            self._make_sparse(store.num_rows)
        if self.traces.keys().isdisjoint(self._vector_names):
            self._clear_active_set()
        elif self.age % _PRUNE_EVERY == 0:
            self._prune()
        if store.scale_rows is not None and not self._slots[store.size : store.num_rows].all():
            self._gather(store.scale_rows, store.scale_rows, gather)  # every step must update the running scales
        num_active = self._gather(x, x_next, gather)
        return Frame(self._active_set[:num_active], self._x[:num_active], self._x_next[:num_active])

    def set_active_set(self, features: Indices, seen_recently: NDArray[np.bool_], num_rows: int) -> None:
        """Switch to sparse storage. `traces` and `peaks` must already have a row for each of `features`.

        Args:
            features: the new active set.
            seen_recently: a flag for each of them.
            num_rows: the `WeightStore`'s.
        """
        if len(self._slots) != num_rows:
            self._slots = np.zeros(num_rows, dtype=np.int32)
        self.sparse = True
        self.seen_recently = seen_recently
        self._active_set = features
        self._num_active = len(features)
        self._x = np.zeros(len(features))
        self._x_next = np.zeros(len(features))
        self._slots[features] = np.arange(1, len(features) + 1)

    def _vector_traces(self) -> dict[str, Array]:
        return {name: self.traces[name] for name in self._vector_names if name in self.traces}

    def _clear_active_set(self) -> None:
        if self._num_active:
            self._slots[self.active_set] = 0
            self._num_active = 0

    def _make_sparse(self, num_rows: int) -> None:
        traces = self._vector_traces()
        features = np.flatnonzero(np.any([trace.any(1) for trace in traces.values()], axis=0))
        self.traces |= {name: trace[features] for name, trace in traces.items()}
        self.set_active_set(features, np.zeros(len(features), dtype=bool), num_rows)

    def _gather(self, x: SparseVector, x_next: SparseVector, gather: Gather) -> int:
        indices = x.indices
        next_indices = x_next.indices
        max_active = self._num_active + len(indices) + len(next_indices)
        if max_active > len(self._active_set):
            self._grow(max_active + max_active // 2)
        self._num_active = gather(
            self._num_active,
            max_active,
            len(indices),
            len(next_indices),
            indices,
            x.values,
            next_indices,
            x_next.values,
            self._slots,
            self._active_set,
            self.seen_recently,
            self._x,
            self._x_next,
        )
        return self._num_active

    def _grow(self, capacity: int) -> None:
        def padded(table: NDArray[Any]) -> NDArray[Any]:
            return np.concatenate([table, np.zeros((capacity - len(table), *table.shape[1:]), table.dtype)])

        self.traces |= {name: padded(trace) for name, trace in self._vector_traces().items()}
        self.peaks = {name: padded(peak) for name, peak in self.peaks.items()}
        self.seen_recently = padded(self.seen_recently)
        self._active_set = padded(self._active_set)
        self._x = padded(self._x)
        self._x_next = padded(self._x_next)

    def _prune(self) -> None:
        """Drop the features whose traces have become negligible for every prediction."""
        old_size = self._num_active
        traces = self._vector_traces()
        keep = np.zeros(old_size, dtype=bool)
        recent = self.seen_recently[:old_size].nonzero()
        for name, trace in traces.items():
            if name not in self.peaks:
                self.peaks[name] = np.zeros_like(trace)
            magnitude = abs(trace[:old_size])
            peak = self.peaks[name][:old_size]
            peak[recent] = 0.0
            np.fmax(peak, magnitude, out=peak)
            keep |= (magnitude > _PRUNE_FRACTION * peak).any(1)
        self.seen_recently.fill(False)

        # The last rows that are kept fill the gaps, so that few rows move.
        [dropped] = (~keep).nonzero()
        [kept] = keep.nonzero()
        new_size = len(kept)
        gaps = dropped[: dropped.searchsorted(new_size)]
        moved = kept[new_size - len(gaps) :]
        self._num_active = new_size
        self._slots[self._active_set[dropped]] = 0
        self._slots[self._active_set[moved]] = gaps + 1
        for table in (self._active_set, *traces.values(), *self.peaks.values()):
            table[gaps] = table.take(moved, 0)
            table[new_size:old_size] = 0
