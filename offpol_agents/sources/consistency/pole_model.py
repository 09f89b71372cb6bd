"""Compare the steps that reach a learner with the model of the linear-quadratic pole task."""

import math
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position
from offpol_agents.features import Vector
from offpol_agents.sources.info_fields import Info
from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, Gaussian
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.pole import LinearPolicy
from offpol_gym.quadratic.task import ROUNDING, LinearQuadraticTask

PoleState = tuple[float, float]  # the angle and the angular speed


class PoleModelCheck:
    """The `ModelCheck` of a `LinearQuadraticTask`. Every comparison allows for rounding."""

    def __init__(self, task: LinearQuadraticTask) -> None:
        self._task = task
        self._states: dict[int, PoleState] = {}  # the current state of each env, by its index

    def arrival_mismatch(self, env_index: int, obs: Any, info: Info, position: Position) -> str | None:
        """Name what differs from the task in a state just reached, or return None."""
        state = _pole_state(info)
        if state is None:
            return 'info["state"]'
        self._states[env_index] = state
        actual = np.ravel(obs).tolist()
        expected = polynomials.monomials_at(*state)
        if actual != expected and not (len(actual) == len(expected) and all(map(_near, actual, expected))):
            return "the observations"
        if not (_is_policy(position.targets[0], self._task.target, state) and position.interest.item(0) == 1):
            return "the target policies or the interest"
        return None

    def step_mismatch(
        self, env_index: int, position: Position, action: Array, info: Info, terminated: bool, step_signals: Array
    ) -> str | None:
        """Name what differs from the task in the step out of `position`, or return None."""
        if terminated:
            return "when episodes terminate"
        state = self._states.get(env_index)
        next_state = _pole_state(info)
        if state is None or next_state is None:  # `arrival_mismatch` reports a missing state
            return None

        torque = action.item(0)
        angle, speed = next_state
        expected_angle, expected_speed = pole.expected_next_state(*state, torque)
        if abs(angle - expected_angle) > ROUNDING or abs(speed - expected_speed) > pole.MAX_WIND:
            return "the actions, or where they lead"

        reward = step_signals.item(signals.REWARD, 0)
        discount = step_signals.item(signals.DISCOUNT, 0)
        if not (_near(reward, pole.reward(*state, torque)) and _near(discount, self._task.gamma)):
            return "the actions, cumulants or discounts"
        return None

    def follows_behavior(self, env_index: int, position: Position) -> bool:
        """Whether the behavior policy in this state is the task's."""
        return _is_policy(position.behavior, self._task.behavior, self._states[env_index])

    def is_irregular_start(self, state: int) -> bool:
        """Always False, because the test of start states needs states that are numbered."""
        return False


def is_quadratic(task: LinearQuadraticTask, obs: Array, x: Vector) -> bool:
    """Whether the user's features are still the quadratic function that was fitted on the task's sample states.

    Args:
        task: the task under those features. Its `mixing` matrix is the fit.
        obs: the monomials of the current state.
        x: the user's features of `obs`.
    """
    tolerance = 10 * ROUNDING * np.linalg.norm(obs) * np.linalg.norm(task.mixing, axis=0)
    return bool((abs(np.asarray(x) - obs @ task.mixing) <= tolerance).all())


def _pole_state(info: Info) -> PoleState | None:
    state = info.get("state")
    if isinstance(state, np.ndarray) and state.shape == (2,):
        return state.item(0), state.item(1)
    return None


def _near(actual: float, expected: float) -> bool:
    return math.isclose(actual, expected, rel_tol=1e-5, abs_tol=1e-7)


def _is_policy(distribution: BoundDistribution, policy: LinearPolicy, state: PoleState) -> bool:
    """Whether `distribution` is the Gaussian that `policy` has in `state`."""
    if not isinstance(distribution, Gaussian):
        return False
    mean, std = distribution.parameters
    return _near(mean.item(0), policy.mean(*state)) and _near(std.item(0), policy.std)
