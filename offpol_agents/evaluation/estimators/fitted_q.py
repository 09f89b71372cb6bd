"""Fitted Q evaluation (FQE) with a regressor, whose estimate is the model's own value of the evaluated states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.diagnostics import rare_outcomes
from offpol_agents.evaluation.diagnostics.models import MARKOV, ModelChecks
from offpol_agents.evaluation.diagnostics.residuals import Correction, misfit_doubts
from offpol_agents.evaluation.diagnostics.weights import MAX_MISSING_MASS, WeightDiagnosis, cut_short_doubt
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear.assessment import ROUNDING
from offpol_agents.evaluation.models.base import CrossFitted, States
from offpol_agents.evaluation.scan.additive import sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.targets import BasisTargets, TargetPolicies
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import distinct


@dataclass(frozen=True)
class RegressedValues:
    """A `ValueFunction` that averages the models of all folds."""

    targets: TargetPolicies
    model: CrossFitted
    horizon: int | None

    def __call__(self, observations: NDArray[Any]) -> Array:
        return self.by_fold(observations).mean(1).T

    def by_fold(self, observations: NDArray[Any]) -> Array:
        """Return the (K, FOLDS, m) values of m observations under each fold's model."""
        targets = self.targets
        policies = targets.draws(observations) if isinstance(targets, BasisTargets) else targets.targets(observations)
        inputs = self.model.encode(observations)
        index = np.arange(len(observations))
        steps_left = None if self.horizon is None else np.full(len(index), self.horizon)
        values = []
        for policy, functions in zip(policies, self.model.functions, strict=True):
            states = States(inputs, policy, index, steps_left, noise=np.zeros(len(index)))
            values.append([function.state_values(states, exact=True) for function in functions])
        return np.array(values)


class FittedQEvaluation:
    """The FQE estimator for a regressor.

    A regressor has no standard error of its own, so the interval comes from its weighted Bellman residuals.

    Args:
        scan: the log and the predictions.
        model: the cross-fitted action values.
        checks: the checks that the models share.
        diagnoses: the diagnosis of each prediction's importance weights. It is empty if `at=` chose the states.
    """

    def __init__(
        self, scan: LogScan, model: CrossFitted, checks: ModelChecks, diagnoses: Sequence[WeightDiagnosis]
    ) -> None:
        self._diagnoses = diagnoses
        self._model = model
        self._checks = checks
        self.value_function = RegressedValues(scan.targets, model, scan.horizon)

    @property
    def coverages(self) -> list[Coverage | None]:
        return [visits.coverage for visits in self._checks.visits]

    def estimate(self, scan: LogScan) -> list[Estimate]:
        inputs = self._model.encode(scan.sample.steps.observations)
        at_values = None if scan.at is None else self.value_function.by_fold(scan.at).mean(2)
        estimates = []
        for k in range(scan.num_predictions):
            states = States.of(inputs, scan.sample.steps, k, scan.sample.ages, scan.horizon)
            errors = self._td_errors(scan, k, states)
            if at_values is None:
                estimate = self._value_of_first_states(scan, k, states)
            else:
                estimate = self._value_of_chosen_states(scan, k, at_values[k], errors)
            estimates.append(self._with_checks(scan, k, estimate, errors))
        return estimates

    def _td_errors(self, scan: LogScan, k: int, states: States) -> Array:
        """Compute the sample's TD errors, each from the model that has not seen it. They are 0 past the horizon."""
        sample = scan.sample
        folds = sample.folds
        counted = sample.ages < (scan.horizon or np.inf)
        discounts = sample.discounts(k, scan.horizon)
        values = self._model.action_values(k, states, sample.steps.actions, folds, counted)
        next_values = self._model.state_values(k, states.following(sample.steps), folds, discounts > 0)
        return counted * (sample.steps.cumulants[k] + discounts * next_values - values)

    def _value_of_first_states(self, scan: LogScan, k: int, states: States) -> Estimate:
        first = scan.sample.steps.piece.first
        values = self._model.state_values(k, states, scan.sample.folds, first)[first]
        influences = sum_by(scan.sample.clusters[first], (values - values.mean()) / len(values), CLUSTERS)
        return Estimate(float(values.mean()), influences, bias_bound=0.0, doubts=[])

    def _value_of_chosen_states(self, scan: LogScan, k: int, by_fold: Array, errors: Array) -> Estimate:
        """Average the folds' values of the states in `at=`.

        Residuals check a regressor only on average, so each chosen state's value may be off by the size of a TD error.
        """
        assert scan.at is not None
        variance = by_fold.var(ddof=1)
        if scan.table is None:
            variance += abs(self._checks.visits[k].weights) @ errors**2 / len(distinct(scan.at)[0])
        return Estimate(
            float(by_fold.mean()), np.zeros(CLUSTERS), bias_bound=0.0, doubts=[], extra_variance=float(variance)
        )

    def _with_checks(self, scan: LogScan, k: int, estimate: Estimate, errors: Array) -> Estimate:
        """Add the residuals' sampling error, the bias bound, the assumptions and the doubts to an estimate."""
        visits = self._checks.visits[k]
        corrections = self._checks.corrections(k, errors)
        estimate = estimate._replace(
            influences=estimate.influences + corrections[0].influences,
            bias_bound=ROUNDING * scan.returns[k].size,
            assumptions=[MARKOV, f"The action values can be fitted by {self._model.description}."],
        )
        # Sound importance weights show that the log covers the target, whatever the rough visits say.
        is_covered = bool(self._diagnoses) and self._diagnoses[k].may_suffice
        doubts = [] if is_covered else list(visits.doubts)
        doubts += self._checks.test_markov(k, errors, visits.weights)
        doubts += _horizon_doubts(scan, k)
        doubts = doubts or self._checks.support_doubts(k)
        if not self._model.converged:
            doubts.append('The model was fitted only roughly, to serve "dr". Pass estimator="fqe" to fit it fully.')
        doubts = doubts or misfit_doubts(corrections, estimate.value, 2 * estimate.standard_error + estimate.bias_bound)
        bias = max(map(_evident_bias, corrections))
        estimate = estimate._replace(bias_bound=estimate.bias_bound + bias).with_doubts(*doubts)
        return rare_outcomes.widened(estimate, _sensitivity(scan, abs(visits.weights), errors), scan.confidence)


def _evident_bias(correction: Correction) -> float:
    """Return the size of a correction. One that looks back is noisy, so only the part beyond its noise counts."""
    noise = 2 * correction.standard_error if correction.look_back > 0 else 0
    return abs(correction.value) - noise


def _sensitivity(scan: LogScan, weights: Array, errors: Array) -> rare_outcomes.Sensitivity:
    """Measure the sensitivity to rare outcomes, with each step as an episode and its TD error as its outcome."""
    squares = max(float(weights @ weights), 1e-300)
    return rare_outcomes.Sensitivity(
        return_span=np.ptp(errors),
        effective_episodes=weights.sum() / squares,
        heavy_weight=np.sum(weights**3) / squares,
        cluster_weights=sum_by(scan.sample.clusters, weights, CLUSTERS),
        cluster_sizes=sum_by(scan.sample.clusters, None, CLUSTERS),
    )


def _horizon_doubts(scan: LogScan, k: int) -> list[str]:
    """Doubt a value whose horizon the regressor must extrapolate to.

    The number of steps left is one of its inputs, and it has seen only those of the logged steps.
    """
    if scan.horizon is None or scan.is_one_step:
        return []
    if scan.at is not None:
        return ['A regressor has seen the whole horizon only from first states. With at=, use estimator="lstd".']
    sample = scan.sample
    discounts = sample.discounts(k, scan.horizon)
    cut_masses = sample.sum_backward(discounts * ~sample.continues, discounts)[sample.steps.piece.first]
    return [cut_short_doubt(cut_masses.mean())] if cut_masses.mean() > MAX_MISSING_MASS else []
