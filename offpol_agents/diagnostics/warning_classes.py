"""The categories of warning that a learner gives, and the test behind `CoverageWarning`."""

import numpy as np
from numpy.typing import NDArray

from offpol_gym.checks import Array

_MAX_UNCOVERED_MASS = 0.01


class DivergenceWarning(UserWarning):
    """A prediction's weights grew without bound."""


class BehaviorMismatchWarning(UserWarning):
    """Actions are not being drawn from the behavior policy that the ratios ρ are computed from."""


class CoverageWarning(UserWarning):
    """The behavior policy never, or almost never, takes an action that a target policy takes."""


class VarianceWarning(CoverageWarning):
    """The importance sampling ratios vary so much that no run of a practical length will learn from them."""


class ImpossiblePredictionWarning(UserWarning):
    """A prediction is well outside what the cumulants and discounts allow."""


class NoSolutionWarning(UserWarning):
    """No weights solve a least-squares learner's equations Aw = b."""


class WrapperWarning(UserWarning):
    """A wrapper changes the problem, so that the answer is about another problem than the one intended."""


class SpeedWarning(UserWarning):
    """The results are right, but are computed far more slowly than they could be."""


def uncovered(targets: Array, behavior: Array, largest_rho: float) -> NDArray[np.bool_]:
    """Find the target policies that the behavior policy does not cover.

    Args:
        targets: the target policies' probabilities, with actions on the last axis.
        behavior: the behavior policy's, which broadcast against those.
        largest_rho: an action is uncovered if its ratio is at least this. With infinity, that means b = 0.

    Returns:
        For each target policy, whether it gives more than 1% of its probability to uncovered actions.
    """
    is_uncovered = targets / largest_rho >= behavior
    return (targets * is_uncovered).sum(-1) > _MAX_UNCOVERED_MASS
