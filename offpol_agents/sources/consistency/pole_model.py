"""Compare what reaches a learner with what the pole's task says must happen."""

import math
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position
from offpol_agents.sources.info_fields import Info
from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.pole import LinearPolicy
from offpol_gym.quadratic.task import ROUNDING, LinearQuadraticTask

State = tuple[float, float]


def _state_in(info: Info) -> State | None:
    state = info.get("state")
    return (state.item(0), state.item(1)) if isinstance(state, np.ndarray) and state.shape == (2,) else None


def _near(given: float, expected: float) -> bool:
    return math.isclose(given, expected, rel_tol=1e-5, abs_tol=1e-7)


def _is_policy(given: BoundDistribution, policy: LinearPolicy, state: State) -> bool:
    if not isinstance(given, Gaussian):
        return False
    mean, std = given.parameters
    return _near(mean.item(0), policy.mean(*state)) and _near(std.item(0), policy.std)


class PoleModelCheck:
    """Each `objection` method says what a wrapper has changed, if anything, and allows for rounding."""

    def __init__(self, task: LinearQuadraticTask) -> None:
        self._task = task
        self._states: dict[int, State] = {}  # where each env_index stands

    def arrival_mismatch(self, env_index: int, obs: Any, info: Info, position: Position) -> str | None:
        """The behaviour may differ: the true values don't depend on it."""
        state = _state_in(info)
        if state is None:
            return 'info["state"]'
        self._states[env_index] = state
        given, expected = np.ravel(obs).tolist(), polynomials.monomials_at(*state)
        if given != expected and not (len(given) == len(expected) and all(map(_near, given, expected))):
            return "the observations"
        if not (_is_policy(position.targets[0], self._task.target, state) and position.interest.item(0) == 1):
            return "the target policies or the interest"
        return None

    def step_mismatch(
        self, env_index: int, position: Position, action: Array, info: Info, terminated: bool, step_signals: Array
    ) -> str | None:
        if terminated:
            return "when episodes terminate"
        state, reached = self._states.get(env_index), _state_in(info)
        if state is None or reached is None:  # the arrival objects to that
            return None
        torque = action.item(0)
        angle, speed = pole.calm_step(*state, torque)
        if abs(reached[0] - angle) > ROUNDING or abs(reached[1] - speed) > pole.STRONGEST_GUST:
            return "the actions, or where they lead"
        reward, discount = step_signals.item(signals.REWARD, 0), step_signals.item(signals.DISCOUNT, 0)
        if not (_near(reward, pole.reward(*state, torque)) and _near(discount, self._task.gamma)):
            return "the actions, cumulants or discounts"
        return None

    def follows_behavior(self, env_index: int, position: Position) -> bool:
        return _is_policy(position.behavior, self._task.behavior, self._states[env_index])

    def is_irregular_start(self, state: int) -> bool:
        """The pole's states have no numbers to test."""
        return False


def is_quadratic(task: LinearQuadraticTask, obs: Array, x: Any) -> bool:
    """Whether features that were quadratic in the task's few states are so in this one."""
    allowed = 10 * ROUNDING * np.linalg.norm(obs) * np.linalg.norm(task.mixing, axis=0)
    return bool((abs(np.asarray(x) - obs @ task.mixing) <= allowed).all())
