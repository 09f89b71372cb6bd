"""`ImportanceWeights`: the passes over a log that need its weights."""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.shards import Shard
from offpol_agents.evaluation.weights.behavior import Behavior, behavior_of
from offpol_agents.evaluation.weights.products import Position, WeightedSteps, Weighting
from offpol_agents.evaluation.weights.sums import WeightSums

Total = TypeVar("Total")

MAX_STEPS = 10_000  # of an episode; with no horizon, it is taken to be cut short there
_NEGLIGIBLE_DISCOUNTING = 1e-12
_MAX_KEPT_WEIGHTS = 1_000_000
_ARRAYS = 25  # that a pass holds at once, with a number for each prediction and step


class ImportanceWeights:
    """Nothing is computed before it is needed.

    Attributes:
        max_steps: how many of an episode's first steps count.
    """

    def __init__(self, scan: LogScan) -> None:
        self._scan = scan
        self.max_steps = min(scan.horizon or MAX_STEPS, scan.survey.longest)
        if (discount := scan.survey.cumulants.highest_discount.max()) < 1:
            lasting = math.log(_NEGLIGIBLE_DISCOUNTING) / math.log(discount) if discount else 1
            self.max_steps = min(self.max_steps, math.ceil(lasting))

    @functools.cached_property
    def behavior(self) -> Behavior:
        return behavior_of(self._scan)

    @functools.cached_property
    def sample(self) -> EpisodeSample:
        """The scan's sample, with behaviour probabilities."""
        sample = self._scan.sample
        return sample._replace(steps=self.behavior.complete(sample.steps, sample.folds))

    @functools.cached_property
    def sums(self) -> WeightSums:
        return self.total(WeightSums.of, self.max_steps)

    def total(self, statistic: Callable[..., Total], *arguments: Any) -> Total:
        """The sum of `statistic(weighted_steps, *arguments)` over the log."""
        if self._scan.sample_is_whole:
            batches = self._kept or self._weighting.of_sample(self.sample)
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
            block=scan.block,
            piece_rows=scan.piece_rows(_ARRAYS),
        )

    @functools.cached_property
    def _kept(self) -> list[WeightedSteps]:
        """The sample's weights, or nothing if they are too many to keep between passes."""
        is_small = self._scan.count * self.sample.size <= _MAX_KEPT_WEIGHTS
        return list(self._weighting.of_sample(self.sample)) if is_small else []

    @functools.cached_property
    def _shard_starts(self) -> list[Position]:
        """Episodes that go on from one shard to the next cost one more pass, after which shards are independent."""
        start = Position.at_start(self._scan.count)
        if not self._scan.survey.spans_shards:
            return [start] * len(self._scan.shards)
        ends = self._scan.shards.map(_shard_end, self._weighting)
        return list(itertools.accumulate(ends, Position.then, initial=start))


def _sum(totals: Iterable[Total]) -> Total:
    return functools.reduce(operator.add, totals)


def _shard_end(shard: Shard, weighting: Weighting) -> Position:
    return weighting.end_of_shard(shard)


def _shard_total(
    shard: Shard,
    weighting: Weighting,
    starts: Sequence[Position],
    statistic: Callable[..., Total],
    arguments: Sequence[Any],
) -> Total | None:
    """None if no step of the shard counts."""
    totals = (statistic(batch, *arguments) for batch in weighting.of_shard(shard, starts[shard.index]))
    first = next(totals, None)
    return None if first is None else _sum(itertools.chain([first], totals))
