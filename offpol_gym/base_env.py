"""What the built-in envs share: rendering, seeding and the options of `reset`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.rendering import RENDER_MODES, PoleRenderState, RenderState
from offpol_gym.tasks import Task

if TYPE_CHECKING:
    from pygame import Surface

    from offpol_gym.rendering.viewer import Viewer

_PCG64_JUMP = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2¹²⁸ over the golden ratio, the jump that PCG64 itself uses


def dynamics_generator(seed: int) -> np.random.Generator:
    """Return the random generator that an env uses after `reset(seed=seed)`.

    It is Gymnasium's generator for that seed, advanced far along its stream. Users often give the env and its action
    space the same seed. Without the jump, the number that picks a next state would also pick the next action.
    """
    generator, _ = seeding.np_random(seed)
    generator.bit_generator.advance(_PCG64_JUMP)  # type: ignore[attr-defined]
    return generator


def state_option(options: dict[str, object]) -> object:
    """Return `options["state"]` from the non-empty options of a reset, and refuse any other key."""
    for key in options:
        checks.choice("a key of options", key, ["state"])
    return options["state"]


class RenderableEnv(gym.Env[Array, Any]):
    """The base class of the built-in envs, which handles the render modes and the window.

    A subclass sets `task` before it calls `__init__`, and implements `moment`, `_render_text` and `_make_renderer`.

    Attributes:
        task: the prediction problem that the env samples, with its exact solutions.
        prediction_names: the names of the task's K predictions.
        opens_window: whether `reset` and `step` draw in a window. A wrapper with its own window turns this off.
    """

    metadata = {"render_modes": list(RENDER_MODES), "render_fps": 8}  # noqa: RUF012
    task: Task

    def __init__(self, render_mode: str | None, prediction: int) -> None:
        self.metadata = dict(self.metadata)  # a copy, because vector envs write their autoreset mode into it
        self.render_mode = None if render_mode is None else checks.choice("render_mode", render_mode, RENDER_MODES)
        self.opens_window = render_mode == "human"
        self.prediction = prediction
        self.prediction_names = self.task.prediction_names
        self._viewer: Viewer | None = None

    @property
    def prediction(self) -> int:
        """The index of the prediction that `render` shows. It can be set at any time."""
        return self._prediction

    @prediction.setter
    def prediction(self, k: int) -> None:
        self._prediction = checks.integer("prediction", k, 0, self.task.num_predictions - 1)

    def moment(self) -> RenderState | PoleRenderState:
        """Return the render state: everything that a renderer needs to draw the current frame."""
        raise NotImplementedError

    def _render_text(self) -> str:
        """Return the current frame for the "ansi" render mode."""
        raise NotImplementedError

    def _make_renderer(self) -> Callable[[Any], Surface]:
        """Return a function that draws a render state. No other method of a subclass may import pygame."""
        raise NotImplementedError

    def render(self) -> Any:
        """Draw the current state in the env's `render_mode`.

        Returns:
            An RGB image for `"rgb_array"`, a string for `"ansi"`, and None for `"human"`, which draws in a window.
        """
        if self.render_mode is None:
            gym.logger.warn('render() needs a mode, as in gym.make(..., render_mode="rgb_array")')
            return None
        if self.render_mode == "ansi":
            return self._render_text()
        if self._viewer is None:
            from offpol_gym.rendering.viewer import Viewer

            self._viewer = Viewer(self.task.name, self._make_renderer())
        return self._viewer.render(self.render_mode, self.metadata["render_fps"], self.moment())

    def close(self) -> None:
        """Close the window, if one is open."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the viewer out of pickles and copies. The next `render` makes a new one."""
        return {**vars(self), "_viewer": None}
