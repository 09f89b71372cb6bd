"""Warn when a learner is fitted to a log that does not cover its target policies, or whose ratios don't average 1.

A log holds only the probabilities of the actions that were taken, so there is no behavior policy to sample or compare.
"""

import numpy as np
from numpy.typing import NDArray

from offpol_agents import signals
from offpol_agents.diagnostics.ratio_moments import RatioAccumulator
from offpol_agents.diagnostics.ratios import MAX_UNCOVERED, RATIO_CAP, RatioProblem
from offpol_agents.diagnostics.warning_classes import CoverageWarning, VarianceWarning
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions.log_space import capped_exp
from offpol_gym.predictions.logged_steps import ArrayGVFs, DiscreteGVFs, GVFs, Steps

_MIN_STEPS = 100
_TOLERANCE = 0.02
_STANDARD_ERRORS = 5.0
_STATES_PER_PIECE = 32  # in which the targets are sampled, to see how often they reach the bounds of a box
_DRAWS_PER_STATE = 64


class LogRatioCheck:
    """Accumulates a log's ratios and action counts piece by piece, and then warns of the first problem.

    Coverage is checked for each *atom*, a set of actions to which a policy can give positive probability. An atom is
    one `Discrete` action, or the actions with a given component on a given bound of a box.
    """

    def __init__(self, gvfs: GVFs) -> None:
        num_predictions = len(gvfs.names)
        num_atoms = 0
        if isinstance(gvfs, DiscreteGVFs):
            num_atoms = gvfs.num_actions
        elif isinstance(gvfs, ArrayGVFs):
            num_atoms = 2 * gvfs.space.size
        self._gvfs = gvfs
        self._rng = np.random.default_rng(0)
        self._ratios = RatioAccumulator(num_predictions, RATIO_CAP)
        self._logged_counts = np.zeros(num_atoms)
        self._target_mass = np.zeros((num_predictions, num_atoms))  # probabilities, summed over states with interest
        self._state_counts = np.zeros(num_predictions)  # how many states are in those sums

    def add(self, steps: Steps) -> None:
        """Accumulate one piece of the log. A step counts only for the predictions that have interest in its state."""
        counted = steps.interest[:, steps.obs_index] > 0
        behavior_probs = steps.piece.behavior_probs
        if isinstance(self._gvfs, ArrayGVFs):
            ratios = capped_exp(steps.log_targets - np.log(behavior_probs))
            if self._gvfs.space.continuous:
                self._count_box_bounds(self._gvfs, steps, counted)
        else:
            ratios = steps.targets[:, steps.obs_index, steps.actions] / behavior_probs
            self._count_discrete_actions(steps)
        self._ratios.add(ratios, counted)

    def _count_discrete_actions(self, steps: Steps) -> None:
        self._logged_counts += np.bincount(steps.actions, minlength=len(self._logged_counts))
        visits = np.bincount(steps.obs_index, minlength=len(steps.observations)) * (steps.interest > 0)
        self._target_mass += np.einsum("km,kma->ka", visits, steps.targets)
        self._state_counts += visits.sum(1)

    def _count_box_bounds(self, gvfs: ArrayGVFs, steps: Steps, counted: NDArray[np.bool_]) -> None:
        def count_on_bounds(points: Array) -> Array:
            return np.hstack([points <= gvfs.space.inner_low, points >= gvfs.space.inner_high]).sum(0)

        self._logged_counts += count_on_bounds(steps.actions)
        bounds = np.concatenate([gvfs.space.low, gvfs.space.high])
        if np.all((self._logged_counts > 0) | np.isinf(bounds)):
            return  # the log reaches every bound, so there is no need to sample the targets
        rows = self._rng.permutation(len(steps.obs_index))[:_STATES_PER_PIECE]
        target_mass = np.zeros_like(self._target_mass)
        for row, obs in zip(rows, gvfs.as_given(steps.observations[steps.obs_index[rows]]), strict=True):
            targets = gvfs.policies(obs)
            for k in np.flatnonzero(counted[:, row]).tolist():
                target_mass[k] += count_on_bounds(targets[k].draw(self._rng, _DRAWS_PER_STATE)) / _DRAWS_PER_STATE
        self._target_mass += target_mass
        self._state_counts += counted[:, rows].sum(1)

    def warn(self, learner: str) -> None:
        """Warn about the first prediction that has a problem, if any has. `learner` is the name to warn under."""
        for k in np.flatnonzero(self._ratios.counts >= _MIN_STEPS).tolist():
            if problem := self._coverage_problem(k) or self._mean_problem(k):
                user_warnings.warn(f"{learner}: {problem.message}", problem.category)
                return

    def _coverage_problem(self, k: int) -> RatioProblem | None:
        if not self._state_counts[k]:
            return None
        uncovered = min(1.0, self._target_mass[k] @ (self._logged_counts == 0) / self._state_counts[k])
        if uncovered <= MAX_UNCOVERED:
            return None
        advice = "Log a behavior that takes them."
        if isinstance(self._gvfs, ArrayGVFs):
            advice = "They lie on a bound of the box, where the target is clipped. Log a Gaussian behavior."
        return RatioProblem(
            CoverageWarning,
            f"the log does not cover the target policy of {signals.label(self._gvfs.names, k)}: it lacks about "
            f"{uncovered:.0%} of the target's actions, so the prediction will be wrong. {advice}",
        )

    def _mean_problem(self, k: int) -> RatioProblem | None:
        moments = self._ratios.moments(k)
        mean = moments.sample_mean(extra_variance=1)  # a short log may not show how much the ratios vary
        if not mean.differs_from_one(_TOLERANCE, _STANDARD_ERRORS):
            return None
        return RatioProblem(
            VarianceWarning,
            f"the ratios of {signals.label(self._gvfs.names, k)} average {mean.value:.3g} over {moments.count:,.0f} "
            "steps, and should average 1, so the prediction will be wrong. Either the log's probabilities are wrong, "
            "or it does not cover the target. evaluate() needs no probabilities",
        )
