"""Markov chains, as square matrices whose rows may sum to less than 1."""

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

Mask = NDArray[np.bool_]


def reachable(edges: Mask, sources: Mask) -> Mask:
    """The sources, and every state that `edges[from, to]` leads to from them."""
    seen, frontier = sources.copy(), sources
    while frontier.any():
        frontier = edges[frontier].any(0) & ~seen
        seen |= frontier
    return seen


def trapped(chain: Array) -> Mask:
    """The states from which no probability ever leaks. I - chain is invertible if there are none."""
    return ~reachable(chain.T > 0, chain.sum(1) < 1 - 1e-12)


def stationary(chain: Array, start: Array) -> Array:
    """The long-run share of steps spent in each state, exactly 0 where visits stop."""
    edges, states = chain > 0, np.arange(len(chain))
    backward = np.ascontiguousarray(edges.T)
    anchor = int(start.argmax())
    while True:
        ahead, behind = reachable(edges, states == anchor), reachable(backward, states == anchor)
        if not (ahead & ~behind).any():
            break
        anchor = int(states[ahead & ~behind][-1])
    elsewhere = reachable(edges, start > 0) & ~behind
    if elsewhere.any():
        raise ValueError(
            f"the behavior has no single long-run distribution: state {anchor} and state "
            f"{elsewhere.argmax()} can each be reached, and no action leads from one to the other. "
            "If they end the episode, send the transitions into them to termination instead"
        )
    result = np.zeros(len(chain))
    result[ahead] = _balance(chain[np.ix_(ahead, ahead)])
    return result


def _balance(chain: Array) -> Array:
    """State reduction (Grassmann, Taksar and Heyman). It never subtracts, so rare states stay accurate."""
    for n in range(len(chain) - 1, 0, -1):
        chain[:n, n] /= chain[n, :n].sum()
        into = np.flatnonzero(chain[:n, n])
        chain[into, :n] += np.outer(chain[into, n], chain[n, :n])
    share = np.ones(len(chain))
    for n in range(1, len(chain)):
        share[n] = share[:n] @ chain[:n, n]
        share[: n + 1] /= share[: n + 1].max()
    return share / share.sum()


def cumulative(probabilities: Array) -> Array:
    """A table for sampling: a uniform draw u picks the first entry above u, as `Generator.choice` does."""
    total = probabilities.cumsum(-1)
    return total / total[..., -1:]
