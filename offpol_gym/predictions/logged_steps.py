"""Evaluate general value functions (GVFs) on many logged steps at once, as `PredictionWrapper` does on one.

In shapes, K counts the predictions, n the steps, m the observations that those pass through, and A the actions.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions, unbounded
from offpol_gym.predictions.action_info import TargetPolicyFunction
from offpol_gym.predictions.batched import Batched, FrameRows, results_of
from offpol_gym.predictions.codes import WordAware, codes_for
from offpol_gym.predictions.columns import Columns, read_columns
from offpol_gym.predictions.fields import FIELD_RANGES, GVFFields
from offpol_gym.predictions.numbering import Numbering, is_series
from offpol_gym.predictions.policies import evaluate
from offpol_gym.predictions.policy_forms import Domain, NestedLists, states_of
from offpol_gym.predictions.prediction import Prediction, Step, fields_of

Indices = NDArray[np.intp]

_NO_LOG_TARGETS = np.zeros((0, 0))
_PIECE_ROWS = 65536
_REPEATED_CALLS = 200  # enough to notice a policy that explores on one step in twenty


class LogPiece(Protocol):
    """Consecutive transitions of a log, as columns of length n. `offpol_agents` supplies them as its `Piece`."""

    @property
    def obs(self) -> NDArray[Any]: ...
    @property
    def actions(self) -> NDArray[Any]: ...
    @property
    def rewards(self) -> Array: ...
    @property
    def next_obs(self) -> NDArray[Any]: ...
    @property
    def terminated(self) -> NDArray[np.bool_]: ...
    @property
    def truncated(self) -> NDArray[np.bool_]: ...
    @property
    def episode(self) -> Indices: ...
    @property
    def behavior_probs(self) -> Array | None: ...
    @property
    def info(self) -> Mapping[str, NDArray[Any]]: ...


class ReadableLog(Protocol):
    """The members of `offpol_agents.Log` that this module uses."""

    @property
    def observation_space(self) -> spaces.Space[Any] | None: ...
    @property
    def action_space(self) -> spaces.Space[Any] | None: ...
    @property
    def action_shape(self) -> tuple[int, ...]: ...
    @property
    def num_actions(self) -> int | None: ...
    @property
    def first_action(self) -> int: ...
    @property
    def action_names(self) -> tuple[str, ...] | None: ...
    @property
    def discrete(self) -> bool: ...
    @property
    def observation_names(self) -> tuple[str, ...] | None: ...
    @property
    def observation_columns(self) -> tuple[str, ...]: ...
    def pieces(self, rows: int, /) -> Iterable[LogPiece]: ...


class Steps(NamedTuple):
    """n logged steps, with every GVF's target policy, interest, cumulant and discount evaluated on them."""

    piece: Any  # the log's own `Piece`, a class that this package can't import
    observations: NDArray[Any]  # (m, ...)
    obs_index: Indices  # (n,): each step's row of `observations`
    next_obs_index: Indices  # (n,): the row of its next observation, which is arbitrary if the step terminates
    actions: NDArray[Any]  # (n,) indices counted from 0, or (n, size) points where actions are arrays
    targets: Array  # (K, m, A) target probabilities, where actions can be counted
    interest: Array  # (K, m)
    cumulants: Array  # (K, n)
    discounts: Array  # (K, n)
    # The rest are for actions that are arrays, and are empty where they are not needed.
    log_targets: Array = _NO_LOG_TARGETS  # (K, n): log π of each step's action
    draws: Sequence[Array] = ()  # K of (n, size): one action drawn from the target in each step's state
    more_draws: Sequence[Array] = ()  # K of (m, draws, size): several for each observation, to average Q over


class ObservationIndex(NamedTuple):
    """The observations that some steps pass through, and each step's place among them. Fields are as in `Steps`."""

    observations: NDArray[Any]
    obs_index: Indices
    next_obs_index: Indices


class ActionFields(NamedTuple):
    """The fields of `Steps` whose form depends on the action space."""

    actions: NDArray[Any]
    targets: Array
    log_targets: Array = _NO_LOG_TARGETS
    draws: Sequence[Array] = ()


def distinct(observations: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """Return the distinct observations, sorted by `keys_of`, and the index of each input among them."""
    _, first_rows, inverse = np.unique(keys_of(observations), return_index=True, return_inverse=True)
    return observations[first_rows], inverse


def keys_of(observations: NDArray[Any]) -> NDArray[Any]:
    """Return one sortable key for each observation. Equal observations have equal keys."""
    if observations.ndim == 1:
        return observations
    # Adding 0 turns -0.0 into 0.0, whose bytes differ.
    rows = np.ascontiguousarray(observations.reshape(len(observations), -1) + observations.dtype.type(0))
    return rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize)))[:, 0]


def as_given(observations: NDArray[Any], space: spaces.Space[Any] | None) -> list[Any]:
    """Convert a log's observations to the types that the env gave: tuples, Python numbers or arrays."""
    if isinstance(space, spaces.Tuple):
        return list(map(tuple, observations.tolist()))
    are_scalars = observations.ndim == 1 and not isinstance(space, spaces.Box)
    return observations.tolist() if are_scalars else list(observations.copy())


def index_observations(piece: LogPiece, repeats: bool) -> ObservationIndex:
    """List the observations that a piece passes through. With `repeats`, equal ones are merged.

    A step's next observation is usually the next row's observation, and is then not listed a second time.
    """
    count = len(piece.obs)
    next_is_next_row = np.zeros(count, bool)
    if count > 1:
        next_is_next_row[:-1] = keys_of(piece.next_obs[:-1]) == keys_of(piece.obs[1:])
    next_is_appended = ~(next_is_next_row | piece.terminated)
    observations = np.concatenate([piece.obs, piece.next_obs[next_is_appended]])
    obs_index = np.arange(count)
    next_row = np.where(piece.terminated, 0, obs_index + 1)
    next_obs_index = np.where(next_is_appended, count + next_is_appended.cumsum() - 1, next_row)
    if not repeats:
        return ObservationIndex(observations, obs_index, next_obs_index)
    observations, inverse = distinct(observations)
    return ObservationIndex(observations, inverse[obs_index], inverse[next_obs_index])


class GVFs:
    """The user's predictions, prepared for one log. Each subclass handles one kind of action space.

    Args:
        predictions: a `Prediction` or a `PredictionSet`, or a list of them. They are checked here.
        log: the log whose steps they will be evaluated on.

    Attributes:
        names: the K predictions' names.
    """

    def __init__(self, predictions: object, log: ReadableLog) -> None:
        self._groups = fields_of(predictions)  # one for each `Prediction` or `PredictionSet`
        self.names = tuple(name for group in self._groups for name in group.names)
        self._observation_space = log.observation_space
        self._states = states_of(log.observation_space, log.observation_names)
        if self._states is None and log.discrete:
            self._states = Numbering("observation")
        if log.observation_names or log.action_names:
            for group in self._groups:
                for field, source in group.sources.items():
                    if callable(source) and source is not Prediction.cumulant and not isinstance(source, Batched):
                        group.sources[field] = WordAware(source)

    @property
    def constant_discounts(self) -> Array:
        """(K,): each prediction's discount, or NaN where it is a function."""
        discounts = np.full(len(self.names), np.nan)
        for group in self._groups:
            if not callable(group.sources["discount"]):
                discounts[group.gvf_index] = group.sources["discount"]
        return discounts

    @property
    def sums_rewards(self) -> bool:
        """Whether every cumulant is the reward."""
        return all(group.sources["cumulant"] is Prediction.cumulant for group in self._groups)

    def as_given(self, observations: NDArray[Any]) -> list[Any]:
        """Convert the log's observations to the types that the env gave. A word's number becomes a `Code`."""
        return _with_codes(as_given(observations, self._observation_space), self._states)

    def steps(self, piece: LogPiece, repeats: bool) -> Steps:
        """Evaluate the GVFs on a piece of the log.

        Args:
            piece: the transitions.
            repeats: observations recur, so it pays to call the policies only once for each distinct one.
        """
        index = index_observations(piece, repeats)
        return self._assemble_steps(piece, index, self._action_fields(piece, index))

    def _assemble_steps(self, piece: LogPiece, index: ObservationIndex, action_fields: ActionFields) -> Steps:
        interest = self._evaluate("interest", len(index.observations), lambda: self.as_given(index.observations))
        cumulants, discounts = self.cumulants_and_discounts(piece)
        return Steps(
            piece=piece,
            observations=index.observations,
            obs_index=index.obs_index,
            next_obs_index=index.next_obs_index,
            actions=action_fields.actions,
            targets=action_fields.targets,
            interest=interest,
            cumulants=cumulants,
            discounts=discounts,
            log_targets=action_fields.log_targets,
            draws=action_fields.draws,
        )

    def _action_fields(self, piece: LogPiece, index: ObservationIndex) -> ActionFields:
        """Convert the piece's actions, and evaluate the target policies."""
        raise NotImplementedError

    def _actions_as_given(self, actions: NDArray[Any]) -> list[Any]:
        """Convert the log's actions to the types that a `Step` holds."""
        return actions.tolist()

    def cumulants_and_discounts(self, piece: LogPiece) -> tuple[Array, Array]:
        """Return the (K, n) cumulants and discounts, without calling any policy. A terminal step's discount is 0."""
        count = len(piece.actions)
        continuing = ~piece.terminated
        discounts = np.zeros((len(self.names), count))
        discounts[:, continuing] = self._evaluate(
            "discount", int(continuing.sum()), lambda: itertools.compress(self._single_steps(piece), continuing)
        )
        cumulants = self._evaluate("cumulant", count, lambda: self._single_steps(piece), piece.rewards)
        return cumulants, discounts

    def _single_steps(self, piece: LogPiece) -> Iterable[Step]:
        """Turn each transition into the `Step` that a cumulant or discount function takes."""
        info_rows: Iterable[tuple[Any, ...]] = itertools.repeat(())
        if piece.info:
            info_rows = zip(*(_as_list(column) for column in piece.info.values()), strict=True)
        return map(
            Step,
            self.as_given(piece.obs),
            self._actions_as_given(piece.actions),
            piece.rewards.tolist(),
            self.as_given(piece.next_obs),
            piece.terminated.tolist(),
            piece.truncated.tolist(),
            (dict(zip(piece.info, row, strict=False)) for row in info_rows),
        )

    def _evaluate(
        self, field: str, count: int, make_arguments: Callable[[], Iterable[Any]], rewards: Array | None = None
    ) -> Array:
        """Evaluate one field of every prediction, as a (K, count) array.

        Args:
            field: "interest", "cumulant" or "discount".
            count: the number of arguments.
            make_arguments: gives the observations or steps. It is called only where the field is a function.
            rewards: (count,), the values of the default cumulant.
        """
        table = np.empty((count, len(self.names)), order="F")  # so that each prediction's numbers are adjacent
        for group in self._groups:
            source = group.sources[field]
            columns = table[:, group.gvf_index]
            if source is Prediction.cumulant:
                columns.T[:] = rewards
            elif callable(source):
                self._fill(columns, group, field, list(make_arguments()))
            else:
                columns[:] = source
        return table.T

    def _fill(self, table: Array, group: GVFFields, field: str, arguments: Sequence[Any]) -> None:
        """Fill each row of `table` by calling the user's function for `field` on one argument.

        For speed, the values are checked all together, and only the first goes through the full checks. If
        anything is wrong, they all go through the full checks, whose errors name the cause.
        """
        results = _results(group, field, arguments)
        try:
            for row, result in enumerate(results):
                table[row] = result
            is_valid = checks.within(table, *FIELD_RANGES[field])
        except Exception:
            is_valid = False
        for row, result in enumerate(results[:1] if is_valid else results):
            table[row] = group.checked_numbers(field, result)


class DiscreteGVFs(GVFs):
    """GVFs on a log with `Discrete` actions, whose policies are vectors of probabilities.

    Attributes:
        num_actions: the log's number of actions or, if it does not say, as many as the policies and the log show.
    """

    def __init__(self, predictions: object, log: ReadableLog) -> None:
        super().__init__(predictions, log)
        self._first_action = log.first_action
        self._observation_columns = log.observation_columns
        self._actions = Numbering("action", log.first_action, log.num_actions, log.action_names or ())
        self.num_actions: int = log.num_actions or self._count_actions(log)
        self._actions = dataclasses.replace(self._actions, count=self.num_actions)
        for group in self._groups:
            group.bind(Domain(self._actions, self._states, log.observation_columns))
        self._repeatable: set[int] = set()  # the positions of the groups that `_refuse_random_actions` has passed
        # The policies that are read from each row, and not from its observation, by their groups' positions.
        self._row_policies: dict[int, Columns] = {
            position: group.sources["policy"]
            for position, group in enumerate(self._groups)
            if isinstance(group.sources["policy"], Columns)
        }

    def _count_actions(self, log: ReadableLog) -> int:
        """Take the length of the first policy that lists every action, or else count up to the log's highest."""
        first_piece = next(iter(log.pieces(1)))
        for group in self._groups:
            if count := self._actions_listed_by(group, first_piece):
                return count
        return max(int(piece.actions.max()) for piece in log.pieces(_PIECE_ROWS)) - self._first_action + 1

    def _actions_listed_by(self, group: GVFFields, piece: LogPiece) -> int | None:
        """Return how many probabilities a policy gives in the piece's first row, or None if it names its actions."""
        label = group.label("policy")
        policy = evaluate(label, group.sources["policy"], self.as_given(piece.obs)[0])
        if isinstance(policy, Columns):
            count = sum(np.size(piece.info[name][0]) if name in piece.info else 1 for name in policy.names)
            return count if count > 1 else None
        if isinstance(policy, NestedLists):
            return len(policy.probabilities[0])
        if not (isinstance(policy, list | tuple) or hasattr(policy, "shape")) or self._actions.is_one_value(policy):
            return None
        labels = getattr(policy, "labels", policy.index if is_series(policy) else ())
        return None if self._actions.are_labels(labels) else np.atleast_1d(checks.array(label, policy)).shape[-1]

    def steps(self, piece: LogPiece, repeats: bool) -> Steps:
        """Evaluate the GVFs. Equal observations are not merged if their rows may hold different policies."""
        return super().steps(piece, repeats and not self._row_policies)

    def _action_fields(self, piece: LogPiece, index: ObservationIndex) -> ActionFields:
        targets = self._targets_by_observation(index.observations)
        for position, policy in self._row_policies.items():
            group = self._groups[position]
            targets[group.gvf_index, index.obs_index] = self._read_rows(group, policy, piece)
        return ActionFields(self._action_indices(piece.actions), targets)

    def _read_rows(self, group: GVFFields, policy: Columns, piece: LogPiece) -> Array:
        """Return the (n, A) probabilities in a piece's spare columns, or in those of its observations."""
        parts = piece.obs.reshape(len(piece.obs), -1).T
        columns = dict(piece.info)
        if len(parts) == len(self._observation_columns) and not (self._states and self._states.words):
            columns |= zip(self._observation_columns, parts, strict=True)
        return read_columns(group.label("policy"), policy, columns, self._actions)

    def _actions_as_given(self, actions: NDArray[Any]) -> list[Any]:
        return _with_codes(actions.tolist(), self._actions)

    def targets(self, observations: NDArray[Any]) -> Array:
        """Return the (K, m, A) probabilities of the target policies in m observations."""
        self.refuse_row_policies("it has no value for a chosen observation")
        return self._targets_by_observation(observations)

    @property
    def has_row_policies(self) -> bool:
        """Whether some policy is read from each row, and is not known to be a function of the observation."""
        return bool(self._row_policies)

    def refuse_row_policies(self, consequence: str) -> None:
        """Raise an error that ends with `consequence`, if `has_row_policies`."""
        for position, policy in self._row_policies.items():
            raise ValueError(
                f"{self._groups[position].label('policy')}, in the columns {list(policy.names)}, differs between rows "
                f"that have the same observation, so {consequence}. Add what it depends on to read_log's obs="
            )

    def _targets_by_observation(self, observations: NDArray[Any]) -> Array:
        """Like `targets`, but a policy that is read from each row is uniform, as a placeholder."""
        table = np.ones((len(observations), len(self.names), self.num_actions))
        for position, group in enumerate(self._groups):
            columns = table[:, group.gvf_index]
            if callable(group.sources["policy"]):
                self._fill_policy(columns, position, self.as_given(observations))
            elif not isinstance(group.sources["policy"], Columns):
                columns[:] = group.policies(None, self.num_actions)
        return (table / table.sum(-1, keepdims=True)).swapaxes(0, 1)

    def _fill_policy(self, table: Array, position: int, observations: Sequence[Any]) -> None:
        """Fill each row of `table` from a group's policy. As in `_fill`, the full checks run only if they must."""
        group = self._groups[position]
        label = group.label("policy")
        for first in range(0, len(observations), _PIECE_ROWS):
            batch = observations[first : first + _PIECE_ROWS]
            rows = table[first : first + _PIECE_ROWS]
            results = _results(group, "policy", batch)
            try:
                self._copy_probabilities(label, results, rows)
                is_valid = checks.within(rows, 0, 1) and checks.within(abs(rows.sum(-1) - 1), 0, checks.SUM_TOLERANCE)
            except Exception:
                is_valid = False
            for row, result in enumerate(results[:1] if is_valid else results):
                rows[row] = group.checked_probabilities(result, self.num_actions)
            if position not in self._repeatable and self._actions.is_one_value(results[0]):
                self._refuse_random_actions(group, batch, rows)
                self._repeatable.add(position)

    def _copy_probabilities(self, label: str, results: Any, table: Array) -> None:
        if isinstance(results, FrameRows):
            frame = results.frame
            is_labelled = self._actions.are_labels(frame.columns)
            results = self._actions.spread(label, frame.columns, frame) if is_labelled else frame.to_numpy()
        if isinstance(results, np.ndarray) and results.shape == table.shape:
            table[:] = results
            return
        by_action: dict[tuple[type, object], Array] = {}  # the type keeps True apart from 1
        for row, result in enumerate(results):
            if isinstance(result, int | str | np.generic):
                key = (type(result), result)
                if key not in by_action:
                    by_action[key] = self._actions.probabilities(label, result)
                table[row] = by_action[key]
            else:
                table[row] = self._actions.probabilities(label, result)

    def _refuse_random_actions(self, group: GVFFields, observations: Sequence[Any], table: Array) -> None:
        """Refuse a function that draws its action, since one draw would stand for every visit to a state."""
        rows = np.arange(_REPEATED_CALLS) % len(observations)
        results = _results(group, "policy", [observations[row] for row in rows.tolist()])
        for row, result in zip(rows, results, strict=True):
            if not (table[row] == group.checked_probabilities(result, self.num_actions)).all():
                raise ValueError(
                    f"{group.label('policy')} returned different actions for one observation. A policy that is "
                    "random must return the probability of each action"
                )

    def _action_indices(self, actions: NDArray[Any]) -> Indices:
        indices = actions.astype(np.intp) - self._first_action
        if indices.min() < 0 or indices.max() >= self.num_actions:
            out_of_range = actions[(indices < 0) | (indices >= self.num_actions)][0]
            raise ValueError(
                f"the log has action {out_of_range}, but the policies give probabilities only for actions "
                f"{self._first_action} to {self._first_action + self.num_actions - 1}. If the log numbers its actions "
                "in another way, list them in the policies' order with read_log's actions=, as in actions=[1, 2]"
            )
        return indices


class ArrayGVFs(GVFs):
    """GVFs on a log with `Box`, `MultiDiscrete` or `MultiBinary` actions, whose policies are distributions.

    Attributes:
        space: the action space, which is an unbounded box if the log does not say.
        policies: maps an observation to the K target distributions.
    """

    def __init__(self, predictions: object, log: ReadableLog) -> None:
        super().__init__(predictions, log)
        self.space = unbounded(log.action_shape) if log.action_space is None else Actions(log.action_space)
        self.policies = TargetPolicyFunction(self._groups, self.space)

    def points(self, actions: NDArray[Any]) -> Array:
        """Flatten n actions to an (n, size) array of floats."""
        return actions.reshape(len(actions), -1).astype(np.float64)

    def _action_fields(self, piece: LogPiece, index: ObservationIndex) -> ActionFields:
        points = self.points(piece.actions)
        observations = self.as_given(index.observations)
        rows = np.unique(index.obs_index).tolist()
        policies = dict(zip(rows, self.policies.each([observations[row] for row in rows]), strict=True))
        log_probs = [policies[row].log_at(point) for row, point in zip(index.obs_index.tolist(), points, strict=True)]
        return ActionFields(points, targets=np.zeros((0, 0, 0)), log_targets=np.transpose(log_probs))

    def _actions_as_given(self, actions: NDArray[Any]) -> list[Any]:
        return list(actions.astype(np.float64 if self.space.continuous else self.space.dtype))


def _with_codes(values: list[Any], numbering: Numbering | None) -> list[Any]:
    if numbering is None or not numbering.words:
        return values
    # New objects each time, since a cache finds the very same object without comparing it, unseen by `WordAware`.
    codes = codes_for(numbering.kind, numbering.words, numbering.start)
    return list(map(codes.get, values, values))


def _results(group: GVFFields, field: str, arguments: Sequence[Any]) -> Any:
    """Return what the function for `field` gives for each argument, unchecked."""
    function = group.sources[field]
    if not isinstance(function, Batched):
        return evaluate(group.label(field), lambda each: [_frozen(function(one)) for one in each], arguments)
    return evaluate(group.label(field), functools.partial(results_of, function), arguments)


def _frozen(result: Any) -> Any:
    """Copy a result that the function may fill again on its next call."""
    if type(result) is float:
        return result
    if isinstance(result, np.ndarray | list | dict):
        return result.copy()
    return result.clone() if hasattr(result, "clone") else result


def _as_list(column: NDArray[Any]) -> list[Any]:
    """Convert scalars to Python's types, except dates and durations, which `tolist` may turn into integers."""
    return column.tolist() if column.ndim == 1 and column.dtype.kind not in "mM" else list(column)
