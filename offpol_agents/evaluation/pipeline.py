"""The steps of `evaluate`: check the arguments, run the estimators, choose among them, and build the result."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation import inference, selection
from offpol_agents.evaluation.candidates import BY_MODEL, BY_WEIGHTS, Candidates, Options
from offpol_agents.evaluation.diagnostics import inputs, time_limits
from offpol_agents.evaluation.estimators.base import ValueFunction
from offpol_agents.evaluation.estimators.lstd import LSTD
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import plan
from offpol_agents.evaluation.report.data import Setting
from offpol_agents.evaluation.result import Details, Estimates, Evaluation, HorizonWarning
from offpol_agents.evaluation.scan.log_scan import MAX_WIDTH, LogScan
from offpol_agents.evaluation.scan.observations import ObservationParser
from offpol_agents.evaluation.scan.targets import TargetPolicies, target_policies
from offpol_agents.features import Features
from offpol_agents.logs.log import Log
from offpol_agents.system import dask_cluster
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

MAX_HORIZON = 100_000
_PREDICTED_ROWS = 4096


class Request(NamedTuple):
    """The arguments of `evaluate`, as the user gave them."""

    predictions: Any
    features: Features | None
    at: Any
    confidence: float
    estimator: str
    model: Any
    horizon: float | None


def evaluate(log: Log, request: Request, client: Any) -> Evaluation:
    if not isinstance(log, Log):
        raise ValueError(f"log must be a Log, as from offpol_agents.read_log or record, got {type(log).__name__}")
    confidence = checks.number("confidence", request.confidence, 0, 1)
    if confidence in (0, 1):
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95, got {request.confidence!r}")
    horizon = _checked_horizon(request.horizon)
    targets = target_policies(request.predictions, log)
    parser = ObservationParser(log)
    at = None if request.at is None else parser("at", request.at).observations
    if at is not None and not len(at):
        raise ValueError("at must hold at least one observation")
    options = _checked_options(log, targets, request)

    with contextlib.nullcontext() if client is None else dask_cluster.connect(client) as connected:
        scan = LogScan(log, targets, at, horizon, confidence, connected)
        candidates = Candidates(scan, options)
        chosen = [options.estimator] * scan.count
        if options.estimator == "auto":
            chosen = [selection.choose(scan, options, candidates, k) for k in range(scan.count)]
        _add_remarks(scan, candidates)
        if request.horizon is None and at is None:
            _remark_on_time_limit(scan, candidates, chosen)
    return _result(scan, options, candidates, chosen, parser)


def _checked_horizon(horizon: Any) -> int | None:
    if horizon is None or (isinstance(horizon, float) and horizon == math.inf):
        return None
    return checks.integer("horizon, if not inf,", horizon, 1, MAX_HORIZON)


def _checked_options(log: Log, targets: TargetPolicies, request: Request) -> Options:
    """Refuse what is too large before the log is read."""
    estimator = checks.choice("estimator", request.estimator, ("auto", *BY_WEIGHTS, *BY_MODEL))
    if request.at is not None and estimator in BY_WEIGHTS:
        raise ValueError(
            f'estimator="{estimator}" weighs whole episodes, so it answers only for their first states. '
            'With at=, use "auto", "lstd" or "fqe"'
        )
    model = None
    if request.model is not None:
        from offpol_agents.evaluation.models.regressors import seeded_copy

        model = seeded_copy(request.model)
    width = math.prod(log.observation_shape)
    if width > MAX_WIDTH and (request.features is None or model is not None):
        raise ValueError(
            f"an observation has {width:,} numbers, and a regressor is given at most {MAX_WIDTH:,}; "
            "pass features= and no model=, or read fewer columns"
        )
    if request.features is not None:
        return Options(estimator, plan.user_features(log, targets, request.features), model)
    if estimator == "lstd":
        plan.require_default_features(log)
    return Options(estimator, None, model)


def _remarked(estimate: Estimate, remarks: inputs.Remarks) -> Estimate:
    """Remarks on the input come first, since it may be the cause of the other doubts."""
    return estimate._replace(
        doubts=[*remarks.doubts, *estimate.doubts], assumptions=[*estimate.assumptions, *remarks.assumptions]
    )


def _add_remarks(scan: LogScan, candidates: Candidates) -> None:
    for k in range(scan.count):
        on_log = inputs.on_log(scan, k)
        on_mask = inputs.on_mask(scan, k)
        candidates.logged[k] = _remarked(candidates.logged[k], on_log)
        for estimates in candidates.estimates.values():
            estimates[k] = _remarked(_remarked(estimates[k], on_mask), on_log)


def _remark_on_time_limit(scan: LogScan, candidates: Candidates, chosen: Sequence[str]) -> None:
    """An undiscounted value is nearly always meant to be an episode's return, so there the remark is a doubt."""
    limit = time_limits.usual_limit(scan)
    if limit is None or scan.one_step:
        return
    warned = False
    for k, name in enumerate(chosen):
        estimate = candidates.estimates[name][k]
        diagnosis = candidates.diagnoses[k]
        model = candidates.models.get(name, candidates.models.get("lstd"))
        if isinstance(model, LSTD) and limit <= MAX_HORIZON:
            limited_value = model.value_within(k, limit)
            change = abs(model.fitted_value(k) - limited_value)
        else:
            limited_value = None
            change = diagnosis.cut_mass * diagnosis.return_size
        if not time_limits.is_notable(change, estimate, scan.confidence):
            continue
        message = time_limits.message(scan, limit, limited_value)
        is_undiscounted = scan.targets.constant_discounts[k] == 1
        for estimates in candidates.estimates.values():
            own = estimates[k]
            estimates[k] = own.doubted(message) if is_undiscounted else _remarked(own, inputs.Remarks([], [message]))
        if not (is_undiscounted or warned):
            user_warnings.warn(f"prediction {scan.targets.names[k]!r}: {message}", HorizonWarning)
            warned = True


def _intervals(scan: LogScan, estimates: Sequence[Estimate]) -> Estimates:
    found = [
        inference.clipped(inference.interval(estimate, scan.confidence), *bounds)
        for estimate, bounds in zip(estimates, scan.value_bounds.T, strict=True)
    ]
    value, low, high = np.array(found).T
    reasons = [estimate.doubts for estimate in estimates]
    return Estimates(value, low, high, np.array([not doubts for doubts in reasons]), reasons)


@dataclass(frozen=True)
class _Predictor:
    """`Evaluation.predict`: each prediction's values from its own model."""

    parser: ObservationParser
    functions: dict[str, ValueFunction]
    names: NDArray[np.str_]  # (K,): of each prediction's function

    def __call__(self, obs: Any) -> Array:
        observations, is_batch = self.parser("the observation", obs)
        values = np.empty((len(observations), len(self.names)))
        for first in range(0, len(observations), _PREDICTED_ROWS):
            rows = slice(first, first + _PREDICTED_ROWS)
            for name, function in self.functions.items():
                values[rows, self.names == name] = function(observations[rows])[:, self.names == name]
        return values if is_batch else values[0]


def _result(
    scan: LogScan, options: Options, candidates: Candidates, chosen: list[str], parser: ObservationParser
) -> Evaluation:
    answers = [candidates.estimates[name][k] for k, name in enumerate(chosen)]
    for k, name in enumerate(chosen):
        if options.estimator == "auto" and answers[k].doubts:
            answers[k] = answers[k].doubted(*selection.why_not_others(candidates, name, k))
    intervals = _intervals(scan, answers)
    models = [selection.model_for_predicting(scan, options, candidates, name) for name in chosen]
    functions = {name: candidates.models[name].value_function for name in set(models)}
    details = Details(
        estimator=chosen,
        estimates={name: _intervals(scan, each) for name, each in candidates.estimates.items()},
        logged=_intervals(scan, candidates.logged),
        logged_estimates=candidates.logged,
        value_bounds=scan.value_bounds,
        setting=Setting(
            steps=len(scan.log),
            episodes=scan.survey.episodes,
            discounts=scan.targets.constant_discounts.tolist(),
            horizon=scan.horizon,
            chosen_states=None if scan.at is None else len(scan.at),
            cumulant=scan.log.reward_column if scan.targets.sums_rewards else None,
            observation_columns=scan.log.observation_columns,
            action_columns=scan.log.action_columns,
            warnings=[str(warning) for warning in scan.log.warnings],
        ),
    )
    return Evaluation(
        names=scan.targets.names,
        bounds=np.array([intervals.value, intervals.low, intervals.high]),
        reasons=intervals.reasons,
        confidence=scan.confidence,
        predict=_Predictor(parser, functions, np.array(models)),
        coverages=candidates.coverages,
        uncertainties=answers,
        details=details,
    )
