"""Choose a sweep's source of runs, from what the user passes as `env` and `metric`."""

from collections.abc import Callable, Mapping
from typing import Any, TypeGuard

import gymnasium as gym

from offpol_agents.engine.jobs import task_tables
from offpol_agents.features import Features
from offpol_agents.study.sweeps.rollouts.pole_source import NoExactValuesError, PoleSource
from offpol_agents.study.sweeps.rollouts.reference_values import RolloutError
from offpol_agents.study.sweeps.rollouts.rollout_source import ROLLOUT_METRIC, AnySource, RolloutSource
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures
from offpol_agents.study.sweeps.tabular_source import TabularSource, is_registered_with_task, make_by_name
from offpol_gym import LinearQuadraticTask, TabularEnv, TabularTask, checks, wrapper_utils
from offpol_gym.predictions import PredictionWrapper
from offpol_gym.wrapper_utils import Env

EnvLike = str | TabularTask | Env | Callable[..., TabularTask | Env]

METRICS = (*task_tables.METRICS, ROLLOUT_METRIC)


class _DefaultMetric(str):
    """A default that equals `"value_error"`, as it was released, but that `is` can tell from the user's own choice."""


DEFAULT_METRIC: str = _DefaultMetric("value_error")


def open_source(
    env: EnvLike,
    env_args: Mapping[str, Any],
    features: Features | None,
    metric: str | RolloutError,
    steps: int | None,
    progress: bool,
) -> AnySource:
    """Make the source of a sweep's runs. The arguments are those of `sweep`.

    Returns:
        A `TabularSource` for a tabular task with an exact metric, a `PoleSource` for the pole with an exact metric, and
        otherwise a `RolloutSource`. With the default metric, rollouts are used wherever there are no exact values.
    """
    if isinstance(metric, RolloutError):
        sizes = metric
        metric_name = ROLLOUT_METRIC
    else:
        sizes = RolloutError()
        metric_name = str(checks.choice("metric", metric, METRICS))
    if features is not None and not callable(features):
        raise ValueError("features must be a function from the observation to a vector; a table goes in env_args")
    env, unapplied_args = _make_env_if_needed(env, env_args)

    if not _lacks_tables(env):
        if metric_name != ROLLOUT_METRIC:
            return TabularSource(env, unapplied_args, metric_name, steps, features)
        if isinstance(env, gym.Env) and isinstance(env.unwrapped, TabularEnv) and not unapplied_args:
            return RolloutSource(EnvWithFeatures(env, features), env_args, sizes, progress)
        return RolloutSource.from_tabular(
            TabularSource(env, unapplied_args, "value_error", steps, features), sizes, progress
        )

    requires_exact_values = metric_name != ROLLOUT_METRIC and metric is not DEFAULT_METRIC
    is_pole = _is_pole(env)
    if requires_exact_values and not is_pole:
        raise NoExactValuesError(metric_name, f"{env} has no task")
    if unapplied_args:
        raise ValueError(
            f"env_args can't change {', '.join(unapplied_args)} in an env that is already made; "
            "a feature function goes in features="
        )
    env_with_features = EnvWithFeatures(env, features)
    issued_warnings: set[type[Warning]] = set()
    if is_pole and metric_name != ROLLOUT_METRIC:
        try:
            return PoleSource(env_with_features, env_args, metric_name, issued_warnings)
        except NoExactValuesError:
            if requires_exact_values:
                raise
    return RolloutSource(env_with_features, env_args, sizes, progress, issued_warnings=issued_warnings)


def _make_env_if_needed(env: EnvLike, env_args: Mapping[str, Any]) -> tuple[str | TabularTask | Env, dict[str, Any]]:
    """Return the env, and the arguments that have not been applied to it.

    The name of a tabular env stays a name, so that `TabularSource` can build its task again for each run.
    """
    if isinstance(env, str):
        if not is_registered_with_task(env):
            made_env, unapplied_args = make_by_name(env, env_args)
            if _lacks_tables(made_env):
                return made_env, unapplied_args
    elif callable(env) and not isinstance(env, gym.Env):
        return env(**env_args), {}
    return env, dict(env_args)


def _lacks_tables(env: object) -> TypeGuard[Env]:
    """Whether this is an env with predictions that no tabular task describes."""
    if not isinstance(env, gym.Env) or not env.has_wrapper_attr("prediction_names"):
        return False
    has_own_predictions = any(isinstance(layer, PredictionWrapper) for layer in wrapper_utils.layers(env))
    return has_own_predictions or not isinstance(env.unwrapped, TabularEnv)


def _is_pole(env: Env) -> bool:
    return env.has_wrapper_attr("task") and isinstance(env.get_wrapper_attr("task"), LinearQuadraticTask)
