"""A learner with no env: weights, traces, and the checks on each transition."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents.core import least_squares, storage
from offpol_agents.core.method import method_of
from offpol_agents.core.monitors import DivergenceWarning, MismatchTest
from offpol_agents.features import Features
from offpol_agents.rules.base import DIVERGED_NORM, EPISODE_START, Params, State, Transition
from offpol_gym import TabularTask, checks
from offpol_gym.checks import Array
from offpol_gym.tabular import tables

_COLUMNS = {"target_probs": (0, 1), "discounts": (0, 1), "interest": (0, math.inf), "cumulants": (-math.inf, math.inf)}


class Position(NamedTuple):
    """What was known on arriving in a state, held until the step out of it."""

    x: Array
    interest: Array
    behavior: list[float]
    targets: list[list[float]]  # for each action, the K target probabilities
    state: int


class Signals(NamedTuple):
    """A step's checked numbers, in `Transition`'s order. Each array is (K, 1)."""

    interest: Array
    reward: Array
    gamma_next: Array
    rho: Array
    pi: Array
    b: float


@dataclass
class Stream:
    """One copy of an env: its traces and where it stands."""

    traces: tuple[Array, ...] | None = None  # z, z_b, followon and memo; None at an episode's start
    previous: tuple[Any, ...] = EPISODE_START
    position: Position | None = None


class Learner:
    """Any learner, fed one transition at a time.

    >>> from offpol_agents import TD, Learner
    >>> learner = Learner(TD, alpha=0.5)
    >>> learner.update([1, 0], [0, 1], cumulants=1, discounts=0.9, target_probs=1, behavior_prob=0.5)
    >>> learner.predict([1, 0])
    array([1.])

    Args:
        learner: a learner class, such as `offpol_agents.ETD`.
        features: a function from the observation to a vector. By default the observation is the vector.
        initial_weights: (d,) or (K, d). By default the task's, or zeros.
        task: a `TabularTask` whose feature vectors are the observations, for `value_error`.
        prediction_names: for messages, and to tell saved files apart.
        **params: the class's own parameters, such as `alpha` and `lam`.
    """

    def __init__(
        self,
        learner: Any,
        *,
        features: Features | None = None,
        initial_weights: ArrayLike | None = None,
        task: TabularTask | None = None,
        prediction_names: Sequence[str] | None = None,
        **params: Any,
    ) -> None:
        self._method = method_of(learner)
        self.name = self._method.name
        self._params = Params(**self._method.parameters(params, task))
        if features is not None and not callable(features):
            raise ValueError("features must be a function from the observation to a vector; a table goes to gym.make")
        if initial_weights is not None and self._method.least_squares:
            raise ValueError(f"{self.name} solves for its weights, so it takes no initial_weights")
        self._features = features
        self._initial = None if initial_weights is None else checks.finite_array("initial_weights", initial_weights)
        self.steps = 0
        self.task = task
        names = task.prediction_names if task is not None and prediction_names is None else prediction_names
        self.prediction_names = None if names is None else tuple(names)
        self._shape: tuple[int, int] | None = None
        self._observation_shape: Sequence[int] | None = None  # tells a batch from one observation
        self._matrix: Array | None = None
        self._streams: dict[int, Stream] = {}
        self._mismatch = MismatchTest()
        self._no_task = "the env has no task to take true values from"
        if task is not None:
            if features is not None:
                self.task = task = task.with_features([self._encode(obs.copy()) for obs in task.features])
            if self._initial is None and not self._method.least_squares:
                self._initial = task.initial_weights
            self._allocate(*task.initial_weights.shape)

    def __repr__(self) -> str:
        return f"Learner({', '.join([self.name, *(f'{key}={value!r}' for key, value in self.params.items())])})"

    @property
    def params(self) -> dict[str, Any]:
        """The parameters in use, defaults included."""
        return {name: getattr(self._params, name) for name in self._method.defaults}

    @property
    def weights(self) -> Array:
        """A (K, d) copy of the weights. A diverged prediction's row is infinite."""
        return np.where(self._lost[:, None], np.inf, self._solved()) if self.diverged else self._solved().copy()

    @property
    def diverged(self) -> bool:
        """Whether any prediction's weights have passed a norm of 1e15. The others go on learning."""
        return self._shape is not None and bool(self._lost.any())

    def predict(self, obs: Any) -> Array:
        """The K predictions for one observation. NaN where diverged."""
        if self._observation_shape is not None and np.ndim(obs) == len(self._observation_shape) + 1:
            return np.array([self.predict(row) for row in obs])
        weights = self._solved()
        with np.errstate(all="ignore"):
            return np.where(self._lost, np.nan, weights @ self._encode(obs))

    def value_error(self) -> float:
        """The exact value error, weighted by the task's own behaviour. Infinite once diverged."""
        return self._require_task().value_error(self._solved())

    def fixed_point(self) -> Array:
        """The (K, d) weights at which this learner's expected update is zero, under the task's behaviour."""
        return self._method.fixed_point(self._require_task(), vars(self._params))

    def reset(self, stream: int = 0) -> None:
        """Start a new episode: clear the traces and keep the weights."""
        self._streams[checks.integer("stream", stream)] = Stream()

    def update(
        self,
        obs: Any,
        next_obs: Any,
        *,
        cumulants: ArrayLike,
        discounts: ArrayLike,
        target_probs: ArrayLike,
        behavior_prob: float,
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
            interest: each prediction's interest in `obs`.
            terminated, truncated: either ends the episode and clears the traces.
            stream: which copy of the env the step comes from. Each has its own traces.
        """
        stream = checks.integer("stream", stream)
        b = checks.number("behavior_prob", behavior_prob, 0, 1)
        if b == 0:
            raise ValueError("behavior_prob must be above 0 for an action that was taken (is it a log-probability?)")
        given = list(map(checks.array, _COLUMNS, (target_probs, discounts, interest, cumulants)))
        names = self.prediction_names
        count = self._shape[0] if self._shape else len(names) if names else max(1, *(a.size for a in given))
        signals = self._signals([np.full(count, a) if a.ndim == 0 else a for a in given], count, b, terminated)
        x = self._encode(obs)
        x_next = np.zeros_like(x) if terminated else self._encode(next_obs, len(x))
        if self._shape is None:
            self._allocate(count, len(x))
        self._learn(self._streams.setdefault(stream, Stream()), x, x_next, signals)
        if terminated or truncated:
            self.reset(stream)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything learned, traces included, to one `.npz` file, atomically."""
        storage.save(self, path)

    def load(self, path: str | os.PathLike[str]) -> None:
        """Continue from a saved file, with its parameters. A file that doesn't fit changes nothing."""
        storage.restore(self, storage.read(path))

    def _require_task(self) -> TabularTask:
        if self.task is None:
            raise ValueError(f"{self.name} has no exact solution to compare with: {self._no_task}")
        return self.task

    def _allocate(self, predictions: int, size: int) -> None:
        shape = (predictions, size)
        initial = np.zeros(shape) if self._initial is None else self._initial
        self._w, self._h = tables.weight_table("initial_weights", initial, shape), np.zeros(shape)
        self._matrix = least_squares.empty_matrix(*shape) if self._method.least_squares else None
        self._solution: Array | None = None
        self._lost = np.zeros(predictions, dtype=bool)
        self._shape = shape

    def _solved(self) -> Array:
        if self._shape is None:
            raise ValueError(f"{self.name} has no weights yet: their shape comes from the first observation")
        if self._matrix is None:
            return self._w
        if self._solution is None:
            self._solution = np.array(list(map(least_squares.solve, self._matrix, self._h)))
        return self._solution

    def _encode(self, obs: Any, size: int | None = None) -> Array:
        if self._features is None and isinstance(obs, int | np.integer):
            raise ValueError(
                f"the observation {obs} is an index, not a vector: pass features=, such as np.eye(n).__getitem__"
            )
        name = "the observation" if self._features is None else "the result of features="
        x = checks.array(name, obs).ravel() if self._features is None else checks.array(name, self._features(obs))
        size = self._shape[1] if self._shape else size
        if x.ndim != 1 or not x.size or size not in (None, x.size):
            raise ValueError(f"{name} must be a vector of shape ({size or 'd'},), got shape {x.shape}")
        if np.count_nonzero(np.isfinite(x)) < x.size:
            raise ValueError(f"{name} must be finite, got {x}")
        return x

    def _label(self, k: int) -> str:
        return f"prediction {self.prediction_names[k]!r}" if self.prediction_names else f"prediction {k}"

    def _signals(self, columns: Sequence[Any], count: int, b: float, terminated: bool) -> Signals:
        table = self._table(columns, count)[:, :, None]
        pi, discounts = table[0], table[1]
        return Signals(table[2], table[3], 0 * discounts if terminated else discounts, pi / b if b else 0 * pi, pi, b)

    def _table(self, columns: Sequence[Any], count: int) -> Array:
        """A checked (4, K) copy of target_probs, discounts, interest and cumulants."""
        try:
            table = np.array(columns, dtype=np.float64)
            pi, discounts, interest, cumulants = table.tolist()  # lists are checked faster than small arrays
            fractions = pi + discounts
            finite = math.isfinite(sum(fractions + interest + cumulants))
            if len(pi) == count and finite and min(fractions + interest) >= 0 and max(fractions) <= 1:
                return table
        except (TypeError, ValueError):
            pass
        return np.array([self._column(name, value, count) for name, value in zip(_COLUMNS, columns, strict=True)])

    def _column(self, name: str, value: Any, count: int) -> Array:
        column = checks.array(name, value)
        if column.shape != (count,):
            raise ValueError(f"{name} must have shape ({count},), one entry a prediction, got {column.shape}")
        for k, entry in enumerate(column.tolist()):
            hint = " (a probability, not its log)" if name == "target_probs" else ""
            checks.number(f"{name} of {self._label(k)}{hint}", entry, *_COLUMNS[name])
        return column

    @np.errstate(all="ignore")
    def _learn(self, stream: Stream, x: Array, x_next: Array, signals: Signals) -> Transition:
        params = self._params
        if self._matrix is None and callable(params.alpha):
            alpha = checks.number(f"alpha({self.steps})", params.alpha(self.steps), 0)
            params = Params(**{**vars(params), "alpha": alpha})
        traces = stream.traces or self._blank_traces()
        t = Transition(x, x_next, *signals, *stream.previous)
        state = self._method.rule(State(self._w, self._h, *traces), t, params)
        if self._matrix is not None:
            least_squares.accumulate(self._matrix, state, t)
            self._solution = None
        self._w, self._h = state.w, state.h
        stream.traces, stream.previous = state[2:], (*signals[2:], 0.0)
        self.steps += 1
        if self._matrix is not None:
            self._mark_lost(~np.isfinite(self._matrix.sum((1, 2)) + state.h.sum(1)))
        elif not np.vdot(state.w, state.w) <= DIVERGED_NORM**2:
            self._mark_lost(~(np.vecdot(state.w, state.w) <= DIVERGED_NORM**2))
        return t

    def _blank_traces(self) -> tuple[Array, ...]:
        vector, scalar = np.zeros_like(self._w), np.zeros((len(self._w), 1))
        return vector, vector, scalar, scalar

    def _mark_lost(self, lost: Any) -> None:
        known, lost = self.diverged, lost | self._lost
        if lost.any():
            self._lost, self._w = lost, np.where(lost[:, None], np.nan, self._w)
            if not known:
                advice = "A smaller alpha may help. " if self._matrix is None else ""
                message = f"{self.name} diverged at step {self.steps:,}, on {self._label(int(lost.argmax()))}. "
                warnings.warn(f"{message}{advice}Its error now reads inf.", DivergenceWarning, stacklevel=6)
