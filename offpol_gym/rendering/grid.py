"""Gridworlds, and tasks with too many states to draw as a graph."""

import math
from typing import Any

import numpy as np

from offpol_gym.rendering import RenderState
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Canvas, Point
from offpol_gym.rendering.world import World
from offpol_gym.tabular.layout import MOVES, Cell, Rooms
from offpol_gym.tabular.task import TabularTask


def cells_of(task: TabularTask) -> tuple[Cell, ...]:
    """Each state's (x, y). Without a map, states fill a square in reading order, as toy_text's do."""
    if isinstance(task.layout, Rooms):
        return task.layout.cells
    side = math.ceil(math.sqrt(task.num_states))
    return tuple((s % side, (task.num_states - 1) // side - s // side) for s in range(task.num_states))


class GridWorld(World):
    SIZE = (512, 512)

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        self.cells = cells_of(task)
        self.rooms = task.layout if isinstance(task.layout, Rooms) else None
        self.shape = (self.rooms.width, self.rooms.height) if self.rooms else tuple(np.max(self.cells, 0) + 1)
        self.pitch = max(2, int(min((side - 12) // count for side, count in zip(self.size, self.shape, strict=True))))
        self.radius = max(1, min(22, round(0.3 * self.pitch)))
        self.skewed = np.flatnonzero(np.ptp(task.behavior, axis=1) > 0) if self.rooms else np.empty(0, int)

    def _at(self, x: float, y: float) -> Point:
        return (
            self.size[0] // 2 + (x + 0.5 - self.shape[0] / 2) * self.pitch,
            self.size[1] // 2 - (y + 0.5 - self.shape[1] / 2) * self.pitch,
        )

    def center(self, state: int) -> Point:
        return self._at(*self.cells[state])

    def variant(self, moment: RenderState) -> tuple[int]:
        return (moment.prediction,)

    def paint(self, canvas: Canvas, *variant: Any) -> None:
        (k,), pitch, rooms = variant, self.pitch, self.rooms
        left, top = self._at(-0.5, self.shape[1] - 0.5)
        canvas.rect(ink.WALL, left - 6, top - 6, self.shape[0] * pitch + 12, self.shape[1] * pitch + 12, 8)
        for s in range(self.task.num_states):
            x, y = self.center(s)
            color = ink.REGION if rooms and self.task.interest[k, s] else ink.FLOOR
            color = ink.HALLWAY if rooms and s in rooms.hallways else ink.SKEWED if s in self.skewed else color
            canvas.rect(ink.LINE, x - pitch / 2, y - pitch / 2, pitch, pitch)
            canvas.rect(color, x - pitch / 2 + 0.5, y - pitch / 2 + 0.5, pitch - 1, pitch - 1)
            if rooms is None and pitch >= 36:
                canvas.text(str(s), (x - pitch / 2 + 3, y - pitch / 2 + 2), 10, ink.MUTED, "topleft")
            elif rooms and pitch >= 10:
                self._arrows(canvas, k, s)
        if rooms:
            canvas.star(ink.GOAL, self.center(rooms.goals[k]), 0.42 * pitch)

    def _arrows(self, canvas: Canvas, k: int, s: int) -> None:
        (x, y), pitch = self.cells[s], self.pitch
        actions = np.flatnonzero(self.task.targets[k, s])
        moves = [MOVES[action] for action in actions]
        # Arrows share a tail, set back so that the figure they make is centred.
        tail = (x - 0.22 * sum(dx for dx, _ in moves), y - 0.22 * sum(dy for _, dy in moves))
        if s in self.skewed:
            dx, dy = MOVES[self.task.behavior[s].argmax()]
            row = y + (0.3 * (1 if tail[1] <= y else -1) if moves else 0)
            ends = [self._at(x + side * dx, row + side * dy) for side in (-0.42, 0.42)]
            canvas.arrow(ink.BEHAVIOR, ends, 0.11 * pitch, 0.3 * pitch)
            tail = (tail[0], tail[1] - (row - y) / 3)
        for dx, dy in moves:
            length = 0.34 if s in self.skewed and dy else 0.48
            ends = [self._at(*tail), self._at(tail[0] + length * dx, tail[1] + length * dy)]
            canvas.arrow(ink.TARGET, ends, max(1.2, 0.045 * pitch), 0.17 * pitch)

    def legend(self, moment: RenderState) -> list[tuple[str, str, str]]:
        entries = [("disc", ink.AGENT, "agent")]
        if self.rooms:
            entries += [("square", ink.REGION, "region"), ("star", ink.GOAL, "goal"), ("arrow", ink.TARGET, "target")]
            entries += [("square", ink.HALLWAY, "hallway")]
        return entries + [("arrow", ink.BEHAVIOR, "favoured")] * bool(len(self.skewed))
