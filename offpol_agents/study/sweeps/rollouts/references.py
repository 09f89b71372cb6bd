"""What a user's functions and objects refer to."""

import dis
import functools
import sys
import types
from collections.abc import Container, Iterator
from typing import Any

import gymnasium as gym

from offpol_agents.study.sweeps import fingerprint
from offpol_gym.predictions import Prediction, PredictionSet

ATOMS = (bool, int, float, complex, str, bytes, types.NoneType)
_CACHED: Any = type(functools.cache(print))


def is_users(value: Any) -> bool:
    """Whether a function or class is from neither an installed library nor ours. A notebook has no file."""
    module = sys.modules.get(value.__module__)
    return module is None or module.__name__ == "__main__" or fingerprint.is_users(module)


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """Not `co_names`, which would take `self.env` for a global `env`."""
    steps = (step for inner in fingerprint.codes(code) for step in dis.get_instructions(inner))
    return tuple(dict.fromkeys(step.argval for step in steps if step.opname == "LOAD_GLOBAL"))


def _cells(function: types.FunctionType) -> Iterator[tuple[int, Any]]:
    for index, cell in enumerate(function.__closure__ or ()):
        try:
            yield index, cell.cell_contents
        except ValueError:  # not yet assigned
            continue


def variables(function: types.FunctionType) -> dict[tuple[str, Any], Any]:
    """What a function can read besides its arguments, by kind and place."""
    found: dict[tuple[str, Any], Any] = {("cell", index): value for index, value in _cells(function)}
    found |= {("attribute", name): getattr(function, name) for name in ("__defaults__", "__kwdefaults__")}
    if is_users(function):
        names = function.__globals__
        found |= {("global", name): names[name] for name in _global_names(function.__code__) if name in names}
        modules = [v for v in found.values() if isinstance(v, types.ModuleType) and fingerprint.is_users(v)]
        read = [name for code in fingerprint.codes(function.__code__) for name in code.co_names]
        found |= {
            ("module", f"{m.__name__}.{name}"): vars(m)[name] for m in modules for name in read if name in vars(m)
        }
    return found


def parts(value: Any) -> dict[Any, Any]:
    """What a value refers to directly. A library's objects are not looked into, except for envs."""
    if isinstance(value, types.FunctionType):
        return variables(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return {"self": value.__self__, "function": getattr(value, "__func__", None)}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, property):
        return {"function": value.fget}
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, dict):
        return {key if isinstance(key, ATOMS) else (place,): item for place, (key, item) in enumerate(value.items())}
    if isinstance(value, type):
        own = [kind for kind in reversed(value.__mro__) if is_users(kind)]
        members = {(kind.__name__, name): item for kind in own for name, item in vars(kind).items()}
        return {key: item for key, item in members.items() if callable(item) or not key[1].startswith("__")}
    if isinstance(value, gym.Env | Prediction | PredictionSet | types.SimpleNamespace) or is_users(type(value)):
        return {**getattr(value, "__dict__", {}), "__class__": type(value)}
    if isinstance(value, staticmethod | classmethod | _CACHED):
        return {"function": value.__wrapped__}
    return {}


def leads_to(value: Any, wanted: Container[int]) -> bool:
    """Whether the value is, or refers at any depth to, an object with one of these ids."""
    seen: dict[int, Any] = {}
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if id(item) in wanted:
            return True
        if not isinstance(item, ATOMS) and id(item) not in seen:
            seen[id(item)] = item
            waiting += parts(item).values()
    return False
