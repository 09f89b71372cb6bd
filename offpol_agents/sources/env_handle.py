"""What a learner needs to know about the env, or the vector env, that it learns from."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium import spaces

from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import Task

Env = gym.Env[Any, Any]


class EnvHandle(NamedTuple):
    """One env, or all the envs of a vector env, whichever library runs them."""

    observation_space: spaces.Space[Any]  # of one env
    action_space: spaces.Space[Any]  # of one env
    attribute: Callable[[str], list[Any]]  # gives that attribute of each env, or [None] if they lack it
    name: str  # for messages

    @classmethod
    def of(cls, env: Env) -> "EnvHandle":
        """The handle of one Gymnasium env."""
        return cls(env.observation_space, env.action_space, _WrapperAttribute(env), str(env))

    def task(self) -> Task | None:
        """The task with exact values that the envs sample, if they have one."""
        task_type: Any = TabularTask if isinstance(self.action_space, spaces.Discrete) else LinearQuadraticTask
        tasks = [task if isinstance(task, task_type) else None for task in self.attribute("task")]
        return _shared("task", tasks, task_type.fingerprint)

    def prediction_names(self) -> tuple[str, ...] | None:
        """The names of the envs' predictions, if they state any."""
        return _shared("predictions", self.attribute("prediction_names"), tuple)

    def has_time_limit(self) -> bool:
        """Whether any env is wrapped in Gymnasium's `TimeLimit`, which has no public name for its limit."""
        return any(self.attribute("_max_episode_steps"))


@dataclass
class _WrapperAttribute:
    """A class and not a closure, so that a wrapped env can be copied and pickled."""

    env: Env

    def __call__(self, name: str) -> list[Any]:
        return [self.env.get_wrapper_attr(name) if self.env.has_wrapper_attr(name) else None]


def _shared(name: str, values: list[Any], key: Callable[[Any], Hashable]) -> Any:
    """The value that all the envs have, judged by `key`."""
    if len(values) > 1 and len({None if value is None else key(value) for value in values}) > 1:
        raise ValueError(f"the copies of the env differ in their {name}, so one set of weights can't serve them all")
    return values[0]
