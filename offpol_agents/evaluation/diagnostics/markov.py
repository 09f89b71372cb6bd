"""A test of the Markov property: nothing from an episode's past may predict a step's TD error."""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.episodes import uniform_hash
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.steps import Flags
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

MAX_Z = 3.5
MAX_EXPLAINED = 0.12  # the share of the TD errors' variance that the past may explain, if the model is approximate
_UNIT_STEPS = 25  # an episode is split between the halves in runs of this length
_PRIOR_STEPS = 5.0
_BINS = 8


class MarkovFinding(NamedTuple):
    """How well one predictor, such as the previous action, predicts the TD errors of held-out steps."""

    predictor: str
    z: float
    explained: float  # the share of the TD errors' variance that it explains
    is_history: bool  # if false, the predictor is from the same step, but is not in the observation

    def doubt(self) -> str:
        """Write the sentence that reports this finding as a failure of the Markov property."""
        if self.is_history:
            return (
                f"The observations are not Markov: {self.predictor} predicts the TD errors (z = {self.z:.1f}), so "
                "there is a hidden state. Add the missing history to the observation, or log enough episodes, with "
                "their behavior probabilities, for importance sampling."
            )
        return (
            f"The observations leave out something that matters: {self.predictor} predicts the TD errors "
            f"(z = {self.z:.1f}), so the behavior acted on a hidden state, and the Markov property fails. Add it to "
            "the observation, or log enough episodes for importance sampling."
        )


class _Grouping(NamedTuple):
    """The steps, grouped by the value of one predictor."""

    predictor: str
    groups: Indices  # (n,), counted from 0
    is_history: bool


class MarkovTest:
    """A split-sample test of whether anything beyond the state and the action predicts the TD errors.

    It averages the TD errors by groups on half of the sample, and sees if those averages predict the other half.

    Args:
        sample: the steps.
        cells: each step's state, or its region of the observations.
        is_tabular: the cells are states, so that a Markov log leaves nothing to predict.
        available: (n, A), the action mask of each step, if there is one.
    """

    def __init__(self, sample: EpisodeSample, cells: Indices, is_tabular: bool, available: Flags | None) -> None:
        self._is_tabular = is_tabular
        steps = sample.steps
        actions = steps.actions if steps.actions.ndim == 1 else _binned(steps.actions[:, 0])
        self._pairs = _pair_codes(cells, actions)
        runs = sample.ages // _UNIT_STEPS
        self._units = _pair_codes(sample.first_rows, runs)
        self._in_first_half = uniform_hash(steps.piece.episode, runs, seed=3) < 0.5

        def previous(column: Indices) -> Indices:
            return np.where(sample.follows, np.roll(column, 1), -1)

        history = {}
        present = {}
        if sample.follows.any():
            history = {
                "the previous observation": previous(cells),
                "the previous action": previous(actions),
                "the previous reward": previous(_binned(steps.piece.rewards)),
                "the action two steps earlier": previous(previous(actions)),
                "the episode's first observation": previous(cells[sample.first_rows]),
                "the episode's first action": previous(actions[sample.first_rows]),
                "the step's number": _binned(sample.ages),
                "whether the step is the last that any episode has": (sample.ages == sample.ages.max()).astype(np.intp),
            }
        if is_tabular and steps.actions.ndim == 1 and steps.piece.behavior_probs is not None:
            log_probs = np.log(steps.piece.behavior_probs)
            pair_means = np.bincount(self._pairs, log_probs) / np.bincount(self._pairs)
            present["the behavior probability"] = _binned((log_probs - pair_means[self._pairs]).round(6))
        if available is not None:
            present["the action mask"] = np.unique(available, axis=0, return_inverse=True)[1].ravel()
        # Each predictor is tried alone, and within each state-action pair.
        self._groupings = [
            _Grouping(name, groups, name in history)
            for name, column in (history | present).items()
            for groups in (_pair_codes(np.zeros_like(column), column), _pair_codes(self._pairs, column))
        ]

    def strongest(self, errors: Array, weights: Array) -> MarkovFinding | None:
        """Find the best predictor of some TD errors, or return None if there is none to try.

        Args:
            errors: (n,) TD errors.
            weights: (n,) marginalised importance weights. A step that the target never takes does not count.
        """
        absolute_weights = abs(weights)
        if not self._groupings or not absolute_weights.any():
            return None
        relevance = np.minimum(absolute_weights / absolute_weights.mean(), 1)
        pair_means = np.bincount(self._pairs, relevance * errors) / (np.bincount(self._pairs, relevance) + 1e-300)
        errors = errors - pair_means[self._pairs]
        findings = [self._finding(grouping, errors, relevance) for grouping in self._groupings]
        return max(findings, key=lambda finding: (self.rejects(finding), finding.z))

    def rejects(self, finding: MarkovFinding) -> bool:
        """Decide whether a finding rejects the Markov property.

        An approximate model's own errors can be predicted a little from the past, so there the effect must be large
        too.
        """
        return finding.z > MAX_Z and (self._is_tabular or finding.explained > MAX_EXPLAINED)

    def _finding(self, grouping: _Grouping, errors: Array, relevance: Array) -> MarkovFinding:
        """Score one predictor, by using each half's group means to predict the other half."""
        group_and_half = 2 * grouping.groups + self._in_first_half
        size = group_and_half.max() + 2
        means = np.bincount(group_and_half, relevance * errors, size) / (
            np.bincount(group_and_half, relevance, size) + _PRIOR_STEPS
        )
        predicted = means[group_and_half ^ 1]  # the same group's mean in the other half
        products = relevance * predicted * errors
        scores = np.bincount(self._units, products)
        # The two halves' scores hold the same products of errors, so together they are worth only one.
        z = scores.sum() / max(np.sqrt(2 * scores @ scores), 1e-300)
        correlation = products.sum() / max(np.sqrt(relevance @ predicted**2) * np.sqrt(relevance @ errors**2), 1e-300)
        return MarkovFinding(grouping.predictor, float(z), float(max(correlation, 0) ** 2), grouping.is_history)


def _pair_codes(first: Indices, second: Indices) -> Indices:
    """Number the distinct pairs of two integer columns from 0."""
    return np.unique(first.astype(np.int64) * (np.ptp(second) + 1) + (second - second.min()), return_inverse=True)[1]


def _binned(column: Array | Indices) -> Indices:
    """Number a column's distinct values if they are few, and otherwise bin them by their quantiles."""
    values, codes = np.unique(column, return_inverse=True)
    if len(values) <= 2 * _BINS:
        return codes
    return np.unique(np.quantile(column, np.linspace(0, 1, _BINS + 1)[1:-1])).searchsorted(column)
