"""Colours, text and smooth shapes. The one place that imports pygame, so that its banner stays hidden."""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym.rendering.names import printable

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame as pygame

Point = tuple[float, float]
Surface = pygame.Surface

# The accents are from Okabe and Ito's palette for colour-blind readers.
PAPER, FLOOR, LINE, WALL = "#F6F7F9", "#FFFFFF", "#DDE1E7", "#39424E"
INK, MUTED = "#1F2933", "#66707C"
TARGET, REGION, BEHAVIOR, SKEWED = "#0072B2", "#DCEEF9", "#D55E00", "#FBD9BF"
GOAL, HALLWAY, AGENT = "#009E73", "#F9EBB2", "#7A2E8E"

_SCALE = 2
_TEXT_SCALE = 4  # small text is spaced unevenly unless it is drawn large and scaled down
_fonts: dict[int, pygame.font.Font] = {}


def _font(size: int) -> pygame.font.Font:
    if not pygame.font.get_init() or not _fonts:
        _fonts.clear()
        pygame.font.init()
        pygame.register_quit(_fonts.clear)  # other envs call pygame.quit(), which kills fonts
    if size not in _fonts:
        _fonts[size] = pygame.font.Font(None, round(size * 1.45 * _TEXT_SCALE))
    return _fonts[size]


@functools.lru_cache(maxsize=512)
def label(text: str, size: int, color: Any = INK, width: int | None = None) -> Surface:
    """Rendered text, shortened with an ellipsis if wider than `width`."""
    font, text = _font(size), printable(" ".join(text[:200].splitlines()))
    while width and len(text) > 1 and font.size(text)[0] > width * _TEXT_SCALE:
        text = text[:-2] + "…"
    glyphs = font.render(text if font.size(text)[0] else " ", True, color)  # pygame refuses text of no width
    small = [max(1, -(-side // _TEXT_SCALE)) for side in glyphs.get_size()]
    large = Surface([side * _TEXT_SCALE for side in small], pygame.SRCALPHA)
    large.fill((*pygame.Color(color)[:3], 0))
    large.blit(glyphs, (0, 0), special_flags=pygame.BLEND_RGBA_MAX)
    return pygame.transform.smoothscale(large, small)


def write(
    surface: Surface,
    text: str,
    at: Point,
    size: int = 14,
    color: Any = INK,
    anchor: str = "midleft",
    width: int | None = None,
) -> pygame.Rect:
    image = label(text, size, color, width)
    return surface.blit(image, image.get_rect(**{anchor: (round(at[0]), round(at[1]))}))


def blank(size: tuple[int, int]) -> Surface:
    surface = Surface(size, depth=32)
    surface.fill(PAPER)
    return surface


def to_array(surface: Surface) -> NDArray[np.uint8]:
    pixels = np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8)
    return pixels.reshape(surface.get_height(), surface.get_width(), 3).copy()


class Canvas:
    """Shapes are drawn at twice the size and scaled down, which smooths their edges. Text goes on last."""

    def __init__(self, size: tuple[int, int], background: Any = PAPER) -> None:
        self._size, self._texts = size, list[tuple[Any, ...]]()
        self._surface = Surface((size[0] * _SCALE, size[1] * _SCALE), depth=32)
        self._surface.fill(background)

    def rect(self, color: Any, x: float, y: float, width: float, height: float, radius: float = 0) -> None:
        box = [round(value * _SCALE) for value in (x, y, width, height)]
        pygame.draw.rect(self._surface, color, box, border_radius=round(radius * _SCALE))

    def circle(self, color: Any, center: Point, radius: float, width: float = 0) -> None:
        at = (center[0] * _SCALE, center[1] * _SCALE)
        pygame.draw.circle(self._surface, color, at, radius * _SCALE, round(width * _SCALE))

    def polygon(self, color: Any, points: Sequence[Point]) -> None:
        pygame.draw.polygon(self._surface, color, [(x * _SCALE, y * _SCALE) for x, y in points])

    def line(self, color: Any, points: Sequence[Point], width: float = 1, dashed: bool = False) -> None:
        for index in range(len(points) - 1):
            a, b = pygame.Vector2(points[index]), pygame.Vector2(points[index + 1])
            if a != b and not (dashed and index % 3 == 2):
                side = (b - a).normalize().rotate(90) * (width / 2 - 0.25)
                self.polygon(color, [(p.x, p.y) for p in (a + side, b + side, b - side, a - side)])

    def arrow(
        self, color: Any, points: Sequence[Point], width: float = 2, head: float = 8, dashed: bool = False
    ) -> None:
        tip = pygame.Vector2(points[-1])
        shaft = [point for point in points[:-1] if tip.distance_to(point) >= head] or [points[0]]
        back = (pygame.Vector2(shaft[-1]) - tip).normalize() * head
        base, side = tip + back, back.rotate(90) * 0.55
        self.line(color, [*shaft, (base.x, base.y)], width, dashed)
        self.polygon(color, [(p.x, p.y) for p in (tip, base + side, base - side)])

    def star(self, color: Any, center: Point, radius: float, points: int = 5) -> None:
        corners = [(math.pi * i / points, radius * (0.45 if i % 2 else 1)) for i in range(2 * points)]
        self.polygon(color, [(center[0] + r * math.sin(a), center[1] - r * math.cos(a)) for a, r in corners])

    def text(
        self, text: str, at: Point, size: int = 13, color: Any = INK, anchor: str = "center", width: int | None = None
    ) -> None:
        self._texts.append((text, at, size, color, anchor, width))

    def finish(self) -> Surface:
        surface = pygame.transform.smoothscale(self._surface, self._size)
        for text in self._texts:
            write(surface, *text)
        return surface


def curve(start: Point, end: Point, bend: float) -> list[Point]:
    """A parabola whose middle lies `bend` to the left of the straight way, as seen on screen."""
    a, b = pygame.Vector2(start), pygame.Vector2(end)
    control = (a + b) / 2 + (b - a).normalize().rotate(-90) * 2 * bend
    steps = max(4, int((a.distance_to(control) + control.distance_to(b)) / 4))
    points = (a.lerp(control, i / steps).lerp(control.lerp(b, i / steps), i / steps) for i in range(steps + 1))
    return [(point.x, point.y) for point in points]


@functools.lru_cache(maxsize=256)
def disc(radius: int, color: str, opacity: int = 255, rim: int = 0) -> Surface:
    """A sprite: a disc with an optional white rim."""
    side, tint = 8 * (radius + rim), pygame.Color(color)
    large = Surface((side, side), pygame.SRCALPHA)
    large.fill((255, 255, 255, 0) if rim else (tint.r, tint.g, tint.b, 0))
    if rim:
        pygame.draw.circle(large, FLOOR, (side / 2, side / 2), side / 2)
    pygame.draw.circle(large, (tint.r, tint.g, tint.b, opacity), (side / 2, side / 2), 4 * radius)
    return pygame.transform.smoothscale(large, (side // 4, side // 4))


def stamp(surface: Surface, sprite: Surface, center: Point) -> None:
    surface.blit(sprite, sprite.get_rect(center=(round(center[0]), round(center[1]))))
