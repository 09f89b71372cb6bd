"""`Learner`: linear off-policy prediction from transitions that you supply, with no env."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents import signals
from offpol_agents.core import expected_updates, log_fitting
from offpol_agents.core.expected_updates import Update
from offpol_agents.core.linear_model import QUIET_STEPS, LinearModel
from offpol_agents.core.log_fitting import LogLike, Predictions
from offpol_agents.core.method import ArgumentError, Method, method_of
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.saving import npz_format, snapshot
from offpol_agents.diagnostics.warning_classes import WrapperWarning
from offpol_agents.features import Features
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import Task

_IRREGULAR_RESETS_TO_WARN = 3  # one or two are just somebody trying things out


class Learner:
    """A linear learner of general value functions (GVFs) that needs no env.

    It learns K predictions at once from the same d features, with any of this package's algorithms. Give it one
    transition at a time with `update`, or a whole log with `fit`.

    >>> from offpol_agents import TD, Learner
    >>> learner = Learner(TD, alpha=0.5)
    >>> learner.update([1, 0], [0, 1], cumulants=1, discounts=0.9, target_probs=1, behavior_prob=0.5)
    >>> learner.predict([1, 0])
    array([1.])

    Args:
        learner: the algorithm, as a learner class such as `offpol_agents.ETD`.
        features: a function from an observation to its feature vector, dense or sparse. By default the observation
            is the feature vector.
        initial_weights: shape (K, d), or (d,) for the same weights in every prediction. By default they are the
            task's, or zeros.
        task: an env's `task`, which gives `value_error` and `fixed_point` their exact solutions. The observations
            must be its feature vectors.
        prediction_names: a name for each prediction, used in messages and to check that a saved file matches. By
            default they are the task's.
        **params: the algorithm's own parameters, such as `alpha` and `lam`.
    """

    def __init__(
        self,
        learner: type | Method,
        *,
        features: Features | None = None,
        initial_weights: ArrayLike | None = None,
        task: Task | None = None,
        prediction_names: Sequence[str] | None = None,
        **params: Any,
    ) -> None:
        if prediction_names is None and task is not None:
            prediction_names = task.prediction_names
        if isinstance(prediction_names, str):
            raise ValueError(f"prediction_names must be a list of names, got {prediction_names!r}")
        names = None if prediction_names is None else [str(name) for name in prediction_names]
        method = method_of(learner, online=False)
        params = method.parameters(params, task)
        lam_function = params["lam"] if callable(params.get("lam")) else None
        self._problem = PredictionProblem(method.name, features, task, names, lam_function)
        self.core = LinearModel(method, params, self._problem, initial_weights)  # not part of the public API

    def __repr__(self) -> str:
        arguments = [self.name, *(f"{name}={value!r}" for name, value in self.params.items())]
        return f"Learner({', '.join(arguments)})"

    @property
    def name(self) -> str:
        """The learner's name in messages, such as "GTD"."""
        return self._problem.learner_name

    @name.setter
    def name(self, name: str) -> None:
        self._problem.learner_name = name

    @property
    def params(self) -> dict[str, Any]:
        """The algorithm's parameters by name, defaults included."""
        return {name: self.core.params.get(name) for name in self.core.method.defaults}

    @property
    def steps(self) -> int:
        """The number of transitions learned from."""
        return self.core.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.core.steps = checks.integer("steps", steps)

    @property
    def task(self) -> Task | None:
        """The task that errors are measured against, with this learner's features, or None if there is none."""
        return self._problem.task

    @task.setter
    def task(self, task: Task | None) -> None:
        self._problem.task = task

    @property
    def prediction_names(self) -> tuple[str, ...] | None:
        """The names of the K predictions, or None if they have none."""
        return self._problem.names

    @prediction_names.setter
    def prediction_names(self, names: Sequence[str] | None) -> None:
        self._problem.names = None if names is None else tuple(names)

    @property
    def weights(self) -> Array:
        """A (K, d) copy of the weights. The row of a prediction that has diverged is infinite."""
        weights = self.core.weights().copy()
        weights[self.core.store.diverged] = np.inf
        return weights

    @property
    def diverged(self) -> bool:
        """Whether the norm of any prediction's weights has passed 1e15. The other predictions go on learning."""
        return self._problem.shape is not None and bool(self.core.store.diverged.any())

    def predict(self, obs: Any) -> Array:
        """Compute each prediction's estimated value, w·x(obs).

        Args:
            obs: one observation, or a batch of n.

        Returns:
            The values, with shape (K,), or (n, K) for a batch. A prediction that has diverged gives NaN.

        Raises:
            ValueError: if the learner has no task and has seen no transition, so that it has no weights yet.
        """
        count, size = self._problem.require_shape()
        batch = self._problem.encoder.batch(obs, size)
        if batch is None:
            return self._predict_one(obs)
        return np.reshape([self._predict_one(one_obs) for one_obs in batch], (len(batch), count))

    def value_error(self) -> float:
        """Compute the exact value error of the current weights, as `task.value_error` defines it.

        Returns:
            The error, with states weighted by the task's own behavior policy. It is infinite after divergence.

        Raises:
            ValueError: if the learner has no task.
        """
        return self._require_task().value_error(self.core.weights(quietly=self.steps < QUIET_STEPS))

    def fixed_point(self) -> Array:
        """Solve for the algorithm's fixed point on the task, under the task's behavior policy.

        Returns:
            The (K, d) weights at which the expected update is zero.

        Raises:
            ValueError: if the learner has no task, if its transitions are not distributed as the task's, or if the
                algorithm's fixed point is not known.
        """
        problem = self._problem
        if problem.no_fixed_point:
            raise ValueError(problem.no_fixed_point)
        task = self._require_task()
        params = self.core.params
        if callable(params.get("lam")):
            params = params | {"lam": self._lam_by_state(task)}
        weights = self.core.method.fixed_point(task, params)
        if problem.irregular_resets >= _IRREGULAR_RESETS_TO_WARN:
            user_warnings.warn(
                f"{problem.irregular_resets:,} episodes were cut short by reset(), as by a time limit outside the "
                "learner, or did not start as the task's do. That moves the fixed point, and this is the task's own",
                WrapperWarning,
            )
        return weights

    def expected_update(self, w: ArrayLike | None = None, h: ArrayLike | None = None) -> Update:
        """Compute the expected update of one step, under the stationary distribution of the task's behavior policy.

        For TD it is α(b − Aw). The learner does not change.

        >>> import gymnasium as gym, offpol_agents
        >>> td = offpol_agents.TD(gym.make("OffPolicy/RandomWalk-v0"), alpha=0.9)
        >>> td.expected_update().w.round(2) + 0
        array([[-0.04,  0.  ,  0.  ,  0.  ,  0.06]])

        Args:
            w: the weights to step from, with shape (d,) or (K, d). By default they are the learner's own.
            h: likewise, the secondary weights.

        Returns:
            A named tuple of the expected changes `.w` and `.h`, each with shape (K, d).

        Raises:
            ValueError: if the learner has no tabular task, or if the expectation can't be computed exactly, as for
                a rule that is not linear in its traces.
        """
        return expected_updates.update(self.core, self._require_tabular_task(), w, h)

    def expected_history(self, steps: int, every: int = 1) -> Array:
        """Compute the path of the weights if every update after a reset were replaced by its expectation.

        The path starts from the current weights. The learner does not change.

        >>> import gymnasium as gym, offpol_agents
        >>> etd = offpol_agents.ETD(gym.make("OffPolicy/Baird-v0"), alpha=0.03)
        >>> [round(etd.learner.task.value_error(w)) for w in etd.expected_history(1000, every=1000)]
        [5, 0]

        Args:
            steps: the number of updates.
            every: the number of updates between recorded weights.

        Returns:
            An array of shape (steps // every + 1, K, d). Row i holds the weights after i × every steps, as in
            `weight_history`. They are infinite once they have diverged.

        Raises:
            ValueError: in the same cases as `expected_update`.
        """
        return expected_updates.history(self.core, self._require_tabular_task(), steps, every)

    def reset(self, stream: int = 0) -> None:
        """Start a new episode: clear the eligibility traces, and keep the weights.

        Args:
            stream: whose traces to clear, as in `update`.
        """
        stream = checks.integer("stream", stream)
        self._problem.positions.pop(stream, None)
        self.core.reset(stream)

    def update(
        self,
        obs: Any,
        next_obs: Any,
        *,
        cumulants: ArrayLike,
        discounts: ArrayLike,
        target_probs: ArrayLike | None = None,
        behavior_prob: float | None = None,
        rho: ArrayLike | None = None,
        interest: ArrayLike = 1.0,
        terminated: bool = False,
        truncated: bool = False,
        stream: int = 0,
    ) -> None:
        """Learn from one transition.

        Give either `target_probs` and `behavior_prob`, or `rho`. An argument that has a number for each prediction
        takes K numbers, or one for all. Unless K and d are already known, the first call fixes them.

        Args:
            obs: the observation before the step.
            next_obs: the observation after it. It is ignored on termination.
            cumulants: each prediction's cumulant (its reward) on this step.
            discounts: each prediction's discount on this step, γ_{t+1}.
            target_probs: each target policy's probability of the action that was taken.
            behavior_prob: the probability with which that action was really chosen.
            rho: each prediction's importance sampling ratio π / b. Use it for densities.
            interest: each prediction's interest in `obs`.
            terminated: whether the episode reached a terminal state. The traces are then cleared.
            truncated: whether the episode was cut short. The update bootstraps, and the traces are then cleared.
            stream: the index of the env that the transition comes from. Each has its own traces, and all share the
                weights.

        Raises:
            ValueError: if an argument is invalid. The learner has then not changed.
        """
        model = self.core
        problem = self._problem
        model.method.require_online()
        stream = checks.integer("stream", stream)
        terminated = checks.flag("terminated", terminated)
        truncated = checks.flag("truncated", truncated)
        if (rho is None) == (target_probs is None) or (rho is None) == (behavior_prob is None):
            raise ArgumentError("update() needs both target_probs and behavior_prob, or rho in their place")

        inputs: dict[str, Any] = {"discounts": discounts, "interest": interest, "cumulants": cumulants}
        if rho is None:
            inputs["target_probs"] = target_probs
        else:
            inputs["rho"] = rho
        count, size = problem.shape or (self._infer_count(inputs), None)
        if rho is None:
            b = _checked_behavior_prob(behavior_prob)
            step_signals = signals.from_probabilities(inputs, b, terminated, count, problem.names)
        else:
            model.refuse_if_probabilities_needed("and rho= gives only their ratio")
            step_signals = signals.from_ratios(inputs, terminated, count, problem.names)
        step_signals = problem.with_lams(step_signals, obs, None if terminated else next_obs)
        x = problem.encoder(obs, size)
        x_next = None if terminated else problem.encoder(next_obs, x.size)

        if size is None:
            problem.set_shape(model, count, len(x))
        model.learn(stream, x, x_next, step_signals)
        if rho is not None:
            problem.ratios.observe(step_signals, self.name, problem.names)
        if terminated or truncated:
            self.reset(stream)

    def fit(self, log: LogLike, predictions: Predictions, passes: int = 1) -> Self:
        """Learn from a log's transitions, in order, as if they were arriving online.

        `SVRG` and `SAGA` instead draw the transitions at random, as many in each pass as the log has.

        Args:
            log: a `Log` with behavior probabilities. Discrete observations are one-hot unless there are `features`.
            predictions: what to learn: a `Prediction` or a `PredictionSet`, or a list of them.
            passes: how many times to go through the log.

        Returns:
            This learner.
        """
        log_fitting.fit(self.core, log, predictions, checks.integer("passes", passes, 1))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the weights, the traces and the parameters, so that learning can continue exactly.

        Args:
            path: the `.npz` file to write. The write is atomic, so a failure leaves an existing file as it was.
        """
        npz_format.write(path, snapshot.take(self.core))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved learner.

        The file's parameters replace this learner's, with a warning if they differ. A function for `alpha` or `lam`
        is not saved, so give it to this learner again.

        Args:
            path: a file that `save` wrote.

        Raises:
            ValueError: if the file is damaged, or is for another algorithm, other predictions or other features.
                The learner has then not changed.
        """
        snapshot.restore(self.core, npz_format.read(path, snapshot.expected(self.core)))

    def _predict_one(self, obs: Any) -> Array:
        x = self._problem.encode(obs)
        values = self.core.predict([x])[0]
        self.core.value_bounds.check_prediction(x, values, self._problem.names)
        return values

    def _infer_count(self, inputs: dict[str, Any]) -> int:
        """K, on the first step: the number of names, or else the length of the longest input."""
        if self._problem.names:
            return len(self._problem.names)
        return max(1, *(checks.array(name, value).size for name, value in inputs.items()))

    def _lam_by_state(self, task: Task) -> Array:
        """λ in each of the task's states, when it is a function of the observation."""
        problem = self._problem
        observations = task.features if problem.encoder.features is None else problem.observations
        if observations is None or len(observations) != len(task.features):
            raise ValueError("lam is a function of the observation, and this task has only the learner's features")
        return np.array([problem.lam_at(obs.copy()) for obs in observations])

    def _require_tabular_task(self) -> TabularTask:
        task = self._require_task()
        if not isinstance(task, TabularTask):
            raise ValueError(f"{self.name}'s expected update needs a tabular task; task.matrices() gives TD's A and b")
        return task

    def _require_task(self) -> Task:
        if self._problem.task is None:
            raise ValueError(f"{self.name} has no exact solution to compare with: {self._problem.no_task}")
        return self._problem.task


def _checked_behavior_prob(behavior_prob: object) -> float:
    try:
        b = checks.number("behavior_prob", behavior_prob, 0, 1)
    except ValueError as error:
        error.add_note("For densities, pass their ratio as rho= instead.")
        raise
    if b == 0:
        raise ValueError("behavior_prob must be above 0 for an action that was taken (is it a log-probability?)")
    return b
