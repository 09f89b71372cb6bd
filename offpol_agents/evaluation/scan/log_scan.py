"""`LogScan`: a log together with the predictions to evaluate on it, which is the input of every estimator."""

import copy
import functools
import math
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan import log_statistics, masks
from offpol_agents.evaluation.scan.episodes import CLUSTERS, WHOLE_EPISODES
from offpol_agents.evaluation.scan.sample import EpisodeSample
from offpol_agents.evaluation.scan.shards import Shards
from offpol_agents.evaluation.scan.states import StateTable
from offpol_agents.evaluation.scan.targets import DiscreteTargets, TargetPolicies
from offpol_agents.logs.log import Log
from offpol_agents.logs.messages import LogWarning
from offpol_agents.logs.rows import PIECE_ROWS
from offpol_agents.system import memory_limit
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Steps

if TYPE_CHECKING:
    from distributed import Client
    from gymnasium import spaces

MAX_WIDTH = 4096  # the most numbers in an observation, unless the user gives features
MAX_TABLE = 200_000  # the most state-action pairs in a table
MAX_STATE_WIDTH = 1024  # the most numbers of an observation that the default features look at
MIN_VISITS = 10  # vector observations that recur this often on average are treated as discrete states
SAMPLE_ROWS = 150_000
_SAMPLE_NUMBERS = 16_000_000  # a sample of wide rows, or of many predictions, has fewer rows
_MIN_SAMPLE_ROWS = 2000
_SAMPLED_STEPS = 25_000
_PIECE_NUMBERS = 16_000_000
_CACHED_NUMBERS = 5_000_000
_LONG_EPISODE = 500  # episodes that average more steps than this are cut into blocks
_BLOCK_HORIZONS = 10  # a block's length, in effective horizons
_MIN_BLOCK = 200
_MAX_IMPUTED_STEPS = 0.2  # the share of the steps whose next policy may be a guess, for a trusted answer
_ARRAYS_PER_PREDICTION = 40  # each has one number for each cluster


class Returns(NamedTuple):
    """The scale of one prediction's logged returns."""

    size: float  # the largest absolute return from any step
    span: float  # the highest return of an episode minus the lowest


class LogScan:
    """A log, the predictions to evaluate on it, and what a first pass has found. The constructor takes that pass.

    Args:
        log: the logged transitions.
        targets: the predictions, prepared for this log.
        at: the observations whose mean value is wanted, or None for the episodes' first states.
        horizon: the most steps that a return sums over, or None for no limit.
        confidence: the confidence level of the intervals.
        client: a connected Dask client, or None to work in this process.

    Attributes:
        num_predictions: K.
        obs_size: how many numbers an observation has.
        shards: runs further passes over the log.
        statistics: the counts and samples from the first pass.
        recurring: observations recur, so it pays to call the policies only once for each distinct one.
        table: the log's states, or None if they are too many for a table.
    """

    def __init__(
        self,
        log: Log,
        targets: TargetPolicies,
        at: NDArray[Any] | None,
        horizon: int | None,
        confidence: float,
        client: "Client | None",
    ) -> None:
        self.log = log
        self.targets = targets
        self.at = at
        self.horizon = horizon
        self.confidence = confidence
        self.num_predictions = len(targets.names)
        self.obs_size = math.prod(log.observation_shape)

        self._require_memory()
        cache = len(log) * self.num_predictions * (targets.num_actions + 3) <= _CACHED_NUMBERS
        self.shards = Shards(log, client, cache)
        self._sample_rate = self._sample_rows() / len(log)
        step_rate = _SAMPLED_STEPS / len(log) * min(1, MAX_STATE_WIDTH / self.obs_size)
        rates = log_statistics.SamplingRates(step=step_rate, episode=self._sample_rate)
        piece_rows = _rows_per_piece(8 * (self.num_predictions + self.obs_size))
        by_shard = self.shards.map(log_statistics.of_shard, targets, rates, piece_rows)
        self.statistics = log_statistics.merge(list(by_shard))

        states = self.statistics.states
        if isinstance(targets, DiscreteTargets):
            if not self.is_one_step:
                targets.refuse_row_policies("its value over several steps can't be modelled")
                self._note_imputed_policies(targets)
            if targets.has_row_policies:
                states = None  # a table would merge rows whose policies differ
        self.recurring = states is not None and (log.discrete or len(log) >= MIN_VISITS * len(states))
        self.table = None
        if states is not None and self.recurring and len(states) * targets.num_actions <= MAX_TABLE:
            self.table = StateTable(states)
            needed = 64 * self.num_predictions * len(states) * targets.num_actions
            memory_limit.require(needed, f"tables for {self.num_predictions:,} predictions", "Evaluate fewer at a time")

    def _note_imputed_policies(self, targets: DiscreteTargets) -> None:
        """Add to a copy of the log's warnings, which the result repeats, wherever a policy's columns fall short."""
        for label, count in targets.imputed_steps.items():
            if count:
                warning = LogWarning(
                    f"no row gives {label} for the final observation of {count:,} episodes that were cut short, so "
                    "that of the nearest observation stands in. To avoid that, give the policy as a function"
                )
                warning.changes_values = count > _MAX_IMPUTED_STEPS * len(self.log)
                self.log = copy.copy(self.log)
                self.log.warnings = (*self.log.warnings, warning)

    def _numbers_per_row(self, recurring: bool) -> int:
        """Estimate how many numbers one step takes up once the predictions are evaluated on it."""
        return 3 * self.obs_size + self.num_predictions * (3 + self.targets.numbers_per_step(recurring))

    def _sample_rows(self) -> int:
        """Choose the size of the episode sample. The first pass has yet to run, so the states are guessed."""
        space = cast("spaces.Discrete | None", self.log.observation_space)  # it is used only if the log is discrete
        first_observations = next(self.log.pieces(_MIN_SAMPLE_ROWS)).obs
        if not self.log.discrete:
            num_states = math.inf
        elif space is None:
            num_states = np.ptp(first_observations) + 1
        else:
            num_states = int(space.n)
        recurring = num_states * self.targets.num_actions <= MAX_TABLE
        return min(SAMPLE_ROWS, max(_MIN_SAMPLE_ROWS, _SAMPLE_NUMBERS // self._numbers_per_row(recurring)))

    def _require_memory(self) -> None:
        sample_numbers = min(len(self.log), _MIN_SAMPLE_ROWS) * self._numbers_per_row(recurring=False)
        needed = 8 * (self.num_predictions * CLUSTERS * _ARRAYS_PER_PREDICTION + 2 * sample_numbers)
        memory_limit.require(
            needed, f"evaluating {self.num_predictions:,} predictions at once", "Evaluate fewer at a time"
        )

    def piece_rows(self, arrays: int) -> int:
        """Choose the rows per piece for a pass that holds `arrays` arrays of shape (K, rows) at once."""
        recurring = self.table is not None
        copies = 1 if recurring else 3  # of the policies' probabilities, as they are checked and normalised
        return _rows_per_piece(copies * self._numbers_per_row(recurring) + arrays * self.num_predictions)

    @property
    def has_countable_actions(self) -> bool:
        """Whether the actions are few enough to list."""
        return self.targets.action_labels is not None

    @property
    def is_one_step(self) -> bool:
        """Whether no value depends on a later step, as in a contextual bandit."""
        return self.horizon == 1 or not self.statistics.cumulants.highest_discount.any()

    @property
    def sample_is_whole(self) -> bool:
        """Whether `sample` holds every step of the log."""
        return self._sample_rate >= 1

    @functools.cached_property
    def sample(self) -> EpisodeSample:
        """A bounded sample of whole episodes, on which models are fitted and checked."""
        return EpisodeSample.of(self.statistics.sampled_episodes, self.targets, self.recurring, self.block_length)

    @functools.cached_property
    def availability(self) -> masks.Availability | None:
        """Which actions were available in the sample's steps, or None if the log does not say."""
        return masks.availability(self.sample, self.targets.num_actions) if self.log.discrete_actions else None

    @functools.cached_property
    def sampled_steps(self) -> Steps:
        """Steps sampled independently, which represent the log's states better than a few long episodes do."""
        return self.targets.steps(self.statistics.sampled_steps, self.recurring)

    @functools.cached_property
    def block_length(self) -> int:
        """How many rows count as one episode: all of a short episode's, or else several effective horizons."""
        if len(self.log) <= _LONG_EPISODE * self.statistics.episodes:
            return WHOLE_EPISODES
        discount = self.sampled_steps.discounts.mean(1).max()
        effective_horizon = min(1 / max(1 - discount, 1e-9), self.horizon or math.inf)
        return int(max(_MIN_BLOCK, _BLOCK_HORIZONS * effective_horizon))

    @functools.cached_property
    def state_policies(self) -> Array:
        """(K, states, A): the target probabilities in the table's states. It needs countable actions."""
        assert self.table is not None
        return self.targets.targets(self.table.states)

    @functools.cached_property
    def value_bounds(self) -> Array:
        """(2, K): the lowest and highest value that the cumulants allow."""
        return self.statistics.cumulants.value_bounds(self.horizon)

    @functools.cached_property
    def geometric_bounds(self) -> Array:
        """(2, K): looser bounds on the values, from `CumulantRange.geometric_bounds`."""
        return self.statistics.cumulants.geometric_bounds(self.horizon)

    @functools.cached_property
    def returns(self) -> list[Returns]:
        """For each prediction, the scale of the logged returns in the sample."""
        sample = self.sample.within(self.horizon)
        scales = []
        for k, cumulants in enumerate(sample.steps.cumulants):
            returns = sample.sum_backward(cumulants, sample.discounts(k, self.horizon))
            scales.append(Returns(size=abs(returns).max(), span=np.ptp(returns[sample.steps.piece.first])))
        return scales


def _rows_per_piece(numbers_per_row: int) -> int:
    return min(PIECE_ROWS, max(64, _PIECE_NUMBERS // numbers_per_row))
