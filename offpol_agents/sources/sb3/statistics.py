"""Recent TD errors and ratios, for SB3's logger."""

from collections import deque
from typing import Any

import numpy as np

from offpol_agents.core.learner import Learner
from offpol_agents.rules import Transition

_WINDOW = 512
_BATCH = 16


class Statistics:
    """Transitions are reduced in small batches, so a TD error uses weights at most 16 steps newer."""

    def __init__(self) -> None:
        self._pending: list[Transition] = []
        self._batches: deque[tuple[float, ...]] = deque(maxlen=_WINDOW // _BATCH)

    def add(self, learner: Learner, t: Transition) -> None:
        self._pending.append(t)
        if len(self._pending) == _BATCH:
            self._reduce(learner)

    @np.errstate(all="ignore")
    def _reduce(self, learner: Learner) -> None:
        fields: Any = list(zip(*self._pending, strict=True))
        x, x_next = np.array(fields[:2])
        interest, reward, gamma_next, rho = np.array(fields[2:6])[..., 0]
        self._pending = []
        errors = reward + gamma_next * (x_next @ learner._w.T) - x @ learner._w.T
        counted = interest > 0
        self._batches.append((counted.sum(), (errors[counted] ** 2).sum(), rho[counted].sum(), rho.max()))

    def summary(self, learner: Learner) -> dict[str, float]:
        """Over the last 512 transitions or so, and the predictions with interest in each."""
        figures = {}
        if self._pending and not self._batches:
            self._reduce(learner)
        if self._batches:
            counts, squares, ratios, largest = map(list, zip(*self._batches, strict=True))
            count = max(sum(counts), 1)
            td_error = np.inf if learner.diverged else (sum(squares) / count) ** 0.5
            figures = {"td_error": td_error, "rho_mean": sum(ratios) / count, "rho_max": max(largest)}
        if learner._matrix is not None:  # least squares keeps no running weights to take a TD error from
            figures.pop("td_error", None)
        if learner.task is not None:
            figures["value_error"] = learner.value_error()
        return {name: float(value) for name, value in figures.items()}
