"""Run SVRG or SAGA over the transitions of a log. The update rules themselves are in `rules/svrg_saga.py`."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.replay_buffer import ReplayEntry
from offpol_agents.core.stepper import Stepper
from offpol_agents.core.trace_store import Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.rules import Params, svrg_saga


def fit(model: LinearModel, entries: list[ReplayEntry], passes: int) -> None:
    """Update the model's weights from transitions that are drawn at random, with replacement.

    SVRG computes the full gradient before every pass. SAGA does so once, and then keeps it up to date.

    Args:
        model: one whose rule is `batch.svrg` or `batch.saga`.
        entries: the log's transitions.
        passes: how many to make. Each draws as many transitions as there are.
    """
    if not entries:
        return
    solver = _Solver(model, entries)
    for index in range(passes):
        if index == 0 or model.method.rule == svrg_saga.svrg:
            solver.compute_full_gradient()
        solver.run_pass()
    model.value_bounds.check_samples(model.predict, model.problem.names)


class _Solver:
    """The state of one fit. It works on a copy of the weights, since they are updated lazily within a pass."""

    def __init__(self, model: LinearModel, entries: list[ReplayEntry]) -> None:
        self._model = model
        self._entries = entries
        self._updates = 0
        self._store = WeightStore(svrg_saga.LAYOUT, *model.problem.require_shape(), None)
        for name in svrg_saga.LAYOUT.vectors + svrg_saga.LAYOUT.numbers:
            self._store.table(name)[:] = model.store.tables.get(name, 0.0)
        self._store.tables["share"][:] = 1 / len(entries)
        self._stream = Stream(svrg_saga.LAYOUT)
        # At a step size of 0, SAGA only stores each transition's direction and updates their mean.
        self._gradient_stepper = Stepper(replace(model.method, rule=svrg_saga.saga), model.params | {"alpha": 0.0})
        self._stepper = Stepper(model.method, model.params)

    def compute_full_gradient(self) -> None:
        """Store each transition's update direction at the current weights, and the mean of those directions."""
        self._apply(self._gradient_stepper, range(len(self._entries)))

    def run_pass(self) -> None:
        """Make one pass. Its draws depend only on the seed and the step count, so a loaded learner repeats them."""
        model = self._model
        num_entries = len(self._entries)
        rng = np.random.default_rng([model.params["seed"], model.steps])
        self._apply(self._stepper, rng.integers(num_entries, size=num_entries).tolist())
        self._copy_weights_to_model()
        model.steps += num_entries
        model.mark_diverged(model.store.find_diverged(None))

    def _apply(self, stepper: Stepper, order: Iterable[int]) -> None:
        """Take a step on each of these entries."""
        store = self._store
        stream = self._stream
        for step, index in enumerate(order):
            entry = self._entries[index]
            stream.traces = entry.tables
            alpha = stepper.alpha(self._model.steps + step) if stepper.scheduled else None
            stepper.step(store, stream, entry.frame, entry.signals, alpha, self._updates)
            self._updates += 1

    @np.errstate(all="ignore")
    def _copy_weights_to_model(self) -> None:
        """Apply every feature's outstanding lazy update, give the weights to the model, and restart the clock."""
        tables = self._store.tables
        state = svrg_saga.LAYOUT.state(map(tables.get, svrg_saga.LAYOUT.fields))
        state = svrg_saga.catch_up(state, Params(**self._model.params))
        for name in ("w", "h"):
            tables[name][:] = getattr(state, name)
            self._model.store.table(name)[:] = tables[name]
        tables["clock"][:] = 0
        tables["moved_at"][:] = 0
