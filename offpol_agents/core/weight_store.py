"""The part of a rule's state that lasts from one episode to the next."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from offpol_agents.features.sparse import Indices, SparseVector, Vector
from offpol_agents.rules.base import DIVERGED_NORM, Layout
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array

_SCALES = (1e-100, 1e6)  # a running scale outside these is multiplied in
_FEW = 16  # predictions, up to which one gather for many vectors is quicker than one for each


class WeightStore:
    """A table for each lasting field, with a column for each prediction. One that is missing is zero.

    A vector's table has a row for each feature, and then a *probe* row for each vector. Some rules change idle
    features by v ← cv + eu. They then skip those features, and run on the probes, which start as the identity and
    so gather the product of all the steps. `scaled` names each such v and its terms. Their tables hold what is
    still to be multiplied by that product, so only `read` gives their values.
    """

    def __init__(self, layout: Layout, count: int, size: int, initial: Array | None) -> None:
        self.layout, self.count, self.size, self.rows = layout, count, size, size + len(layout.vectors)
        self.tables: dict[str, Array] = {}
        self.diverged = np.zeros(count, dtype=bool)
        self.scaled: dict[str, list[str]] = {}
        self.probes: SparseVector | None = None
        for name in layout.copies:
            table = self.table(name)
            if initial is not None:
                table[:size] = initial.T

    def table(self, name: str) -> Array:
        if name not in self.tables:
            rows = self.rows if name in self.layout.vectors else 1
            if rows * self.count > 2**24:
                memory_limit.require(
                    8 * rows * self.count, f"{name}, of {self.count:,} predictions by {self.size:,} features,"
                )
            self.tables[name] = np.zeros((rows, self.count))
        return self.tables[name]

    def read(self, name: str, rows: Any = None) -> Array:
        """A vector's values at some features, or at all. It may be a view."""
        rows = slice(self.size) if rows is None else rows
        if name not in self.scaled:
            return self.tables[name][rows]
        with np.errstate(all="ignore"):
            first, *others = (self.tables[term][rows] * self._factor(name, term) for term in self.scaled[name])
            return sum(others, first)

    @np.errstate(all="ignore")
    def values(self, xs: Sequence[Vector]) -> Array:
        """(n, K): the predictions at each vector. NaN where diverged."""
        listed = [x for x in xs if isinstance(x, SparseVector)]
        if len(listed) == len(xs) and self.count <= _FEW and len({len(x.indices) for x in listed}) == 1:
            w = self.read("w", np.array([x.indices for x in listed]))
            values = np.einsum("ni,nik->nk", np.array([x.values for x in listed]), w)
        elif listed:
            values = np.array([self._value(x) for x in xs])
        else:
            values = np.reshape(xs, (len(xs), self.size)) @ self.read("w")
        return np.where(self.diverged, np.nan, values)

    def _value(self, x: Vector) -> Array:
        return x.values @ self.read("w", x.indices) if isinstance(x, SparseVector) else x @ self.read("w")

    @np.errstate(all="ignore")
    def too_long(self, rows: Indices | None) -> Any:
        """Which predictions' weights have diverged, as far as these rows show."""
        w = self.tables["w"][slice(self.size) if rows is None else rows]
        return ~(np.einsum("ij,ij->j", w, w) <= DIVERGED_NORM**2)

    def mark_diverged(self, which: Any) -> None:
        self.diverged = self.diverged | which
        for table in self.tables.values():
            table[:, which] = np.nan

    def use_scales(self, scaled: dict[str, list[str]]) -> None:
        """Start the probes, for a rule that changes these vectors at idle features."""
        self.scaled = scaled
        self.probes = SparseVector(range(self.size, self.rows), self.rows) if scaled else None
        for name in {term for terms in scaled.values() for term in terms}:
            self.table(name)[self.size :] = 0
            self.table(name)[self._probe(name)] = 1

    def settle(self) -> None:
        """Multiply the scales in, so that every table holds plain values."""
        for name in self.scaled:
            self.tables[name][: self.size] = self.read(name)
        self.use_scales({})

    def unscale(self, rows: Indices) -> Indices:
        """Give these rows their plain values for a step. Returns what `rescale` takes after it."""
        real = rows[rows < self.size]
        for name in self.scaled:
            self.tables[name][real] = self.read(name, real)
        return real

    @np.errstate(all="ignore")
    def rescale(self, real: Indices) -> None:
        scaled = self.scaled
        scales = abs(np.array([self._factor(name, name) for name in scaled]))
        if np.count_nonzero((scales < _SCALES[0]) | (scales > _SCALES[1])):
            plain = {name: self.tables[name][real] for name in scaled}
            self.settle()
            for name, values in plain.items():
                self.tables[name][real] = values
            self.use_scales(scaled)
            return
        for name, (_, *others) in scaled.items():
            rest = sum(self.tables[term][real] * self._factor(name, term) for term in others)
            self.tables[name][real] = (self.tables[name][real] - rest) / self._factor(name, name)

    def _probe(self, name: str) -> int:
        return self.size + self.layout.vectors.index(name)

    def _factor(self, name: str, term: str) -> Array:
        return self.tables[name][self._probe(term)]
