"""The `ansi` render mode, and the status line that every mode shows."""

import numpy as np

from offpol_gym.rendering import RenderState
from offpol_gym.rendering.names import printable
from offpol_gym.tabular.layout import Corridor, Rooms
from offpol_gym.tabular.task import TabularTask

_ARROWS = {(0,): "↑", (1,): "↓", (2,): "←", (3,): "→", (0, 2): "↖", (0, 3): "↗", (1, 2): "↙", (1, 3): "↘"}


def status(task: TabularTask, moment: RenderState) -> str:
    parts, last = [f"step {moment.step:,}"], moment.last
    if last is not None:
        rho = task.rho[moment.prediction, last.state, last.action]
        name = task.action_names[last.action]
        parts += [name if name == f"action {last.action}" else f"action {name}", f"ρ = {rho:.3g}"]
        corridor = isinstance(task.layout, Corridor)
        if last.next_state == task.num_states:
            parts.append(("retreated" if last.action else "collision") if corridor else "episode ended")
        elif corridor and last.action:
            parts.append(f"retreated to state {last.next_state}")
    return "  ·  ".join(parts)


def _rooms(task: TabularTask, rooms: Rooms, moment: RenderState) -> list[str]:
    k, marks = moment.prediction, {}
    for s, cell in enumerate(rooms.cells):
        actions = tuple(np.flatnonzero(task.targets[k, s]).tolist())
        marks[cell] = "H" if s in rooms.hallways else _ARROWS.get(actions, "+" if actions else ".")
        if np.ptp(task.behavior[s]):
            marks[cell] = "^v<>"[task.behavior[s].argmax()]
    marks |= {rooms.cells[s]: "o" for s in moment.trail[-3:]}
    marks[rooms.cells[rooms.goals[k]]] = "G"
    if moment.state < task.num_states:
        marks[rooms.cells[moment.state]] = "@"
    rows = [" ".join(marks.get((x, y), "#") for x in range(-1, rooms.width + 1)) for y in range(rooms.height, -2, -1)]
    skewed = ", < > favoured" if np.ptp(task.behavior) else ""
    return [*rows, f"@ agent, o trail, G goal, H hallway{skewed}; arrows: prediction {k}'s target"]


def _corridor(task: TabularTask, moment: RenderState) -> list[str]:
    marks = ["@" if s == moment.state else "S" if task.start[s] else "." for s in range(task.num_states)]
    rows = {
        "": marks,
        "target: right": [f"{p:g}" for p in task.targets[0, :, 0]],
        "behaviour: right": [f"{p:g}" for p in task.behavior[:, 0]],
    }
    lines = [f"{caption:<17}" + "".join(f"{entry:>5}" for entry in row) for caption, row in rows.items()]
    return [lines[0] + "  |#", *lines[1:]]


def _states(task: TabularTask, moment: RenderState) -> list[str]:
    here = moment.state
    if task.num_states <= 20:
        lines = ["".join(f"[{s}]" if s == here else f" {s} " for s in range(task.num_states))]
    else:
        lines = [f"state {here} of {task.num_states}"] if here < task.num_states else []
    for a, name in enumerate(task.action_names if here < task.num_states else ()):
        lines.append(
            f"{name}: behaviour {task.behavior[here, a]:.3g}, target {task.targets[moment.prediction, here, a]:.3g}"
        )
    return lines


def describe(task: TabularTask, moment: RenderState) -> str:
    if isinstance(task.layout, Rooms):
        lines = _rooms(task, task.layout, moment)
    else:
        lines = (_corridor if isinstance(task.layout, Corridor) else _states)(task, moment)
    return "\n".join(map(printable, [*lines, status(task, moment), ""]))
