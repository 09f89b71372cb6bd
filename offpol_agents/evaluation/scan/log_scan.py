"""`LogScan`: a log and the question asked of it, as every estimator sees them."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan import masks, survey
from offpol_agents.evaluation.scan.episodes import CLUSTERS, WHOLE_EPISODES
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.shards import Shards
from offpol_agents.evaluation.scan.states import StateTable
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.logs.log import Log
from offpol_agents.logs.rows import PIECE_ROWS
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Steps

MAX_WIDTH = 4096  # numbers in an observation, unless the user gives features
MAX_TABLE = 200_000  # pairs of a state and an action
MAX_STATE_WIDTH = 1024
MIN_VISITS = 10  # vectors that recur this often on average are states of a table
SAMPLE_ROWS = 150_000
_SAMPLE_NUMBERS = 16_000_000  # a sample of wide rows, or of many predictions, has fewer rows
_MIN_SAMPLE_ROWS = 2000
_SAMPLED_STEPS = 25_000
_PIECE_NUMBERS = 16_000_000
_CACHED_NUMBERS = 5_000_000
_LONG_EPISODE = 500  # steps on average, from which episodes are cut into blocks
_BLOCK_HORIZONS = 10
_MIN_BLOCK = 200
_ARRAYS_PER_PREDICTION = 40  # of one number for each cluster


class Returns(NamedTuple):
    size: float  # the largest absolute return from any step
    span: float  # the highest return of an episode less the lowest


class LogScan:
    """Making one takes the first pass over the log.

    Args:
        log: the log.
        targets: the predictions, applied to this log.
        at: the observations whose mean value is wanted, or None for the episodes' first states.
        horizon: the most steps that a return sums over, or None for no limit.
        confidence: that of the intervals.
        client: a connected `distributed.Client`, or None.

    Attributes:
        shards: runs further passes.
        survey: what the first pass found.
        recurring: observations recur, so it pays to call the policies once for each.
        table: the states, if there are few enough for a table.
    """

    def __init__(
        self,
        log: Log,
        targets: TargetPolicies,
        at: NDArray[Any] | None,
        horizon: int | None,
        confidence: float,
        client: Any,
    ) -> None:
        self.log = log
        self.targets = targets
        self.at = at
        self.horizon = horizon
        self.confidence = confidence
        self.count = len(targets.names)
        self.width = math.prod(log.observation_shape)

        self._require_memory()
        cache = len(log) * self.count * (targets.actions + 3) <= _CACHED_NUMBERS
        self.shards = Shards(log, client, cache)
        self._sample_rate = self._sample_rows() / len(log)
        step_rate = _SAMPLED_STEPS / len(log) * min(1, MAX_STATE_WIDTH / self.width)
        rates = survey.Rates(step=step_rate, episode=self._sample_rate)
        piece_rows = _rows_for(8 * (self.count + self.width))
        self.survey = survey.merge(list(self.shards.map(survey.survey_shard, targets, rates, piece_rows)))

        states = self.survey.states
        self.recurring = states is not None and (log.discrete or len(log) >= MIN_VISITS * len(states))
        self.table = None
        if states is not None and self.recurring and len(states) * targets.actions <= MAX_TABLE:
            self.table = StateTable(states)
            needed = 64 * self.count * len(states) * targets.actions
            memory_limit.require(needed, f"tables for {self.count:,} predictions", "Evaluate fewer at a time")

    def _numbers_per_row(self, recurring: bool) -> int:
        """About how many numbers a step takes, with the predictions applied."""
        return 3 * self.width + self.count * (3 + self.targets.numbers_per_step(recurring))

    def _sample_rows(self) -> int:
        space: Any = self.log.observation_space
        first = next(self.log.pieces(_MIN_SAMPLE_ROWS)).obs
        states = math.inf if not self.log.discrete else np.ptp(first) + 1 if space is None else space.n
        recurring = states * self.targets.actions <= MAX_TABLE
        return min(SAMPLE_ROWS, max(_MIN_SAMPLE_ROWS, _SAMPLE_NUMBERS // self._numbers_per_row(recurring)))

    def _require_memory(self) -> None:
        sample_numbers = min(len(self.log), _MIN_SAMPLE_ROWS) * self._numbers_per_row(recurring=False)
        needed = 8 * (self.count * CLUSTERS * _ARRAYS_PER_PREDICTION + 2 * sample_numbers)
        memory_limit.require(needed, f"evaluating {self.count:,} predictions at once", "Evaluate fewer at a time")

    def piece_rows(self, arrays: int) -> int:
        """How many rows a pass should take at a time, if it makes so many arrays for all the predictions."""
        recurring = self.table is not None
        copies = 1 if recurring else 3  # of the policies' probabilities, as they are checked and normalised
        return _rows_for(copies * self._numbers_per_row(recurring) + arrays * self.count)

    @property
    def countable(self) -> bool:
        """Whether the actions can be listed."""
        return self.targets.labels is not None

    @property
    def one_step(self) -> bool:
        """Whether no value depends on a later step, as in a contextual bandit."""
        return self.horizon == 1 or not self.survey.cumulants.highest_discount.any()

    @property
    def sample_is_whole(self) -> bool:
        return self._sample_rate >= 1

    @functools.cached_property
    def sample(self) -> EpisodeSample:
        return EpisodeSample.of(self.survey.sampled_episodes, self.targets, self.recurring, self.block)

    @functools.cached_property
    def availability(self) -> masks.Availability | None:
        """Which actions were available in the sample's steps, or None if the log does not say."""
        return masks.availability(self.sample, self.targets.actions) if self.log.discrete_actions else None

    @functools.cached_property
    def sampled_steps(self) -> Steps:
        """Steps drawn one by one, which show the log's states better than a few long episodes do."""
        return self.targets.steps(self.survey.sampled_steps, self.recurring)

    @functools.cached_property
    def block(self) -> int:
        """How many rows count as one episode: all of a short episode's, or else several effective horizons."""
        if len(self.log) <= _LONG_EPISODE * self.survey.episodes:
            return WHOLE_EPISODES
        discount = self.sampled_steps.discounts.mean(1).max()
        steps = min(1 / max(1 - discount, 1e-9), self.horizon or math.inf)
        return int(max(_MIN_BLOCK, _BLOCK_HORIZONS * steps))

    @functools.cached_property
    def state_policies(self) -> Array:
        """(K, states, A): the target policies in the table's states. It needs actions that can be counted."""
        assert self.table is not None
        return self.targets.targets(self.table.states)

    @functools.cached_property
    def value_bounds(self) -> Array:
        """(2, K): the lowest and highest value that the cumulants allow."""
        return self.survey.cumulants.value_bounds(self.horizon)

    @functools.cached_property
    def geometric_bounds(self) -> Array:
        """(2, K): as `CumulantRange.geometric_bounds`."""
        return self.survey.cumulants.geometric_bounds(self.horizon)

    @functools.cached_property
    def returns(self) -> list[Returns]:
        """For each prediction, the logged policy's in the sample."""
        sample = self.sample.within(self.horizon)
        found = []
        for k, cumulants in enumerate(sample.steps.cumulants):
            returns = sample.sum_backward(cumulants, sample.discounts(k, self.horizon))
            found.append(Returns(size=abs(returns).max(), span=np.ptp(returns[sample.steps.piece.first])))
        return found


def _rows_for(numbers_per_row: int) -> int:
    return min(PIECE_ROWS, max(64, _PIECE_NUMBERS // numbers_per_row))
