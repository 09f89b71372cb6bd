"""Choose between a task's tables and rollouts, from what a user passes as `env` and `metric`."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from offpol_agents.engine.jobs import task_tables
from offpol_agents.features import Features
from offpol_agents.study.sweeps.rollouts.exact import NotExactError, PoleSource
from offpol_agents.study.sweeps.rollouts.sample import RolloutError
from offpol_agents.study.sweeps.rollouts.snapshots import World
from offpol_agents.study.sweeps.rollouts.source import METRIC, AnySource, RolloutSource
from offpol_agents.study.sweeps.source import Source, make_by_name
from offpol_agents.wrappers.names import find_env
from offpol_gym import LinearQuadraticTask, TabularEnv, checks, wrapper_utils
from offpol_gym.predictions import PredictionWrapper

METRICS = (*task_tables.METRICS, METRIC)


class _Unchosen(str):
    """Reads as the released default, but can be told from a user's own choice of it."""


DEFAULT_METRIC: str = _Unchosen("value_error")


def _has_no_tables(env: Any) -> bool:
    """Whether this is an env with predictions that no task's tables describe."""
    if not isinstance(env, gym.Env) or not env.has_wrapper_attr("prediction_names"):
        return False
    wrapped = any(isinstance(layer, PredictionWrapper) for layer in wrapper_utils.layers(env))
    return wrapped or not isinstance(env.unwrapped, TabularEnv)


def _is_pole(env: wrapper_utils.Env) -> bool:
    return env.has_wrapper_attr("task") and isinstance(env.get_wrapper_attr("task"), LinearQuadraticTask)


def open_source(
    env: Any, args: Mapping[str, Any], features: Features | None, metric: Any, steps: int | None, progress: bool
) -> AnySource:
    sizes = metric if isinstance(metric, RolloutError) else RolloutError()
    name = METRIC if isinstance(metric, RolloutError) else str(checks.choice("metric", metric, METRICS))
    if features is not None and not callable(features):
        raise ValueError("features must be a function from the observation to a vector; a table goes in env_args")
    left = dict(args)  # the arguments that have not yet been applied
    if callable(env) and not isinstance(env, gym.Env):
        env, left = env(**args), {}
    elif isinstance(env, str) and "task" not in gym.spec(find_env(env)).kwargs:
        made, rest = make_by_name(env, args)
        if _has_no_tables(made):
            env, left = made, rest

    if _has_no_tables(env):
        solved = _is_pole(env) and name != METRIC
        if not solved and name != METRIC and metric is not DEFAULT_METRIC:
            raise NotExactError(name, f"{env} has no task")
        if left:
            raise ValueError(
                f"env_args can't change {', '.join(left)} in an env that is already made; a feature function goes in "
                "features="
            )
        said: set[type[Warning]] = set()
        try:
            if solved:
                return PoleSource(World(env, features), args, name, said)
        except NotExactError:
            if metric is not DEFAULT_METRIC:
                raise
        return RolloutSource(World(env, features), args, sizes, progress, said=said)
    if name != METRIC:
        return Source(env, left, name, steps, features)
    if isinstance(env, gym.Env) and isinstance(env.unwrapped, TabularEnv) and not left:
        return RolloutSource(World(env, features), args, sizes, progress)
    return RolloutSource.of_tables(Source(env, left, "value_error", steps, features), sizes, progress)
