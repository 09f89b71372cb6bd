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
    """Per-decision importance sampling: the mean over the episodes of Σₜ wₜΓₜRₜ.

    w is the product of the ratios so far, and Γ that of the discounts.
    """

    weights: ImportanceWeights
    diagnoses: Sequence[WeightDiagnosis]

    def estimate(self, scan: LogScan) -> list[Estimate]:
        sums = self.weights.sums
        estimates = []
        for returns, diagnosis in zip(sums.returns, self.diagnoses, strict=True):
            value, influences = sums.mean_and_influences(returns)
            estimate = Estimate(value, influences, bias_bound=0.0, doubts=[])
            estimates.append(diagnosis.with_checks(estimate, scan.confidence, self_normalized=False))
        return estimates


class WeightedImportanceSampling(NamedTuple):
    """Weighted per-decision importance sampling: the sum over t of the mean of ΓₜRₜ under the weights wₜ.

    An episode that has ended keeps its last weight.
    """

    weights: ImportanceWeights
    diagnoses: Sequence[WeightDiagnosis]

    def estimate(self, scan: LogScan) -> list[Estimate]:
        sums = self.weights.sums
        mean_rewards = sums.normalized(sums.reward)
        inverse_normalizers = sums.normalized(np.ones_like(mean_rewards))
        all_influences = self.weights.total(_influences, mean_rewards, inverse_normalizers)
        estimates = []
        for rewards, influences, diagnosis in zip(mean_rewards, all_influences, self.diagnoses, strict=True):
            estimate = Estimate(float(rewards.sum()), influences, bias_bound=0.0, doubts=[])
            estimates.append(diagnosis.with_checks(estimate, scan.confidence, self_normalized=True))
        return estimates


def _influences(batch: WeightedSteps, mean_rewards: Array, inverse_normalizers: Array) -> Array:
    """Sum one batch's influences on the weighted estimate by cluster, from the delta method for each ratio of sums."""
    rewards = batch.discounting * batch.steps.cumulants * inverse_normalizers[:, batch.ages]
    return batch.by_cluster(batch.weights * (rewards - with_padding(batch, mean_rewards * inverse_normalizers)))


def with_padding(batch: WeightedSteps, by_age: Array) -> Array:
    """Look up each step's entry of a (K, T) array by its age, which gives (K, n).

    An episode's last step also gets all the later entries, as if the episode were padded to length T.
    """
    suffix_sums = by_age[:, ::-1].cumsum(1)[:, ::-1]
    return np.where(batch.last, suffix_sums[:, batch.ages], by_age[:, batch.ages])
