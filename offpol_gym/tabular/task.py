"""`TabularTask`, an off-policy prediction problem on a finite MDP, with its exact solutions."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import exact, linear_systems, tables
from offpol_gym.tabular.layout import Layout
from offpol_gym.tabular.linear_systems import ExpectedUpdate, Matrices


class TabularTask(tables.Tables):
    """A finite MDP with a behavior policy, linear features and K predictions, solved exactly.

    Each prediction is a general value function (GVF), with its own target policy, cumulant, discount and interest.
    `TabularEnv(task)` samples the task. Shapes below are for S states, A actions and d features.

    The task stores its tables read-only and in sparse form, by the possible outcomes of each state and action. Its
    `outcome_probs` and `next_states` are (S, A, outcomes), and its `cumulants` and `discounts` are (K, S, A, outcomes).

    Args:
        transitions: the next-state probabilities, (S, A, S), or (S, A, S + 1) with termination last.
        behavior: the behavior policy's action probabilities, (A,) or (S, A).
        targets: the target policies' action probabilities, (A,), (S, A) or (K, S, A). This sets K. A row may be all
            zeros in a state where the interest is 0.
        cumulants: the signal that each prediction sums, such as the reward. It is a number, (S, A), the shape of
            `transitions`, or that shape with K in front. Axes of length 1 broadcast.
        discounts: the discounts, in [0, 1], in any shape that `cumulants` may have. Termination always has discount 0.
        start: the start-state probabilities, (S,). They are uniform by default.
        features: an (S, d) table of features, or `"tabular"` for one-hot features.
        interest: how much each state matters to each prediction. It is a number, (S,) or (K, S), and at least 0.
        next_states: the next state of each outcome, for giving the tables in sparse form. `transitions[s, a, o]` is
            then the probability of moving to `next_states[s, a, o]`, where S stands for termination.
        initial_weights: the weights that learners start from, (d,) or (K, d). They are zeros by default.
        name: the task's name in pictures and messages.
        action_names: a name for each action, for pictures and messages.
        prediction_names: a name for each prediction.
        layout: where pictures draw the states.

    Attributes:
        true_values: (K, S), each prediction's exact value in each state.
        behavior_distribution: (S,), the behavior policy's stationary distribution: its share of steps from each state.
        features: (S, d), each state's feature vector.
        rho: (K, S, A), the importance sampling ratios π / b.
        episodic: whether the behavior policy's episodes end.

    Raises:
        ValueError: if a table is invalid or too large, the behavior policy does not cover a target policy, or the
            values do not exist.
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
        outcome_probs, next_states = tables.outcome_tables(transitions, next_states, behavior)
        targets = tables.dense("targets", targets)
        self.num_states, self.num_actions, _ = outcome_probs.shape
        self.num_predictions = max(1, len(targets)) if targets.ndim == 3 else 1
        tables.check_size(self.num_states, self.num_predictions * outcome_probs.size)

        self.name = tables.name_to_str(name)
        self.layout = layout
        self.action_names = tables.checked_names("action_names", action_names, self.num_actions, "action")
        self.prediction_names = tables.checked_names(
            "prediction_names", prediction_names, self.num_predictions, "prediction"
        )
        self._set_state_tables(interest, behavior, targets, start)
        self._set_outcome_tables(outcome_probs, next_states, cumulants, discounts)
        self._solve()

        self.features = tables.feature_table(features, self.num_states)
        weights_shape = (self.num_predictions, self.features.shape[1])
        if initial_weights is None:
            initial_weights = np.zeros(weights_shape)
        self.initial_weights = tables.weight_table("initial_weights", initial_weights, weights_shape)
        self._freeze()

    def _set_state_tables(self, interest: ArrayLike, behavior: Array, targets: Array, start: ArrayLike | None) -> None:
        """Check and store the tables that say what holds in a state, before any transition."""
        per_state = {"S": self.num_states}
        per_action = {"S": self.num_states, "A": self.num_actions}
        per_prediction = {"K": self.num_predictions}

        self.interest = tables.broadcast_table("interest", interest, per_prediction | per_state, ["", "S", "KS"])
        is_valid = np.isfinite(self.interest) & (self.interest >= 0)
        tables.raise_if_any(~is_valid, tables.PREDICTION_AXES, "interest must be finite and >= 0", self.interest)

        behavior = tables.broadcast_table("behavior", behavior, per_action, ["A", "SA"])
        self.behavior = tables.checked_probabilities("behavior", behavior, tables.TRANSITION_AXES)

        targets = tables.broadcast_table("targets", targets, per_prediction | per_action, ["A", "SA", "KSA"])
        self.targets = tables.checked_probabilities("targets", targets, tables.PREDICTION_AXES, self.interest == 0)

        if start is None:
            start = np.full(self.num_states, 1 / self.num_states)
        start = tables.broadcast_table("start", start, per_state, ["S"])
        self.start = tables.checked_probabilities("start", start, ["state"])

    def _set_outcome_tables(
        self, outcome_probs: Array, next_states: NDArray[np.intp], cumulants: ArrayLike, discounts: ArrayLike
    ) -> None:
        """Check and store the tables that have an entry for each outcome, without the outcomes that can't happen."""
        sizes = {"K": self.num_predictions, "S": self.num_states, "A": self.num_actions, "O": outcome_probs.shape[-1]}
        forms = ["", "SA", "SAO", "KSAO"]
        cumulants = tables.broadcast_table("cumulants", cumulants, sizes, forms)
        discounts = tables.broadcast_table("discounts", discounts, sizes, forms)
        axes = tables.PREDICTION_AXES
        tables.raise_if_any(~np.isfinite(cumulants), axes, "cumulants must be finite", cumulants)
        tables.raise_if_any(~((discounts >= 0) & (discounts <= 1)), axes, "discounts must be in [0, 1]", discounts)

        # Sort the possible outcomes to the front, and keep as many as any state and action has.
        most_outcomes = (outcome_probs > 0).sum(-1).max()
        kept = np.argsort(outcome_probs == 0, axis=-1, kind="stable")[..., :most_outcomes]
        self.outcome_probs = np.take_along_axis(outcome_probs, kept, -1)
        self.next_states = np.take_along_axis(next_states, kept, -1)
        self.cumulants = np.take_along_axis(cumulants, kept[None], -1)
        continues = self.next_states < self.num_states
        self.discounts = np.take_along_axis(discounts, kept[None], -1) * continues

    def _solve(self) -> None:
        """Compute and store the exact solutions that don't depend on the features."""
        self.behavior_distribution = exact.behavior_distribution(self)
        tables.check_predictions(self)
        self.rho = self.targets / np.where(self.targets > 0, self.behavior, 1.0)
        self.episodic = bool(self.behavior_distribution @ exact.termination(self) > 0)
        self.true_values = exact.true_values(self)
        state_weights = self.behavior_distribution * self.interest
        self.error_weights = state_weights / state_weights.sum(1, keepdims=True)

    def _freeze(self) -> None:
        """Empty the cache of expected updates, and make the tables read-only."""
        self._solved: dict[tuple[float, str], list[ExpectedUpdate]] = {}
        tables.make_arrays_read_only(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._freeze()

    def __repr__(self) -> str:
        return (
            f"<TabularTask {self.name}: states={self.num_states}, actions={self.num_actions}, "
            f"predictions={self.num_predictions}, features={self.features.shape[1]}>"
        )

    def with_features(self, features: ArrayLike | str) -> Self:
        """Return the same task with other features, and with initial weights of zero.

        Args:
            features: an (S, d) table, or `"tabular"` for one-hot features.
        """
        table = tables.feature_table(features, self.num_states)
        initial_weights = np.zeros((self.num_predictions, table.shape[1]))
        task = type(self).__new__(type(self))
        task.__setstate__({**vars(self), "features": table, "initial_weights": initial_weights})
        return task

    def fingerprint(self) -> str:
        """Return a SHA-256 hash, in hexadecimal, of the tables that define the task."""
        digest = hashlib.sha256()
        dynamics = (self.outcome_probs, self.next_states, self.start, self.behavior)
        predictions = (self.targets, self.cumulants, self.discounts, self.interest)
        for table in (*dynamics, *predictions, self.features, self.initial_weights):
            digest.update(repr(table.shape).encode() + table.astype("<f8").tobytes())
        return digest.hexdigest()

    def value_error(self, w: ArrayLike) -> float:
        """Compute the root mean squared value error: the RVE of Ghiassian et al. (2018), or their TRVE if K > 1.

        States are weighted by the behavior policy's stationary distribution times the interest.

        Args:
            w: the weights, (K, d), or (d,) to use the same for every prediction.

        Returns:
            The mean of the predictions' errors. It is infinite if the weights have diverged.
        """
        weights = self._checked_weights(w)
        with np.errstate(all="ignore"):
            errors = weights @ self.features.T - self.true_values
            total = float(np.sqrt(np.vecdot(errors * errors, self.error_weights)).sum())
        return math.inf if math.isnan(total) else total / self.num_predictions

    def best_weights(self) -> Array:
        """Return the (K, d) weights with the least value error that the features allow."""
        units = linear_systems.units_of(self.features)
        return np.array([exact.value_residual(self, k).minimizer(units) for k in range(self.num_predictions)])

    def matrices(self, lam: float = 0.0, weighting: str = "excursion", prediction: int | str | None = None) -> Matrices:
        """Compute A and b of one prediction's expected TD(λ) update b - Aw, and the features' second moment C.

        >>> task = TabularTask([[[1.0]]], behavior=[1], targets=[1], cumulants=3, discounts=0.5, features=[[2.0]])
        >>> task.matrices()
        Matrices(A=array([[2.]]), b=array([6.]), C=array([[4.]]))

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.
            prediction: the prediction's index or name. It may be left out if there is only one.

        Returns:
            A named tuple of `A`, `b` and `C`, with shapes (d, d), (d,) and (d, d).
        """
        count = self.num_predictions
        if prediction is None and count > 1:
            raise ValueError(f"{self.name} has {count} predictions, each with its own matrices; give prediction=")
        if isinstance(prediction, str):
            prediction = self.prediction_names.index(checks.choice("prediction", prediction, self.prediction_names))
        k = 0 if prediction is None else checks.integer("prediction", prediction, 0, count - 1)
        return self._expected_updates(lam, weighting)[k].matrices()

    def fixed_point(self, lam: float = 0.0, weighting: str = "excursion") -> Array:
        """Solve for the TD(λ) fixed point, at which the expected update b - Aw is zero.

        If there are several, this gives the one of least norm once each feature is divided by its largest absolute
        value.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states. `"excursion"` is the behavior policy's distribution, as in off-policy
                TD. `"emphatic"` is that of emphatic TD. `"alternative-life"` is the distribution that the target policy
                would have from the start of an episode, and needs an episodic task.

        Returns:
            The weights, of shape (K, d).

        Raises:
            ValueError: if there is no fixed point.
        """
        return np.array([update.fixed_point() for update in self._expected_updates(lam, weighting)])

    def mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """Return the mean squared projected Bellman error (MSPBE), (b - Aw)ᵀC⁺(b - Aw), averaged over predictions.

        Args:
            w: the weights, (K, d) or (d,).
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.
        """
        return self._mean_over_predictions(ExpectedUpdate.mspbe, w, lam, weighting)

    def root_mspbe(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """Return the square root of each prediction's MSPBE, averaged over predictions as the value error is.

        Args:
            w: the weights, (K, d) or (d,).
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.
        """
        return self._mean_over_predictions(ExpectedUpdate.root_mspbe, w, lam, weighting)

    def neu(self, w: ArrayLike, lam: float = 0.0, weighting: str = "excursion") -> float:
        """Return the norm of the expected update (NEU), which is ‖b - Aw‖², averaged over predictions.

        Args:
            w: the weights, (K, d) or (d,).
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.
        """
        return self._mean_over_predictions(ExpectedUpdate.neu, w, lam, weighting)

    def eigenvalues(self, lam: float = 0.0, weighting: str = "excursion") -> list[NDArray[np.complex128]]:
        """Compute the eigenvalues of A in the expected TD(λ) update b - Aw.

        Directions in which TD never moves w are left out, so linearly dependent features add no zeros.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.

        Returns:
            An array for each prediction, sorted by increasing real part.
        """
        return [update.eigenvalues() for update in self._expected_updates(lam, weighting)]

    def is_stable(self, lam: float = 0.0, weighting: str = "excursion") -> bool:
        """Return whether every prediction's expected TD(λ) update converges for a small enough step size.

        Args:
            lam: the trace decay λ, in [0, 1].
            weighting: the weighting of states, as in `fixed_point`.
        """
        return all(update.is_stable() for update in self._expected_updates(lam, weighting))

    def _expected_updates(self, lam: float, weighting: str) -> list[ExpectedUpdate]:
        """Return each prediction's expected update. The last result is cached, since loops ask for it at every step."""
        lam = checks.number("lam", lam, 0, 1)
        weighting = checks.choice("weighting", weighting, exact.WEIGHTINGS)
        updates = self._solved.get((lam, weighting))
        if updates is None:
            updates = [exact.expected_update(self, k, lam, weighting) for k in range(self.num_predictions)]
            self._solved = {(lam, weighting): updates}
        return updates

    def _checked_weights(self, w: ArrayLike) -> Array:
        """Return (K, d) weights. A float64 array is not copied, since a run asks for its error at every step."""
        weights = w if type(w) is np.ndarray and w.dtype == np.float64 else tables.dense("w", w)
        shape = self.initial_weights.shape
        if weights.shape == shape:
            return weights
        if weights.shape == shape[1:]:
            return np.broadcast_to(weights, shape)
        raise ValueError(f"w must have shape {shape} or {shape[1:]}, got {weights.shape}")

    def _mean_over_predictions(
        self, error: Callable[[ExpectedUpdate, Array], float], w: ArrayLike, lam: float, weighting: str
    ) -> float:
        """Return the mean of `error(update, weights)` over the predictions, or infinity if it is NaN."""
        updates = self._expected_updates(lam, weighting)
        weights = self._checked_weights(w)
        with np.errstate(all="ignore"):
            total = sum(map(error, updates, weights))
        return math.inf if math.isnan(total) else total / self.num_predictions
