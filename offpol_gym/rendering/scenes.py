"""Lay out a whole frame of a tabular env: the title, the world, the legend and the status line."""

from typing import Any

from offpol_gym.rendering import RenderState, colors, graph
from offpol_gym.rendering.canvas import Surface, blank_surface, draw_text
from offpol_gym.rendering.corridor import CorridorRenderer
from offpol_gym.rendering.grid import GridRenderer
from offpol_gym.rendering.legend import legend_image
from offpol_gym.rendering.text import status_line
from offpol_gym.rendering.world import WorldRenderer
from offpol_gym.tabular.layout import Corridor, Graph
from offpol_gym.tabular.task import TabularTask

MARGIN = 16
_HEADER_HEIGHT = 44
_FOOTER_HEIGHT = 68


def renderer_class(task: TabularTask) -> type[WorldRenderer[Any]]:
    """Choose the renderer for a task's layout. A task with no layout is a graph if it is small, and else a grid."""
    if isinstance(task.layout, Corridor):
        return CorridorRenderer
    is_small = task.num_states <= graph.MAX_STATES and task.num_actions <= graph.MAX_ACTIONS
    if isinstance(task.layout, Graph) or (task.layout is None and is_small):
        return graph.GraphRenderer
    return GridRenderer


def prediction_caption(task: TabularTask, k: int) -> str:
    """Return a prediction's number, with its name if it has one."""
    name = task.prediction_names[k]
    return name if name == f"prediction {k}" else f"prediction {k}: {name}"


class Scene:
    """Draws the frames of a tabular env.

    Attributes:
        task: the env's task.
        world: the renderer of its states.
        size: the width and height of a frame.
        origin: the top left corner of the world in a frame.
    """

    def __init__(self, task: TabularTask) -> None:
        self.task = task
        self.world = renderer_class(task)(task)
        width, height = self.world.size
        self.size = (width + 2 * MARGIN, height + _HEADER_HEIGHT + _FOOTER_HEIGHT)
        self.origin = (MARGIN, _HEADER_HEIGHT)

    def frame(self, render_state: RenderState) -> Surface:
        """Draw one frame."""
        _, height = self.size
        world_width, _ = self.world.size
        surface = blank_surface(self.size)
        self._draw_header(surface, render_state.prediction)
        surface.blit(self.world.draw(render_state), self.origin)
        legend = legend_image(tuple(self.world.legend(render_state)), world_width)
        surface.blit(legend, (MARGIN, height - _FOOTER_HEIGHT + 8))
        draw_text(surface, status_line(self.task, render_state), (MARGIN, height - 20), 15, max_width=world_width)
        return surface

    def _draw_header(self, surface: Surface, prediction: int) -> None:
        world_width, _ = self.world.size
        has_caption = self.task.num_predictions > 1
        title_width = world_width // 2 if has_caption else world_width
        title_box = draw_text(surface, self.task.name, (MARGIN, 24), 18, max_width=title_width)
        if has_caption:
            caption = prediction_caption(self.task, prediction)
            caption_width = world_width - title_box.width - 12
            draw_text(surface, caption, (MARGIN + world_width, 25), 14, colors.TARGET, "midright", caption_width)
