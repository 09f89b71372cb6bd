"""What the pictures of all tasks share."""

import functools
from collections.abc import Hashable

from offpol_gym.rendering import RenderState
from offpol_gym.rendering.canvas import AGENT, Canvas, Point, Surface, disc, stamp
from offpol_gym.tabular.task import TabularTask


class World:
    """A task drawn at one size: a backdrop that is painted once, and the agent on top."""

    SIZE: tuple[int, int]
    radius: int  # the agent's

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        self.task, self.size = task, size or self.SIZE
        self._backdrop = functools.lru_cache(maxsize=32)(self._painted)

    def center(self, state: int) -> Point:
        raise NotImplementedError

    def variant(self, moment: RenderState) -> tuple[Hashable, ...]:
        """The arguments of `paint`: all that the backdrop depends on."""
        raise NotImplementedError

    def paint(self, canvas: Canvas, *variant: Hashable) -> None:
        raise NotImplementedError

    def legend(self, moment: RenderState) -> list[tuple[str, str, str]]:
        """A shape ("disc", "square", "star" or "arrow"), a colour and a caption for each entry."""
        return []

    def _painted(self, *variant: Hashable) -> Surface:
        canvas = Canvas(self.size)
        self.paint(canvas, *variant)
        return canvas.finish()

    def draw(self, moment: RenderState) -> Surface:
        surface = self._backdrop(*self.variant(moment)).copy()
        for age, state in enumerate(reversed(moment.trail[-8:])):
            radius = max(1, round(self.radius * (0.6 - 0.04 * age)))
            stamp(surface, disc(radius, AGENT, 120 - 11 * age), self.center(state))
        if moment.state < self.task.num_states:
            stamp(surface, disc(self.radius, AGENT, rim=max(1, self.radius // 6)), self.center(moment.state))
        return surface
