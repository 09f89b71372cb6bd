"""The doubly robust estimator (Dudík, Langford and Li, 2011; Jiang and Li, 2016), cross-fitted over episodes.

It is importance sampling plus control variates, which have mean 0 whatever the model is. Their coefficients are fitted
to minimise the variance, so a poor model is left out, and the estimate is about as good as weighted importance sampling
at worst. Where an episode was cut short, the model also supplies the value of what would have followed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.diagnostics.weights import WeightDiagnosis
from offpol_agents.evaluation.estimators.importance_sampling import with_padding
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.models.base import CrossFitted, States
from offpol_agents.evaluation.scan.additive import Additive
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import folds_of
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights
from offpol_agents.evaluation.weights.products import WeightedSteps
from offpol_gym.checks import Array

_MIN_CLUSTERS = 20  # with fewer, the control variates' coefficients are not fitted
_NEGLIGIBLE_CUT_MASS = 0.01  # a share of the discounted return; the end of any log cuts one episode short
_MAX_LEVERAGE = 0.9
_ROUNDING = 1e-10


@dataclass
class _ControlVariates(Additive):
    """The terms that are added to importance sampling, summed by prediction and by cluster of episodes.

    Each is (K, CLUSTERS): see `scan/episodes.py`. w and Γ are as in `WeightedSteps`.
    """

    model: Array  # Σ Γₜ(wₜ₋₁V(sₜ) - wₜQ(sₜ, aₜ))
    constant: Array  # the same for a model that is 1 everywhere
    weighted_means: Array  # Σ wₜ times the weighted mean of ΓₜRₜ over all episodes
    bootstrap: Array  # the weighted value of the states in which episodes were cut short

    @classmethod
    def of(
        cls, batch: WeightedSteps, model: CrossFitted, mean_rewards: Array, horizon: int | None
    ) -> "_ControlVariates":
        """Sum the terms over one batch.

        Args:
            batch: the weighted steps.
            model: the cross-fitted action values.
            mean_rewards: (K, T), the weighted mean of ΓₜRₜ at each age.
            horizon: the most steps in a return, or None for no limit.
        """
        steps = batch.steps
        inputs = model.encode(steps.observations)
        folds = folds_of(steps.piece.episode, batch.ages)
        state_weights = batch.discounting * batch.earlier_weights
        action_weights = batch.discounting * batch.weights
        cut_weights = batch.cut_discounting * batch.weights
        corrections, bootstraps = np.zeros((2, *state_weights.shape))
        for k in range(len(state_weights)):
            states = States.of(inputs, steps, k, batch.ages, horizon)
            corrections[k] = state_weights[k] * model.state_values(k, states, folds, state_weights[k] > 0)
            corrections[k] -= action_weights[k] * model.action_values(
                k, states, steps.actions, folds, action_weights[k] > 0
            )
            bootstraps[k] = cut_weights[k] * model.state_values(k, states.following(steps), folds, cut_weights[k] > 0)
        return cls(
            model=batch.by_cluster(corrections),
            constant=batch.by_cluster(state_weights - action_weights),
            weighted_means=batch.by_cluster(batch.weights * with_padding(batch, mean_rewards)),
            bootstrap=batch.by_cluster(bootstraps),
        )


class DoublyRobust(NamedTuple):
    """The doubly robust estimator: per-decision importance sampling, with a model of Q as a control variate."""

    weights: ImportanceWeights
    diagnoses: Sequence[WeightDiagnosis]
    model: CrossFitted

    def estimate(self, scan: LogScan) -> list[Estimate]:
        sums = self.weights.sums
        mean_rewards = sums.normalized(sums.reward)
        terms = self.weights.total(_ControlVariates.of, self.model, mean_rewards, scan.horizon)
        estimates = []
        for k, diagnosis in enumerate(self.diagnoses):
            # With this control variate in place of the model's, the mean would be weighted importance sampling's.
            normalizing = sums.episodes * mean_rewards[k].sum() - terms.weighted_means[k]
            totals = sums.returns[k] + terms.bootstrap[k] + terms.model[k]
            if np.count_nonzero(sums.episodes) < _MIN_CLUSTERS:
                value, influences = sums.mean_and_influences(totals)
            else:
                controls = np.column_stack([terms.model[k], diagnosis.return_size * terms.constant[k], normalizing])
                value, influences = _regression_mean(totals, controls, sums.episodes, mean_rewards[k].sum())
            estimate = diagnosis.with_checks(
                Estimate(value, influences, bias_bound=0.0, doubts=[]), scan.confidence, self_normalized=True
            )
            model = f"The model of the action values, {self.model.description},"
            if diagnosis.cut_mass > _NEGLIGIBLE_CUT_MASS:
                role = f"{model} supplies the value of what follows the episodes that were cut short."
                estimate = estimate._replace(assumptions=[*estimate.assumptions, role])
            elif not diagnosis.estimated:
                estimate = estimate._replace(assumptions=[*estimate.assumptions, f"{model} only lowers the variance."])
            estimates.append(estimate)
        return estimates


def _regression_mean(totals: Array, controls: Array, episodes: Array, rough_mean: float) -> tuple[float, Array]:
    """Compute the mean per episode, less what the control variates explain, and its jackknife influences.

    The coefficients are shrunk toward 0 by James and Stein's rule, since fitting them adds noise of its own.

    Args:
        totals: (clusters,) sums over the episodes.
        controls: (clusters, c) sums of quantities whose expectation is 0.
        episodes: (clusters,), how many episodes each cluster has.
        rough_mean: a value to centre the totals by. Their own mean is far off if the rewards are far from 0.
    """
    count = episodes.sum()
    directions, sizes, _ = np.linalg.svd(controls, full_matrices=False)
    directions = directions[:, sizes > _ROUNDING * max(sizes[0], np.linalg.norm(totals))]
    leverages = np.minimum(np.square(directions).sum(1), _MAX_LEVERAGE)

    centered = totals - rough_mean * episodes
    coefficients = directions.T @ centered
    noise = leverages @ np.square((centered - directions @ coefficients) / (1 - leverages))
    shrinkage = max(1 - noise / max(coefficients @ coefficients, 1e-300), 0)
    adjusted = totals - shrinkage * directions @ coefficients

    value = adjusted.sum() / count
    shares = (1 - shrinkage * directions @ directions.sum(0)) / count  # of each cluster in the value
    return float(value), shares * (adjusted - value * episodes) / (1 - shrinkage * leverages)
