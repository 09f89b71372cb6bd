"""The built-in tabular tasks. Each has a builder that returns a `TabularTask`, which `TabularEnv` samples.

A builder's arguments are those of `gym.make`, and `offpol list` prints the first line of its docstring.
"""

import inspect
from collections.abc import Callable
from typing import Any

from offpol_gym import checks
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks.classic import baird, boyan, random_walk
from offpol_gym.tasks.collision import collision
from offpol_gym.tasks.four_rooms import four_rooms, high_variance_four_rooms

Task = TabularTask | LinearQuadraticTask  # any task with exact solutions

BUILDERS: dict[str, Callable[..., TabularTask]] = {
    "Collision": collision,
    "FourRooms": four_rooms,
    "HighVarianceFourRooms": high_variance_four_rooms,
    "Baird": baird,
    "Boyan": boyan,
    "RandomWalk": random_walk,
}


def arguments(task: TabularTask | str) -> list[str]:
    """Return the names of the keyword arguments that `build` takes for this task."""
    if isinstance(task, TabularTask):
        return ["features"]
    return list(inspect.signature(BUILDERS[checks.choice("task", task, BUILDERS)]).parameters)


def build(task: TabularTask | str, /, **args: Any) -> TabularTask:
    """Build the task that an env's arguments describe.

    Args:
        task: the name of a built-in task, or a task that is already built.
        **args: the arguments of that task's builder. A task that is already built takes only `features`.
    """
    allowed = arguments(task)
    for key in args:
        if key not in allowed:
            name = task if isinstance(task, str) else task.name
            raise ValueError(f"{name} has no argument {key!r}; it takes {', '.join(allowed)}")
    if isinstance(task, str):
        return BUILDERS[task](**args)
    features = args.get("features")
    return task if features is None else task.with_features(features)
