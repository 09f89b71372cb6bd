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
    """A value function that averages some linear models, each clipped to the possible values.

    Args:
        targets: the predictions.
        fits: indexed by prediction, and then by model.
        bounds: (2, K), the lowest and highest values.
    """

    def __init__(self, targets: TargetPolicies, fits: Sequence[Sequence[Fit]], bounds: Array) -> None:
        self._targets = targets
        self._models = [fit.model for fit in fits[0]]
        self._weights = [[fit.solution.w for fit in of_model] for of_model in zip(*fits, strict=True)]
        self._bounds = bounds

    def __call__(self, observations: NDArray[Any]) -> Array:
        """Return the (m, K) values of m observations. A state that a table lacks has the value NaN."""
        policies = self._targets.targets(observations)
        total = np.zeros((len(observations), len(policies)))
        for model, weights in zip(self._models, self._weights, strict=True):
            x = model.basis(observations)
            values = np.vecdot(model.shares(policies), np.array([x @ w for w in weights])).T
            if isinstance(model.basis, Table):
                values[model.basis.indices(observations) < 0] = np.nan
            total += np.clip(values, *self._bounds)
        return total / len(self._models)
