"""Check that a log's ratios can teach the targets. A log has no behaviour policy to compare them with."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents import signals
from offpol_agents.diagnostics.categories import CoverageWarning, VarianceWarning
from offpol_agents.diagnostics.ratios import CAP, UNCOVERED, Finding
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions.binding import from_logs
from offpol_gym.predictions.logged_steps import ArrayGVFs, GVFs, Steps

_LEAST_STEPS = 100
_OFF_ONE, _ERRORS = 0.02, 5.0  # how far the mean of ρ may be from 1: this much, and so many standard errors
_STATES, _DRAWS = 32, 64  # from each piece, and from each target in each of those states


class LogRatioCheck:
    """A *kind* of action is a `Discrete` action, or one with a given number on a given bound of a box."""

    def __init__(self, questions: GVFs) -> None:
        self._questions, self._rng = questions, np.random.default_rng(0)
        self._ratios = np.zeros((3, len(questions.names)))  # the steps with interest, Σρ and Σρ²
        self._taken: Any = 0.0  # (kinds,): how often the log has each
        self._wanted: Any = 0.0  # (K, kinds): the targets' chances, summed over states with interest
        self._states = np.zeros(len(questions.names))

    def add(self, steps: Steps) -> None:
        counted, b = steps.interest[:, steps.obs_index] > 0, steps.piece.behavior_probs
        if isinstance(self._questions, ArrayGVFs):
            rho = from_logs(steps.log_targets - np.log(b))
            if self._questions.space.continuous:
                self._add_bounds(self._questions, steps, counted)
        else:
            rho = steps.targets[:, steps.obs_index, steps.actions] / b
            self._taken += np.bincount(steps.actions, minlength=steps.targets.shape[-1])
            visits = np.bincount(steps.obs_index, minlength=len(steps.observations)) * (steps.interest > 0)
            self._wanted += np.einsum("km,kma->ka", visits, steps.targets)
            self._states += visits.sum(1)
        rho = np.minimum(rho, CAP) * counted
        self._ratios += counted.sum(1), rho.sum(1), np.square(rho).sum(1)

    def _add_bounds(self, questions: ArrayGVFs, steps: Steps, counted: NDArray[np.bool_]) -> None:
        def on_bounds(points: Array) -> Array:
            return np.hstack([points <= questions.space.inner_low, points >= questions.space.inner_high]).sum(0)

        self._taken += on_bounds(steps.actions)
        bounds = np.concatenate([questions.space.low, questions.space.high])
        if np.all((self._taken > 0) | np.isinf(bounds)):
            return
        rows = self._rng.permutation(len(steps.obs_index))[:_STATES]
        wanted = np.zeros((len(counted), len(bounds)))
        for row, obs in zip(rows, questions.as_given(steps.observations[steps.obs_index[rows]]), strict=True):
            targets = questions.policies(obs)
            for k in np.flatnonzero(counted[:, row]).tolist():
                wanted[k] += on_bounds(targets[k].draw(self._rng, _DRAWS)) / _DRAWS
        self._wanted += wanted
        self._states += counted[:, rows].sum(1)

    def warn(self, learner: str) -> None:
        for k in np.flatnonzero(self._ratios[0] >= _LEAST_STEPS).tolist():
            if finding := self._lacking(k) or self._off_one(k):
                user_warnings.warn(f"{learner}: {finding.message}", finding.category)
                return

    def _lacking(self, k: int) -> Finding | None:
        if not self._states[k]:
            return None
        share = min(1.0, self._wanted[k] @ (self._taken == 0) / self._states[k])
        if share <= UNCOVERED:
            return None
        advice = "Log a behavior that takes them."
        if isinstance(self._questions, ArrayGVFs):
            advice = "They lie on a bound of the box, where the target is clipped. Log a Gaussian behavior."
        return Finding(
            CoverageWarning,
            f"the log does not cover the target policy of {signals.label(self._questions.names, k)}: it lacks about "
            f"{share:.0%} of the target's actions, so the prediction will be wrong. {advice}",
        )

    def _off_one(self, k: int) -> Finding | None:
        count = self._ratios[0, k]
        mean, mean_square = self._ratios[1:, k] / count
        variance = mean_square - mean**2 + 1  # a short log may not show how much they vary
        if abs(mean - 1) <= _OFF_ONE + _ERRORS * np.sqrt(variance / count):
            return None
        return Finding(
            VarianceWarning,
            f"the ratios of {signals.label(self._questions.names, k)} average {mean:.3g} over {count:,.0f} steps, and "
            "should average 1, so the prediction will be wrong. Either the log's probabilities are wrong, or it does "
            "not cover the target. evaluate() needs no probabilities",
        )
