"""Check what `info` says, and put it in the form that a learner takes."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.trace_store import Position
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.contract import STEP_KEYS
from offpol_gym.predictions.policies import importance_ratios

NO_CONTRACT = "Use an OffPolicy/ env, or wrap yours in offpol_gym.PredictionWrapper"

Info = Mapping[str, Any]


def require(info: Info, keys: tuple[str, ...]) -> None:
    if not all(map(info.__contains__, keys)):
        missing = [key for key in keys if key not in info]
        raise ValueError(f"env does not follow the info contract: info lacks {', '.join(missing)}. {NO_CONTRACT}")


def state_of(info: Info) -> int | None:
    """The state's number, if there is one. Other envs use the same key for anything."""
    state = info.get("state")
    return int(state) if isinstance(state, int | np.integer) else None


def position(core: LinearModel, obs: Any, info: Info, behavior: Any, targets: Any) -> Position:
    """The state just reached, with its checked policies. The first state gives the learner its shape."""
    x = core.encode(obs)
    count = count_of(core, info)
    interest = signals.column("interest", info["interest"], count, core.names)
    if core.shape is None:
        core.allocate(count, len(x))
    state = state_of(info)
    if state is None:
        state = int(obs) if isinstance(obs, int | np.integer) else 0
    return Position(x, interest, behavior, targets, state)


def count_of(core: LinearModel, info: Info) -> int:
    return core.shape[0] if core.shape else max(1, np.size(info["interest"]))


def target_table(info: Info, count: int, actions: int) -> Array:
    targets = checks.array("target_policies", info["target_policies"])
    if targets.shape[-1:] != (actions,) or not targets.size or not checks.within(targets, 0, math.inf):
        raise ValueError(f"target_policies must hold {actions} probabilities a row, not NaN or logs, got {targets}")
    if targets.size != count * actions:
        raise ValueError(f"target_policies must have shape ({count}, {actions}), got {targets.shape}")
    return targets.reshape(count, actions)


def step(core: LinearModel, here: Position, info: Info, terminated: bool, b: float | None) -> Array:
    """The signals of the step just taken. `b` replaces the stated probability."""
    require(info, STEP_KEYS)
    given = {name: info[name] for name in ("target_probs", "discounts", "cumulants")} | {"interest": here.interest}
    if b is not None:
        return signals.table(given, b, terminated, len(here.interest), core.names)
    b = checks.number("behavior_prob (a probability, not its log)", info["behavior_prob"], 0, 1)
    now = signals.table(given, b, terminated, len(here.interest), core.names)
    rho, ratios = checks.array("rho", info["rho"]), importance_ratios(now[signals.PI], b)
    if not close(rho, ratios, 1e-4):
        raise ValueError(f"rho must be target_probs / behavior_prob, which is {ratios}, got {rho}")
    return now


def close(given: Any, expected: Array, tolerance: float = 1e-6) -> bool:
    """Equal but for rounding, such as a cast to float32."""
    given = np.asarray(given)
    if given.shape != expected.shape:
        return False
    return given.tobytes() == expected.tobytes() or bool(np.allclose(given, expected, tolerance, 0))
