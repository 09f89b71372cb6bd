"""A bounded sample of a log's episodes, in memory, on which models are fitted and checked."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.episodes import clusters_of, uniform_hash
from offpol_agents.evaluation.scan.log_statistics import SEGMENT, SampledEpisodes
from offpol_agents.evaluation.scan.steps import select_steps
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.logs import rows
from offpol_agents.logs.episodes.linking import differ
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

FOLDS = 3
_UNKNOWN_AGE = 10**9  # the age given to a segment from the middle of a long episode


def folds_of(episodes: Indices, ages: Indices) -> Indices:
    """Assign each step a fold for cross-fitting. An episode, or a segment of a long one, lies in one fold."""
    return (FOLDS * uniform_hash(episodes, ages // SEGMENT, seed=1)).astype(np.intp)


class EpisodeSample(NamedTuple):
    """Sampled episodes, each in consecutive rows. A small log is its own sample."""

    steps: Steps
    ages: Indices  # (n,): each step's time index t, which is how many steps of its episode came before
    continues: NDArray[np.bool_]  # (n,): the next row is the episode's next step
    clusters: Indices  # (n,)

    @classmethod
    def of(
        cls, sampled: SampledEpisodes, targets: TargetPolicies, recurring: bool, block_length: int
    ) -> "EpisodeSample":
        """Sort the sampled steps by episode, and evaluate the predictions on them.

        Args:
            sampled: the episodes that the first pass drew.
            targets: the predictions.
            recurring: observations recur, so the policies are called once for each distinct one.
            block_length: the length of the blocks that long episodes are cut into, as in `clusters_of`.
        """
        order = sampled.piece.episode.argsort(stable=True)
        piece = rows.select(sampled.piece, order)
        adjacent = (piece.episode[1:] == piece.episode[:-1]) & ~differ(piece.next_obs[:-1], piece.obs[1:])
        continues = np.append(adjacent, False)
        first_rows = _first_rows(continues)
        ages = np.arange(len(order)) - first_rows + _UNKNOWN_AGE * ~piece.first[first_rows]
        clusters = clusters_of(piece.episode, sampled.rows[order], sampled.shards[order], block_length)
        return cls(targets.steps_with_draws(piece, recurring), ages, continues, clusters)

    @property
    def size(self) -> int:
        return len(self.ages)

    @property
    def folds(self) -> Indices:
        return folds_of(self.steps.piece.episode, self.ages)

    @property
    def follows(self) -> NDArray[np.bool_]:
        """(n,): the previous row is the episode's previous step."""
        return np.roll(self.continues, 1)

    @property
    def first_rows(self) -> Indices:
        """(n,): the row at which each step's episode, or segment, begins."""
        return _first_rows(self.continues)

    def within(self, horizon: int | None) -> "EpisodeSample":
        """Keep only the first `horizon` steps of each episode, or all of them if it is None."""
        if horizon is None or self.ages.max() < horizon:
            return self
        kept = self.ages < horizon
        continues = self.continues & (self.ages < horizon - 1)
        return EpisodeSample(select_steps(self.steps, kept), self.ages[kept], continues[kept], self.clusters[kept])

    def discounts(self, k: int, horizon: int | None) -> Array:
        """Return prediction `k`'s (n,) discounts, set to 0 from the horizon's last step on."""
        discounts = self.steps.discounts[k]
        return discounts if horizon is None else discounts * (self.ages < horizon - 1)

    def sum_backward(self, terms: Array, factors: Array) -> Array:
        """Solve y[t] = terms[t] + factors[t] y[t + 1] along each episode. `terms` is (..., n), and `factors` (n,)."""
        sums = terms.astype(np.float64)
        factors = factors * self.continues
        stride = 1
        while factors.any():  # each round doubles the number of terms in every sum
            sums[..., :-stride] += factors[:-stride] * sums[..., stride:]
            factors[:-stride] = factors[:-stride] * factors[stride:]
            stride *= 2
        return sums


def _first_rows(continues: NDArray[np.bool_]) -> Indices:
    return np.maximum.accumulate(np.arange(len(continues)) * ~np.roll(continues, 1))
