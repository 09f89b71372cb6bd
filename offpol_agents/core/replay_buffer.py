"""A log's transitions and their traces, held in memory so that they can be drawn in any order."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.trace_store import Frame, Stream
from offpol_agents.features import Vector
from offpol_agents.rules import td
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array

_OVERHEAD = 1500  # bytes of Python objects for each transition
_FIRST_CHECK = 2**26


class Held(NamedTuple):
    """One transition, on the features that are in x, x′ or its trace."""

    frame: Frame
    signals: Array
    tables: dict[str, Array]  # z, and the direction that it last gave, with a row for each of those features


class _Collector:
    """Stands in for least squares' sums, and keeps each step that they would have added up."""

    def __init__(self, name: str) -> None:
        self.held: list[Held] = []
        self._name, self._bytes, self._next_check = name, 0, _FIRST_CHECK

    def make_room(self, sparse: bool) -> None:
        if self._bytes >= self._next_check:
            what = f"{self._name} holds the whole log in memory. After {len(self.held):,} transitions, going on"
            memory_limit.require(self._bytes // 2, what, "Use fewer transitions, a smaller lam, or GTD2")
            self._next_check += self._bytes // 4

    def add(self, frame: Frame, z: Array, now: Array) -> None:
        used = (frame.x != 0) | (frame.x_next != 0) | z[: len(frame.x)].any(1)
        [places] = used.nonzero()
        rows, z = places if frame.rows is None else frame.rows[places], z[places]
        tables = {"z": z, "past_dw": np.zeros_like(z), "past_dh": np.zeros_like(z)}
        self.held.append(Held(Frame(rows, frame.x[places], frame.x_next[places]), now.copy(), tables))
        self._bytes += _OVERHEAD + now.nbytes + 3 * (z.nbytes + rows.nbytes)


class Tracer(LinearModel):
    """LSTD, with its steps collected in `held`. A fit gives it each step of the log once, in order."""

    def __init__(self, core: LinearModel) -> None:
        fixed = {"weighting": "excursion", "correction": "full"}
        method = replace(core.method, rule=td.sum_td, defaults={"lam": 0.0}, fixed=fixed)
        super().__init__(method, {"lam": core.params["lam"]}, core.encoder, None, None, None)
        self._core, self._collector = core, _Collector(method.name)
        self.held = self._collector.held

    def learn(self, stream: Stream, x: Vector, x_next: Vector | None, now: Array) -> None:
        if self.shape is None:  # the first step gives a new learner its shape
            self.allocate(*self._core.require_weights())
            self.names, self.plausibility = self._core.names, self._core.plausibility
            self.sums = self._collector  # type: ignore[assignment]
        super().learn(stream, x, x_next, now)
        if len(self.held) < self.steps:  # it had no trace, so it only counts toward the mean
            self._collector.add(Frame(None, np.zeros(0), np.zeros(0)), np.zeros((0, now.shape[1])), now)
