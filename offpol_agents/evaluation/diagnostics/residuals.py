"""Check an approximate model by its Bellman residuals, weighted by importance ratios.

A value's error is the sum of the TD errors under the target's discounted visits. The visits are estimated by
marginalised importance weights, times the last n steps' own ratios, as in SOPE (Yuan et al., 2021). The larger n is,
the less this relies on the model, and the noisier it gets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents.diagnostics.ratio_moments import RatioMoments
from offpol_agents.evaluation.scan.additive import sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_gym.checks import Array

_LOOK_BACKS = (0, 1, 2, 4, 8, 16)
_MIN_EFFECTIVE_STEPS = 100
_STANDARD_ERRORS = 3.5
_TOLERATED_BIAS = 0.5  # in half-widths of the model's interval
_MAX_REACH = 1.3  # in the same units


class Correction(NamedTuple):
    """An estimate of the true value minus the model's."""

    look_back: int  # how many earlier steps' own ratios are in each weight
    value: float
    influences: Array
    effective_steps: float

    @property
    def standard_error(self) -> float:
        return float(np.linalg.norm(self.influences))


def corrections(
    sample: EpisodeSample, weights: Array, ratios: Array, discounts: Array, errors: Array, from_starts: bool
) -> Iterator[Correction]:
    """Yield the correction with no look-back, and then longer look-backs for as long as enough steps have weight.

    Args:
        sample: the n steps.
        weights: (n,) marginalised importance weights, each times the step's own ratio.
        ratios: (n,) importance ratios.
        discounts: (n,) discounts.
        errors: (n,) TD errors of the model.
        from_starts: the value is that of the episodes' first states, whose weights are known exactly.
    """
    first = sample.steps.piece.first
    for look_back in range(max(_LOOK_BACKS) + 1):
        effective_steps = RatioMoments.of(weights).effective_sample_size
        if look_back and not (from_starts and sample.follows.any() and effective_steps >= _MIN_EFFECTIVE_STEPS):
            return
        if look_back in _LOOK_BACKS:
            value = weights @ errors
            shares = abs(weights) / max(abs(weights).sum(), 1e-300)
            influences = sum_by(sample.clusters, weights * errors - value * shares, CLUSTERS)
            yield Correction(look_back, float(value), influences, effective_steps)
        weights = np.where(sample.follows, ratios * np.roll(discounts * weights, 1), weights)
        weights[first] = ratios[first] / max(first.sum(), 1)


def misfit_doubts(candidates: list[Correction], value: float, half_width: float) -> list[str]:
    """Doubt a model's `value` if any correction is clearly large beside the `half_width` of its interval."""
    for correction in candidates:
        if abs(correction.value) > _TOLERATED_BIAS * half_width + _STANDARD_ERRORS * correction.standard_error:
            causes = "The model does not fit"
            if correction.look_back > 0:
                causes += ", or the observations are not Markov"
            return [
                f"{causes}: its TD errors, weighted by the importance ratios, would move the value from {value:.4g} to "
                f"about {value + correction.value:.4g}. Use other features or another model, or log enough episodes "
                "for importance sampling."
            ]
    return []


def unconfirmed_doubts(correction: Correction, half_width: float, sampled_share: float) -> list[str]:
    """Doubt a model's value unless its interval nearly contains the corrected value's interval.

    Args:
        correction: the correction with no look-back.
        half_width: that of the model's 95% interval.
        sampled_share: the share of the log that the correction is from. The noise that sampling adds is not counted
            against the model.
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
