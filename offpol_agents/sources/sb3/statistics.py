"""Recent TD errors and ratios, for SB3's logger."""

from collections import deque
from typing import NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.learner import Learner
from offpol_agents.sources.feeder import FedTransition

_WINDOW = 512
_BATCH = 16


class _Sums(NamedTuple):
    counted: int
    squared_errors: float
    ratios: float
    largest_ratio: float


class Statistics:
    """Transitions are reduced in small batches, so a TD error uses weights at most 16 steps newer."""

    def __init__(self) -> None:
        self._pending: list[FedTransition] = []
        self._batches: deque[_Sums] = deque(maxlen=_WINDOW // _BATCH)

    def add(self, learner: Learner, step: FedTransition) -> None:
        self._pending.append(step)
        if len(self._pending) == _BATCH:
            self._reduce(learner)

    @np.errstate(all="ignore")
    def _reduce(self, learner: Learner) -> None:
        steps, self._pending = self._pending, []
        now = np.array([step.signals for step in steps]).swapaxes(0, 1)
        ends = [step.x for step in steps] + [step.x if step.x_next is None else step.x_next for step in steps]
        before, after = learner.core.store.values(ends).reshape(2, len(steps), -1)
        errors = now[signals.REWARD] + now[signals.DISCOUNT] * after - before
        counted, rho = now[signals.INTEREST] > 0, now[signals.RHO]
        self._batches.append(_Sums(counted.sum(), (errors[counted] ** 2).sum(), rho[counted].sum(), rho.max()))

    def summary(self, learner: Learner) -> dict[str, float]:
        """Over the last 512 transitions or so, and the predictions with interest in each."""
        figures, batches = {}, self._batches
        if self._pending and not batches:
            self._reduce(learner)
        if batches:
            counted = max(sum(batch.counted for batch in batches), 1)
            figures["rho_mean"] = sum(batch.ratios for batch in batches) / counted
            figures["rho_max"] = max(batch.largest_ratio for batch in batches)
            if not learner.core.method.least_squares:  # which keeps no running weights to take a TD error from
                mean_square = sum(batch.squared_errors for batch in batches) / counted
                figures["td_error"] = np.inf if learner.diverged else mean_square**0.5
        if learner.task is not None:
            figures["value_error"] = learner.value_error()
        return {name: float(value) for name, value in figures.items()}
