"""The states and mean returns that every run of a sweep is scored against."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from offpol_agents import signals
from offpol_agents.core.trace_store import Position
from offpol_agents.features.sparse import from_dense
from offpol_agents.study.sweeps.rollouts import choosing, recording, trials
from offpol_agents.study.sweeps.rollouts.acting import Actor, actor_for
from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.returns import RolloutRunner, Start
from offpol_agents.study.sweeps.rollouts.snapshots import Copier, Snapshot, World
from offpol_agents.system.progress import meter
from offpol_gym import checks
from offpol_gym.checks import Array

SPACING = 40  # steps of the behaviour for each sampled state
_FIRST_SEED = 2**41  # far from any run's
_QUIET = 0.03  # rollouts stop once their noise is this share of the spread of the values
_BUDGET = 300_000  # or once they have taken this many steps


@dataclass(frozen=True)
class RolloutError:
    """`metric="rollout_error"`, with other sizes than the usual.

    Args:
        states: how many of the behaviour's states to score on.
        rollouts: how many from each state, for each target policy. By default from 2 up, until their noise is 3% of
            the spread of the values or they have taken 300,000 steps in all.
        max_steps: a rollout that is still going after this many steps is an error.
        seed: picks the states and the rollouts.
    """

    states: int = 500
    rollouts: int | None = None
    max_steps: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        for name, least in {"states": 2, "rollouts": 2, "max_steps": 1, "seed": 0}.items():
            if name != "rollouts" or self.rollouts is not None:
                object.__setattr__(self, name, checks.integer(name, getattr(self, name), least))


class ReferenceValues(NamedTuple):
    features: Any  # (states, d), in a CSR array
    values: Array  # (states, K): the mean returns
    shares: Array  # (states, K): how much each state counts; each column sums to 1

    @np.errstate(all="ignore")
    def errors(self, weights: Array) -> Array:
        """Each setting's error, from (d, settings × K) weights. As for a task, it is a mean over predictions."""
        states, count = self.values.shape
        misses = (self.features @ weights).reshape(states, -1, count) - self.values[:, None]
        errors = np.sqrt(np.einsum("isk,isk,ik->sk", misses, misses, self.shares)).mean(1)
        return np.where(np.isnan(errors), np.inf, errors)


class Sample(NamedTuple):
    yardstick: ReferenceValues
    states: list[int]  # their numbers, if the env has a task
    rollouts: int  # from each state
    noise: float  # the error that the true values would get
    digest: str


def draw(origin: Snapshot, sizes: RolloutError, sparse: bool, lift_limits: bool, progress: bool) -> Sample:
    """Take one run of the behaviour to choose the states, and take it again to stop at them."""
    world, seed, length = origin.restore(), _FIRST_SEED + sizes.seed, SPACING * sizes.states
    names = world.env.get_wrapper_attr("prediction_names")
    walk = recording.record(world, seed, length, sparse)
    steps, weights = choosing.choose(walk, sizes.states, np.random.default_rng(sizes.seed))
    for k in np.flatnonzero(~weights.any(0)).tolist():
        raise ValueError(
            f"{signals.label(names, k)} has no interest in any of the {sizes.states:,} sampled states, so it can't be "
            "scored. Widen its interest, or pass metric=RolloutError(states=...)"
        )
    shares = weights / weights.sum(0)
    actor = actor_for(world.env.action_space)
    positions, starts = _stop_at(steps.tolist(), origin.restore(), seed, walk, actor)
    roller = RolloutRunner(actor, names, sizes.max_steps, lift_limits)
    values, noises, rollouts = _mean_returns(roller, starts, shares, sizes, progress)
    yardstick = ReferenceValues(recording.sparse_rows([position.x for position in positions]), values, shares)
    states, digest = [p.state for p in positions], recording.digest_of(walk) + recording.digest(*yardstick)
    return Sample(yardstick, states, rollouts, float(noises.mean()), digest)


def _stop_at(
    steps: list[int], world: World, seed: int, walk: Recording, actor: Actor
) -> tuple[list[Position], list[Start]]:
    recorder, copier = Recorder(world, seed, sparse=isinstance(walk.features, csr_array)), Copier(world)
    positions, starts = [], []
    for last, step in itertools.pairwise([0, *steps]):
        recorder.advance(step - last)
        here = recorder.position
        positions.append(here._replace(x=from_dense(here.x)))
        starts.append(Start(copier.snapshot(), actor.targets(here.targets), np.flatnonzero(here.interest)))
    recorder.advance(len(walk.first) - steps[-1])
    trials.require_same(world, walk, recorder.recording())
    return positions, starts


def _mean_returns(
    roller: RolloutRunner, starts: list[Start], shares: Array, sizes: RolloutError, progress: bool
) -> tuple[Array, Array, int]:
    """The (states, K) means, each prediction's noise, and the number of rollouts from a state."""
    means, squares = np.zeros(shares.shape), np.zeros(shares.shape)
    count = shown = 0
    with meter("Rolling out", 1000, show=progress) as advance:
        while True:
            returns = np.empty(shares.shape)
            for index, start in enumerate(starts):
                returns[index] = roller.returns(start, (_FIRST_SEED + sizes.seed, index, count))
                rounds = count + (index + 1) / len(starts)
                done = rounds / sizes.rollouts if sizes.rollouts else min(rounds / 2, roller.work / _BUDGET, 0.999)
                advance(int(1000 * done) - shown)
                shown = int(1000 * done)
            count += 1
            change = returns - means  # Welford's update
            means += change / count
            squares += change * (returns - means)
            if count < 2:
                continue
            noises = np.sqrt((shares * squares).sum(0) / (count * (count - 1)))
            enough = roller.work >= _BUDGET or _is_quiet(means, noises, shares)
            if count == sizes.rollouts or (sizes.rollouts is None and enough):
                advance(1000 - shown)
                return means, noises, count


def _is_quiet(means: Array, noises: Array, shares: Array) -> bool:
    """Returns that are all 0 so far may only have missed a rare cumulant."""
    spreads = np.sqrt((shares * (means - (shares * means).sum(0)) ** 2).sum(0))
    return bool(means.any(0).all() and (noises <= _QUIET * spreads).all())


@np.errstate(all="ignore")
def initial_error(yardstick: ReferenceValues, initial: Array | None) -> tuple[float, float]:
    """The error before learning, and its standard error over samples of states, by the delta method."""
    squares = (yardstick.values - (0 if initial is None else yardstick.features @ initial.T)) ** 2
    errors = np.sqrt((yardstick.shares * squares).sum(0))
    influences = np.nan_to_num(yardstick.shares * (squares - errors**2) / (2 * errors)).mean(1)
    return float(errors.mean()), float(np.linalg.norm(influences))
