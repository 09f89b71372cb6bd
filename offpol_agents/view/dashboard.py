"""The layout of `ShowLearning`'s frames for tabular tasks, and the parts that the pole's layout shares."""

import numpy as np

from offpol_agents.view import charts, scales
from offpol_agents.view.progress import Progress, tabular_state
from offpol_gym import TabularTask
from offpol_gym.rendering import colors
from offpol_gym.rendering.canvas import Rect, Surface, blank_surface, draw_text, pygame
from offpol_gym.rendering.grid import GridRenderer, cells_of
from offpol_gym.rendering.legend import LegendEntry, legend_image
from offpol_gym.rendering.scenes import prediction_caption, renderer_class
from offpol_gym.rendering.text import status_line
from offpol_gym.tabular.layout import Rooms

WIDTH = 992
HEIGHT = 640
SIZE = (WIDTH, HEIGHT)
_MARGIN = 20
_INNER_WIDTH = WIDTH - 2 * _MARGIN

# A grid's layout has the world and two heat maps above, and thumbnails and the learning curve below.
_MAPS_TOP = 72
_MAP_SIZE = 288
_THUMBNAILS_TOP = 396
_THUMBNAILS_PER_ROW = 4
_THUMBNAILS_PER_PAGE = 8
LEARNED_BOX = Rect(330, _MAPS_TOP, 280, _MAP_SIZE)
TRUE_BOX = Rect(622, _MAPS_TOP, 280, _MAP_SIZE)

_BARS_LEGEND = (
    LegendEntry("square", charts.LEARNED_COLOR, "learned"),
    LegendEntry("square", charts.TRUE_COLOR, "true"),
)


def draw_titles(surface: Surface, task_name: str, learner_title: str) -> None:
    """Write the task's name at the top left of a frame, and the learner's at the top right."""
    name_box = draw_text(surface, task_name, (_MARGIN, 24), 19, max_width=320)
    draw_text(surface, learner_title, (WIDTH - _MARGIN, 25), 15, anchor="midright", max_width=930 - name_box.width)


def draw_error_panel(surface: Surface, box: Rect, progress: Progress) -> None:
    """Draw the learning curve in the box, and the current value error above it."""
    error = progress.errors[-1].error
    error_text = scales.short_number(error) if np.isfinite(error) else "inf (diverged)"
    draw_text(surface, f"Value error: {error_text}", (box.left, box.top - 18), 14)
    charts.draw_error_curve(surface, box, progress.errors, progress.fixed_point_error)


class Dashboard:
    """Draws the frames for a tabular task. A task drawn as a grid shows its values as heat maps, and others as bars."""

    def __init__(self, task: TabularTask) -> None:
        world_class = renderer_class(task)
        self._task = task
        self._is_grid = world_class is GridRenderer
        self._world = world_class(task, (_MAP_SIZE, _MAP_SIZE) if self._is_grid else (_INNER_WIDTH, 240))
        self._cells = cells_of(task)
        self._color_limits = scales.limits(task.true_values[task.interest > 0])

    def frame(self, progress: Progress) -> Surface:
        """Draw one frame."""
        render_state = tabular_state(progress)
        surface = blank_surface(SIZE)
        draw_titles(surface, self._task.name, progress.title)
        status = status_line(self._task, render_state)
        status_box = draw_text(surface, status, (_MARGIN, HEIGHT - 18), 14, max_width=420)
        legend_entries = tuple(self._world.legend(render_state))
        world = self._world.draw(render_state)
        if self._is_grid:
            surface.blit(legend_image(legend_entries, 520), (max(status_box.right + 10, 452), HEIGHT - 29))
            self._draw_grid_layout(surface, world, progress, render_state.prediction)
        else:
            surface.blit(legend_image(legend_entries, _INNER_WIDTH), (_MARGIN, 292))
            self._draw_bar_layout(surface, world, progress, render_state.prediction)
        return surface

    def _draw_bar_layout(self, surface: Surface, world: Surface, progress: Progress, k: int) -> None:
        surface.blit(world, (_MARGIN, 46))
        caption = prediction_caption(self._task, k) if self._task.num_predictions > 1 else "Values"
        draw_text(surface, caption, (70, 346), 14, max_width=270)
        surface.blit(legend_image(_BARS_LEGEND, 150), (365, 335))
        charts.draw_bars(surface, Rect(70, 364, 440, 212), progress.values[k], self._task.true_values[k])
        draw_error_panel(surface, Rect(590, 364, 360, 212), progress)

    def _draw_grid_layout(self, surface: Surface, world: Surface, progress: Progress, k: int) -> None:
        captions_y = _MAPS_TOP - 14
        caption = prediction_caption(self._task, k)
        draw_text(surface, caption, (_MARGIN, captions_y), 14, colors.TARGET, max_width=_MAP_SIZE)
        surface.blit(world, (_MARGIN, _MAPS_TOP))
        for caption, x in (("Learned", LEARNED_BOX.centerx), ("True", TRUE_BOX.centerx), ("value", 930)):
            draw_text(surface, caption, (x, captions_y), 14, anchor="center")
        self._draw_heatmaps(surface, LEARNED_BOX, TRUE_BOX, progress, k)
        charts.draw_color_bar(surface, Rect(914, _MAPS_TOP + 8, 14, _MAP_SIZE - 16), self._color_limits)
        if self._task.num_predictions > 1:
            self._draw_thumbnails(surface, progress, k)
            draw_error_panel(surface, Rect(590, 414, 360, 162), progress)
        else:
            draw_error_panel(surface, Rect(70, 414, 880, 162), progress)

    def _draw_heatmaps(self, surface: Surface, learned_box: Rect, true_box: Rect, progress: Progress, k: int) -> None:
        """Draw the learned and the true values of prediction k, in the states where it has interest."""
        task = self._task
        states = np.flatnonzero(task.interest[k])
        cells = [self._cells[state] for state in states]
        goal = self._cells[task.layout.goals[k]] if isinstance(task.layout, Rooms) else None
        charts.draw_heatmap(surface, learned_box, cells, progress.values[k, states], self._color_limits, goal)
        charts.draw_heatmap(surface, true_box, cells, task.true_values[k, states], self._color_limits, goal)

    def _draw_thumbnails(self, surface: Surface, progress: Progress, selected: int) -> None:
        """Draw small heat maps of the page of predictions that has the selected one."""
        count = self._task.num_predictions
        first = selected - selected % _THUMBNAILS_PER_PAGE
        page = range(first, min(count, first + _THUMBNAILS_PER_PAGE))
        if count <= _THUMBNAILS_PER_PAGE:
            heading = f"All {count} predictions"
        else:
            heading = f"Predictions {page[0]} to {page[-1]} of {count}"
        draw_text(surface, f"{heading}: learned, then true", (_MARGIN, _THUMBNAILS_TOP), 14)
        for k in page:
            row, column = divmod(k - first, _THUMBNAILS_PER_ROW)
            card = Rect(_MARGIN + 130 * column, _THUMBNAILS_TOP + 16 + 94 * row, 124, 88)
            if k == selected:
                pygame.draw.rect(surface, colors.TARGET, card, width=2, border_radius=6)
            else:
                pygame.draw.rect(surface, colors.LINE, card, width=1, border_radius=6)
            caption = f"{k}: diverged" if np.isnan(progress.values[k]).any() else str(k)
            caption_color = colors.TARGET if k == selected else colors.MUTED
            draw_text(surface, caption, (card.left + 7, card.top + 12), 12, caption_color)
            learned_box = Rect(card.left + 4, card.top + 22, 56, 62)
            self._draw_heatmaps(surface, learned_box, learned_box.move(60, 0), progress, k)
