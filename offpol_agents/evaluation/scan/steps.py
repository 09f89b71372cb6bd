"""Helpers for `Steps`, which is a piece of a log with the predictions evaluated on it."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from offpol_agents.logs import rows
from offpol_gym.checks import Array
from offpol_gym.distributions.log_space import capped_exp
from offpol_gym.predictions.logged_steps import Indices, Steps

Flags = NDArray[np.bool_]

_LARGEST_RATIO = 1e30  # so that sums of its powers stay finite


def importance_ratios(steps: Steps, k: int) -> Array:
    """Return prediction `k`'s (n,) importance ratios ρ = π / b. The steps must have behavior probabilities."""
    if not len(steps.log_targets):
        ratios = steps.targets[k, steps.obs_index, steps.actions] / steps.piece.behavior_probs
    else:
        ratios = capped_exp(steps.log_targets[k] - np.log(steps.piece.behavior_probs))
    return np.minimum(ratios, _LARGEST_RATIO)


def select_steps(steps: Steps, chosen: slice | Flags | Indices) -> Steps:
    """Select some of the steps, keeping only the observations that they pass through."""
    used, inverse = np.unique([steps.obs_index[chosen], steps.next_obs_index[chosen]], return_inverse=True)
    obs_index, next_obs_index = inverse.reshape(2, -1)
    return Steps(
        piece=rows.select(steps.piece, chosen),
        observations=steps.observations[used],
        obs_index=obs_index,
        next_obs_index=next_obs_index,
        actions=steps.actions[chosen],
        targets=steps.targets[:, used],
        interest=steps.interest[:, used],
        cumulants=steps.cumulants[:, chosen],
        discounts=steps.discounts[:, chosen],
        log_targets=steps.log_targets[:, chosen] if len(steps.log_targets) else steps.log_targets,
        draws=[draws[chosen] for draws in steps.draws],
        more_draws=[draws[used] for draws in steps.more_draws],
    )


def in_chunks(steps: Steps, size: int) -> Iterator[Steps]:
    """Yield the steps in order, at most `size` at a time."""
    if len(steps.obs_index) <= size:
        yield steps
        return
    for first in range(0, len(steps.obs_index), size):
        yield select_steps(steps, slice(first, first + size))
