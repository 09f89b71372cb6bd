"""The env with continuous actions, which samples a `LinearQuadraticTask`."""

from collections import deque
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv
from offpol_gym.checks import Array
from offpol_gym.contract import StepRecord
from offpol_gym.distributions import Actions, Gaussian, Targets, binding
from offpol_gym.env import dynamics_generator
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState, Push

_TRAIL = 24


class LinearQuadraticEnv(RenderableEnv):
    """Hold up a linearised pole, with Gaussian policies and quadratic values.

    ## Actions
    The motor's torque, a float32 `Box(-1, 1, (1,))`. The policies stay so far inside that clipping has a chance
    below 1e-9 in every state.

    ## Observations
    The features 1, u, v, u², uv and v², where u is the angle in units of 0.1 and v its speed in units of 0.4.

    ## Reward
    −(10·angle² + 0.2·speed² + 10·action²), from the state that the step leaves. It is also the cumulant.

    ## Episodes
    They start from the behaviour's stationary distribution, or at `options={"state": (angle, speed)}`. None
    terminates. One is truncated when the angle passes 1 or the speed 3.5, which neither policy lets happen.

    ## Info
    The contract's keys for `Box` actions, and `state`, which holds the angle and its speed.

    ## Arguments
    - `gamma`: the discount, below 1.
    - `behavior_gain`, `behavior_std`, `target_gain`, `target_std`: each policy's mean is −gain·state.
    - `render_mode`: `"human"`, `"rgb_array"` or `"ansi"`.
    """

    metadata = {**RenderableEnv.metadata, "render_fps": round(1 / pole.DT)}  # noqa: RUF012
    task: LinearQuadraticTask

    def __init__(
        self,
        render_mode: str | None = None,
        *,
        gamma: float = 0.9,
        behavior_gain: ArrayLike = (0.25, 0.06),
        behavior_std: float = 0.03,
        target_gain: ArrayLike = (0.3, 0.08),
        target_std: float = 0.024,
    ) -> None:
        behavior = pole.checked_policy("behavior", behavior_gain, behavior_std)
        self.task = LinearQuadraticTask(gamma, behavior, pole.checked_policy("target", target_gain, target_std))
        super().__init__(render_mode, 0)
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
        high = polynomials.monomials(pole.REACH)
        self.observation_space = gym.spaces.Box(high * [0, -1, -1, 0, -1, 0], high, dtype=np.float64)
        self.receipt = StepRecord(0, 0, 0, None)
        self._actions = Actions(self.action_space)
        self._state: tuple[float, float] | None = None
        self._policies: tuple[Gaussian, Targets]
        self._trail: deque[tuple[float, float]] = deque(maxlen=_TRAIL)
        self._last: Push | None = None
        self._clock = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        state = _requested_state(options) if options else None
        super().reset(seed=seed)
        if seed is not None:
            self._np_random, self._clock = dynamics_generator(seed), 0
        if state is None:
            draw = np.linalg.cholesky(self.task.covariance) @ self.np_random.standard_normal(2)
            state = draw.clip(-pole.LIMITS, pole.LIMITS)
        # A vector env resets before a learner has read the last step's receipt, so its action and reward stay.
        self.receipt, self._last = self.receipt._replace(episode=self.receipt.episode + 1, age=0), None
        self._trail.clear()
        return self._arrive(*state.tolist())

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._state is None or pole.has_fallen(*self._state):
            raise gym.error.ResetNeeded("call reset() before the first step, and after the pole has fallen")
        state, point = self._state, self._actions.point(action)
        torque, chosen = point.item(), binding.step_info(*self._policies, point)
        reward, (angle, speed) = pole.reward(*state, torque), pole.calm_step(*state, torque)
        speed += pole.WIND * self.np_random.standard_normal()
        self.receipt = StepRecord(self.receipt.episode, self.receipt.age + 1, point, reward)
        self._last = Push(state, torque, chosen["rho"].item())
        self._trail.append(state)
        self._clock += 1
        obs, info = self._arrive(angle, speed)
        info |= chosen | {"cumulants": np.array([reward]), "discounts": np.array([self.task.gamma])}
        return obs, reward, False, pole.has_fallen(angle, speed), info

    def _arrive(self, angle: float, speed: float) -> tuple[Array, dict[str, Any]]:
        behavior, target = (
            Gaussian.of(self._actions, np.array([policy.mean(angle, speed)]), np.array([policy.std]))
            for policy in (self.task.behavior, self.task.target)
        )
        self._state, self._policies = (angle, speed), (behavior, Targets([target], [1]))
        if self.opens_window:
            self.render()
        return np.array(polynomials.monomials_at(angle, speed)), {
            "state": np.array(self._state),
            "behavior_policy": behavior,
            "target_policies": self._policies[1],
            "interest": np.ones(1),
        }

    def moment(self) -> PoleRenderState:
        """What a picture of the env shows now."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return PoleRenderState(self._state, tuple(self._trail), self._last, self._clock)

    def _as_text(self) -> str:
        from offpol_gym.rendering.pole_text import describe

        return describe(self.task, self.moment())

    def _painter(self) -> Callable[[Any], Any]:
        from offpol_gym.rendering.pole import PoleScene

        return PoleScene(self.task).frame


def _requested_state(options: dict[str, Any]) -> Array:
    for key in options:
        checks.choice("a key of options", key, ["state"])
    state = checks.finite_array('options["state"]', options["state"])
    if state.shape != (2,) or pole.has_fallen(*state):
        raise ValueError(
            f'options["state"] must be an angle within ±{pole.ANGLE_LIMIT:g} and a speed within '
            f"±{pole.SPEED_LIMIT:g}, got {options['state']!r}"
        )
    return state
