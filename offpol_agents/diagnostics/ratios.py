"""Notice ratios that nothing can be learned from. Both watches here are for actions that are not `Discrete`."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.diagnostics.categories import CoverageWarning, VarianceWarning
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian, Targets

HOPELESS = 100.0  # a mean of ρ² at which a step is worth a hundredth of one taken on-policy
UNCOVERED = 0.01
CAP = HOPELESS / UNCOVERED  # so that a few rare states don't decide
_FIRST, _EVERY = 16, 61  # a prime, so that looks don't keep landing on one step of a fixed-length episode
_AT_ONCE = 4  # predictions in a look
_LEAST_DRAWS, _LOOKS = 512, 100
_SEED = 0x0FF_C07E5
_WINDOW, _BATCH = 2048, 64

_NEARER = "Use a behavior that is nearer to the target and at least as wide, or fewer action dimensions."


class _Look(NamedTuple):
    draws: int
    uncovered: float  # how many of them the behaviour never takes
    on_bound: float  # how many of those lie on a bound
    ratios: float  # the sum of ρ over the others


class Finding(NamedTuple):
    category: type[Warning]
    message: str


def hopeless(names: signals.Names, k: int, evidence: str) -> Finding:
    message = f"the ratios of {signals.label(names, k)} have too high a variance to learn from: {evidence}. {_NEARER}"
    return Finding(VarianceWarning, message)


class Probe:
    """Draws actions from the targets. The behaviour's own actions rarely show the ratios that do the harm.

    The mean of ρ under the target is the mean of ρ² under the behaviour.
    """

    def __init__(self) -> None:
        self._rng = np.random.default_rng(_SEED)
        self._steps = self._next = 0
        self._looks: dict[int, deque[_Look]] = {}
        self._suspects: list[int] = []

    def due(self) -> bool:
        """Call once for each step."""
        self._steps += 1
        return self._steps <= _FIRST or self._steps % _EVERY == 0

    def findings(
        self, behavior: BoundDistribution, targets: Targets, interest: Array, names: signals.Names
    ) -> Iterator[Finding]:
        in_turn = (np.arange(_AT_ONCE) + self._next) % len(targets)
        self._next += _AT_ONCE
        chosen, self._suspects = dict.fromkeys([*self._suspects[:_AT_ONCE], *in_turn.tolist()]), []
        for k in (k for k in chosen if interest[k] > 0):
            target, looks = targets[k], self._looks.setdefault(k, deque(maxlen=_LOOKS))
            if _has_infinite_variance(target, behavior):
                yield hopeless(names, k, "it is infinite, as the target's std is √2 times the behavior's or more")
            looks.append(self._look(target, behavior))
            total = _Look(*map(sum, zip(*looks, strict=True)))
            if finding := _judge(total, names, k):
                self._suspects.append(k)
                if total.draws >= _LEAST_DRAWS:
                    yield finding

    def _look(self, target: BoundDistribution, behavior: BoundDistribution) -> _Look:
        points = behavior.settled(target.draw(self._rng, 128 if target.quick and behavior.quick else 32))
        log_b, log_pi = behavior.log_probs(points), target.log_probs(points)
        never = log_b == -np.inf
        ratios = np.exp(np.minimum(log_pi[~never] - log_b[~never], np.log(CAP)))
        on_bound = behavior.actions.continuous and behavior.actions.on_bound(points[never]).any(-1).sum()
        return _Look(len(points), never.sum(), on_bound, ratios.sum())


def _has_infinite_variance(target: BoundDistribution, behavior: BoundDistribution) -> bool:
    if behavior.actions.bounded or not (isinstance(target, Gaussian) and isinstance(behavior, Gaussian)):
        return False
    endless = np.isinf(behavior.actions.high - behavior.actions.low)
    return bool((endless & (target.std.ravel() >= np.sqrt(2) * behavior.std.ravel())).any())


def _judge(total: _Look, names: signals.Names, k: int) -> Finding | None:
    if total.uncovered > UNCOVERED * total.draws:
        advice = "Keep the behavior exploring."
        if 2 * total.on_bound > total.uncovered:
            advice = (
                "They lie on a bound of the box, where a Gaussian is clipped and this behavior has no mass. Use a "
                "Gaussian behavior, or keep the target's mean three std inside the box."
            )
        return Finding(
            CoverageWarning,
            f"the behavior does not cover the target policy of {signals.label(names, k)}: it never takes about "
            f"{total.uncovered / total.draws:.0%} of the target's actions, so the prediction will be wrong. {advice}",
        )
    if total.ratios > HOPELESS * total.draws:
        return hopeless(names, k, f"the mean of ρ² is {total.ratios / total.draws:,.0f} or more")
    return None


class RatioMonitor:
    """Judges the ratios that were really used, whose mean must be 1. It needs no policies."""

    def __init__(self) -> None:
        self._pending: list[Array] = []
        self._sums: Array | None = None  # (3, K): the steps with interest, Σρ and Σρ²
        self.silenced = False

    def observe(self, now: Array, learner: str, names: signals.Names) -> None:
        if self.silenced:
            return
        self._pending.append(now)
        if len(self._pending) == _BATCH and (finding := self._reduce(names)):
            self.silenced = True
            user_warnings.warn(f"{learner}: {finding.message}", finding.category)

    def _reduce(self, names: signals.Names) -> Finding | None:
        steps, self._pending = np.array(self._pending), []
        counted = steps[:, signals.INTEREST] > 0
        rho = np.minimum(steps[:, signals.RHO], CAP) * counted
        sums = np.array([counted.sum(0), rho.sum(0), np.square(rho).sum(0)])
        self._sums = sums if self._sums is None else self._sums + sums
        for k in np.flatnonzero(self._sums[0] >= _WINDOW).tolist():
            count = self._sums[0, k]
            mean, mean_square = self._sums[1:, k] / count
            self._sums[:, k] = 0
            if mean_square > 10 * HOPELESS:  # one large ratio can decide a window, so this limit is the looser
                return hopeless(names, k, f"the mean of ρ² is {mean_square:,.0f} or more")
            if abs(mean - 1) > 0.2 + 6 * np.sqrt(max(mean_square - mean**2, 0) / count):
                return Finding(
                    VarianceWarning,
                    f"the ratios of {signals.label(names, k)} average {mean:.3g} over {count:,.0f} steps, and should "
                    "average 1. Either a density is wrong, as when clipping is ignored, or the behavior does not "
                    f"cover the target, or their variance is too high to learn from. {_NEARER}",
                )
        return None
