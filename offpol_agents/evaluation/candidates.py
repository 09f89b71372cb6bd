"""Run every estimator that suits the log and the user's options, and check them against each other."""

from typing import TYPE_CHECKING, NamedTuple

from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.diagnostics import weights as weight_checks
from offpol_agents.evaluation.diagnostics.models import MARKOV, ModelChecks, disagreement
from offpol_agents.evaluation.diagnostics.weights import WeightDiagnosis
from offpol_agents.evaluation.estimator_names import WEIGHTING_ESTIMATORS
from offpol_agents.evaluation.estimators.base import Estimator
from offpol_agents.evaluation.estimators.doubly_robust import DoublyRobust
from offpol_agents.evaluation.estimators.fitted_q import FittedQEvaluation
from offpol_agents.evaluation.estimators.importance_sampling import ImportanceSampling, WeightedImportanceSampling
from offpol_agents.evaluation.estimators.logged_policy import LoggedPolicy
from offpol_agents.evaluation.estimators.lstd import LSTD, TabularFQE
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import plan
from offpol_agents.evaluation.linear.bases import UserFeatures
from offpol_agents.evaluation.linear.fitting import LeastSquares
from offpol_agents.evaluation.models.base import CrossFitted
from offpol_agents.evaluation.models.q_table import fit_tables
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights
from offpol_agents.system import memory_limit

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

# LSTD runs without being requested if it is within the first two limits. It also does if the importance weights fall
# short and it has at most `_MAX_UNREQUESTED_WIDTH` parameters.
_CHEAP_OPERATIONS = 4e10
_CHEAP_MEMORY = 2**29
_MAX_UNREQUESTED_WIDTH = 2000


class Options(NamedTuple):
    """The checked values of `evaluate`'s arguments `estimator`, `features` and `model`."""

    estimator: str
    features: UserFeatures | None
    model: "BaseEstimator | None"


class Candidates:
    """The estimates from which each prediction's answer is chosen. The constructor runs the estimators.

    Attributes:
        estimates: maps each estimator's name to its K estimates.
        logged: the K estimates of the logged policy's own value.
        models: maps "fqe", and "lstd" if it ran, to the fitted estimator.
        diagnoses: the diagnosis of each prediction's importance weights. It is empty if `at=` chose the states.
        checks: the checks that the models share.
    """

    def __init__(self, scan: LogScan, options: Options) -> None:
        self._scan = scan
        self._options = options
        lstd_cost = plan.cost_of(scan, options.features)
        lstd_is_requested = options.estimator == "lstd" or options.features is not None
        if lstd_is_requested:
            if lstd_cost is None:
                raise plan.too_large()
            memory_limit.require(lstd_cost.memory, "LSTD", "Pass fewer features")

        self._weights = ImportanceWeights(scan)
        self.checks = ModelChecks(scan, self._weights)
        self.diagnoses = weight_checks.diagnose(scan, self._weights) if scan.at is None else []
        self.models: dict[str, LSTD | FittedQEvaluation] = {}
        if lstd_is_requested or self._lstd_is_worth_running(lstd_cost):
            self.models["lstd"] = self._lstd(options.features)
        if self.is_tabular and options.model is None:
            self.models["fqe"] = TabularFQE(self._tabular_lstd())

        estimators: dict[str, Estimator] = {}
        if scan.at is None or "fqe" not in self.models:
            action_values = self._fit_action_values()
            self.models.setdefault("fqe", FittedQEvaluation(scan, action_values, self.checks, self.diagnoses))
        if scan.at is None:
            estimators["is"] = ImportanceSampling(self._weights, self.diagnoses)
            estimators["wis"] = WeightedImportanceSampling(self._weights, self.diagnoses)
            estimators["dr"] = DoublyRobust(self._weights, self.diagnoses, action_values)
        self.estimates = {name: estimator.estimate(scan) for name, estimator in (estimators | self.models).items()}
        for k, diagnosis in enumerate(self.diagnoses):
            self._cross_check(k, diagnosis)
        self.logged = LoggedPolicy(self._weights).estimate(scan)
        for k, estimate in enumerate(self.logged):
            if MARKOV in estimate.assumptions:
                self.logged[k] = estimate.with_doubts(*self.checks.markov_doubts[k])

    @property
    def is_tabular(self) -> bool:
        """Whether a table can hold every action value."""
        return self._scan.table is not None and self._scan.has_countable_actions

    @property
    def coverages(self) -> list[Coverage | None]:
        """How well the log covers each prediction's target policy, according to the first model that can tell."""
        by_prediction = zip(*(model.coverages for model in self.models.values()), strict=True)
        return [next(filter(None, coverages), None) for coverages in by_prediction]

    @property
    def _needs_a_model(self) -> bool:
        """Whether the answer may have to come from a model, because importance sampling can't give it.

        A one-step problem is an exception: where its weights fall short, no model can be checked either.
        """
        if self._scan.at is not None or not (self._scan.has_countable_actions or self._scan.log.has_probabilities):
            return True
        return not (self._scan.is_one_step or all(diagnosis.may_suffice for diagnosis in self.diagnoses))

    def _lstd_is_worth_running(self, cost: plan.Cost | None) -> bool:
        if cost is None or cost.memory > memory_limit.available_bytes():
            return False
        is_cheap = cost.operations <= _CHEAP_OPERATIONS and cost.memory <= _CHEAP_MEMORY
        return is_cheap or (self._needs_a_model and cost.dense_width <= _MAX_UNREQUESTED_WIDTH)

    def _lstd(self, features: UserFeatures | None) -> LSTD:
        return LSTD(LeastSquares(self._scan, plan.for_targets(self._scan, features)), self.checks)

    def _tabular_lstd(self) -> LSTD:
        """Return LSTD with a table, reusing the one that has been built if there is one."""
        lstd = self.models.get("lstd")
        return lstd if isinstance(lstd, LSTD) and self._options.features is None else self._lstd(None)

    def _fit_action_values(self) -> CrossFitted:
        """Cross-fit the action values for "dr" and "fqe", with only as much work as their likely use calls for."""
        scan = self._scan
        options = self._options
        if self.is_tabular and options.model is None and options.features is None:
            return fit_tables(scan)
        from offpol_agents.evaluation.models import fitted_q, regressors

        regressor: regressors.Regressor
        if options.model is not None:
            regressor = regressors.UserModel(scan, options.model)
        elif options.features is not None:
            regressor = regressors.LinearInFeatures(scan, options.features)
        else:
            regressor = regressors.BoostedTrees(scan)
        is_preferred_model = options.model is not None or "lstd" not in self.models
        may_be_chosen = options.estimator == "auto" and self._needs_a_model and is_preferred_model
        if may_be_chosen or (options.estimator == "fqe" and "fqe" not in self.models):
            budget = fitted_q.FULL
        elif options.estimator == "dr" or any(diagnosis.may_suffice for diagnosis in self.diagnoses):
            budget = fitted_q.CONTROL_VARIATE
        else:
            budget = fitted_q.MINIMAL
        return fitted_q.fit_q(scan, self._weights.sample.within(scan.horizon), regressor, budget)

    def _cross_check(self, k: int, diagnosis: WeightDiagnosis) -> None:
        """Doubt a model that disagrees with sound importance weights, and allow for estimated probabilities."""
        estimates = {name: by_prediction[k] for name, by_prediction in self.estimates.items()}
        if diagnosis.can_check_a_model:
            for name in self.models:
                if not estimates[name].doubts:
                    self.estimates[name][k] = estimates[name].with_doubts(
                        *disagreement(estimates[name], estimates["dr"])
                    )
        if diagnosis.estimated:
            for name in WEIGHTING_ESTIMATORS:
                self.estimates[name][k] = self._with_estimated_probabilities(k, estimates[name], estimates)

    def _with_estimated_probabilities(self, k: int, estimate: Estimate, estimates: dict[str, Estimate]) -> Estimate:
        """Add the bias bound and the doubts that come from having estimated the behavior probabilities.

        Errors in the probabilities move weighted importance sampling more than they move the doubly robust estimate, so
        the gap between the two serves as the bound.
        """
        bias = abs(estimates["wis"].value - estimates["dr"].value)
        estimate = estimate._replace(bias_bound=estimate.bias_bound + bias)
        estimate = estimate._replace(doubts=estimate.doubts or self.checks.propensity_doubts(k))
        if hidden_state := self.checks.markov_doubts.get(k):
            return estimate.with_doubts(
                *hidden_state, "The log has no behavior probabilities, and with a hidden state they can't be estimated."
            )
        return estimate
