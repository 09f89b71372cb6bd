"""Helpers for `Steps`: a piece of a log with the predictions applied."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from offpol_agents.logs import rows
from offpol_gym.checks import Array
from offpol_gym.distributions.binding import from_logs
from offpol_gym.predictions.logged_steps import Indices, Steps

Flags = NDArray[np.bool_]

_LARGEST_RATIO = 1e30  # so that sums of its powers stay finite


def importance_ratios(steps: Steps, k: int) -> Array:
    """(n,): π / b for prediction `k`. The steps must have behaviour probabilities."""
    if steps.log_targets is None:
        ratios = steps.targets[k, steps.obs_index, steps.actions] / steps.piece.behavior_probs
    else:
        ratios = from_logs(steps.log_targets[k] - np.log(steps.piece.behavior_probs))
    return np.minimum(ratios, _LARGEST_RATIO)


def select_steps(steps: Steps, chosen: slice | Flags | Indices) -> Steps:
    """Some of the steps, with only the observations that they pass through."""
    used, places = np.unique([steps.obs_index[chosen], steps.next_obs_index[chosen]], return_inverse=True)
    has_log_targets = steps.log_targets is not None and steps.log_targets.size > 0
    return Steps(
        piece=rows.select(steps.piece, chosen),
        observations=steps.observations[used],
        obs_index=places.reshape(2, -1)[0],
        next_obs_index=places.reshape(2, -1)[1],
        actions=steps.actions[chosen],
        targets=steps.targets[:, used],
        interest=steps.interest[:, used],
        cumulants=steps.cumulants[:, chosen],
        discounts=steps.discounts[:, chosen],
        log_targets=steps.log_targets[:, chosen] if has_log_targets else steps.log_targets,
        draws=steps.draws and [each[chosen] for each in steps.draws],
        more_draws=steps.more_draws and [each[used] for each in steps.more_draws],
    )


def in_chunks(steps: Steps, size: int) -> Iterator[Steps]:
    """The steps in order, at most `size` at a time."""
    if len(steps.obs_index) <= size:
        yield steps
        return
    for first in range(0, len(steps.obs_index), size):
        yield select_steps(steps, slice(first, first + size))
