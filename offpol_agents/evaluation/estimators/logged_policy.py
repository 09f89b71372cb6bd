"""The value of the policy that made the log, for each prediction's cumulant and discount."""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.diagnostics import rare_outcomes
from offpol_agents.evaluation.diagnostics.models import MARKOV
from offpol_agents.evaluation.diagnostics.weights import (
    cut_short_doubt,
    tail_bias_bound,
    tail_matters,
)
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import assessment, plan
from offpol_agents.evaluation.linear.fitting import LeastSquares
from offpol_agents.evaluation.linear.visits import coverage_of
from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights

_MIN_EPISODES = 10


class LoggedPolicy(NamedTuple):
    """The on-policy estimator: the mean return, if the log has enough whole episodes.

    Otherwise, and for states that `at=` chose, it uses on-policy LSTD.
    """

    weights: ImportanceWeights

    def estimate(self, scan: LogScan) -> list[Estimate]:
        means = None if scan.at is not None else [self._mean_return(scan, k) for k in range(scan.num_predictions)]
        if means and not any(mean.doubts for mean in means):
            return means
        bootstrapped = _on_policy_lstd(scan)
        if bootstrapped is None:
            doubt = "The observations are too wide to estimate it."
            unknown = Estimate(np.nan, np.zeros(CLUSTERS), bias_bound=np.inf, doubts=[doubt])
            return means or [unknown] * scan.num_predictions
        if means is None:
            return bootstrapped
        return [lstd if mean.doubts else mean for mean, lstd in zip(means, bootstrapped, strict=True)]

    def _mean_return(self, scan: LogScan, k: int) -> Estimate:
        sums = self.weights.sums
        episodes = scan.statistics.episodes
        cut_mass = sums.logged_cut_mass[k] / episodes
        returns = scan.returns[k]
        value, influences = sums.mean_and_influences(sums.logged_returns[k])
        estimate = Estimate(
            value=value,
            influences=influences,
            bias_bound=tail_bias_bound(cut_mass, returns.size),
            doubts=[],
        )
        sensitivity = rare_outcomes.Sensitivity(
            return_span=returns.span,
            effective_episodes=episodes,
            cluster_weights=sums.episodes / episodes,
            cluster_sizes=sums.episodes,
            heavy_weight=1 / episodes,
        )
        estimate = rare_outcomes.widened(estimate, sensitivity, scan.confidence)
        if episodes < _MIN_EPISODES:
            return estimate.with_doubts(f"The log has only {episodes} episodes.")
        if tail_matters(cut_mass, estimate.bias_bound, estimate.standard_error):
            return estimate.with_doubts(cut_short_doubt(cut_mass))
        return estimate


def _on_policy_lstd(scan: LogScan) -> list[Estimate] | None:
    """Estimate the logged policy's values by LSTD, or return None if the default features don't fit the log."""
    models = plan.for_logged_policy(scan)
    if models is None:
        return None
    equations = LeastSquares(scan, models)
    estimates = []
    for k, fits in enumerate(equations.fits()):
        context = assessment.AssessmentContext.of(equations, fits, coverage_of(scan, fits, k), k)
        estimates.append(assessment.assess(equations, fits, context, k)._replace(assumptions=[MARKOV]))
    return estimates
