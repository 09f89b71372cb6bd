"""The pole's linear dynamics and quadratic cost, and the linear Gaussian policies that balance it.

A state s is (angle, speed). With action a, the next state is `STATE_MATRIX @ s + ACTION_VECTOR * a`, plus Gaussian
wind on the speed.
"""

from typing import NamedTuple

import numpy as np

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.quadratic import polynomials

DT = 0.1  # the length of a step, in seconds
GRAVITY = 9.8  # the angular acceleration at an angle of 1 radian
MOTOR = 80.0  # the angular acceleration from an action of 1
WIND_STD = 0.1  # the standard deviation of the noise that each step adds to the speed
MAX_WIND = 10 * WIND_STD  # in practice a bound on that noise, which passes it with probability 1e-23

STATE_MATRIX = np.array([[1, DT], [DT * GRAVITY, 1]])
ACTION_VECTOR = np.array([0, DT * MOTOR])

ANGLE_COST = 10.0
SPEED_COST = 0.2
ACTION_COST = 10.0

# Past either limit, the pole has fallen.
ANGLE_LIMIT = 1.0
SPEED_LIMIT = 3.5
LIMITS = np.array([ANGLE_LIMIT, SPEED_LIMIT])
LARGEST_STATE = STATE_MATRIX @ LIMITS + ACTION_VECTOR + [0, MAX_WIND]  # how far the step that falls can go

# A policy must keep this many standard deviations from each limit. A Gaussian goes further with probability 5.7e-10.
_SAFETY_MARGIN = 6.2
_MIN_STD = 1e-4  # float32 actions are rounded too coarsely to have a narrower density


def expected_next_state(angle: float, speed: float, action: float) -> tuple[float, float]:
    """Return the expected next angle and speed, that is, the next state before the wind is added."""
    return angle + DT * speed, speed + DT * (GRAVITY * angle + MOTOR * action)


def reward(angle: float, speed: float, action: float) -> float:
    """Return the reward for taking an action in a state, which is minus the quadratic cost."""
    return -(ANGLE_COST * angle * angle + SPEED_COST * speed * speed + ACTION_COST * action * action)


def has_fallen(angle: float, speed: float) -> bool:
    """Return whether the angle or the speed is past its limit."""
    return abs(angle) > ANGLE_LIMIT or abs(speed) > SPEED_LIMIT


class LinearPolicy(NamedTuple):
    """A linear Gaussian policy, which draws its action from N(−gain·state, std²)."""

    gain: tuple[float, float]  # on the angle and on the speed
    std: float

    def mean(self, angle: float, speed: float) -> float:
        """Return the mean action in a state."""
        angle_gain, speed_gain = self.gain
        return -(angle_gain * angle + speed_gain * speed)

    @property
    def closed_loop(self) -> Array:
        """The closed-loop matrix F. Under this policy, the next state's mean is F @ state."""
        return STATE_MATRIX - np.outer(ACTION_VECTOR, self.gain)

    @property
    def noise(self) -> Array:
        """The covariance of the next state, given this one. It comes from the policy's noise and from the wind."""
        return np.outer(ACTION_VECTOR, ACTION_VECTOR) * self.std**2 + np.diag([0, WIND_STD**2])

    @property
    def cost(self) -> Array:
        """The cost matrix Q. The expected cost of a step from state s is sᵀQs + ACTION_COST·std²."""
        return np.diag([ANGLE_COST, SPEED_COST]) + ACTION_COST * np.outer(self.gain, self.gain)

    @property
    def covariance(self) -> Array:
        """The covariance of the state's stationary distribution under this policy."""
        return polynomials.solve_lyapunov(self.closed_loop, self.noise)


def checked_policy(name: str, gain: object, std: object) -> LinearPolicy:
    """Build a policy from the env's arguments, and check that the exact solutions hold under it.

    They assume that the pole never falls and that no action is clipped.

    Args:
        name: "behavior" or "target", for error messages.
        gain: the feedback gains on the angle and on the speed.
        std: the standard deviation of the actions.
    """
    gains = checks.finite_array(f"{name}_gain", gain)
    action_std = checks.number(f"{name}_std", std, 0)
    if gains.shape != (2,):
        raise ValueError(f"{name}_gain must hold two numbers, for the angle and its speed, got {gain!r}")
    if action_std < _MIN_STD:
        raise ValueError(
            f"{name}_std must be at least {_MIN_STD}, got {std!r}. "
            "A deterministic policy has no importance sampling ratio"
        )
    policy = LinearPolicy((gains.item(0), gains.item(1)), action_std)
    with_arguments = f"with {name}_gain={policy.gain} and {name}_std={action_std:g}"

    spectral_radius = abs(np.linalg.eigvals(policy.closed_loop)).max()
    if spectral_radius >= 1 - 1e-9:
        raise ValueError(
            f"{with_arguments} the pole falls over, so there are no exact values. Use gains near (0.25, 0.06)"
        )
    largest_action = abs(gains) @ LIMITS + _SAFETY_MARGIN * action_std
    if largest_action > 1:
        raise ValueError(
            f"{with_arguments} actions reach {largest_action:.3g} before the pole falls, and clipping them to ±1 "
            "would change the values. Use a smaller std or smaller gains"
        )
    state_stds = np.sqrt(policy.covariance.diagonal())
    if (_SAFETY_MARGIN * state_stds > LIMITS).any():
        angle_std, speed_std = state_stds
        raise ValueError(
            f"{with_arguments} the pole would now and then fall, which the exact solutions leave out: its angle and "
            f"speed have standard deviations {angle_std:.3g} and {speed_std:.3g}, and the most allowed are "
            f"{ANGLE_LIMIT / _SAFETY_MARGIN:.3g} and {SPEED_LIMIT / _SAFETY_MARGIN:.3g}. "
            "Use a smaller std, or gains near (0.25, 0.06)"
        )
    return policy
