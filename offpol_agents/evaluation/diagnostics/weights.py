"""Diagnose whether a log's importance weights can support an estimate, and how much they may leave out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents.diagnostics.ratio_moments import RatioMoments, SampleMean
from offpol_agents.evaluation.diagnostics import rare_outcomes
from offpol_agents.evaluation.diagnostics.rare_outcomes import Sensitivity
from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.linear.action_checks import MEAN_TOLERANCE
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.weights.importance_weights import ImportanceWeights

MIN_EFFECTIVE_EPISODES = 100
MAX_MISSING_MASS = 0.01
_MAX_CUT_MASS = 0.1  # up to this mass, a bias bound may stand in for what follows the episodes' truncation
_MIN_EPISODES_AT_ANY_AGE = 20
_MIN_EPISODES_TO_CHECK = 30
_ARITHMETIC = 1e-10  # relative to the returns' size; it is the rounding error of a log with no noise
_RATIO_STANDARD_ERRORS = 4.0
_WEIGHT_STANDARD_ERRORS = 3.0


def ratios_are_off(mean_ratio: SampleMean) -> bool:
    """Test whether the mean of the steps' ratios is too far from 1."""
    return mean_ratio.differs_from_one(MEAN_TOLERANCE, _RATIO_STANDARD_ERRORS)


class WeightDiagnosis(NamedTuple):
    """The diagnosis of one prediction's importance weights. A *mass* is a share of the target's discounted future."""

    estimated: bool  # the probabilities are not the log's own
    episodes: int
    sensitivity: Sensitivity
    mean_ratio: SampleMean  # over steps
    mean_weight: SampleMean  # over episodes
    unsupported_mass: float  # follows an action that the behavior never takes
    thin_mass: float  # lies at ages where a few episodes hold all the weight
    cut_mass: float  # lies after the episodes were cut short
    return_size: float  # the largest absolute return in the log

    @property
    def is_calibrated(self) -> bool:
        """Whether the weights average 1, as they must if they are right and cover the target."""
        return not (
            self.unsupported_mass > MAX_MISSING_MASS
            or ratios_are_off(self.mean_ratio)
            or self.mean_weight.differs_from_one(MEAN_TOLERANCE, _WEIGHT_STANDARD_ERRORS)
        )

    @property
    def can_check_a_model(self) -> bool:
        """Whether an estimate from these weights is sound enough to test a model's value against."""
        return (
            self.is_calibrated and not self.estimated and self.sensitivity.effective_episodes >= _MIN_EPISODES_TO_CHECK
        )

    @property
    def may_suffice(self) -> bool:
        """Whether the weights pass every check that can be made before there is an estimate."""
        enough = self.sensitivity.effective_episodes >= MIN_EFFECTIVE_EPISODES
        return enough and self.is_calibrated and self.cut_mass + self.thin_mass <= MAX_MISSING_MASS

    def with_checks(self, estimate: Estimate, confidence: float, self_normalized: bool) -> Estimate:
        """Give an estimate that rests on these weights its bias bound, doubts and assumptions.

        Args:
            estimate: the value and its influences.
            confidence: the confidence level of the interval.
            self_normalized: the estimator divides by the sum of the weights, or corrects for it.
        """
        # Plain importance sampling is off by as much as the mean weight is, whatever the cause.
        by_chance = (2 if self_normalized else 1) * self.mean_weight.standard_error
        shortfall = max(abs(self.mean_weight.value - 1) - by_chance, 0)
        misweighted = min(self.unsupported_mass + shortfall, 1)
        scale = self.sensitivity.return_span if self_normalized else max(self.sensitivity.return_span, self.return_size)
        tail_bias = tail_bias_bound(self.cut_mass, self.return_size) + self.thin_mass * self.return_size
        doubts = list(self._doubts())
        if not doubts and tail_matters(self.cut_mass + self.thin_mass, tail_bias, estimate.standard_error):
            doubts.append(self._tail_doubt())
        bias_bound = misweighted * scale + tail_bias + _ARITHMETIC * self.return_size
        estimate = estimate._replace(bias_bound=bias_bound, assumptions=self._assumptions()).with_doubts(*doubts)
        return rare_outcomes.widened(estimate, self.sensitivity, confidence)

    def _doubts(self) -> Iterator[str]:
        if self.unsupported_mass > MAX_MISSING_MASS:
            yield (
                f"The log does not cover the target policy: about {min(self.unsupported_mass, 1):.0%} of its future "
                "follows actions that the behavior never takes. Log a behavior that takes them."
            )
        elif ratios_are_off(self.mean_ratio):
            yield ratio_doubt(self.mean_ratio.value, self.estimated)
        elif not self.sensitivity.effective_episodes >= MIN_EFFECTIVE_EPISODES:
            yield (
                f"The importance weights have an effective sample size of {self.sensitivity.effective_episodes:.0f} "
                f"episodes, of the log's {self.episodes:,}, and {MIN_EFFECTIVE_EPISODES} are needed. Log more "
                "episodes, or use a behavior that is nearer to the target."
            )
        elif self.mean_weight.differs_from_one(MEAN_TOLERANCE, _WEIGHT_STANDARD_ERRORS):
            yield (
                f"The episodes' importance weights average {self.mean_weight.value:.3g}, and should average 1. The log "
                "lacks some of the target's episodes, or its probabilities are wrong."
            )

    def _tail_doubt(self) -> str:
        if self.cut_mass >= self.thin_mass:
            return cut_short_doubt(self.cut_mass)
        return (
            f"Too few episodes follow the target policy for the last {self.thin_mass:.0%} of its discounted future. "
            "Log more episodes, or ask about a shorter horizon."
        )

    def _assumptions(self) -> list[str]:
        probabilities = "The logged behavior probabilities are right."
        if self.estimated:
            probabilities = (
                "The behavior probabilities were estimated from the log, so the behavior must have acted on nothing "
                "but the observations (no unobserved confounding), in a way that a classifier can learn."
            )
        return [probabilities, "The behavior sometimes takes every action that the target policy takes."]


def ratio_doubt(mean: float, estimated: bool) -> str:
    """Write the doubt for ratios whose `mean` is not 1. `estimated` says that the probabilities were estimated."""
    if estimated:
        return (
            f"The estimated importance ratios average {mean:.3g}, and should average 1. Either the log does not cover "
            "the target policy, or it is too small to estimate the behavior probabilities. Log them, or log more."
        )
    return (
        f"The importance ratios average {mean:.3g}, and should average 1. Either the log does not cover the target "
        "policy, or its behavior probabilities are wrong."
    )


def tail_bias_bound(mass: float, return_size: float) -> float:
    """Bound the worth of a share of the future that the episodes do not show. The logged returns lack it too."""
    return mass * return_size / max(1 - mass, 0.01)


def tail_matters(mass: float, bias_bound: float, standard_error: float) -> bool:
    """Decide whether the `mass` that the episodes do not show is too large for a bias bound to stand in for it."""
    return mass > _MAX_CUT_MASS or (mass > MAX_MISSING_MASS and bias_bound > 2 * standard_error)


def cut_short_doubt(mass: float) -> str:
    """Write the doubt for episodes that were truncated with `mass` of their discounted future to come."""
    return (
        f"Episodes were cut short with {min(mass, 1):.0%} of the discounted future still to come, which the logged "
        "returns leave out. For the return within a time limit, pass a horizon that the episodes reach."
    )


def diagnose(scan: LogScan, weights: ImportanceWeights) -> list[WeightDiagnosis]:
    """Diagnose the importance weights of each prediction."""
    sums = weights.sums
    episodes = scan.statistics.episodes
    unsupported = weights.behavior.unsupported(scan)
    is_thin = np.logical_or.accumulate(sums.effective_sizes < _MIN_EPISODES_AT_ANY_AGE, axis=1)
    well_covered_mass = (sums.normalized(sums.mass) * ~is_thin).sum(1)
    diagnoses = []
    for k, returns in enumerate(scan.returns):
        mean_weight, influences = sums.mean_and_influences(sums.masses[k])
        total_mass = max(mean_weight * episodes, 1e-300)
        squared_mass = max(sums.squared_mass[k], 1e-300)
        ratios = RatioMoments(sums.reached_steps[k], sums.ratio[k], sums.squared_ratio[k])
        mean_ratio = ratios.sample_mean(extra_variance=1 / ratios.count)  # a few steps may not show how much they vary
        diagnoses.append(
            WeightDiagnosis(
                estimated=not scan.log.has_probabilities,
                episodes=episodes,
                sensitivity=Sensitivity(
                    return_span=returns.span,
                    effective_episodes=RatioMoments(episodes, total_mass, squared_mass).effective_sample_size,
                    cluster_weights=sums.masses[k] / total_mass,
                    cluster_sizes=sums.episodes,
                    heavy_weight=sums.cubed_mass[k] / squared_mass / total_mass,
                ),
                mean_ratio=mean_ratio,
                mean_weight=SampleMean(mean_weight, float(np.linalg.norm(influences))),
                unsupported_mass=unsupported[k] * max(sums.discounted_steps[k] / total_mass, 1),
                thin_mass=max(1 - well_covered_mass[k], 0) if is_thin[k].any() else 0.0,
                cut_mass=sums.cut_mass[k] / total_mass,
                return_size=returns.size,
            )
        )
    return diagnoses
