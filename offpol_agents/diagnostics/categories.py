"""The categories of warning that a learner gives."""

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array


class DivergenceWarning(UserWarning):
    """A prediction's weights grew without bound."""


class BehaviorMismatchWarning(UserWarning):
    """Actions are not being drawn from the probabilities that ρ is computed from."""


class CoverageWarning(UserWarning):
    """The behaviour (almost) never takes an action that a target policy takes."""


class VarianceWarning(CoverageWarning):
    """The ratios vary so much that no run of a practical length will learn from them."""


class ImpossiblePredictionWarning(UserWarning):
    """A prediction is well outside what the cumulants and discounts allow."""


class NoSolutionWarning(UserWarning):
    """No weights solve a least-squares learner's equations."""


class WrapperWarning(UserWarning):
    """A wrapper changes the problem in a way that the answer does not follow."""


class SpeedWarning(UserWarning):
    """The results are right, but are computed far more slowly than they could be."""


def uncovered(targets: Array, behavior: Array, largest_rho: float) -> NDArray[np.bool_]:
    """Which target policies put more than 1% on actions whose ρ is `largest_rho` or more."""
    return (targets * (targets / largest_rho >= behavior)).sum(-1) > 0.01
