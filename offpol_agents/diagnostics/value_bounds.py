"""Warn of a predicted value that no policy could have, given the cumulants and discounts seen so far."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents import signals
from offpol_agents.diagnostics.warning_classes import ImpossiblePredictionWarning
from offpol_agents.features import SparseVector, Vector
from offpol_gym import user_warnings
from offpol_gym.checks import Array

_SAMPLE_EVERY = 37  # steps. A prime, so that samples don't keep landing on one step of a fixed-length episode.
_NUM_SAMPLES = 8
_CHECK_EVERY = _NUM_SAMPLES * _SAMPLE_EVERY
# Failed checks in a row. An early overshoot is over sooner, and a fast divergence has its own warning by then.
_FAILURES_TO_WARN = 3
_MAX_ERROR_RATIO = 30  # of the mean TD error to the largest cumulant. On sound runs it stayed under 11.
_MAX_HORIZON = 100  # the longest that the margin allows for

# The rows of `ValueBounds.extremes`.
NUM_EXTREMES = 5
_MIN_CUMULANT, _MAX_CUMULANT, _MAX_DISCOUNT, _MAX_INITIAL_VALUE, _HAD_ZERO_INTEREST = range(NUM_EXTREMES)


class _Sample(NamedTuple):
    """A recently visited state."""

    x: Vector
    has_interest: NDArray[np.bool_]  # (K,)


class ValueBounds:
    """Checks predictions against the range of possible values, and warns at most once.

    With cumulants in [a, b] and discounts up to γ, every value lies in [min(a, 0), max(b, 0)] / (1 − γ). Function
    approximation can stray outside that. So the tolerated range is twice as wide, with a further margin of a fraction
    of the values' size plus ten times the largest initial value. States with no interest are not checked.

    Args:
        learner_name: for the warning.
        count: K, the number of predictions.
        initial_weights: (K, d), or None for zeros.
    """

    def __init__(self, learner_name: str, count: int, initial_weights: Array | None) -> None:
        self._learner_name = learner_name
        self._initial_weights = initial_weights
        self._extremes = np.zeros((NUM_EXTREMES, count))
        self._extremes[_MIN_CUMULANT] = np.inf
        self._extremes[_MAX_CUMULANT] = -np.inf
        self._pending_signals: list[Array] = []  # not yet in `_extremes`
        self._samples: deque[_Sample] = deque(maxlen=_NUM_SAMPLES)
        self._steps = 0
        self._last_checked_step = 0
        self._failures = np.zeros(count)  # consecutive
        self._typical_value = np.zeros(count)  # the mean magnitude at the last check
        self._last_tolerated: tuple[Array, Array] | None = None
        self._warned = False

    @property
    def extremes(self) -> Array:
        """A (5, K) summary of the steps so far, which is saved with a learner.

        The rows are the lowest cumulant, the highest cumulant, the highest discount, the largest magnitude of an
        initial value, and 1 if the interest has ever been 0.
        """
        extremes = self._extremes
        if self._pending_signals:
            steps = np.array(self._pending_signals)
            self._pending_signals = []
            lowest = steps.min(0)
            highest = steps.max(0)
            np.minimum(extremes[_MIN_CUMULANT], lowest[signals.REWARD], out=extremes[_MIN_CUMULANT])
            np.maximum(extremes[_MAX_CUMULANT], highest[signals.REWARD], out=extremes[_MAX_CUMULANT])
            np.maximum(extremes[_MAX_DISCOUNT], highest[signals.DISCOUNT], out=extremes[_MAX_DISCOUNT])
            np.maximum(extremes[_HAD_ZERO_INTEREST], lowest[signals.INTEREST] == 0, out=extremes[_HAD_ZERO_INTEREST])
        return extremes

    @extremes.setter
    def extremes(self, extremes: Array) -> None:
        self._extremes = extremes

    def observe(self, x: Vector, step_signals: Array) -> bool:
        """Record a step, and return whether it is time to call `check_samples`."""
        self._pending_signals.append(step_signals)
        self._steps += 1
        if self._steps % _SAMPLE_EVERY:
            return False
        self._samples.append(_Sample(x, step_signals[signals.INTEREST] > 0))
        self._record_initial_value(x)
        return self._steps % _CHECK_EVERY == 0

    def check_samples(self, predict: Callable[[Sequence[Vector]], Array], names: signals.Names) -> None:
        """Check the values that `predict` gives for some recent states, and warn if they stay out of range.

        Least squares is checked only when its weights are read, so a late check counts for all that were due.
        """
        checks_due = (self._steps - self._last_checked_step) // _CHECK_EVERY
        if self._warned or not checks_due:
            return
        self._last_checked_step = self._steps
        values = predict([sample.x for sample in self._samples])
        has_interest = np.array([sample.has_interest for sample in self._samples], dtype=bool)
        self._typical_value = abs(np.clip(values, *self._possible_range())).mean(0)
        low, high = self._last_tolerated = self._tolerated_range()
        outside = has_interest & ((values < low) | (values > high))
        passed = has_interest.any(0) & ~outside.any(0)
        self._failures = np.where(passed, 0, self._failures + checks_due * outside.any(0))
        if (self._failures >= _FAILURES_TO_WARN).any() and not np.isnan(values).any():
            k = int(self._failures.argmax())
            worst_value = max(values[outside[:, k], k], key=abs)
            self._warn_impossible(names, k, worst_value, "in a recent state")

    def check_td_errors(self, errors: Array, names: signals.Names) -> None:
        """Check a rule's running mean of |ρδ|, which shows divergence long before the values leave their range."""
        extremes = self.extremes
        largest_cumulant = np.maximum(extremes[_MAX_CUMULANT], -extremes[_MIN_CUMULANT])
        too_large = errors > _MAX_ERROR_RATIO * (largest_cumulant + extremes[_MAX_INITIAL_VALUE])
        if too_large.any():
            k = int(too_large.argmax())
            self._warn_once(
                f"{signals.label(names, k)} is running away toward impossible values. Its TD errors average "
                f"{errors[k]:.3g}, with cumulants from only {extremes[_MIN_CUMULANT, k]:.3g} to "
                f"{extremes[_MAX_CUMULANT, k]:.3g}."
            )

    def check_prediction(self, x: Vector, values: Array, names: signals.Names) -> None:
        """Check the values that `predict` is about to return to the user.

        Args:
            x: the state's features.
            values: (K,).
            names: the predictions', for the warning.
        """
        if self._warned or self._last_tolerated is None or self._steps < _FAILURES_TO_WARN * _CHECK_EVERY:
            return
        low, high = self._last_tolerated
        if not np.count_nonzero((values < low) | (values > high)):
            return
        self._record_initial_value(x)
        low, high = self._tolerated_range()
        # This state's interest is unknown, so a prediction is checked only if it has had interest in every state.
        impossible = ((values < low) | (values > high)) & (self.extremes[_HAD_ZERO_INTEREST] == 0)
        if impossible.any():
            k = int(impossible.argmax())
            self._warn_impossible(names, k, values[k], "for this observation")

    def _record_initial_value(self, x: Vector) -> None:
        largest = self.extremes[_MAX_INITIAL_VALUE]  # reading it also empties the pending signals
        w = self._initial_weights
        if w is not None:
            values = w[:, x.indices] @ x.values if isinstance(x, SparseVector) else w @ x
            np.maximum(largest, abs(values), out=largest)

    @np.errstate(all="ignore")
    def _possible_range(self) -> Array:
        """The lowest and the highest possible value of each prediction, as a (2, K) array."""
        extremes = self.extremes
        cumulants = np.array([np.minimum(extremes[_MIN_CUMULANT], 0), np.maximum(extremes[_MAX_CUMULANT], 0)])
        return np.where(cumulants == 0, 0.0, cumulants / (1 - extremes[_MAX_DISCOUNT]))

    @np.errstate(all="ignore")
    def _tolerated_range(self) -> tuple[Array, Array]:
        low, high = self._possible_range()
        extremes = self.extremes
        # The cumulants' largest and smallest magnitudes. The smallest comes out negative unless all have one sign.
        largest = np.maximum(extremes[_MAX_CUMULANT], -extremes[_MIN_CUMULANT])
        smallest = np.maximum(extremes[_MIN_CUMULANT], -extremes[_MAX_CUMULANT])
        horizon = np.minimum(1 / (1 - extremes[_MAX_DISCOUNT]), _MAX_HORIZON)
        value_margin = np.max([largest / 3, smallest * horizon / 4, self._typical_value / 2], axis=0)
        margin = value_margin + 10 * extremes[_MAX_INITIAL_VALUE]
        return 2 * low - margin, 2 * high + margin

    def _warn_impossible(self, names: signals.Names, k: int, value: float, where: str) -> None:
        low, high = self._possible_range()[:, k]
        extremes = self.extremes[:, k]
        self._warn_once(
            f"{signals.label(names, k)} is impossible. It gives {value:.3g} {where}, but with cumulants from "
            f"{extremes[_MIN_CUMULANT]:.3g} to {extremes[_MAX_CUMULANT]:.3g} and discounts up to "
            f"{extremes[_MAX_DISCOUNT]:.3g}, nothing outside {low:.3g} to {high:.3g} can be true."
        )

    def _warn_once(self, problem: str) -> None:
        if not self._warned:
            self._warned = True
            advice = "Don't trust it: try a smaller step size or λ, other features, or a behavior nearer to the target."
            user_warnings.warn(f"{self._learner_name}: {problem} {advice}", ImpossiblePredictionWarning)
