"""The sums over a log's weighted steps that importance sampling and its checks need."""

from dataclasses import dataclass

import numpy as np

from offpol_agents.evaluation.scan.additive import Additive, sum_by
from offpol_agents.evaluation.scan.episodes import CLUSTERS
from offpol_agents.evaluation.weights.products import WeightedSteps
from offpol_gym.checks import Array


@dataclass
class WeightSums(Additive):
    """Sums over weighted steps, by age, by cluster and in all.

    w and Γ are as in `WeightedSteps`, R is the cumulant, and T is the most steps of an episode that count. A step's
    *stopping chance* m is Γ(1 - γ′), or Γ in an episode's last step. It sums to 1 over each episode.
    """

    # (K, T), by the step's age:
    weight: Array  # Σ w
    squared_weight: Array  # Σ w²
    last_weight: Array  # Σ w over the episodes' last steps
    last_squared_weight: Array  # Σ w² over the episodes' last steps
    reward: Array  # Σ wΓR
    mass: Array  # Σ wm
    # (K, CLUSTERS):
    returns: Array  # Σ wΓR
    logged_returns: Array  # Σ ΓR
    masses: Array  # Σ wm, which should average 1 for each episode
    # (K,):
    squared_mass: Array  # Σ w²m
    cubed_mass: Array  # Σ w³m
    discounted_steps: Array  # Σ wΓ
    cut_mass: Array  # Σ wΓγ′ over the episodes' last steps
    logged_cut_mass: Array  # the same without w
    reached_steps: Array  # how many steps follow a history that the target could have produced
    ratio: Array  # Σ ρ over those steps
    squared_ratio: Array  # Σ ρ² over those steps
    episodes: Array  # (CLUSTERS,): how many episodes each cluster has

    @classmethod
    def of(cls, batch: WeightedSteps, max_steps: int) -> "WeightSums":
        """Compute the sums over one batch, where `max_steps` is T."""

        def by_age(amounts: Array) -> Array:
            return np.array([sum_by(batch.ages, row, max_steps) for row in amounts])

        weights = batch.weights
        squares = np.square(weights)
        rewards = batch.discounting * batch.steps.cumulants
        stopping = batch.discounting * (1 - batch.discounts * ~batch.last)
        cut = batch.cut_discounting
        reached = (batch.earlier_weights * batch.discounting > 0).astype(np.float64)
        return cls(
            weight=by_age(weights),
            squared_weight=by_age(squares),
            last_weight=by_age(weights * batch.last),
            last_squared_weight=by_age(squares * batch.last),
            reward=by_age(weights * rewards),
            mass=by_age(weights * stopping),
            returns=batch.by_cluster(weights * rewards),
            logged_returns=batch.by_cluster(rewards),
            masses=batch.by_cluster(weights * stopping),
            squared_mass=np.vecdot(squares, stopping),
            cubed_mass=np.vecdot(squares * weights, stopping),
            discounted_steps=np.vecdot(weights, batch.discounting),
            cut_mass=np.vecdot(weights, cut),
            logged_cut_mass=cut.sum(1),
            reached_steps=reached.sum(1),
            ratio=np.vecdot(batch.ratios, reached),
            squared_ratio=np.vecdot(np.square(batch.ratios), reached),
            episodes=sum_by(batch.clusters[batch.ages == 0], None, CLUSTERS),
        )

    @property
    def normalizers(self) -> Array:
        """(K, T): the sum of all episodes' weights at each age. One that has ended keeps its last weight."""
        return self.weight + _sum_over_earlier_ages(self.last_weight)

    @property
    def effective_sizes(self) -> Array:
        """(K, T): the effective sample size of those weights."""
        return _divide_or_zero(
            self.normalizers**2, self.squared_weight + _sum_over_earlier_ages(self.last_squared_weight)
        )

    def normalized(self, by_age: Array) -> Array:
        """Divide (K, T) sums by their normalizers. The result is 0 at ages where no episode has any weight."""
        return _divide_or_zero(by_age, self.normalizers)

    def mean_and_influences(self, by_cluster: Array) -> tuple[float, Array]:
        """Return the mean per episode of a quantity that was summed by cluster, and each cluster's influence."""
        episodes = self.episodes.sum()
        mean = by_cluster.sum() / episodes
        return float(mean), (by_cluster - mean * self.episodes) / episodes


def _sum_over_earlier_ages(by_age: Array) -> Array:
    return np.pad(by_age.cumsum(1)[:, :-1], ((0, 0), (1, 0)))


def _divide_or_zero(numerator: Array, denominator: Array) -> Array:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 1e-200)
