"""Choose the steps of a run whose states will be scored on."""

import itertools

import numpy as np
from scipy.sparse import csr_array

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.study.sweeps.rollouts.recording import Recording
from offpol_gym.checks import Array


def _kinds(walk: Recording) -> Indices:
    """For each step, a number that it shares with the steps from states with the same features."""
    table = walk.features
    if isinstance(table, csr_array):
        spans = itertools.pairwise(table.indptr.tolist())
        keys = [hash(table.indices[a:b].tobytes() + table.data[a:b].tobytes()) for a, b in spans]
    else:
        keys = [hash(row.tobytes()) for row in table]
    numbers: dict[int, int] = {}
    kinds = np.array([numbers.setdefault(key, len(numbers)) for key in keys])
    rows_so_far = np.cumsum(walk.first.astype(int) + ~walk.terminated)
    return kinds[rows_so_far - 1 - ~walk.terminated]


def choose(walk: Recording, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
    """Some steps in order, and (count, K) weights under which they stand for the whole run, by interest.

    A plain sample would often miss a rare state that holds most of the error, such as the one beside a goal. So a
    kind of state is chosen in proportion to the square root of its visits, and its weights make up for that.
    """
    interest, kinds = walk.signals[:, signals.INTEREST], _kinds(walk)
    totals = interest.sum(0)
    chances = (interest / np.where(totals > 0, totals, 1)).sum(1) / np.sqrt(np.bincount(kinds)[kinds])
    order = np.argsort(kinds, kind="stable")
    bounds = np.cumsum(chances[order])
    # One from each equal share of the chances, at a random place, since even spacing could fall in with a period.
    places = (np.arange(count) + rng.random(count)) / count * bounds[-1]
    steps = np.sort(order[bounds[:-1].searchsorted(places, "right")])
    return steps, interest[steps] / np.where(chances[steps] > 0, chances[steps], 1)[:, None]
