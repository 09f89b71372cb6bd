"""The target policies, applied to a log's steps, for each kind of action space."""

import itertools
import math
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.stacks import Stack, stack
from offpol_agents.logs.log import Log, Piece
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions
from offpol_gym.predictions.logged_steps import ArrayGVFs, DiscreteGVFs, Indices, Steps, distinct

MAX_JOINT = 64  # combinations of choices that count as separate actions
DRAWS_PER_STATE = 16  # over which a regressor's action values are averaged
_DRAWS_FOR_MOMENTS = 8  # for each step, from a distribution whose moments are not known
_DRAWS_TO_PREDICT = 256
_DRAWS_FOR_AT = 2000
_REPEATS_FOR_AT = 16
_FIRST_ROWS = 5000
_SUM_TOLERANCE = 1e-4


class _Countable:
    """Actions that can be listed. `Steps.targets` holds the probability of each."""

    actions: int
    labels: Sequence[Any]  # the actions, as a message shows them
    steps: Any

    def steps_with_draws(self, piece: Piece, repeats: bool) -> Steps:
        """Expectations are exact here, so nothing is drawn."""
        return self.steps(piece, repeats)

    def numbers_per_step(self, recurring: bool) -> int:
        return 1 if recurring else self.actions


class DiscreteTargets(DiscreteGVFs, _Countable):
    """For a `Discrete` space."""

    def __init__(self, predictions: Any, log: Log) -> None:
        super().__init__(predictions, log)
        self.labels = log.action_names or range(log.first_action, log.first_action + self.actions)


class _Stacked(ArrayGVFs):
    def _stacks(self, observations: NDArray[Any]) -> Iterator[tuple[Stack, Indices]]:
        """For each prediction, its different distributions, and which of them each observation has."""
        different, which = distinct(observations)
        policies = [self.policies(obs) for obs in self.as_given(different)]
        for k in range(len(self.names)):
            own = [each[k] for each in policies]
            constant = all(each is own[0] for each in own)
            yield (stack(own[:1]), 0 * which) if constant else (stack(own), which)


class JointTargets(_Stacked, _Countable):
    """For a few choices. Each combination of them is one action, as if the space were `Discrete`."""

    def __init__(self, predictions: Any, log: Log) -> None:
        super().__init__(predictions, log)
        self._counts = _choice_counts(self.space)
        self._points = self.space.low + list(itertools.product(*map(range, self._counts)))
        self.actions = len(self._points)
        self.labels = [self.space.action(point).tolist() for point in self._points]

    def _of_actions(self, piece: Piece, observations: NDArray[Any], here: Indices) -> dict[str, Any]:
        choices = (self.points(piece.actions) - self.space.low).astype(np.intp)
        return {"actions": np.ravel_multi_index(tuple(choices.T), self._counts), "targets": self.targets(observations)}

    def targets(self, observations: NDArray[Any]) -> Array:
        """(K, m, A) probabilities."""
        found = []
        for name, (policies, rows) in zip(self.names, self._stacks(observations), strict=True):
            count = rows.max() + 1
            logs = policies.log_probs(np.arange(count).repeat(self.actions), np.tile(self._points, (count, 1)))
            table = np.exp(logs).reshape(count, -1)
            totals = table.sum(1)
            for total in totals[abs(totals - 1) > _SUM_TOLERANCE][:1]:
                raise ValueError(f"the probabilities of the policy of prediction {name!r} must sum to 1, got {total:g}")
            found.append((table / totals[:, None])[rows])
        return np.array(found)


class BasisTargets(_Stacked):
    """For actions that are too many to list. `Steps.targets` holds the expected terms of an `ActionBasis`."""

    labels = None

    def __init__(self, predictions: Any, log: Log) -> None:
        super().__init__(predictions, log)
        self.basis = ActionBasis(self.space, self.points(next(log.pieces(_FIRST_ROWS)).actions))
        self.actions = self.basis.size

    def numbers_per_step(self, recurring: bool) -> int:
        return self.actions + (DRAWS_PER_STATE + 1) * self.space.size

    def points(self, actions: NDArray[Any]) -> Array:
        """Exactly on a bound if nearly so, or rounding alone would tell the log's actions from the target's."""
        points = super().points(actions)
        points = np.where(points >= self.space.inner_high, self.space.high, points)
        return np.where(points <= self.space.inner_low, self.space.low, points)

    def steps(self, piece: Piece, repeats: bool) -> Steps:
        """Steps never share an observation's draws, so that the noise of drawing shows in the interval."""
        return super().steps(piece, repeats=False)._replace(more_draws=None)

    def steps_with_draws(self, piece: Piece, repeats: bool) -> Steps:
        """`steps`, with `more_draws` filled in."""
        steps = super().steps(piece, repeats=False)
        rng = _generator(steps.observations, piece.episode)
        return steps._replace(more_draws=[self._draws(policies, rows, rng) for policies, rows in steps.more_draws])

    def draws(self, observations: NDArray[Any]) -> list[Array]:
        """For each prediction, (m, draws, size) actions of its policy."""
        rng = np.random.default_rng(0)
        return [self._draws(*each, rng) for each in self._stacks(observations)]

    def _draws(self, policies: Stack, rows: Indices, rng: np.random.Generator) -> Array:
        return self.points(policies.draw(rng, rows.repeat(DRAWS_PER_STATE))).reshape(len(rows), DRAWS_PER_STATE, -1)

    def _of_actions(self, piece: Piece, observations: NDArray[Any], here: Indices) -> dict[str, Any]:
        """`more_draws` holds the distributions for now, since drawing from a user's own is slow."""
        points = self.points(piece.actions)
        rng = _generator(observations, points, piece.episode)
        stacks = list(self._stacks(observations))
        targets, log_targets, draws = [], [], []
        for policies, rows in stacks:
            targets.append(self._expected_terms(policies, rows, rng, _DRAWS_FOR_MOMENTS))
            draws.append(self.points(policies.draw(rng, rows[here])))
            if piece.behavior_probs is not None:
                log_targets.append(policies.log_probs(rows[here], points))
        return {
            "actions": points,
            "targets": np.array(targets),
            "log_targets": np.array(log_targets),
            "draws": draws,
            "more_draws": stacks,
        }

    def targets(self, observations: NDArray[Any]) -> Array:
        """(K, m, terms)."""
        rng = np.random.default_rng(0)
        return np.array([self._expected_terms(*each, rng, _DRAWS_TO_PREDICT) for each in self._stacks(observations)])

    def repeated_targets(self, observations: NDArray[Any]) -> Iterator[Array]:
        """For each prediction, (repeats, m, terms). Their spread shows the noise of drawing, if there is any."""
        rng = np.random.default_rng(0)
        draws = max(1, _DRAWS_FOR_AT // len(observations))
        for policies, rows in self._stacks(observations):
            repeats = _REPEATS_FOR_AT if policies.moments() is None else 1
            yield np.array([self._expected_terms(policies, rows, rng, draws) for _ in range(repeats)])

    def _expected_terms(self, policies: Stack, rows: Indices, rng: np.random.Generator, draws: int) -> Array:
        if (moments := policies.moments()) is not None:
            return self.basis.expected(*moments)[rows]
        return self.basis(policies.draw(rng, rows.repeat(draws))).reshape(len(rows), draws, -1).mean(1)


TargetPolicies = DiscreteTargets | JointTargets | BasisTargets


def target_policies(predictions: Any, log: Log) -> TargetPolicies:
    """Check the user's predictions, and prepare them for this log's action space."""
    if log.discrete_actions:
        return DiscreteTargets(predictions, log)
    few = not log.continuous_actions and math.prod(_choice_counts(Actions(log.action_space))) <= MAX_JOINT
    return JointTargets(predictions, log) if few else BasisTargets(predictions, log)


def _choice_counts(space: Actions) -> list[int]:
    return (space.high - space.low + 1).astype(int).tolist()


def _generator(*columns: NDArray[Any]) -> np.random.Generator:
    """Seeded by a piece's contents, so that every pass and every worker draws the same."""
    unsigned_zeros = (column + column.dtype.type(0) for column in columns)  # -0.0 equals 0.0, but not in its bytes
    return np.random.default_rng([zlib.crc32(column.tobytes()) for column in unsigned_zeros])
