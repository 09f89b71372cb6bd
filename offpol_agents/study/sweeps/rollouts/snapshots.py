"""Freeze an env in mid-episode, and make any number of copies that go on from there.

`deepcopy` won't do. It makes an `EzPickle` env afresh, leaves functions looking at the original, and keeps the
generators. Pickling in memory lets us choose for each object, and is quicker to repeat.
"""

import copy
import io
import pickle
import random
import types
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from offpol_agents.features import Features
from offpol_agents.study.sweeps.rollouts import references
from offpol_gym import LinearQuadraticTask, wrapper_utils
from offpol_gym.base_env import RenderableEnv
from offpol_gym.distributions import Actions
from offpol_gym.predictions import PredictionWrapper
from offpol_gym.tabular.tables import Tables

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# These change no step, and a copy of them would open windows, write videos or repeat warnings.
_LEFT_OUT = (
    gym.wrappers.HumanRendering,
    gym.wrappers.RecordVideo,
    gym.wrappers.RenderCollection,
    gym.wrappers.PassiveEnvChecker,
)
_TABLES = ("P", "_arrivals", "_steps")  # of toy_text and TabularEnv: large, and never written to
_UNCHANGING = Tables | LinearQuadraticTask | Actions
_FIELDS = ("policy", "cumulant", "discount", "interest")


class World(NamedTuple):
    """These are copied together, since the features may look at the env."""

    env: wrapper_utils.Env
    features: Features | None


class _Shared(NamedTuple):
    """Marks a value that the copy gets as it is."""

    value: Any


def uncopyable(env: wrapper_utils.Env, reason: str) -> ValueError:
    return ValueError(f"rollouts start from copies of the env, and {env} can't be copied: {reason}")


def questions(world: World) -> list[Any]:
    """The features, the behaviour and the fields of each prediction."""
    found = [world.features]
    for layer in wrapper_utils.layers(world.env):
        if isinstance(layer, PredictionWrapper):
            found.append(vars(layer)["_chooser"].behavior)
            found += [getattr(prediction, name) for prediction in layer.predictions for name in _FIELDS]
    return found


class Snapshot:
    def __init__(self, data: bytes, outside: list[Any]) -> None:
        self._data = data
        self._outside = [copy.deepcopy(item) if isinstance(item, _GENERATORS) else item for item in outside]
        self._generators = [index for index, item in enumerate(outside) if isinstance(item, _GENERATORS)]

    @property
    def size(self) -> int:
        """In bytes."""
        return len(self._data)

    def restore(self, rng: np.random.Generator | None = None) -> World:
        """A new copy. It draws all its random numbers from `rng`, or else the ones that the original would."""
        outside = self._outside.copy()
        for index in self._generators:
            outside[index] = copy.deepcopy(outside[index]) if rng is None else _drawing_from(rng, outside[index])
        return _Reader(self._data, outside).load()


def _drawing_from(rng: np.random.Generator, old: Any) -> Any:
    if isinstance(old, np.random.Generator):
        return rng
    if isinstance(old, np.random.RandomState):
        return np.random.RandomState(rng.bit_generator)
    return type(old)(int(rng.integers(2**63)))


class _Reader(pickle.Unpickler):
    def __init__(self, data: bytes, outside: list[Any]) -> None:
        super().__init__(io.BytesIO(data))
        self._outside = outside

    def persistent_load(self, index: int) -> Any:
        return self._outside[index]


class Copier:
    """Takes snapshots of one world. Functions are shared with the copies, unless they look at the env."""

    def __init__(self, world: World) -> None:
        self.world, layers = world, wrapper_utils.layers(world.env)
        self._layers = {id(layer) for layer in layers}
        self._questions = {id(item) for item in questions(world) if callable(item)}
        known = [vars(layer) for layer in layers if wrapper_utils.is_known(layer)]
        self._tables = {id(state[name]) for state in known for name in _TABLES if name in state}
        # Gymnasium's own envs use pygame only to draw.
        self._only_draws = type(layers[0]).step.__module__.startswith("gymnasium.")
        self._owned: dict[int, Any] = {}
        self._verdicts: dict[int, tuple[Any, bool]] = {}
        self._owned = self._write().copied  # a first pass finds what belongs to the env
        self._verdicts.clear()

    def snapshot(self) -> Snapshot:
        writer = self._write()
        return Snapshot(writer.file.getvalue(), writer.outside)

    def _write(self) -> "_Writer":
        writer = _Writer(self)
        try:
            writer.dump(self.world)
        except Exception as error:  # a file, a lock or a simulator's handle, each with its own kind of error
            raise uncopyable(self.world.env, f"{error!s:.300}") from error
        return writer

    def looks_at_env(self, value: Any) -> bool:
        if id(value) not in self._verdicts:
            wanted = self._layers if isinstance(value, type) else self._owned
            self._verdicts[id(value)] = value, references.leads_to(value, wanted)
        return self._verdicts[id(value)][1]

    def shares(self, value: Any) -> bool:
        if isinstance(value, type):
            if self.looks_at_env(value):
                raise TypeError(
                    f"the class {value.__name__} refers to the env itself, so a copy would use the original"
                )
            return True
        if isinstance(value, types.FunctionType) or id(value) in self._questions:
            return not self.looks_at_env(value)
        package = type(value).__module__.partition(".")[0]
        if package == "torch" and type(value).__name__ == "Generator":
            raise TypeError("it has a torch.Generator, which rollouts can't reseed. Draw from self.np_random")
        constant = isinstance(value, types.ModuleType | np.dtype | EnvSpec | _UNCHANGING) or type(value) is object
        return constant or id(value) in self._tables or (package == "pygame" and self._only_draws)


class _Writer(pickle.Pickler):
    def __init__(self, copier: Copier) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, pickle.HIGHEST_PROTOCOL)
        self.outside: list[Any] = []  # generators, and what is shared
        self.copied: dict[int, Any] = {}
        self._copier = copier
        self._places: dict[int, int] = {}

    def persistent_id(self, value: Any) -> int | None:
        if type(value) in references.ATOMS or type(value) is tuple:
            return None
        if isinstance(value, _Shared):
            value = value.value
        elif isinstance(value, _GENERATORS):
            self.copied[id(value)] = value
        elif not self._copier.shares(value):
            self.copied[id(value)] = value
            return None
        if id(value) not in self._places:
            self._places[id(value)] = len(self.outside)
            self.outside.append(value)
        return self._places[id(value)]

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, types.FunctionType):
            found = references.variables(value)
            moved = {place: item for place, item in found.items() if self._copier.looks_at_env(item)}
            for kind, name in moved:
                if kind == "module":
                    raise TypeError(f"{value.__name__} reads {name}, so a copy would look at the original")
            return _blank_function, (_Shared(value), list(moved)), moved, None, None, _fill_function
        if type(value) in _LEFT_OUT:
            return _unchanged, (value.env,)
        if isinstance(value, gym.Env) and not _pickles_itself(value):
            return _blank_env, (type(value),), _quiet_state(value), None, None, _fill_env
        return NotImplemented


def _pickles_itself(env: wrapper_utils.Env) -> bool:
    """Its author knows best what to leave out. Whether that keeps the state is checked afterwards."""
    method = type(env).__getstate__
    return isinstance(method, types.FunctionType) and references.is_users(method)


def _quiet_state(env: wrapper_utils.Env) -> dict[str, Any]:
    """The attributes of a copy that opens no window and writes no log."""
    state = dict(vars(env))
    for name in ("action_space", "observation_space"):
        if isinstance(space := getattr(type(env), name, None), gym.Space):  # a run seeds it, so it can't be shared
            state.setdefault(name, space)
    if state.get("render_mode") == "human":
        state["render_mode"] = None
    if wrapper_utils.is_known(env) or isinstance(env, RenderableEnv):
        state |= {name: None for name in ("_viewer", "opens_window", "results_writer") if name in state}
    return state


def _unchanged(value: Any) -> Any:
    return value


def _blank_env(kind: type) -> Any:
    return object.__new__(kind)


def _fill_env(env: wrapper_utils.Env, state: dict[str, Any]) -> None:
    vars(env).update(state)


def _blank_function(old: types.FunctionType, moved: list[tuple[str, Any]]) -> types.FunctionType:
    cells = tuple(types.CellType() if ("cell", i) in moved else cell for i, cell in enumerate(old.__closure__ or ()))
    new = types.FunctionType(old.__code__, dict(old.__globals__), old.__name__, old.__defaults__, cells)
    new.__kwdefaults__ = old.__kwdefaults__
    return new


def _fill_function(function: Any, moved: dict[tuple[str, Any], Any]) -> None:
    for (kind, place), value in moved.items():
        if kind == "cell":
            function.__closure__[place].cell_contents = value
        elif kind == "global":
            function.__globals__[place] = value
        else:
            setattr(function, place, value)
