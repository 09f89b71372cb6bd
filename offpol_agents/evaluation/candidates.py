"""Run the estimators that a log and a question allow, and check them against each other."""

from typing import Any, NamedTuple

from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.diagnostics import weights as weight_checks
from offpol_agents.evaluation.diagnostics.models import MARKOV, ModelChecks, disagreement
from offpol_agents.evaluation.diagnostics.weights import WeightDiagnosis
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

BY_WEIGHTS = ("is", "wis", "dr")
BY_MODEL = ("lstd", "fqe")

# LSTD runs unasked if it is this cheap, or if the weights fall short and it has no more than this many weights.
_CHEAP_OPERATIONS = 4e10
_CHEAP_MEMORY = 2**29
_MAX_UNASKED_WIDTH = 2000


class Options(NamedTuple):
    """The user's choices, checked."""

    estimator: str
    features: UserFeatures | None
    model: Any  # a scikit-learn regressor, or None


class Candidates:
    """Making one runs the estimators.

    Attributes:
        estimates: by the estimator's name, one for each prediction.
        logged: the logged policy's own value, for each prediction.
        models: those of "lstd" and "fqe" that ran.
        diagnoses: of each prediction's importance weights; empty for chosen states.
        checks: of the models.
    """

    def __init__(self, scan: LogScan, options: Options) -> None:
        self._scan = scan
        self._options = options
        lstd_size = plan.size_of(scan, options.features)
        lstd_is_asked = options.estimator == "lstd" or options.features is not None
        if lstd_is_asked:
            if lstd_size is None:
                raise plan.too_large()
            memory_limit.require(lstd_size.memory, "LSTD", "Pass fewer features")

        self._weights = ImportanceWeights(scan)
        self.checks = ModelChecks(scan, self._weights)
        self.diagnoses = weight_checks.diagnose(scan, self._weights) if scan.at is None else []
        self.models: dict[str, LSTD | FittedQEvaluation] = {}
        if lstd_is_asked or self._lstd_is_worth(lstd_size):
            self.models["lstd"] = self._lstd(options.features)
        if self.is_tabular and options.model is None:
            self.models["fqe"] = TabularFQE(self._table())

        estimators: dict[str, Estimator] = {}
        if scan.at is None or "fqe" not in self.models:
            action_values = self._action_values()
            self.models.setdefault("fqe", FittedQEvaluation(scan, action_values, self.checks, self.diagnoses))
        if scan.at is None:
            estimators["is"] = ImportanceSampling(self._weights, self.diagnoses)
            estimators["wis"] = WeightedImportanceSampling(self._weights, self.diagnoses)
            estimators["dr"] = DoublyRobust(self._weights, self.diagnoses, action_values)
        self.estimates = {name: each.estimate(scan) for name, each in (estimators | self.models).items()}
        for k, diagnosis in enumerate(self.diagnoses):
            self._cross_check(k, diagnosis)
        self.logged = [
            estimate.doubted(*self.checks.markov_doubts[k]) if MARKOV in estimate.assumptions else estimate
            for k, estimate in enumerate(LoggedPolicy(self._weights).estimate(scan))
        ]

    @property
    def is_tabular(self) -> bool:
        """Whether a table can hold every action value."""
        return self._scan.table is not None and self._scan.countable

    @property
    def coverages(self) -> list[Coverage | None]:
        """For each prediction, where the log covers it, by the first model that can say."""
        found = zip(*(model.coverages for model in self.models.values()), strict=True)
        return [next(filter(None, each), None) for each in found]

    @property
    def _needs_a_model(self) -> bool:
        """In one step, no model can be checked where the weights fall short."""
        if self._scan.at is not None or not (self._scan.countable or self._scan.log.has_probabilities):
            return True
        return not (self._scan.one_step or all(each.may_suffice for each in self.diagnoses))

    def _lstd_is_worth(self, size: plan.Size | None) -> bool:
        if size is None or size.memory > memory_limit.available_bytes():
            return False
        is_cheap = size.operations <= _CHEAP_OPERATIONS and size.memory <= _CHEAP_MEMORY
        return is_cheap or (self._needs_a_model and size.dense_width <= _MAX_UNASKED_WIDTH)

    def _lstd(self, features: UserFeatures | None) -> LSTD:
        return LSTD(LeastSquares(self._scan, plan.for_targets(self._scan, features)), self.checks)

    def _table(self) -> LSTD:
        lstd = self.models.get("lstd")
        return lstd if isinstance(lstd, LSTD) and self._options.features is None else self._lstd(None)

    def _action_values(self) -> CrossFitted:
        scan, options = self._scan, self._options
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
        may_answer = options.estimator == "auto" and self._needs_a_model
        may_answer = may_answer and (options.model is not None or "lstd" not in self.models)
        if may_answer or (options.estimator == "fqe" and "fqe" not in self.models):
            effort = fitted_q.FULL
        elif options.estimator == "dr" or any(each.may_suffice for each in self.diagnoses):
            effort = fitted_q.CONTROL_VARIATE
        else:
            effort = fitted_q.LEAST
        return fitted_q.fit_q(scan, self._weights.sample.within(scan.horizon), regressor, effort)

    def _cross_check(self, k: int, diagnosis: WeightDiagnosis) -> None:
        estimates = {name: each[k] for name, each in self.estimates.items()}
        if diagnosis.can_check_a_model:
            for name in self.models:
                if not estimates[name].doubts:
                    self.estimates[name][k] = estimates[name].doubted(*disagreement(estimates[name], estimates["dr"]))
        if diagnosis.estimated:
            for name in BY_WEIGHTS:
                self.estimates[name][k] = self._with_estimated_probabilities(k, estimates[name], estimates)

    def _with_estimated_probabilities(self, k: int, estimate: Estimate, estimates: dict[str, Estimate]) -> Estimate:
        """Errors in the probabilities move weighted importance sampling more than they move the doubly robust one."""
        bias = abs(estimates["wis"].value - estimates["dr"].value)
        estimate = estimate._replace(bias_bound=estimate.bias_bound + bias)
        estimate = estimate._replace(doubts=estimate.doubts or self.checks.propensity_doubts(k))
        if hidden_state := self.checks.markov_doubts.get(k):
            return estimate.doubted(
                *hidden_state, "The log has no behavior probabilities, and with a hidden state they can't be estimated."
            )
        return estimate
