"""The behaviour's probabilities: the log's own, or else estimates of them."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from offpol_agents.evaluation.linear import plan
from offpol_agents.evaluation.linear.action_features import features_for
from offpol_agents.evaluation.linear.density_ratio import DensityRatioClassifier
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.steps import in_chunks
from offpol_agents.evaluation.scan.targets import BasisTargets
from offpol_agents.evaluation.weights.propensities import PropensityModel
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

_MIN_EXPECTED_STEPS = 5  # an action that the target would have taken this often is missing, and not just rare
_NEVER = 0.002  # an estimated probability, over the target's, below which the behaviour does not take an action
_CHECKED_ROWS = 20_000
_CHUNK_ROWS = 4096


class Behavior(Protocol):
    def complete(self, steps: Steps, folds: Indices) -> Steps:
        """The steps, such that `importance_ratios` works on them. `folds` is for cross-fitting."""

    def unsupported(self, scan: LogScan) -> Array:
        """(K,): the chance, in one step, that the target takes an action that the behaviour seems never to take."""


class LoggedProbabilities:
    def complete(self, steps: Steps, folds: Indices) -> Steps:
        return steps

    def unsupported(self, scan: LogScan) -> Array:
        steps = scan.sample.steps
        if not isinstance(scan.targets, BasisTargets):
            return _on_missing_actions(steps)
        basis = scan.targets.basis
        found = []
        for draws in steps.draws:
            seen = features_for(basis, steps.actions, draws)
            outside = np.count_nonzero(seen.unreached(draws) | seen.beyond(draws))
            found.append(outside / len(draws) if outside >= _MIN_EXPECTED_STEPS * basis.space.size else 0.0)
        return np.array(found)


def _on_missing_actions(steps: Steps) -> Array:
    expected = np.bincount(steps.obs_index, minlength=len(steps.observations)) @ steps.targets
    missing = (np.bincount(steps.actions, minlength=expected.shape[1]) == 0) & (expected >= _MIN_EXPECTED_STEPS)
    return (expected * missing).sum(1) / len(steps.obs_index)


class EstimatedProbabilities:
    """From a cross-fitted classifier, for actions that can be counted."""

    def __init__(self, scan: LogScan) -> None:
        self._model = PropensityModel(scan)

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        taken = [
            probabilities[np.arange(len(chunk.obs_index)), chunk.actions]
            for chunk, probabilities in self._all(steps, folds)
        ]
        return steps._replace(piece=steps.piece._replace(behavior_probs=np.concatenate(taken)))

    def unsupported(self, scan: LogScan) -> Array:
        steps = next(in_chunks(scan.sample.steps, _CHECKED_ROWS))
        found = np.zeros(scan.count)
        for chunk, probabilities in self._all(steps, scan.sample.folds):
            for k, policy in enumerate(chunk.targets):
                found[k] += (policy[chunk.obs_index] * (probabilities < _NEVER * policy[chunk.obs_index])).sum()
        return np.maximum(found / len(steps.obs_index), _on_missing_actions(scan.sample.steps))

    def _all(self, steps: Steps, folds: Indices) -> Iterator[tuple[Steps, Array]]:
        """Chunks of the steps, each with the (n, A) probabilities of all actions."""
        for index, chunk in enumerate(in_chunks(steps, _CHUNK_ROWS)):
            yield chunk, self._model(chunk.piece, folds[index * _CHUNK_ROWS :][: len(chunk.obs_index)])


class EstimatedRatios:
    """From a density-ratio classifier for each prediction, for actions that are too many to count."""

    def __init__(self, scan: LogScan, targets: BasisTargets) -> None:
        cells = plan.regions(scan, targets.actions)
        self._classifiers: Sequence[DensityRatioClassifier] = [
            DensityRatioClassifier(targets.basis, cells, scan.sampled_steps, k) for k in range(scan.count)
        ]

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        """The ratio stands in for the target's density, and 1 for the behaviour's."""
        ratios = np.hstack([[each(chunk) for each in self._classifiers] for chunk in in_chunks(steps, _CHUNK_ROWS)])
        piece = steps.piece._replace(behavior_probs=np.ones(len(steps.obs_index)))
        return steps._replace(piece=piece, log_targets=np.log(np.maximum(ratios, 1e-300)))

    def unsupported(self, scan: LogScan) -> Array:
        return np.array(
            [each.unreached + each.compare(scan.sampled_steps).uncovered.mean() for each in self._classifiers]
        )


def behavior_of(scan: LogScan) -> Behavior:
    if scan.log.has_probabilities:
        return LoggedProbabilities()
    if isinstance(scan.targets, BasisTargets):
        return EstimatedRatios(scan, scan.targets)
    return EstimatedProbabilities(scan)
