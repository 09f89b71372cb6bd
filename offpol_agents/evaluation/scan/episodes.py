"""Running sums along episodes, which may be interleaved, and may go on from one piece or shard to the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.logs.log import Piece
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

CLUSTERS = 4093  # episodes share these, so that memory does not grow with the log
WHOLE_EPISODES = 2**62  # as a block's length


class OpenEpisodes(NamedTuple):
    """The episodes that have begun and not ended, and the sums over their steps so far."""

    episodes: Indices  # (e,), in rising order
    sums: Array  # (terms, e)

    @classmethod
    def none(cls, terms: int) -> "OpenEpisodes":
        return cls(np.zeros(0, np.intp), np.zeros((terms, 0)))

    def sums_of(self, episodes: Indices) -> Array:
        """(terms, len(episodes)), with zeros for an episode that is not open."""
        found = np.zeros((len(self.sums), len(episodes)))
        if len(self.episodes):
            places = np.minimum(self.episodes.searchsorted(episodes), len(self.episodes) - 1)
            is_open = self.episodes[places] == episodes
            found[:, is_open] = self.sums[:, places[is_open]]
        return found

    def then(self, later: "OpenEpisodes", ended: Indices) -> "OpenEpisodes":
        """What is open after more steps.

        Args:
            later: the episodes that those steps leave open, with the sums over those steps alone.
            ended: the episodes that end in those steps.
        """
        episodes = np.union1d(np.setdiff1d(self.episodes, ended), later.episodes)
        return OpenEpisodes(episodes, self.sums_of(episodes) + later.sums_of(episodes))


class RunningSums:
    """Give it a shard's pieces in order.

    Attributes:
        open: the episodes under way after the latest piece.
    """

    def __init__(self, at_start: OpenEpisodes) -> None:
        self.open = at_start

    def before_each_step(self, piece: Piece, terms: Array) -> Array:
        """For (terms, n) finite numbers, the sum of each over the earlier steps of the step's episode."""
        ends = piece.terminated | piece.truncated
        if ends.all() and piece.first.all():
            return np.zeros_like(terms)
        is_sorted = (piece.episode[1:] >= piece.episode[:-1]).all()
        order = slice(None) if is_sorted else piece.episode.argsort(stable=True)
        episodes, heads, lengths = np.unique(piece.episode[order], return_index=True, return_counts=True)
        tails = heads + lengths - 1
        carried = self.open.sums_of(episodes)

        found = np.zeros_like(terms)
        totals = np.zeros_like(carried)
        for row in np.flatnonzero(terms.any(1) | carried.any(1)):
            ordered = terms[row, order]
            earlier = ordered.cumsum() - ordered
            totals[row] = earlier[tails] + ordered[tails] - earlier[heads]
            found[row, order] = earlier + (carried[row] - earlier[heads]).repeat(lengths)

        ended = ends[order][tails]
        self.open = self.open.then(OpenEpisodes(episodes[~ended], totals[:, ~ended]), episodes[ended])
        return found


def clusters_of(episodes: Indices, rows: Indices, shards: Indices | int, block: int) -> Indices:
    """The cluster of each step, which is taken to be independent of the others.

    Args:
        episodes: each step's episode.
        rows: its place in its shard.
        shards: its shard's index.
        block: so many rows of a long episode count as an episode of their own. Or `WHOLE_EPISODES`.
    """
    return (episodes % CLUSTERS + 2531 * (rows // block + 1000 * shards)) % CLUSTERS


def uniform_hash(first: NDArray[np.integer], second: NDArray[np.integer], seed: int) -> Array:
    """A number in [0, 1) for each pair of integers, the same in every pass and process. It is SplitMix64's mixer."""
    mixed = first.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed += (second.astype(np.uint64) + np.uint64(seed << 32)) * np.uint64(0xD1B54A32D192ED03)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) / 2.0**53
