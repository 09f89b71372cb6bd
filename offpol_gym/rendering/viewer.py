"""Windows, and the choice between showing a frame and returning it."""

import os
import sys
import weakref
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from offpol_gym.rendering.canvas import Surface, pygame, to_array
from offpol_gym.rendering.names import printable

_NO_DISPLAY = 'there is no display for a window: use render_mode="rgb_array", or offpol watch ... --gif FILE'
_windows: "weakref.WeakSet[Window]" = weakref.WeakSet()


class NoDisplayError(gym.error.Error, RuntimeError):
    pass


def _start_display() -> None:
    """With no screen, SDL quietly falls back on an invisible one. Accept that only if it was asked for."""
    chosen = os.environ.get("SDL_VIDEODRIVER")
    if sys.platform == "linux" and not (chosen or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        raise NoDisplayError(_NO_DISPLAY)
    only_x11 = sys.platform == "linux" and not (chosen or os.environ.get("WAYLAND_DISPLAY"))
    try:
        if only_x11:  # or SDL would also try Wayland, which prints an error of its own
            os.environ["SDL_VIDEODRIVER"] = "x11"
        pygame.display.init()
    except pygame.error:
        raise NoDisplayError(_NO_DISPLAY) from None
    finally:
        if only_x11:
            del os.environ["SDL_VIDEODRIVER"]
    if not chosen and pygame.display.get_driver() in ("offscreen", "dummy"):
        raise NoDisplayError(_NO_DISPLAY)


def _close_all() -> None:
    for window in list(_windows):
        window.close()


class Window:
    """One of possibly several windows. It never calls `pygame.quit()`, which would end the others."""

    def __init__(self, title: str) -> None:
        _start_display()
        self._title, self._clock = f"{printable(title)} - offpol-gym", pygame.time.Clock()
        self._window: Any = None
        self._keys: list[int] = []
        self.dismissed = False

    def show(self, surface: Surface, fps: float) -> list[int]:
        """Show a frame, and return the keys pressed since the last. Closing the window ends the program."""
        if self._window is None:
            _start_display()
            self._window = pygame.Window(self._title, surface.get_size())
            _windows.add(self)
            pygame.register_quit(_close_all)  # another env may quit pygame; the next frame then reopens
        self._window.get_surface().blit(surface, (0, 0))
        self._window.flip()
        self._clock.tick(fps)
        for event in pygame.event.get():  # there is one queue for all windows
            for window in _windows:
                window.receive(event, self._window)
        if any(window.dismissed for window in _windows):
            _close_all()
            raise SystemExit(0)
        keys, self._keys = self._keys, []
        return keys

    def receive(self, event: Any, default: Any) -> None:
        """Take the event if it is this window's. One that names no window is `default`'s."""
        if (getattr(event, "window", None) or default) is not self._window:
            return
        if event.type in (pygame.QUIT, pygame.WINDOWCLOSE):
            self.dismissed = True
        elif event.type == pygame.KEYDOWN:
            self._keys.append(event.key)

    def close(self) -> None:
        if self._window is not None:
            self._window.destroy()
        self._window, self.dismissed = None, False
        _windows.discard(self)


class Viewer:
    def __init__(self, title: str, frame: Callable[..., Surface]) -> None:
        self._title, self.frame = title, frame
        self._window: Window | None = None

    def render(self, mode: str, fps: float, *subject: Any) -> Any:
        if mode == "rgb_array":
            return to_array(self.frame(*subject))
        self._window = self._window or Window(self._title)
        self._window.show(self.frame(*subject), fps)
        return None

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
