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
MAX_UNACCOUNTED_MASS = 0.01
MIN_EFFECTIVE_STEPS = 100
MIN_DEGREES_OF_FREEDOM = 5
MIN_REWARDED_STEPS = 10
MAX_IMBALANCE = 0.25
MAX_ABSOLUTE_WEIGHT = 1.15  # Σ |c| / Σ c, where c is the marginalised importance weight
MAX_RELATIVE_BIAS = 0.05
MAX_UNCOVERED = 0.01
DISAGREEMENT = 4.0  # standard errors
_FEW_STATES = 30
ROUNDING = 1e-6  # relative to the values' size; it is the only error that a deterministic log leaves


class AssessmentContext(NamedTuple):
    """What the checks need to know about one prediction, besides its fits."""

    confidence: float
    query_balance: Array  # the balance functions' mean over the states that are evaluated
    lowest: float  # no value lies below this
    highest: float  # or above this
    value_span: float  # how far apart two possible values can be
    largest_cumulant: float
    undiscounted: bool  # some step has a discount of 1
    num_query_states: int  # how many states the value is the mean of
    least_covered: str | None  # where the log most needs more steps
    unknown_mass: float | None = None  # the chance of reaching an unseen pair, if such pairs were imputed

    @classmethod
    def of(cls, fitted: LeastSquares, fits: Sequence[Fit], coverage: Coverage | None, k: int) -> "AssessmentContext":
        """Gather the context of one prediction.

        Args:
            fitted: the equations that were solved.
            fits: the prediction's fit of each model.
            coverage: its coverage, if any model has cells.
            k: its index.
        """
        scan = fitted.scan
        balance = max((fit.evidence.start_balance for fit in fits), key=len) / max(fitted.episodes, 1)
        least_covered = None if coverage is None else coverage.describe_least_covered()
        if scan.at is not None and fitted.balance is not None:
            balance = fitted.balance(scan.at).mean(0)
        if scan.at is not None and scan.table is not None:
            unseen_states = scan.at[scan.table.indices(scan.at) < 0]
            if len(unseen_states):
                least_covered = f"state {unseen_states[0]}, which at= asks about and the log never reaches"
        lowest, highest = scan.geometric_bounds[:, k]
        return cls(
            confidence=scan.confidence,
            query_balance=balance,
            lowest=lowest,
            highest=highest,
            value_span=np.ptp(scan.value_bounds[:, k]),
            largest_cumulant=scan.statistics.cumulants.largest[k],
            undiscounted=scan.statistics.cumulants.highest_discount[k] == 1 and scan.horizon is None,
            num_query_states=fitted.episodes if scan.at is None else len(scan.at),
            least_covered=least_covered,
        )


def assess(fitted: LeastSquares, fits: Sequence[Fit], context: AssessmentContext, k: int) -> Estimate:
    """Build one prediction's estimate from the answering models, and check it against the others.

    Doubts about the log's own ratios come first, since they may be the cause of the rest.

    Args:
        fitted: the equations that were solved.
        fits: the prediction's fit of each model in the plan.
        context: what else is known about the prediction.
        k: its index.
    """
    answering = fits[: len(fitted.plan.answering)]
    checking = fits[len(answering) :]
    answer = _average_estimate(answering, context)
    if fitted.plan.ratio_checks:
        ratios = fitted.plan.ratio_checks[k]
        if doubts := ratios.doubts(answer_uses_ratios=not answering[0].model.by_action):
            return answer._replace(doubts=doubts + answer.doubts)
        if ratios.unreached > MAX_UNREACHED:  # the ratios leave out some of the target's actions, so they check nothing
            return answer
    if isinstance(answering[0].model.basis, UserFeatures):
        return _against_default_features(answer, answering[0], checking, context)
    return _against_ratios(answer, _average_estimate(checking, context), context) if checking else answer


def unaccounted_mass(fits: Sequence[Fit]) -> float:
    """Return the share of the target's discounted future that the log does not account for, in the worst fit."""
    return max(abs(1 - fit.evidence.terminal_mass) for fit in fits)


def _average_estimate(fits: Sequence[Fit], context: AssessmentContext) -> Estimate:
    """Average the models' answers, bound the bias, and run the checks that need no other model."""
    values = [fit.solution.value for fit in fits]
    size = _value_size(fits, context)
    estimate = _sampling_error(fits, size)
    unaccounted = max(unaccounted_mass(fits), context.unknown_mass or 0)
    feature_bias = np.ptp(values) / 2 + np.mean([fit.solution.smoothing_bias for fit in fits])
    with_action_basis = [fit for fit in fits if fit.model.action_basis is not None]
    action_bias = max((fit.evidence.actions.bias for fit in with_action_basis), default=0.0)
    bias_bound = (
        feature_bias
        + action_bias
        + _imbalance(fits[0], context) * _value_deviation(fits[0])
        + min(unaccounted, 1) * _unknown_value_error(unaccounted, size, context)
        + max((_uncovered_share(fit) * fit.evidence.actions.error_scale for fit in with_action_basis), default=0.0)
        + ROUNDING * size
    )
    estimate = estimate._replace(bias_bound=float(bias_bound))

    doubts = list(coverage_doubts(fits, context, unaccounted))
    degrees_of_freedom = inference.degrees_of_freedom(estimate.best_influences)
    if degrees_of_freedom < MIN_DEGREES_OF_FREEDOM:
        doubts.append(
            f"A few episodes decide the interval, which has {degrees_of_freedom:.1f} degrees of freedom. Log more."
        )
    evidence = fits[0].evidence
    if estimate.best_influences.any() and not doubts and evidence.weighted_cumulant > ROUNDING * size:
        rewarded_steps = evidence.weighted_cumulant**2 / evidence.squared_weighted_cumulant
        if rewarded_steps < MIN_REWARDED_STEPS:
            doubts.append(
                f"The answer rests on about {rewarded_steps:.0f} steps with a cumulant that is not 0. Log more."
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
    interval = inference.interval(estimate, context.confidence)
    if interval.high < context.lowest or interval.low > context.highest:
        doubts.append(f"The fit gives {estimate.value:.4g}, which these cumulants make impossible. Use other features.")
    return estimate.with_doubts(*doubts)


def _sampling_error(fits: Sequence[Fit], size: float) -> Estimate:
    """Build the mean estimate with its sampling error, but with no bias bound or doubts yet."""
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
    # Only rounding error is left, whose skew and degrees of freedom mean nothing.
    return estimate._replace(
        influences=0 * influences,
        step_influences=0 * by_step if by_step.size else None,
        extra_variance=estimate.standard_error**2,
    )


def _value_size(fits: Sequence[Fit], context: AssessmentContext) -> float:
    """Estimate how large a value that the log says nothing about might be."""
    possible = max(-context.lowest, context.highest)
    return max(context.largest_cumulant, *(min(_largest_value(fit), possible) for fit in fits))


def _unknown_value_error(unaccounted: float, size: float, context: AssessmentContext) -> float:
    """Bound the error in the value of a future that the log does not show.

    Valuing it at 0 may be off by the size of a value. Imputing a mean may be off by the whole span of values.
    """
    if context.unknown_mass is None or not np.isfinite(context.value_span):
        return size
    return context.value_span if unaccounted > MAX_UNACCOUNTED_MASS else min(context.value_span, size)


def _largest_value(fit: Fit) -> float:
    """Estimate the largest absolute value of a fit. With an action basis, the weights are not values themselves."""
    if fit.model.action_basis is None:
        return abs(fit.solution.w).max()
    return abs(fit.evidence.actions.mean_value) + 3 * fit.evidence.actions.value_deviation


def _value_deviation(fit: Fit) -> float:
    """Compute the values' standard deviation under the target's visits, which is the scale of an answer near 0."""
    if fit.model.action_basis is not None:
        return fit.evidence.actions.value_deviation
    weights = abs(fit.evidence.cell_weights)
    if not weights.sum() > 0:
        return 0.0
    mean = np.average(fit.solution.w, weights=weights)
    return float(np.sqrt(np.average((fit.solution.w - mean) ** 2, weights=weights)))


def _unseen_outcome_variance(fit: Fit) -> float:
    """Give each pair of a table one more error of the usual size, since fitting a rare step exactly hides its noise."""
    if not isinstance(fit.model.basis, Table):
        return 0.0
    evidence = fit.evidence
    squared_weights = np.square(evidence.cell_weights / np.maximum(evidence.visits, 1)).sum()
    if fit.model.action_basis is None:
        return float(squared_weights * evidence.squared_error / max(evidence.steps, 1))
    mean_squared_error = evidence.actions.squared_error / max(evidence.actions.weight, 1e-300)
    return float(fit.model.copies * squared_weights * mean_squared_error)


def _uncovered_share(fit: Fit) -> float:
    """Return the share of the target's actions that are like none in the log, in the states that it visits."""
    if fit.model.action_basis is None or not fit.evidence.cell_weights.any():
        return 0.0
    return float(np.average(fit.evidence.unsupported_share, weights=abs(fit.evidence.cell_weights)))


def _imbalance(fit: Fit, context: AssessmentContext) -> float:
    """Measure how far the marginalised weights c violate the Bellman flow equations, beyond their noise.

    If c were the target's visits, g₀ + Σ c(γ′g′ - g) would be 0 for every function g. That fails if the target leaves
    the states that the log covers.
    """
    if not fit.evidence.flow.size:
        return 0.0
    return float((abs(context.query_balance + fit.evidence.flow) - np.sqrt(fit.evidence.squared_flow)).max(initial=0))


def coverage_doubts(fits: Sequence[Fit], context: AssessmentContext, unaccounted: float) -> Iterator[str]:
    """Yield reasons to doubt that the log covers the target, judging by the marginalised importance weights.

    Args:
        fits: the prediction's fit of each model.
        context: what else is known about the prediction.
        unaccounted: the share of the target's future that the log does not account for.
    """
    where = f", above all {context.least_covered}" if context.least_covered else ""
    weight = np.mean([fit.evidence.weight for fit in fits])
    squared_weight = np.mean([fit.evidence.squared_weight for fit in fits])
    much_is_negative = np.mean([fit.evidence.absolute_weight for fit in fits]) > MAX_ABSOLUTE_WEIGHT * weight
    unbalanced = np.mean([_imbalance(fit, context) for fit in fits]) > MAX_IMBALANCE
    model = fits[0].model
    if (uncovered := max(map(_uncovered_share, fits))) > MAX_UNCOVERED:
        yield (
            f"The log has nothing like {uncovered:.0%} of the target's actions, so their values are extrapolated. Log "
            f"more, with a behavior that is nearer to the target and at least as wide{where}."
        )
    elif unaccounted > MAX_UNACCOUNTED_MASS:
        or_loops = ", or never ends at discount 1" if context.undiscounted else ""
        yield (
            f"The target policy leaves what the log covers{or_loops}: {min(unaccounted, 1):.0%} of its future is "
            f"unaccounted for. Explore more there{where}."
        )
    elif isinstance(model.basis, Kernels) and (unbalanced or much_is_negative):
        doubt = f"The target policy goes beyond the states in the log, so this is extrapolated. Explore more{where}."
        if context.num_query_states < _FEW_STATES:
            doubt += " Or the kernels are too coarse for so few states: pass a larger batch of states as at=."
        yield doubt
    elif isinstance(model.basis, Table) and model.action_basis is not None and much_is_negative:
        yield f"The target's actions are unlike those in the log, so this is extrapolated. Explore more{where}."
    effective_steps = weight**2 / squared_weight if squared_weight > 0 else 0.0
    if not effective_steps >= MIN_EFFECTIVE_STEPS:
        yield f"The answer rests on the equivalent of only {effective_steps:.0f} steps. Log more{where}."


def _against_default_features(
    answer: Estimate, user_fit: Fit, checking: Sequence[Fit], context: AssessmentContext
) -> Estimate:
    """Check an answer from the user's features against the default ones, since only other features show its bias."""
    if not checking:
        return answer.with_doubts(
            "The observations are too wide for default features, so nothing checks these ones for bias. "
            "Compare with other features."
        )
    default = _average_estimate(checking, context)
    if default.doubts:
        return answer._replace(
            doubts=answer.doubts or [f"These features can't be checked for bias. {default.doubts[0]}"]
        )
    user_interval = inference.interval(answer, context.confidence)
    default_interval = inference.interval(default, context.confidence)
    if default_interval.high < user_interval.low or user_interval.high < default_interval.low:
        suspects = "" if user_fit.model.by_action else ", and check the behavior probabilities"
        return answer.with_doubts(
            f"These features give {answer.value:.4g}, and the default ones {default.value:.4g}. "
            f"Use other features{suspects}."
        )
    return answer._replace(must_cover=default_interval)


def _against_ratios(answer: Estimate, by_ratios: Estimate, context: AssessmentContext) -> Estimate:
    """Check an answer from action values against one from state values, which weights each step by its ratio."""
    tolerance = DISAGREEMENT * by_ratios.standard_error + inference.interval(answer, context.confidence).half_width
    if answer.doubts or by_ratios.doubts or abs(answer.value - by_ratios.value) <= tolerance:
        return answer
    return answer.with_doubts(
        f"Weighing by the behavior probabilities gives {by_ratios.value:.4g}, not {answer.value:.4g}. Check them: "
        "they are wrong, or the behavior acted on something that the observations leave out."
    )
