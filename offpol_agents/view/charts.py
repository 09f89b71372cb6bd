"""The panels of the view of learning."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from offpol_agents.view import scales
from offpol_gym.checks import Array
from offpol_gym.rendering import canvas as ink
from offpol_gym.rendering.canvas import Surface, pygame
from offpol_gym.tabular.layout import Cell

Rect = pygame.Rect
TRUE = "#A9B1BC"


def _cell_text(value: float, scale: tuple[float, float]) -> str:
    """At most five characters. Two decimals would show nothing of values that are all tiny."""
    if 0 < abs(value) < 0.095 and scale[1] - scale[0] < 0.05:
        return f"{value:.0e}".replace("e-0", "e-").replace("-", "−")
    if abs(value) < 9.995:
        return f"{round(value, 2) + 0.0:.2f}".replace("-", "−")
    return (
        scales.short(value)
        if abs(value) < 999.5
        else f"{value:.0e}".replace("+0", "").replace("+", "").replace("-", "−")
    )


def heatmap(
    surface: Surface, box: Rect, cells: Sequence[Cell], values: Array, scale: tuple[float, float], goal: Cell | None
) -> None:
    """The cells, cropped and as large as fits, with their values written in if there is room."""
    corners = np.array([*cells, *([goal] if goal else [])])
    (left, _), (_, top), (columns, rows) = corners.min(0), corners.max(0), np.ptp(corners, axis=0) + 1
    pitch = max(1, int(min(box.width // columns, box.height // rows, 72)))
    x0, y0, gap = box.centerx - columns * pitch // 2, box.centery - rows * pitch // 2, int(pitch > 12)

    def square(cell: Cell) -> Rect:
        return Rect(int(x0 + (cell[0] - left) * pitch), int(y0 + (top - cell[1]) * pitch), pitch - gap, pitch - gap)

    for cell, value, color in zip(cells, values.tolist(), scales.colors(values, *scale), strict=True):
        surface.fill(color, square(cell))
        if pitch >= 34 and not math.isnan(value):
            text = _cell_text(value, scale)
            ink.write(surface, text, square(cell).center, 11, ink.INK if color[1] > 160 else ink.FLOOR, "center")
    if goal and pitch >= 6:
        star = ink.Canvas((pitch - gap, pitch - gap))
        star.star(ink.GOAL, (pitch / 2, pitch / 2), 0.4 * pitch)
        surface.blit(star.finish(), square(goal))
    if box.width > 120 and np.isnan(values).any():
        ink.write(surface, "diverged", box.center, 22, anchor="center")


def color_bar(surface: Surface, box: Rect, low: float, high: float) -> None:
    for row, color in enumerate(scales.colors(np.linspace(high, low, box.height), low, high)):
        surface.fill(color, (box.left, box.top + row, box.width, 1))
    for i, value in enumerate(np.linspace(high, low, 5)):
        text = {0: "≥ ", 4: "≤ "}.get(i, "") + scales.short(value, 2)
        ink.write(surface, text, (box.right + 5, box.top + i * box.height / 4), 11, ink.MUTED)


def _y_axis(surface: Surface, box: Rect, ticks: list[float], name: Callable[[float], str]) -> Callable[[float], float]:
    """Draw the grid, and return the function from a value to its height on screen."""

    def height(value: float) -> float:
        return box.bottom - (min(max(value, ticks[0]), ticks[-1]) - ticks[0]) / (ticks[-1] - ticks[0]) * box.height

    surface.fill(ink.FLOOR, box)
    for tick in ticks:
        surface.fill(ink.LINE, (box.left, round(height(tick)), box.width, 1))
        ink.write(surface, name(tick), (box.left - 6, height(tick)), 11, ink.MUTED, "midright")
    return height


def bars(surface: Surface, box: Rect, learned: Array, true: Array) -> None:
    height = _y_axis(surface, box, scales.ticks(*scales.limits(learned, true)), scales.short)
    pitch = box.width / len(true)
    for s, pair in enumerate(zip(learned.tolist(), true.tolist(), strict=True)):
        for side, (value, color) in enumerate(zip(pair, (ink.TARGET, TRUE), strict=True)):
            if not math.isnan(value):
                top, bottom = sorted((round(height(value)), round(height(0))))
                left = box.left + (s + 0.12 + 0.39 * side) * pitch
                surface.fill(color, (left, min(top, bottom - 2), 0.37 * pitch, max(2, bottom - top)))
        ink.write(surface, str(s), (box.left + (s + 0.5) * pitch, box.bottom + 11), 11, ink.MUTED, "center")
    ink.write(surface, "state", (box.centerx, box.bottom + 27), 11, ink.MUTED, "center")
    if np.isnan(learned).any():
        caption = ink.label("diverged", 22)
        plaque = caption.get_rect(center=box.center)
        surface.fill(ink.FLOOR, plaque.inflate(16, 8))
        surface.blit(caption, plaque)


def error_curve(surface: Surface, box: Rect, errors: Sequence[tuple[int, float]], reference: float | None) -> None:
    """Linear from 0, or logarithmic once the error has grown a hundredfold."""
    finite = [(step, error) for step, error in errors if math.isfinite(error)]
    heights = np.array([error for _, error in finite] or [0.0])
    if heights.max() > 100 * heights[0] > 0:
        heights, reference = np.log10(heights.clip(heights[0] / 100)), None
        low, high = math.floor(heights.min()), math.ceil(heights.max())
        stride = math.ceil((high - low) / 5)
        powers = [float(power) for power in range(low, high + stride, stride)]
        height = _y_axis(surface, box, powers, lambda power: scales.short(10**power))
    else:
        height = _y_axis(
            surface, box, scales.ticks(*scales.limits(heights, np.array([reference or 0.0]))), scales.short
        )
    steps = scales.ticks(0, max(errors[-1][0], 20), 4)
    for tick in steps:
        at = (box.left + tick / steps[-1] * box.width, box.bottom + 11)
        ink.write(surface, scales.short(tick), at, 11, ink.MUTED, "center")
    ink.write(surface, "step", (box.centerx, box.bottom + 27), 11, ink.MUTED, "center")
    if reference is not None:
        rounding = reference < 1e-9 * heights.max()
        note = f"dashes: fixed point, {scales.short(0.0 if rounding else reference)}"
        ink.write(surface, note, (box.right, box.top - 18), 12, ink.MUTED, "midright")
        for x in range(box.left, box.right - 5, 10):
            surface.fill(ink.MUTED, (x, round(height(reference)), 5, 1))
    points = [
        (box.left + step / steps[-1] * box.width, height(y)) for (step, _), y in zip(finite, heights, strict=False)
    ]
    if points and len(finite) < len(errors):
        points.append((points[-1][0], box.top))
    for shift in (-0.5, 0.5) if len(points) > 1 else ():
        pygame.draw.aalines(surface, ink.BEHAVIOR, False, [(x, y + shift) for x, y in points])
    if points:
        ink.stamp(surface, ink.disc(3, ink.BEHAVIOR), points[-1])
