"""Policies over actions that are arrays: `Box`, `MultiDiscrete` and `MultiBinary`."""

from offpol_gym.distributions.actions import Actions, actions_of
from offpol_gym.distributions.base import BoundDistribution, Distribution, is_distribution
from offpol_gym.distributions.binding import Targets, place, uniform
from offpol_gym.distributions.categorical import Bernoulli, MultiCategorical
from offpol_gym.distributions.continuous import Gaussian

__all__ = [
    "Actions",
    "Bernoulli",
    "BoundDistribution",
    "Distribution",
    "Gaussian",
    "MultiCategorical",
    "Targets",
    "actions_of",
    "is_distribution",
    "place",
    "uniform",
]
