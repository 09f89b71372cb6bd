"""Record the transitions of one run of the behavior policy, just as a learner would receive them."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from offpol_agents.core.problem import Position, PredictionProblem
from offpol_agents.features import Vector
from offpol_agents.features.sparse import from_dense
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.feeder import EnvProblem, TransitionFeeder
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures
from offpol_agents.wrappers.feeding import FeedingWrapper, require_predictions
from offpol_agents.wrappers.loop import behavior_steps
from offpol_gym.checks import Array


class Recording(NamedTuple):
    """The transitions of one run, as arrays.

    `features` has one row for each visit to a state, in order: x on an episode's first step, and then each x′.
    """

    features: Any  # (visits, d), in a dense or a CSR array
    first: NDArray[np.bool_]  # (steps,): whether the step begins an episode
    terminated: NDArray[np.bool_]  # (steps,): whether it terminates, and so has no x′
    signals: Array  # (steps, rows, K), as in `offpol_agents.signals`
    initial: Array | None  # the (K, d) initial weights of the env's task, or None for zeros


def sparse_rows(vectors: Sequence[Vector]) -> csr_array:
    """Stack feature vectors, dense or sparse, as the rows of a sparse matrix."""
    rows = [from_dense(x) for x in vectors]
    values = np.concatenate([x.values for x in rows])
    indices = np.concatenate([x.indices for x in rows])
    row_starts = np.cumsum([0, *(len(x.indices) for x in rows)])
    return csr_array((values, indices, row_starts), (len(rows), rows[0].size))


def digest(*tables: NDArray[Any] | csr_array) -> str:
    """Hash dense and sparse arrays. Their mantissas are rounded to single precision, so the last bits don't count."""
    sha = hashlib.sha256()
    for table in tables:
        numbers = table.data if isinstance(table, csr_array) else table
        mantissas, exponents = np.frexp(np.asarray(numbers, dtype=float))
        sha.update(repr(table.shape).encode() + mantissas.astype("<f4").tobytes() + exponents.astype("<i4").tobytes())
        if isinstance(table, csr_array):
            sha.update(table.indices.astype("<i8").tobytes() + table.indptr.astype("<i8").tobytes())
    return sha.hexdigest()[:16]


def digest_of(recording: Recording) -> str:
    """Hash a recording's transitions."""
    return digest(recording.features, recording.first, recording.terminated, recording.signals)


class _TransitionList:
    """A `TransitionSink` that keeps one stream's transitions. Each state's features are kept once."""

    def __init__(self, sparse: bool) -> None:
        self.vectors: list[Vector] = []
        self.first: list[bool] = []
        self.terminated: list[bool] = []
        self.signals: list[Array] = []
        self.sparse = sparse
        self._is_first = True

    def allocate(self, count: int, size: int) -> None:
        """The lists grow as they need to."""

    def reset(self, stream: int) -> None:
        self._is_first = True

    def learn(self, stream: int, x: Vector, x_next: Vector | None, signals: Array) -> None:
        if self._is_first:
            self._keep(x)
        if x_next is not None:
            self._keep(x_next)
        self.first.append(self._is_first)
        self.terminated.append(x_next is None)
        self.signals.append(signals)
        self._is_first = False

    def _keep(self, x: Vector) -> None:
        self.vectors.append(from_dense(x) if self.sparse else np.array(x))


class Recorder:
    """Follows the behavior policy and records the transitions, with the same loop and checks as `run`.

    Args:
        env_with_features: the env and its features.
        seed: the run's random seed.
        sparse: keep the features as sparse vectors.

    Attributes:
        task: the env's task with these features, as it was before the first step, or None.
    """

    def __init__(self, env_with_features: EnvWithFeatures, seed: int, sparse: bool) -> None:
        require_predictions(env_with_features.env)
        env = EnvHandle.of(env_with_features.env)
        self._problem = PredictionProblem("sweep", *EnvProblem.of(env, env_with_features.features))
        self._transitions = _TransitionList(sparse)
        feeder = TransitionFeeder(self._transitions, self._problem, env)
        self.task = self._problem.task
        self._steps = behavior_steps(FeedingWrapper(env_with_features.env, feeder), self._problem, seed)

    @property
    def no_task(self) -> str | None:
        """Why there is no task, if there is none. A task is dropped as soon as a step does not match it."""
        return self._problem.no_task if self._problem.task is None else None

    @property
    def position(self) -> Position:
        """The state that the env is in. There always is one, since the loop resets as soon as an episode ends."""
        return self._problem.positions[0]

    def advance(self, steps: int) -> None:
        """Take and record so many steps."""
        for _ in range(steps):
            next(self._steps)

    def recording(self) -> Recording:
        """The steps so far."""
        transitions = self._transitions
        initial = None
        if self.task is not None and self.task.initial_weights.any():
            initial = self.task.initial_weights
        return Recording(
            features=sparse_rows(transitions.vectors) if transitions.sparse else np.array(transitions.vectors),
            first=np.array(transitions.first),
            terminated=np.array(transitions.terminated),
            signals=np.array(transitions.signals),
            initial=initial,
        )


def record(env_with_features: EnvWithFeatures, seed: int, steps: int, sparse: bool) -> Recording:
    """Record a run of so many steps. The other arguments are those of `Recorder`."""
    recorder = Recorder(env_with_features, seed, sparse)
    recorder.advance(steps)
    return recorder.recording()
