"""Describe the code and data of an env, its GVFs and its features, for the hash in a sweep's manifest.

This notices an edit even where no sampled step shows it. Stored sweeps resume only if their hash is unchanged, so
the text of a description must not change.
"""

import hashlib
import types
from typing import Any

import gymnasium as gym
import numpy as np

from offpol_agents.features import TileCoder
from offpol_agents.study.sweeps import rule_hash
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures, gvf_definitions
from offpol_gym import Gaussian, LinearQuadraticTask, MultiCategorical, wrapper_utils
from offpol_gym.conformance import references

Description = str | dict[str, "Description"]


def describe(env_with_features: EnvWithFeatures) -> Description:
    """Describe all the code and numbers that the env, its GVFs and its features refer to, as a tree of text."""
    return _describe([*gvf_definitions(env_with_features), *wrapper_utils.layers(env_with_features.env)], visited={})


def stable_part(first: Description, second: Description) -> Description:
    """Keep what the descriptions after two equal runs agree on. That drops counters, logs and clocks."""
    if isinstance(first, dict) and isinstance(second, dict) and first.keys() == second.keys():
        return {key: stable_part(first[key], second[key]) for key in first}
    return first if first == second else "varies"


def _describe(value: object, visited: dict[int, object]) -> Description:
    if isinstance(value, (*references.ATOMIC_TYPES, np.generic)):
        return repr(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return f"{value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    if isinstance(value, set | frozenset):
        return repr(sorted(repr(item) for item in value if isinstance(item, (*references.ATOMIC_TYPES, tuple))))
    if id(value) in visited:
        return "seen"
    if not isinstance(value, tuple):  # whether equal tuples are one object is up to Python
        visited[id(value)] = value

    description = {repr(key): _describe(referent, visited) for key, referent in _relevant_referents(value).items()}
    if isinstance(value, types.FunctionType) and references.is_user_defined(value):
        description["code"] = repr(rule_hash.code_contents(value))
    if isinstance(value, TileCoder):
        description["tiles"] = repr(value.digest)
    if isinstance(value, LinearQuadraticTask):
        description["task"] = value.fingerprint()
    if isinstance(value, Gaussian | MultiCategorical):
        description["distribution"] = repr(value)
    return description


def _relevant_referents(value: object) -> dict[Any, object]:
    """Leave out what can't change a step: known wrappers, the render mode, and a library env's private attributes."""
    if isinstance(value, gym.Wrapper) and wrapper_utils.is_known_to_conform(value):
        return {}
    referents = references.referents(value)
    if not isinstance(value, gym.Env):
        return referents
    include_private = references.is_user_defined(type(value))
    return {
        name: referent
        for name, referent in referents.items()
        if name != "render_mode" and (include_private or not name.startswith("_"))
    }
