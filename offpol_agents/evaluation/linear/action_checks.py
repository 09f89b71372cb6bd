"""Checks for actions that are too many to count: on the fit of the action basis, and on the log's own ratios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offpol_agents.diagnostics.ratio_moments import RatioMoments, SampleMean
from offpol_agents.evaluation.linear.action_features import BINS
from offpol_agents.evaluation.linear.density_ratio import Comparison
from offpol_agents.evaluation.scan.additive import Additive
from offpol_agents.evaluation.scan.steps import importance_ratios
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

MAX_UNREACHED = 0.01  # the share of the target's actions that may lie on bounds that the log never reaches
MEAN_TOLERANCE = 0.02  # how far from 1 the ratios may average, beyond their sampling error
_STANDARD_ERRORS = 4.0


@dataclass
class ActionEvidence(Additive):
    """Sums that show how well one model's action basis fits one prediction.

    c is a step's marginalised importance weight, q its action value, and δ its TD error.
    """

    logged: Array  # (2, size, BINS): Σ c, by the bins of the logged action
    drawn: Array  # Σ c, by the bins of the action drawn from the target
    farther: Array  # Σ c, by the bins of that draw when it is moved twice as far off an unreached bound
    binned_weight: Array  # Σ |c|, by the bins of the logged action
    binned_error: Array  # Σ |c|δ, by the bins of the logged action
    uncovered: Array  # (cells, 1): the steps whose drawn action is like none in the log
    weight: float  # Σ |c|
    value: float  # Σ |c|q
    squared_value: float  # Σ |c|q²
    squared_error: float  # Σ |c|δ²

    @classmethod
    def of(cls, compared: Comparison, uncovered: Array, c: Array, values: Array, errors: Array) -> "ActionEvidence":
        """Compute the sums over n steps.

        Args:
            compared: each step's logged action, against one drawn from the target.
            uncovered: the field of that name.
            c: (n,) marginalised importance weights.
            values: (n,) action values.
            errors: (n,) TD errors.
        """
        absolute_c = abs(c)
        return cls(
            logged=_by_bin(compared.logged_bins, c),
            drawn=_by_bin(compared.drawn_bins, c),
            farther=_by_bin(compared.farther_bins, c),
            binned_weight=_by_bin(compared.logged_bins, absolute_c),
            binned_error=_by_bin(compared.logged_bins, absolute_c * errors),
            uncovered=uncovered,
            weight=absolute_c.sum(),
            value=float(absolute_c @ values),
            squared_value=float(absolute_c @ values**2),
            squared_error=float(absolute_c @ errors**2),
        )

    @property
    def bias(self) -> float:
        """How far the answer would move if each bin's TD errors were weighted as the target weights that bin.

        It includes the effect of having moved draws off a bound, which is about that of moving them as far again.
        """
        mean_errors = self.binned_error / np.maximum(self.binned_weight + abs(self.drawn - self.logged) / 2, 1e-300)
        from_weights = abs(((self.drawn - self.logged) * mean_errors).sum((1, 2))).max()
        from_bounds = abs(((self.drawn - self.farther) * mean_errors).sum((1, 2))).max()
        return float(from_weights + from_bounds)

    @property
    def mean_value(self) -> float:
        """The mean of the action values under the target's visits."""
        return float(self.value / max(self.weight, 1e-300))

    @property
    def value_deviation(self) -> float:
        """The standard deviation of the action values under the target's visits."""
        return float(np.sqrt(max(self.squared_value / max(self.weight, 1e-300) - self.mean_value**2, 0)))

    @property
    def error_scale(self) -> float:
        """How far the answer would move if every TD error were off by the typical size of one."""
        return float(np.sqrt(self.weight * self.squared_error))


def _by_bin(bins: Indices, amounts: Array) -> Array:
    return np.array([[np.bincount(row, amounts, BINS) for row in binning] for binning in bins])


class RatioCheck(NamedTuple):
    """The test that the log's own ratios average 1, less the target's mass on bounds that the log never reaches."""

    mean: SampleMean
    unreached: float

    @classmethod
    def of(cls, sample: Steps, k: int, unreached: float) -> "RatioCheck":
        """Average prediction `k`'s ratios over a sample, given the target's mass on unreached bounds."""
        moments = RatioMoments.of(importance_ratios(sample, k))
        return cls(moments.sample_mean(extra_variance=unreached), unreached)

    def doubts(self, answer_uses_ratios: bool) -> list[str]:
        """List reasons to doubt an answer that either rests on these ratios or is only checked by them."""
        total_mass = self.mean._replace(value=self.mean.value + self.unreached)
        if total_mass.differs_from_one(MEAN_TOLERANCE, _STANDARD_ERRORS):
            return [
                f"The ratios average {self.mean.value:.3g}, and should average {1 - self.unreached:.3g}. Either the "
                "log does not cover the target, or its densities are wrong, as when clipping is ignored: on a bound "
                "they must be the mass there. Mend them, or read the log with behavior_prob=False."
            ]
        if answer_uses_ratios and self.unreached > MAX_UNREACHED:
            return [
                f"{self.unreached:.0%} of the target's actions lie on a bound of the box that the behavior never "
                "reaches, so ratios leave them out. Read the log with behavior_prob=False, or log a Gaussian behavior."
            ]
        return []
