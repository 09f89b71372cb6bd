"""A density-ratio classifier, which estimates ρ by learning to tell the target's actions from the logged ones.

Action values are fitted under these weights, so that a quadratic need only be right where the target acts. Then the
answer is biased only as far as the weights and the quadratic are both wrong.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from offpol_agents.evaluation.coverage import ActionExamples
from offpol_agents.evaluation.linear.action_features import (
    ActionMoments,
    BehaviorRegression,
    features_for,
)
from offpol_agents.evaluation.linear.bases import Kernels, Table
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

_PENALTY = 1.0
_ITERATIONS = 25
_MARGIN = 0.1  # in log ρ: a smooth peak may lie a little above the steps on either side of it
_EXAMPLES = 5000
_WORK = 4e8  # limits the rows times the square of the number of features
_MIN_ROWS = 4000


class Comparison(NamedTuple):
    """Each step's logged action, against one drawn from the target in the same state."""

    logged_bins: Indices
    drawn_bins: Indices
    farther_bins: Indices  # the draw's bins when it is moved twice as far off an unreached bound
    uncovered: Flags  # (n,): the log has nothing like the drawn action


class DensityRatioClassifier:
    """A logistic regression whose odds estimate one prediction's importance ratios.

    Args:
        basis: gives the coordinates of an action.
        cells: regions of the observations, by which the model of the behavior is corrected.
        sample: the steps to fit to.
        k: the prediction's index.

    Attributes:
        unreached: the target's mass on bounds of the box that the log does not reach.
        efficiency: the ratios' effective sample size for each logged step.
        examples: some logged actions, and the target's in the same states, for a picture.
    """

    def __init__(self, basis: ActionBasis, cells: Table | Kernels | None, sample: Steps, k: int) -> None:
        self._k = k
        self._moments = BehaviorRegression(basis, cells, sample, k)
        logged = sample.actions
        draws = sample.draws[k]
        moments = self._moments(sample)
        self._inputs = features_for(basis, logged, draws)
        self.unreached = float(self._inputs.unreached(draws).mean())

        features = self._features(logged, moments)
        rows = max(_MIN_ROWS, int(_WORK / features.shape[1] ** 2))
        used = np.random.default_rng(0).permutation(len(logged))[:rows]
        self.examples = ActionExamples(logged[used[:_EXAMPLES]], draws[used[:_EXAMPLES]])
        drawn = self._features(
            self._inputs.comparable(draws[used]), ActionMoments(*(moment[used] for moment in moments))
        )
        self._weights = _logistic_regression(features[used], drawn)

        log_odds = features @ self._weights
        self._largest_log = log_odds.max()
        ratios = np.exp(log_odds - self._largest_log)
        self._mean = ratios.mean()
        self.efficiency = float(self._mean**2 / np.square(ratios).mean())

    def _features(self, points: Array, moments: ActionMoments) -> Array:
        return np.column_stack([np.ones(len(points)), self._inputs.features(points, moments)])

    def __call__(self, steps: Steps) -> Array:
        """Return the (n,) estimated ratios, whose mean is about 1."""
        log_odds = self._features(steps.actions, self._moments(steps)) @ self._weights
        return np.exp(np.minimum(log_odds - self._largest_log, 0)) / self._mean

    def compare(self, steps: Steps) -> Comparison:
        """Bin each step's logged and drawn actions, and mark the draws that the log does not cover.

        A draw whose ratio is above that of every sampled step is like no logged action, however rough the fit is.
        """
        moments = self._moments(steps)
        draws = self._inputs.comparable(steps.draws[self._k])
        too_rare = self._features(draws, moments) @ self._weights > self._largest_log + _MARGIN
        return Comparison(
            logged_bins=self._inputs.bins(steps.actions, moments),
            drawn_bins=self._inputs.bins(draws, moments),
            farther_bins=self._inputs.bins(2 * draws - steps.draws[self._k], moments),
            uncovered=self._inputs.beyond(draws) | too_rare,
        )


def _logistic_regression(logged: Array, drawn: Array) -> Array:
    """Fit by Newton's method the weights that give the log odds that an action was drawn, and not logged."""
    signed = np.vstack([-logged, drawn])

    def loss(w: Array) -> float:
        return float(_PENALTY * w @ w / 2 - special.log_expit(signed @ w).sum())

    w = np.zeros(signed.shape[1])
    for _ in range(_ITERATIONS):
        error_chances = special.expit(-signed @ w)
        gradient = _PENALTY * w - error_chances @ signed
        scaled = signed * np.sqrt(error_chances * (1 - error_chances))[:, None]
        step = linalg.solve(scaled.T @ scaled + _PENALTY * np.eye(len(w)), gradient, assume_a="pos")
        if gradient @ step < 0.1:
            break
        current_loss = loss(w)
        while loss(w - step) > current_loss:
            step /= 2
        w = w - step
    return w
