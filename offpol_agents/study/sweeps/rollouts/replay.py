"""Learn from one recorded run under many settings, and score them."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from offpol_agents.core.linear_model import NARROW
from offpol_agents.core.method import Method
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.job import Scores, StoppedError, bin_edges, final_steps
from offpol_agents.features import SparseVector, Vector
from offpol_agents.rules import Rule
from offpol_agents.study.sweeps.rollouts.columns import Columns, Settings
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_agents.study.sweeps.rollouts.sample import ReferenceValues
from offpol_gym.checks import Array

_STRETCH = 128  # steps whose signals are spread over the columns at once


class Replay(NamedTuple):
    """A job that holds only numbers and the rule, so that a worker needs neither the env nor the features."""

    method: Method
    program: Program | None  # None for NumPy
    settings: Settings
    recording: Recording
    yardstick: ReferenceValues

    @property
    def rule(self) -> Rule:
        return self.method.rule


@np.errstate(all="ignore")
def score(job: Replay, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Each bin's error is the one before its middle step. Least squares is solved once, at the end."""
    steps = len(job.recording.first)
    edges, stop = bin_edges(steps), np.zeros(1, dtype=bool) if stop is None else stop
    if job.method.least_squares:
        final = np.concatenate([_errors(job._replace(settings=[s]), [steps], stop)[0] for s in job.settings])[:, 0]
        runs = np.stack([np.full_like(final, np.nan), final, np.isinf(final)], 1)
        return Scores(runs[..., None], np.full((len(final), 2, len(edges) - 1), np.nan))
    errors, diverged = _errors(job, [*((edges[:-1] + edges[1:] - 1) // 2).tolist(), steps], stop)
    curves, widths = errors[:, :-1], np.diff(edges)
    curves[diverged, -1] = np.inf
    last = edges[:-1] >= steps - final_steps(steps)
    auc, final = np.average(curves, 1, widths), np.average(curves[:, last], 1, widths[last])
    return Scores(np.stack([auc, final, diverged], 1)[..., None], np.stack([curves, np.zeros_like(curves)], 1))


def _errors(job: Replay, times: list[int], stop: NDArray[np.bool_]) -> tuple[Array, NDArray[np.bool_]]:
    """The (settings, times) errors after so many steps, and which settings have diverged by the last."""
    core = Columns(job.method, job.program, job.settings, job.recording.signals.shape[2])
    recording, yardstick = job.recording, job.yardstick
    if isinstance(recording.features, csr_array):
        if recording.features.shape[1] <= NARROW:
            recording = recording._replace(features=recording.features.toarray())
        elif core.stepper.idle_changes is not None:
            recording, yardstick = _without_unused_features(recording, yardstick)
    core.begin(recording.features.shape[1], None if job.method.least_squares else recording.initial)
    steps = _steps(recording, len(job.settings), stop)
    errors = np.full((len(job.settings), len(times)), np.inf)
    for index, time in enumerate(times):
        for first, x, x_next, now in itertools.islice(steps, time - core.steps):
            if first:
                core.reset(0)
            core.learn(0, x, x_next, now)
        diverged = core.diverged()
        if diverged.all():
            break
        errors[:, index] = np.where(diverged, np.inf, yardstick.errors(core.weights(quietly=True).T))
    return errors, core.diverged()


def _without_unused_features(recording: Recording, yardstick: ReferenceValues) -> tuple[Recording, ReferenceValues]:
    """Most hashed tiles are never active, and would take a row for every setting."""
    used = np.union1d(np.union1d(recording.features.indices, yardstick.features.indices), [0])

    def narrowed(table: Any) -> Any:
        return csr_array((table.data, used.searchsorted(table.indices), table.indptr), (table.shape[0], len(used)))

    initial = None if recording.initial is None else recording.initial[:, used]
    return (
        recording._replace(features=narrowed(recording.features), initial=initial),
        yardstick._replace(features=narrowed(yardstick.features)),
    )


def _vectors(table: Any) -> Iterator[Vector]:
    if not isinstance(table, csr_array):
        yield from table
        return
    indices, values, size = table.indices.astype(np.int64), table.data, table.shape[1]
    for start, stop in itertools.pairwise(table.indptr.tolist()):
        x = SparseVector.__new__(SparseVector)  # it was checked when it was recorded
        x.__setstate__((indices[start:stop], values[start:stop], size))
        yield x


def _steps(recording: Recording, settings: int, stop: NDArray[np.bool_]) -> Iterator[tuple[bool, Any, Any, Array]]:
    """Whether each step begins an episode, its x and x′, and its signals for every column."""
    vectors, x_next = _vectors(recording.features), None
    for begin in range(0, len(recording.first), _STRETCH):
        if stop[0]:
            raise StoppedError
        part = slice(begin, begin + _STRETCH)
        signals = np.ascontiguousarray(np.tile(recording.signals[part], settings))
        for first, last, now in zip(recording.first[part], recording.terminated[part], signals, strict=True):
            x = next(vectors) if first else x_next
            x_next = None if last else next(vectors)
            yield first, x, x_next, now
