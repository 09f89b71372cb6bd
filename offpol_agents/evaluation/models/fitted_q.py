"""Fitted Q evaluation (Le, Voloshin and Yue, 2019), with the multi-step targets of Retrace (Munos et al., 2016)."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.models.base import CrossFitted, QFunction, States, training_rows
from offpol_agents.evaluation.models.regressors import Pairs, Predictor, Regressor
from offpol_agents.evaluation.scan.episodes import uniform_hash
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import FOLDS, EpisodeSample
from offpol_agents.evaluation.scan.steps import Flags, importance_ratios
from offpol_agents.evaluation.scan.survey import SEGMENT
from offpol_gym.checks import Array

_TOLERANCE = 0.01  # the share of a value that may still rest on the first guess
_PREDICTIONS = 1_500_000  # in a pass over the log; beyond this, the target's actions are sampled
_SETTLING_ITERATIONS = 4
_MIN_ACTIONS = 2
_MAX_ACTIONS = 32
_TRAINING_ACTIONS = 4
_CHUNK_NUMBERS = 4_000_000


class Effort(NamedTuple):
    """Limits on fitting a model to sequential data. One step takes one fit to the whole sample."""

    iterations: int
    rows: int


FULL = Effort(iterations=40, rows=40_000)
CONTROL_VARIATE = Effort(iterations=2, rows=30_000)
LEAST = Effort(iterations=1, rows=10_000)


class RegressedQ(NamedTuple):
    """A fitted regression as a `QFunction`."""

    predict: Predictor
    bounds: Array  # the lowest and highest possible value
    max_actions: int  # over which a state's value is averaged

    def action_values(self, states: States, actions: NDArray[Any]) -> Array:
        values = np.empty(len(actions))
        for rows in _chunks(states, 1):
            values[rows] = self.predict(pairs_of(states.select(rows), actions[rows]))
        if not np.isfinite(values).all():
            raise ValueError("the model of the action values predicts numbers that are not finite; try another model=")
        return values.clip(*self.bounds)

    def state_values(self, states: States, exact: bool = False) -> Array:
        values = np.empty(len(states.rows))
        count = states.policy.shape[1] if exact else self.max_actions
        for rows in _chunks(states, count):
            chunk = states.select(rows)
            owners, actions, weights = _actions_to_average(chunk, count)
            terms = weights * self.action_values(chunk.select(owners), actions)
            values[rows] = np.bincount(owners, terms, len(chunk.rows))
        return values


def _chunks(states: States, actions: int) -> Iterator[slice]:
    width = states.inputs.shape[1] if isinstance(states.inputs, np.ndarray) else 64
    size = max(1, _CHUNK_NUMBERS // (actions * width + states.policy[0].size))
    return (slice(first, first + size) for first in range(0, len(states.rows), size))


def _actions_to_average(states: States, count: int) -> tuple[NDArray[np.intp], NDArray[Any], Array]:
    """Each action's state, the action, and its weight. A policy with more than `count` is sampled systematically."""
    policy = states.policy[states.rows]
    if policy.ndim == 3:
        draws = policy[:, :count]
        owners = np.arange(len(draws)).repeat(draws.shape[1])
        return owners, draws.reshape(len(owners), -1), np.full(len(owners), 1 / draws.shape[1])
    if (crowded := np.count_nonzero(policy, axis=1) > count).any():
        passed = np.minimum(np.floor(count * policy[crowded].cumsum(1) + states.noise[crowded, None]), count)
        policy[crowded] = np.diff(passed, prepend=0) / count
    owners, actions = policy.nonzero()
    return owners, actions, policy[owners, actions]


def pairs_of(states: States, actions: NDArray[Any]) -> Pairs:
    probabilities = states.policy[states.rows, actions] if states.policy.ndim == 2 else None
    return Pairs(states.inputs[states.rows], actions, probabilities, states.steps_left)


class _Problem(NamedTuple):
    """One prediction on the sample."""

    sample: EpisodeSample
    states: States
    cumulants: Array
    discounts: Array
    traces: Array  # what the next step's TD error counts for in a step's target
    level_effect: Array  # how a target, less its own value, changes when every value rises by 1
    bounds: Array

    @property
    def iterations(self) -> float:
        """How many it takes until the targets no longer rest on the first guess."""
        bootstrapped = float(np.mean(1 + self.level_effect))
        if bootstrapped <= _TOLERANCE:
            return 1
        return math.ceil(math.log(_TOLERANCE) / math.log(bootstrapped)) if bootstrapped < 1 - 1e-9 else math.inf


def fit_q(scan: LogScan, sample: EpisodeSample, regressor: Regressor, effort: Effort) -> CrossFitted:
    """Cross-fit every prediction's action values.

    Args:
        scan: the log and the question.
        sample: the scan's, with behaviour probabilities, and within the horizon.
        regressor: the kind of model.
        effort: how much work each model may take.
    """
    inputs = regressor.encode(sample.steps.observations)
    used = _whole_episodes(sample, sample.size if scan.one_step else effort.rows * FOLDS // (FOLDS - 1))
    folds = sample.folds[used]
    all_rows = np.zeros((FOLDS, sample.size), bool)
    all_rows[:, used] = [training_rows(folds, fold) for fold in range(FOLDS)]
    max_actions = min(_MAX_ACTIONS, max(_MIN_ACTIONS, _PREDICTIONS // len(scan.log)))
    functions: list[list[QFunction]] = []
    converged = True
    for k in range(scan.count):
        discounts = sample.discounts(k, scan.horizon)
        traces = discounts * np.roll(np.minimum(importance_ratios(sample.steps, k), 1), -1)
        problem = _Problem(
            sample=sample,
            states=States.of(inputs, sample.steps, k, sample.ages, scan.horizon),
            cumulants=sample.steps.cumulants[k],
            discounts=discounts,
            traces=traces,
            level_effect=sample.sum_backward(discounts - 1, traces),
            bounds=scan.value_bounds[:, k],
        )
        iterations = int(min(problem.iterations, effort.iterations))
        converged &= effort == FULL or (iterations == problem.iterations and bool(used.all()))
        fitted = [_iterate(problem, regressor, rows, iterations) for rows in all_rows]
        functions.append([RegressedQ(predict, problem.bounds, max_actions) for predict in fitted])
    return CrossFitted(regressor.encode, functions, regressor.description, converged)


def _whole_episodes(sample: EpisodeSample, rows: int) -> Flags:
    """About so many of the sample's steps, in whole episodes or segments of long ones."""
    chances = uniform_hash(sample.heads, sample.ages // SEGMENT, seed=4)
    return (chances < rows / sample.size) | (chances == chances.min())


def _iterate(problem: _Problem, regressor: Regressor, rows: Flags, iterations: int) -> Predictor:
    steps = problem.sample.steps
    states = problem.states.select(rows)
    pairs = pairs_of(states, steps.actions[rows])
    going_on = rows & (problem.discounts > 0)
    next_states = problem.states.following(steps).select(going_on)
    values, next_values = np.zeros((2, len(rows)))
    mean_values: list[float] = []
    for iteration in range(1, iterations + 1):
        errors = rows * (problem.cumulants + problem.discounts * next_values - values)
        changes = problem.sample.sum_backward(errors, problem.traces)[rows]
        # The level that all values share converges slowest, so it is solved for exactly.
        effect = problem.level_effect[rows]
        level = -changes.mean() / effect.mean() if effect.mean() < -1e-9 else 0.0
        predict = regressor.fit(pairs, values[rows] + changes + level * (1 + effect))
        if iteration == iterations or _has_settled(mean_values):
            break
        function = RegressedQ(predict, problem.bounds, _TRAINING_ACTIONS)
        values[rows] = function.action_values(states, pairs.actions)
        next_values[going_on] = function.state_values(next_states)
        mean_values.append(next_values[rows].mean())
    return predict


def _has_settled(mean_values: list[float]) -> bool:
    """Whether the values have stopped drifting, and only go up and down with the noise of refitting."""
    moves = np.diff(mean_values[-_SETTLING_ITERATIONS - 1 :])
    return len(moves) == _SETTLING_ITERATIONS and abs(moves.sum()) <= abs(moves).sum() / 2
