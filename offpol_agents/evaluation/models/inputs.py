"""Encode observations as the inputs of a scikit-learn model."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.log_scan import MAX_WIDTH, LogScan
from offpol_agents.evaluation.scan.states import StateTable
from offpol_gym.checks import Array

MAX_CATEGORIES = 255  # the most that scikit-learn's boosted trees accept
_ONE_HOT_NUMBERS = 50_000_000  # the most entries in the one-hot encoding of the whole sample


class ObservationInputs:
    """Encodes a vector as it is, and a discrete observation as a category or, if there are too many, as a number.

    Args:
        scan: the log.
        one_hot: encode a category as one-hot columns, and not as its code.

    Attributes:
        categorical: the only column is a category's code.
    """

    def __init__(self, scan: LogScan, one_hot: bool) -> None:
        states = scan.statistics.states
        limit = _ONE_HOT_NUMBERS // scan.sample.size if one_hot else MAX_CATEGORIES
        self._table = StateTable(states) if scan.log.discrete and states is not None and len(states) <= limit else None
        self._stride = math.ceil(scan.obs_size / MAX_WIDTH)  # above 1 only if the value models use `features=`
        self.categorical = self._table is not None and not one_hot

    def __call__(self, observations: NDArray[Any]) -> Array:
        if self._table is None:
            return observations.reshape(len(observations), -1)[:, :: self._stride].astype(np.float64, copy=False)
        codes = self._table.indices(observations)[:, None]
        return (codes if self.categorical else codes == np.arange(self._table.size)).astype(np.float64)
