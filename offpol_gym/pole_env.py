"""`LinearQuadraticEnv`, the Gymnasium env with continuous states and actions, which samples a `LinearQuadraticTask`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.base_env import RenderableEnv, dynamics_generator, state_option
from offpol_gym.checks import Array
from offpol_gym.contract import StepRecord
from offpol_gym.distributions import Actions, Gaussian, Targets
from offpol_gym.distributions.targets import probabilities_and_ratios
from offpol_gym.quadratic import pole, polynomials
from offpol_gym.quadratic.task import LinearQuadraticTask
from offpol_gym.rendering import PoleRenderState, PoleStep

if TYPE_CHECKING:
    from pygame import Surface

_TRAIL_LENGTH = 24  # how many of the latest states a frame shows


class LinearQuadraticEnv(RenderableEnv):
    """A linearized inverted pole with Gaussian policies and quadratic values.

    The state is the pole's angle θ and its angular speed ω. An action a moves it as follows:

        θ′ = θ + 0.1 ω
        ω′ = ω + 0.1 (9.8 θ + 80 a) + wind,    wind ~ N(0, 0.1²)

    There is one prediction: the discounted reward under the target policy. The behavior and the target policy each
    draw a from N(−gain·(θ, ω), std²). The true values are then quadratic in the state, so the features represent them
    exactly. The caller chooses the actions, and should draw them from `info["behavior_policy"]`.

    ## Actions
    The action is the motor's torque, in a float32 `Box(-1, 1, (1,))`. Both policies stay so far inside the box that
    the probability of clipping is below 1e-9 in every state.

    ## Observations
    An observation holds the features 1, u, v, u², uv and v², where u = θ / 0.1 and v = ω / 0.4, in a float64 `Box`.

    ## Reward
    The reward is −(10 θ² + 0.2 ω² + 10 a²), in the state that the step leaves. It is also the cumulant.

    ## Episodes
    An episode starts in a state drawn from the behavior policy's stationary distribution, and never terminates. It is
    truncated if the pole falls, that is, if |θ| passes 1 or |ω| passes 3.5. Neither policy lets that happen.

    ## Info
    `reset` and `step` describe the state just reached:

    - `state`, (2,): θ and ω.
    - `behavior_policy`: a `Gaussian`, clipped to the action space.
    - `target_policies`: a sequence of one such `Gaussian`.
    - `interest`, (1,): always 1.

    `step` also describes the transition just made:

    - `behavior_prob`: the behavior policy's density b at the action taken.
    - `target_probs`, (1,): the target policy's density π at that action.
    - `rho`, (1,): the importance sampling ratio π / b.
    - `cumulants`, (1,): the reward.
    - `discounts`, (1,): `gamma`.

    Args:
        render_mode: `"human"`, `"rgb_array"`, `"ansi"` or None.
        gamma: the discount, which must be below 1.
        behavior_gain: the behavior policy's feedback gains on θ and ω.
        behavior_std: the standard deviation of the behavior policy's actions.
        target_gain: the target policy's feedback gains on θ and ω.
        target_std: the standard deviation of the target policy's actions.

    Attributes:
        task: the `LinearQuadraticTask`, which has the true values and the other exact solutions.

    Raises:
        ValueError: if a policy might let the pole fall or have its actions clipped. The exact solutions model neither.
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
        target = pole.checked_policy("target", target_gain, target_std)
        self.task = LinearQuadraticTask(gamma, behavior, target)
        super().__init__(render_mode, prediction=0)
        self.action_space = gym.spaces.Box(-1, 1, (1,), np.float32)
        high = polynomials.monomials(pole.LARGEST_STATE)
        low = high * [0, -1, -1, 0, -1, 0]  # only u, v and uv can be negative
        self.observation_space = gym.spaces.Box(low, high, dtype=np.float64)
        self.receipt = StepRecord(episode=0, episode_steps=0, action=0, reward=None)

        self._actions = Actions(self.action_space)
        self._state: tuple[float, float] | None = None  # None until the first reset
        self._policies: tuple[Gaussian, Targets]  # the behavior and the target in `_state`
        self._trail: deque[tuple[float, float]] = deque(maxlen=_TRAIL_LENGTH)  # this episode's latest states
        self._last: PoleStep | None = None  # this episode's last action
        self._clock = 0  # steps since the last seeded reset

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: the seed of the env's random generator. It is safe to give the action space the same one.
            options: `{"state": (angle, speed)}` starts in that state. By default the state is drawn from the behavior
                policy's stationary distribution.

        Returns:
            The first state's features, and the `info` that describes that state.
        """
        state = _checked_start_state(state_option(options)) if options else None
        super().reset(seed=seed)
        if seed is not None:
            self._np_random = dynamics_generator(seed)
            self._clock = 0
        if state is None:
            sample = np.linalg.cholesky(self.task.covariance) @ self.np_random.standard_normal(2)
            state = sample.clip(-pole.LIMITS, pole.LIMITS)
        # Keep the last action and reward, because a vector env resets before a learner has read them.
        self.receipt = self.receipt._replace(episode=self.receipt.episode + 1, episode_steps=0)
        self._last = None
        self._trail.clear()
        return self._enter_state(*state.tolist())

    def step(self, action: ArrayLike) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Apply a torque, and sample the next state.

        Args:
            action: the torque, in [-1, 1].

        Returns:
            The next state's features, the reward, `terminated` (always False), `truncated` and `info`.

        Raises:
            gymnasium.error.ResetNeeded: before the first reset, or after the pole has fallen.
        """
        state = self._state
        if state is None or pole.has_fallen(*state):
            raise gym.error.ResetNeeded("call reset() before the first step, and after the pole has fallen")
        point = self._actions.point(action)
        torque = point.item()
        action_info = probabilities_and_ratios(*self._policies, point)
        reward = pole.reward(*state, torque)
        angle, speed = pole.expected_next_state(*state, torque)
        speed += pole.WIND_STD * self.np_random.standard_normal()

        self.receipt = StepRecord(self.receipt.episode, self.receipt.episode_steps + 1, point, reward)
        self._last = PoleStep(state, torque, action_info["rho"].item())
        self._trail.append(state)
        self._clock += 1

        obs, info = self._enter_state(angle, speed)
        info |= action_info
        info["cumulants"] = np.array([reward])
        info["discounts"] = np.array([self.task.gamma])
        truncated = pole.has_fallen(angle, speed)
        return obs, reward, False, truncated, info

    def _enter_state(self, angle: float, speed: float) -> tuple[Array, dict[str, Any]]:
        """Move to a state. Return its observation, and the keys of `info` that describe it."""
        behavior = self._action_distribution(self.task.behavior, angle, speed)
        target = self._action_distribution(self.task.target, angle, speed)
        targets = Targets([target], [1])
        self._state = (angle, speed)
        self._policies = (behavior, targets)
        if self.opens_window:
            self.render()
        return np.array(polynomials.monomials_at(angle, speed)), {
            "state": np.array(self._state),
            "behavior_policy": behavior,
            "target_policies": targets,
            "interest": np.ones(1),
        }

    def _action_distribution(self, policy: pole.LinearPolicy, angle: float, speed: float) -> Gaussian:
        return Gaussian.of(self._actions, np.array([policy.mean(angle, speed)]), np.array([policy.std]))

    def moment(self) -> PoleRenderState:
        """Return the render state: everything that a renderer needs to draw the current frame."""
        if self._state is None:
            raise gym.error.ResetNeeded("call reset() before render()")
        return PoleRenderState(self._state, tuple(self._trail), self._last, self._clock)

    def _render_text(self) -> str:
        from offpol_gym.rendering.pole_text import describe

        return describe(self.task, self.moment())

    def _make_renderer(self) -> Callable[[PoleRenderState], Surface]:
        from offpol_gym.rendering.pole import PoleScene

        return PoleScene(self.task).frame


def _checked_start_state(requested: object) -> Array:
    state = checks.finite_array('options["state"]', requested)
    if state.shape != (2,) or pole.has_fallen(*state):
        raise ValueError(
            f'options["state"] must be an angle within ±{pole.ANGLE_LIMIT:g} and a speed within '
            f"±{pole.SPEED_LIMIT:g}, got {requested!r}"
        )
    return state
