"""Show frames in a window (the `human` render mode), or return them as arrays (`rgb_array`)."""

import os
import sys
import weakref
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from offpol_gym.rendering.canvas import Surface, pygame, to_array
from offpol_gym.rendering.escaping import printable

_NO_DISPLAY = 'there is no display for a window: use render_mode="rgb_array", or offpol watch ... --gif FILE'
_open_windows: "weakref.WeakSet[Window]" = weakref.WeakSet()


class NoDisplayError(gym.error.Error, RuntimeError):
    """A window was asked for on a machine that has no display."""


def _start_display() -> None:
    """Initialise pygame's display, or raise `NoDisplayError`.

    With no screen, SDL quietly falls back on an invisible one. That is accepted only if SDL_VIDEODRIVER asks for it.
    """
    requested_driver = os.environ.get("SDL_VIDEODRIVER")
    needs_x11 = sys.platform == "linux" and not requested_driver and not os.environ.get("WAYLAND_DISPLAY")
    if needs_x11 and not os.environ.get("DISPLAY"):
        raise NoDisplayError(_NO_DISPLAY)
    try:
        if needs_x11:  # or SDL would also try Wayland, which prints an error of its own
            os.environ["SDL_VIDEODRIVER"] = "x11"
        pygame.display.init()
    except pygame.error:
        raise NoDisplayError(_NO_DISPLAY) from None
    finally:
        if needs_x11:
            del os.environ["SDL_VIDEODRIVER"]
    if not requested_driver and pygame.display.get_driver() in ("offscreen", "dummy"):
        raise NoDisplayError(_NO_DISPLAY)


def _close_all_windows() -> None:
    for window in list(_open_windows):
        window.close()


class Window:
    """A window that opens with its first frame.

    Several can be open at once, so it never calls `pygame.quit()`, which would close the others.
    """

    def __init__(self, title: str) -> None:
        _start_display()
        self._title = f"{printable(title)} - offpol-gym"
        self._clock = pygame.time.Clock()
        self._window: pygame.Window | None = None
        self._pressed_keys: list[int] = []
        self.close_requested = False

    def show(self, surface: Surface, fps: float) -> list[int]:
        """Show a frame, at no more than `fps` frames a second, and return the keys pressed since the previous one.

        Raises:
            SystemExit: if the user has closed any of the windows.
        """
        if self._window is None:
            _start_display()
            self._window = pygame.Window(self._title, surface.get_size())
            _open_windows.add(self)
            pygame.register_quit(_close_all_windows)  # another env may quit pygame; the next frame then reopens
        self._window.get_surface().blit(surface, (0, 0))
        self._window.flip()
        self._clock.tick(fps)
        for event in pygame.event.get():  # there is one queue for all windows
            recipient = getattr(event, "window", None) or self._window
            for window in _open_windows:
                window.handle_event(event, recipient)
        if any(window.close_requested for window in _open_windows):
            _close_all_windows()
            raise SystemExit(0)
        keys = self._pressed_keys
        self._pressed_keys = []
        return keys

    def handle_event(self, event: pygame.event.Event, recipient: "pygame.Window") -> None:
        """Record a key press or a request to close, if `recipient` is this window."""
        if recipient is not self._window:
            return
        if event.type in (pygame.QUIT, pygame.WINDOWCLOSE):
            self.close_requested = True
        elif event.type == pygame.KEYDOWN:
            self._pressed_keys.append(event.key)

    def close(self) -> None:
        """Close the window. Showing another frame reopens it."""
        if self._window is not None:
            self._window.destroy()
        self._window = None
        self.close_requested = False
        _open_windows.discard(self)


class Viewer:
    """Implements `render()` for the two modes that draw pictures.

    Args:
        title: the window's title.
        draw_frame: a function from a render state to its frame.
    """

    def __init__(self, title: str, draw_frame: Callable[..., Surface]) -> None:
        self._title = title
        self._draw_frame = draw_frame
        self._window: Window | None = None

    def render(self, mode: str, fps: float, render_state: object) -> NDArray[np.uint8] | None:
        """Draw a frame, and return its pixels in `rgb_array` mode. In `human` mode, show it in the window."""
        if mode == "rgb_array":
            return to_array(self._draw_frame(render_state))
        if self._window is None:
            self._window = Window(self._title)
        self._window.show(self._draw_frame(render_state), fps)
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            self._window.close()
