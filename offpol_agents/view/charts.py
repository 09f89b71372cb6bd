"""The charts of `ShowLearning`: heat maps and bars of values, a colour bar, and the learning curve.

Each function draws into a box on a surface. Axis labels go just outside the box.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from offpol_agents.view import scales
from offpol_agents.view.progress import ErrorPoint
from offpol_agents.view.scales import Limits
from offpol_gym.checks import Array
from offpol_gym.rendering import colors
from offpol_gym.rendering.canvas import Canvas, Rect, Surface, draw_disc, draw_text, pygame, text_image
from offpol_gym.tabular.layout import Cell

LEARNED_COLOR = colors.TARGET
TRUE_COLOR = "#A9B1BC"

_MAX_CELL_SIZE = 72
_MIN_CELL_FOR_TEXT = 34
_MIN_CELL_FOR_GOAL = 6
_GROWTH_FOR_LOG_AXIS = 100


def _cell_text(value: float, limits: Limits) -> str:
    """Format a value in at most five characters."""
    if 0 < abs(value) < 0.095 and limits.high - limits.low < 0.05:  # two decimals would show nothing on this scale
        text = f"{value:.0e}".replace("e-0", "e-")
    elif abs(value) < 9.995:
        text = f"{round(value, 2) + 0.0:.2f}"  # adding 0 turns -0 into 0
    elif abs(value) < 999.5:
        text = scales.short_number(value)
    else:
        text = f"{value:.0e}".replace("+0", "").replace("+", "")
    return text.replace("-", "−")


def draw_heatmap(
    surface: Surface, box: Rect, cells: Sequence[Cell], values: Array, limits: Limits, goal: Cell | None
) -> None:
    """Draw cells in the colours of their values, as large as fits. Cells that are large enough show the number too.

    Args:
        surface: the surface to draw on.
        box: the area to fill. The map is cropped to the cells and the goal, and centred in it.
        cells: the (x, y) of each state, with y upwards.
        values: the value of each cell, or NaN if it has diverged.
        limits: the ends of the colour scale.
        goal: a cell to mark with a star.
    """
    xs, ys = np.array(cells if goal is None else [*cells, goal]).T
    min_x = int(xs.min())
    max_y = int(ys.max())
    columns = int(np.ptp(xs)) + 1
    rows = int(np.ptp(ys)) + 1
    cell_size = max(1, min(box.width // columns, box.height // rows, _MAX_CELL_SIZE))
    side = cell_size - 1 if cell_size > 12 else cell_size  # large cells have a gap between them
    left = box.centerx - columns * cell_size // 2
    top = box.centery - rows * cell_size // 2

    def square(cell: Cell) -> Rect:
        x, y = cell
        return Rect(left + (x - min_x) * cell_size, top + (max_y - y) * cell_size, side, side)

    for cell, value, rgb in zip(cells, values.tolist(), scales.viridis(values, *limits), strict=True):
        surface.fill(rgb, square(cell))
        if cell_size >= _MIN_CELL_FOR_TEXT and not math.isnan(value):
            _, green, _ = rgb  # in viridis, green follows the lightness
            text_color = colors.TEXT if green > 160 else colors.WHITE
            draw_text(surface, _cell_text(value, limits), square(cell).center, 11, text_color, "center")
    if goal is not None and cell_size >= _MIN_CELL_FOR_GOAL:
        canvas = Canvas((side, side))
        canvas.star(colors.GOAL, (cell_size / 2, cell_size / 2), 0.4 * cell_size)
        surface.blit(canvas.finish(), square(goal))
    if box.width > 120 and np.isnan(values).any():
        draw_text(surface, "diverged", box.center, 22, anchor="center")


def draw_color_bar(surface: Surface, box: Rect, limits: Limits) -> None:
    """Draw the colour scale upright, with five labels on its right."""
    low, high = limits
    for row, rgb in enumerate(scales.viridis(np.linspace(high, low, box.height), low, high)):
        surface.fill(rgb, (box.left, box.top + row, box.width, 1))
    labels = [scales.short_number(value, digits=2) for value in np.linspace(high, low, 5)]
    labels[0] = f"≥ {labels[0]}"
    labels[-1] = f"≤ {labels[-1]}"
    for index, label in enumerate(labels):
        draw_text(surface, label, (box.right + 5, box.top + index * box.height / 4), 11, colors.MUTED)


def _draw_y_axis(
    surface: Surface, box: Rect, ticks: list[float], tick_label: Callable[[float], str] = scales.short_number
) -> Callable[[float], float]:
    """Clear the box and draw its grid lines. Return the function from a value to its y, which stays in the box."""
    low = ticks[0]
    high = ticks[-1]

    def y_of(value: float) -> float:
        clipped = min(max(value, low), high)
        return box.bottom - (clipped - low) / (high - low) * box.height

    surface.fill(colors.WHITE, box)
    for tick in ticks:
        surface.fill(colors.LINE, (box.left, round(y_of(tick)), box.width, 1))
        draw_text(surface, tick_label(tick), (box.left - 6, y_of(tick)), 11, colors.MUTED, "midright")
    return y_of


def _draw_x_axis(surface: Surface, box: Rect, name: str, labels: dict[float, str]) -> None:
    """Write each label at its x, and the name of the axis beneath them."""
    for x, label in labels.items():
        draw_text(surface, label, (x, box.bottom + 11), 11, colors.MUTED, "center")
    draw_text(surface, name, (box.centerx, box.bottom + 27), 11, colors.MUTED, "center")


def draw_bars(surface: Surface, box: Rect, learned_values: Array, true_values: Array) -> None:
    """Draw a bar chart with the learned and the true value of each state side by side."""
    y_of = _draw_y_axis(surface, box, scales.ticks(*scales.limits(learned_values, true_values)))
    num_states = len(true_values)
    state_width = box.width / num_states
    for state in range(num_states):
        bars = ((learned_values[state], LEARNED_COLOR), (true_values[state], TRUE_COLOR))
        for index, (value, color) in enumerate(bars):
            if math.isnan(value):
                continue
            top, bottom = sorted((round(y_of(float(value))), round(y_of(0))))
            height = max(2, bottom - top)  # so that a value of 0 still shows
            left = box.left + (state + 0.12 + 0.39 * index) * state_width
            surface.fill(color, (left, bottom - height, 0.37 * state_width, height))
    labels = {box.left + (state + 0.5) * state_width: str(state) for state in range(num_states)}
    _draw_x_axis(surface, box, "state", labels)
    if np.isnan(learned_values).any():
        caption = text_image("diverged", 22)
        caption_box = caption.get_rect(center=box.center)
        surface.fill(colors.WHITE, caption_box.inflate(16, 8))
        surface.blit(caption, caption_box)


def draw_error_curve(
    surface: Surface, box: Rect, history: Sequence[ErrorPoint], fixed_point_error: float | None
) -> None:
    """Draw the learning curve, with a dashed line at the fixed point's error if that is known.

    The y axis is linear from 0. Once the error has grown a hundredfold it is logarithmic, and has no dashed line.
    """
    finite = [point for point in history if math.isfinite(point.error)]
    errors = np.array([point.error for point in finite] or [0.0])
    if errors.max() > _GROWTH_FOR_LOG_AXIS * errors[0] > 0:
        plotted = np.log10(errors.clip(errors[0] / _GROWTH_FOR_LOG_AXIS))
        y_of = _draw_y_axis(surface, box, _exponent_ticks(plotted), lambda exponent: scales.short_number(10**exponent))
    else:
        plotted = errors
        y_of = _draw_y_axis(surface, box, scales.ticks(*scales.limits(errors, np.array([fixed_point_error or 0.0]))))
        if fixed_point_error is not None:
            is_rounding_error = fixed_point_error < 1e-9 * errors.max()
            _draw_fixed_point(surface, box, y_of(fixed_point_error), 0.0 if is_rounding_error else fixed_point_error)

    step_ticks = scales.ticks(0, max(history[-1].step, 20), intervals=4)

    def x_of(step: float) -> float:
        return box.left + step / step_ticks[-1] * box.width

    _draw_x_axis(surface, box, "step", {x_of(tick): scales.short_number(tick) for tick in step_ticks})
    if not finite:
        return
    curve = [(x_of(point.step), y_of(value)) for point, value in zip(finite, plotted, strict=True)]
    if len(finite) < len(history):  # the learner has diverged, so the curve goes straight up
        curve.append((x_of(finite[-1].step), box.top))
    if len(curve) > 1:
        for shift in (-0.5, 0.5):  # pygame's anti-aliased lines are one pixel wide
            pygame.draw.aalines(surface, colors.BEHAVIOR, False, [(x, y + shift) for x, y in curve])
    draw_disc(surface, colors.BEHAVIOR, curve[-1], radius=3)


def _exponent_ticks(log_errors: Array) -> list[float]:
    """Return at most six evenly spaced whole numbers that cover the logarithms."""
    low = math.floor(log_errors.min())
    high = math.ceil(log_errors.max())
    spacing = math.ceil((high - low) / 5)
    return [float(exponent) for exponent in range(low, high + spacing, spacing)]


def _draw_fixed_point(surface: Surface, box: Rect, y: float, error: float) -> None:
    note = f"dashes: fixed point, {scales.short_number(error)}"
    draw_text(surface, note, (box.right, box.top - 18), 12, colors.MUTED, "midright")
    for x in range(box.left, box.right - 5, 10):
        surface.fill(colors.MUTED, (x, round(y), 5, 1))
