"""What `ShowLearning` needs for each kind of task: the states to show, a renderer, and the text mode."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from offpol_agents.view.progress import Progress, pole_state, tabular_state
from offpol_gym import LinearQuadraticTask, TabularTask
from offpol_gym.rendering import pole_text, text
from offpol_gym.tasks import Task

if TYPE_CHECKING:
    from offpol_gym.rendering.canvas import Surface

_POLE_GRID_SIDE = 121  # the number of states along each axis of the pole's value maps


def _heading(progress: Progress) -> str:
    return f"{progress.title}: value error {progress.errors[-1].error:.4g}"


class TabularView:
    """Shows the values of every state of a tabular task.

    Attributes:
        task: the task.
        features: the feature vectors of the states that are shown, (states, features).
    """

    def __init__(self, task: TabularTask) -> None:
        self.task = task
        self.features = task.features

    def renderer(self) -> Callable[[Progress], "Surface"]:
        """Load pygame, and return a function that draws a frame."""
        from offpol_agents.view.dashboard import Dashboard

        return Dashboard(self.task).frame

    def as_text(self, progress: Progress) -> str:
        """Render the env as text, followed by the learned and true values of the states that have interest."""
        task = self.task
        render_state = tabular_state(progress)
        k = render_state.prediction
        rows = [
            f"{state:>5} {progress.values[k, state]:>10.3g} {task.true_values[k, state]:>10.3g}"
            for state in np.flatnonzero(task.interest[k])
        ]
        world = text.describe(task, render_state)
        return "\n".join([world + _heading(progress), "state    learned       true", *rows, ""])


class PoleView:
    """Shows the pole's values on a grid of angles and speeds. Its members are those of `TabularView`."""

    def __init__(self, task: LinearQuadraticTask) -> None:
        angles, speeds = (np.linspace(-limit, limit, _POLE_GRID_SIDE) for limit in pole_text.axis_limits(task))
        self._states = np.stack(np.meshgrid(angles, speeds, indexing="ij"), -1)  # (angles, speeds, 2)
        self.task = task
        self.features = task.features_at(self._states.reshape(-1, 2))

    def renderer(self) -> Callable[[Progress], "Surface"]:
        """Load pygame, and return a function that draws a frame."""
        from offpol_agents.view.pole import PoleDashboard

        return PoleDashboard(self.task, self.task.true_value(self._states)).frame

    def as_text(self, progress: Progress) -> str:
        """Render the env as text, followed by the learned and true values of nine states."""
        quartiles = slice(_POLE_GRID_SIDE // 4, -1, _POLE_GRID_SIDE // 4)
        states = self._states[quartiles, quartiles].reshape(-1, 2)
        learned = progress.values.reshape(_POLE_GRID_SIDE, _POLE_GRID_SIDE)[quartiles, quartiles].ravel()
        rounded_states = states.round(9) + 0  # adding 0 turns -0 into 0
        table = np.column_stack([rounded_states, learned, self.task.true_value(states)])
        header = "".join(f"{name:>10}" for name in ("angle", "speed", "learned", "true"))
        rows = ["".join(f"{number:>10.3g}" for number in row) for row in table]
        world = pole_text.describe(self.task, pole_state(progress))
        return "\n".join([world + _heading(progress), header, *rows, ""])


def view_of(task: Task) -> TabularView | PoleView:
    """Make the view for this kind of task."""
    return PoleView(task) if isinstance(task, LinearQuadraticTask) else TabularView(task)
