"""Run SVRG or SAGA over the transitions of a log."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.replay_buffer import ReplayEntry
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.rules import Params, batch

_LEARNED = ("w", "h")


class _Run:
    """It works on a copy of the weights, which are not all up to date until a pass ends."""

    def __init__(self, core: LinearModel, entries: list[ReplayEntry]) -> None:
        self._core, self._entries, self._visits = core, entries, 0
        self._memory = memory = WeightStore(batch.LAYOUT, *core.problem.require_shape(), None)
        for name in batch.LAYOUT.vectors + batch.LAYOUT.numbers:
            memory.table(name)[:] = core.store.tables.get(name, 0.0)
        memory.tables["share"][:] = 1 / len(entries)
        self._stream = Stream(batch.LAYOUT)
        self._recorder = Stepper(replace(core.method, rule=batch.saga), core.params | {"alpha": 0.0})
        self._stepper = Stepper(core.method, core.params)

    def record_directions(self) -> None:
        """Each transition's at the present weights, and their mean. That is what SAGA does at a step size of 0."""
        self._visit(self._recorder, range(len(self._entries)))

    def make_pass(self) -> None:
        """Its draws depend only on the seed and the steps so far, so a loaded learner makes the same ones."""
        core, count = self._core, len(self._entries)
        draws = np.random.default_rng([core.params["seed"], core.steps]).integers(count, size=count)
        self._visit(self._stepper, draws.tolist())
        self._settle()
        core.steps += count
        core.mark_diverged(core.store.too_long(None))

    def _visit(self, stepper: Stepper, order: Iterable[int]) -> None:
        memory, stream = self._memory, self._stream
        for place, index in enumerate(order):
            frame, signals, stream.traces = self._entries[index]
            alpha = stepper.alpha(self._core.steps + place) if stepper.scheduled else None
            stepper.step(memory, stream, frame, signals, alpha, self._visits)
            self._visits += 1

    @np.errstate(all="ignore")
    def _settle(self) -> None:
        """Bring every feature up to date, hand the weights over, and restart the clock."""
        tables = self._memory.tables
        state = batch.catch_up(batch.LAYOUT.state(map(tables.get, batch.LAYOUT.fields)), Params(**self._core.params))
        for name in _LEARNED:
            tables[name][:] = self._core.store.table(name)[:] = getattr(state, name)
        tables["clock"][:] = tables["moved_at"][:] = 0


def fit(core: LinearModel, entries: list[ReplayEntry], passes: int) -> None:
    """A pass draws as many transitions as there are. SVRG records the directions before each, and SAGA once."""
    if not entries:
        return
    run = _Run(core, entries)
    for number in range(passes):
        if number == 0 or core.method.rule == batch.svrg:
            run.record_directions()
        run.make_pass()
    core.value_bounds.audit(core.predict, core.problem.names)
