"""Run SVRG or SAGA over the transitions of a log."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.replay_buffer import Held
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.rules import Params, batch

_LEARNED = ("w", "h")


class _Run:
    """It works on a copy of the weights, which are not all up to date until a pass ends."""

    def __init__(self, core: LinearModel, held: list[Held]) -> None:
        self._core, self._held, self._visits = core, held, 0
        self._memory = memory = WeightStore(batch.LAYOUT, *core.require_weights(), None)
        for name in batch.LAYOUT.vectors + batch.LAYOUT.numbers:
            memory.table(name)[:] = core.memory.tables.get(name, 0.0)
        memory.tables["share"][:] = 1 / len(held)
        self._stream = Stream(batch.LAYOUT)
        self._recorder = Stepper(replace(core.method, rule=batch.saga), core.params | {"alpha": 0.0})
        self._stepper = Stepper(core.method, core.params)

    def record_directions(self) -> None:
        """Each transition's at the present weights, and their mean. That is what SAGA does at a step size of 0."""
        self._visit(self._recorder, range(len(self._held)))

    def make_pass(self) -> None:
        """Its draws depend only on the seed and the steps so far, so a loaded learner makes the same ones."""
        core, count = self._core, len(self._held)
        draws = np.random.default_rng([core.params["seed"], core.steps]).integers(count, size=count)
        self._visit(self._stepper, draws.tolist())
        self._settle()
        core.steps += count
        core.lose(core.memory.too_long(None))

    def _visit(self, stepper: Stepper, order: Iterable[int]) -> None:
        memory, stream = self._memory, self._stream
        for place, index in enumerate(order):
            frame, signals, stream.traces = self._held[index]
            alpha = stepper.alpha(self._core.steps + place) if stepper.scheduled else None
            stepper.step(memory, stream, frame, signals, alpha, self._visits)
            self._visits += 1

    @np.errstate(all="ignore")
    def _settle(self) -> None:
        """Bring every feature up to date, hand the weights over, and restart the clock."""
        tables = self._memory.tables
        state = batch.catch_up(batch.LAYOUT.state(map(tables.get, batch.LAYOUT.fields)), Params(**self._core.params))
        for name in _LEARNED:
            tables[name][:] = self._core.memory.table(name)[:] = getattr(state, name)
        tables["clock"][:] = tables["moved_at"][:] = 0


def fit(core: LinearModel, held: list[Held], passes: int) -> None:
    """A pass draws as many transitions as there are. SVRG records the directions before each, and SAGA once."""
    if not held:
        return
    run = _Run(core, held)
    for number in range(passes):
        if number == 0 or core.method.rule == batch.svrg:
            run.record_directions()
        run.make_pass()
    core.plausibility.audit(core.values, core.names)
