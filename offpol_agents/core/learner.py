"""A learner with no env."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents import signals
from offpol_agents.core import expected_updates, log_fitting
from offpol_agents.core.expected_updates import Update
from offpol_agents.core.linear_model import EARLY, LinearModel
from offpol_agents.core.method import ArgumentError, method_of
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.saving import npz_format, snapshot
from offpol_agents.diagnostics.categories import WrapperWarning
from offpol_agents.features import Features
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import Task

_ODD_RESETS = 3  # one or two are somebody trying things out


class Learner:
    """Any learner, fed one transition at a time.

    >>> from offpol_agents import TD, Learner
    >>> learner = Learner(TD, alpha=0.5)
    >>> learner.update([1, 0], [0, 1], cumulants=1, discounts=0.9, target_probs=1, behavior_prob=0.5)
    >>> learner.predict([1, 0])
    array([1.])

    Args:
        learner: a learner class, such as `offpol_agents.ETD`.
        features: a function from the observation to a vector, dense or sparse. By default the observation is the
            vector.
        initial_weights: (d,) or (K, d). By default the task's, or zeros.
        task: an env's `task`, whose feature vectors are the observations, for `value_error`.
        prediction_names: for messages, and to tell saved files apart.
        **params: the class's own parameters, such as `alpha` and `lam`.
    """

    def __init__(
        self,
        learner: Any,
        *,
        features: Features | None = None,
        initial_weights: ArrayLike | None = None,
        task: Task | None = None,
        prediction_names: Sequence[str] | None = None,
        **params: Any,
    ) -> None:
        names = task.prediction_names if task is not None and prediction_names is None else prediction_names
        if isinstance(names, str):
            raise ValueError(f"prediction_names must be a list of names, got {names!r}")
        names = None if names is None else [str(name) for name in names]
        method = method_of(learner, online=False)
        params = method.parameters(params, task)
        lam = params["lam"] if callable(params.get("lam")) else None
        self._problem = PredictionProblem(method.name, features, task, names, lam)
        self.core = LinearModel(method, params, self._problem, initial_weights)  # internal

    def __repr__(self) -> str:
        return f"Learner({', '.join([self.name, *(f'{key}={value!r}' for key, value in self.params.items())])})"

    @property
    def name(self) -> str:
        """The learner's name in messages, such as "GTD"."""
        return self._problem.learner_name

    @name.setter
    def name(self, name: str) -> None:
        self._problem.learner_name = name

    @property
    def params(self) -> dict[str, Any]:
        """The parameters in use, defaults included."""
        return {name: self.core.params.get(name) for name in self.core.method.defaults}

    @property
    def steps(self) -> int:
        """The number of steps learned from."""
        return self.core.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self.core.steps = checks.integer("steps", steps)

    @property
    def task(self) -> Task | None:
        """The task that errors are measured against, under this learner's features."""
        return self._problem.task

    @task.setter
    def task(self, task: Task | None) -> None:
        self._problem.task = task

    @property
    def prediction_names(self) -> tuple[str, ...] | None:
        return self._problem.names

    @prediction_names.setter
    def prediction_names(self, names: Sequence[str] | None) -> None:
        self._problem.names = None if names is None else tuple(names)

    @property
    def weights(self) -> Array:
        """A (K, d) copy of the weights. A diverged prediction's row is infinite."""
        weights = self.core.weights().copy()
        weights[self.core.store.diverged] = np.inf
        return weights

    @property
    def diverged(self) -> bool:
        """Whether any prediction's weights have passed a norm of 1e15. The others go on learning."""
        return self._problem.shape is not None and bool(self.core.store.diverged.any())

    def predict(self, obs: Any) -> Array:
        """The (K,) predictions for an observation, or (n, K) for a batch of them. NaN where diverged."""
        count, size = self._problem.require_shape()
        batch = self._problem.encoder.batch(obs, size)
        if batch is None:
            return self._predict_one(obs)
        return np.reshape([self._predict_one(each) for each in batch], (len(batch), count))

    def value_error(self) -> float:
        """The exact value error, weighted by the task's own behaviour. Infinite once diverged."""
        return self._require_task().value_error(self.core.weights(quietly=self.steps < EARLY))

    def fixed_point(self) -> Array:
        """The (K, d) weights at which this learner's expected update is zero, under the task's behaviour."""
        if self._problem.no_fixed_point:
            raise ValueError(self._problem.no_fixed_point)
        task, params = self._require_task(), self.core.params
        if callable(params.get("lam")):
            observations = task.features if self._problem.encoder.features is None else self._problem.observations
            if observations is None or len(observations) != len(task.features):
                raise ValueError("lam is a function of the observation, and this task has only the learner's features")
            params = params | {"lam": np.array([self._problem.lam_at(obs.copy()) for obs in observations])}
        point = self.core.method.fixed_point(task, params)
        if self._problem.irregular_resets >= _ODD_RESETS:
            user_warnings.warn(
                f"{self._problem.irregular_resets:,} episodes were cut short by reset(), as by a time limit outside the learner, "
                "or did not start as the task's do. That moves the fixed point, and this is the task's own",
                WrapperWarning,
            )
        return point

    def expected_update(self, w: ArrayLike | None = None, h: ArrayLike | None = None) -> Update:
        """The mean change in `.w` and `.h` over one step of the task's behaviour, in the long run. For TD, α(b − Aw).

        `w` and `h` are (d,) or (K, d), and by default the learner's own. The learner does not change.

        >>> import gymnasium as gym, offpol_agents
        >>> td = offpol_agents.TD(gym.make("OffPolicy/RandomWalk-v0"), alpha=0.9)
        >>> td.expected_update().w.round(2) + 0
        array([[-0.04,  0.  ,  0.  ,  0.  ,  0.06]])
        """
        return expected_updates.update(self.core, self._require_tables(), w, h)

    def expected_history(self, steps: int, every: int = 1) -> Array:
        """The path of the weights if each step after a reset were replaced by its mean. The learner does not change.

        Row i of the (steps // every + 1, K, d) result is after i × every steps, as in `weight_history`.

        >>> import gymnasium as gym, offpol_agents
        >>> etd = offpol_agents.ETD(gym.make("OffPolicy/Baird-v0"), alpha=0.03)
        >>> [round(etd.learner.task.value_error(w)) for w in etd.expected_history(1000, every=1000)]
        [5, 0]
        """
        return expected_updates.history(self.core, self._require_tables(), steps, every)

    def reset(self, stream: int = 0) -> None:
        """Start a new episode: clear the traces and keep the weights."""
        index = checks.integer("stream", stream)
        self._problem.positions.pop(index, None)
        self.core.reset(index)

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
        """Learn from one step. Bad input raises before anything changes.

        Args:
            obs, next_obs: before and after the step. `next_obs` is ignored on termination.
            cumulants, discounts: each prediction's, on this step: K numbers, or one for all.
            target_probs: each target policy's probability of the action taken.
            behavior_prob: the probability with which that action was really chosen.
            rho: each prediction's ratio of the two, in their place. Use it for densities.
            interest: each prediction's interest in `obs`.
            terminated, truncated: either ends the episode and clears the traces.
            stream: which copy of the env the step comes from. Each has its own traces.
        """
        model = self.core
        problem = self._problem
        model.method.require_online()
        index = checks.integer("stream", stream)
        terminated = checks.flag("terminated", terminated)
        truncated = checks.flag("truncated", truncated)
        if (rho is None) == (target_probs is None) or (rho is None) == (behavior_prob is None):
            raise ArgumentError("update() needs both target_probs and behavior_prob, or rho in their place")
        values: dict[str, Any] = {"discounts": discounts, "interest": interest, "cumulants": cumulants}
        values |= {"target_probs": target_probs} if rho is None else {"rho": rho}
        count, size = problem.shape or (self._count(values), None)
        if rho is None:
            step_signals = signals.table(values, _probability(behavior_prob), terminated, count, problem.names)
        else:
            model.refuse_if_probabilities_needed("and rho= gives only their ratio")
            step_signals = signals.of_ratios(values, terminated, count, problem.names)
        step_signals = problem.with_lams(step_signals, obs, None if terminated else next_obs)
        x = problem.encoder(obs, size)
        x_next = None if terminated else problem.encoder(next_obs, x.size)

        if size is None:
            problem.set_shape(model, count, len(x))
        model.learn(index, x, x_next, step_signals)
        if rho is not None:
            problem.ratios.observe(step_signals, self.name, problem.names)
        if terminated or truncated:
            self.reset(index)

    def fit(self, log: Any, predictions: Any, passes: int = 1) -> Self:
        """Learn from a log's steps, in order, as if it had been there. Returns the learner.

        `SVRG` and `SAGA` instead draw the steps at random, as many in each pass as the log has.

        Args:
            log: a `Log` with behaviour probabilities. Discrete observations are one-hot unless there are `features`.
            predictions: a `Prediction` or a `PredictionSet`, or a list of them.
            passes: how many times to go through the log.
        """
        log_fitting.fit(self.core, log, predictions, checks.integer("passes", passes, 1))
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything learned, traces included, to one `.npz` file, atomically."""
        npz_format.write(path, snapshot.take(self.core))

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved file, with its parameters. A file that doesn't fit changes nothing."""
        snapshot.restore(self.core, npz_format.read(path, snapshot.expected(self.core)))

    def _predict_one(self, obs: Any) -> Array:
        x = self._problem.encode(obs)
        values = self.core.predict([x])[0]
        self.core.value_bounds.check(x, values, self._problem.names)
        return values

    def _count(self, given: dict[str, Any]) -> int:
        """K, on the first step."""
        return len(self._problem.names or ()) or max(1, *(checks.array(*item).size for item in given.items()))

    def _require_tables(self) -> TabularTask:
        if not isinstance(task := self._require_task(), TabularTask):
            raise ValueError(f"{self.name}'s expected update needs a tabular task; task.matrices() gives TD's A and b")
        return task

    def _require_task(self) -> Task:
        if self._problem.task is None:
            raise ValueError(f"{self.name} has no exact solution to compare with: {self._problem.no_task}")
        return self._problem.task


def _probability(behavior_prob: Any) -> float:
    try:
        b = checks.number("behavior_prob", behavior_prob, 0, 1)
    except ValueError as error:
        error.add_note("For densities, pass their ratio as rho= instead.")
        raise
    if b == 0:
        raise ValueError("behavior_prob must be above 0 for an action that was taken (is it a log-probability?)")
    return b
