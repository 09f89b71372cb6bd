"""Replay one recorded run under many parameter settings, and compute each setting's learning curve."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from offpol_agents.core.method import Method
from offpol_agents.core.problem import NARROW
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.job import Scores, StoppedError, bin_edges, final_steps
from offpol_agents.features import SparseVector, Vector
from offpol_agents.rules import Rule
from offpol_agents.study.sweeps.rollouts.multi_setting_model import MultiSettingModel, Settings
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_agents.study.sweeps.rollouts.reference_values import ReferenceValues
from offpol_gym.checks import Array

_CHUNK_STEPS = 128  # steps whose signals are tiled across the settings at once


class ReplayJob(NamedTuple):
    """A job that holds only numbers and the rule, so that a worker needs neither the env nor the feature function."""

    method: Method
    program: Program | None  # the rule's graph, or None to run it on NumPy
    settings: Settings
    recording: Recording
    reference: ReferenceValues  # what errors are measured against

    @property
    def rule(self) -> Rule:
        return self.method.rule


class _Errors(NamedTuple):
    errors: Array  # (settings, checkpoints): infinite from divergence on
    diverged: NDArray[np.bool_]  # (settings,): by the last checkpoint


@np.errstate(all="ignore")
def score(job: ReplayJob, stop: NDArray[np.bool_] | None = None) -> Scores:
    """Learn from the recording under each setting, and score the result.

    The error of each bin of the learning curve is measured once, before its middle step.

    Args:
        job: what to run.
        stop: a flag in an array of one element. Once another thread sets it, this raises `StoppedError`.
    """
    if stop is None:
        stop = np.zeros(1, dtype=bool)
    if job.method.least_squares:
        return _score_least_squares(job, stop)
    steps = len(job.recording.first)
    edges = bin_edges(steps)
    middle_steps = (edges[:-1] + edges[1:] - 1) // 2
    # The extra checkpoint at the end only finds divergence in the last half bin.
    errors, diverged = _errors_at(job, [*middle_steps.tolist(), steps], stop)
    curves = errors[:, :-1]
    curves[diverged, -1] = np.inf

    widths = np.diff(edges)
    is_final = edges[:-1] >= steps - final_steps(steps)
    auc = np.average(curves, 1, widths)
    final = np.average(curves[:, is_final], 1, widths[is_final])
    return Scores(
        runs=np.stack([auc, final, diverged], 1)[..., None],
        curves=np.stack([curves, np.zeros_like(curves)], 1),  # one run has no spread
    )


def _score_least_squares(job: ReplayJob, stop: NDArray[np.bool_]) -> Scores:
    """Least squares runs one setting at a time, and is solved once, at the end. So it has no curve and no AUC."""
    steps = len(job.recording.first)
    results = [_errors_at(job._replace(settings=[setting]), [steps], stop) for setting in job.settings]
    final = np.array([result.errors.item() for result in results])
    auc = np.full_like(final, np.nan)
    num_bins = len(bin_edges(steps)) - 1
    return Scores(
        runs=np.stack([auc, final, np.isinf(final)], 1)[..., None],
        curves=np.full((len(final), 2, num_bins), np.nan),
    )


def _errors_at(job: ReplayJob, checkpoints: list[int], stop: NDArray[np.bool_]) -> _Errors:
    """Learn from the recording, and measure each setting's error after each of these numbers of steps."""
    recording = job.recording
    reference = job.reference
    model = MultiSettingModel(job.method, job.program, job.settings, count=recording.signals.shape[2])
    if isinstance(recording.features, csr_array):
        if recording.features.shape[1] <= NARROW:
            recording = recording._replace(features=recording.features.toarray())
        elif model.stepper.inactive_feature_updates is not None:
            # The rule does not depend on features that are never on.
            recording, reference = _without_unused_features(recording, reference)
    model.initialize(recording.features.shape[1], None if job.method.least_squares else recording.initial)

    transitions = _transitions(recording, len(job.settings), stop)
    errors = np.full((len(job.settings), len(checkpoints)), np.inf)
    for index, checkpoint in enumerate(checkpoints):
        for is_first, x, x_next, signals in itertools.islice(transitions, checkpoint - model.steps):
            if is_first:
                model.reset(0)
            model.learn(0, x, x_next, signals)
        diverged = model.diverged_settings()
        if diverged.all():
            break
        errors[:, index] = np.where(diverged, np.inf, reference.errors(model.weights(quietly=True).T))
    return _Errors(errors, model.diverged_settings())


def _without_unused_features(recording: Recording, reference: ReferenceValues) -> tuple[Recording, ReferenceValues]:
    """Drop the features that are never on. Most hashed tiles never are, yet each takes a weight for each setting."""
    used = np.union1d(recording.features.indices, reference.features.indices)
    used = np.union1d(used, [0])  # so that there is at least one

    def restricted(table: csr_array) -> csr_array:
        return csr_array((table.data, used.searchsorted(table.indices), table.indptr), (table.shape[0], len(used)))

    initial = None if recording.initial is None else recording.initial[:, used]
    return (
        recording._replace(features=restricted(recording.features), initial=initial),
        reference._replace(features=restricted(reference.features)),
    )


def _feature_vectors(table: Array | csr_array) -> Iterator[Vector]:
    """The rows of a recording's features."""
    if isinstance(table, np.ndarray):
        yield from table
        return
    indices = table.indices.astype(np.int64)
    values = table.data
    size = table.shape[1]
    for start, end in itertools.pairwise(table.indptr.tolist()):
        x = SparseVector.__new__(SparseVector)  # skip the checks, which it passed when it was recorded
        x.__setstate__((indices[start:end], values[start:end], size))
        yield x


def _transitions(
    recording: Recording, num_settings: int, stop: NDArray[np.bool_]
) -> Iterator[tuple[bool, Vector, Vector | None, Array]]:
    """For each step: whether it begins an episode, x, x′, and its signals, repeated for every setting."""
    vectors = _feature_vectors(recording.features)
    x_next = None
    for start in range(0, len(recording.first), _CHUNK_STEPS):
        if stop[0]:
            raise StoppedError
        chunk = slice(start, start + _CHUNK_STEPS)
        tiled_signals = np.ascontiguousarray(np.tile(recording.signals[chunk], num_settings))
        steps = zip(recording.first[chunk], recording.terminated[chunk], tiled_signals, strict=True)
        for is_first, terminated, signals in steps:
            x = next(vectors) if is_first else x_next
            assert x is not None  # a termination is always followed by a first step
            x_next = None if terminated else next(vectors)
            yield is_first, x, x_next, signals
