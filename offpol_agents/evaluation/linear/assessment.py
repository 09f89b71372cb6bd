"""Turn the evidence about one prediction into an estimate, with its bias bound and reasons for doubt."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation import inference
from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear.action_checks import MAX_UNREACHED
from offpol_agents.evaluation.linear.bases import Kernels, Table, UserFeatures
from offpol_agents.evaluation.linear.fitting import Fit, LeastSquares
from offpol_gym.checks import Array

# The limits of the checks, as docs/evaluation-method.md gives them.
MAX_LOST_MASS = 0.01
MIN_EFFECTIVE_STEPS = 100
MIN_DEGREES_OF_FREEDOM = 5
MIN_PAYING_STEPS = 10
MAX_IMBALANCE = 0.25
MAX_ABSOLUTE_WEIGHT = 1.15  # Σ |c| over Σ c
MAX_RELATIVE_BIAS = 0.05
MAX_UNCOVERED = 0.01
DISAGREEMENT = 4.0  # standard errors
_FEW_STATES = 30
ROUNDING = 1e-6  # of the values' size: a deterministic log has no sampling error, but rounding remains


class Context(NamedTuple):
    """What is known of one prediction, besides its fits."""

    confidence: float
    asked_balance: Array  # the balance functions' mean over the states that are asked about
    lowest: float  # no value lies outside these
    highest: float
    value_span: float  # how far apart two possible values can be
    largest_cumulant: float
    undiscounted: bool  # some step has a discount of 1
    asked_states: int  # how many the value is the mean of
    thinnest: str | None  # where the log most needs more steps
    unknown_mass: float | None = None  # the chance of reaching an unseen pair, if such pairs were imputed

    @classmethod
    def of(cls, fitted: LeastSquares, fits: Sequence[Fit], coverage: Coverage | None, k: int) -> "Context":
        scan = fitted.scan
        balance = max((fit.evidence.start_balance for fit in fits), key=len) / max(fitted.episodes, 1)
        thinnest = coverage and coverage.thinnest()
        if scan.at is not None and fitted.balance is not None:
            balance = fitted.balance(scan.at).mean(0)
        if scan.at is not None and scan.table is not None:
            for unknown in scan.at[scan.table.indices(scan.at) < 0][:1]:
                thinnest = f"state {unknown}, which at= asks about and the log never reaches"
        lowest, highest = scan.geometric_bounds[:, k]
        return cls(
            confidence=scan.confidence,
            asked_balance=balance,
            lowest=lowest,
            highest=highest,
            value_span=np.ptp(scan.value_bounds[:, k]),
            largest_cumulant=scan.survey.cumulants.largest[k],
            undiscounted=scan.survey.cumulants.highest_discount[k] == 1 and scan.horizon is None,
            asked_states=fitted.episodes if scan.at is None else len(scan.at),
            thinnest=thinnest,
        )


def assess(fitted: LeastSquares, fits: Sequence[Fit], context: Context, k: int) -> Estimate:
    """Prediction `k`'s estimate. Doubts about the log's own ratios come first, since they may cause the rest."""
    answering = fits[: len(fitted.plan.answering)]
    checking = fits[len(answering) :]
    answer = _estimate(answering, context)
    if fitted.plan.ratio_checks:
        ratios = fitted.plan.ratio_checks[k]
        if doubts := ratios.doubts(answer_uses_ratios=not answering[0].model.by_action):
            return answer._replace(doubts=doubts + answer.doubts)
        if ratios.unreached > MAX_UNREACHED:  # the ratios leave out some of the target's actions, so they check nothing
            return answer
    if isinstance(answering[0].model.basis, UserFeatures):
        return _against_default_features(answer, answering[0], checking, context)
    return _against_ratios(answer, _estimate(checking, context), context) if checking else answer


def lost_mass(fits: Sequence[Fit]) -> float:
    """The share of the target's future that the log does not account for."""
    return max(abs(1 - fit.evidence.terminal_mass) for fit in fits)


def _estimate(fits: Sequence[Fit], context: Context) -> Estimate:
    """The mean of the models' answers."""
    values = [fit.solution.value for fit in fits]
    size = _value_size(fits, context)
    estimate = _sampling_error(fits, size)
    lost = max(lost_mass(fits), context.unknown_mass or 0)
    feature_bias = np.ptp(values) / 2 + np.mean([fit.solution.smoothing_bias for fit in fits])
    with_action_basis = [fit for fit in fits if fit.model.action_basis is not None]
    action_bias = max((fit.evidence.actions.bias for fit in with_action_basis), default=0.0)
    bias_bound = (
        feature_bias
        + action_bias
        + _imbalance(fits[0], context) * _value_deviation(fits[0])
        + min(lost, 1) * _unknown_value_error(lost, size, context)
        + max((_uncovered(fit) * fit.evidence.actions.error_scale for fit in with_action_basis), default=0.0)
        + ROUNDING * size
    )
    estimate = estimate._replace(bias_bound=float(bias_bound))

    doubts = list(coverage_doubts(fits, context, lost))
    freedom = inference.degrees_of_freedom(estimate.best_influences)
    if freedom < MIN_DEGREES_OF_FREEDOM:
        doubts.append(f"A few episodes decide the interval, which has {freedom:.1f} degrees of freedom. Log more.")
    evidence = fits[0].evidence
    if estimate.best_influences.any() and not doubts and evidence.payment > ROUNDING * size:
        paying_steps = evidence.payment**2 / evidence.squared_payment
        if paying_steps < MIN_PAYING_STEPS:
            doubts.append(
                f"The answer rests on about {paying_steps:.0f} steps with a cumulant that is not 0. Log more."
            )
    scale = max(abs(estimate.value), _value_deviation(fits[0]))
    if feature_bias > MAX_RELATIVE_BIAS * scale + estimate.standard_error:
        doubts.append(
            f"The answer depends on the features: two sets give {values[0]:.4g} and {values[-1]:.4g}. "
            "Log more with a behavior nearer to the target, or use other features."
        )
    if action_bias > DISAGREEMENT * estimate.standard_error + ROUNDING * size:
        doubts.append(
            f"The values change with the action in a way that the fit misses, which may move the answer by "
            f"{action_bias:.2g}. Log with a behavior nearer to the target, or widen the target."
        )
    found = inference.interval(estimate, context.confidence)
    if found.high < context.lowest or found.low > context.highest:
        doubts.append(f"The fit gives {estimate.value:.4g}, which these cumulants make impossible. Use other features.")
    return estimate.doubted(*doubts)


def _sampling_error(fits: Sequence[Fit], size: float) -> Estimate:
    """The estimate, with its influences alone."""
    influences = np.mean([fit.evidence.influences for fit in fits], 0)
    by_step = np.mean([fit.evidence.step_influences for fit in fits], 0)
    estimate = Estimate(
        value=float(np.mean([fit.solution.value for fit in fits])),
        influences=influences,
        bias_bound=0.0,
        doubts=[],
        extra_variance=float(np.mean([_unseen_outcome_variance(fit) + fit.solution.draw_variance for fit in fits])),
        step_influences=by_step if by_step.size else None,
    )
    if estimate.best_influences @ estimate.best_influences > (ROUNDING * size) ** 2:
        return estimate
    return estimate._replace(  # only rounding is left, whose shape says nothing
        influences=0 * influences,
        step_influences=0 * by_step if by_step.size else None,
        extra_variance=estimate.standard_error**2,
    )


def _value_size(fits: Sequence[Fit], context: Context) -> float:
    """How large a value that the log says nothing about might be."""
    possible = max(-context.lowest, context.highest)
    return max(context.largest_cumulant, *(min(_largest_value(fit), possible) for fit in fits))


def _unknown_value_error(lost: float, size: float, context: Context) -> float:
    """How wrong the value of a future that the log does not show may be: 0 is off by its size, a mean by the span."""
    if context.unknown_mass is None or not np.isfinite(context.value_span):
        return size
    return context.value_span if lost > MAX_LOST_MASS else min(context.value_span, size)


def _largest_value(fit: Fit) -> float:
    """The weights of an action basis are not values."""
    if fit.model.action_basis is None:
        return abs(fit.solution.w).max()
    return abs(fit.evidence.actions.mean_value) + 3 * fit.evidence.actions.value_deviation


def _value_deviation(fit: Fit) -> float:
    """The standard deviation of the values where the target goes. It is the scale for an answer that is near 0."""
    if fit.model.action_basis is not None:
        return fit.evidence.actions.value_deviation
    weights = abs(fit.evidence.cell_weights)
    if not weights.sum() > 0:
        return 0.0
    mean = np.average(fit.solution.w, weights=weights)
    return float(np.sqrt(np.average((fit.solution.w - mean) ** 2, weights=weights)))


def _unseen_outcome_variance(fit: Fit) -> float:
    """A table fits a rare step exactly, which hides its noise. So each pair gets one more error of the usual size."""
    if not isinstance(fit.model.basis, Table):
        return 0.0
    evidence = fit.evidence
    squared_weights = np.square(evidence.cell_weights / np.maximum(evidence.visits, 1)).sum()
    if fit.model.action_basis is None:
        return float(squared_weights * evidence.squared_error / max(evidence.steps, 1))
    mean_squared_error = evidence.actions.squared_error / max(evidence.actions.weight, 1e-300)
    return float(fit.model.copies * squared_weights * mean_squared_error)


def _uncovered(fit: Fit) -> float:
    """The share of the target's actions that are like none in the log, in the states where it goes."""
    if fit.model.action_basis is None or not fit.evidence.cell_weights.any():
        return 0.0
    return float(np.average(fit.evidence.lacking, weights=abs(fit.evidence.cell_weights)))


def _imbalance(fit: Fit, context: Context) -> float:
    """If c were the target's visits, g₀ + Σ c(γ′g′ - g) would be 0 for every g. It is not if the target runs off."""
    if not fit.evidence.flow.size:
        return 0.0
    return float((abs(context.asked_balance + fit.evidence.flow) - np.sqrt(fit.evidence.squared_flow)).max(initial=0))


def coverage_doubts(fits: Sequence[Fit], context: Context, lost: float) -> Iterator[str]:
    """Reasons to doubt that the log covers the target, judging by the marginalised importance weights."""
    where = f", above all {context.thinnest}" if context.thinnest else ""
    weight = np.mean([fit.evidence.weight for fit in fits])
    squared_weight = np.mean([fit.evidence.squared_weight for fit in fits])
    much_is_negative = np.mean([fit.evidence.absolute_weight for fit in fits]) > MAX_ABSOLUTE_WEIGHT * weight
    unbalanced = np.mean([_imbalance(fit, context) for fit in fits]) > MAX_IMBALANCE
    model = fits[0].model
    if (uncovered := max(map(_uncovered, fits))) > MAX_UNCOVERED:
        yield (
            f"The log has nothing like {uncovered:.0%} of the target's actions, so their values are extrapolated. Log "
            f"more, with a behavior that is nearer to the target and at least as wide{where}."
        )
    elif lost > MAX_LOST_MASS:
        or_loops = ", or never ends at discount 1" * bool(context.undiscounted)
        yield (
            f"The target policy leaves what the log covers{or_loops}: {min(lost, 1):.0%} of its future is unaccounted "
            f"for. Explore more there{where}."
        )
    elif isinstance(model.basis, Kernels) and (unbalanced or much_is_negative):
        beyond = f"The target policy goes beyond the states in the log, so this is extrapolated. Explore more{where}."
        blurred = " Or the kernels are too coarse for so few states: pass a larger batch of states as at=."
        yield beyond + blurred * (context.asked_states < _FEW_STATES)
    elif isinstance(model.basis, Table) and model.action_basis is not None and much_is_negative:
        yield f"The target's actions are unlike those in the log, so this is extrapolated. Explore more{where}."
    effective_steps = weight**2 / squared_weight if squared_weight > 0 else 0.0
    if not effective_steps >= MIN_EFFECTIVE_STEPS:
        yield f"The answer rests on the equivalent of only {effective_steps:.0f} steps. Log more{where}."


def _against_default_features(answer: Estimate, own: Fit, checking: Sequence[Fit], context: Context) -> Estimate:
    """Only another set of features can show the bias of the user's."""
    if not checking:
        return answer.doubted(
            "The observations are too wide for default features, so nothing checks these ones for bias. "
            "Compare with other features."
        )
    other = _estimate(checking, context)
    if other.doubts:
        return answer._replace(doubts=answer.doubts or [f"These features can't be checked for bias. {other.doubts[0]}"])
    ours = inference.interval(answer, context.confidence)
    theirs = inference.interval(other, context.confidence)
    if theirs.high < ours.low or ours.high < theirs.low:
        suspects = "" if own.model.by_action else ", and check the behavior probabilities"
        return answer.doubted(
            f"These features give {answer.value:.4g}, and the default ones {other.value:.4g}. "
            f"Use other features{suspects}."
        )
    return answer._replace(must_cover=theirs)


def _against_ratios(answer: Estimate, other: Estimate, context: Context) -> Estimate:
    tolerance = DISAGREEMENT * other.standard_error + inference.interval(answer, context.confidence).half_width
    if answer.doubts or other.doubts or abs(answer.value - other.value) <= tolerance:
        return answer
    return answer.doubted(
        f"Weighing by the behavior probabilities gives {other.value:.4g}, not {answer.value:.4g}. Check them: they are "
        "wrong, or the behavior acted on something that the observations leave out."
    )
