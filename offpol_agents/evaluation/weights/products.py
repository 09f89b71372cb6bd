"""A pass over a log that gives each step the running products of its episode's ratios and discounts."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from offpol_agents.evaluation.scan.additive import sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS, OpenEpisodes, RunningSums, clusters_of
from offpol_agents.evaluation.scan.sample import EpisodeSample, folds_of
from offpol_agents.evaluation.scan.shards import Shard
from offpol_agents.evaluation.scan.steps import Flags, importance_ratios, in_chunks
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.evaluation.weights.behavior import Behavior
from offpol_agents.logs import rows
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices, Steps

_LARGEST_LOG = 150.0  # caps the log of a weight, so that sums of its powers stay finite


class WeightedSteps(NamedTuple):
    """A batch of n steps with their importance weights.

    For a step of age t, the weight w is the product of the ratios up to and including t, and Γ is the product of the
    discounts before t.
    """

    steps: Steps
    ages: Indices  # (n,)
    clusters: Indices  # (n,): the cluster of the episode's first step
    last: Flags  # (n,): no later step of the episode counts
    ratios: Array  # (K, n)
    earlier_weights: Array  # (K, n): w up to the step before
    weights: Array  # (K, n): w
    discounting: Array  # (K, n): Γ
    discounts: Array  # (K, n): the step's own, which is 0 in the horizon's last step

    @property
    def cut_discounting(self) -> Array:
        """(K, n): the discount of what would have followed a last step, and 0 for the other steps."""
        return self.discounting * self.discounts * self.last

    def by_cluster(self, amounts: Array) -> Array:
        """Sum (K, n) amounts by cluster, which gives (K, CLUSTERS)."""
        return np.array([sum_by(self.clusters, row, CLUSTERS) for row in amounts])


class EpisodesUnderWay(NamedTuple):
    """The running sums of the episodes that are under way at some point of the log."""

    counters: OpenEpisodes  # 2 rows: each episode's age and its cluster
    products: OpenEpisodes  # 4K rows: Σ log ρ and Σ log γ over the nonzero factors, then the counts of ρ = 0 and γ = 0

    @classmethod
    def at_start(cls, num_predictions: int) -> "EpisodesUnderWay":
        """Return the state before the log's first step."""
        return cls(OpenEpisodes.none(2), OpenEpisodes.none(4 * num_predictions))

    def then(self, later: "EpisodesUnderWay") -> "EpisodesUnderWay":
        """Advance by one shard, whose own sums are `later`. Episodes that end in it stay listed, and are not used."""
        none_ended = np.zeros(0, np.intp)
        return EpisodesUnderWay(
            self.counters.then(later.counters, none_ended), self.products.then(later.products, none_ended)
        )


class Weighting(NamedTuple):
    """Computes `WeightedSteps`. It holds all that a worker needs to do so for its shard."""

    targets: TargetPolicies
    behavior: Behavior
    recurring: bool
    horizon: int | None
    max_steps: int  # only this many of an episode's first steps count
    block_length: int
    piece_rows: int

    def of_shard(self, shard: Shard, start: EpisodesUnderWay) -> Iterator[WeightedSteps]:
        """Yield the shard's steps that count, given the episodes that are under way when it begins."""
        return self._of_shard(shard, RunningSums(start.counters), RunningSums(start.products))

    def end_of_shard(self, shard: Shard) -> EpisodesUnderWay:
        """Return the episodes that are under way when the shard ends, with sums over its own steps alone."""
        start = EpisodesUnderWay.at_start(len(self.targets.names))
        counters = RunningSums(start.counters)
        products = RunningSums(start.products)
        for _ in self._of_shard(shard, counters, products):
            pass
        return EpisodesUnderWay(counters.open, products.open)

    def _of_shard(self, shard: Shard, counters: RunningSums, products: RunningSums) -> Iterator[WeightedSteps]:
        rows_done = 0
        for piece in shard.pieces(self.piece_rows):
            count = len(piece.obs)
            first_clusters = piece.first * clusters_of(
                piece.episode, rows_done + np.arange(count), shard.index, self.block_length
            )
            rows_done += count
            ages, clusters = counters.before_each_step(piece, np.array([np.ones(count), first_clusters])).astype(
                np.intp
            )
            counted = ages < self.max_steps
            if counted.any():
                kept = slice(None) if counted.all() else counted
                steps = self.targets.steps_with_draws(rows.select(piece, kept), self.recurring)
                steps = self.behavior.complete(steps, folds_of(steps.piece.episode, ages[kept]))
                yield self._weighted(steps, ages[kept], (clusters + first_clusters)[kept], products)

    def of_sample(self, sample: EpisodeSample) -> Iterable[WeightedSteps]:
        """Yield the steps that count of a sample that is the whole log and has behavior probabilities."""
        sample = sample.within(self.max_steps)
        clusters = sample.clusters[sample.first_rows]
        products = RunningSums(EpisodesUnderWay.at_start(len(self.targets.names)).products)
        for index, steps in enumerate(in_chunks(sample.steps, self.piece_rows)):
            chunk = slice(index * self.piece_rows, (index + 1) * self.piece_rows)
            yield self._weighted(steps, sample.ages[chunk], clusters[chunk], products)

    def _weighted(self, steps: Steps, ages: Indices, clusters: Indices, products: RunningSums) -> WeightedSteps:
        last = steps.piece.terminated | steps.piece.truncated | (ages == self.max_steps - 1)
        ratios = np.array([importance_ratios(steps, k) for k in range(len(steps.cumulants))])
        discounts = steps.discounts if self.horizon is None else steps.discounts * (ages < self.horizon - 1)
        # A running product is a running sum of logs. Zeros have no log, so they are counted separately.
        factors = np.vstack([ratios, discounts])
        terms = np.vstack([np.log(np.where(factors > 0, factors, 1)), factors == 0])
        logs, zeros = np.split(products.before_each_step(steps.piece._replace(truncated=last), terms), 2)
        earlier_weights, discounting = np.split(np.exp(np.minimum(logs, _LARGEST_LOG)) * (zeros == 0), 2)
        return WeightedSteps(
            steps=steps,
            ages=ages,
            clusters=clusters,
            last=last,
            ratios=ratios,
            earlier_weights=earlier_weights,
            weights=np.minimum(earlier_weights * ratios, np.exp(_LARGEST_LOG)),
            discounting=discounting,
            discounts=discounts,
        )
