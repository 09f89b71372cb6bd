"""Ask predictions about many logged steps at once, as `PredictionWrapper` would have, one by one."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.fields import RANGES, Fields
from offpol_gym.predictions.policies import evaluate
from offpol_gym.predictions.prediction import Prediction, Step, fields_of

Indices = NDArray[np.intp]


class Steps(NamedTuple):
    """n logged steps, which pass through m observations."""

    piece: Any  # the log's own columns
    observations: NDArray[Any]  # (m, ...)
    here: Indices  # (n,): each step's observation
    there: Indices  # (n,): its next one, or any if it terminates
    actions: Indices  # (n,), counted from 0
    targets: Array  # (K, m, A)
    interest: Array  # (K, m)
    cumulants: Array  # (K, n)
    discounts: Array  # (K, n)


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


class Questions:
    """Predictions, and what they need to know about a log's observations and actions."""

    def __init__(self, predictions: Any, log: Any) -> None:
        self._parts = fields_of(predictions)
        self.names = tuple(name for part in self._parts for name in part.names)
        self._space, self._first_action = log.observation_space, log.first_action
        example = self.as_given(next(iter(log.pieces(1))).obs)[0]
        first = self._parts[0]
        policy = checks.array(first.label("policy"), evaluate(first.label("policy"), first.sources["policy"], example))
        self.actions: int = log.num_actions or np.atleast_1d(policy).shape[-1]

    def as_given(self, observations: NDArray[Any]) -> list[Any]:
        return as_given(observations, self._space)

    def steps(self, piece: Any, repeats: bool) -> Steps:
        """`repeats` says that observations recur, so that it pays to ask about each only once."""
        count = len(piece.actions)
        follows = np.append(keys_of(piece.next_obs[:-1]) == keys_of(piece.obs[1:]), False) if count > 1 else False
        apart = ~(follows | piece.terminated)
        observations = np.concatenate([piece.obs, piece.next_obs[apart]])
        here = np.arange(count)
        there = np.where(apart, count + apart.cumsum() - 1, np.where(piece.terminated, 0, here + 1))
        if repeats:
            observations, which = distinct(observations)
            here, there = which[here], which[there]
        given = self.as_given(observations)
        return Steps(
            piece=piece,
            observations=observations,
            here=here,
            there=there,
            actions=self._checked_actions(piece.actions),
            targets=self.targets(given),
            interest=self._numbers("interest", len(given), lambda: given),
            **self._of_steps(piece),
        )

    def targets(self, observations: Sequence[Any]) -> Array:
        """(K, m, A) probabilities."""
        table = np.empty((len(observations), len(self.names), self.actions))
        for part in self._parts:
            own = table[:, part.place]
            if callable(part.sources["policy"]):
                self._fill(own, part, "policy", observations)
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

    def _of_steps(self, piece: Any) -> dict[str, Array]:
        def each_step() -> Iterable[Step]:
            columns = zip(*(_listed(column) for column in piece.info.values()), strict=True)
            infos = (
                dict(zip(piece.info, row, strict=False)) for row in (columns if piece.info else itertools.repeat(()))
            )
            ends = self.as_given(piece.obs), self.as_given(piece.next_obs)
            flags = piece.terminated.tolist(), piece.truncated.tolist()
            return map(Step, ends[0], piece.actions.tolist(), piece.rewards.tolist(), ends[1], *flags, infos)

        count, going_on = len(piece.actions), ~piece.terminated
        discounts = np.zeros((len(self.names), count))
        discounts[:, going_on] = self._numbers(
            "discount", going_on.sum(), lambda: itertools.compress(each_step(), going_on)
        )
        return {"cumulants": self._numbers("cumulant", count, each_step, piece.rewards), "discounts": discounts}

    def _numbers(self, field: str, count: int, arguments: Callable[[], Iterable[Any]], rewards: Any = None) -> Array:
        table = np.empty((count, len(self.names)))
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
            table[row] = part.policies(argument, self.actions) if field == "policy" else part.numbers(field, argument)


def _listed(column: NDArray[Any]) -> list[Any]:
    return column.tolist() if column.ndim == 1 and column.dtype.kind not in "mM" else list(column)
