"""Check an approximate model by its Bellman residuals, weighted by importance ratios.

A value's error is the sum of the TD errors under the target's discounted visits. The visits are estimated by
marginalised importance weights, times the last n steps' own ratios, as in SOPE (Yuan et al., 2021). The larger n is,
the less this relies on the model, and the noisier it gets.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_gym.checks import Array

_LOOK_BACKS = (0, 1, 2, 4, 8, 16)
_MIN_EFFECTIVE_STEPS = 100
_STANDARD_ERRORS = 3.5
_MAX_NOISE = 1.5  # of the check, beside the half-width of the interval that it checks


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
            influences = np.bincount(sample.clusters, weights * errors - value * shares, CLUSTERS)
            yield Correction(look_back, float(value), influences, effective_steps)
        weights = np.where(sample.follows, ratios * np.roll(discounts * weights, 1), weights)
        weights[first] = ratios[first] / max(first.sum(), 1)


def doubts(found: list[Correction], value: float, half_width: float, sampled_share: float) -> list[str]:
    """Reasons to doubt a model's value and the half-width of its interval, given the corrections on a sample."""
    for correction in found:
        if abs(correction.value) > half_width + _STANDARD_ERRORS * correction.standard_error:
            cause = (
                "The model does not fit"
                if correction.look_back == 0
                else "The observations are not Markov, or the model does not fit"
            )
            return [
                f"{cause}: its TD errors, weighted by the importance ratios, would move the value from {value:.4g} to "
                f"about {value + correction.value:.4g}. Use other features or another model, or log enough episodes "
                "for importance sampling."
            ]
    noise = 2 * found[0].standard_error * np.sqrt(sampled_share)
    if noise > _MAX_NOISE * half_width:
        return [
            f"The model claims to know the value within {half_width:.2g}, and the log can confirm it only within "
            f"{noise:.2g}, since the model shares values among states where the target acts differently. Log more."
        ]
    return []
