"""What a learner knows about its prediction problem, whichever model it learns with."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.online_model import TransitionSink
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.diagnostics.ratios import RatioMonitor
from offpol_agents.features import Encoder, Features, SparseVector, Vector
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import evaluate
from offpol_gym.quadratic.task import NOT_QUADRATIC, LinearQuadraticTask, NotQuadraticError
from offpol_gym.tasks import Task

NARROW = 64  # up to this many features, treating them as dense is quicker than tracking the active ones


class Position(NamedTuple):
    """The state that an env is in: what was known on arriving there, kept until the next step.

    With `Discrete` actions, `behavior` is a list of A probabilities and `targets` is a (K, A) array. With other
    actions they are distributions, or None after loading a file.
    """

    x: Vector
    interest: Array  # (K,)
    behavior: Any
    targets: Any
    state: int  # its number, or 0 if it has none
    lam: float | None = None  # λ, if that is a function of the observation


class PredictionProblem:
    """The predictions, the features, and the task with exact values if there is one.

    Args:
        learner_name: for messages.
        features: a function from the observation to a vector, or None if the observation is the vector.
        task: the env's task, whose feature vectors are the observations.
        prediction_names: None if they are not known.
        lam: λ, if it is a function of the observation.

    Attributes:
        shape: (K, d), the numbers of predictions and features, once they are known.
        task: the given one with this learner's features, for as long as its exact solutions apply.
        observations: the task's observation in each state, before `features`.
        no_task: why `task` is None.
        no_fixed_point: why the steps are not distributed as the task's, or None if they are.
        irregular_resets: how many resets the task would not have made.
        categories: for "observations" and "actions", the names of the codes in the logs that were learned from.
        positions: by stream, the state that its env is in.
        unstarted: the streams whose episode has had no step yet.
        mismatch: the test that actions follow the stated behavior policy.
        ratios: the monitor of ratios that come from densities.
    """

    def __init__(
        self,
        learner_name: str,
        features: Features | None = None,
        task: Task | None = None,
        prediction_names: Sequence[str] | None = None,
        lam: Callable[[Any], float] | None = None,
    ) -> None:
        self.learner_name = learner_name
        self.encoder = Encoder(features)
        self.names = None if prediction_names is None else tuple(prediction_names)
        self.lam = lam
        self.shape: tuple[int, int] | None = None
        self.categories: dict[str, list[str]] = {}

        self.positions: dict[int, Position] = {}
        self.unstarted: set[int] = set()
        self.mismatch = MismatchTest()
        self.ratios = RatioMonitor()

        self.task = task
        self.observations = None if task is None else task.features
        self.no_task = "the env has no task to take true values from"
        self.no_fixed_point: str | None = None
        self.irregular_resets = 0
        if task is not None and features is not None:
            try:
                self.task = self._with_own_features(task)
            except NotQuadraticError as reason:
                self.drop_task(str(reason))

    def _with_own_features(self, task: Task) -> Task:
        vectors = [self.encode(obs.copy()) for obs in task.features]
        active_sets = {x.indices.tobytes() for x in vectors if isinstance(x, SparseVector) and x.size > NARROW}
        if len(active_sets) > 1 and isinstance(task, LinearQuadraticTask):
            # A quadratic is almost nowhere 0. Refuse now, before millions of tiles are written out.
            raise NotQuadraticError(NOT_QUADRATIC)
        return task.with_features([np.asarray(x) for x in vectors])

    def drop_task(self, reason: str) -> None:
        """Stop measuring against the task, whose exact solutions don't apply."""
        self.task = None
        self.no_task = reason

    def set_shape(self, model: TransitionSink, count: int, size: int) -> None:
        """Fix the numbers of predictions and features, and allocate the model."""
        model.allocate(count, size)
        self.shape = count, size

    def require_shape(self) -> tuple[int, int]:
        """(K, d), or an error if no observation has been seen yet."""
        if self.shape is None:
            raise ValueError(f"{self.learner_name} has no weights yet: their shape comes from the first observation")
        return self.shape

    def encode(self, obs: Any) -> Vector:
        """An observation's checked feature vector."""
        return self.encoder(obs, None if self.shape is None else self.shape[1])

    def lam_at(self, obs: Any) -> float:
        """λ in a state. Call it only if `lam` is a function."""
        return checks.number("lam(obs)", evaluate("lam", self.lam, obs), 0, 1, flags=True)

    def with_lams(self, step_signals: Array, obs: Any, next_obs: Any) -> Array:
        """A step's signals, with λ in both of its states if λ is a function.

        Args:
            step_signals: the signals without λ.
            obs: the observation before the step.
            next_obs: the one after it, or None on termination.
        """
        if self.lam is None:
            return step_signals
        lam = self.lam_at(obs)
        lam_next = 0.0 if next_obs is None else self.lam_at(next_obs)
        return signals.with_lams(step_signals, lam, lam_next)
