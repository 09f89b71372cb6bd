"""The base class of the renderers that draw a tabular task's states with the agent among them."""

import functools
from collections.abc import Hashable
from typing import Generic, TypeVar

from offpol_gym.rendering import RenderState, colors
from offpol_gym.rendering.canvas import Canvas, Point, Surface, draw_disc
from offpol_gym.rendering.legend import LegendEntry
from offpol_gym.tabular.task import TabularTask

BackgroundKey = TypeVar("BackgroundKey", bound=Hashable)

_TRAIL_LENGTH = 8


class WorldRenderer(Generic[BackgroundKey]):
    """Draws a task at one size: a cached background, with the agent and its trail on top."""

    DEFAULT_SIZE: tuple[int, int]
    agent_radius: int

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        self.task = task
        self.size = size or self.DEFAULT_SIZE
        self._cached_background = functools.lru_cache(maxsize=32)(self._background)

    def center(self, state: int) -> Point:
        """Return the pixel at which a state is drawn."""
        raise NotImplementedError

    def background_key(self, render_state: RenderState) -> BackgroundKey:
        """Return all that the background depends on. Frames with equal keys share a background."""
        raise NotImplementedError

    def draw_background(self, canvas: Canvas, key: BackgroundKey, /) -> None:
        """Draw everything but the agent and its trail."""
        raise NotImplementedError

    def legend(self, render_state: RenderState) -> list[LegendEntry]:
        """Return the entries that explain the picture."""
        return []

    def draw(self, render_state: RenderState) -> Surface:
        """Return a new picture of the task in this state."""
        surface = self._cached_background(self.background_key(render_state)).copy()
        for age, state in enumerate(reversed(render_state.trail[-_TRAIL_LENGTH:])):
            radius = max(1, round(self.agent_radius * (0.6 - 0.04 * age)))
            draw_disc(surface, colors.AGENT, self.center(state), radius, opacity=120 - 11 * age)
        if render_state.state < self.task.num_states:
            rim = max(1, self.agent_radius // 6)
            draw_disc(surface, colors.AGENT, self.center(render_state.state), self.agent_radius, rim=rim)
        return surface

    def _background(self, key: BackgroundKey) -> Surface:
        canvas = Canvas(self.size)
        self.draw_background(canvas, key)
        return canvas.finish()
