"""Draw gridworlds, and tasks with too many states to draw as a graph."""

import math

import numpy as np

from offpol_gym.rendering import RenderState, colors
from offpol_gym.rendering.canvas import Canvas, Point
from offpol_gym.rendering.legend import LegendEntry
from offpol_gym.rendering.world import WorldRenderer
from offpol_gym.tabular.layout import MOVES, Cell, Rooms
from offpol_gym.tabular.task import TabularTask

_BORDER = 6
_MIN_CELL_FOR_ARROWS = 10
_MIN_CELL_FOR_NUMBERS = 36


def cells_of(task: TabularTask) -> tuple[Cell, ...]:
    """Return each state's (x, y). Without a map, states fill a square in reading order, as in Gymnasium's toy_text."""
    if isinstance(task.layout, Rooms):
        return task.layout.cells
    side = math.ceil(math.sqrt(task.num_states))
    top_row = (task.num_states - 1) // side
    return tuple((state % side, top_row - state // side) for state in range(task.num_states))


class GridRenderer(WorldRenderer[int]):
    """Draws a square for each state. A task with a map also shows one prediction's region, goal and target policy."""

    DEFAULT_SIZE = (512, 512)

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        self._cells = cells_of(task)
        self._rooms = task.layout if isinstance(task.layout, Rooms) else None
        if self._rooms:
            self._columns = self._rooms.width
            self._rows = self._rooms.height
            self._skewed_states = np.flatnonzero(np.ptp(task.behavior, axis=1) > 0)  # where b is not uniform
        else:
            self._columns = max(x for x, _ in self._cells) + 1
            self._rows = max(y for _, y in self._cells) + 1
            self._skewed_states = np.empty(0, int)
        width, height = self.size
        self._cell_size = max(2, min((width - 2 * _BORDER) // self._columns, (height - 2 * _BORDER) // self._rows))
        self.agent_radius = max(1, min(22, round(0.3 * self._cell_size)))

    def center(self, state: int) -> Point:
        return self._to_pixels(*self._cells[state])

    def background_key(self, render_state: RenderState) -> int:
        return render_state.prediction

    def draw_background(self, canvas: Canvas, prediction: int) -> None:
        size = self._cell_size
        left, top = self._to_pixels(-0.5, self._rows - 0.5)
        outer_width = self._columns * size + 2 * _BORDER
        outer_height = self._rows * size + 2 * _BORDER
        canvas.rect(colors.WALL, left - _BORDER, top - _BORDER, outer_width, outer_height, corner_radius=8)
        for state in range(self.task.num_states):
            self._draw_cell(canvas, prediction, state)
        if self._rooms:
            canvas.star(colors.GOAL, self.center(self._rooms.goals[prediction]), 0.42 * size)

    def legend(self, render_state: RenderState) -> list[LegendEntry]:
        entries = [LegendEntry("disc", colors.AGENT, "agent")]
        if self._rooms:
            entries += [
                LegendEntry("square", colors.REGION, "region"),
                LegendEntry("star", colors.GOAL, "goal"),
                LegendEntry("arrow", colors.TARGET, "target"),
                LegendEntry("square", colors.HALLWAY, "hallway"),
            ]
        if len(self._skewed_states):
            entries.append(LegendEntry("arrow", colors.BEHAVIOR, "favoured"))
        return entries

    def _to_pixels(self, x: float, y: float) -> Point:
        """Convert a position in cells, with y upwards. Whole numbers are the centres of cells."""
        width, height = self.size
        return (
            width // 2 + (x + 0.5 - self._columns / 2) * self._cell_size,
            height // 2 - (y + 0.5 - self._rows / 2) * self._cell_size,
        )

    def _cell_color(self, prediction: int, state: int) -> str:
        if self._rooms is None:
            return colors.WHITE
        if state in self._rooms.hallways:
            return colors.HALLWAY
        if state in self._skewed_states:
            return colors.SKEWED
        return colors.REGION if self.task.interest[prediction, state] else colors.WHITE

    def _draw_cell(self, canvas: Canvas, prediction: int, state: int) -> None:
        size = self._cell_size
        x, y = self.center(state)
        left = x - size / 2
        top = y - size / 2
        canvas.rect(colors.LINE, left, top, size, size)
        canvas.rect(self._cell_color(prediction, state), left + 0.5, top + 0.5, size - 1, size - 1)
        if self._rooms is None and size >= _MIN_CELL_FOR_NUMBERS:
            canvas.text(str(state), (left + 3, top + 2), 10, colors.MUTED, "topleft")
        elif self._rooms and size >= _MIN_CELL_FOR_ARROWS:
            self._draw_policies(canvas, prediction, state)

    def _draw_policies(self, canvas: Canvas, prediction: int, state: int) -> None:
        """Draw an arrow for each action that the target policy takes, and for one that the behavior policy favours."""
        x, y = self._cells[state]
        size = self._cell_size
        is_skewed = state in self._skewed_states
        target_moves = [MOVES[action] for action in np.flatnonzero(self.task.targets[prediction, state])]
        # The target's arrows share a tail, which is set back so that together they are centred in the cell.
        tail_x = x - 0.22 * sum(dx for dx, _ in target_moves)
        tail_y = y - 0.22 * sum(dy for _, dy in target_moves)
        if is_skewed:
            behavior_y: float = y
            if target_moves:  # move the two kinds of arrow apart
                behavior_y += 0.3 if tail_y <= y else -0.3
                tail_y -= (behavior_y - y) / 3
            dx, dy = MOVES[self.task.behavior[state].argmax()]
            ends = [self._to_pixels(x + offset * dx, behavior_y + offset * dy) for offset in (-0.42, 0.42)]
            canvas.arrow(colors.BEHAVIOR, ends, width=0.11 * size, head_length=0.3 * size)
        for dx, dy in target_moves:
            length = 0.34 if is_skewed and dy else 0.48
            ends = [self._to_pixels(tail_x, tail_y), self._to_pixels(tail_x + length * dx, tail_y + length * dy)]
            canvas.arrow(colors.TARGET, ends, width=max(1.2, 0.045 * size), head_length=0.17 * size)
