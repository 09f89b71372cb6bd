"""Tell whether an env, its predictions and its features have been edited, even where no sampled step shows it."""

import hashlib
import types
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.features import TileCoder
from offpol_agents.study.sweeps import fingerprint
from offpol_agents.study.sweeps.rollouts import references
from offpol_agents.study.sweeps.rollouts.snapshots import World, questions
from offpol_gym import Gaussian, LinearQuadraticTask, MultiCategorical, wrapper_utils

Outline = str | dict[str, "Outline"]


def outline(world: World) -> Outline:
    """The code and the numbers that the world is made of."""
    return _outline([*questions(world), *wrapper_utils.layers(world.env)], {})


def settled(before: Outline, after: Outline) -> Outline:
    """What two outlines agree on. Counters, logs and clocks differ between two equal runs, and so drop out."""
    if isinstance(before, dict) and isinstance(after, dict) and before.keys() == after.keys():
        return {key: settled(before[key], after[key]) for key in before}
    return before if before == after else "varies"


def _outline(value: Any, seen: dict[int, Any]) -> Outline:
    if isinstance(value, (*references.ATOMS, np.generic)):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, set | frozenset):
        return repr(sorted(repr(item) for item in value if isinstance(item, (*references.ATOMS, tuple))))
    if id(value) in seen:
        return "seen"
    if not isinstance(value, tuple):  # whether equal tuples are one object is up to Python
        seen[id(value)] = value
    found = {repr(key): _outline(part, seen) for key, part in _parts(value).items()}
    if isinstance(value, types.FunctionType) and references.is_users(value):
        found["code"] = repr(fingerprint.code_of(value))
    if isinstance(value, TileCoder):
        found["tiles"] = repr(value.digest)
    if isinstance(value, LinearQuadraticTask):
        found["task"] = value.fingerprint()
    if isinstance(value, Gaussian | MultiCategorical):
        found["distribution"] = repr(value)
    return found


def _parts(value: Any) -> dict[Any, Any]:
    parts = references.parts(value)
    if isinstance(value, gym.Wrapper) and wrapper_utils.is_known(value):
        return {}
    if isinstance(value, gym.Env):
        private = references.is_users(type(value))
        return {name: part for name, part in parts.items() if name != "render_mode" and (private or name[0] != "_")}
    return parts
