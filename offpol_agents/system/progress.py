"""Progress on standard error: a bar for a person, and a few lines for a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_BAR = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
_LINES, _QUIET_SECONDS = 10, 5.0


def _is_watched(stream: Any) -> bool:
    """A notebook's stream is no terminal, but it redraws a line as one does."""
    return type(stream).__module__.startswith("ipykernel") or (hasattr(stream, "isatty") and stream.isatty())


class _Log:
    """Writes the start, the end, and each tenth that took a while."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self._label, self._total, self._first, self._done = label, max(total, 1), done, done
        self._began = self._written = time.monotonic()
        self._write()

    def advance(self, amount: int) -> None:
        before, self._done = self._done, self._done + amount
        if _LINES * self._done // self._total == _LINES * before // self._total:
            return
        if self._done >= self._total or time.monotonic() - self._written >= _QUIET_SECONDS:
            self._write()

    def _write(self) -> None:
        self._written = time.monotonic()
        elapsed, gained = self._written - self._began, self._done - self._first
        line = f"{self._label} {100 * self._done // self._total}%"
        if gained:
            left = elapsed * (self._total - self._done) / gained
            line += f", {tqdm.format_interval(elapsed)} elapsed, {tqdm.format_interval(left)} left"
        print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def meter(
    label: str, total: int, done: int = 0, show: bool = True, leave: bool = True
) -> Iterator[Callable[[int], Any]]:
    """A function to call with each further amount of work that is finished."""
    if not show or sys.stderr is None:
        yield lambda amount: None
    elif _is_watched(sys.stderr):
        with tqdm(total=total, initial=done, desc=label, bar_format=_BAR, smoothing=0, leave=leave) as bar:
            yield bar.update
    else:
        yield _Log(label, total, done).advance


def each(label: str, items: Sequence[Item]) -> Iterator[Item]:
    """The items, with a meter that is erased at the end."""
    with meter(label, len(items), leave=False) as advance:
        for item in items:
            yield item
            advance(1)
