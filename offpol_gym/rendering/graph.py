"""Small tasks, as states and arrows. The arrows out of the agent's state stand out."""

import math
from typing import Any

import numpy as np

from offpol_gym.rendering import RenderState
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Canvas, Point, curve
from offpol_gym.rendering.world import World
from offpol_gym.tabular.layout import Graph
from offpol_gym.tabular.task import TabularTask

_ACTION_COLORS = (ink.BEHAVIOR, ink.TARGET, ink.GOAL, "#CC79A7")
MAX_STATES, MAX_ACTIONS = 12, len(_ACTION_COLORS)
_NODE = 16


class GraphWorld(World):
    SIZE = (736, 240)
    radius = 11

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        count = task.num_states
        row = tuple(((s + 1) / (count + 1), 0.5) for s in range(count))
        self.points = task.layout.points if isinstance(task.layout, Graph) else row

    def center(self, state: int) -> Point:
        x, y = self.points[state]
        return 12 + x * (self.size[0] - 24), 20 + (1 - y) * (self.size[1] - 40)

    def variant(self, moment: RenderState) -> tuple[int]:
        return (moment.state,)

    def _exit(self, state: int) -> Point:
        """Where termination is drawn: beyond the ends of a row, or under the state."""
        (x, y), last = self.center(state), self.task.num_states - 1
        gap = min(80, (self.size[0] - 24) / (last + 2))
        return (x + gap, y) if state == last else (x - gap, y) if state == 0 else (x, y + 70)

    def _edge(self, canvas: Canvas, s: int, a: int, following: int, color: str, width: float) -> None:
        start = self.center(s)
        if following == s:
            angles, below = np.linspace(0, math.tau, 24), self.points[s][1] < 0.3
            size = 9 + 3 * (a % 2 + a // 2) * (not below)
            middle = start[1] + (_NODE + size - 6) * (1 if below else -1)
            points = [
                (start[0] + size * math.sin(t), middle + size * math.cos(t) * (-1 if below else 1)) for t in angles
            ]
        else:
            end = self._exit(s) if following == self.task.num_states else self.center(following)
            apart = abs(following - s) if following < self.task.num_states and start[1] == end[1] else 0
            bend = 7 * (2 * a - self.task.num_actions + 1)
            if apart:  # along a row, arcs must clear the states in between
                bend = min(60, 12 + 9 * apart + 5 * a) if apart > 1 else 5 + 6 * a
                bend *= -1 if self.points[s][1] > 0.6 and following < s else 1
            clearance = _NODE + 1 if following < self.task.num_states else 11
            points = [point for point in curve(start, end, bend) if math.dist(point, end) > clearance]
        points = [point for point in points if math.dist(point, start) > _NODE - 1]
        if len(points) > 1:
            canvas.arrow(color, points, width, 4 + 2 * width, dashed=self.task.action_names[a] == "dashed")

    def paint(self, canvas: Canvas, *variant: Any) -> None:
        (state,), task = variant, self.task
        outcomes = [(int(s), int(a), int(o)) for s, a, o in np.argwhere(task.outcome_probs > 0)]
        for s, a, o in outcomes:
            if np.count_nonzero(task.outcome_probs[s, a]) <= 2:  # more would be a tangle
                self._edge(canvas, s, a, task.next_states[s, a, o], "#C5CBD3", 1.2)
        for s, a, o in outcomes:
            if task.next_states[s, a, o] == task.num_states:
                x, y = self._exit(s)
                canvas.rect(ink.WALL, x - 9, y - 9, 18, 18, 3)
            if s == state:
                self._edge(canvas, s, a, task.next_states[s, a, o], _ACTION_COLORS[a % MAX_ACTIONS], 2)
        for s in range(task.num_states):
            canvas.circle(ink.WALL, self.center(s), _NODE)
            canvas.circle(ink.HALLWAY if task.start[s] else ink.FLOOR, self.center(s), _NODE - 2)
            canvas.text(str(s), self.center(s), 12)

    def draw(self, moment: RenderState) -> ink.Surface:
        surface = super().draw(moment._replace(trail=()))  # a trail would hide the states' numbers
        if moment.state < self.task.num_states:
            ink.write(surface, str(moment.state), self.center(moment.state), 12, ink.FLOOR, "center")
        elif moment.last is not None:
            ink.stamp(surface, ink.disc(5, ink.AGENT, rim=1), self._exit(moment.last.state))
        return surface

    def legend(self, moment: RenderState) -> list[tuple[str, str, str]]:
        task, s = self.task, moment.state
        entries = [("disc", ink.AGENT, "agent"), ("square", ink.HALLWAY, "start")]
        entries += [("square", ink.WALL, "end")] * task.episodic
        for a, name in enumerate(task.action_names):
            if s < task.num_states:
                name += f": b {task.behavior[s, a]:.2g}, π {task.targets[moment.prediction, s, a]:.2g}"
                if pays := task.outcome_probs[s, a] @ task.cumulants[moment.prediction, s, a]:
                    name += f", pays {pays:.2g}".replace("-", "−")
            entries.append(("arrow", _ACTION_COLORS[a % MAX_ACTIONS], name))
        return entries
