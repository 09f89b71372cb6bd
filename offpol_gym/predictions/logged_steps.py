"""Ask predictions about many logged steps at once, as `PredictionWrapper` would have, one by one."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions, unbounded
from offpol_gym.predictions.action_info import TargetsOf
from offpol_gym.predictions.fields import RANGES, Fields
from offpol_gym.predictions.policies import evaluate, not_a_distribution
from offpol_gym.predictions.prediction import Prediction, Step, fields_of

Indices = NDArray[np.intp]


class Steps(NamedTuple):
    """n logged steps, which pass through m observations."""

    piece: Any  # the log's own columns
    observations: NDArray[Any]  # (m, ...)
    obs_index: Indices  # (n,): each step's observation
    next_obs_index: Indices  # (n,): its next one, or any if it terminates
    actions: NDArray[Any]  # (n,), counted from 0; or (n, size) points, where actions are arrays
    targets: Array  # (K, m, A) probabilities, where actions can be counted
    interest: Array  # (K, m)
    cumulants: Array  # (K, n)
    discounts: Array  # (K, n)
    log_targets: Any = None  # (K, n): log π of each step's action, where actions are arrays
    draws: Any = None  # K of (n, size): an action that the target draws in each step's state, if one is needed
    more_draws: Any = None  # K of (m, draws, size): several for each observation, to average an action value over


def distinct(observations: NDArray[Any]) -> tuple[NDArray[Any], Indices]:
    """The different observations, and which of them each one is."""
    _, firsts, which = np.unique(keys_of(observations), return_index=True, return_inverse=True)
    return observations[firsts], which


def keys_of(observations: NDArray[Any]) -> NDArray[Any]:
    """One sortable value for each observation."""
    if observations.ndim == 1:
        return observations
    rows = np.ascontiguousarray(observations.reshape(len(observations), -1) + observations.dtype.type(0))  # no -0.0
    return rows.view(np.dtype((np.void, rows.shape[1] * rows.itemsize)))[:, 0]


def as_given(observations: NDArray[Any], space: Any) -> list[Any]:
    """Each observation as the env gave it."""
    if isinstance(space, spaces.Tuple):
        return list(map(tuple, observations.tolist()))
    plain = observations.ndim == 1 and not isinstance(space, spaces.Box)
    return observations.tolist() if plain else list(observations.copy())


class GVFs:
    """Predictions, and what they need to know about a log's observations. Subclasses know its actions."""

    def __init__(self, predictions: Any, log: Any) -> None:
        self._parts = fields_of(predictions)
        self.names = tuple(name for part in self._parts for name in part.names)
        self._space = log.observation_space

    @property
    def constant_discounts(self) -> Array:
        """(K,): each prediction's discount, or NaN where it is a function."""
        discounts = np.full(len(self.names), np.nan)
        for part in self._parts:
            if not callable(part.sources["discount"]):
                discounts[part.place] = part.sources["discount"]
        return discounts

    @property
    def sums_rewards(self) -> bool:
        """Whether every cumulant is the reward."""
        return all(part.sources["cumulant"] is Prediction.cumulant for part in self._parts)

    def as_given(self, observations: NDArray[Any]) -> list[Any]:
        return as_given(observations, self._space)

    def steps(self, piece: Any, repeats: bool) -> Steps:
        """`repeats` says that observations recur, so that it pays to ask about each only once."""
        count = len(piece.obs)
        follows = np.append(keys_of(piece.next_obs[:-1]) == keys_of(piece.obs[1:]), False) if count > 1 else False
        apart = ~(follows | piece.terminated)
        observations = np.concatenate([piece.obs, piece.next_obs[apart]])
        here = np.arange(count)
        there = np.where(apart, count + apart.cumsum() - 1, np.where(piece.terminated, 0, here + 1))
        if repeats:
            observations, which = distinct(observations)
            here, there = which[here], which[there]
        return Steps(
            piece=piece,
            observations=observations,
            obs_index=here,
            next_obs_index=there,
            **self._of_actions(piece, observations, here),
            interest=self._numbers("interest", len(observations), lambda: self.as_given(observations)),
            **self.cumulants_and_discounts(piece),
        )

    def _of_actions(self, piece: Any, observations: NDArray[Any], here: Indices) -> dict[str, Any]:
        """The fields of `Steps` that are about actions."""
        raise NotImplementedError

    def _as_taken(self, actions: NDArray[Any]) -> list[Any]:
        """Each action as a `Step` holds it."""
        return actions.tolist()

    def cumulants_and_discounts(self, piece: Any) -> dict[str, Array]:
        """Those two fields of `Steps`, for which no policy is called."""

        def each_step() -> Iterable[Step]:
            columns = zip(*(_listed(column) for column in piece.info.values()), strict=True)
            infos = (
                dict(zip(piece.info, row, strict=False)) for row in (columns if piece.info else itertools.repeat(()))
            )
            ends = self.as_given(piece.obs), self.as_given(piece.next_obs)
            flags = piece.terminated.tolist(), piece.truncated.tolist()
            return map(Step, ends[0], self._as_taken(piece.actions), piece.rewards.tolist(), ends[1], *flags, infos)

        count, going_on = len(piece.actions), ~piece.terminated
        discounts = np.zeros((len(self.names), count))
        discounts[:, going_on] = self._numbers(
            "discount", going_on.sum(), lambda: itertools.compress(each_step(), going_on)
        )
        return {"cumulants": self._numbers("cumulant", count, each_step, piece.rewards), "discounts": discounts}

    def _numbers(self, field: str, count: int, arguments: Callable[[], Iterable[Any]], rewards: Any = None) -> Array:
        table = np.empty((count, len(self.names)), order="F")  # so that each prediction's numbers are adjacent
        for part in self._parts:
            source, own = part.sources[field], table[:, part.place]
            if source is Prediction.cumulant:
                own.T[:] = rewards
            elif callable(source):
                self._fill(own, part, field, list(arguments()))
            else:
                own[:] = source
        return table.T

    def _fill(self, table: Array, part: Fields, field: str, arguments: Sequence[Any]) -> None:
        """Check the values all together. If anything is amiss, ask again with the checks that name the cause."""
        function = part.sources[field]
        try:
            for row, argument in enumerate(arguments):
                table[row] = function(argument)
            sound = checks.within(table, *RANGES.get(field, (0, 1)))
            if field == "policy":
                sound = sound and checks.within(table.sum(-1), 1 - checks.SUM_TOLERANCE, 1 + checks.SUM_TOLERANCE)
        except Exception:
            sound = False
        for row, argument in enumerate(arguments[:1] if sound else arguments):
            table[row] = (
                part.policies(argument, table.shape[-1]) if field == "policy" else part.numbers(field, argument)
            )


class DiscreteGVFs(GVFs):
    """For `Discrete` actions."""

    def __init__(self, predictions: Any, log: Any) -> None:
        super().__init__(predictions, log)
        self._first_action = log.first_action
        example = self.as_given(next(iter(log.pieces(1))).obs)[0]
        first = self._parts[0]
        label = first.label("policy")
        policy = checks.array(label, not_a_distribution(label, evaluate(label, first.sources["policy"], example)))
        self.actions: int = log.num_actions or np.atleast_1d(policy).shape[-1]

    def _of_actions(self, piece: Any, observations: NDArray[Any], here: Indices) -> dict[str, Any]:
        return {"actions": self._checked_actions(piece.actions), "targets": self.targets(observations)}

    def targets(self, observations: NDArray[Any]) -> Array:
        """(K, m, A) probabilities."""
        table = np.empty((len(observations), len(self.names), self.actions))
        for part in self._parts:
            own = table[:, part.place]
            if callable(part.sources["policy"]):
                self._fill(own, part, "policy", self.as_given(observations))
            else:
                own[:] = part.policies(None, self.actions)
        return (table / table.sum(-1, keepdims=True)).swapaxes(0, 1)

    def _checked_actions(self, actions: NDArray[Any]) -> Indices:
        indices = actions.astype(np.intp) - self._first_action
        if indices.min() < 0 or indices.max() >= self.actions:
            stray = actions[(indices < 0) | (indices >= self.actions)][0]
            raise ValueError(
                f"the log has action {stray}, but the policies give probabilities only for actions "
                f"{self._first_action} to {self._first_action + self.actions - 1}"
            )
        return indices


class ArrayGVFs(GVFs):
    """For `Box`, `MultiDiscrete` and `MultiBinary` actions, whose policies are distributions."""

    def __init__(self, predictions: Any, log: Any) -> None:
        super().__init__(predictions, log)
        self.space = unbounded(log.action_shape) if log.action_space is None else Actions(log.action_space)
        self.policies = TargetsOf(self._parts, self.space)

    def points(self, actions: NDArray[Any]) -> Array:
        return actions.reshape(len(actions), -1).astype(np.float64)

    def _of_actions(self, piece: Any, observations: NDArray[Any], here: Indices) -> dict[str, Any]:
        points, given = self.points(piece.actions), self.as_given(observations)
        policies = {index: self.policies(given[index]) for index in np.unique(here).tolist()}
        logs = [policies[index].log_at(point) for index, point in zip(here.tolist(), points, strict=True)]
        return {"actions": points, "targets": np.zeros((0, 0, 0)), "log_targets": np.transpose(logs)}

    def _as_taken(self, actions: NDArray[Any]) -> list[Any]:
        return list(actions.astype(np.float64 if self.space.continuous else self.space.dtype))


def _listed(column: NDArray[Any]) -> list[Any]:
    return column.tolist() if column.ndim == 1 and column.dtype.kind not in "mM" else list(column)
