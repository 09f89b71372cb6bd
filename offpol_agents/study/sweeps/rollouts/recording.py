"""The steps of one run, as a learner's wrapper would receive them."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from offpol_agents.core.trace_store import Position, Stream
from offpol_agents.features import Vector
from offpol_agents.features.sparse import from_dense
from offpol_agents.study.sweeps.rollouts.snapshots import World
from offpol_agents.wrappers import TD
from offpol_agents.wrappers.loop import follow_behavior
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


class Recorder:
    """A learner's wrapper that writes each step down in place of learning it. So its checks and loop are `run`'s."""

    def __init__(self, world: World, seed: int, sparse: bool) -> None:
        wrapper = TD(world.env, alpha=0.0, features=world.features)
        wrapper.learner.name = "sweep"
        self.task = wrapper.learner.task
        self._core, self._sparse = wrapper.learner.core, sparse
        self._core.learn = self._write  # type: ignore[method-assign]
        self._vectors: list[Vector] = []
        self._first: list[bool] = []
        self._terminated: list[bool] = []
        self._signals: list[Array] = []
        self._steps = follow_behavior(wrapper, seed)

    @property
    def no_task(self) -> str | None:
        """Why the learner has no task, if it has none. It drops `task` as soon as a step departs from it."""
        return self._core.no_task if self._core.task is None else None

    @property
    def position(self) -> Position:
        position = self._core.stream(0).position
        assert position is not None  # the loop resets the env as soon as an episode ends
        return position

    def advance(self, steps: int) -> None:
        for _ in range(steps):
            next(self._steps)

    def _write(self, stream: Stream, x: Vector, x_next: Vector | None, now: Array) -> None:
        first, stream.previous = stream.previous is None, now
        if first:
            self._keep(x)
        if x_next is not None:
            self._keep(x_next)
        self._first.append(first)
        self._terminated.append(x_next is None)
        self._signals.append(now)

    def _keep(self, x: Vector) -> None:
        self._vectors.append(from_dense(x) if self._sparse else np.array(x))

    def recording(self) -> Recording:
        features = sparse_rows(self._vectors) if self._sparse else np.array(self._vectors)
        initial = self.task.initial_weights if self.task is not None and self.task.initial_weights.any() else None
        return Recording(features, np.array(self._first), np.array(self._terminated), np.array(self._signals), initial)


def record(world: World, seed: int, steps: int, sparse: bool) -> Recording:
    recorder = Recorder(world, seed, sparse)
    recorder.advance(steps)
    return recorder.recording()
