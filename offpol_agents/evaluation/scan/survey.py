"""The first pass over a log: its counts, its different observations if they are few, and two samples of it."""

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
SEGMENT = 1000  # steps: a longer episode is sampled, and split into folds, in segments of this length


class Rates(NamedTuple):
    """The chances of being sampled."""

    step: float
    episode: float


class SampledEpisodes(NamedTuple):
    """Whole episodes, or segments of long ones, and where their steps stand in the log."""

    piece: Piece
    rows: Indices  # (n,): each step's place in its shard
    shards: Indices  # (n,)

    @classmethod
    def join(cls, parts: Sequence["SampledEpisodes"]) -> "SampledEpisodes":
        return cls(
            piece=rows.join([part.piece for part in parts]),
            rows=np.concatenate([part.rows for part in parts]),
            shards=np.concatenate([part.shards for part in parts]),
        )


class Survey(NamedTuple):
    states: NDArray[Any] | None  # the different observations, or None if there are more than MAX_STATES
    sampled_steps: Piece  # drawn one by one
    sampled_episodes: SampledEpisodes
    episodes: int
    truncated: int  # episodes that were cut short
    longest: int  # no episode has more steps
    spans_shards: bool  # some episode goes on in a later shard
    cumulants: CumulantRange


def survey_shard(shard: Shard, targets: TargetPolicies, rates: Rates, piece_rows: int) -> Survey:
    """Survey one shard, `piece_rows` rows at a time."""
    rng = np.random.default_rng(shard.index)
    step_counts = RunningSums(OpenEpisodes.none(1))
    states, cumulants = None, None
    sampled_steps, sampled_episodes = [], []
    done = episodes = truncated = longest = 0
    for piece in shard.pieces(piece_rows):
        count = len(piece.obs)
        if states is not None or not done:
            seen = [piece.obs, piece.next_obs[~piece.terminated]]
            states = _if_few(seen if states is None else [states, *seen])
        own = CumulantRange.of(**targets.cumulants_and_discounts(piece))
        cumulants = own if cumulants is None else cumulants.merge(own)
        episodes += int(piece.first.sum())
        truncated += int((piece.truncated & ~piece.terminated).sum())

        sampled_steps.append(rows.select(piece, rng.random(count) < rates.step))
        ages = step_counts.before_each_step(piece, np.ones((1, count)))[0].astype(np.intp)
        longest = max(longest, int(ages.max()) + 1)
        segments = ages // SEGMENT
        if not done:
            first_episode = piece.episode[0] if shard.index == 0 else -1  # always sampled, so that something is
        is_drawn = uniform_hash(piece.episode, segments, seed=0) < rates.episode
        chosen = np.flatnonzero(is_drawn | (piece.episode == first_episode) & (segments == 0))
        sampled_episodes.append(SampledEpisodes(rows.select(piece, chosen), done + chosen, 0 * chosen + shard.index))
        done += count
    assert cumulants is not None
    return Survey(
        states=states,
        sampled_steps=rows.join(sampled_steps),
        sampled_episodes=SampledEpisodes.join(sampled_episodes),
        episodes=episodes,
        truncated=truncated,
        longest=longest,
        spans_shards=len(step_counts.open.episodes) > 0,
        cumulants=cumulants,
    )


def merge(surveys: Sequence[Survey]) -> Survey:
    """The survey of a log, from those of its shards."""
    states = [each.states for each in surveys if each.states is not None]
    spans_shards = any(each.spans_shards for each in surveys)
    lengths = [each.longest for each in surveys]
    return Survey(
        states=_if_few(states) if len(states) == len(surveys) else None,
        sampled_steps=rows.join([each.sampled_steps for each in surveys]),
        sampled_episodes=SampledEpisodes.join([each.sampled_episodes for each in surveys]),
        episodes=sum(each.episodes for each in surveys),
        truncated=sum(each.truncated for each in surveys),
        longest=sum(lengths) if spans_shards else max(lengths),
        spans_shards=spans_shards,
        cumulants=functools.reduce(CumulantRange.merge, (each.cumulants for each in surveys)),
    )


def _if_few(observations: list[NDArray[Any]]) -> NDArray[Any] | None:
    found, _ = distinct(np.concatenate(observations))
    return found if len(found) <= MAX_STATES else None
