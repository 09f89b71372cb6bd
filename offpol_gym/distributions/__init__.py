"""Action distributions for the spaces whose actions are arrays: `Box`, `MultiDiscrete` and `MultiBinary`.

A policy in one state is such a distribution. Two terms are used throughout:

- A *point* is an action flattened to a float64 vector. Each of its entries is a *component*.
- A distribution is *bound* once it knows its action space, so that a Gaussian, for example, is clipped to the box.
"""

from offpol_gym.distributions.actions import Actions, actions_of
from offpol_gym.distributions.base import BoundDistribution, Distribution, is_distribution
from offpol_gym.distributions.binding import bind_policy, uniform
from offpol_gym.distributions.categorical import Bernoulli, MultiCategorical
from offpol_gym.distributions.continuous import Gaussian
from offpol_gym.distributions.targets import Targets

__all__ = [
    "Actions",
    "Bernoulli",
    "BoundDistribution",
    "Distribution",
    "Gaussian",
    "MultiCategorical",
    "Targets",
    "actions_of",
    "bind_policy",
    "is_distribution",
    "uniform",
]
