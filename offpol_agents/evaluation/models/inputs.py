"""Observations as the inputs of a scikit-learn model."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.scan.log_scan import MAX_WIDTH, LogScan
from offpol_agents.evaluation.scan.states import StateTable
from offpol_gym.checks import Array

MAX_CATEGORIES = 255  # that scikit-learn's boosted trees take
_ONE_HOT_NUMBERS = 50_000_000  # in the whole sample


class ObservationInputs:
    """A vector stays as it is. A discrete observation becomes a category if it can, and else stays a number.

    Args:
        scan: the log.
        one_hot: give a category as one-hot columns, and not as its code.

    Attributes:
        categorical: the only column is a category's code.
    """

    def __init__(self, scan: LogScan, one_hot: bool) -> None:
        states = scan.survey.states
        limit = _ONE_HOT_NUMBERS // scan.sample.size if one_hot else MAX_CATEGORIES
        self._table = StateTable(states) if scan.log.discrete and states is not None and len(states) <= limit else None
        self._stride = -(-scan.width // MAX_WIDTH)  # above 1 only where `features=` gives the models their inputs
        self.categorical = self._table is not None and not one_hot

    def __call__(self, observations: NDArray[Any]) -> Array:
        if self._table is None:
            return observations.reshape(len(observations), -1)[:, :: self._stride].astype(np.float64, copy=False)
        codes = self._table.indices(observations)[:, None]
        return (codes if self.categorical else codes == np.arange(self._table.size)).astype(np.float64)
