"""Find envs and learners by the short names that people type."""

import math
import re
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from offpol_agents.core.method import Method, method_of, suggestion
from offpol_agents.wrappers.base import LearnerWrapper
from offpol_agents.wrappers.learners import LEARNERS
from offpol_gym import ENV_IDS

_ALIASES = {"pgtd": "proximalgtd", "pgtd2": "proximalgtd2", "tb": "treebackup", "tdc": "gtd"}


def short_name(name: str) -> str:
    """`OffPolicy/FourRooms-v0`, `four-rooms` and `FourRooms` are all `fourrooms`."""
    return re.sub(r"^(offpol_gym:)?offpolicy/|-v0$|[-_ ]", "", name.lower())


def describe(name: str, params: Mapping[str, Any]) -> str:
    """A learner and its parameters, as in `GTD (alpha 2^-8, lam 0.9, eta 1)`."""
    usual = ("full", "excursion", math.inf)
    shown = {key: value for key, value in params.items() if value not in usual and not key.startswith("psi_")}
    return f"{name} ({', '.join(f'{key} {_spell(key, value)}' for key, value in shown.items())})"


def _spell(key: str, value: Any) -> str:
    if not isinstance(value, float):
        return "scheduled" if callable(value) else str(value)
    mantissa, exponent = math.frexp(value)
    return f"2^{exponent - 1}" if key == "alpha" and mantissa == 0.5 else f"{value:g}"


def find_env(name: str) -> str:
    """The id of a registered env."""
    ids = {short_name(env_id): env_id for env_id in ENV_IDS}
    if short_name(name) in ids:
        return ids[short_name(name)]
    if name in gym.registry:
        return name
    raise ValueError(f"unknown env {name!r}. {suggestion(short_name(name), ids)}")


def find_learner(name: str) -> type[LearnerWrapper]:
    learners = {learner.__name__.lower(): learner for learner in LEARNERS}
    short = _ALIASES.get(short_name(name), short_name(name))
    if short not in learners:
        raise ValueError(f"unknown learner {name!r}. {suggestion(short, [cls.__name__ for cls in LEARNERS])}")
    return learners[short]


def find_method(learner: Any) -> Method:
    return method_of(find_learner(learner) if isinstance(learner, str) else learner)
