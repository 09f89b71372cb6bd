"""The tables that define a prediction problem."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import exact, linear_systems, tables
from offpol_gym.tabular.layout import Layout
from offpol_gym.tabular.linear_systems import Matrices


class TabularTask(tables.Tables):
    """A finite MDP with a behaviour policy and K predictions, solved exactly.

    With S states, A actions and d features:

    Args:
        transitions: (S, A, S) next-state probabilities, or (S, A, S + 1) with termination last.
        behavior: (A,) or (S, A) action probabilities.
        targets: (A,), (S, A) or (K, S, A). A row may be all zeros where interest is 0.
        cumulants: a number, (S, A), the shape of `transitions`, or that shape with K in front.
            Axes of length 1 broadcast.
        discounts: like `cumulants`, in [0, 1]. Termination always has discount 0.
        start: (S,) start probabilities. Uniform by default.
        features: `"tabular"` or (S, d).
        interest: a number, (S,) or (K, S).
        next_states: makes the tables sparse. `transitions[s, a, o]` is then the chance of moving to
            `next_states[s, a, o]`, where S stands for termination.
        initial_weights: (d,) or (K, d), where learners start. Zeros by default.
        name, action_names, prediction_names, layout: for pictures and messages.

    Attributes:
        true_values: (K, S), each prediction's exact value in each state.
        behavior_distribution: (S,), the share of its steps that the behaviour takes from each state.
        features: (S, d).
        rho: (K, S, A), the ratios π / b.
        episodic: whether the behaviour's episodes end.

    The tables are stored sparsely and read-only: `outcome_probs` and `next_states` are (S, A, outcomes),
    and `cumulants` and `discounts` have K in front.
    """

    def __init__(
        self,
        transitions: ArrayLike,
        *,
        behavior: ArrayLike,
        targets: ArrayLike,
        cumulants: ArrayLike,
        discounts: ArrayLike = 0.9,
        start: ArrayLike | None = None,
        features: ArrayLike | str = "tabular",
        interest: ArrayLike = 1.0,
        next_states: ArrayLike | None = None,
        initial_weights: ArrayLike | None = None,
        name: str = "Custom",
        action_names: Sequence[str] | None = None,
        prediction_names: Sequence[str] | None = None,
        layout: Layout = None,
    ) -> None:
        behavior = tables.dense("behavior", behavior)
        probs, following = tables.outcomes(transitions, next_states, behavior)
        targets = tables.dense("targets", targets)
        states, actions, _ = probs.shape
        count = max(1, len(targets)) if targets.ndim == 3 else 1
        tables.check_size(states, count * probs.size)
        self.num_states, self.num_actions, self.num_predictions = states, actions, count
        self.name, self.layout = tables.text(name), layout
        self.action_names = tables.names("action_names", action_names, actions, "action")
        self.prediction_names = tables.names("prediction_names", prediction_names, count, "prediction")

        axes = tables.PREDICTION_STATE_ACTION
        self.interest = tables.shaped("interest", interest, (count, states), {0: (), 1: (1,), 2: (0, 1)})
        valid = np.isfinite(self.interest) & (self.interest >= 0)
        tables.refuse(~valid, axes, "interest must be finite and >= 0", self.interest)
        behavior = tables.shaped("behavior", behavior, (states, actions), {1: (1,), 2: (0, 1)})
        self.behavior = tables.probabilities("behavior", behavior, axes[1:])
        targets = tables.shaped("targets", targets, (count, states, actions), {1: (2,), 2: (1, 2), 3: (0, 1, 2)})
        self.targets = tables.probabilities("targets", targets, axes, may_be_empty=self.interest == 0)
        start = tables.shaped("start", [1 / states] if start is None else start, (states,), {1: (0,)})
        self.start = tables.probabilities("start", start, ["state"])

        forms = {0: (), 2: (1, 2), 3: (1, 2, 3), 4: (0, 1, 2, 3)}
        cumulants = tables.shaped("cumulants", cumulants, (count, *probs.shape), forms)
        discounts = tables.shaped("discounts", discounts, (count, *probs.shape), forms)
        tables.refuse(~np.isfinite(cumulants), axes, "cumulants must be finite", cumulants)
        tables.refuse(~((discounts >= 0) & (discounts <= 1)), axes, "discounts must be in [0, 1]", discounts)
        possible = np.argsort(probs == 0, axis=-1, kind="stable")[..., : (probs > 0).sum(-1).max()]
        self.outcome_probs = np.take_along_axis(probs, possible, -1)
        self.next_states = np.take_along_axis(following, possible, -1)
        self.cumulants = np.take_along_axis(cumulants, possible[None], -1)
        self.discounts = np.take_along_axis(discounts, possible[None], -1) * (self.next_states < states)

        self.behavior_distribution = exact.behavior_distribution(self)
        tables.check_predictions(self)
        self.rho = self.targets / np.where(self.targets > 0, self.behavior, 1.0)
        self.episodic = bool(self.behavior_distribution @ exact.termination(self) > 0)
        self.true_values = exact.true_values(self)
        weights = self.behavior_distribution * self.interest
        self.error_weights = weights / weights.sum(1, keepdims=True)
        self.features = tables.feature_table(features, states)
        shape = (count, self.features.shape[1])
        initial = np.zeros(shape) if initial_weights is None else initial_weights
        self.initial_weights = tables.weight_table("initial_weights", initial, shape)
        self._freeze()

    def _freeze(self) -> None:
        self._solved: dict[tuple[float, str], list[linear_systems.ExpectedUpdate]] = {}
        for table in vars(self).values():
            if isinstance(table, np.ndarray):
                table.flags.writeable = False  # an edit would leave the solutions stale

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze()

    def __repr__(self) -> str:
        return (
            f"<TabularTask {self.name}: states={self.num_states}, actions={self.num_actions}, "
            f"predictions={self.num_predictions}, features={self.features.shape[1]}>"
        )

    def with_features(self, features: ArrayLike | str) -> Self:
        """The same task under other features, with zero initial weights."""
        table = tables.feature_table(features, self.num_states)
        initial = np.zeros((self.num_predictions, table.shape[1]))
        task = type(self).__new__(type(self))
        task.__setstate__({**vars(self), "features": table, "initial_weights": initial})
        return task

    def fingerprint(self) -> str:
        """A hash of the tables that define the task."""
        digest = hashlib.sha256()
        dynamics = (self.outcome_probs, self.next_states, self.start, self.behavior)
        predictions = (self.targets, self.cumulants, self.discounts, self.interest)
        for table in (*dynamics, *predictions, self.features, self.initial_weights):
            digest.update(repr(table.shape).encode() + table.astype("<f8").tobytes())
        return digest.hexdigest()

    def value_error(self, w: ArrayLike) -> float:
        """The root mean squared value error, averaged over predictions: the paper's RVE, or TRVE if K > 1."""
        weights = self._weights(w)
        with np.errstate(all="ignore"):
            errors = weights @ self.features.T - self.true_values
            total = float(np.sqrt(np.vecdot(errors * errors, self.error_weights)).sum())
        return math.inf if math.isnan(total) else total / self.num_predictions

    def best_weights(self) -> Array:
        """The (K, d) weights with the least value error that the features allow."""
        units = linear_systems.units_of(self.features)
        return np.array([exact.value_residual(self, k).minimizer(units) for k in range(self.num_predictions)])

    def matrices(self, lam: float = 0.0, weighting: str = "excursion", prediction: int | str | None = None) -> Matrices:
        """`A`, `b` and `C`, of shapes (d, d), (d,) and (d, d). The expected TD(λ) update is b - Aw.

        `prediction` is an index or a name, and may be left out if there is only one.

        >>> task = TabularTask([[[1.0]]], behavior=[1], targets=[1], cumulants=3, discounts=0.5, features=[[2.0]])
        >>> task.matrices()
        Matrices(A=array([[2.]]), b=array([6.]), C=array([[4.]]))
        """
        count = self.num_predictions
        if prediction is None and count > 1:
            raise ValueError(f"{self.name} has {count} predictions, each with its own matrices; give prediction=")
        if isinstance(prediction, str):
            prediction = self.prediction_names.index(checks.choice("prediction", prediction, self.prediction_names))
        k = 0 if prediction is None else checks.integer("prediction", prediction, 0, count - 1)
        return self._updates(lam, weighting)[k].matrices()

    def fixed_point(self, lam: float = 0.0, weighting: str = "excursion") -> Array:
        """The (K, d) weights at which the expected TD(λ) update is zero.

        If there are several, those of least norm once each feature is divided by its largest absolute value.
        """
        return np.array([update.fixed_point() for update in self._updates(lam, weighting)])

    def mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """The mean squared projected Bellman error (b - Aw)ᵀC⁺(b - Aw), averaged over predictions."""
        return self._mean(w, lam, weighting, lambda update, row: update.projected.squared(row))

    def root_mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """The root of each prediction's MSPBE, averaged over predictions as the value error is."""
        return self._mean(w, lam, weighting, lambda update, row: update.projected.squared(row) ** 0.5)

    def neu(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """The squared norm of the expected update, ‖b - Aw‖², averaged over predictions."""
        return self._mean(w, lam, weighting, linear_systems.ExpectedUpdate.neu)

    def eigenvalues(self, lam: float = 0.0, weighting: str = "excursion") -> list[NDArray[np.complex128]]:
        """For each prediction, the eigenvalues of A in the expected update b - Aw, by rising real part.

        Directions in which TD never moves w are left out, so dependent features add no zeros.
        """
        return [update.eigenvalues() for update in self._updates(lam, weighting)]

    def is_stable(self, lam: float = 0.0, weighting: str = "excursion") -> bool:
        """Whether the expected TD(λ) update converges for a small enough step size."""
        return all(update.is_stable() for update in self._updates(lam, weighting))

    def _updates(self, lam: float, weighting: str) -> list[linear_systems.ExpectedUpdate]:
        key = (checks.number("lam", lam, 0, 1), checks.choice("weighting", weighting, exact.WEIGHTINGS))
        updates = self._solved.get(key)
        if updates is None:
            updates = [exact.expected_update(self, k, *key) for k in range(self.num_predictions)]
            self._solved = {key: updates}  # loops ask for the same one at every step
        return updates

    def _weights(self, w: ArrayLike) -> Array:
        ready = type(w) is np.ndarray and w.dtype == np.float64  # a run asks at every step, so spare it the copy
        weights, shape = np.asarray(w) if ready else tables.dense("w", w), self.initial_weights.shape
        if weights.shape == shape:
            return weights
        if weights.shape == shape[1:]:
            return np.broadcast_to(weights, shape)
        raise ValueError(f"w must have shape {shape} or {shape[1:]}, got {weights.shape}")

    def _mean(
        self, w: ArrayLike, lam: float, weighting: str, score: Callable[[linear_systems.ExpectedUpdate, Array], float]
    ) -> float:
        updates, weights = self._updates(lam, weighting), self._weights(w)
        with np.errstate(all="ignore"):
            total = sum(map(score, updates, weights))
        return math.inf if math.isnan(total) else total / self.num_predictions
