"""The `ansi` render mode of tabular envs, and the status line that every mode shows."""

import numpy as np

from offpol_gym.rendering import RenderState
from offpol_gym.rendering.escaping import printable
from offpol_gym.tabular.layout import Corridor, Rooms
from offpol_gym.tabular.task import TabularTask

# The actions of a `Corridor`.
RIGHT = 0
RETREAT = 1

# A gridworld's actions are up, down, left and right. The keys are the sets of them that one arrow can show.
_TARGET_ARROWS = {(0,): "↑", (1,): "↓", (2,): "←", (3,): "→", (0, 2): "↖", (0, 3): "↗", (1, 2): "↙", (1, 3): "↘"}
_BEHAVIOR_ARROWS = "^v<>"
_TRAIL_LENGTH = 3
_MAX_STATES_IN_A_ROW = 20


def describe(task: TabularTask, render_state: RenderState) -> str:
    """Render the env as text: its states with the agent among them, and then the status line."""
    if isinstance(task.layout, Rooms):
        lines = _gridworld_lines(task, task.layout, render_state)
    elif isinstance(task.layout, Corridor):
        lines = _corridor_lines(task, render_state)
    else:
        lines = _state_list_lines(task, render_state)
    lines.append(status_line(task, render_state))
    return "".join(printable(line) + "\n" for line in lines)


def status_line(task: TabularTask, render_state: RenderState) -> str:
    """Return the step count, the latest action and its ρ, and whether that step was a retreat or ended the episode."""
    parts = [f"step {render_state.step:,}"]
    last = render_state.last
    if last is not None:
        name = task.action_names[last.action]
        parts.append(name if name == f"action {last.action}" else f"action {name}")
        parts.append(f"ρ = {task.rho[render_state.prediction, last.state, last.action]:.3g}")
        is_corridor = isinstance(task.layout, Corridor)
        terminated = last.next_state == task.num_states
        if is_corridor and last.action != RIGHT:
            parts.append("retreated" if terminated else f"retreated to state {last.next_state}")
        elif terminated:
            parts.append("collision" if is_corridor else "episode ended")
    return "  ·  ".join(parts)


def _cell_symbol(task: TabularTask, rooms: Rooms, prediction: int, state: int) -> str:
    if np.ptp(task.behavior[state]) > 0:
        return _BEHAVIOR_ARROWS[task.behavior[state].argmax()]
    if state in rooms.hallways:
        return "H"
    target_actions = tuple(np.flatnonzero(task.targets[prediction, state]).tolist())
    return _TARGET_ARROWS.get(target_actions, "+" if target_actions else ".")


def _gridworld_lines(task: TabularTask, rooms: Rooms, render_state: RenderState) -> list[str]:
    k = render_state.prediction
    symbols = {cell: _cell_symbol(task, rooms, k, state) for state, cell in enumerate(rooms.cells)}
    for state in render_state.trail[-_TRAIL_LENGTH:]:
        symbols[rooms.cells[state]] = "o"
    symbols[rooms.cells[rooms.goals[k]]] = "G"
    if render_state.state < task.num_states:
        symbols[rooms.cells[render_state.state]] = "@"
    # One more cell on every side makes the outer wall.
    rows = [" ".join(symbols.get((x, y), "#") for x in range(-1, rooms.width + 1)) for y in range(rooms.height, -2, -1)]
    favored = ", < > favoured" if np.ptp(task.behavior) > 0 else ""
    return [*rows, f"@ agent, o trail, G goal, H hallway{favored}; arrows: prediction {k}'s target"]


def _corridor_lines(task: TabularTask, render_state: RenderState) -> list[str]:
    def row(caption: str, entries: list[str]) -> str:
        return f"{caption:<17}" + "".join(f"{entry:>5}" for entry in entries)

    symbols = ["S" if start_prob else "." for start_prob in task.start]
    if render_state.state < task.num_states:
        symbols[render_state.state] = "@"
    return [
        row("", symbols) + "  |#",
        row("target: right", [f"{prob:g}" for prob in task.targets[0, :, RIGHT]]),
        row("behaviour: right", [f"{prob:g}" for prob in task.behavior[:, RIGHT]]),
    ]


def _state_list_lines(task: TabularTask, render_state: RenderState) -> list[str]:
    """Show the agent's state among the others, and each action's probabilities in it."""
    state = render_state.state
    terminated = state == task.num_states
    lines = []
    if task.num_states <= _MAX_STATES_IN_A_ROW:
        lines.append("".join(f"[{other}]" if other == state else f" {other} " for other in range(task.num_states)))
    elif not terminated:
        lines.append(f"state {state} of {task.num_states}")
    if not terminated:
        for action, name in enumerate(task.action_names):
            target_prob = task.targets[render_state.prediction, state, action]
            lines.append(f"{name}: behaviour {task.behavior[state, action]:.3g}, target {target_prob:.3g}")
    return lines
