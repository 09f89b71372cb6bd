"""The values that fitted linear models give to any observations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.linear.bases import Table
from offpol_agents.evaluation.linear.fitting import Fit
from offpol_agents.evaluation.scan.targets import TargetPolicies
from offpol_gym.checks import Array


class LinearValues:
    """The mean over some models, each kept within bounds. It is NaN for a state that a table lacks.

    Args:
        targets: the predictions.
        fits: for each prediction, the fit of each model.
        bounds: (2, K), the lowest and highest values.
    """

    def __init__(self, targets: TargetPolicies, fits: Sequence[Sequence[Fit]], bounds: Array) -> None:
        self._targets = targets
        self._models = [fit.model for fit in fits[0]]
        self._weights = [[fit.solution.w for fit in of_model] for of_model in zip(*fits, strict=True)]
        self._bounds = bounds

    def __call__(self, observations: NDArray[Any]) -> Array:
        """(m, K)."""
        policies = self._targets.targets(observations)
        total = np.zeros((len(observations), len(policies)))
        for model, weights in zip(self._models, self._weights, strict=True):
            x = model.basis(observations)
            values = np.vecdot(model.shares(policies), np.array([x @ w for w in weights])).T
            if isinstance(model.basis, Table):
                values[model.basis.indices(observations) < 0] = np.nan
            total += np.clip(values, *self._bounds)
        return total / len(self._models)
