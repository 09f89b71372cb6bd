"""`ImportanceWeights`, which sums statistics of the importance-weighted steps over a whole log."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.shards import Shard
from offpol_agents.evaluation.weights.behavior import Behavior, behavior_of
from offpol_agents.evaluation.weights.products import EpisodesUnderWay, WeightedSteps, Weighting
from offpol_agents.evaluation.weights.sums import WeightSums

Total = TypeVar("Total")

MAX_STEPS = 10_000  # with no horizon, an episode is treated as cut short after this many steps
_NEGLIGIBLE_DISCOUNTING = 1e-12
_MAX_CACHED_WEIGHTS = 1_000_000
_ARRAYS_PER_PASS = 25  # how many (K, n) arrays a pass holds at once


class ImportanceWeights:
    """The importance weights of a log's steps for every prediction. Each result is computed on first use.

    Attributes:
        max_steps: only this many of an episode's first steps count. Later ones are beyond the horizon or `MAX_STEPS`,
            or are discounted to nothing.
    """

    def __init__(self, scan: LogScan) -> None:
        self._scan = scan
        self.max_steps = min(scan.horizon or MAX_STEPS, scan.statistics.longest)
        if (discount := scan.statistics.cumulants.highest_discount.max()) < 1:
            steps_that_matter = math.log(_NEGLIGIBLE_DISCOUNTING) / math.log(discount) if discount else 1
            self.max_steps = min(self.max_steps, math.ceil(steps_that_matter))

    @functools.cached_property
    def behavior(self) -> Behavior:
        return behavior_of(self._scan)

    @functools.cached_property
    def sample(self) -> EpisodeSample:
        """The scan's sample of episodes, with behavior probabilities filled in."""
        sample = self._scan.sample
        return sample._replace(steps=self.behavior.complete(sample.steps, sample.folds))

    @functools.cached_property
    def sums(self) -> WeightSums:
        """The sums that importance sampling and its checks need."""
        return self.total(WeightSums.of, self.max_steps)

    def total(self, statistic: Callable[..., Total], *arguments: object) -> Total:
        """Sum `statistic(batch, *arguments)` over all batches of `WeightedSteps` in the log."""
        if self._scan.sample_is_whole:
            batches = self._cached_batches or self._weighting.of_sample(self.sample)
            return _sum(statistic(batch, *arguments) for batch in batches)
        by_shard = self._scan.shards.map(_shard_total, self._weighting, self._shard_starts, statistic, arguments)
        return _sum(total for total in by_shard if total is not None)

    @functools.cached_property
    def _weighting(self) -> Weighting:
        scan = self._scan
        return Weighting(
            targets=scan.targets,
            behavior=self.behavior,
            recurring=scan.recurring,
            horizon=scan.horizon,
            max_steps=self.max_steps,
            block_length=scan.block_length,
            piece_rows=scan.piece_rows(_ARRAYS_PER_PASS),
        )

    @functools.cached_property
    def _cached_batches(self) -> list[WeightedSteps]:
        """The sample's weighted steps, or an empty list if they are too many to keep between passes."""
        is_small = self._scan.num_predictions * self.sample.size <= _MAX_CACHED_WEIGHTS
        return list(self._weighting.of_sample(self.sample)) if is_small else []

    @functools.cached_property
    def _shard_starts(self) -> list[EpisodesUnderWay]:
        """The episodes that are under way as each shard begins, with which the shards can be read independently.

        MarkovFinding them costs one more pass if any episode continues from one shard to the next.
        """
        start = EpisodesUnderWay.at_start(self._scan.num_predictions)
        if not self._scan.statistics.spans_shards:
            return [start] * len(self._scan.shards)
        ends = self._scan.shards.map(_shard_end, self._weighting)
        return list(itertools.accumulate(ends, EpisodesUnderWay.then, initial=start))


def _sum(totals: Iterable[Total]) -> Total:
    return functools.reduce(operator.add, totals)


def _shard_end(shard: Shard, weighting: Weighting) -> EpisodesUnderWay:
    return weighting.end_of_shard(shard)


def _shard_total(
    shard: Shard,
    weighting: Weighting,
    starts: Sequence[EpisodesUnderWay],
    statistic: Callable[..., Total],
    arguments: Sequence[object],
) -> Total | None:
    """Sum a statistic over one shard, or return None if none of its steps counts."""
    totals = (statistic(batch, *arguments) for batch in weighting.of_shard(shard, starts[shard.index]))
    first = next(totals, None)
    return None if first is None else _sum(itertools.chain([first], totals))
