"""The Collision task."""

from typing import Any

import numpy as np

from offpol_gym.rendering import RenderState
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Canvas, Point, curve
from offpol_gym.rendering.world import World
from offpol_gym.tabular.task import TabularTask

_LEFT, _WALL, _MIDDLE, _HALF = 140, 34, 108, 28


class CorridorWorld(World):
    SIZE = (736, 240)
    radius = 16

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        self.pitch = (self.size[0] - _LEFT - _WALL) // task.num_states

    def center(self, state: int) -> Point:
        return _LEFT + (state + 0.5) * self.pitch, _MIDDLE

    def variant(self, moment: RenderState) -> tuple[int | None, int | None, bool]:
        """Where the last step retreated from, where to if the episode went on, and whether it was a collision."""
        last = moment.last
        if last is None:
            return None, None, False
        ended = last.next_state == self.task.num_states
        if not last.action:
            return None, None, ended
        return last.state, None if ended else last.next_state, False

    def paint(self, canvas: Canvas, *variant: Any) -> None:
        (retreated, landed, collided), task, pitch = variant, self.task, self.pitch
        top, end, starts = _MIDDLE - _HALF, _LEFT + task.num_states * pitch, np.flatnonzero(task.start)
        canvas.rect(ink.WALL, _LEFT - 4, top - 4, end - _LEFT + 8, 2 * _HALF + 8, 6)
        for s in range(task.num_states):
            canvas.rect(ink.LINE, _LEFT + s * pitch, top, pitch, 2 * _HALF)
            canvas.rect(ink.HALLWAY if s in starts else ink.FLOOR, _LEFT + s * pitch, top, pitch - 1, 2 * _HALF)
            canvas.text(str(s), (_LEFT + s * pitch + 4, top + 3), 11, ink.MUTED, "topleft")
        canvas.rect(ink.WALL, end, top - 24, _WALL - 4, 2 * _HALF + 48, 4)
        for row in range(8):
            for x, width in ((2, 12), (16, 12)) if row % 2 else ((2, 5), (9, 12), (23, 5)):
                canvas.rect("#8B95A1", end + x, top - 22 + 12.6 * row, width, 11, 1)

        home = (self.center(int(starts.mean()))[0] + pitch / 2, top - 7)
        for s in np.flatnonzero(task.behavior[:, 1]).tolist():
            canvas.arrow("#E9C3A8", curve((self.center(s)[0], top - 5), home, self._bend(s, home)), 1.5)
        if retreated is not None:
            goal = home if landed is None else (self.center(landed)[0], home[1])
            if landed != retreated:
                path = curve((self.center(retreated)[0], top - 5), goal, self._bend(retreated, goal))
                canvas.arrow(ink.BEHAVIOR, path, 3, 12)
            canvas.circle(ink.BEHAVIOR, self.center(retreated), self.radius, 2)
            canvas.text("retreat", (end - 6, 16), 18, ink.BEHAVIOR, "midright")
        if collided:
            canvas.star(ink.BEHAVIOR, (end - 4, _MIDDLE), 30, 9)
            canvas.star(ink.HALLWAY, (end - 4, _MIDDLE), 15, 9)
            canvas.text("collision!", (end - 6, 16), 18, ink.BEHAVIOR, "midright")
        self._probabilities(canvas)

    def _bend(self, state: int, home: Point) -> float:
        return -max(22, 6 * state) if self.center(state)[0] > home[0] else 22

    def _probabilities(self, canvas: Canvas) -> None:
        rows = [
            ("target: right", ink.TARGET, self.task.targets[0, :, 0]),
            ("behaviour: right", ink.BEHAVIOR, self.task.behavior[:, 0]),
            ("behaviour: retreat", ink.BEHAVIOR, self.task.behavior[:, 1]),
        ]
        for index, (caption, color, probabilities) in enumerate(rows):
            y = _MIDDLE + _HALF + 36 + 24 * index
            canvas.text(caption, (_LEFT - 10, y), 13, color, "midright")
            for s, p in enumerate(probabilities):
                canvas.text(f"{p:g}", (self.center(s)[0], y), 14, color if p else ink.MUTED)

    def legend(self, moment: RenderState) -> list[tuple[str, str, str]]:
        goes_on = (self.task.next_states[:, 1] < self.task.num_states).all()
        return [
            ("disc", ink.AGENT, "agent"),
            ("square", ink.HALLWAY, "start states"),
            ("arrow", ink.BEHAVIOR, "retreat (the episode goes on)" if goes_on else "retreat"),
            ("square", ink.WALL, "wall"),
        ]
