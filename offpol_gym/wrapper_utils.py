"""Look into a stack of wrappers, and copy it so that it can be stepped without the original noticing."""

import copy
import types
from typing import Any

import gymnasium as gym

from offpol_gym.tabular.tables import Tables

Env = gym.Env[Any, Any]

# A copy of these would open windows and write videos.
_DRAWING = {f"gymnasium.{name}" for name in ("HumanRendering", "RecordVideo", "RenderCollection")}
# These classes pass every step on, and at most truncate the episode at a time limit.
_PASSIVE = {
    *_DRAWING,
    *(f"gymnasium.{name}" for name in ("Env", "Wrapper", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit")),
    "gymnasium.RecordEpisodeStatistics",
    "stable_baselines3.Monitor",
}
# These sample their tables and nothing else.
_SAMPLERS = {"gymnasium.FrozenLakeEnv", "gymnasium.CliffWalkingEnv", "gymnasium.TaxiEnv", "offpol_gym.TabularEnv"}


def layers(env: Env) -> list[Env]:
    """The env and everything inside it, innermost first."""
    return [*layers(env.env), env] if isinstance(env, gym.Wrapper) else [env]


def time_limit(env: Env) -> int:
    """The shortest limit of any `TimeLimit` in the stack, or 0 if there is none."""
    limited = [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
    # The limit has no public name, and `spec` reports only the outermost one of a registered env.
    return min((vars(layer)["_max_episode_steps"] for layer in limited), default=0)


def _name(kind: type) -> str:
    return f"{kind.__module__.partition('.')[0]}.{kind.__name__}"


def _authors(layer: Env) -> set[str]:
    """The package and class that wrote the layer's `step`, and its `reset`."""
    found = set()
    for name in ("step", "reset"):
        author = next(kind for kind in type(layer).__mro__ if name in vars(kind))
        found.add("its user" if name in vars(layer) else _name(author))
    return found


def is_known(layer: Env) -> bool:
    """Whether the layer's `step` and `reset` are ones that are known to follow the tables."""
    authors = _authors(layer)
    if authors & _SAMPLERS:  # a subclass may override something that they call
        authors.add(_name(type(layer)))
    return authors <= _PASSIVE | _SAMPLERS


def detached_copy(env: Env) -> Env:
    """A copy that shares no state with the env, draws nothing, and writes to none of its open files."""
    copies: dict[int, Any] = {}
    twin, kept = env, []
    for layer in layers(env):
        authors = _authors(layer)
        if not (authors & _DRAWING and authors <= _PASSIVE):
            # Not `deepcopy`, which makes an `EzPickle` env afresh and so loses what was done to it since.
            twin = object.__new__(type(layer))
            kept.append(layer)
        copies[id(layer)] = twin
    twins = dict(copies)
    for layer in kept:
        for name, value in vars(layer).items():
            if name in ("step", "reset") and not isinstance(value, types.MethodType):
                raise TypeError(f"its {name} has been replaced by a function, which would act on the original")
            function = isinstance(value, types.FunctionType)
            vars(twins[id(layer)])[name] = _rebound(value, twins) if function else _copy_or_stand_in(value, copies)
    vars(twin.unwrapped).update(render_mode=None, opens_window=False)
    return twin


def _rebound(function: types.FunctionType, twins: dict[int, Any]) -> types.FunctionType:
    """The function, looking at the copy where it looked at the env, as `lambda r: r - env.unwrapped.s` does."""

    def moved(value: Any) -> Any:
        return twins.get(id(value), value)

    cells = tuple(types.CellType(moved(cell.cell_contents)) for cell in function.__closure__ or ())
    names = {name: moved(value) for name, value in function.__globals__.items()}
    defaults = tuple(map(moved, function.__defaults__ or ()))
    result = types.FunctionType(function.__code__, names, function.__name__, defaults, cells)
    result.__kwdefaults__ = {name: moved(value) for name, value in (function.__kwdefaults__ or {}).items()}
    return result


def _copy_or_stand_in(value: Any, copies: dict[int, Any]) -> Any:
    if isinstance(value, Tables):
        return value  # read-only, and may be large
    before = set(copies)
    try:
        return copy.deepcopy(value, copies)
    except Exception:  # a file, a lock or a window, each with its own kind of error
        from unittest.mock import MagicMock

        for key in copies.keys() - before - {id(copies)}:  # half-made copies; deepcopy keeps the last for itself
            del copies[key]
        return MagicMock()


def built_in_class(env: Env) -> type[Env]:
    """The class of ours that an env is an instance of, beneath any subclasses of the user's."""
    return next(kind for kind in type(env).__mro__ if kind.__module__.startswith("offpol_gym."))
