"""The reference values that every run of a sweep is scored against: mean returns from a sample of states."""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from offpol_agents import signals
from offpol_agents.core.problem import Position
from offpol_agents.features.sparse import from_dense
from offpol_agents.study.sweeps.rollouts import copy_checks, recording, state_sampling
from offpol_agents.study.sweeps.rollouts.action_sampling import ActionSampler, sampler_for
from offpol_agents.study.sweeps.rollouts.monte_carlo import RolloutRunner, StartState
from offpol_agents.study.sweeps.rollouts.recording import Recorder, Recording
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures, RolloutCopier
from offpol_agents.system.progress import meter
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.conformance.env_copier import Snapshot

STEPS_PER_STATE = 40  # the run that states are sampled from has this many steps for each of them
_FIRST_SEED = 2**41  # far from the seed of any run
_MIN_ROLLOUTS = 2  # from each state, so that their variance can be estimated
_NOISE_TOLERANCE = 0.03  # by default, rollouts stop once their noise is this fraction of the spread of the values,
_STEP_BUDGET = 300_000  # or once they have taken this many steps
_PROGRESS_TICKS = 1000


@dataclass(frozen=True)
class RolloutError:
    """The metric `"rollout_error"`, with sample sizes of your choice. Pass it to `sweep` as `metric`.

    The metric is the root mean squared difference between the predictions and Monte Carlo estimates of their true
    values, over a sample of the states that the behavior policy visits.

    Args:
        states: how many of the behavior policy's states to score on.
        rollouts: how many rollouts to run from each state, for each target policy. By default there are at least 2,
            and more until their noise is 3% of the spread of the values or they have taken 300,000 steps in all.
        max_steps: a rollout that is still going after this many steps is an error.
        seed: seeds the choice of states and the rollouts.
    """

    states: int = 500
    rollouts: int | None = None
    max_steps: int = 10_000
    seed: int = 0

    def __post_init__(self) -> None:
        minimums = {"states": 2, "rollouts": _MIN_ROLLOUTS, "max_steps": 1, "seed": 0}
        if self.rollouts is None:
            del minimums["rollouts"]
        for name, minimum in minimums.items():
            object.__setattr__(self, name, checks.integer(name, getattr(self, name), minimum))


class ReferenceValues(NamedTuple):
    """Some states, with the values that a learner should predict in them."""

    features: csr_array  # (states, d)
    values: Array  # (states, K): the mean returns
    state_weights: Array  # (states, K): how much each state counts; each column sums to 1

    @np.errstate(all="ignore")
    def errors(self, weights: Array) -> Array:
        """Return each setting's root mean squared error, averaged over the predictions, as for a task.

        Args:
            weights: (d, settings × K).
        """
        num_states, num_predictions = self.values.shape
        residuals = (self.features @ weights).reshape(num_states, -1, num_predictions) - self.values[:, None]
        errors = np.sqrt(np.einsum("isk,isk,ik->sk", residuals, residuals, self.state_weights)).mean(1)
        return np.where(np.isnan(errors), np.inf, errors)

    @np.errstate(all="ignore")
    def initial_error(self, initial_weights: Array | None) -> tuple[float, float]:
        """Return the error before learning, and its standard error over samples of states, by the delta method.

        Args:
            initial_weights: (K, d), or None for zeros.
        """
        predictions = 0 if initial_weights is None else self.features @ initial_weights.T
        squared_errors = (self.values - predictions) ** 2
        errors = np.sqrt((self.state_weights * squared_errors).sum(0))
        influences = np.nan_to_num(self.state_weights * (squared_errors - errors**2) / (2 * errors)).mean(1)
        return float(errors.mean()), float(np.linalg.norm(influences))


class Sample(NamedTuple):
    """The reference values, and how they were obtained."""

    reference: ReferenceValues
    states: list[int]  # the index of each sampled state, if the env has a task
    rollouts: int  # from each state
    noise: float  # the error that the true values would be given
    digest: str  # a hash of the sampled run and the reference values


class _MeanReturns(NamedTuple):
    means: Array  # (states, K)
    noise: Array  # (K,): the root mean square of the means' standard errors
    rollouts: int  # from each state


def draw(
    initial_snapshot: Snapshot[EnvWithFeatures],
    sizes: RolloutError,
    sparse: bool,
    ignore_time_limits: bool,
    progress: bool,
) -> Sample:
    """Sample states from a run of the behavior policy, and estimate their values by rollouts.

    The run is taken twice: once to choose the states, and again to take a snapshot at each of them.

    Args:
        initial_snapshot: the env and its features, as the user passed them.
        sizes: how many states and rollouts.
        sparse: whether to record features as sparse vectors.
        ignore_time_limits: whether rollouts go on past the env's time limits.
        progress: whether to show progress.
    """
    env_with_features = initial_snapshot.restore()
    seed = _FIRST_SEED + sizes.seed
    names = env_with_features.env.get_wrapper_attr("prediction_names")
    run = recording.record(env_with_features, seed, STEPS_PER_STATE * sizes.states, sparse)
    steps, importance_weights = state_sampling.sample_steps(run, sizes.states, np.random.default_rng(sizes.seed))
    if unscored := np.flatnonzero(~importance_weights.any(0)).tolist():
        raise ValueError(
            f"{signals.label(names, unscored[0])} has no interest in any of the {sizes.states:,} sampled states, so it "
            "can't be scored. Widen its interest, or pass metric=RolloutError(states=...)"
        )
    state_weights = importance_weights / importance_weights.sum(0)

    sampler = sampler_for(env_with_features.env.action_space)
    positions, starts = _snapshot_steps(steps.tolist(), initial_snapshot.restore(), seed, run, sampler)
    runner = RolloutRunner(sampler, names, sizes.max_steps, ignore_time_limits)
    returns = _mean_returns(runner, starts, state_weights, sizes, progress)

    features = recording.sparse_rows([position.x for position in positions])
    reference = ReferenceValues(features, returns.means, state_weights)
    return Sample(
        reference=reference,
        states=[position.state for position in positions],
        rollouts=returns.rollouts,
        noise=float(returns.noise.mean()),
        digest=recording.digest_of(run) + recording.digest(*reference),
    )


def _snapshot_steps(
    steps: list[int], env_with_features: EnvWithFeatures, seed: int, run: Recording, sampler: ActionSampler[Any]
) -> tuple[list[Position], list[StartState]]:
    """Repeat a recorded run from its seed, and keep the features and a snapshot at each of these steps."""
    recorder = Recorder(env_with_features, seed, sparse=isinstance(run.features, csr_array))
    copier = RolloutCopier(env_with_features)
    positions = []
    starts = []
    for previous_step, step in itertools.pairwise([0, *steps]):
        recorder.advance(step - previous_step)
        position = recorder.position
        positions.append(position._replace(x=from_dense(position.x)))
        snapshot = copier.snapshot()
        starts.append(StartState(snapshot, sampler.parse_targets(position.targets), np.flatnonzero(position.interest)))
    recorder.advance(len(run.first) - steps[-1])
    copy_checks.require_same_run(env_with_features, run, recorder.recording())
    return positions, starts


def _mean_returns(
    runner: RolloutRunner, starts: list[StartState], state_weights: Array, sizes: RolloutError, progress: bool
) -> _MeanReturns:
    """Run rounds of one rollout from every state, until there are enough."""
    means = np.zeros(state_weights.shape)
    squared_deviations = np.zeros(state_weights.shape)
    rounds = 0
    ticks_shown = 0
    with meter("Rolling out", _PROGRESS_TICKS, show=progress) as advance:
        while True:
            returns = np.empty(state_weights.shape)
            for index, start in enumerate(starts):
                returns[index] = runner.returns(start, (_FIRST_SEED + sizes.seed, index, rounds))
                fraction_done = _fraction_done(rounds + (index + 1) / len(starts), runner.total_steps, sizes)
                ticks = int(_PROGRESS_TICKS * fraction_done)
                advance(ticks - ticks_shown)
                ticks_shown = ticks

            rounds += 1
            deviations = returns - means  # Welford's update
            means += deviations / rounds
            squared_deviations += deviations * (returns - means)
            if rounds < _MIN_ROLLOUTS:
                continue

            noise = np.sqrt((state_weights * squared_deviations).sum(0) / (rounds * (rounds - 1)))
            if sizes.rollouts is None:
                is_enough = runner.total_steps >= _STEP_BUDGET or _is_precise(means, noise, state_weights)
            else:
                is_enough = rounds == sizes.rollouts
            if is_enough:
                advance(_PROGRESS_TICKS - ticks_shown)
                return _MeanReturns(means, noise, rounds)


def _fraction_done(rounds: float, total_steps: int, sizes: RolloutError) -> float:
    """Estimate the progress. If the number of rollouts is not fixed, assume that they use the whole budget."""
    if sizes.rollouts is not None:
        return rounds / sizes.rollouts
    return min(rounds / _MIN_ROLLOUTS, total_steps / _STEP_BUDGET, 0.999)


def _is_precise(means: Array, noise: Array, state_weights: Array) -> bool:
    """Whether the noise is small beside the spread of the values over the states, for every prediction.

    Returns that are all 0 so far don't count as precise, since they may only have missed a rare cumulant.
    """
    overall_means = (state_weights * means).sum(0)
    spreads = np.sqrt((state_weights * (means - overall_means) ** 2).sum(0))
    return bool(means.any(0).all() and (noise <= _NOISE_TOLERANCE * spreads).all())
