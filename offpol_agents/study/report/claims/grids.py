"""Judge claims about a learner's whole grid of settings, as the step-size and sensitivity plots show it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from offpol_agents.study.report import labels
from offpol_agents.study.report.claims import intervals, language
from offpol_agents.study.report.claims.intervals import Judgement
from offpol_agents.study.report.claims.language import Claim, Quantity
from offpol_gym.checks import Array

_DIVERGED_SCORE = 1e100  # replaces infinity, so that a resample without the diverged run has a finite mean


class GridScores(NamedTuple):
    """The scores of every setting of one series."""

    scores: Array  # (settings, runs)
    alpha: Array  # (settings,)
    beta: Array  # (settings,)
    initial_error: float


def _best_per_step_size(means: Array, alpha: Array) -> Array:
    """Reduce (resamples, settings) to (resamples, step sizes), by taking the best setting of each step size."""
    return np.column_stack([means[:, alpha == step_size].min(1) for step_size in np.unique(alpha)])


def _is_near_best(means: Array) -> Array:
    return means <= (1 + language.TOLERANCE) * means.min(1, keepdims=True)


def compute(quantity: Quantity, grid: GridScores, run_weights: Array) -> Array:
    """Compute a quantity of a grid in each of several resamples of its runs.

    Args:
        quantity: one of the quantities of a whole grid in `language`.
        grid: the scores.
        run_weights: the weight of each run in each resample's means, (resamples, runs).

    Returns:
        The quantity in each resample.
    """
    means = run_weights @ np.minimum(grid.scores, _DIVERGED_SCORE).T  # (resamples, settings)
    ceiling = labels.PLOT_CEILING * grid.initial_error
    match quantity:
        case language.DIVERGED:
            return (means >= ceiling).mean(1)
        case language.GOOD_SETTINGS:
            return _is_near_best(means).mean(1)
        case language.GOOD_ALPHAS:
            return _is_near_best(_best_per_step_size(means, grid.alpha)).sum(1)
        case language.WORKING_ALPHAS:
            return (_best_per_step_size(means, grid.alpha) < (1 - language.TOLERANCE) * grid.initial_error).sum(1)
        case language.MEDIAN:
            return np.median(np.minimum(means, ceiling), 1)
        case language.BEST_ALPHA:
            return np.log2(grid.alpha[means.argmin(1)])
        case language.BEST_BETA:
            return grid.beta[means.argmin(1)]
    raise ValueError(f"{quantity.name} is not a quantity of a grid")


def judge(claim: Claim, grids: Sequence[GridScores]) -> tuple[list[float], Judgement]:
    """Judge a claim by a percentile bootstrap over the runs, whose seeds all settings share.

    Args:
        claim: a claim about a quantity of whole grids.
        grids: the grid of each of the claim's learners.

    Returns:
        Each learner's quantity over all the runs, and the judgement.
    """
    quantity = claim.measure.quantity
    _, runs = grids[0].scores.shape
    equal_weights = np.full((1, runs), 1 / runs)
    values = [float(compute(quantity, grid, equal_weights)[0]) for grid in grids]
    if runs < intervals.MIN_RUNS:
        return values, Judgement(runs, None, intervals.UNDECIDED)
    resampled = [compute(quantity, grid, intervals.bootstrap_weights(runs)) for grid in grids]
    if len(resampled) == 1:
        [statistic] = resampled
    else:
        first, second = resampled
        statistic = first / second if claim.is_ratio else first - second
    interval = intervals.percentile_interval(statistic, intervals.RISK)
    return values, Judgement(runs, interval, intervals.verdict(interval, claim.allowed))
