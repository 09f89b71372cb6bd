"""Hash an update rule, to tell whether it still computes what it did when a sweep's results were stored.

Stored sweeps resume only if their hashes are unchanged, so what goes into a hash, and in what order, must not change.
"""

import hashlib
import sys
import types
from collections.abc import Mapping
from typing import Any

import numpy as np

from offpol_agents.engine.graph.row_by_row import RowByRow, sample_inputs
from offpol_agents.engine.graph.tracing import Program
from offpol_agents.rules import Params, Rule
from offpol_agents.rules.base import Declared
from offpol_gym.conformance import references


def digest(value: object) -> str:
    """Return a short hash of a value's repr."""
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def of_program(program: Program) -> str:
    """Hash a rule by its traced graph."""
    return digest([program.general, program.off_target])


def of_function(rule: Rule, params: Mapping[str, Any]) -> str:
    """Hash a rule that has no graph: its code, all that the code refers to, and its result on fixed inputs."""
    contents: list[object] = []
    for item in _dependencies(rule, visited={}):
        if isinstance(item, types.FunctionType):
            contents += code_contents(item)
        elif isinstance(item, int | float | str | np.ndarray):
            contents.append(np.asarray(item).tolist())
    with np.errstate(all="ignore"):
        new_state = rule(*sample_inputs(rule, (3,), 3, shared=True), Params(**params))
    return digest([contents, [f"{number:.6g}" for field in new_state for number in np.ravel(field)]])


def code_contents(function: types.FunctionType) -> list[object]:
    """List a function's instructions, names and constants, without its docstring or its position in a file."""
    contents: list[object] = []
    for code in references.nested_code(function.__code__):
        contents += [code.co_code, code.co_names]
        contents += [
            constant
            for constant in code.co_consts
            if isinstance(constant, int | float | str | tuple) and constant != function.__doc__
        ]
    return contents


def user_modules(rule: Rule) -> list[types.ModuleType]:
    """List the user's modules that a rule depends on, which a cluster's workers can't be expected to have."""
    items = _dependencies(rule, visited={})
    definitions = [item for item in items if isinstance(item, types.FunctionType | type)]
    defining_modules = [sys.modules.get(definition.__module__) for definition in definitions]
    return list({module.__name__: module for module in _only_user_modules([*items, *defining_modules])}.values())


def _only_user_modules(items: list[object]) -> list[types.ModuleType]:
    return [item for item in items if isinstance(item, types.ModuleType) and references.is_user_module(item)]


def _dependencies(value: object, visited: dict[int, object]) -> list[object]:
    """List a value, and then depth first the user's functions, modules and constants that it refers to."""
    if id(value) in visited:
        return []
    children: list[object] = []
    if isinstance(value, RowByRow | Declared):
        children = [value.rule]
    elif isinstance(value, dict):
        children = list(value.values())
    elif isinstance(value, list | tuple):
        children = list(value)
    elif isinstance(value, types.FunctionType):
        is_the_rule = not visited  # which is looked into even if it is installed as a library
        if is_the_rule or not references.is_library_file(value.__code__.co_filename):
            children = _values_read_by(value)
    if not isinstance(value, RowByRow | Declared | int | float | str):
        visited[id(value)] = value
    return [value, *(dependency for child in children for dependency in _dependencies(child, visited))]


def _values_read_by(function: types.FunctionType) -> list[object]:
    """List a function's globals, closure and defaults, and the attributes that it names of the user's modules."""
    names = references.names_used(function)
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__defaults__, function.__kwdefaults__]
    modules = _only_user_modules(values)
    return values + [vars(module)[name] for module in modules for name in names if name in vars(module)]
