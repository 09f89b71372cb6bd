"""The steps of `evaluate`: check the arguments, run the estimators, choose among them, and build the result."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation import inference, selection
from offpol_agents.evaluation.candidates import Candidates, Options
from offpol_agents.evaluation.diagnostics import inputs, time_limits
from offpol_agents.evaluation.estimator_names import ESTIMATORS, WEIGHTING_ESTIMATORS
from offpol_agents.evaluation.estimators.base import ValueFunction
from offpol_agents.evaluation.estimators.lstd import LSTD
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear import plan
from offpol_agents.evaluation.report.data import EvaluationFacts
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
    """The arguments of `evaluate`, before they are checked."""

    predictions: object
    features: Features | None
    at: object
    confidence: float
    estimator: str
    model: object
    horizon: float | None


def evaluate(log: Log, request: Request, client: object) -> Evaluation:
    """Carry out `offpol_agents.evaluate`, whose docstring describes the arguments and the result."""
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
        chosen = [options.estimator] * scan.num_predictions
        if options.estimator == "auto":
            chosen = [selection.choose(scan, options, candidates, k) for k in range(scan.num_predictions)]
        _add_input_caveats(scan, candidates)
        if request.horizon is None and at is None:
            _check_time_limit(scan, candidates, chosen)
    return _build_result(scan, options, candidates, chosen, parser)


def _checked_horizon(horizon: object) -> int | None:
    """Return the horizon as an integer, or None for no limit."""
    if horizon is None or (isinstance(horizon, float) and horizon == math.inf):
        return None
    return checks.integer("horizon, if not inf,", horizon, 1, MAX_HORIZON)


def _checked_options(log: Log, targets: TargetPolicies, request: Request) -> Options:
    """Check `estimator`, `features` and `model`, and refuse a problem that is too large before reading the log."""
    estimator = checks.choice("estimator", request.estimator, ESTIMATORS)
    if request.at is not None and estimator in WEIGHTING_ESTIMATORS:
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


def _with_caveats(estimate: Estimate, caveats: inputs.Caveats) -> Estimate:
    """Add caveats about the input. Their doubts come first, since the input may be the cause of the others."""
    return estimate._replace(
        doubts=[*caveats.doubts, *estimate.doubts], assumptions=[*estimate.assumptions, *caveats.assumptions]
    )


def _add_input_caveats(scan: LogScan, candidates: Candidates) -> None:
    for k in range(scan.num_predictions):
        log_caveats = inputs.log_caveats(scan, k)
        mask_caveats = inputs.mask_caveats(scan, k)
        candidates.logged[k] = _with_caveats(candidates.logged[k], log_caveats)
        for estimates in candidates.estimates.values():
            estimates[k] = _with_caveats(_with_caveats(estimates[k], mask_caveats), log_caveats)


def _check_time_limit(scan: LogScan, candidates: Candidates, chosen: Sequence[str]) -> None:
    """Tell the user if the log's time limit would change a value that was requested with no horizon.

    An undiscounted value is nearly always meant to be an episode's return, so it is marked as not trusted. A discounted
    one gets an assumption, and the first of those a `HorizonWarning`.
    """
    limit = time_limits.usual_limit(scan)
    if limit is None or scan.is_one_step:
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
            if is_undiscounted:
                estimates[k] = estimates[k].with_doubts(message)
            else:
                estimates[k] = _with_caveats(estimates[k], inputs.Caveats(doubts=[], assumptions=[message]))
        if not (is_undiscounted or warned):
            user_warnings.warn(f"prediction {scan.targets.names[k]!r}: {message}", HorizonWarning)
            warned = True


def _intervals(scan: LogScan, estimates: Sequence[Estimate]) -> Estimates:
    """Compute one estimator's K intervals, clipped to the values that are possible."""
    intervals = [
        inference.clipped(inference.interval(estimate, scan.confidence), *bounds)
        for estimate, bounds in zip(estimates, scan.value_bounds.T, strict=True)
    ]
    value, low, high = np.array(intervals).T
    reasons = [estimate.doubts for estimate in estimates]
    return Estimates(value, low, high, np.array([not doubts for doubts in reasons]), reasons)


@dataclass(frozen=True)
class _Predictor:
    """The function behind `Evaluation.predict`, which takes each prediction's values from its own model."""

    parser: ObservationParser
    functions: dict[str, ValueFunction]
    names: NDArray[np.str_]  # (K,): the key in `functions` for each prediction

    def __call__(self, obs: Any) -> Array:
        observations, is_batch = self.parser("the observation", obs)
        values = np.empty((len(observations), len(self.names)))
        for first in range(0, len(observations), _PREDICTED_ROWS):
            rows = slice(first, first + _PREDICTED_ROWS)
            for name, function in self.functions.items():
                values[rows, self.names == name] = function(observations[rows])[:, self.names == name]
        return values if is_batch else values[0]


def _build_result(
    scan: LogScan, options: Options, candidates: Candidates, chosen: list[str], parser: ObservationParser
) -> Evaluation:
    answers = [candidates.estimates[name][k] for k, name in enumerate(chosen)]
    for k, name in enumerate(chosen):
        if options.estimator == "auto" and answers[k].doubts:
            answers[k] = answers[k].with_doubts(*selection.why_not_others(candidates, name, k))
    intervals = _intervals(scan, answers)
    models = [selection.model_for_predicting(scan, options, candidates, name) for name in chosen]
    functions = {name: candidates.models[name].value_function for name in set(models)}
    details = Details(
        estimator=chosen,
        estimates={name: _intervals(scan, estimates) for name, estimates in candidates.estimates.items()},
        logged=_intervals(scan, candidates.logged),
        logged_estimates=candidates.logged,
        value_bounds=scan.value_bounds,
        facts=EvaluationFacts(
            steps=len(scan.log),
            episodes=scan.statistics.episodes,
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
