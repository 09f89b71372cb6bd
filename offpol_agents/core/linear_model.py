"""Linear value functions, v(s) = w·x(s), learned by an update rule or by least squares."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_agents.core.least_squares import LeastSquaresSums
from offpol_agents.core.method import Method, lacks_probabilities
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.rule_runner import RuleRunner
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.value_bounds import ValueBounds
from offpol_agents.diagnostics.warning_classes import DivergenceWarning, NoSolutionWarning
from offpol_agents.engine.graph.row_by_row import reads_probabilities
from offpol_agents.features import SparseVector, Vector
from offpol_agents.rules.base import layout_of
from offpol_agents.signals import label
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

QUIET_STEPS = 50  # steps in which least squares often has no solution yet, as on Boyan's chain


class LinearModel(RuleRunner):
    """The `OnlineModel` behind every learner. It also watches for divergence and impossible values.

    Args:
        method: the rule.
        params: its checked parameters.
        problem: what is predicted, and from which features.
        initial_weights: (d,) or (K, d). By default the task's, or zeros.

    Attributes:
        sums: the matrices of least squares, or None for other methods. `allocate` makes them.
        value_bounds: the check for impossible values. `allocate` makes it.
    """

    def __init__(
        self,
        method: Method,
        params: dict[str, Any],
        problem: PredictionProblem,
        initial_weights: ArrayLike | None = None,
    ) -> None:
        if initial_weights is not None and method.least_squares:
            raise ValueError(f"{method.name} solves for its weights, so it takes no initial_weights")
        self._initial = None if initial_weights is None else checks.finite_array("initial_weights", initial_weights)
        super().__init__(method, params)
        self.problem = problem
        self.sums: LeastSquaresSums | None
        self.value_bounds: ValueBounds
        self._warned_no_solution = False
        if problem.task is not None:
            if self._initial is None and not method.least_squares:
                self._initial = problem.task.initial_weights
            problem.set_shape(self, *problem.task.initial_weights.shape)

    def allocate(self, count: int, size: int) -> None:
        """Make the initial weights for `count` predictions and `size` features."""
        initial = self._initial
        if initial is not None:
            if initial.shape not in ((count, size), (size,)):
                raise ValueError(f"initial_weights must have shape {(count, size)} or {(size,)}, got {initial.shape}")
            initial = np.broadcast_to(initial, (count, size))
        self.store = WeightStore(layout_of(self.method.rule), count, size, initial)
        self.sums = LeastSquaresSums(count, size) if self.method.least_squares else None
        self.value_bounds = ValueBounds(self.method.name, count, initial)

    def learn(self, stream: int, x: Vector, x_next: Vector | None, signals: Array) -> None:
        """Update the weights from one transition, as `TransitionSink.learn` describes."""
        episode = self.streams.get(stream) or self.stream(stream)
        sums = self.sums
        if sums is not None:
            sums.reserve(sparse=self.is_sparse_step(x, x_next))
        frame, diverged = self.step(episode, x, x_next, signals)
        if sums is not None and "z" in episode.traces:
            sums.add(frame, episode.traces["z"], signals)
            z = episode.traces["z"][: len(frame.x)]
            diverged = None if checks.within(z, -np.inf, np.inf) else np.logical_not(np.isfinite(z).all(0))
        if diverged is not None:
            self.mark_diverged(diverged)
        if self.value_bounds.observe(x, signals) and sums is None:
            self._check_value_bounds()

    def _check_value_bounds(self) -> None:
        names = self.problem.names
        self.value_bounds.check_samples(self.store.values, names)
        error_field = getattr(self.method.rule, "error_field", None)
        if error_field in self.store.tables:
            self.value_bounds.check_td_errors(self.store.tables[error_field][0], names)

    def mark_diverged(self, diverged: NDArray[np.bool_]) -> None:
        """Give up on these predictions, and warn if they are the first."""
        has_warned = self.store.diverged.any()
        newly_diverged = diverged & ~self.store.diverged
        if not newly_diverged.any():
            return
        self.store.mark_diverged(newly_diverged)
        if not has_warned:
            advice = "A smaller alpha may help. " if "alpha" in self.params else ""
            where = f"at step {self.steps:,}, on {label(self.problem.names, int(newly_diverged.argmax()))}"
            message = f"{self.method.name} diverged {where}. {advice}Its error now reads inf."
            user_warnings.warn(message, DivergenceWarning)

    def refuse_if_probabilities_needed(self, lack: str) -> None:
        """Raise if the rule reads π or b themselves, and not only their ratio. `lack` says why there are none."""
        if self._needs_probabilities:
            raise lacks_probabilities(self.method.name, lack)

    @functools.cached_property
    def _needs_probabilities(self) -> bool:
        return reads_probabilities(self.method.rule, self.params)

    def weights(self, quietly: bool = False) -> Array:
        """The (K, d) weights, which may be a view. A row is not finite if it has diverged or has no solution.

        Args:
            quietly: don't warn that least squares has no solution.
        """
        self.problem.require_shape()
        sums = self.sums
        if sums is None:
            return self.store.read("w").T
        if sums.solution is None:
            sums.solution = sums.solve(self.store.table("h")[: sums.size])
            self.value_bounds.check_samples(self.predict, self.problem.names)
        if not (quietly or self._warned_no_solution):
            self._warn_if_no_solution(sums.solution)
        return sums.solution

    def _warn_if_no_solution(self, solution: Array) -> None:
        unsolved = np.isinf(solution[:, 0]) & ~self.store.diverged
        if unsolved.any():
            self._warned_no_solution = True
            prediction = label(self.problem.names, int(unsolved.argmax()))
            user_warnings.warn(
                f"{self.method.name} has no solution for {prediction} after {self.steps:,} steps: "
                "A is singular, and no weights give Aw = b. It reads NaN until there is one. A value may not exist, "
                "as in a loop that pays at discount 1, or more steps may be needed.",
                NoSolutionWarning,
            )

    @np.errstate(all="ignore")
    def predict(self, xs: Sequence[Vector]) -> Array:
        """The (n, K) values of n feature vectors. A prediction that has diverged gives NaN."""
        if self.sums is None:
            return self.store.values(xs)
        w = self.weights()
        values = [w[:, x.indices] @ x.values if isinstance(x, SparseVector) else w @ x for x in xs]
        return np.where(np.isinf(w[:, 0]), np.nan, np.reshape(values, (len(xs), len(w))))
