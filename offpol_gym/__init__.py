"""Gymnasium environments for off-policy prediction. Importing the package registers them.

Each env carries one or more predictions, which are general value functions (GVFs). Its `info` gives what a learner
needs for them: the behavior and target policies, the importance sampling ratios, the cumulants and the discounts.

- `gym.make("OffPolicy/Collision-v0")` makes a built-in env, whose true values are known. `ALL_ENV_IDS` lists them.
- `TabularTask` defines a finite MDP of your own, and `TabularEnv` samples it.
- `PredictionWrapper` adds your own `Prediction`s to any Gymnasium env.
"""

import gymnasium

from offpol_gym.distributions import Bernoulli, Distribution, Gaussian, MultiCategorical
from offpol_gym.env import TabularEnv
from offpol_gym.predictions import Batched, Columns, Prediction, PredictionSet, PredictionWrapper, Step
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import BUILDERS
from offpol_gym.tasks.from_map import task_from_map
from offpol_gym.tasks.toy_text import task_from_toy_text

__version__ = "0.1.0"
__all__ = [
    "ALL_ENV_IDS",
    "ENV_IDS",
    "Batched",
    "Bernoulli",
    "Columns",
    "Distribution",
    "Gaussian",
    "LinearQuadraticTask",
    "MultiCategorical",
    "Prediction",
    "PredictionSet",
    "PredictionWrapper",
    "Step",
    "TabularEnv",
    "TabularTask",
    "task_from_map",
    "task_from_toy_text",
]

ENV_IDS = tuple(f"OffPolicy/{name}-v0" for name in BUILDERS)
"""The ids of the built-in tabular envs, for `gym.make`."""

ALL_ENV_IDS = (*ENV_IDS, "OffPolicy/LinearQuadratic-v0")
"""The ids of all built-in envs: those in `ENV_IDS`, and the pole, which has continuous states and actions."""

for _id, _name in zip(ENV_IDS, BUILDERS, strict=True):
    gymnasium.register(_id, entry_point="offpol_gym.env:TabularEnv", kwargs={"task": _name})
gymnasium.register("OffPolicy/LinearQuadratic-v0", entry_point="offpol_gym.pole_env:LinearQuadraticEnv")
