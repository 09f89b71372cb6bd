"""Anti-aliased text and shapes, drawn with pygame.

Other modules import pygame from here, so that its banner stays hidden. Positions and sizes are in pixels, with y
downwards.
"""

import functools
import math
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_gym.rendering import colors
from offpol_gym.rendering.escaping import printable

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

import pygame as pygame

Point = tuple[float, float]
Rect = pygame.Rect
Surface = pygame.Surface

# Everything is drawn at a multiple of its size and then scaled down, which smooths its edges.
_SHAPE_SCALE = 2
_DISC_SCALE = 4
_TEXT_SCALE = 4  # small text is spaced unevenly unless it is drawn this large
_MAX_CHARACTERS = 200
_fonts: dict[int, pygame.font.Font] = {}


def _font(size: int) -> pygame.font.Font:
    if not pygame.font.get_init() or not _fonts:
        _fonts.clear()
        pygame.font.init()
        pygame.register_quit(_fonts.clear)  # other envs call pygame.quit(), which invalidates fonts
    if size not in _fonts:
        _fonts[size] = pygame.font.Font(None, round(size * 1.45 * _TEXT_SCALE))
    return _fonts[size]


@functools.lru_cache(maxsize=512)
def text_image(text: str, size: int, color: str = colors.TEXT, max_width: int | None = None) -> Surface:
    """Render one line of text on a transparent background, shortened with an ellipsis if wider than `max_width`."""
    font = _font(size)

    def scaled_width(line: str) -> int:
        return font.size(line)[0]

    text = printable(" ".join(text[:_MAX_CHARACTERS].splitlines()))
    while max_width and len(text) > 1 and scaled_width(text) > max_width * _TEXT_SCALE:
        text = text[:-2] + "…"
    if scaled_width(text) == 0:  # pygame refuses text of no width
        text = " "
    glyphs = font.render(text, True, color)
    final_size = [max(1, math.ceil(side / _TEXT_SCALE)) for side in glyphs.get_size()]
    padded = Surface([side * _TEXT_SCALE for side in final_size], pygame.SRCALPHA)
    padded.fill((*pygame.Color(color)[:3], 0))
    padded.blit(glyphs, (0, 0), special_flags=pygame.BLEND_RGBA_MAX)
    return pygame.transform.smoothscale(padded, final_size)


def draw_text(
    surface: Surface,
    text: str,
    position: Point,
    size: int = 14,
    color: str = colors.TEXT,
    anchor: str = "midleft",
    max_width: int | None = None,
) -> Rect:
    """Draw one line of text.

    Args:
        surface: the surface to draw on.
        text: the text. Line breaks become spaces, and control characters are escaped.
        position: where the anchor goes.
        size: the font size.
        color: the colour of the text.
        anchor: the point of the text's box that goes at `position`, named as in `pygame.Rect`.
        max_width: wider text is shortened with an ellipsis.

    Returns:
        The box that the text covers.
    """
    image = text_image(text, size, color, max_width)
    x, y = position
    return surface.blit(image, image.get_rect(**{anchor: (round(x), round(y))}))


def blank_surface(size: tuple[int, int]) -> Surface:
    """Make a surface that is filled with the background colour."""
    surface = Surface(size, depth=32)
    surface.fill(colors.BACKGROUND)
    return surface


def to_array(surface: Surface) -> NDArray[np.uint8]:
    """Copy a surface's pixels into a (height, width, 3) array."""
    pixels = np.frombuffer(pygame.image.tobytes(surface, "RGB"), np.uint8)
    return pixels.reshape(surface.get_height(), surface.get_width(), 3).copy()


class _PendingText(NamedTuple):
    """The arguments of a later call to `draw_text`."""

    text: str
    position: Point
    size: int
    color: str
    anchor: str
    max_width: int | None


class Canvas:
    """A picture with anti-aliased shapes. Draw on it, and then call `finish` for the surface."""

    def __init__(self, size: tuple[int, int], background: str = colors.BACKGROUND) -> None:
        width, height = size
        self._size = size
        self._texts: list[_PendingText] = []
        self._surface = Surface((width * _SHAPE_SCALE, height * _SHAPE_SCALE), depth=32)
        self._surface.fill(background)

    def rect(self, color: str, left: float, top: float, width: float, height: float, corner_radius: float = 0) -> None:
        """Draw a filled rectangle."""
        box = [round(value * _SHAPE_SCALE) for value in (left, top, width, height)]
        pygame.draw.rect(self._surface, color, box, border_radius=round(corner_radius * _SHAPE_SCALE))

    def circle(self, color: str, center: Point, radius: float, outline_width: float = 0) -> None:
        """Draw a filled circle, or only its outline if that is given a width."""
        x, y = center
        scaled_center = (x * _SHAPE_SCALE, y * _SHAPE_SCALE)
        scaled_width = round(outline_width * _SHAPE_SCALE)
        pygame.draw.circle(self._surface, color, scaled_center, radius * _SHAPE_SCALE, scaled_width)

    def polygon(self, color: str, points: Sequence[Point]) -> None:
        """Draw a filled polygon."""
        pygame.draw.polygon(self._surface, color, [(x * _SHAPE_SCALE, y * _SHAPE_SCALE) for x, y in points])

    def line(self, color: str, points: Sequence[Point], width: float = 1, dashed: bool = False) -> None:
        """Draw a line through the points. A dashed line leaves out every third segment."""
        for index in range(len(points) - 1):
            start = pygame.Vector2(points[index])
            end = pygame.Vector2(points[index + 1])
            if start == end or (dashed and index % 3 == 2):
                continue
            sideways = (end - start).normalize().rotate(90) * (width / 2 - 0.25)
            corners = (start + sideways, end + sideways, end - sideways, start - sideways)
            self.polygon(color, [(corner.x, corner.y) for corner in corners])

    def arrow(
        self, color: str, points: Sequence[Point], width: float = 2, head_length: float = 8, dashed: bool = False
    ) -> None:
        """Draw a line through the points, with an arrowhead at the last one."""
        tip = pygame.Vector2(points[-1])
        shaft = [point for point in points[:-1] if tip.distance_to(point) >= head_length] or [points[0]]
        backwards = (pygame.Vector2(shaft[-1]) - tip).normalize() * head_length
        head_base = tip + backwards
        sideways = backwards.rotate(90) * 0.55
        self.line(color, [*shaft, (head_base.x, head_base.y)], width, dashed)
        self.polygon(color, [(corner.x, corner.y) for corner in (tip, head_base + sideways, head_base - sideways)])

    def star(self, color: str, center: Point, radius: float, num_points: int = 5) -> None:
        """Draw a filled star with one point straight up."""
        x, y = center
        corners = []
        for index in range(2 * num_points):
            angle = math.pi * index / num_points
            distance = radius * (0.45 if index % 2 else 1)
            corners.append((x + distance * math.sin(angle), y - distance * math.cos(angle)))
        self.polygon(color, corners)

    def text(
        self,
        text: str,
        position: Point,
        size: int = 13,
        color: str = colors.TEXT,
        anchor: str = "center",
        max_width: int | None = None,
    ) -> None:
        """Add text, which goes on top of all the shapes. The arguments are those of `draw_text`."""
        self._texts.append(_PendingText(text, position, size, color, anchor, max_width))

    def finish(self) -> Surface:
        """Return the picture at its final size."""
        surface = pygame.transform.smoothscale(self._surface, self._size)
        for text in self._texts:
            draw_text(surface, *text)
        return surface


def curve(start: Point, end: Point, bend: float) -> list[Point]:
    """Return points along a parabola whose middle is `bend` pixels to the left of the line from `start` to `end`."""
    first = pygame.Vector2(start)
    last = pygame.Vector2(end)
    control = (first + last) / 2 + (last - first).normalize().rotate(-90) * 2 * bend  # of a quadratic Bézier curve
    segments = max(4, int((first.distance_to(control) + control.distance_to(last)) / 4))
    points = []
    for index in range(segments + 1):
        fraction = index / segments
        point = first.lerp(control, fraction).lerp(control.lerp(last, fraction), fraction)
        points.append((point.x, point.y))
    return points


@functools.lru_cache(maxsize=256)
def _disc_image(radius: int, color: str, opacity: int, rim: int) -> Surface:
    side = 2 * _DISC_SCALE * (radius + rim)
    center = (side / 2, side / 2)
    rgb = pygame.Color(color)
    large = Surface((side, side), pygame.SRCALPHA)
    # Scaling blends the edge with the transparent pixels around it, so they have its colour.
    if rim:
        large.fill((255, 255, 255, 0))
        pygame.draw.circle(large, colors.WHITE, center, side / 2)
    else:
        large.fill((rgb.r, rgb.g, rgb.b, 0))
    pygame.draw.circle(large, (rgb.r, rgb.g, rgb.b, opacity), center, _DISC_SCALE * radius)
    return pygame.transform.smoothscale(large, (side // _DISC_SCALE, side // _DISC_SCALE))


def draw_disc(surface: Surface, color: str, center: Point, radius: int, opacity: int = 255, rim: int = 0) -> None:
    """Draw an anti-aliased disc on a finished surface. `opacity` is out of 255, and `rim` is a white border's width."""
    image = _disc_image(radius, color, opacity, rim)
    x, y = center
    surface.blit(image, image.get_rect(center=(round(x), round(y))))
