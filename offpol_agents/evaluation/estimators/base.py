"""The interface that every estimator follows."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

from offpol_agents.evaluation.inference import Estimate
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_gym.checks import Array

ValueFunction = Callable[[NDArray[Any]], Array]  # from m observations to (m, K) values


class Estimator(Protocol):
    """An off-policy estimator. It supplies influences, from which `inference` computes the intervals."""

    def estimate(self, scan: LogScan) -> list[Estimate]:
        """Return one estimate for each prediction."""
