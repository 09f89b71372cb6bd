"""Per-decision importance sampling, plain and self-normalised (Precup, Sutton and Singh, 2000)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.diagnostics.weights import WeightDiagnosis
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights
from offpol_agents.evaluation.weights.products import WeightedSteps
from offpol_gym.checks import Array


class ImportanceSampling(NamedTuple):
    """The mean over the episodes of Σₜ wₜΓₜRₜ, where w multiplies the ratios so far, and Γ the discounts."""

    weights: ImportanceWeights
    diagnoses: Sequence[WeightDiagnosis]

    def estimate(self, scan: LogScan) -> list[Estimate]:
        sums = self.weights.sums
        return [
            diagnosis.judged(
                Estimate(*sums.mean_and_influences(returns), 0.0, []), scan.confidence, self_normalized=False
            )
            for returns, diagnosis in zip(sums.returns, self.diagnoses, strict=True)
        ]


class WeightedImportanceSampling(NamedTuple):
    """The sum over t of the mean of ΓₜRₜ under the weights wₜ. An episode that has ended keeps its last weight."""

    weights: ImportanceWeights
    diagnoses: Sequence[WeightDiagnosis]

    def estimate(self, scan: LogScan) -> list[Estimate]:
        sums = self.weights.sums
        mean_rewards = sums.normalized(sums.reward)
        inverse_normalizers = sums.normalized(np.ones_like(mean_rewards))
        all_influences = self.weights.total(_influences, mean_rewards, inverse_normalizers)
        return [
            diagnosis.judged(Estimate(float(rewards.sum()), influences, 0.0, []), scan.confidence, self_normalized=True)
            for rewards, influences, diagnosis in zip(mean_rewards, all_influences, self.diagnoses, strict=True)
        ]


def _influences(batch: WeightedSteps, mean_rewards: Array, inverse_normalizers: Array) -> Array:
    rewards = batch.discounting * batch.steps.cumulants * inverse_normalizers[:, batch.ages]
    return batch.by_cluster(batch.weights * (rewards - with_padding(batch, mean_rewards * inverse_normalizers)))


def with_padding(batch: WeightedSteps, by_age: Array) -> Array:
    """(K, n): each step's entry of a (K, T) array. An episode's last step also gets all the later entries."""
    from_here_on = by_age[:, ::-1].cumsum(1)[:, ::-1]
    return np.where(batch.last, from_here_on[:, batch.ages], by_age[:, batch.ages])
