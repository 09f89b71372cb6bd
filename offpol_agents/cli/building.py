"""Build the env and the learner that a command's arguments name."""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym

from offpol_agents.cli import arguments
from offpol_agents.core.method import REQUIRED, method_of
from offpol_agents.sources.env_handle import Env
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.names import find_env, find_learner, make_registered
from offpol_gym import TabularEnv, TabularTask, checks, task_from_map, tasks, user_warnings, wrapper_utils
from offpol_gym.conformance import wrapped_task
from offpol_gym.pole_env import LinearQuadraticEnv

_DEFAULT_PARAMETERS = {"alpha": 2.0**-8, "beta": 0.8}  # for the two parameters that the classes require


def learner_class(spec: str) -> type[LearnerWrapper]:
    """Find the learner that a built-in name or `FILE.py:NAME` refers to."""
    learner = arguments.load_user_object(spec) or find_learner(spec)
    method_of(learner)  # raises unless it is a learner that works online
    return learner


def make_learner(args: argparse.Namespace) -> LearnerWrapper:
    """Make the env, and wrap it in the learner with the parameters that were given."""
    env = make_env(args)
    learner = learner_class(args.learner)
    required = [name for name, default in learner.method.defaults.items() if default is REQUIRED]
    parameters: dict[str, Any] = {name: _DEFAULT_PARAMETERS[name] for name in required if name in _DEFAULT_PARAMETERS}
    parameters |= arguments.learner_parameters(args)
    learner.method.check(parameters)
    return learner(env, **parameters)


def resolve_env(args: argparse.Namespace) -> tuple[str | TabularTask, dict[str, Any]]:
    """Interpret ENV as `FILE.py:NAME`, as a registered env's name, or else as a map file.

    Returns:
        The env's id or the task, and the env's arguments that are still to be applied to it.
    """
    env_args = arguments.env_arguments(args)
    task = arguments.load_user_object(args.env)
    if task is not None:
        if not isinstance(task, TabularTask):
            raise ValueError(f"{args.env} must be a TabularTask, got {task!r}")
        return task, env_args
    path = Path(args.env)
    try:
        env_id = find_env(args.env)
    except ValueError:
        if path.is_file():
            map_args = _pop_keys(env_args, "num_tilings", "gamma", "skewed_cells")
            return task_from_map(path, name=path.stem, **map_args), env_args
        if path.suffix:
            raise ValueError(f"there is no map file {path}") from None
        raise
    if path.is_file():
        user_warnings.warn(f"{args.env} is taken for {env_id}; for the file of that name, write ./{args.env}")
    return env_id, env_args


def make_env(args: argparse.Namespace) -> Env:
    """Make the env. One whose wrappers change its task is refused, since commands show the task's exact solutions."""
    id_or_task, env_args = resolve_env(args)
    if isinstance(id_or_task, str):
        env = make_registered(id_or_task, env_args)
        _check_follows_task(env, f"offpol {args.command}", steps=getattr(args, "steps", None) or 0)
        return env
    time_limit = env_args.pop("max_episode_steps", None)
    render_args = _pop_keys(env_args, "render_mode", "prediction")
    env = TabularEnv(tasks.build(id_or_task, **env_args), **render_args)
    if time_limit is None:
        return env
    return gym.wrappers.TimeLimit(env, checks.integer("max_episode_steps", time_limit, 1))


def task_of(env: Env) -> tasks.Task:
    """Return the innermost env's task. A wrapper may have an attribute `task` that is something else."""
    if not isinstance(env.unwrapped, TabularEnv | LinearQuadraticEnv):
        raise ValueError(f"{env.unwrapped} is not a tabular prediction task; `offpol list` shows those")
    return env.unwrapped.task


def _check_follows_task(env: Env, command: str, steps: int) -> None:
    task = task_of(env)
    if isinstance(task, TabularTask):
        wrapped_task.require_conformance(env, task, command, steps)
        return
    for layer in wrapper_utils.layers(env):
        if type(layer) is not LinearQuadraticEnv and not wrapper_utils.is_known_to_conform(layer):
            raise ValueError(f"{command} shows the pole's exact solutions, so it can't apply {type(layer).__name__}")


def _pop_keys(mapping: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Remove whichever of the keys the mapping has, and return them with their values."""
    return {key: mapping.pop(key) for key in keys if key in mapping}
