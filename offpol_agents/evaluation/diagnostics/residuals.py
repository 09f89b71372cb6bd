"""Check an approximate model by its Bellman residuals, weighted by importance ratios.

A value's error is the sum of the TD errors under the target's discounted visits. The visits are estimated by
marginalised importance weights, times the last n steps' own ratios, as in SOPE (Yuan et al., 2021). The larger n is,
the less this relies on the model, and the noisier it gets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.additive import sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_gym.checks import Array

_LOOK_BACKS = (0, 1, 2, 4, 8, 16)
_MIN_EFFECTIVE_STEPS = 100
_STANDARD_ERRORS = 3.5
_TOLERATED_BIAS = 0.5  # in half-widths of the model's interval
_MAX_REACH = 1.3  # likewise


class Correction(NamedTuple):
    """An estimate of the true value less the model's."""

    look_back: int
    value: float
    influences: Array
    effective_steps: float

    @property
    def standard_error(self) -> float:
        return float(np.linalg.norm(self.influences))


def corrections(
    sample: EpisodeSample, weights: Array, ratios: Array, discounts: Array, errors: Array, from_starts: bool
) -> Iterator[Correction]:
    """One with no look-back, and more for as long as enough steps have weight.

    Args:
        sample: the steps. Each array has a number for each of them.
        weights: the marginalised importance weights, with the step's own ratio.
        ratios: each step's own.
        discounts: each step's own.
        errors: the model's TD errors.
        from_starts: the value is that of the episodes' first states, whose weights are known exactly.
    """
    first = sample.steps.piece.first
    for look_back in range(max(_LOOK_BACKS) + 1):
        effective_steps = weights.sum() ** 2 / max(weights @ weights, 1e-300)
        if look_back and not (from_starts and sample.follows.any() and effective_steps >= _MIN_EFFECTIVE_STEPS):
            return
        if look_back in _LOOK_BACKS:
            value = weights @ errors
            shares = abs(weights) / max(abs(weights).sum(), 1e-300)
            influences = sum_by(sample.clusters, weights * errors - value * shares, CLUSTERS)
            yield Correction(look_back, float(value), influences, effective_steps)
        weights = np.where(sample.follows, ratios * np.roll(discounts * weights, 1), weights)
        weights[first] = ratios[first] / max(first.sum(), 1)


def misfit_doubts(found: list[Correction], value: float, half_width: float) -> list[str]:
    """A reason for doubt, if some correction is clearly large beside the half-width of the model's interval."""
    for correction in found:
        if abs(correction.value) > _TOLERATED_BIAS * half_width + _STANDARD_ERRORS * correction.standard_error:
            causes = "The model does not fit" + ", or the observations are not Markov" * (correction.look_back > 0)
            return [
                f"{causes}: its TD errors, weighted by the importance ratios, would move the value from {value:.4g} to "
                f"about {value + correction.value:.4g}. Use other features or another model, or log enough episodes "
                "for importance sampling."
            ]
    return []


def unconfirmed_doubts(correction: Correction, half_width: float, sampled_share: float) -> list[str]:
    """A reason for doubt, unless the model's interval nearly holds the corrected one.

    Args:
        correction: with no look-back.
        half_width: of the model's 95% interval.
        sampled_share: how much of the log the correction is from. The noise that this adds is not held against it.
    """
    if correction.effective_steps < _MIN_EFFECTIVE_STEPS * sampled_share:
        return [f"The model can be checked on the equivalent of only {correction.effective_steps:.0f} steps. Log more."]
    noise = 2 * correction.standard_error
    reach = max(abs(correction.value) - noise * np.sqrt(1 - sampled_share), 0) + noise * np.sqrt(sampled_share)
    if reach <= _MAX_REACH * half_width:
        return []
    return [
        f"The model's interval reaches {half_width:.2g} from the value, and the log confirms the value only within "
        f"{reach:.2g}, so the model may not tell apart states in which the target acts differently. Log more, with "
        "a behavior nearer to the target."
    ]
