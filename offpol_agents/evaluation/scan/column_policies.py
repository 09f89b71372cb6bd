"""Turn a policy that is held in a log's columns into a function of the observation, which the models need."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.states import StateTable
from offpol_agents.logs.log import Log, Piece
from offpol_agents.system import memory_limit
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import distinct

_COPIES = 4  # of the observations and their probabilities, while they are sorted


class _Policies(NamedTuple):
    """Some observations, and the probabilities in each."""

    observations: NDArray[Any]
    probabilities: Array


class PolicyByObservation:
    """A function from n of a log's observations to the (n, A) probabilities that their rows hold.

    An episode that is cut short ends in an observation with no row of its own. If no other row has that observation,
    the policy of the nearest one stands in.

    Attributes:
        imputed_steps: how many steps end in such an observation.
    """

    def __init__(self, label: str, logged: _Policies, log: Log) -> None:
        self._label = label
        table = StateTable(logged.observations)
        unseen = []
        self.imputed_steps = 0
        for piece in log.pieces():
            is_unseen = ~piece.terminated & (table.indices(piece.next_obs) < 0)
            unseen.append(piece.next_obs[is_unseen])
            self.imputed_steps += int((is_unseen & piece.truncated).sum())  # the others differ only by rounding
        others = np.concatenate(unseen)
        imputed = _Policies(others, logged.probabilities[_nearest(logged.observations, others)])
        observations, self._probabilities = _merged([logged, imputed]) or logged
        self._table = StateTable(observations)

    def __call__(self, observations: NDArray[Any]) -> Array:
        states = self._table.states
        observations = np.asarray(observations).astype(states.dtype).reshape(-1, *states.shape[1:])
        rows = self._table.indices(observations)
        if (rows < 0).any():
            raise ValueError(
                f"{self._label} is in the log's columns, and no row has the observation "
                f"{observations[rows.argmin()]!s:.100}. For other observations, give the policy as a function"
            )
        return self._probabilities[rows]


def by_observation(label: str, log: Log, read: Callable[[Piece], Array]) -> PolicyByObservation | None:
    """Read a policy from every row of a log.

    Args:
        label: what error messages call the policy.
        log: the log.
        read: gives the (n, A) probabilities that a piece's rows hold.

    Returns:
        The policy, or None if two rows with the same observation hold different ones.
    """
    parts = []
    size = 0
    for piece in log.pieces():
        part = _merged([_Policies(piece.obs, read(piece))])
        if part is None:
            return None
        parts.append(part)
        size += part.observations.nbytes + part.probabilities.nbytes
        memory_limit.require(_COPIES * size, f"reading {label} from its columns", "Give it as a Batched function")
    logged = _merged(parts)
    return None if logged is None else PolicyByObservation(label, logged, log)


def _merged(parts: list[_Policies]) -> _Policies | None:
    """Keep one row for each observation, or return None if its rows disagree."""
    probabilities = np.concatenate([part.probabilities for part in parts])
    observations, inverse = distinct(np.concatenate([part.observations for part in parts]))
    kept = np.empty((len(observations), probabilities.shape[1]))
    kept[inverse] = probabilities
    agree = abs(kept[inverse] - probabilities).max() <= checks.SUM_TOLERANCE
    return _Policies(observations, kept) if agree else None


def _nearest(observations: NDArray[Any], queries: NDArray[Any]) -> NDArray[np.intp]:
    """Return the index of the observation that is nearest to each query, with every number standardised."""
    if not len(queries):
        return np.zeros(0, np.intp)
    from scipy.spatial import KDTree

    points = observations.reshape(len(observations), -1).astype(np.float64)
    spread = points.std(0)
    scale = np.where(spread > 0, spread, 1.0)
    return KDTree(points / scale).query(queries.reshape(len(queries), -1) / scale)[1]
