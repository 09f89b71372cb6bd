"""The bar under the windows of `offpol watch` and `offpol play`, which lists their keys."""

from collections.abc import Iterable

from offpol_gym.rendering import colors
from offpol_gym.rendering.canvas import Surface, blank_surface, draw_text, pygame

QUIT_KEYS = frozenset({pygame.K_q, pygame.K_ESCAPE})
_HEIGHT = 32
_MARGIN = 16


def help_text(key_descriptions: Iterable[str]) -> str:
    """Join descriptions such as "R: reset" into one line, which ends with the key that quits."""
    return "     ".join([*key_descriptions, "Q: quit"])


def with_help_bar(frame: Surface, help_line: str, status: str) -> Surface:
    """Return the frame with a bar beneath it, which has the help on the left and the status on the right."""
    width, height = frame.get_size()
    surface = blank_surface((width, height + _HEIGHT))
    surface.blit(frame, (0, 0))
    surface.fill(colors.WALL, (0, height, width, _HEIGHT))
    y = height + _HEIGHT // 2
    draw_text(surface, help_line, (_MARGIN, y), 13, colors.WHITE, max_width=width - 2 * _MARGIN)
    draw_text(surface, status, (width - _MARGIN, y), 13, colors.HALLWAY, "midright")
    return surface
