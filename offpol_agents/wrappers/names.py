"""Find envs and learners by the short names that people type, and describe a learner in one line."""

import math
import re
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from offpol_agents.core.method import Method, method_of, suggestion
from offpol_agents.sources.env_handle import Env
from offpol_agents.sources.learner_mixin import LearnerClass
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.learners import LEARNERS
from offpol_agents.wrappers.log_learners import LOG_LEARNERS
from offpol_gym import ALL_ENV_IDS, checks
from offpol_gym.rendering.escaping import printable

_LEARNER_ALIASES = {
    "pgtd": "proximalgtd",
    "pgtd2": "proximalgtd2",
    "tb": "treebackup",
    "gtb": "gradienttreebackup",
    "tdc": "gtd",
}

# `describe` leaves these out.
_USUAL_VALUES = ("full", "excursion", math.inf, None)
_DERIVED_PARAMETERS = ("psi_0", "psi_max")  # ABTD reads them from the task

_FUNCTION_LABELS = {"alpha": "scheduled", "lam": "by state"}  # for a parameter whose value is a function


def short_name(name: str) -> str:
    """Normalize a name for lookup. `OffPolicy/FourRooms-v0`, `four-rooms` and `FourRooms` all become `fourrooms`."""
    return re.sub(r"^(offpol_gym:)?offpolicy/|-v0$|[-_ ]", "", name.lower())


def describe(name: str, params: Mapping[str, object]) -> str:
    """Describe a learner and its parameters in one line, as in `GTD (alpha 2^-8, lam 0.9, eta 1)`."""
    settings = [
        f"{parameter} {_format_value(parameter, value)}"
        for parameter, value in params.items()
        if value not in _USUAL_VALUES and parameter not in _DERIVED_PARAMETERS
    ]
    return printable(f"{name} ({', '.join(settings)})")


def _format_value(parameter: str, value: object) -> str:
    if callable(value):
        return _FUNCTION_LABELS[parameter]
    if not isinstance(value, float):
        return str(value)
    mantissa, exponent = math.frexp(value)
    if parameter == "alpha" and mantissa == 0.5:  # a power of two
        return f"2^{exponent - 1}"
    return f"{value:g}"


def find_env(name: str) -> str:
    """Find a registered env's id, from that id or a built-in env's short name.

    An exact id comes first, since the id of a user's own env may be one of the short names.
    """
    if name in gym.registry:
        return name
    ids_by_short_name = {short_name(env_id): env_id for env_id in ALL_ENV_IDS}
    key = short_name(name)
    if key not in ids_by_short_name:
        raise ValueError(f"unknown env {name!r}. {suggestion(key, ids_by_short_name)}")
    return ids_by_short_name[key]


def make_registered(name: str, arguments: Mapping[str, Any]) -> Env:
    """Call `gym.make` with any name that `find_env` knows. An argument that the env lacks raises `ValueError`."""
    env_id = find_env(name)
    arguments = dict(arguments)
    if arguments.get("max_episode_steps") is not None:
        arguments["max_episode_steps"] = checks.integer("max_episode_steps", arguments["max_episode_steps"], 1)
    try:
        return gym.make(env_id, **arguments)
    except TypeError as error:
        if not arguments:
            raise
        raise ValueError(
            f"{env_id} can't be made with the arguments {', '.join(map(str, arguments))}: {error!s:.200}"
        ) from error


def find_learner(name: str) -> type[LearnerWrapper]:
    """Find a built-in online learner's class from its name, in any letter case, or from an alias such as `tdc`."""
    key = short_name(name)
    key = _LEARNER_ALIASES.get(key, key)
    for log_learner in LOG_LEARNERS:
        if key == log_learner.__name__.lower():
            log_learner.method.require_online()  # raises, and says how to use it
    for learner in LEARNERS:
        if key == learner.__name__.lower():
            return learner
    raise ValueError(f"unknown learner {name!r}. {suggestion(key, [learner.__name__ for learner in LEARNERS])}")


def find_method(learner: str | LearnerClass | Method) -> Method:
    """Find the `Method` of an online learner, given its name or its class."""
    return method_of(find_learner(learner) if isinstance(learner, str) else learner)
