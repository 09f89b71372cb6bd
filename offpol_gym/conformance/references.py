"""Find the objects that a user's functions, classes and envs refer to.

The env copier uses this to tell which functions read the env, and sweeps use it to hash a user's code. The keys that
`function_variables` and `referents` return are part of those stored hashes, so they must not change.
"""

import dis
import functools
import sys
import sysconfig
import types
from collections.abc import Container, Hashable, Iterator
from typing import Any

import gymnasium as gym

from offpol_gym.predictions import Prediction, PredictionSet

ATOMIC_TYPES = (bool, int, float, complex, str, bytes, types.NoneType)
_LIBRARY_FOLDERS = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_CachedFunction: Any = type(functools.cache(print))

# Where a variable is found: ("cell", index), ("attribute", name), ("global", name) or ("module", "module.name").
VariableKey = tuple[str, Any]


def is_library_file(path: str) -> bool:
    """Whether a source file belongs to the standard library or to an installed package."""
    return path.startswith(_LIBRARY_FOLDERS)


def is_user_module(module: types.ModuleType) -> bool:
    """Whether a module has a source file, and belongs neither to an installed library nor to this project."""
    file = getattr(module, "__file__", None)
    return bool(file) and not is_library_file(str(file)) and not module.__name__.startswith("offpol_")


def is_user_defined(definition: type | types.FunctionType) -> bool:
    """Whether a function or class is defined in a user's module, or in a notebook, which has no file."""
    module = sys.modules.get(definition.__module__)
    return module is None or module.__name__ == "__main__" or is_user_module(module)


def nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all the functions and comprehensions inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from nested_code(constant)


def names_used(function: types.FunctionType) -> list[str]:
    """List the names of the globals and attributes that appear in a function's code."""
    return [name for code in nested_code(function.__code__) for name in code.co_names]


@functools.lru_cache(maxsize=4096)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    """List the globals that the code loads. `co_names` won't do, since it mistakes `self.env` for a global `env`."""
    instructions = (instruction for inner in nested_code(code) for instruction in dis.get_instructions(inner))
    names = (instruction.argval for instruction in instructions if instruction.opname == "LOAD_GLOBAL")
    return tuple(dict.fromkeys(names))


def function_variables(function: types.FunctionType) -> dict[VariableKey, object]:
    """Return what a function can read besides its arguments.

    That is its closure and its defaults. For a user's function it is also the globals that it loads, and the attributes
    that it names of the user's modules.
    """
    variables: dict[VariableKey, object] = {}
    for index, cell in enumerate(function.__closure__ or ()):
        try:
            variables["cell", index] = cell.cell_contents
        except ValueError:  # the variable has not been assigned yet
            continue
    for name in ("__defaults__", "__kwdefaults__"):
        variables["attribute", name] = getattr(function, name)
    if not is_user_defined(function):
        return variables

    for name in _global_names(function.__code__):
        if name in function.__globals__:
            variables["global", name] = function.__globals__[name]
    modules = [value for value in variables.values() if isinstance(value, types.ModuleType) and is_user_module(value)]
    for module in modules:
        for name in names_used(function):
            if name in vars(module):
                variables["module", f"{module.__name__}.{name}"] = vars(module)[name]
    return variables


def referents(value: object) -> dict[Any, object]:
    """Return the objects that a value refers to directly, each under a key that says where.

    A library's objects are not looked into, except for envs and the standard containers and function wrappers.
    """
    if isinstance(value, types.FunctionType):
        return function_variables(value)
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return {"self": value.__self__, "function": getattr(value, "__func__", None)}
    if isinstance(value, functools.partial):
        return {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, property):
        return {"function": value.fget}
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, dict):
        # The repr of any other key may hold a memory address, so its position stands for it.
        return {
            key if isinstance(key, ATOMIC_TYPES) else (position,): item
            for position, (key, item) in enumerate(value.items())
        }
    if isinstance(value, type):
        return _user_defined_members(value)
    if isinstance(value, gym.Env | Prediction | PredictionSet | types.SimpleNamespace) or is_user_defined(type(value)):
        return {**getattr(value, "__dict__", {}), "__class__": type(value)}
    if isinstance(value, staticmethod | classmethod | _CachedFunction):
        return {"function": value.__wrapped__}
    return {}


def _user_defined_members(cls: type) -> dict[Hashable, object]:
    """Return the methods and class attributes that the user wrote, in this class and its bases."""
    bases = [base for base in reversed(cls.__mro__) if is_user_defined(base)]
    members = {(base.__name__, name): member for base in bases for name, member in vars(base).items()}
    return {
        (base_name, name): member
        for (base_name, name), member in members.items()
        if callable(member) or not name.startswith("__")
    }


def refers_to_any(value: object, target_ids: Container[int]) -> bool:
    """Whether the value is, or refers at any depth to, an object with one of these ids."""
    visited: dict[int, object] = {}  # keeps each object alive, so that its id is not reused
    pending = [value]
    while pending:
        item = pending.pop()
        if id(item) in target_ids:
            return True
        if not isinstance(item, ATOMIC_TYPES) and id(item) not in visited:
            visited[id(item)] = item
            pending += referents(item).values()
    return False
