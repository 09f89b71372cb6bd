"""A picture's legend: one row of symbols with captions."""

import functools
from typing import Literal, NamedTuple

from offpol_gym.rendering import colors
from offpol_gym.rendering.canvas import Canvas, Surface, text_image

_HEIGHT = 22
_MIDDLE = _HEIGHT // 2
_FONT_SIZE = 12
_SYMBOL_AND_GAPS = 34  # the width of an entry without its caption
_MIN_CAPTION_WIDTH = 10


class LegendEntry(NamedTuple):
    """A symbol and what it stands for."""

    shape: Literal["disc", "square", "star", "arrow"]
    color: str
    caption: str


@functools.lru_cache(maxsize=64)
def legend_image(entries: tuple[LegendEntry, ...], width: int) -> Surface:
    """Render the entries in a row. If they are wider than `width`, the longest captions are shortened."""
    caption_widths = [text_image(entry.caption, _FONT_SIZE).get_width() for entry in entries]
    max_caption_width = _max_caption_width(caption_widths, width)
    canvas = Canvas((width, _HEIGHT))
    left = 0
    for entry, caption_width in zip(entries, caption_widths, strict=True):
        _draw_symbol(canvas, entry, left)
        canvas.text(entry.caption, (left + 20, _MIDDLE), _FONT_SIZE, colors.MUTED, "midleft", max_caption_width)
        left += _SYMBOL_AND_GAPS + min(caption_width, max_caption_width)
    return canvas.finish()


def _max_caption_width(caption_widths: list[int], legend_width: int) -> int:
    """Find the largest limit on a caption's width under which all the entries fit."""
    available = legend_width - _SYMBOL_AND_GAPS * len(caption_widths)
    limits = range(_MIN_CAPTION_WIDTH, legend_width)
    fitting = (limit for limit in limits if sum(min(width, limit) for width in caption_widths) <= available)
    return max(fitting, default=_MIN_CAPTION_WIDTH)


def _draw_symbol(canvas: Canvas, entry: LegendEntry, left: int) -> None:
    match entry.shape:
        case "square":
            canvas.rect(colors.MUTED, left, 4, 14, 14, corner_radius=2)
            canvas.rect(entry.color, left + 1, 5, 12, 12, corner_radius=2)
        case "arrow":
            canvas.arrow(entry.color, [(left, _MIDDLE), (left + 16, _MIDDLE)])
        case "star":
            canvas.star(entry.color, (left + 8, _MIDDLE), 8)
        case "disc":
            canvas.circle(entry.color, (left + 8, _MIDDLE), 7)
