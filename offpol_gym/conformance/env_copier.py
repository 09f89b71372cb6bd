"""Copy an env, even in mid-episode, so that the copy can be stepped without any effect on the original.

`copy.deepcopy` can't do this. It rebuilds an `EzPickle` env from its constructor's arguments, leaves closures reading
the original env, and gives every copy the same random numbers. So envs are pickled in memory, which lets us decide
object by object what is copied and what is shared, and is quicker to repeat.

There are two ways in:

- `EnvCopier` takes snapshots for rollouts. These must be exact, so it raises an error at whatever it can't copy.
- `copy_for_testing` makes the copy that a conformance test steps. It puts a mock in place of whatever it can't copy,
  such as an open file, since the test itself notices if that changes what the env does.
"""

import copy
import io
import pickle
import random
import types
import weakref
from collections.abc import Container, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from offpol_gym import wrapper_utils
from offpol_gym.conformance import references
from offpol_gym.conformance.references import VariableKey
from offpol_gym.distributions import Actions
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.tabular.tables import Tables
from offpol_gym.wrapper_utils import Env

Root = TypeVar("Root")
Reduction = tuple[Any, ...]  # how to rebuild an object, as `__reduce__` returns it

_GENERATOR_TYPES = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
_CONSTANT_TYPES = (types.ModuleType, np.dtype, EnvSpec, Tables, LinearQuadraticTask, Actions)
# These change no step, and a copy of them would open windows, write videos or repeat warnings.
_OMITTED_WRAPPERS = (
    gym.wrappers.HumanRendering,
    gym.wrappers.RecordVideo,
    gym.wrappers.RenderCollection,
    gym.wrappers.PassiveEnvChecker,
)
# The lookup tables of the toy_text envs and of `TabularEnv`. They are large, and the envs never write to them.
_TABLE_ATTRIBUTES = ("P", "_arrivals", "_steps")
# The window of this package's envs, and the log file of Stable-Baselines3's `Monitor`.
_OUTPUT_ATTRIBUTES = ("_viewer", "opens_window", "results_writer")


class _Shared(NamedTuple):
    """Marks a value that the copy receives as it is."""

    value: object


class Snapshot(Generic[Root]):
    """A frozen state of an env, from which any number of independent copies can be made.

    Args:
        data: the pickle.
        external: the objects that the pickle refers to by index, which are the shared ones and the random generators.
    """

    def __init__(self, data: bytes, external: list[object]) -> None:
        self._data = data
        self._external = [copy.deepcopy(item) if isinstance(item, _GENERATOR_TYPES) else item for item in external]
        self._generator_indices = [index for index, item in enumerate(external) if isinstance(item, _GENERATOR_TYPES)]

    @property
    def size(self) -> int:
        """The size of the pickle, in bytes."""
        return len(self._data)

    def restore(self, rng: np.random.Generator | None = None) -> Root:
        """Make a new copy. It draws its random numbers from `rng`, or by default those that the original would."""
        external = self._external.copy()
        for index in self._generator_indices:
            original = external[index]
            external[index] = copy.deepcopy(original) if rng is None else _generator_driven_by(rng, original)
        return _Unpickler(self._data, external).load()


def _generator_driven_by(rng: np.random.Generator, original: object) -> object:
    """Make a generator of the same kind as `original`, whose random numbers come from `rng`."""
    if isinstance(original, np.random.Generator):
        return rng
    if isinstance(original, np.random.RandomState):
        return np.random.RandomState(rng.bit_generator)
    generator_class: type = type(original)
    return generator_class(int(rng.integers(2**63)))


class EnvCopier(Generic[Root]):
    """Takes exact snapshots of one env.

    Classes, constants and functions are shared between the original and its copies. The exception is a function that
    reads the env, such as `lambda r: r - env.unwrapped.s`, which is rebuilt to read the copy.

    Args:
        env: the env, with its wrappers.
        root: what a snapshot restores. It is the env, or an object that holds the env and whatever else reads it.
        treat_as_functions: callable objects that are shared too, unless they read the env.

    Raises:
        Exception: if something can't be copied. A file, a lock and a simulator's handle each raise their own kind.
    """

    def __init__(self, env: Env, root: Root, treat_as_functions: Iterable[object] = ()) -> None:
        layers = wrapper_utils.layers(env)
        self._root = root
        self._layers = {id(layer): layer for layer in layers}
        self._callable_ids = {id(item) for item in treat_as_functions}
        self._table_ids = {
            id(vars(layer)[name])
            for layer in layers
            for name in _TABLE_ATTRIBUTES
            if name in vars(layer) and wrapper_utils.is_known_to_conform(layer)
        }
        # Gymnasium's own envs use pygame only to render. Another env might keep its state in pygame's objects.
        self._shares_pygame = type(layers[0]).step.__module__.startswith("gymnasium.")

        # Both map ids to objects, which keeps the objects alive so that their ids are not reused.
        self._env_objects: dict[int, object] = {}
        self._reads_env_cache: dict[int, tuple[object, bool]] = {}
        self._env_objects = self._find_env_objects()
        self._reads_env_cache.clear()

    def snapshot(self) -> Snapshot[Root]:
        """Freeze the env's present state."""
        return _Pickler(self).snapshot_of(self._root)

    def shares(self, value: object) -> bool:
        """Whether the copies use this very object, and not a copy of it."""
        if isinstance(value, type):
            if self._reads_env(value):
                raise TypeError(
                    f"the class {value.__name__} refers to the env itself, so a copy would use the original"
                )
            return True
        if isinstance(value, types.FunctionType) or id(value) in self._callable_ids:
            return not self._reads_env(value)
        package = type(value).__module__.partition(".")[0]
        if package == "torch" and type(value).__name__ == "Generator":
            raise TypeError("it has a torch.Generator, which rollouts can't reseed. Draw from self.np_random")
        return _is_constant(value) or id(value) in self._table_ids or (package == "pygame" and self._shares_pygame)

    def reduce(self, value: object) -> Reduction | None:
        """Say how to rebuild a function or an env. None leaves the value to pickle's usual rules."""
        if isinstance(value, types.FunctionType):
            variables = self._variables_to_copy(value)
            return _new_function, (_Shared(value), list(variables)), variables, None, None, _set_function_variables
        if isinstance(value, gym.Wrapper) and self._omits(value):
            return _identity, (value.env,)
        if isinstance(value, gym.Env) and (attributes := self._attributes_to_copy(value)) is not None:
            return _new_env, (type(value),), attributes, None, None, _set_env_attributes
        return None

    def _find_env_objects(self) -> dict[int, object]:
        """Find the objects that make up the env, which are those that a first pass copies."""
        pickler = _Pickler(self)
        pickler.dump(self._root)
        return pickler.copied

    def _reads_env(self, value: object) -> bool:
        """Whether the value refers to any part of the env. A class counts only if it refers to a whole layer."""
        if id(value) not in self._reads_env_cache:
            targets = self._layers if isinstance(value, type) else self._env_objects
            self._reads_env_cache[id(value)] = (value, references.refers_to_any(value, targets))
        _, reads_env = self._reads_env_cache[id(value)]
        return reads_env

    def _variables_reading_env(self, function: types.FunctionType) -> dict[VariableKey, object]:
        return {key: value for key, value in references.function_variables(function).items() if self._reads_env(value)}

    def _variables_to_copy(self, function: types.FunctionType) -> dict[VariableKey, object]:
        variables = self._variables_reading_env(function)
        for scope, name in variables:
            if scope == "module":
                raise TypeError(f"{function.__name__} reads {name}, so a copy would look at the original")
        return variables

    def _omits(self, wrapper: Env) -> bool:
        return type(wrapper) in _OMITTED_WRAPPERS

    def _attributes_to_copy(self, env: Env) -> dict[str, object] | None:
        """Return None for an env with a `__getstate__` of the user's, who knows best what to leave out."""
        getstate = type(env).__getstate__
        if isinstance(getstate, types.FunctionType) and references.is_user_defined(getstate):
            return None
        return _attributes_without_output(env)


def copy_for_testing(env: Env) -> Env:
    """Make a copy that shares no state with the env, renders nothing, and writes to none of the env's open files.

    Raises:
        TypeError: if a layer's `step` or `reset` has been replaced by a function.
    """
    for layer in wrapper_utils.layers(env):
        for name in ("step", "reset"):
            if name in vars(layer) and not isinstance(vars(layer)[name], types.MethodType):
                raise TypeError(f"its {name} has been replaced by a function, which would act on the original")
    env_copy = _MockingCopier(env).snapshot().restore()
    vars(env_copy.unwrapped).update(render_mode=None, opens_window=False)
    return env_copy


class _MockingCopier(EnvCopier[Env]):
    """A copier that refuses nothing. An attribute of a layer that can't be copied is replaced, whole, by a mock."""

    def __init__(self, env: Env) -> None:
        super().__init__(env, env)
        self._substitutes: dict[int, _Shared] = {}  # by the id of the attribute's value
        for layer in self._layers.values():
            if self._omits(layer):
                continue
            for value in _attributes_without_output(layer).values():
                if not self._can_copy(value):
                    self._substitutes[id(value)] = _Shared(_substitute_for(value))

    def shares(self, value: object) -> bool:
        """Lookup tables are copied too, since an unknown wrapper may write to them."""
        if isinstance(value, types.FunctionType):
            return not self._reads_env(value)
        return isinstance(value, type | weakref.ref) or _is_constant(value)

    def reduce(self, value: object) -> Reduction | None:
        reduction = super().reduce(value)
        if reduction is None and hasattr(type(value), "__deepcopy__"):  # such an object may not be picklable
            return copy.deepcopy, (_Shared(value),)
        return reduction

    def _can_copy(self, value: object) -> bool:
        try:
            _Pickler(self, also_shared=self._layers).snapshot_of(value).restore()
        except Exception:  # a file, a lock or a window, each with its own kind of error
            return False
        return True

    def _find_env_objects(self) -> dict[int, object]:
        return dict(self._layers)

    def _variables_to_copy(self, function: types.FunctionType) -> dict[VariableKey, object]:
        variables = self._variables_reading_env(function)
        return {(scope, name): value for (scope, name), value in variables.items() if scope != "module"}

    def _omits(self, wrapper: Env) -> bool:
        return isinstance(wrapper, _OMITTED_WRAPPERS) and wrapper_utils.is_known_to_conform(wrapper)

    def _attributes_to_copy(self, env: Env) -> dict[str, object]:
        attributes = _attributes_without_output(env)
        return {name: self._substitutes.get(id(value), value) for name, value in attributes.items()}


def _substitute_for(value: object) -> object:
    """Return a mock for an object that can't be copied. A function is kept, since its results matter."""
    from unittest.mock import MagicMock

    return value if isinstance(value, types.FunctionType) else MagicMock()


def _is_constant(value: object) -> bool:
    is_sentinel = type(value) is object
    return is_sentinel or isinstance(value, _CONSTANT_TYPES)


def _attributes_without_output(env: Env) -> dict[str, object]:
    """Return the attributes for a copy that opens no window and writes no log."""
    attributes = dict(vars(env))
    for name in ("action_space", "observation_space"):
        class_space = getattr(type(env), name, None)
        if isinstance(class_space, gym.Space):  # a run seeds the space, so the copy needs its own
            attributes.setdefault(name, class_space)
    if attributes.get("render_mode") == "human":
        attributes["render_mode"] = None
    is_built_in_env = not isinstance(env, gym.Wrapper) and wrapper_utils.built_in_class(env) is not None
    if is_built_in_env or wrapper_utils.is_known_to_conform(env):
        attributes |= {name: None for name in _OUTPUT_ATTRIBUTES if name in attributes}
    return attributes


class _Pickler(pickle.Pickler):
    """Pickles by a copier's rules. Shared objects and random generators stay outside the pickle.

    Attributes:
        copied: each object that is not shared, by its id.
    """

    def __init__(self, copier: EnvCopier[Any], also_shared: Container[int] = ()) -> None:
        self._file = io.BytesIO()
        super().__init__(self._file, pickle.HIGHEST_PROTOCOL)
        self.copied: dict[int, object] = {}
        self._copier = copier
        self._also_shared = also_shared
        self._external: list[object] = []
        self._external_index: dict[int, int] = {}  # by id

    def snapshot_of(self, root: Root) -> Snapshot[Root]:
        self.dump(root)
        return Snapshot(self._file.getvalue(), self._external)

    def persistent_id(self, value: object) -> int | None:
        """Return the value's index among the external objects, or None if it goes into the pickle."""
        if type(value) in references.ATOMIC_TYPES or type(value) is tuple:
            return None
        if isinstance(value, _Shared):
            value = value.value
        elif isinstance(value, _GENERATOR_TYPES):
            self.copied[id(value)] = value  # by the snapshot, which can also reseed it
        elif id(value) not in self._also_shared and not self._copier.shares(value):
            self.copied[id(value)] = value
            return None
        if id(value) not in self._external_index:
            self._external_index[id(value)] = len(self._external)
            self._external.append(value)
        return self._external_index[id(value)]

    def reducer_override(self, value: object) -> Any:
        return self._copier.reduce(value) or NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, external: list[object]) -> None:
        super().__init__(io.BytesIO(data))
        self._external = external

    def persistent_load(self, index: int) -> object:
        return self._external[index]


# The unpickler calls the functions below. Each object is made empty and filled in later, so that cycles can be copied.


def _identity(env: Env) -> Env:
    return env


def _new_env(cls: type[Env]) -> Env:
    return object.__new__(cls)


def _set_env_attributes(env: Env, attributes: dict[str, object]) -> None:
    vars(env).update(attributes)


def _new_function(original: types.FunctionType, copied_keys: list[VariableKey]) -> types.FunctionType:
    """Make a function with the same code, with globals of its own and an empty cell for each copied variable."""
    cells = tuple(
        types.CellType() if ("cell", index) in copied_keys else cell
        for index, cell in enumerate(original.__closure__ or ())
    )
    own_globals = dict(original.__globals__)
    function = types.FunctionType(original.__code__, own_globals, original.__name__, original.__defaults__, cells)
    function.__kwdefaults__ = original.__kwdefaults__
    return function


def _set_function_variables(function: types.FunctionType, variables: dict[VariableKey, object]) -> None:
    for (scope, key), value in variables.items():
        if scope == "cell":
            assert function.__closure__ is not None
            function.__closure__[key].cell_contents = value
        elif scope == "global":
            function.__globals__[key] = value
        else:
            setattr(function, key, value)
