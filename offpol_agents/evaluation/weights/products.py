"""A pass over a log in which each step carries the products of its episode's ratios and discounts so far."""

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

_LARGEST_LOG = 150.0  # of a weight, so that sums of its powers stay finite


class WeightedSteps(NamedTuple):
    """n steps. With t for a step's age, w is the product of the ratios up to t, and Γ of the discounts before t."""

    steps: Steps
    ages: Indices  # (n,)
    clusters: Indices  # (n,): that of the episode's first step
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
        """(K, CLUSTERS) sums of (K, n) amounts."""
        return np.array([sum_by(self.clusters, each, CLUSTERS) for each in amounts])


class Position(NamedTuple):
    """The episodes under way at some point of the log."""

    places: OpenEpisodes  # their ages and clusters
    products: OpenEpisodes  # for their ratios and then their discounts: the sums of the logs, and the counts of zeros

    @classmethod
    def at_start(cls, predictions: int) -> "Position":
        return cls(OpenEpisodes.none(2), OpenEpisodes.none(4 * predictions))

    def then(self, later: "Position") -> "Position":
        """The position after a shard that leads from the start to `later`. Episodes that end in it stay, unused."""
        nothing = np.zeros(0, np.intp)
        return Position(self.places.then(later.places, nothing), self.products.then(later.products, nothing))


class Weighting(NamedTuple):
    """All that a worker needs to weigh its shard's steps."""

    targets: TargetPolicies
    behavior: Behavior
    recurring: bool
    horizon: int | None
    max_steps: int  # of an episode, after which none counts
    block: int
    piece_rows: int

    def of_shard(self, shard: Shard, start: Position) -> Iterator[WeightedSteps]:
        """The shard's steps that count, given the episodes that are under way when it begins."""
        return self._of_shard(shard, RunningSums(start.places), RunningSums(start.products))

    def end_of_shard(self, shard: Shard) -> Position:
        """The episodes under way when the shard ends, with sums over its own steps alone."""
        start = Position.at_start(len(self.targets.names))
        places, products = RunningSums(start.places), RunningSums(start.products)
        for _ in self._of_shard(shard, places, products):
            pass
        return Position(places.open, products.open)

    def _of_shard(self, shard: Shard, places: RunningSums, products: RunningSums) -> Iterator[WeightedSteps]:
        done = 0
        for piece in shard.pieces(self.piece_rows):
            count = len(piece.obs)
            first_clusters = piece.first * clusters_of(piece.episode, done + np.arange(count), shard.index, self.block)
            done += count
            ages, clusters = places.before_each_step(piece, np.array([np.ones(count), first_clusters])).astype(np.intp)
            counted = ages < self.max_steps
            if counted.any():
                kept = slice(None) if counted.all() else counted
                steps = self.targets.steps_with_draws(rows.select(piece, kept), self.recurring)
                steps = self.behavior.complete(steps, folds_of(steps.piece.episode, ages[kept]))
                yield self._weighted(steps, ages[kept], (clusters + first_clusters)[kept], products)

    def of_sample(self, sample: EpisodeSample) -> Iterable[WeightedSteps]:
        """The same for a sample that is the whole log, and has behaviour probabilities."""
        sample = sample.within(self.max_steps)
        clusters = sample.clusters[sample.heads]
        products = RunningSums(Position.at_start(len(self.targets.names)).products)
        for index, steps in enumerate(in_chunks(sample.steps, self.piece_rows)):
            chunk = slice(index * self.piece_rows, (index + 1) * self.piece_rows)
            yield self._weighted(steps, sample.ages[chunk], clusters[chunk], products)

    def _weighted(self, steps: Steps, ages: Indices, clusters: Indices, products: RunningSums) -> WeightedSteps:
        last = steps.piece.terminated | steps.piece.truncated | (ages == self.max_steps - 1)
        ratios = np.array([importance_ratios(steps, k) for k in range(len(steps.cumulants))])
        discounts = steps.discounts if self.horizon is None else steps.discounts * (ages < self.horizon - 1)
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
