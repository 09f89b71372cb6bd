"""Notice a prediction that no policy could have, given the cumulants and discounts seen."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from offpol_agents import signals
from offpol_agents.diagnostics.categories import ImpossiblePredictionWarning
from offpol_agents.features import SparseVector, Vector
from offpol_gym import user_warnings
from offpol_gym.checks import Array

_SAMPLE_EVERY = 37  # a prime, so that samples don't keep landing on one step of a fixed-length episode
_SAMPLES = 8
_AUDIT_EVERY = _SAMPLES * _SAMPLE_EVERY
_STRIKES = 3  # audits in a row. An early overshoot passes sooner, and a fast divergence has its own warning by then
_LOWEST, _HIGHEST, _DISCOUNT, _INITIAL, _INDIFFERENT = range(5)
EXTREMES = 5
_RUNAWAY = 30  # TD errors this many times the largest cumulant; on sound runs they stayed under 11
_LONGEST = 100  # the horizon that margins allow for


class ValueBounds:
    """With cumulants in [a, b] and discounts up to γ, every value lies in [min(a, 0), max(b, 0)] / (1 − γ).

    Approximation strays outside that, so the range is doubled, and widened by a share of the values' size, and by
    ten times the largest initial prediction. States with no interest are not judged.
    """

    def __init__(self, learner: str, count: int, initial: Array | None) -> None:
        self._learner, self._initial = learner, initial
        self._extremes = np.zeros((EXTREMES, count))
        self._extremes[_LOWEST], self._extremes[_HIGHEST] = np.inf, -np.inf
        self._pending: list[Array] = []
        self._samples: deque[tuple[Vector, Array]] = deque(maxlen=_SAMPLES)
        self._steps = self._audited = 0
        self._strikes, self._typical = np.zeros(count), np.zeros(count)
        self._limits: tuple[Array, Array] | None = None  # at the last audit
        self._warned = False

    @property
    def extremes(self) -> Array:
        """For each prediction: its lowest and highest cumulant, its highest discount, its largest initial value,
        and 1 if its interest has ever been 0."""
        if self._pending:
            steps, self._pending, own = np.array(self._pending), [], self._extremes
            least, most = steps.min(0), steps.max(0)
            np.minimum(own[_LOWEST], least[signals.REWARD], out=own[_LOWEST])
            np.maximum(own[_HIGHEST], most[signals.REWARD], out=own[_HIGHEST])
            np.maximum(own[_DISCOUNT], most[signals.DISCOUNT], out=own[_DISCOUNT])
            np.maximum(own[_INDIFFERENT], least[signals.INTEREST] == 0, out=own[_INDIFFERENT])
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
        self._allow_for_initial_weights(x)
        return self._steps % _AUDIT_EVERY == 0

    def audit(self, predict: Callable[[Sequence[Vector]], Array], names: signals.Names) -> None:
        """Judge the latest samples. Least squares is audited only when read, so a late audit counts for several."""
        audits = (self._steps - self._audited) // _AUDIT_EVERY
        if self._warned or not audits:
            return
        self._audited = self._steps
        values = predict([x for x, _ in self._samples])
        judged = np.array([seen for _, seen in self._samples], dtype=bool)
        self._typical = abs(np.clip(values, *self._possible())).mean(0)
        low, high = self._limits = self._tolerated()
        outside = judged & ((values < low) | (values > high))
        passed = judged.any(0) & ~outside.any(0)
        self._strikes = np.where(passed, 0, self._strikes + audits * outside.any(0))
        if (self._strikes >= _STRIKES).any() and not np.isnan(values).any():
            k = int(self._strikes.argmax())
            self._warn(names, k, max(values[outside[:, k], k], key=abs), "in a recent state")

    def audit_errors(self, errors: Array, names: signals.Names) -> None:
        """Judge a rule's running mean of |ρδ|. It shows a runaway long before the values leave their range."""
        own = self.extremes
        for k in np.flatnonzero(errors > _RUNAWAY * (np.maximum(own[_HIGHEST], -own[_LOWEST]) + own[_INITIAL]))[:1]:
            self._say(
                f"{signals.label(names, k)} is running away toward impossible values. Its TD errors average "
                f"{errors[k]:.3g}, with cumulants from only {own[_LOWEST, k]:.3g} to {own[_HIGHEST, k]:.3g}."
            )

    def check(self, x: Vector, values: Array, names: signals.Names) -> None:
        """Judge what a user is about to be told."""
        if self._warned or self._limits is None or self._steps < _STRIKES * _AUDIT_EVERY:
            return
        if np.count_nonzero((values < self._limits[0]) | (values > self._limits[1])):
            self._allow_for_initial_weights(x)
            low, high = self._tolerated()
            for k in np.flatnonzero(((values < low) | (values > high)) & (self.extremes[_INDIFFERENT] == 0))[:1]:
                self._warn(names, k, values[k], "for this observation")

    def _allow_for_initial_weights(self, x: Vector) -> None:
        largest = self.extremes[_INITIAL]
        if self._initial is not None:
            start = self._initial[:, x.indices] @ x.values if isinstance(x, SparseVector) else self._initial @ x
            np.maximum(largest, abs(start), out=largest)

    @np.errstate(all="ignore")
    def _possible(self) -> Array:
        ends = np.array([np.minimum(self.extremes[_LOWEST], 0), np.maximum(self.extremes[_HIGHEST], 0)])
        return np.where(ends == 0, 0.0, ends / (1 - self.extremes[_DISCOUNT]))

    @np.errstate(all="ignore")
    def _tolerated(self) -> tuple[Array, Array]:
        (low, high), own = self._possible(), self.extremes
        largest, smallest = np.maximum(own[_HIGHEST], -own[_LOWEST]), np.maximum(own[_LOWEST], -own[_HIGHEST])
        steady = smallest * np.minimum(1 / (1 - own[_DISCOUNT]), _LONGEST)  # negative unless all have one sign
        margin = np.max([largest / 3, steady / 4, self._typical / 2], axis=0) + 10 * own[_INITIAL]
        return 2 * low - margin, 2 * high + margin

    def _warn(self, names: signals.Names, k: int, value: float, where: str) -> None:
        (low, high), own = self._possible()[:, k], self.extremes[:, k]
        self._say(
            f"{signals.label(names, k)} is impossible. It gives {value:.3g} {where}, but with cumulants from "
            f"{own[_LOWEST]:.3g} to {own[_HIGHEST]:.3g} and discounts up to {own[_DISCOUNT]:.3g}, nothing outside "
            f"{low:.3g} to {high:.3g} can be true."
        )

    def _say(self, finding: str) -> None:
        if not self._warned:
            self._warned = True
            advice = "Don't trust it: try a smaller step size or λ, other features, or a behavior nearer to the target."
            user_warnings.warn(f"{self._learner}: {finding} {advice}", ImpossiblePredictionWarning)
