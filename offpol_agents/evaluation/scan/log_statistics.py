"""The first pass over a log, which finds its counts and its distinct observations, and draws two samples of it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.episodes import OpenEpisodes, RunningSums, uniform_hash
from offpol_agents.evaluation.scan.shards import Shard
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_agents.evaluation.scan.value_range import CumulantRange
from offpol_agents.logs import rows
from offpol_agents.logs.log import Piece
from offpol_gym.predictions.logged_steps import Indices, distinct

MAX_STATES = 20_000
SEGMENT = 1000  # an episode of more steps is sampled, and split into folds, in segments of this length


class SamplingRates(NamedTuple):
    """The probability of being sampled, for a single step and for a whole episode."""

    step: float
    episode: float


class SampledEpisodes(NamedTuple):
    """Whole episodes, or segments of long ones, with the position of each step in the log."""

    piece: Piece
    rows: Indices  # (n,): each step's row within its shard
    shards: Indices  # (n,): the index of each step's shard

    @classmethod
    def join(cls, parts: Sequence["SampledEpisodes"]) -> "SampledEpisodes":
        """Concatenate several samples."""
        return cls(
            piece=rows.join([part.piece for part in parts]),
            rows=np.concatenate([part.rows for part in parts]),
            shards=np.concatenate([part.shards for part in parts]),
        )


class LogStatistics(NamedTuple):
    """What the first pass finds out about a log, or about one shard of it."""

    states: NDArray[Any] | None  # the distinct observations, or None if there are more than MAX_STATES
    sampled_steps: Piece  # sampled independently of each other
    sampled_episodes: SampledEpisodes
    episodes: int
    truncated: int  # how many episodes were cut short
    longest: int  # an upper bound on the length of an episode
    spans_shards: bool  # some episode continues in a later shard
    cumulants: CumulantRange


def of_shard(shard: Shard, targets: TargetPolicies, rates: SamplingRates, piece_rows: int) -> LogStatistics:
    """Take the first pass over one shard.

    Args:
        shard: the shard to read.
        targets: the predictions, of which only the cumulants and discounts are evaluated.
        rates: how much of the shard to sample.
        piece_rows: how many rows to read at a time.
    """
    rng = np.random.default_rng(shard.index)
    step_counts = RunningSums(OpenEpisodes.none(1))
    states = None
    cumulants = None
    sampled_steps = []
    sampled_episodes = []
    rows_done = 0
    episodes = 0
    truncated = 0
    longest = 0
    for piece in shard.pieces(piece_rows):
        count = len(piece.obs)
        if states is not None or not rows_done:
            seen = [piece.obs, piece.next_obs[~piece.terminated]]
            states = _distinct_if_few(seen if states is None else [states, *seen])
        piece_range = CumulantRange.of(*targets.cumulants_and_discounts(piece))
        cumulants = piece_range if cumulants is None else cumulants.merge(piece_range)
        episodes += int(piece.first.sum())
        truncated += int((piece.truncated & ~piece.terminated).sum())

        sampled_steps.append(rows.select(piece, rng.random(count) < rates.step))
        ages = step_counts.before_each_step(piece, np.ones((1, count)))[0].astype(np.intp)
        longest = max(longest, int(ages.max()) + 1)
        segments = ages // SEGMENT
        if not rows_done:
            first_episode = piece.episode[0] if shard.index == 0 else -1  # always sampled, so the sample is never empty
        is_drawn = uniform_hash(piece.episode, segments, seed=0) < rates.episode
        chosen = np.flatnonzero(is_drawn | (piece.episode == first_episode) & (segments == 0))
        sampled_episodes.append(
            SampledEpisodes(rows.select(piece, chosen), rows_done + chosen, np.full_like(chosen, shard.index))
        )
        rows_done += count
    assert cumulants is not None
    return LogStatistics(
        states=states,
        sampled_steps=rows.join(sampled_steps),
        sampled_episodes=SampledEpisodes.join(sampled_episodes),
        episodes=episodes,
        truncated=truncated,
        longest=longest,
        spans_shards=len(step_counts.open.episodes) > 0,
        cumulants=cumulants,
    )


def merge(shards: Sequence[LogStatistics]) -> LogStatistics:
    """Combine the statistics of a log's shards into those of the log."""
    states = [shard.states for shard in shards if shard.states is not None]
    spans_shards = any(shard.spans_shards for shard in shards)
    lengths = [shard.longest for shard in shards]
    return LogStatistics(
        states=_distinct_if_few(states) if len(states) == len(shards) else None,
        sampled_steps=rows.join([shard.sampled_steps for shard in shards]),
        sampled_episodes=SampledEpisodes.join([shard.sampled_episodes for shard in shards]),
        episodes=sum(shard.episodes for shard in shards),
        truncated=sum(shard.truncated for shard in shards),
        longest=sum(lengths) if spans_shards else max(lengths),
        spans_shards=spans_shards,
        cumulants=functools.reduce(CumulantRange.merge, (shard.cumulants for shard in shards)),
    )


def _distinct_if_few(observations: list[NDArray[Any]]) -> NDArray[Any] | None:
    states, _ = distinct(np.concatenate(observations))
    return states if len(states) <= MAX_STATES else None
