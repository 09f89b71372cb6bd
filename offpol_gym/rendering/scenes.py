"""A whole frame of an env: title, world, legend and status line."""

import functools

from offpol_gym.rendering import RenderState, graph
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Canvas, Surface
from offpol_gym.rendering.corridor import CorridorWorld
from offpol_gym.rendering.grid import GridWorld
from offpol_gym.rendering.text import status
from offpol_gym.rendering.world import World
from offpol_gym.tabular.layout import Corridor, Graph
from offpol_gym.tabular.task import TabularTask

MARGIN, _HEADER, _FOOTER = 16, 44, 68


def world_type(task: TabularTask) -> type[World]:
    if isinstance(task.layout, Corridor):
        return CorridorWorld
    small = task.num_states <= graph.MAX_STATES and task.num_actions <= graph.MAX_ACTIONS
    return graph.GraphWorld if isinstance(task.layout, Graph) or (task.layout is None and small) else GridWorld


@functools.lru_cache(maxsize=64)
def legend(entries: tuple[tuple[str, str, str], ...], width: int) -> Surface:
    canvas, x = Canvas((width, 22)), 0
    natural = [ink.label(caption, 12).get_width() for *_, caption in entries]
    room = width - 34 * len(entries)
    cap = max(limit for limit in range(10, width) if limit == 10 or sum(min(n, limit) for n in natural) <= room)
    for (shape, color, caption), needed in zip(entries, natural, strict=True):
        if shape == "square":
            canvas.rect(ink.MUTED, x, 4, 14, 14, 2)
            canvas.rect(color, x + 1, 5, 12, 12, 2)
        elif shape == "arrow":
            canvas.arrow(color, [(x, 11), (x + 16, 11)])
        else:
            (canvas.star if shape == "star" else canvas.circle)(color, (x + 8, 11), 8 if shape == "star" else 7)
        canvas.text(caption, (x + 20, 11), 12, ink.MUTED, "midleft", cap)
        x += 34 + min(needed, cap)
    return canvas.finish()


def prediction_caption(task: TabularTask, k: int) -> str:
    name = task.prediction_names[k]
    return name if name == f"prediction {k}" else f"prediction {k}: {name}"


class Scene:
    def __init__(self, task: TabularTask) -> None:
        self.task, self.world = task, world_type(task)(task)
        width, height = self.world.size
        self.size = (width + 2 * MARGIN, height + _HEADER + _FOOTER)
        self.origin = (MARGIN, _HEADER)

    def frame(self, moment: RenderState) -> Surface:
        surface, (width, height), inner = ink.blank(self.size), self.size, self.world.size[0]
        several = self.task.num_predictions > 1
        title = ink.write(surface, self.task.name, (MARGIN, 24), 18, width=inner // 2 if several else inner)
        if several:
            caption = prediction_caption(self.task, moment.prediction)
            ink.write(surface, caption, (width - MARGIN, 25), 14, ink.TARGET, "midright", inner - title.width - 12)
        surface.blit(self.world.draw(moment), self.origin)
        surface.blit(legend(tuple(self.world.legend(moment)), inner), (MARGIN, height - _FOOTER + 8))
        ink.write(surface, status(self.task, moment), (MARGIN, height - 20), 15, width=inner)
        return surface
