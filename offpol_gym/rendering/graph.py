"""Draw a small task as a graph, with a node for each state and an arrow for each transition."""

import math

import numpy as np

from offpol_gym.rendering import RenderState, colors
from offpol_gym.rendering.canvas import Canvas, Point, Surface, curve, draw_disc, draw_text
from offpol_gym.rendering.legend import LegendEntry
from offpol_gym.rendering.world import WorldRenderer
from offpol_gym.tabular.layout import Graph
from offpol_gym.tabular.task import TabularTask

_ACTION_COLORS = (colors.BEHAVIOR, colors.TARGET, colors.GOAL, "#CC79A7")
_FAINT_EDGE_COLOR = "#C5CBD3"
_NODE_RADIUS = 16
_MARGIN_X = 12
_MARGIN_Y = 20

# A task with no layout is drawn as a graph only up to these sizes.
MAX_STATES = 12
MAX_ACTIONS = len(_ACTION_COLORS)


def _action_color(action: int) -> str:
    return _ACTION_COLORS[action % MAX_ACTIONS]


class GraphRenderer(WorldRenderer[int]):
    """Draws states as nodes, in a row unless the task places them. The arrows out of the agent's state are coloured."""

    DEFAULT_SIZE = (736, 240)
    agent_radius = 11

    def __init__(self, task: TabularTask, size: tuple[int, int] | None = None) -> None:
        super().__init__(task, size)
        # Positions are in the unit square, with y upwards.
        if isinstance(task.layout, Graph):
            self._positions = task.layout.points
        else:
            self._positions = tuple(((state + 1) / (task.num_states + 1), 0.5) for state in range(task.num_states))

    def center(self, state: int) -> Point:
        x, y = self._positions[state]
        width, height = self.size
        return _MARGIN_X + x * (width - 2 * _MARGIN_X), _MARGIN_Y + (1 - y) * (height - 2 * _MARGIN_Y)

    def background_key(self, render_state: RenderState) -> int:
        return render_state.state

    def draw_background(self, canvas: Canvas, agent_state: int) -> None:
        task = self.task
        transitions = [
            (state, action, int(task.next_states[state, action, outcome]))
            for state, action, outcome in np.argwhere(task.outcome_probs > 0).tolist()
        ]
        for state, action, next_state in transitions:
            if np.count_nonzero(task.outcome_probs[state, action]) <= 2:  # more would be a tangle
                self._draw_edge(canvas, state, action, next_state, _FAINT_EDGE_COLOR, width=1.2)
        for state, action, next_state in transitions:
            if next_state == task.num_states:
                x, y = self._terminal_center(state)
                canvas.rect(colors.WALL, x - 9, y - 9, 18, 18, corner_radius=3)
            if state == agent_state:
                self._draw_edge(canvas, state, action, next_state, _action_color(action), width=2)
        for state in range(task.num_states):
            center = self.center(state)
            canvas.circle(colors.WALL, center, _NODE_RADIUS)
            canvas.circle(colors.START if task.start[state] else colors.WHITE, center, _NODE_RADIUS - 2)
            canvas.text(str(state), center, 12)

    def draw(self, render_state: RenderState) -> Surface:
        surface = super().draw(render_state._replace(trail=()))  # a trail would hide the states' numbers
        state = render_state.state
        if state < self.task.num_states:
            draw_text(surface, str(state), self.center(state), 12, colors.WHITE, "center")
        elif render_state.last is not None:
            draw_disc(surface, colors.AGENT, self._terminal_center(render_state.last.state), radius=5, rim=1)
        return surface

    def legend(self, render_state: RenderState) -> list[LegendEntry]:
        entries = [LegendEntry("disc", colors.AGENT, "agent"), LegendEntry("square", colors.START, "start")]
        if self.task.episodic:
            entries.append(LegendEntry("square", colors.WALL, "end"))
        for action in range(self.task.num_actions):
            entries.append(LegendEntry("arrow", _action_color(action), self._action_caption(render_state, action)))
        return entries

    def _action_caption(self, render_state: RenderState, action: int) -> str:
        """Name an action, with its two probabilities and its expected cumulant in the agent's state."""
        task = self.task
        state = render_state.state
        k = render_state.prediction
        caption = task.action_names[action]
        if state == task.num_states:
            return caption
        caption += f": b {task.behavior[state, action]:.2g}, π {task.targets[k, state, action]:.2g}"
        expected_cumulant = task.outcome_probs[state, action] @ task.cumulants[k, state, action]
        if expected_cumulant:
            caption += f", pays {expected_cumulant:.2g}".replace("-", "−")
        return caption

    def _terminal_center(self, state: int) -> Point:
        """Return where termination from a state is drawn: beyond the ends of a row, or else under the state."""
        x, y = self.center(state)
        gap = min(80, (self.size[0] - 2 * _MARGIN_X) / (self.task.num_states + 1))
        if state == self.task.num_states - 1:
            return x + gap, y
        if state == 0:
            return x - gap, y
        return x, y + 70

    def _draw_edge(self, canvas: Canvas, state: int, action: int, next_state: int, color: str, width: float) -> None:
        path = self._self_loop(state, action) if next_state == state else self._arc(state, action, next_state)
        start = self.center(state)
        path = [point for point in path if math.dist(point, start) > _NODE_RADIUS - 1]
        if len(path) > 1:
            dashed = self.task.action_names[action] == "dashed"  # as in Baird's counterexample
            canvas.arrow(color, path, width, head_length=4 + 2 * width, dashed=dashed)

    def _self_loop(self, state: int, action: int) -> list[Point]:
        """Return a circle above the node, or below a node that is near the bottom of the picture."""
        x, y = self.center(state)
        _, unit_y = self._positions[state]
        if unit_y < 0.3:
            radius = 9
            outwards = 1
        else:
            radius = 9 + 3 * (action % 2 + action // 2)  # so that the loops of different actions don't all coincide
            outwards = -1
        loop_y = y + outwards * (_NODE_RADIUS + radius - 6)
        angles = np.linspace(0, math.tau, 24)
        return [(x + radius * math.sin(angle), loop_y - outwards * radius * math.cos(angle)) for angle in angles]

    def _arc(self, state: int, action: int, next_state: int) -> list[Point]:
        """Return a curve that stops short of the next state. Each action bends by a different amount."""
        terminates = next_state == self.task.num_states
        start = self.center(state)
        end = self._terminal_center(state) if terminates else self.center(next_state)
        in_one_row = not terminates and start[1] == end[1]
        if in_one_row:  # the arc must clear the states in between
            distance = abs(next_state - state)
            bend = min(60, 12 + 9 * distance + 5 * action) if distance > 1 else 5 + 6 * action
            _, unit_y = self._positions[state]
            if unit_y > 0.6 and next_state < state:
                bend = -bend
        else:
            bend = 7 * (2 * action - self.task.num_actions + 1)
        clearance = 11 if terminates else _NODE_RADIUS + 1
        return [point for point in curve(start, end, bend) if math.dist(point, end) > clearance]
