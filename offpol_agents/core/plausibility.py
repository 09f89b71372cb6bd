"""Notice a prediction that no policy could have, given the cumulants and discounts seen."""

import warnings
from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from offpol_agents.core import signals
from offpol_agents.core.monitors import ImpossiblePredictionWarning
from offpol_agents.features import SparseVector, Vector
from offpol_gym.checks import Array

_SAMPLE_EVERY = 37  # a prime, so that samples don't keep landing on one step of a fixed-length episode
_SAMPLES = 8
_AUDIT_EVERY = _SAMPLES * _SAMPLE_EVERY
_STRIKES = 3  # audits in a row. An early overshoot passes sooner, and a fast divergence has its own warning by then
LOWEST, HIGHEST, DISCOUNT, INITIAL = range(4)


class Plausibility:
    """With cumulants in [a, b] and discounts up to γ, every value lies in [min(a, 0), max(b, 0)] / (1 − γ).

    Approximation strays outside that, so each end gets a margin: its own size, the largest cumulant's, and the
    largest initial prediction's. Only states that were visited with interest are judged.
    """

    def __init__(self, count: int, initial: Array | None) -> None:
        self._extremes = np.zeros((4, count))
        self._initial = initial
        self._pending: list[Array] = []
        self._samples: deque[tuple[Vector, Array]] = deque(maxlen=_SAMPLES)
        self._steps = self._audited = 0
        self._strikes = np.zeros(count)
        self._warned = False

    @property
    def extremes(self) -> Array:
        """(4, K): the lowest and highest cumulant, the highest discount, and the largest initial prediction."""
        if self._pending:
            steps, self._pending, own = np.array(self._pending), [], self._extremes
            np.minimum(own[LOWEST], steps[:, signals.REWARD].min(0), out=own[LOWEST])
            np.maximum(own[HIGHEST], steps[:, signals.REWARD].max(0), out=own[HIGHEST])
            np.maximum(own[DISCOUNT], steps[:, signals.DISCOUNT].max(0), out=own[DISCOUNT])
        return self._extremes

    @extremes.setter
    def extremes(self, extremes: Array) -> None:
        self._extremes = extremes

    def observe(self, x: Vector, now: Array) -> bool:
        """Take in a step, and say whether an audit is due."""
        self._pending.append(now)
        self._steps += 1
        if self._steps % _SAMPLE_EVERY:
            return False
        self._samples.append((x, now[signals.INTEREST] > 0))
        largest = self.extremes[INITIAL]
        if self._initial is not None:
            start = self._initial[:, x.indices] @ x.values if isinstance(x, SparseVector) else self._initial @ x
            np.maximum(largest, abs(start), out=largest)
        return self._steps % _AUDIT_EVERY == 0

    @np.errstate(all="ignore")
    def audit(self, predict: Callable[[Sequence[Vector]], Array], learner: str, names: signals.Names) -> None:
        """Judge the latest samples. Least squares is audited only when read, so a late audit counts for several."""
        audits = (self._steps - self._audited) // _AUDIT_EVERY
        if self._warned or not audits:
            return
        self._audited = self._steps
        lowest, highest, discount, initial = self.extremes
        low, high = (np.where(end == 0, 0.0, end / (1 - discount)) for end in (lowest, highest))
        margin = np.maximum(highest, -lowest) + 10 * initial
        values, judged = predict([x for x, _ in self._samples]), np.array([seen for _, seen in self._samples])
        outside = judged & ((values < 2 * low - margin) | (values > 2 * high + margin))
        passed = judged.any(0) & ~outside.any(0)
        self._strikes = np.where(passed, 0, self._strikes + audits * outside.any(0))
        if (self._strikes >= _STRIKES).any() and not np.isnan(values).any():
            self._warned, k = True, int(self._strikes.argmax())
            value = max(values[outside[:, k], k], key=abs, default=np.nan)
            warnings.warn(
                f"{learner}: {signals.label(names, k)} is impossible. It gives {value:.3g} in a recent state, but "
                f"cumulants from {lowest[k]:.3g} to {highest[k]:.3g} and discounts up to {discount[k]:.3g} allow only "
                f"{low[k]:.3g} to {high[k]:.3g}. Don't trust it: try a smaller step size or λ, other features, or a "
                "behavior nearer to the target.",
                ImpossiblePredictionWarning,
                stacklevel=6,
            )
