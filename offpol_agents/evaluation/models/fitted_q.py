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
from offpol_agents.evaluation.scan.log_statistics import SEGMENT
from offpol_agents.evaluation.scan.sample import FOLDS, EpisodeSample
from offpol_agents.evaluation.scan.steps import Flags, importance_ratios
from offpol_gym.checks import Array

_TOLERANCE = 0.01  # the share of a value that may still depend on the initial values
_MAX_EVALUATIONS = 1_500_000  # of Q in a pass over the log; beyond this, the target's actions are sampled
_SETTLING_ITERATIONS = 4
_MIN_ACTIONS = 2
_MAX_ACTIONS = 32
_TRAINING_ACTIONS = 4
_CHUNK_NUMBERS = 4_000_000


class FitBudget(NamedTuple):
    """Limits on the work of fitting a model to sequential data. A one-step problem is fitted once, to all rows."""

    iterations: int
    rows: int


FULL = FitBudget(iterations=40, rows=40_000)
CONTROL_VARIATE = FitBudget(iterations=2, rows=30_000)
MINIMAL = FitBudget(iterations=1, rows=10_000)


class RegressedQ(NamedTuple):
    """A fitted regression as a `QFunction`, with its values clipped to those that are possible."""

    predict: Predictor
    bounds: Array  # the lowest and highest possible value
    max_actions: int  # a state's value is averaged over at most this many actions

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
            state_indices, actions, weights = _actions_to_average(chunk, count)
            terms = weights * self.action_values(chunk.select(state_indices), actions)
            values[rows] = np.bincount(state_indices, terms, len(chunk.rows))
        return values


def _chunks(states: States, actions_per_state: int) -> Iterator[slice]:
    """Split the states into slices whose inputs to the regressor fit in memory."""
    width = states.inputs.shape[1] if isinstance(states.inputs, np.ndarray) else 64
    size = max(1, _CHUNK_NUMBERS // (actions_per_state * width + states.policy[0].size))
    return (slice(first, first + size) for first in range(0, len(states.rows), size))


def _actions_to_average(states: States, count: int) -> tuple[NDArray[np.intp], NDArray[Any], Array]:
    """List the actions over which to average Q: the index of each one's state, the action, and its weight.

    Where the policy has more than `count` actions, `count` are drawn by systematic sampling.
    """
    policy = states.policy[states.rows]
    if policy.ndim == 3:
        draws = policy[:, :count]
        state_indices = np.arange(len(draws)).repeat(draws.shape[1])
        return state_indices, draws.reshape(len(state_indices), -1), np.full(len(state_indices), 1 / draws.shape[1])
    if (too_many := np.count_nonzero(policy, axis=1) > count).any():
        cumulative_draws = np.minimum(
            np.floor(count * policy[too_many].cumsum(1) + states.noise[too_many, None]), count
        )
        policy[too_many] = np.diff(cumulative_draws, prepend=0) / count
    state_indices, actions = policy.nonzero()
    return state_indices, actions, policy[state_indices, actions]


def pairs_of(states: States, actions: NDArray[Any]) -> Pairs:
    """Pair each state with one action, as the input of a regressor."""
    probabilities = states.policy[states.rows, actions] if states.policy.ndim == 2 else None
    return Pairs(states.inputs[states.rows], actions, probabilities, states.steps_left)


class _Problem(NamedTuple):
    """The data from which one prediction's action values are fitted."""

    sample: EpisodeSample
    states: States
    cumulants: Array
    discounts: Array
    traces: Array  # γ′ min(ρ′, 1): the weight of the next step's TD errors in a step's target
    level_effect: Array  # how a step's target minus its own value changes when every value rises by 1
    bounds: Array

    @property
    def iterations(self) -> float:
        """How many iterations it takes until the targets no longer depend on the initial values."""
        bootstrapped = float(np.mean(1 + self.level_effect))
        if bootstrapped <= _TOLERANCE:
            return 1
        return math.ceil(math.log(_TOLERANCE) / math.log(bootstrapped)) if bootstrapped < 1 - 1e-9 else math.inf


def fit_q(scan: LogScan, sample: EpisodeSample, regressor: Regressor, budget: FitBudget) -> CrossFitted:
    """Cross-fit every prediction's action values.

    Args:
        scan: the log and the predictions.
        sample: the scan's sample, with behavior probabilities, and cut off at the horizon.
        regressor: the kind of model.
        budget: how much work each model may take.
    """
    inputs = regressor.encode(sample.steps.observations)
    used = _subsample_episodes(sample, sample.size if scan.is_one_step else budget.rows * FOLDS // (FOLDS - 1))
    folds = sample.folds[used]
    rows_by_fold = np.zeros((FOLDS, sample.size), bool)
    rows_by_fold[:, used] = [training_rows(folds, fold) for fold in range(FOLDS)]
    max_actions = min(_MAX_ACTIONS, max(_MIN_ACTIONS, _MAX_EVALUATIONS // len(scan.log)))
    functions: list[list[QFunction]] = []
    converged = True
    for k in range(scan.num_predictions):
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
        iterations = int(min(problem.iterations, budget.iterations))
        converged &= budget == FULL or (iterations == problem.iterations and bool(used.all()))
        fitted = [_iterate(problem, regressor, rows, iterations) for rows in rows_by_fold]
        functions.append([RegressedQ(predict, problem.bounds, max_actions) for predict in fitted])
    return CrossFitted(regressor.encode, functions, regressor.description, converged)


def _subsample_episodes(sample: EpisodeSample, rows: int) -> Flags:
    """Mark about `rows` of the sample's steps, in whole episodes or segments of long ones."""
    chances = uniform_hash(sample.first_rows, sample.ages // SEGMENT, seed=4)
    return (chances < rows / sample.size) | (chances == chances.min())


def _iterate(problem: _Problem, regressor: Regressor, rows: Flags, iterations: int) -> Predictor:
    """Regress on the Retrace targets of `rows`, and repeat until the values settle or the iterations run out."""
    steps = problem.sample.steps
    states = problem.states.select(rows)
    pairs = pairs_of(states, steps.actions[rows])
    continuing = rows & (problem.discounts > 0)
    next_states = problem.states.following(steps).select(continuing)
    values, next_values = np.zeros((2, len(rows)))
    mean_values: list[float] = []
    for iteration in range(1, iterations + 1):
        errors = rows * (problem.cumulants + problem.discounts * next_values - values)
        changes = problem.sample.sum_backward(errors, problem.traces)[rows]
        # The constant offset that all values share converges slowest, so it is solved for exactly.
        effect = problem.level_effect[rows]
        level = -changes.mean() / effect.mean() if effect.mean() < -1e-9 else 0.0
        predict = regressor.fit(pairs, values[rows] + changes + level * (1 + effect))
        if iteration == iterations or _has_settled(mean_values):
            break
        function = RegressedQ(predict, problem.bounds, _TRAINING_ACTIONS)
        values[rows] = function.action_values(states, pairs.actions)
        next_values[continuing] = function.state_values(next_states)
        mean_values.append(next_values[rows].mean())
    return predict


def _has_settled(mean_values: list[float]) -> bool:
    """Whether the values have stopped drifting, and only go up and down with the noise of refitting."""
    moves = np.diff(mean_values[-_SETTLING_ITERATIONS - 1 :])
    return len(moves) == _SETTLING_ITERATIONS and abs(moves.sum()) <= abs(moves).sum() / 2
