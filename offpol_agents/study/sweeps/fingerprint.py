"""Tell whether a rule still computes what it did when results were stored."""

import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from offpol_agents.engine.graph.row_by_row import RowByRow, sample_inputs
from offpol_agents.rules import Params, Rule
from offpol_agents.rules.base import Declared

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def is_users(module: Any) -> bool:
    """Whether a module is neither an installed library nor ours."""
    file = getattr(module, "__file__", None)
    return bool(file) and not str(file).startswith(_LIBRARIES) and not module.__name__.startswith("offpol_")


def codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from codes(constant)


def reach(value: Any, seen: dict[int, Any] | None = None) -> list[Any]:
    """A rule, and the user's functions, modules and constants that it refers to."""
    seen = {} if seen is None else seen
    if id(value) in seen:
        return []
    inside: list[Any] = []
    if isinstance(value, RowByRow | Declared):
        inside = [value.rule]
    elif isinstance(value, list | tuple | dict):
        inside = list(value.values() if isinstance(value, dict) else value)
    elif isinstance(value, types.FunctionType) and not (seen and value.__code__.co_filename.startswith(_LIBRARIES)):
        names = [name for code in codes(value.__code__) for name in code.co_names]
        inside = [value.__globals__[name] for name in names if name in value.__globals__]
        inside += [cell.cell_contents for cell in value.__closure__ or ()]
        inside += [value.__defaults__, value.__kwdefaults__]
        modules = [item for item in inside if isinstance(item, types.ModuleType) and is_users(item)]
        inside += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    if not isinstance(value, RowByRow | Declared | int | float | str):
        seen[id(value)] = value
    return [value, *(found for item in inside for found in reach(item, seen))]


def user_modules(rule: Rule) -> list[types.ModuleType]:
    items = reach(rule)
    homes = [sys.modules.get(item.__module__) for item in items if isinstance(item, types.FunctionType | type)]
    return list({m.__name__: m for m in [*items, *homes] if isinstance(m, types.ModuleType) and is_users(m)}.values())


def code_of(function: types.FunctionType) -> list[Any]:
    """A function's instructions, names and constants, without its docstring or its place in a file."""
    parts: list[Any] = []
    for code in codes(function.__code__):
        parts += [code.co_code, code.co_names]
        parts += [c for c in code.co_consts if isinstance(c, int | float | str | tuple) and c != function.__doc__]
    return parts


def of_function(rule: Rule, params: dict[str, Any]) -> str:
    """For a rule with no graph: its code, all that the code refers to, and its result on fixed inputs."""
    parts: list[Any] = []
    for item in reach(rule):
        if isinstance(item, types.FunctionType):
            parts += code_of(item)
        elif isinstance(item, int | float | str | np.ndarray):
            parts.append(np.asarray(item).tolist())
    with np.errstate(all="ignore"):
        result = rule(*sample_inputs(rule, (3,), 3, shared=True), Params(**params))
    return digest([parts, [f"{number:.6g}" for field in result for number in np.ravel(field)]])
