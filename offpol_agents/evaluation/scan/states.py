"""The states of a tabular log."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym.predictions.logged_steps import Indices, keys_of


class StateTable:
    """Gives each distinct observation of a log an index.

    Args:
        states: the distinct observations, in the order that `distinct` returns.
    """

    def __init__(self, states: NDArray[Any]) -> None:
        self.states = states
        self.size = len(states)
        self._keys = keys_of(states)

    def indices(self, observations: NDArray[Any]) -> Indices:
        """Return the index of each observation, or -1 for one that the log lacks."""
        keys = keys_of(observations.astype(self.states.dtype))
        positions = np.minimum(self._keys.searchsorted(keys), self.size - 1)
        matches = self._keys[positions] == keys
        if self.states.dtype.kind != "f":  # a number that is too large for the log's type has wrapped round
            matches &= (self.states[positions] == observations).reshape(len(keys), -1).all(1)
        return np.where(matches, positions, -1)
