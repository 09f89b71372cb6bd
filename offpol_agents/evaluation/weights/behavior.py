"""The behavior policy's probabilities: those in the log, or else estimates of them."""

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

_MIN_EXPECTED_STEPS = 5  # an unlogged action is missing, and not just rare, if the target would take it this often
_MIN_RELATIVE_PROBABILITY = 0.002  # where the estimated b is below this times π, the behavior never takes the action
_CHECKED_ROWS = 20_000
_CHUNK_ROWS = 4096


class Behavior(Protocol):
    """A source of behavior probabilities for a log's steps."""

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        """Fill in what `importance_ratios` needs. `folds` gives each step's fold, for cross-fitting."""

    def unsupported(self, scan: LogScan) -> Array:
        """Return the (K,) chances per step that a target takes an action that the behavior seems never to take."""


class LoggedProbabilities:
    """The behavior probabilities that the log itself holds."""

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        return steps

    def unsupported(self, scan: LogScan) -> Array:
        steps = scan.sample.steps
        if not isinstance(scan.targets, BasisTargets):
            return _mass_on_unlogged_actions(steps)
        basis = scan.targets.basis
        shares = []
        for draws in steps.draws:
            support = features_for(basis, steps.actions, draws)
            outside = np.count_nonzero(support.unreached(draws) | support.beyond(draws))
            shares.append(outside / len(draws) if outside >= _MIN_EXPECTED_STEPS * basis.space.size else 0.0)
        return np.array(shares)


def _mass_on_unlogged_actions(steps: Steps) -> Array:
    """Return the (K,) mean target probability of the actions that none of the steps takes."""
    expected = np.bincount(steps.obs_index, minlength=len(steps.observations)) @ steps.targets
    missing = (np.bincount(steps.actions, minlength=expected.shape[1]) == 0) & (expected >= _MIN_EXPECTED_STEPS)
    return (expected * missing).sum(1) / len(steps.obs_index)


class EstimatedProbabilities:
    """Behavior probabilities from a cross-fitted classifier, for countable actions."""

    def __init__(self, scan: LogScan) -> None:
        self._model = PropensityModel(scan)

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        taken = [
            probabilities[np.arange(len(chunk.obs_index)), chunk.actions]
            for chunk, probabilities in self._probabilities_by_chunk(steps, folds)
        ]
        return steps._replace(piece=steps.piece._replace(behavior_probs=np.concatenate(taken)))

    def unsupported(self, scan: LogScan) -> Array:
        steps = next(in_chunks(scan.sample.steps, _CHECKED_ROWS))
        totals = np.zeros(scan.num_predictions)
        for chunk, probabilities in self._probabilities_by_chunk(steps, scan.sample.folds):
            for k, policy in enumerate(chunk.targets):
                totals[k] += (
                    policy[chunk.obs_index] * (probabilities < _MIN_RELATIVE_PROBABILITY * policy[chunk.obs_index])
                ).sum()
        return np.maximum(totals / len(steps.obs_index), _mass_on_unlogged_actions(scan.sample.steps))

    def _probabilities_by_chunk(self, steps: Steps, folds: Indices) -> Iterator[tuple[Steps, Array]]:
        """Yield chunks of the steps, each with the (n, A) estimated probabilities of all actions."""
        for index, chunk in enumerate(in_chunks(steps, _CHUNK_ROWS)):
            yield chunk, self._model(chunk.piece, folds[index * _CHUNK_ROWS :][: len(chunk.obs_index)])


class EstimatedRatios:
    """Importance ratios from a density-ratio classifier for each prediction, for actions too many to count."""

    def __init__(self, scan: LogScan, targets: BasisTargets) -> None:
        cells = plan.coarse_basis(scan, targets.num_actions)
        self._classifiers: Sequence[DensityRatioClassifier] = [
            DensityRatioClassifier(targets.basis, cells, scan.sampled_steps, k) for k in range(scan.num_predictions)
        ]

    def complete(self, steps: Steps, folds: Indices) -> Steps:
        """Store each estimated ratio as the target's density, and 1 as the behavior's."""
        ratios = np.hstack(
            [[classifier(chunk) for classifier in self._classifiers] for chunk in in_chunks(steps, _CHUNK_ROWS)]
        )
        piece = steps.piece._replace(behavior_probs=np.ones(len(steps.obs_index)))
        return steps._replace(piece=piece, log_targets=np.log(np.maximum(ratios, 1e-300)))

    def unsupported(self, scan: LogScan) -> Array:
        return np.array(
            [
                classifier.unreached + classifier.compare(scan.sampled_steps).uncovered.mean()
                for classifier in self._classifiers
            ]
        )


def behavior_of(scan: LogScan) -> Behavior:
    """Use the log's probabilities if it has them, and otherwise fit the estimator that suits its actions."""
    if scan.log.has_probabilities:
        return LoggedProbabilities()
    if isinstance(scan.targets, BasisTargets):
        return EstimatedRatios(scan, scan.targets)
    return EstimatedProbabilities(scan)
