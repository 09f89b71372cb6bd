"""The layout of `ShowLearning`'s frames for the pole."""

import numpy as np

from offpol_agents.view import charts, scales
from offpol_agents.view.dashboard import HEIGHT, SIZE, draw_error_panel, draw_titles
from offpol_agents.view.progress import Progress, pole_state
from offpol_gym import LinearQuadraticTask
from offpol_gym.checks import Array
from offpol_gym.rendering import pole, pole_text
from offpol_gym.rendering.canvas import Rect, Surface, blank_surface, draw_text, pygame
from offpol_gym.rendering.legend import legend_image

LEARNED_BOX = Rect(340, 72, 270, 270)
TRUE_BOX = Rect(626, 72, 270, 270)
_CAPTIONS_Y = 58
_COLOR_BANDS = 16  # steps of colour show the contours, which a smooth scale would hide


class PoleDashboard:
    """Draws the frames for the pole, with the learned and true values as maps of the phase plane.

    Args:
        task: the pole's task.
        true_values: the values to compare with. They have a row for each angle and a column for each speed, both in
            rising order.
    """

    def __init__(self, task: LinearQuadraticTask, true_values: Array) -> None:
        self._task = task
        self._true_values = true_values
        self._learned_plane = pole.PhasePlane(task, LEARNED_BOX)
        self._true_plane = pole.PhasePlane(task, TRUE_BOX)
        # The corners have far lower values than any state that is visited, and would take most of the scale.
        self._color_limits = scales.limits(np.quantile(true_values, [0.15]))
        band_centers = (np.arange(_COLOR_BANDS) + 0.5) / _COLOR_BANDS
        self._palette = np.array(scales.viridis(band_centers, 0, 1), dtype=np.uint8)

    def frame(self, progress: Progress) -> Surface:
        """Draw one frame."""
        render_state = pole_state(progress)
        surface = blank_surface(SIZE)
        draw_titles(surface, self._task.name, progress.title)

        pole.draw_pole(surface, Rect(20, 72, 264, 300), render_state)
        value_maps = (
            ("Learned", self._learned_plane, progress.values.reshape(self._true_values.shape)),
            ("True", self._true_plane, self._true_values),
        )
        for caption, plane, values in value_maps:
            draw_text(surface, caption, (plane.box.centerx, _CAPTIONS_Y), 14, anchor="center")
            self._draw_values(surface, plane.box, values)
            plane.draw_axes(surface, label_speed=plane is self._learned_plane)
            plane.draw_state(surface, render_state)
        draw_text(surface, "value", (930, _CAPTIONS_Y), 14, anchor="center")
        charts.draw_color_bar(surface, Rect(914, 80, 14, 254), self._color_limits)

        draw_text(surface, "Densities of the last action", (20, 396), 14)
        pole.draw_policies(surface, Rect(20, 414, 400, 162), self._task, render_state)
        draw_error_panel(surface, Rect(490, 414, 460, 162), progress)

        draw_text(surface, pole_text.status_line(render_state), (20, HEIGHT - 18), 14, max_width=620)
        surface.blit(legend_image(pole.LEGEND, 300), (670, HEIGHT - 29))
        return surface

    def _draw_values(self, surface: Surface, box: Rect, values: Array) -> None:
        if np.isnan(values).any():
            surface.fill(scales.DIVERGED, box)
            draw_text(surface, "diverged", (box.centerx, box.top + 40), 22, anchor="center")
            return
        low, high = self._color_limits
        bands = ((values - low) / (high - low) * _COLOR_BANDS).clip(0, _COLOR_BANDS - 1).astype(int)
        image = blank_surface(bands.shape)
        pygame.surfarray.blit_array(image, self._palette[bands[:, ::-1]])  # the highest speed goes at the top
        surface.blit(pygame.transform.smoothscale(image, box.size), box)
