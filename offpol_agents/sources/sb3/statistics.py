"""Statistics of recent TD errors and importance sampling ratios, for SB3's logger."""

from collections import deque
from typing import NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.learner import Learner
from offpol_agents.sources.feeder import FedTransition

_WINDOW = 512  # the transitions that a summary covers
_BATCH = 16


class _BatchTotals(NamedTuple):
    """Totals over a batch of transitions. The count and the sums cover only the predictions with interest in each."""

    num_terms: int
    squared_error_sum: float
    rho_sum: float
    rho_max: float


class RecentStatistics:
    """TD errors and ratios over a sliding window of transitions.

    Transitions are reduced to totals in small batches, so a TD error uses weights at most 16 steps newer than itself.
    """

    def __init__(self) -> None:
        self._pending: list[FedTransition] = []
        self._batches: deque[_BatchTotals] = deque(maxlen=_WINDOW // _BATCH)

    def add(self, learner: Learner, transition: FedTransition) -> None:
        """Take in a transition that `learner` has just learned from."""
        self._pending.append(transition)
        if len(self._pending) == _BATCH:
            self._reduce_pending(learner)

    @np.errstate(all="ignore")
    def _reduce_pending(self, learner: Learner) -> None:
        transitions = self._pending
        self._pending = []
        # Each signal is then an array with a row for each transition and a column for each prediction.
        batch_signals = np.array([transition.signals for transition in transitions]).swapaxes(0, 1)
        xs = [transition.x for transition in transitions]
        # On termination the discount is 0, so any features will do for x′.
        next_xs = [transition.x if transition.x_next is None else transition.x_next for transition in transitions]
        values, next_values = learner.core.store.values(xs + next_xs).reshape(2, len(transitions), -1)
        td_errors = batch_signals[signals.REWARD] + batch_signals[signals.DISCOUNT] * next_values - values
        has_interest = batch_signals[signals.INTEREST] > 0
        rho = batch_signals[signals.RHO]
        totals = _BatchTotals(
            num_terms=has_interest.sum(),
            squared_error_sum=(td_errors[has_interest] ** 2).sum(),
            rho_sum=rho[has_interest].sum(),
            rho_max=rho.max(),
        )
        self._batches.append(totals)

    def summary(self, learner: Learner) -> dict[str, float]:
        """Those of `rho_mean`, `rho_max`, `td_error` (a root mean square) and `value_error` that can be computed."""
        batches = self._batches
        if self._pending and not batches:
            self._reduce_pending(learner)
        summary = {}
        if batches:
            num_terms = max(sum(batch.num_terms for batch in batches), 1)
            summary["rho_mean"] = sum(batch.rho_sum for batch in batches) / num_terms
            summary["rho_max"] = max(batch.rho_max for batch in batches)
            if not learner.core.method.least_squares:  # which keeps no running weights to take a TD error from
                mean_square = sum(batch.squared_error_sum for batch in batches) / num_terms
                summary["td_error"] = np.inf if learner.diverged else mean_square**0.5
        if learner.task is not None:
            summary["value_error"] = learner.value_error()
        return {name: float(value) for name, value in summary.items()}
