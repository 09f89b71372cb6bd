"""Check estimated behavior probabilities for a pattern that their classifier missed.

With right probabilities, a ratio averages 1 in every state, so the ratios of neighbouring states are uncorrelated.
"""

from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.models.inputs import ObservationInputs
from offpol_agents.evaluation.scan.log_scan import MIN_VISITS, LogScan
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, distinct

_MAX_CORRELATION = 0.05
_MAX_Z = 4.0
_MAX_IN_RARE_STATES = 0.25
_SEARCH_OPERATIONS = 2e9  # rows squared, times the numbers in each
_LARGEST_RATIO = 5.0


class Neighbors(NamedTuple):
    """Pairs of the sample's steps whose observations are equal, or else nearest neighbours."""

    rows: Indices
    partners: Indices
    in_rare_states: float  # the share of steps in a discrete state with too few visits to show its frequencies


def neighbors(scan: LogScan) -> Neighbors:
    """Pair each sampled step with another in the same state or, for a vector seen only once, the nearest one."""
    observations = scan.sample.steps.piece.obs
    _, states = distinct(observations)
    order = states.argsort(stable=True)
    repeats = states[order[1:]] == states[order[:-1]]
    rows = order[:-1][repeats]
    partners = order[1:][repeats]
    visits = np.bincount(states)[states]
    unrepeated = np.flatnonzero(visits == 1)
    if scan.log.discrete:
        return Neighbors(rows, partners, in_rare_states=float(np.mean(visits < MIN_VISITS)))
    if len(unrepeated) < 2:
        return Neighbors(rows, partners, in_rare_states=0.0)

    from sklearn.neighbors import NearestNeighbors
    from sklearn.preprocessing import StandardScaler

    unrepeated = unrepeated[: max(1000, int(np.sqrt(_SEARCH_OPERATIONS / scan.obs_size)))]
    points = StandardScaler().fit_transform(ObservationInputs(scan, one_hot=False)(observations[unrepeated]))
    nearest = NearestNeighbors(n_neighbors=1).fit(points).kneighbors(return_distance=False)[:, 0]
    indices = np.arange(len(unrepeated))
    once = (nearest[nearest] != indices) | (indices < nearest)  # two points may each be the other's nearest
    return Neighbors(
        np.append(rows, unrepeated[once]), np.append(partners, unrepeated[nearest[once]]), in_rare_states=0.0
    )


def doubts(ratios: Array, pairs: Neighbors) -> list[str]:
    """Doubt the estimated probabilities if the sampled steps' (n,) `ratios` are correlated between neighbours."""
    if pairs.in_rare_states > _MAX_IN_RARE_STATES:
        return [
            f"The log has no behavior probabilities, and they can't be estimated: {pairs.in_rare_states:.0%} of its "
            f"steps are in a state with under {MIN_VISITS} visits. Log them, or describe each state by its features."
        ]
    centered = np.minimum(ratios, _LARGEST_RATIO)
    centered -= centered.mean()
    products = centered[pairs.rows] * centered[pairs.partners]
    if products.sum() <= _MAX_Z * np.linalg.norm(products) or products.mean() <= _MAX_CORRELATION * centered.var():
        return []
    return [
        "The behavior probabilities had to be estimated, and the estimates miss a pattern: the ratios of neighboring "
        f"states have a correlation of {products.mean() / centered.var():.2f}. Log the probabilities, or add to the "
        "observation what the behavior acts on."
    ]
