"""Running sums along episodes, which may be interleaved, and may continue from one piece or shard to the next."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.logs.log import Piece
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

CLUSTERS = 4093  # standard errors are clustered by episode, and episodes share clusters so that memory is bounded
WHOLE_EPISODES = 2**62  # the `block_length` at which no episode is cut into blocks


class OpenEpisodes(NamedTuple):
    """The episodes that have begun and not ended, and the sums over their steps so far."""

    episodes: Indices  # (e,), sorted
    sums: Array  # (terms, e)

    @classmethod
    def none(cls, terms: int) -> "OpenEpisodes":
        """Return the state with no open episode, for sums of `terms` quantities."""
        return cls(np.zeros(0, np.intp), np.zeros((terms, 0)))

    def sums_of(self, episodes: Indices) -> Array:
        """Look up the (terms, len(episodes)) sums of some episodes. An episode that is not open has zeros."""
        sums = np.zeros((len(self.sums), len(episodes)))
        if len(self.episodes):
            positions = np.minimum(self.episodes.searchsorted(episodes), len(self.episodes) - 1)
            is_open = self.episodes[positions] == episodes
            sums[:, is_open] = self.sums[:, positions[is_open]]
        return sums

    def then(self, later: "OpenEpisodes", ended: Indices) -> "OpenEpisodes":
        """Return the episodes that are open after some more steps.

        Args:
            later: the episodes that those steps leave open, with the sums over those steps alone.
            ended: the episodes that end in those steps.
        """
        episodes = np.union1d(np.setdiff1d(self.episodes, ended), later.episodes)
        return OpenEpisodes(episodes, self.sums_of(episodes) + later.sums_of(episodes))


class RunningSums:
    """Cumulative sums within each episode, carried across the pieces of a shard, which must come in order.

    Attributes:
        open: the episodes that are under way after the latest piece.
    """

    def __init__(self, at_start: OpenEpisodes) -> None:
        self.open = at_start

    def before_each_step(self, piece: Piece, terms: Array) -> Array:
        """Sum each of the (terms, n) finite `terms` over the earlier steps of each step's episode."""
        ends = piece.terminated | piece.truncated
        if ends.all() and piece.first.all():
            return np.zeros_like(terms)
        is_sorted = (piece.episode[1:] >= piece.episode[:-1]).all()
        order = slice(None) if is_sorted else piece.episode.argsort(stable=True)
        episodes, first_rows, lengths = np.unique(piece.episode[order], return_index=True, return_counts=True)
        last_rows = first_rows + lengths - 1
        carried = self.open.sums_of(episodes)

        sums = np.zeros_like(terms)
        totals = np.zeros_like(carried)
        for row in np.flatnonzero(terms.any(1) | carried.any(1)):
            ordered = terms[row, order]
            earlier = ordered.cumsum() - ordered
            totals[row] = earlier[last_rows] + ordered[last_rows] - earlier[first_rows]
            sums[row, order] = earlier + (carried[row] - earlier[first_rows]).repeat(lengths)

        ended = ends[order][last_rows]
        self.open = self.open.then(OpenEpisodes(episodes[~ended], totals[:, ~ended]), episodes[ended])
        return sums


def clusters_of(episodes: Indices, rows: Indices, shards: Indices | int, block_length: int) -> Indices:
    """Assign each step to a cluster. Standard errors take different clusters to be independent.

    Args:
        episodes: each step's episode.
        rows: each step's row within its shard.
        shards: the index of each step's shard.
        block_length: a long episode is cut into blocks of this many rows, each of which counts as an episode.
            `WHOLE_EPISODES` cuts none.
    """
    return (episodes % CLUSTERS + 2531 * (rows // block_length + 1000 * shards)) % CLUSTERS


def uniform_hash(first: NDArray[np.integer], second: NDArray[np.integer], seed: int) -> Array:
    """Hash each pair of integers to [0, 1) with SplitMix64's mixer, so that all passes and processes agree."""
    mixed = first.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed += (second.astype(np.uint64) + np.uint64(seed << 32)) * np.uint64(0xD1B54A32D192ED03)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
    return (mixed >> np.uint64(11)) / 2.0**53
