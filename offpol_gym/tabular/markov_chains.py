"""Reachability, stationary distributions and sampling for Markov chains.

A chain is a square matrix of transition probabilities. A row may sum to less than 1, because of termination or
discounting, and probability then *leaks* from that state.
"""

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

Mask = NDArray[np.bool_]


def reachable(edges: Mask, sources: Mask) -> Mask:
    """Return a mask of the sources, and of every state that can be reached from them along `edges[from, to]`."""
    reached = sources.copy()
    frontier = sources
    while frontier.any():
        frontier = edges[frontier].any(0) & ~reached
        reached |= frontier
    return reached


def never_leaks(chain: Array) -> Mask:
    """Return a mask of the states from which no path leads to a leak. If there are none, I - chain is invertible."""
    leaks = chain.sum(1) < 1 - 1e-12
    return ~reachable(chain.T > 0, leaks)


def stationary(chain: Array, start: Array) -> Array:
    """Return the stationary distribution that the behavior's chain reaches from the distribution `start`.

    It is exactly 0 in transient and unreachable states.

    Raises:
        ValueError: if more than one recurrent class can be reached.
    """
    edges = chain > 0
    reversed_edges = np.ascontiguousarray(edges.T)
    states = np.arange(len(chain))

    # Move the anchor downstream until it is recurrent, that is, until every state that it leads to also leads back.
    anchor = int(start.argmax())
    while True:
        descendants = reachable(edges, states == anchor)
        ancestors = reachable(reversed_edges, states == anchor)
        no_way_back = descendants & ~ancestors
        if not no_way_back.any():
            break
        anchor = int(states[no_way_back][-1])

    cut_off = reachable(edges, start > 0) & ~ancestors
    if cut_off.any():
        raise ValueError(
            f"the behavior has no single long-run distribution: state {anchor} and state "
            f"{cut_off.argmax()} can each be reached, and no action leads from one to the other. "
            "If they end the episode, send the transitions into them to termination instead"
        )
    distribution = np.zeros(len(chain))
    distribution[descendants] = _state_reduction(chain[np.ix_(descendants, descendants)])
    return distribution


def _state_reduction(chain: Array) -> Array:
    """Return an irreducible chain's stationary distribution, and overwrite `chain`.

    This is the algorithm of Grassmann, Taksar and Heyman. It never subtracts, so rare states stay accurate.
    """
    for n in range(len(chain) - 1, 0, -1):
        chain[:n, n] /= chain[n, :n].sum()
        predecessors = np.flatnonzero(chain[:n, n])
        chain[predecessors, :n] += np.outer(chain[predecessors, n], chain[n, :n])
    weights = np.ones(len(chain))
    for n in range(1, len(chain)):
        weights[n] = weights[:n] @ chain[:n, n]
        weights[: n + 1] /= weights[: n + 1].max()  # prevents overflow
    return weights / weights.sum()


def cumulative(probabilities: Array) -> Array:
    """Return the cumulative distribution along the last axis, for sampling.

    A uniform random number u selects the first entry above u, as in `Generator.choice`.
    """
    sums = probabilities.cumsum(-1)
    return sums / sums[..., -1:]
