"""Least-squares temporal-difference learning (Bradtke and Barto, 1996), and tabular fitted Q evaluation."""

import functools

import numpy as np

from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.diagnostics.models import MARKOV, ModelChecks
from offpol_agents.evaluation.estimators.base import ValueFunction
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import assessment
from offpol_agents.evaluation.linear.action_checks import MAX_UNREACHED
from offpol_agents.evaluation.linear.bases import Table, UserFeatures
from offpol_agents.evaluation.linear.fitting import Fit, LeastSquares
from offpol_agents.evaluation.linear.values import LinearValues
from offpol_agents.evaluation.linear.visits import coverage_of
from offpol_agents.evaluation.scan.log_scan import LogScan

_NO_MASS = 1e-9


class LSTD:
    """The LSTD estimator: the fixed point of TD(0), with a table, kernels or the user's features.

    Args:
        equations: the equations of the target policies' plan.
        checks: the checks that the models share.
    """

    impute_unseen = False

    def __init__(self, equations: LeastSquares, checks: ModelChecks) -> None:
        self.equations = equations
        self.checks = checks

    @functools.cached_property
    def fits(self) -> list[list[Fit]]:
        """The fits, indexed by prediction and then by model."""
        return self.equations.fits(self.impute_unseen)

    @functools.cached_property
    def coverages(self) -> list[Coverage | None]:
        return [coverage_of(self.equations.scan, fits, k) for k, fits in enumerate(self.fits)]

    @property
    def value_function(self) -> ValueFunction:
        scan = self.equations.scan
        answering = len(self.equations.plan.answering)
        return LinearValues(scan.targets, [fits[:answering] for fits in self.fits], scan.geometric_bounds)

    def fitted_value(self, k: int) -> float:
        """Return prediction `k`'s value, averaged over the answering models."""
        return float(np.mean([fit.solution.value for fit in self.fits[k][: len(self.equations.plan.answering)]]))

    def value_within(self, k: int, horizon: int) -> float:
        """Solve for prediction `k`'s value under another horizon, with no interval."""
        models = range(len(self.equations.plan.answering))
        return float(np.mean([self.equations.solve(index, k, horizon, self.impute_unseen).value for index in models]))

    def context(self, k: int) -> assessment.AssessmentContext:
        """Gather what the checks need to know about prediction `k`."""
        return assessment.AssessmentContext.of(self.equations, self.fits[k], self.coverages[k], k)

    def estimate(self, scan: LogScan) -> list[Estimate]:
        plan = self.equations.plan
        # The user's features may be what makes the TD errors predictable, so the default ones are used to test the log.
        has_features = isinstance(plan.answering[0].basis, UserFeatures)
        default_models = range(1, len(plan.models)) if has_features and plan.checking else range(len(plan.answering))
        by_model = [self.equations.residuals(self.fits, index, scan.sample.steps) for index in default_models]
        is_exact = plan.models[default_models[0]].is_action_table
        estimates = []
        for k, residuals in enumerate(zip(*by_model, strict=True)):
            estimate = assessment.assess(self.equations, self.fits[k], self.context(k), k)
            errors = np.mean([of_model.errors for of_model in residuals], 0)
            estimate = estimate.with_doubts(*self.checks.test_markov(k, errors, residuals[0].weights))
            ratios_miss_actions = bool(plan.ratio_checks) and plan.ratio_checks[k].unreached > MAX_UNREACHED
            if not (is_exact or ratios_miss_actions or estimate.doubts):
                estimate = estimate.with_doubts(*self.checks.residual_doubts(k, estimate, errors))
            estimates.append(estimate._replace(assumptions=self._assumptions()))
        return estimates

    def _assumptions(self) -> list[str]:
        model = self.equations.plan.answering[0]
        assumptions = [MARKOV]
        if isinstance(model.basis, UserFeatures):
            assumptions.append("The values can be fitted by the given features.")
        elif not isinstance(model.basis, Table):
            assumptions.append("The values are a smooth function of the observation.")
        if model.action_basis is not None:
            assumptions.append("Where the target policy acts, the values are nearly quadratic in the action.")
        if not model.by_action:
            assumptions.append("The logged behavior probabilities are right.")
        return assumptions


class TabularFQE(LSTD):
    """Fitted Q evaluation with a table, solved directly for what it converges to.

    It gives LSTD's answer, except that an action that was never seen in a state is unknown, and not worth 0. It gets
    the mean value of the state's other actions, and the interval allows for any other value.

    Args:
        lstd: LSTD with a table of action values, whose equations are reused.
    """

    impute_unseen = True

    def __init__(self, lstd: LSTD) -> None:
        super().__init__(lstd.equations, lstd.checks)
        self._lstd = lstd
        self.coverages = lstd.coverages
        self.unknown_masses = [
            float((coverage.target * coverage.unsupported_share).sum()) for coverage in lstd.coverages if coverage
        ]

    @functools.cached_property
    def fits(self) -> list[list[Fit]]:
        is_complete = not any(np.any(coverage.logged == 0) for coverage in self.coverages if coverage)
        return self._lstd.fits if is_complete else self.equations.fits(self.impute_unseen)

    def imputes(self, k: int) -> bool:
        """Return whether prediction `k` depends on any state-action pair that the log lacks."""
        return self.unknown_masses[k] > _NO_MASS

    def context(self, k: int) -> assessment.AssessmentContext:
        return super().context(k)._replace(unknown_mass=self.unknown_masses[k])
