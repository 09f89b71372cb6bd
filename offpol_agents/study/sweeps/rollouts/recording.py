"""The steps of one run, as a learner's wrapper would receive them."""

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
from offpol_agents.study.sweeps.rollouts.snapshots import World
from offpol_agents.wrappers.feeding import FeedingWrapper, require_predictions
from offpol_agents.wrappers.loop import behavior_steps
from offpol_gym.checks import Array


class Recording(NamedTuple):
    features: Any  # a row for each state that was visited, in order, in a dense or a CSR array
    first: NDArray[np.bool_]  # (steps,): whether the step begins an episode
    terminated: NDArray[np.bool_]  # (steps,): whether it has no x′
    signals: Array  # (steps, COLUMNS, K)
    initial: Array | None  # (K, d) weights, if the env's task has any


def sparse_rows(vectors: Sequence[Vector]) -> Any:
    rows = [from_dense(x) for x in vectors]
    values, indices = np.concatenate([x.values for x in rows]), np.concatenate([x.indices for x in rows])
    return csr_array((values, indices, np.cumsum([0, *(len(x.indices) for x in rows)])), (len(rows), rows[0].size))


def digest(*tables: Any) -> str:
    """A hash of dense and sparse arrays, which ignores the last bits of their numbers."""
    found = hashlib.sha256()
    for table in tables:
        numbers = table.data if isinstance(table, csr_array) else table
        mantissas, exponents = np.frexp(np.asarray(numbers, dtype=float))
        found.update(repr(table.shape).encode() + mantissas.astype("<f4").tobytes() + exponents.astype("<i4").tobytes())
        if isinstance(table, csr_array):
            found.update(table.indices.astype("<i8").tobytes() + table.indptr.astype("<i8").tobytes())
    return found.hexdigest()[:16]


def digest_of(recording: Recording) -> str:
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
        world: the env and its features.
        seed: of the run.
        sparse: keep the features as sparse vectors.

    Attributes:
        task: the env's, with these features, as it was before the first step.
    """

    def __init__(self, world: World, seed: int, sparse: bool) -> None:
        require_predictions(world.env)
        env = EnvHandle.of(world.env)
        self._problem = PredictionProblem("sweep", *EnvProblem.of(env, world.features))
        self._transitions = _TransitionList(sparse)
        feeder = TransitionFeeder(self._transitions, self._problem, env)
        self.task = self._problem.task
        self._steps = behavior_steps(FeedingWrapper(world.env, feeder), self._problem, seed)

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
        kept = self._transitions
        has_initial_weights = self.task is not None and self.task.initial_weights.any()
        return Recording(
            features=sparse_rows(kept.vectors) if kept.sparse else np.array(kept.vectors),
            first=np.array(kept.first),
            terminated=np.array(kept.terminated),
            signals=np.array(kept.signals),
            initial=self.task.initial_weights if self.task and has_initial_weights else None,
        )


def record(world: World, seed: int, steps: int, sparse: bool) -> Recording:
    recorder = Recorder(world, seed, sparse)
    recorder.advance(steps)
    return recorder.recording()
