"""Regressions from a state and an action to a value: boosted trees, the user's own model, or a linear one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge

from offpol_agents.evaluation.linear.bases import Matrix, UserFeatures, rowwise_kronecker
from offpol_agents.evaluation.models.base import Encoder
from offpol_agents.evaluation.models.inputs import MAX_CATEGORIES, ObservationInputs
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.targets import BasisTargets
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

_MIN_BOOSTED_ROWS = 50
_FEW_ROWS = 5000
_MIN_ROWS_PER_ACTION = 50  # needed to fit a separate model for each action
_LINEAR_NUMBERS = 30_000_000


class Pairs(NamedTuple):
    """n state-action pairs, as the input of a regressor."""

    inputs: Matrix  # (n, ...): the encoded observations
    actions: NDArray[Any]  # (n,) indices, or (n, size) points
    probabilities: Array | None  # (n,): the target's probability of each action, where actions can be counted
    steps_left: Indices | None

    def select(self, rows: slice) -> "Pairs":
        probabilities = None if self.probabilities is None else self.probabilities[rows]
        steps_left = None if self.steps_left is None else self.steps_left[rows]
        return Pairs(self.inputs[rows], self.actions[rows], probabilities, steps_left)

    def columns(self, actions: NDArray[Any]) -> Array:
        """Stack everything into one design matrix, with `actions` as the encoding of the actions."""
        return np.column_stack([self.inputs, actions, *self.extra_columns()])

    def extra_columns(self) -> list[NDArray[Any]]:
        """Return the target's probabilities and the steps left, where there are any."""
        return [column for column in (self.probabilities, self.steps_left) if column is not None]


Predictor = Callable[[Pairs], Array]


class Regressor(Protocol):
    """A kind of regression, which can be fitted many times."""

    encode: Encoder
    description: str

    def fit(self, pairs: Pairs, targets: Array) -> Predictor:
        """Fit a new model to the (n,) regression targets."""


@dataclass(frozen=True)
class _Fitted:
    """A scikit-learn model, and the function that makes its inputs."""

    model: BaseEstimator
    design: Callable[[Pairs], Matrix]

    def __call__(self, pairs: Pairs) -> Array:
        return np.ravel(self.model.predict(self.design(pairs)))


@dataclass(frozen=True)
class _Sum:
    """The sum of several predictors."""

    parts: list[Predictor]

    def __call__(self, pairs: Pairs) -> Array:
        return np.sum([part(pairs) for part in self.parts], axis=0)


class BoostedTrees:
    """scikit-learn's `HistGradientBoostingRegressor`, with fewer and larger steps than its default, for speed.

    The trees start from a line in the target's probability of the action, which is often the best single predictor.
    """

    description = "gradient-boosted trees"

    def __init__(self, scan: LogScan) -> None:
        inputs = ObservationInputs(scan, one_hot=False)
        self.encode: Encoder = inputs
        self._categorical_columns = [0] if inputs.categorical else []
        if scan.has_countable_actions and 2 < scan.targets.num_actions <= MAX_CATEGORIES:
            self._categorical_columns.append(scan.obs_size)

    @staticmethod
    def _line_design(pairs: Pairs) -> Array:
        return np.column_stack([np.ones(len(pairs.actions)), *pairs.extra_columns()])

    @staticmethod
    def _tree_design(pairs: Pairs) -> Array:
        return pairs.columns(pairs.actions)

    def fit(self, pairs: Pairs, targets: Array) -> Predictor:
        line = _Fitted(Ridge(alpha=1e-3).fit(self._line_design(pairs), targets), self._line_design)
        residuals = targets - line(pairs)
        if len(targets) < _MIN_BOOSTED_ROWS or residuals.std() <= 1e-9 * abs(targets).max():
            return line
        design = self._tree_design(pairs)
        trees = HistGradientBoostingRegressor(
            learning_rate=0.2,
            max_iter=60,
            early_stopping=True,
            validation_fraction=0.2,
            n_iter_no_change=4,
            tol=1e-5 * residuals.var(),
            categorical_features=self._categorical_columns or None,
            random_state=0,
        )
        trees.fit(design, residuals)
        if len(targets) < _FEW_ROWS:
            # The trees after the best one add much noise here, and the held-out rows matter, so refit on all rows.
            best = int(np.argmax(trees.validation_score_))
            if best == 0:
                return line
            trees.set_params(max_iter=best, early_stopping=False).fit(design, residuals)
        return _Sum([line, _Fitted(trees, self._tree_design)])


@dataclass(frozen=True)
class _ForEachAction:
    """A separate fitted model for each action."""

    models: list[BaseEstimator]

    def __call__(self, pairs: Pairs) -> Array:
        design = _without_actions(pairs)
        values = np.empty(len(design))
        for action in np.unique(pairs.actions):
            rows = pairs.actions == action
            values[rows] = np.ravel(self.models[action].predict(design[rows]))
        return values


def _without_actions(pairs: Pairs) -> Array:
    return pairs.columns(np.zeros((len(pairs.actions), 0)))


class UserModel:
    """The regressor from `model=`.

    If every action is common, each gets its own copy of the model, so that even a linear one can tell them apart.
    """

    def __init__(self, scan: LogScan, model: BaseEstimator) -> None:
        self.encode: Encoder = ObservationInputs(scan, one_hot=True)
        self.description = type(model).__name__
        self._model = model
        self._num_actions = scan.targets.num_actions if scan.has_countable_actions else None

    def _design(self, pairs: Pairs) -> Array:
        return pairs.columns(
            pairs.actions if self._num_actions is None else pairs.actions[:, None] == range(self._num_actions)
        )

    def fit(self, pairs: Pairs, targets: Array) -> Predictor:
        try:
            if (
                self._num_actions is None
                or np.bincount(pairs.actions, minlength=self._num_actions).min() < _MIN_ROWS_PER_ACTION
            ):
                return _Fitted(self._fitted_copy(self._design(pairs), targets), self._design)
            design = _without_actions(pairs)
            groups = (pairs.actions == action for action in range(self._num_actions))
            return _ForEachAction([self._fitted_copy(design[rows], targets[rows]) for rows in groups])
        except Exception as error:
            error.add_note(f"raised by model=, a {self.description}, as it was fitted to action values")
            raise

    def _fitted_copy(self, design: Array, targets: Array) -> BaseEstimator:
        model = clone(self._model)
        model.fit(design, targets)
        return model


def seeded_copy(model: object) -> BaseEstimator:
    """Check `model=`, and seed a copy of it wherever it has no seed, so that an evaluation repeats."""
    is_estimator = all(hasattr(model, name) for name in ("fit", "predict", "get_params"))
    if not is_estimator or isinstance(model, type):
        raise ValueError(
            f"model must be a scikit-learn regressor, such as sklearn.linear_model.Ridge(), got {model!r:.100}"
        )
    if hasattr(model, "__sklearn_tags__") and is_classifier(model):
        raise ValueError(f"model must be a regressor, since it predicts values, and {type(model).__name__} classifies")
    copy = clone(model)
    unseeded = [name for name, value in copy.get_params().items() if name.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unseeded, 0)) if unseeded else copy


class LinearInFeatures:
    """Ridge regression on `features=`, with weights that all actions share, and further weights for each action."""

    description = "a linear model of the given features"

    def __init__(self, scan: LogScan, features: UserFeatures) -> None:
        self.encode: Encoder = features
        self._basis = scan.targets.basis if isinstance(scan.targets, BasisTargets) else None
        self._num_actions = scan.targets.num_actions
        self._horizon = scan.horizon

    def _design(self, pairs: Pairs) -> sparse.csr_array:
        x = sparse.csr_array(pairs.inputs)
        if self._basis is None:
            columns = x.indices + x.shape[1] * pairs.actions.repeat(np.diff(x.indptr))
            blocks = [x, sparse.csr_array((x.data, columns, x.indptr), (x.shape[0], x.shape[1] * self._num_actions))]
        else:
            blocks = [rowwise_kronecker(x, self._basis(pairs.actions))]
        if pairs.steps_left is not None and self._horizon is not None:
            blocks.append(sparse.csr_array(x * (pairs.steps_left / self._horizon)[:, None]))
        return sparse.hstack(blocks, "csr")

    def fit(self, pairs: Pairs, targets: Array) -> Predictor:
        entries = sparse.csr_array(pairs.inputs).nnz * (2 if self._basis is None else self._num_actions)
        rows = slice(None, None, 1 + entries // _LINEAR_NUMBERS)
        design = self._design(pairs.select(rows))
        # Each feature is measured against its largest size, so that no answer depends on its units.
        sizes = abs(design).max(axis=0).toarray().ravel()
        scale = 1 / np.where(sizes > 0, sizes, np.inf)
        model = Ridge(alpha=0.1, solver="lsqr", tol=1e-9, max_iter=500)
        model.fit(design @ sparse.diags_array(scale), targets[rows])
        model.coef_ *= scale
        return _Fitted(model, self._design)
