"""Estimate the behavior probabilities, or propensity scores, with a cross-fitted classifier."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from offpol_agents.evaluation.models.base import training_rows
from offpol_agents.evaluation.models.inputs import ObservationInputs
from offpol_agents.evaluation.scan.additive import sum_by
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.masks import masks_of
from offpol_agents.evaluation.scan.sample import FOLDS
from offpol_agents.logs.log import Piece
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

Classifier = Callable[[Array], Array]  # from (n, d) inputs to (n, A) probabilities
Trainer = Callable[[Array, Indices, int], Classifier]  # from inputs, actions and the number of actions

_PRIOR_STEPS = (1.0, 10.0, 100.0)  # pseudo-counts that shrink a state's frequencies toward the whole log's
_PENALTIES = (1.0, 30.0, 1000.0)  # L2 penalties of the logistic regressions
_SMOOTHING = (0.001, 0.03, 0.1, 0.3)  # the share of the overall frequencies that is mixed in
_TRAINING_NUMBERS = 1_000_000  # rows times actions
_MAX_BOOSTED_ACTIONS = 32
_MIN_ROWS = 100


def _frequencies(actions: Indices, num_actions: int) -> Array:
    """Return the share of each action, smoothed by one pseudo-count in all."""
    return (np.bincount(actions, minlength=num_actions) + 1 / num_actions) / (len(actions) + 1)


@dataclass(frozen=True)
class _FrequencyTable:
    """A classifier that looks up the actions' frequencies, in the whole log or in each state."""

    table: Array  # (states, A), or (1, A)

    def __call__(self, inputs: Array) -> Array:
        return self.table[inputs[:, 0].astype(np.intp) if len(self.table) > 1 else np.zeros(len(inputs), np.intp)]


@dataclass(frozen=True)
class _SklearnClassifier:
    """A fitted scikit-learn classifier, with probability 0 for the actions that it never saw."""

    model: "BaseEstimator"
    num_actions: int

    def __call__(self, inputs: Array) -> Array:
        probabilities = np.zeros((len(inputs), self.num_actions))
        probabilities[:, self.model.classes_] = self.model.predict_proba(inputs)
        return probabilities


def _train_overall_frequencies(inputs: Array, actions: Indices, num_actions: int) -> Classifier:
    return _FrequencyTable(_frequencies(actions, num_actions)[None])


def _per_state_trainer(num_states: int, prior_steps: float) -> Trainer:
    def train(inputs: Array, actions: Indices, num_actions: int) -> Classifier:
        pairs = inputs[:, 0].astype(np.intp) * num_actions + actions
        counts = sum_by(pairs, None, num_states * num_actions).reshape(num_states, num_actions)
        counts += prior_steps * _frequencies(actions, num_actions)
        return _FrequencyTable(counts / counts.sum(1, keepdims=True))

    return train


def _sklearn_trainer(model: "BaseEstimator") -> Trainer:
    from sklearn.base import clone
    from sklearn.exceptions import ConvergenceWarning

    def train(inputs: Array, actions: Indices, num_actions: int) -> Classifier:
        rows = np.random.default_rng(0).permutation(len(actions))[: _TRAINING_NUMBERS // num_actions]
        rows = rows[
            np.bincount(actions[rows], minlength=num_actions)[actions[rows]] > 1
        ]  # a validation split needs two of each
        if len(rows) < max(_MIN_ROWS, 10 * num_actions) or not np.ptp(actions[rows]):
            return _train_overall_frequencies(inputs, actions, num_actions)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # held-out steps judge the fit as it stands
            return _SklearnClassifier(clone(model).fit(inputs[rows], actions[rows]), num_actions)

    return train


def _vector_trainers(num_actions: int) -> list[Trainer]:
    """List the classifiers to try on observations that have no table."""
    from sklearn.ensemble import HistGradientBoostingClassifier
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    models = [make_pipeline(StandardScaler(), LogisticRegression(C=1 / penalty, max_iter=50)) for penalty in _PENALTIES]
    if num_actions <= _MAX_BOOSTED_ACTIONS:
        models.append(
            HistGradientBoostingClassifier(
                learning_rate=0.2,
                max_iter=max(15, 120 // num_actions),
                max_leaf_nodes=15,
                l2_regularization=5.0,
                early_stopping=True,
                validation_fraction=0.15,
                n_iter_no_change=3,
                random_state=0,
            )
        )
    return [_sklearn_trainer(model) for model in models]


class PropensityModel:
    """The classifier that best predicts held-out actions, among frequencies, logistic regressions and boosted trees.

    Its inputs are the observation, and the action mask if the log has one for each step's own state.
    """

    def __init__(self, scan: LogScan) -> None:
        self._num_actions = scan.targets.num_actions
        self._masked = scan.availability is not None and scan.availability.describes_own_row
        self._table = None if self._masked else scan.table
        self._encode = ObservationInputs(scan, one_hot=True)
        if self._table is None:
            trainers = [_train_overall_frequencies, *_vector_trainers(self._num_actions)]
        else:
            trainers = [
                _train_overall_frequencies,
                *(_per_state_trainer(self._table.size, prior) for prior in _PRIOR_STEPS),
            ]

        inputs = self._inputs(scan.sample.steps.piece)
        actions = scan.sample.steps.actions
        folds = scan.sample.folds
        self._frequencies = _frequencies(actions, self._num_actions)

        def trained(trainer: Trainer, fold: int) -> Classifier:
            rows = training_rows(folds, fold)
            return trainer(inputs[rows], actions[rows], self._num_actions)

        candidates = [trained(trainer, 0) for trainer in trainers]
        held_out = np.flatnonzero(folds == 0)[: 4 * _TRAINING_NUMBERS // self._num_actions]
        losses = np.array([self._losses(candidate, inputs[held_out], actions[held_out]) for candidate in candidates])
        best, smoothing = np.unravel_index(losses.argmin(), losses.shape)
        self._smoothing = _SMOOTHING[smoothing]
        self._classifiers = [candidates[best], *(trained(trainers[best], fold) for fold in range(1, FOLDS))]

    def _losses(self, classifier: Classifier, inputs: Array, actions: Indices) -> list[float]:
        """Compute the log loss for each amount of smoothing."""
        taken = classifier(inputs)[np.arange(len(actions)), actions] if len(actions) else np.zeros(0)
        return [-np.log((1 - share) * taken + share * self._frequencies[actions]).sum() for share in _SMOOTHING]

    def _inputs(self, piece: Piece) -> Array:
        if self._table is not None:
            return self._table.indices(piece.obs)[:, None].astype(np.float64)
        inputs = self._encode(piece.obs)
        if not self._masked:
            return inputs
        masks = masks_of(piece, self._num_actions)
        return np.hstack([inputs, np.ones((len(inputs), self._num_actions)) if masks is None else masks])

    def __call__(self, piece: Piece, folds: Indices) -> Array:
        """Return (n, A) probabilities, each from the classifier that has not seen the step's fold."""
        inputs = self._inputs(piece)
        probabilities = np.empty((len(inputs), self._num_actions))
        for fold in np.unique(folds):
            probabilities[folds == fold] = self._classifiers[fold](inputs[folds == fold])
        return (1 - self._smoothing) * probabilities + self._smoothing * self._frequencies
