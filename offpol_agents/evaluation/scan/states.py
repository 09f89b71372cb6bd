"""The states of a tabular log."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym.predictions.logged_steps import Indices, keys_of


class StateTable:
    """Numbers the different observations of a log.

    Args:
        states: those observations, as `distinct` orders them.
    """

    def __init__(self, states: NDArray[Any]) -> None:
        self.states = states
        self.size = len(states)
        self._keys = keys_of(states)

    def indices(self, observations: NDArray[Any]) -> Indices:
        """Which state each observation is, or -1 if the log lacks it."""
        keys = keys_of(observations.astype(self.states.dtype))
        found = np.minimum(self._keys.searchsorted(keys), self.size - 1)
        matches = self._keys[found] == keys
        if self.states.dtype.kind != "f":  # a number that is too large for the log's type has wrapped round
            matches &= (self.states[found] == observations).reshape(len(keys), -1).all(1)
        return np.where(matches, found, -1)
