"""Draw the Collision task: a corridor that ends in a wall, with the policies' probabilities under it."""

from typing import NamedTuple

import numpy as np

from offpol_gym.rendering import RenderState, colors
from offpol_gym.rendering.canvas import Canvas, Point, curve
from offpol_gym.rendering.legend import LegendEntry
from offpol_gym.rendering.text import RETREAT, RIGHT
from offpol_gym.rendering.world import WorldRenderer
from offpol_gym.tabular.task import TabularTask

_LEFT = 140
_TOP = 80
_HEIGHT = 56
_MIDDLE = _TOP + _HEIGHT // 2
_WALL_WIDTH = 34
_BRICK_COLOR = "#8B95A1"
_FAINT_RETREAT_COLOR = "#E9C3A8"


class _StepOutcome(NamedTuple):
    """What the background shows of the latest step."""

    retreated_from: int | None = None
    retreated_to: int | None = None  # None if the retreat ended the episode
    collided: bool = False


class CorridorRenderer(WorldRenderer[_StepOutcome]):
    """Draws the corridor, and marks the latest step if it was a retreat or a collision."""

    DEFAULT_SIZE = (736, 240)
    agent_radius = 16

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        self._cell_width = (self.size[0] - _LEFT - _WALL_WIDTH) // task.num_states
        self._wall_left = _LEFT + task.num_states * self._cell_width

    def center(self, state: int) -> Point:
        return _LEFT + (state + 0.5) * self._cell_width, _MIDDLE

    def background_key(self, render_state: RenderState) -> _StepOutcome:
        last = render_state.last
        if last is None:
            return _StepOutcome()
        terminated = last.next_state == self.task.num_states
        if last.action == RIGHT:
            return _StepOutcome(collided=terminated)
        return _StepOutcome(retreated_from=last.state, retreated_to=None if terminated else last.next_state)

    def draw_background(self, canvas: Canvas, outcome: _StepOutcome) -> None:
        self._draw_cells(canvas)
        self._draw_wall(canvas)
        self._draw_retreats(canvas, outcome)
        if outcome.collided:
            impact = (self._wall_left - 4, _MIDDLE)
            canvas.star(colors.BEHAVIOR, impact, radius=30, num_points=9)
            canvas.star(colors.HALLWAY, impact, radius=15, num_points=9)
            self._draw_headline(canvas, "collision!")
        self._draw_probabilities(canvas)

    def legend(self, render_state: RenderState) -> list[LegendEntry]:
        episode_continues = (self.task.next_states[:, RETREAT] < self.task.num_states).all()
        return [
            LegendEntry("disc", colors.AGENT, "agent"),
            LegendEntry("square", colors.START, "start states"),
            LegendEntry("arrow", colors.BEHAVIOR, "retreat (the episode goes on)" if episode_continues else "retreat"),
            LegendEntry("square", colors.WALL, "wall"),
        ]

    def _draw_cells(self, canvas: Canvas) -> None:
        canvas.rect(colors.WALL, _LEFT - 4, _TOP - 4, self._wall_left - _LEFT + 8, _HEIGHT + 8, corner_radius=6)
        for state in range(self.task.num_states):
            left = _LEFT + state * self._cell_width
            color = colors.START if self.task.start[state] else colors.WHITE
            canvas.rect(colors.LINE, left, _TOP, self._cell_width, _HEIGHT)
            canvas.rect(color, left, _TOP, self._cell_width - 1, _HEIGHT)
            canvas.text(str(state), (left + 4, _TOP + 3), 11, colors.MUTED, "topleft")

    def _draw_wall(self, canvas: Canvas) -> None:
        canvas.rect(colors.WALL, self._wall_left, _TOP - 24, _WALL_WIDTH - 4, _HEIGHT + 48, corner_radius=4)
        for row in range(8):
            bricks = ((2, 12), (16, 12)) if row % 2 else ((2, 5), (9, 12), (23, 5))
            for offset, width in bricks:
                canvas.rect(_BRICK_COLOR, self._wall_left + offset, _TOP - 22 + 12.6 * row, width, 11, corner_radius=1)

    def _draw_retreats(self, canvas: Canvas, outcome: _StepOutcome) -> None:
        """Draw a faint arrow from each state that has a retreat, and a bold one for a retreat just taken."""
        middle_start_state = int(np.flatnonzero(self.task.start).mean())
        start_x = self.center(middle_start_state)[0] + self._cell_width / 2
        for state in np.flatnonzero(self.task.behavior[:, RETREAT]).tolist():
            canvas.arrow(_FAINT_RETREAT_COLOR, self._retreat_path(state, start_x), width=1.5)
        if outcome.retreated_from is None:
            return
        if outcome.retreated_to != outcome.retreated_from:
            end_x = start_x if outcome.retreated_to is None else self.center(outcome.retreated_to)[0]
            canvas.arrow(colors.BEHAVIOR, self._retreat_path(outcome.retreated_from, end_x), width=3, head_length=12)
        canvas.circle(colors.BEHAVIOR, self.center(outcome.retreated_from), self.agent_radius, outline_width=2)
        self._draw_headline(canvas, "retreat")

    def _retreat_path(self, state: int, end_x: float) -> list[Point]:
        """Return an arc above the corridor, from a state to `end_x`."""
        x, _ = self.center(state)
        bend = -max(22, 6 * state) if x > end_x else 22
        return curve((x, _TOP - 5), (end_x, _TOP - 7), bend)

    def _draw_headline(self, canvas: Canvas, text: str) -> None:
        canvas.text(text, (self._wall_left - 6, 16), 18, colors.BEHAVIOR, "midright")

    def _draw_probabilities(self, canvas: Canvas) -> None:
        rows = [
            ("target: right", colors.TARGET, self.task.targets[0, :, RIGHT]),
            ("behaviour: right", colors.BEHAVIOR, self.task.behavior[:, RIGHT]),
            ("behaviour: retreat", colors.BEHAVIOR, self.task.behavior[:, RETREAT]),
        ]
        for index, (caption, color, probabilities) in enumerate(rows):
            y = _TOP + _HEIGHT + 36 + 24 * index
            canvas.text(caption, (_LEFT - 10, y), 13, color, "midright")
            for state, probability in enumerate(probabilities):
                x, _ = self.center(state)
                canvas.text(f"{probability:g}", (x, y), 14, color if probability else colors.MUTED)
