"""Find envs and learners by the short names that people type."""

import math
import re
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from offpol_agents.core.method import Method, method_of, suggestion
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.learners import LEARNERS
from offpol_agents.wrappers.log_learners import FROM_LOG
from offpol_gym import ALL_ENV_IDS, checks
from offpol_gym.rendering.names import printable

_ALIASES = {
    "pgtd": "proximalgtd",
    "pgtd2": "proximalgtd2",
    "tb": "treebackup",
    "gtb": "gradienttreebackup",
    "tdc": "gtd",
}
_DERIVED = ("psi_0", "psi_max")  # ABTD reads them from the task


def short_name(name: str) -> str:
    """`OffPolicy/FourRooms-v0`, `four-rooms` and `FourRooms` are all `fourrooms`."""
    return re.sub(r"^(offpol_gym:)?offpolicy/|-v0$|[-_ ]", "", name.lower())


def describe(name: str, params: Mapping[str, Any]) -> str:
    """A learner and its parameters, as in `GTD (alpha 2^-8, lam 0.9, eta 1)`."""
    usual = ("full", "excursion", math.inf, None)
    shown = {key: value for key, value in params.items() if value not in usual and key not in _DERIVED}
    settings = ", ".join(f"{key} {_spell(key, value)}" for key, value in shown.items())
    return printable(f"{name} ({settings})")


def _spell(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return {"alpha": "scheduled", "lam": "by state"}[key] if callable(value) else str(value)
    mantissa, exponent = math.frexp(value)
    return f"2^{exponent - 1}" if key == "alpha" and mantissa == 0.5 else f"{value:g}"


def find_env(name: str) -> str:
    """The id of a registered env. An exact id comes first, since a user's own may be one of our short names."""
    if name in gym.registry:
        return name
    ids = {short_name(env_id): env_id for env_id in ALL_ENV_IDS}
    if short_name(name) in ids:
        return ids[short_name(name)]
    raise ValueError(f"unknown env {name!r}. {suggestion(short_name(name), ids)}")


def make_registered(name: str, arguments: Mapping[str, Any]) -> gym.Env[Any, Any]:
    """`gym.make`, by any name that `find_env` knows, with a `ValueError` for an argument that the env lacks."""
    env_id, given = find_env(name), dict(arguments)
    if given.get("max_episode_steps") is not None:
        given["max_episode_steps"] = checks.integer("max_episode_steps", given["max_episode_steps"], 1)
    try:
        return gym.make(env_id, **given)
    except TypeError as error:
        if not given:
            raise
        raise ValueError(
            f"{env_id} can't be made with the arguments {', '.join(map(str, given))}: {error!s:.200}"
        ) from error


def find_learner(name: str) -> type[LearnerWrapper]:
    learners = {learner.__name__.lower(): learner for learner in LEARNERS}
    short = _ALIASES.get(short_name(name), short_name(name))
    for learner in FROM_LOG:
        if short == learner.__name__.lower():
            learner.method.require_online()
    if short not in learners:
        raise ValueError(f"unknown learner {name!r}. {suggestion(short, [cls.__name__ for cls in LEARNERS])}")
    return learners[short]


def find_method(learner: Any) -> Method:
    return method_of(find_learner(learner) if isinstance(learner, str) else learner)
