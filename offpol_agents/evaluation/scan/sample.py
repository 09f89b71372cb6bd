"""A bounded sample of a log's episodes, in memory, on which models are fitted and checked."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.episodes import clusters_of, uniform_hash
from offpol_agents.evaluation.scan.steps import select_steps
from offpol_agents.evaluation.scan.survey import SEGMENT, SampledEpisodes
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.logs import rows
from offpol_agents.logs.episodes.linking import differ
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

FOLDS = 3
_UNKNOWN_AGE = 10**9  # of a segment from the middle of a long episode


def folds_of(episodes: Indices, ages: Indices) -> Indices:
    """The fold of each step for cross-fitting. An episode, or a segment of a long one, lies in one fold."""
    return (FOLDS * uniform_hash(episodes, ages // SEGMENT, seed=1)).astype(np.intp)


class EpisodeSample(NamedTuple):
    """Steps in the order of their episodes. A small log is its own sample."""

    steps: Steps
    ages: Indices  # (n,): how many steps of the episode came before
    continues: NDArray[np.bool_]  # (n,): the next row is the episode's next step
    clusters: Indices  # (n,)

    @classmethod
    def of(cls, sampled: SampledEpisodes, targets: TargetPolicies, recurring: bool, block: int) -> "EpisodeSample":
        """Sort the sampled steps, and apply the predictions to them.

        Args:
            sampled: from the survey.
            targets: the predictions.
            recurring: observations recur, so each is asked about once.
            block: as for `clusters_of`.
        """
        order = sampled.piece.episode.argsort(stable=True)
        piece = rows.select(sampled.piece, order)
        adjacent = (piece.episode[1:] == piece.episode[:-1]) & ~differ(piece.next_obs[:-1], piece.obs[1:])
        continues = np.append(adjacent, False)
        heads = _heads(continues)
        ages = np.arange(len(order)) - heads + _UNKNOWN_AGE * ~piece.first[heads]
        clusters = clusters_of(piece.episode, sampled.rows[order], sampled.shards[order], block)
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
    def heads(self) -> Indices:
        """(n,): the row at which each step's episode, or segment, begins."""
        return _heads(self.continues)

    def within(self, horizon: int | None) -> "EpisodeSample":
        """The first `horizon` steps of each episode."""
        if horizon is None or self.ages.max() < horizon:
            return self
        kept = self.ages < horizon
        continues = self.continues & (self.ages < horizon - 1)
        return EpisodeSample(select_steps(self.steps, kept), self.ages[kept], continues[kept], self.clusters[kept])

    def discounts(self, k: int, horizon: int | None) -> Array:
        """(n,): one prediction's discounts, which are 0 from the horizon's last step on."""
        discounts = self.steps.discounts[k]
        return discounts if horizon is None else discounts * (self.ages < horizon - 1)

    def sum_backward(self, terms: Array, factors: Array) -> Array:
        """Solve y[t] = terms[t] + factors[t] y[t + 1] along each episode. `terms` is (..., n), and `factors` (n,)."""
        sums = terms.astype(np.float64)
        factors = factors * self.continues
        reach = 1
        while factors.any():  # each round doubles the number of terms in every sum
            sums[..., :-reach] += factors[:-reach] * sums[..., reach:]
            factors[:-reach] = factors[:-reach] * factors[reach:]
            reach *= 2
        return sums


def _heads(continues: NDArray[np.bool_]) -> Indices:
    return np.maximum.accumulate(np.arange(len(continues)) * ~np.roll(continues, 1))
