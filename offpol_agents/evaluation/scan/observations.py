"""Check the observations that a user passes to `at=` or `predict`, and convert them to the log's own form."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.features import batches
from offpol_agents.logs.log import Log
from offpol_gym import checks


class ParsedObservations(NamedTuple):
    """A batch of observations, and whether the user gave a batch or a single one."""

    observations: NDArray[Any]  # (n, ...)
    is_batch: bool


class ObservationParser:
    """Converts observations to the shape and dtype of one log's, and category names to their codes."""

    def __init__(self, log: Log) -> None:
        self._space = log.observation_space
        self._shape = log.observation_shape
        self._category_names = log.observation_names
        self._dtype = next(log.pieces(1)).obs.dtype

    def __call__(self, name: str, obs: Any) -> ParsedObservations:
        """Parse one observation or a batch. `name` is the argument's name, for error messages."""
        batch = batches.split(obs, self._space, self._shape)
        rows = [self._as_numbers(name, single) for single in ([obs] if batch is None else batch)]
        table = checks.finite_array(name, rows) if rows else np.zeros((0, *self._shape))
        if table.shape[1:] != self._shape:
            raise ValueError(
                f"{name} must be an observation of shape {self._shape} or a batch, got shape {np.shape(obs)}"
            )
        if self._dtype.kind == "f":
            return ParsedObservations(table.astype(self._dtype), batch is not None)
        if (table != table.round()).any():
            raise ValueError(f"{name} must hold whole numbers, as the log's observations do, got {obs!r:.100}")
        return ParsedObservations(np.asarray(rows, dtype=np.int64).reshape(table.shape), batch is not None)

    def _as_numbers(self, name: str, obs: Any) -> Any:
        if self._category_names and isinstance(obs, str):
            return self._category_names.index(checks.choice(name, obs, self._category_names))
        return batches.as_numpy(obs)
