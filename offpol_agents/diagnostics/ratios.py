"""Warn during online learning when the importance ratios are wrong, or have too high a variance to learn from.

Both checks here are for actions that are not `Discrete`. `TargetRatioProbe` samples the target policies, and
`RatioMonitor` watches the ratios that the learner used.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.diagnostics.ratio_moments import RatioAccumulator
from offpol_agents.diagnostics.warning_classes import CoverageWarning, VarianceWarning
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian, Targets

MAX_MEAN_SQUARE = 100.0  # the mean of ρ² at which a step is worth a hundredth of one taken on-policy
MAX_UNCOVERED = 0.01  # the share of a target's actions that the behavior may never take
RATIO_CAP = MAX_MEAN_SQUARE / MAX_UNCOVERED  # ratios are clipped to this, so that a few rare states don't decide

_FIRST_PROBED_STEPS = 16
_PROBE_PERIOD = 61  # a prime, so that probes don't keep landing on one step of a fixed-length episode
_PREDICTIONS_PER_PROBE = 4
_KEPT_PROBES = 100  # for each prediction
_DRAWS_IF_QUICK = 128
_DRAWS_IF_SLOW = 32
_MIN_DRAWS_TO_WARN = 512
_SEED = 0x0FF_C07E5

_BATCH_STEPS = 64
_WINDOW_STEPS = 2048
_WINDOW_MAX_MEAN_SQUARE = 10 * MAX_MEAN_SQUARE  # looser, since one large ratio can decide a window
_WINDOW_TOLERANCE = 0.2
_WINDOW_STANDARD_ERRORS = 6

_VARIANCE_ADVICE = "Use a behavior that is nearer to the target and at least as wide, or fewer action dimensions."


class RatioProblem(NamedTuple):
    """A warning about the ratios that has yet to be issued."""

    category: type[Warning]
    message: str


def _high_variance(names: signals.Names, k: int, evidence: str) -> RatioProblem:
    label = signals.label(names, k)
    message = f"the ratios of {label} have too high a variance to learn from: {evidence}. {_VARIANCE_ADVICE}"
    return RatioProblem(VarianceWarning, message)


class _DrawTotals(NamedTuple):
    """Totals over some actions that were drawn from a target policy."""

    draws: int
    uncovered: float  # how many of them the behavior never takes
    on_bound: float  # how many of the uncovered ones lie on a bound of the box
    ratio_sum: float  # the sum of ρ over the covered ones


class TargetRatioProbe:
    """Estimates coverage and the ratios' variance by drawing actions from the target policies on some steps.

    The behavior's own actions rarely show the large ratios that do the harm. The target's draws do, and the mean of ρ
    under the target is the mean of ρ² under the behavior.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(_SEED)
        self._steps = 0
        self._next_prediction = 0
        self._history: dict[int, deque[_DrawTotals]] = {}
        self._suspects: list[int] = []  # predictions that looked bad in the last probe

    def due(self) -> bool:
        """Count one step, and return whether to call `findings` on it."""
        self._steps += 1
        return self._steps <= _FIRST_PROBED_STEPS or self._steps % _PROBE_PERIOD == 0

    def findings(
        self, behavior: BoundDistribution, targets: Targets, interest: Array, names: signals.Names
    ) -> Iterator[RatioProblem]:
        """Probe a few predictions in the current state, and yield the problems that their recent draws show.

        The predictions take turns, and those that looked bad last time are probed again.

        Args:
            behavior: the behavior policy in this state.
            targets: each prediction's target policy in this state.
            interest: (K,). A prediction with no interest in this state is skipped.
            names: the predictions' names, for messages.
        """
        in_turn = (np.arange(_PREDICTIONS_PER_PROBE) + self._next_prediction) % len(targets)
        self._next_prediction += _PREDICTIONS_PER_PROBE
        probed = dict.fromkeys([*self._suspects[:_PREDICTIONS_PER_PROBE], *in_turn.tolist()])
        self._suspects = []
        for k in (k for k in probed if interest[k] > 0):
            target = targets[k]
            history = self._history.setdefault(k, deque(maxlen=_KEPT_PROBES))
            if _has_infinite_variance(target, behavior):
                yield _high_variance(names, k, "it is infinite, as the target's std is √2 times the behavior's or more")
            history.append(self._draw(target, behavior))
            totals = _DrawTotals(*map(sum, zip(*history, strict=True)))
            if problem := _problem_in_draws(totals, names, k):
                self._suspects.append(k)
                if totals.draws >= _MIN_DRAWS_TO_WARN:
                    yield problem

    def _draw(self, target: BoundDistribution, behavior: BoundDistribution) -> _DrawTotals:
        count = _DRAWS_IF_QUICK if target.quick and behavior.quick else _DRAWS_IF_SLOW
        points = behavior.settled(target.draw(self._rng, count))
        log_b = behavior.log_probs(points)
        log_pi = target.log_probs(points)
        uncovered = log_b == -np.inf
        ratios = np.exp(np.minimum(log_pi[~uncovered] - log_b[~uncovered], np.log(RATIO_CAP)))
        on_bound = behavior.actions.on_bound(points[uncovered]).any(-1).sum() if behavior.actions.continuous else 0
        return _DrawTotals(len(points), uncovered.sum(), on_bound, ratios.sum())


def _has_infinite_variance(target: BoundDistribution, behavior: BoundDistribution) -> bool:
    """The ratio of two Gaussians has infinite variance in an unbounded dimension where σ_π ≥ √2 σ_b."""
    if behavior.actions.bounded or not (isinstance(target, Gaussian) and isinstance(behavior, Gaussian)):
        return False
    unbounded = np.isinf(behavior.actions.high - behavior.actions.low)
    return bool((unbounded & (target.std.ravel() >= np.sqrt(2) * behavior.std.ravel())).any())


def _problem_in_draws(totals: _DrawTotals, names: signals.Names, k: int) -> RatioProblem | None:
    if totals.uncovered > MAX_UNCOVERED * totals.draws:
        advice = "Keep the behavior exploring."
        if 2 * totals.on_bound > totals.uncovered:
            advice = (
                "They lie on a bound of the box, where a Gaussian is clipped and this behavior has no mass. Use a "
                "Gaussian behavior, or keep the target's mean three std inside the box."
            )
        return RatioProblem(
            CoverageWarning,
            f"the behavior does not cover the target policy of {signals.label(names, k)}: it never takes about "
            f"{totals.uncovered / totals.draws:.0%} of the target's actions, so the prediction will be wrong. {advice}",
        )
    if totals.ratio_sum > MAX_MEAN_SQUARE * totals.draws:
        return _high_variance(names, k, f"the mean of ρ² is {totals.ratio_sum / totals.draws:,.0f} or more")
    return None


class RatioMonitor:
    """Checks, window by window, that the ratios a learner used average 1 and have a usable variance.

    It needs no policies, and warns at most once.

    Attributes:
        silenced: it has warned, or another check has reported the same problem, so it does nothing more.
    """

    def __init__(self) -> None:
        self._batch: list[Array] = []
        self._window: RatioAccumulator | None = None  # made when the number of predictions is known
        self.silenced = False

    def observe(self, step_signals: Array, learner: str, names: signals.Names) -> None:
        """Record one step. Steps are checked in batches, to keep this call cheap.

        Args:
            step_signals: the step's table of signals, with a column for each prediction.
            learner: the learner's name, for the warning.
            names: the predictions' names, for the warning.
        """
        if self.silenced:
            return
        self._batch.append(step_signals)
        if len(self._batch) == _BATCH_STEPS and (problem := self._check_batch(names)):
            self.silenced = True
            user_warnings.warn(f"{learner}: {problem.message}", problem.category)

    def _check_batch(self, names: signals.Names) -> RatioProblem | None:
        """Add the batch to each prediction's window, and test the windows that are full."""
        batch = np.array(self._batch)
        self._batch = []
        if self._window is None:
            self._window = RatioAccumulator(batch.shape[-1], RATIO_CAP)
        self._window.add(batch[:, signals.RHO].T, counted=batch[:, signals.INTEREST].T > 0)
        for k in np.flatnonzero(self._window.counts >= _WINDOW_STEPS).tolist():
            moments = self._window.moments(k)
            self._window.reset(k)
            if moments.mean_square > _WINDOW_MAX_MEAN_SQUARE:
                return _high_variance(names, k, f"the mean of ρ² is {moments.mean_square:,.0f} or more")
            if moments.sample_mean().differs_from_one(_WINDOW_TOLERANCE, _WINDOW_STANDARD_ERRORS):
                return RatioProblem(
                    VarianceWarning,
                    f"the ratios of {signals.label(names, k)} average {moments.mean:.3g} over {moments.count:,.0f} "
                    "steps, and should average 1. Either a density is wrong, as when clipping is ignored, or the "
                    "behavior does not cover the target, or their variance is too high to learn from. "
                    f"{_VARIANCE_ADVICE}",
                )
        return None
