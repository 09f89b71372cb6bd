"""Inspect a stack of Gymnasium wrappers: its layers, its time limits, and which layers are known to be harmless."""

from typing import Any

import gymnasium as gym

Env = gym.Env[Any, Any]

# Classes are listed as "package.Class", so that no optional library has to be imported.
# These pass every step on unchanged, except that they may truncate the episode at a time limit.
_PASS_THROUGH_CLASSES = {
    "gymnasium.Env",
    "gymnasium.HumanRendering",
    "gymnasium.OrderEnforcing",
    "gymnasium.PassiveEnvChecker",
    "gymnasium.RecordEpisodeStatistics",
    "gymnasium.RecordVideo",
    "gymnasium.RenderCollection",
    "gymnasium.TimeLimit",
    "gymnasium.Wrapper",
    "stable_baselines3.Monitor",
}
# These sample from their transition tables and do nothing else.
_TABULAR_CLASSES = {
    "gymnasium.CliffWalkingEnv",
    "gymnasium.FrozenLakeEnv",
    "gymnasium.TaxiEnv",
    "offpol_gym.TabularEnv",
}
# A `TimeLimit` has no public name for its limit, and `spec` reports only the outermost limit of a registered env.
_LIMIT_ATTRIBUTE = "_max_episode_steps"


def layers(env: Env) -> list[Env]:
    """List the base env and each wrapper around it, innermost first."""
    return [*layers(env.env), env] if isinstance(env, gym.Wrapper) else [env]


def _time_limit_wrappers(env: Env) -> list[Env]:
    return [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]


def time_limit(env: Env) -> int:
    """Return the shortest limit of any `TimeLimit` in the stack, or 0 if there is none."""
    return min((vars(wrapper)[_LIMIT_ATTRIBUTE] for wrapper in _time_limit_wrappers(env)), default=0)


def set_time_limits(env: Env, steps: float) -> None:
    """Set the limit of every `TimeLimit` in the stack. `math.inf` removes the limits."""
    for wrapper in _time_limit_wrappers(env):
        vars(wrapper)[_LIMIT_ATTRIBUTE] = steps


def _qualified_name(cls: type) -> str:
    package = cls.__module__.partition(".")[0]
    return f"{package}.{cls.__name__}"


def is_known_to_conform(layer: Env) -> bool:
    """Whether the layer's `step` and `reset` come from classes that are known to follow the transition tables."""
    defining_classes = set()
    for method in ("step", "reset"):
        if method in vars(layer):  # replaced on the instance
            return False
        defining_class = next(cls for cls in type(layer).__mro__ if method in vars(cls))
        defining_classes.add(_qualified_name(defining_class))
    if defining_classes & _TABULAR_CLASSES:  # a subclass may override something that these methods call
        defining_classes.add(_qualified_name(type(layer)))
    return defining_classes <= _PASS_THROUGH_CLASSES | _TABULAR_CLASSES


def built_in_class(env: Env) -> type[Env] | None:
    """Return the nearest class of this package that the env is an instance of, or None if there is none."""
    return next((cls for cls in type(env).__mro__ if cls.__module__.startswith("offpol_gym.")), None)
