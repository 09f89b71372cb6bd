"""Storage for the weights, and for the other fields of a rule's state that persist between episodes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from offpol_agents.features.sparse import Indices, SparseVector, Vector
from offpol_agents.rules.base import DIVERGED_NORM, Layout
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array

# A running scale that leaves this range is multiplied into its table.
_MIN_SCALE = 1e-100
_MAX_SCALE = 1e6
_MAX_BATCHED_PREDICTIONS = 16  # up to this K, one lookup for many sparse vectors is quicker than one for each
_MAX_UNCHECKED_ENTRIES = 2**24  # a larger table is checked against the memory limit


class WeightStore:
    """A table for each persistent field of a rule's state, with a column for each prediction.

    A vector's table has a row for each feature, so that a feature's K weights are adjacent. A number's has one row.

    **Lazy scaling.** Some rules change even the features outside the active set, by v ← cv + eu, as weight decay
    does. A sparse step skips those features, and keeps the product of the changes as a running scale. For that,
    each vector's table ends in extra *scale rows*, one for each vector. They start as the identity, and the rule
    updates them on every step as if they were features that are never on. The other rows then hold values that are
    still to be multiplied by the scale, so use `read` to get the true ones.

    Args:
        layout: the fields of the rule's state.
        count: K, the number of predictions.
        size: d, the number of features.
        initial: the (K, d) initial weights, or None for zeros.

    Attributes:
        num_rows: the length of a vector's table, scale rows included.
        tables: by field. A field that is missing is zero.
        diverged: (K,), which predictions have diverged.
        scaled: for each lazily scaled vector v, the vectors in its sum cv + eu + ..., with v itself first.
        scale_rows: those rows, as a sparse vector, or None if nothing is scaled.
    """

    def __init__(self, layout: Layout, count: int, size: int, initial: Array | None) -> None:
        self.layout = layout
        self.count = count
        self.size = size
        self.num_rows = size + len(layout.vectors)
        self.tables: dict[str, Array] = {}
        self.diverged = np.zeros(count, dtype=bool)
        self.scaled: dict[str, list[str]] = {}
        self.scale_rows: SparseVector | None = None
        for name in layout.copies:
            table = self.table(name)
            if initial is not None:
                table[:size] = initial.T

    def table(self, name: str) -> Array:
        """A field's table as it is stored. It is allocated on first use."""
        if name not in self.tables:
            num_rows = self.num_rows if name in self.layout.vectors else 1
            if num_rows * self.count > _MAX_UNCHECKED_ENTRIES:
                description = f"{name}, of {self.count:,} predictions by {self.size:,} features,"
                memory_limit.require(8 * num_rows * self.count, description)
            self.tables[name] = np.zeros((num_rows, self.count))
        return self.tables[name]

    def read(self, name: str, features: Indices | None = None) -> Array:
        """A vector's true values at some features, or by default at all of them. The result may be a view."""
        rows = slice(self.size) if features is None else features
        if name not in self.scaled:
            return self.tables[name][rows]
        with np.errstate(all="ignore"):
            first, *others = (self.tables[term][rows] * self._scale(name, term) for term in self.scaled[name])
            return sum(others, first)

    @np.errstate(all="ignore")
    def values(self, xs: Sequence[Vector]) -> Array:
        """The (n, K) values w·x of n feature vectors. A prediction that has diverged gives NaN."""
        sparse_xs = [x for x in xs if isinstance(x, SparseVector)]
        can_batch = len(sparse_xs) == len(xs) and self.count <= _MAX_BATCHED_PREDICTIONS
        if can_batch and len({len(x.indices) for x in sparse_xs}) == 1:
            w = self.read("w", np.array([x.indices for x in sparse_xs]))
            values = np.einsum("ni,nik->nk", np.array([x.values for x in sparse_xs]), w)
        elif sparse_xs:
            values = np.array([self._value(x) for x in xs])
        else:
            values = np.reshape(xs, (len(xs), self.size)) @ self.read("w")
        return np.where(self.diverged, np.nan, values)

    def _value(self, x: Vector) -> Array:
        if isinstance(x, SparseVector):
            return x.values @ self.read("w", x.indices)
        return x @ self.read("w")

    @np.errstate(all="ignore")
    def find_diverged(self, rows: Indices | None) -> NDArray[np.bool_]:
        """Which predictions' weights have a norm that is too large or NaN, over these rows or over all features."""
        w = self.tables["w"][slice(self.size) if rows is None else rows]
        return ~(np.einsum("ij,ij->j", w, w) <= DIVERGED_NORM**2)

    def mark_diverged(self, diverged: NDArray[np.bool_]) -> None:
        """Flag these predictions, and fill their columns with NaN."""
        self.diverged = self.diverged | diverged
        for table in self.tables.values():
            table[:, diverged] = np.nan

    def start_scaling(self, scaled: dict[str, list[str]]) -> None:
        """Scale these vectors lazily from now on, starting from the identity. The argument becomes `self.scaled`."""
        self.scaled = scaled
        self.scale_rows = SparseVector(range(self.size, self.num_rows), self.num_rows) if scaled else None
        for name in {term for terms in scaled.values() for term in terms}:
            self.table(name)[self.size :] = 0
            self.table(name)[self._scale_row(name)] = 1

    def stop_scaling(self) -> None:
        """Multiply the running scales in, so that every table holds true values."""
        for name in self.scaled:
            self.tables[name][: self.size] = self.read(name)
        self.start_scaling({})

    def unscale(self, rows: Indices) -> Indices:
        """Before a step, write true values into its rows. Returns the features among them, to pass to `rescale`."""
        features = rows[rows < self.size]
        for name in self.scaled:
            self.tables[name][features] = self.read(name, features)
        return features

    @np.errstate(all="ignore")
    def rescale(self, features: Indices) -> None:
        """After a step, divide the new running scales out of the rows that `unscale` changed."""
        scales = abs(np.array([self._scale(name, name) for name in self.scaled]))
        if np.count_nonzero((scales < _MIN_SCALE) | (scales > _MAX_SCALE)):
            self._restart_scaling(features)
            return
        for name, (_, *other_terms) in self.scaled.items():
            rest = sum(self.tables[term][features] * self._scale(name, term) for term in other_terms)
            self.tables[name][features] = (self.tables[name][features] - rest) / self._scale(name, name)

    def _restart_scaling(self, unscaled_features: Indices) -> None:
        """Multiply the scales into every row but these, which already hold true values, and go back to the identity."""
        scaled = self.scaled
        true_values = {name: self.tables[name][unscaled_features] for name in scaled}
        self.stop_scaling()
        for name, values in true_values.items():
            self.tables[name][unscaled_features] = values
        self.start_scaling(scaled)

    def _scale_row(self, name: str) -> int:
        return self.size + self.layout.vectors.index(name)

    def _scale(self, name: str, term: str) -> Array:
        """The (K,) coefficient of the stored `term` in the true value of `name`."""
        return self.tables[name][self._scale_row(term)]
