"""The target policies, evaluated on a log's steps, with one class for each kind of action space.

All three classes have `num_actions`, the length of the last axis of `Steps.targets`, and `action_labels`, which names
the actions in messages and is None if they can't be listed.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan import column_policies
from offpol_agents.evaluation.scan.action_basis import ActionBasis
from offpol_agents.evaluation.scan.policy_batches import PolicyBatch, batch_policies
from offpol_agents.logs.log import Log
from offpol_gym import Batched
from offpol_gym.checks import Array
from offpol_gym.distributions import Actions
from offpol_gym.predictions.logged_steps import (
    ActionFields,
    ArrayGVFs,
    DiscreteGVFs,
    Indices,
    LogPiece,
    ObservationIndex,
    Steps,
    distinct,
    index_observations,
)

MAX_JOINT = 64  # the most combinations of choices that are treated as separate actions
DRAWS_PER_STATE = 16  # a regressor's action values are averaged over this many of the target's actions
# These four are for distributions whose moments are not known, and have to be estimated by drawing actions.
_DRAWS_PER_STEP = 8
_DRAWS_TO_PREDICT = 256
_DRAWS_FOR_AT = 2000  # over all the states of `at=`
_REPEATS_FOR_AT = 16
_ROWS_TO_STANDARDISE_BY = 5000
_SUM_TOLERANCE = 1e-4


class _CountableActions:
    """A mixin for actions that can be listed, where `Steps.targets` holds the probability of each."""

    num_actions: int
    action_labels: Sequence[object]
    steps: Callable[..., Steps]

    def steps_with_draws(self, piece: LogPiece, repeats: bool) -> Steps:
        """Return `steps` as it is, since expectations over these actions are exact and need no draws."""
        return self.steps(piece, repeats)

    def numbers_per_step(self, recurring: bool) -> int:
        """Estimate how many numbers one target policy takes up for each step."""
        return 1 if recurring else self.num_actions


class DiscreteTargets(DiscreteGVFs, _CountableActions):
    """Target policies over a `Discrete` space.

    Attributes:
        imputed_steps: for each policy in the log's columns, by its label, the steps that end where no row gives it.
    """

    def __init__(self, predictions: object, log: Log) -> None:
        super().__init__(predictions, log)
        self.action_labels = log.action_names or range(log.first_action, log.first_action + self.num_actions)
        self.imputed_steps: dict[str, int] = {}
        for position, columns in list(self._row_policies.items()):
            group = self._groups[position]
            label = group.label("policy")
            policy = column_policies.by_observation(label, log, functools.partial(self._read_rows, group, columns))
            if policy is not None:
                group.sources["policy"] = Batched(policy)
                self.imputed_steps[label] = policy.imputed_steps
                del self._row_policies[position]


class _PolicyInStates(NamedTuple):
    """One target policy in m observations."""

    batch: PolicyBatch
    rows: Indices  # (m,): each observation's distribution in the batch


class _BatchedTargets(ArrayGVFs):
    """A base for target policies over array actions, whose distributions are handled in batches."""

    def _policies_in(self, observations: NDArray[Any]) -> Iterator[_PolicyInStates]:
        """Yield each prediction's distributions. A policy that ignores the observation has a batch of one."""
        distinct_observations, rows = distinct(observations)
        by_observation = self.policies.each(self.as_given(distinct_observations))
        for k in range(len(self.names)):
            distributions = [targets[k] for targets in by_observation]
            if all(distribution is distributions[0] for distribution in distributions):
                yield _PolicyInStates(batch_policies(distributions[:1]), np.zeros_like(rows))
            else:
                yield _PolicyInStates(batch_policies(distributions), rows)


class JointTargets(_BatchedTargets, _CountableActions):
    """Target policies over a small `MultiDiscrete` or `MultiBinary` space. Each combination is one discrete action."""

    def __init__(self, predictions: object, log: Log) -> None:
        super().__init__(predictions, log)
        self._choice_counts = _choice_counts(self.space)
        self._all_points = self.space.low + list(itertools.product(*map(range, self._choice_counts)))
        self.num_actions = len(self._all_points)
        self.action_labels = [self.space.action(point).tolist() for point in self._all_points]

    def _action_fields(self, piece: LogPiece, index: ObservationIndex) -> ActionFields:
        choices = (self.points(piece.actions) - self.space.low).astype(np.intp)
        actions = np.ravel_multi_index(tuple(choices.T), self._choice_counts)
        return ActionFields(actions, self.targets(index.observations))

    def targets(self, observations: NDArray[Any]) -> Array:
        """Return the (K, m, A) probabilities of the target policies in m observations."""
        probabilities = []
        for name, (batch, rows) in zip(self.names, self._policies_in(observations), strict=True):
            count = rows.max() + 1
            log_probs = batch.log_probs(
                np.arange(count).repeat(self.num_actions), np.tile(self._all_points, (count, 1))
            )
            table = np.exp(log_probs).reshape(count, -1)
            totals = table.sum(1)
            wrong_totals = totals[abs(totals - 1) > _SUM_TOLERANCE]
            if len(wrong_totals):
                raise ValueError(
                    f"the probabilities of the policy of prediction {name!r} must sum to 1, got {wrong_totals[0]:g}"
                )
            probabilities.append((table / totals[:, None])[rows])
        return np.array(probabilities)


class BasisTargets(_BatchedTargets):
    """Target policies over actions that are too many to list.

    `Steps.targets` holds the expected terms of an `ActionBasis` under each target, and `num_actions` counts the terms.
    """

    action_labels = None

    def __init__(self, predictions: object, log: Log) -> None:
        super().__init__(predictions, log)
        self.basis = ActionBasis(self.space, self.points(next(log.pieces(_ROWS_TO_STANDARDISE_BY)).actions))
        self.num_actions = self.basis.size

    def numbers_per_step(self, recurring: bool) -> int:
        """Estimate how many numbers one target policy takes up for each step."""
        return self.num_actions + (DRAWS_PER_STATE + 1) * self.space.size

    def points(self, actions: NDArray[Any]) -> Array:
        """Flatten actions, and snap them to nearby bounds, or rounding would tell the log's from the target's."""
        points = super().points(actions)
        points = np.where(points >= self.space.inner_high, self.space.high, points)
        return np.where(points <= self.space.inner_low, self.space.low, points)

    def steps(self, piece: LogPiece, repeats: bool) -> Steps:
        """Evaluate the GVFs. `repeats` is ignored: steps share no draws, so their noise shows in the interval."""
        return super().steps(piece, repeats=False)

    def steps_with_draws(self, piece: LogPiece, repeats: bool) -> Steps:
        """Like `steps`, but also fill in `more_draws`, which is slow for a user's own distributions."""
        index = index_observations(piece, repeats=False)
        policies = list(self._policies_in(index.observations))
        steps = self._assemble_steps(piece, index, self._action_fields_from(policies, piece, index))
        rng = _rng_seeded_by(steps.observations, piece.episode)
        return steps._replace(more_draws=[self._draw_in_each_state(policy, rng) for policy in policies])

    def draws(self, observations: NDArray[Any]) -> list[Array]:
        """Draw (m, DRAWS_PER_STATE, size) actions from each target policy."""
        rng = np.random.default_rng(0)
        return [self._draw_in_each_state(policy, rng) for policy in self._policies_in(observations)]

    def _draw_in_each_state(self, policy: _PolicyInStates, rng: np.random.Generator) -> Array:
        points = self.points(policy.batch.draw(rng, policy.rows.repeat(DRAWS_PER_STATE)))
        return points.reshape(len(policy.rows), DRAWS_PER_STATE, -1)

    def _action_fields(self, piece: LogPiece, index: ObservationIndex) -> ActionFields:
        return self._action_fields_from(list(self._policies_in(index.observations)), piece, index)

    def _action_fields_from(
        self, policies: Sequence[_PolicyInStates], piece: LogPiece, index: ObservationIndex
    ) -> ActionFields:
        points = self.points(piece.actions)
        rng = _rng_seeded_by(index.observations, points, piece.episode)
        expected_terms = []
        log_targets = []
        draws = []
        for policy in policies:
            step_rows = policy.rows[index.obs_index]
            expected_terms.append(self._expected_terms(policy, rng, _DRAWS_PER_STEP))
            draws.append(self.points(policy.batch.draw(rng, step_rows)))
            if piece.behavior_probs is not None:
                log_targets.append(policy.batch.log_probs(step_rows, points))
        return ActionFields(points, np.array(expected_terms), np.array(log_targets), draws)

    def targets(self, observations: NDArray[Any]) -> Array:
        """Return the (K, m, terms) expected terms of the action basis in m observations."""
        rng = np.random.default_rng(0)
        policies = self._policies_in(observations)
        return np.array([self._expected_terms(policy, rng, _DRAWS_TO_PREDICT) for policy in policies])

    def repeated_targets(self, observations: NDArray[Any]) -> Iterator[Array]:
        """Yield (repeats, m, terms) estimates for each prediction, whose spread is the Monte Carlo error."""
        rng = np.random.default_rng(0)
        num_draws = max(1, _DRAWS_FOR_AT // len(observations))
        for policy in self._policies_in(observations):
            repeats = _REPEATS_FOR_AT if policy.batch.moments() is None else 1
            yield np.array([self._expected_terms(policy, rng, num_draws) for _ in range(repeats)])

    def _expected_terms(self, policy: _PolicyInStates, rng: np.random.Generator, num_draws: int) -> Array:
        """Compute the (m, terms) expectations exactly if the moments are known, and otherwise by Monte Carlo."""
        if (moments := policy.batch.moments()) is not None:
            return self.basis.expected(*moments)[policy.rows]
        terms = self.basis(policy.batch.draw(rng, policy.rows.repeat(num_draws)))
        return terms.reshape(len(policy.rows), num_draws, -1).mean(1)


TargetPolicies = DiscreteTargets | JointTargets | BasisTargets


def target_policies(predictions: object, log: Log) -> TargetPolicies:
    """Check the user's predictions, and prepare them for this log's action space."""
    if log.discrete_actions:
        return DiscreteTargets(predictions, log)
    if not log.continuous_actions and math.prod(_choice_counts(Actions(log.action_space))) <= MAX_JOINT:
        return JointTargets(predictions, log)
    return BasisTargets(predictions, log)


def _choice_counts(space: Actions) -> list[int]:
    return (space.high - space.low + 1).astype(int).tolist()


def _rng_seeded_by(*columns: NDArray[Any]) -> np.random.Generator:
    """Seed a generator with a piece's contents, so that every pass and every worker draws the same actions."""
    unsigned_zeros = (column + column.dtype.type(0) for column in columns)  # -0.0 equals 0.0, but not in its bytes
    return np.random.default_rng([zlib.crc32(column.tobytes()) for column in unsigned_zeros])
