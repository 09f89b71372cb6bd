"""What can go wrong where actions are too many to count: in the action basis, and in the log's own ratios."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.linear.action_features import BINS
from offpol_agents.evaluation.linear.density_ratio import Comparison
from offpol_agents.evaluation.scan.additive import Additive
from offpol_agents.evaluation.scan.steps import importance_ratios
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

MAX_UNREACHED = 0.01
MEAN_TOLERANCE = 0.02  # of ratios that should average 1
_STANDARD_ERRORS = 4.0


@dataclass
class ActionEvidence(Additive):
    """For one model and one prediction. c is a step's marginalised importance weight, and q its action value."""

    logged: Array  # (2, size, BINS): Σ c, by the bins of the logged action
    drawn: Array  # likewise, by those of the target's draw
    farther: Array  # likewise, by those of the draw that was moved farther
    binned_weight: Array  # Σ |c|, by the bins of the logged action
    binned_error: Array  # Σ |c|δ, likewise
    uncovered: Array  # (cells, 1): the steps whose drawn action is like none in the log
    weight: float  # Σ |c|
    value: float  # Σ |c|q
    squared_value: float  # Σ |c|q²
    squared_error: float  # Σ |c|δ²

    @classmethod
    def of(cls, compared: Comparison, uncovered: Array, c: Array, values: Array, errors: Array) -> "ActionEvidence":
        sizes = abs(c)
        return cls(
            logged=_by_bin(compared.logged_bins, c),
            drawn=_by_bin(compared.drawn_bins, c),
            farther=_by_bin(compared.farther_bins, c),
            binned_weight=_by_bin(compared.logged_bins, sizes),
            binned_error=_by_bin(compared.logged_bins, sizes * errors),
            uncovered=uncovered,
            weight=sizes.sum(),
            value=float(sizes @ values),
            squared_value=float(sizes @ values**2),
            squared_error=float(sizes @ errors**2),
        )

    @property
    def bias(self) -> float:
        """How far the answer would move if each bin's TD errors were weighed as the target weighs that bin.

        Moving draws off a bound changes the answer about as much as moving them as far again.
        """
        mean_errors = self.binned_error / np.maximum(self.binned_weight + abs(self.drawn - self.logged) / 2, 1e-300)
        from_weights = abs(((self.drawn - self.logged) * mean_errors).sum((1, 2))).max()
        from_bounds = abs(((self.drawn - self.farther) * mean_errors).sum((1, 2))).max()
        return float(from_weights + from_bounds)

    @property
    def mean_value(self) -> float:
        """Of the action values where the target goes."""
        return float(self.value / max(self.weight, 1e-300))

    @property
    def value_deviation(self) -> float:
        return float(np.sqrt(max(self.squared_value / max(self.weight, 1e-300) - self.mean_value**2, 0)))

    @property
    def error_scale(self) -> float:
        """What the answer would change by if every TD error were off by the usual size of one."""
        return float(np.sqrt(self.weight * self.squared_error))


def _by_bin(bins: Indices, amounts: Array) -> Array:
    return np.array([[np.bincount(row, amounts, BINS) for row in kind] for kind in bins])


class RatioCheck(NamedTuple):
    """The log's own ratios, whose mean must be 1 but for the target's mass on bounds that the log never reaches."""

    mean: float
    standard_error: float
    unreached: float

    @classmethod
    def of(cls, sample: Steps, k: int, unreached: float) -> "RatioCheck":
        ratios = importance_ratios(sample, k)
        return cls(float(ratios.mean()), float(np.sqrt((ratios.var() + unreached) / len(ratios))), unreached)

    def doubts(self, answer_uses_ratios: bool) -> list[str]:
        """Reasons to doubt an answer that rests on these ratios, or else is only checked by them."""
        if abs(self.mean + self.unreached - 1) > MEAN_TOLERANCE + _STANDARD_ERRORS * self.standard_error:
            return [
                f"The ratios average {self.mean:.3g}, and should average {1 - self.unreached:.3g}. Either the log does "
                "not cover the target, or its densities are wrong, as when clipping is ignored: on a bound they must "
                "be the mass there. Mend them, or read the log with behavior_prob=False."
            ]
        if answer_uses_ratios and self.unreached > MAX_UNREACHED:
            return [
                f"{self.unreached:.0%} of the target's actions lie on a bound of the box that the behavior never "
                "reaches, so ratios leave them out. Read the log with behavior_prob=False, or log a Gaussian behavior."
            ]
        return []
