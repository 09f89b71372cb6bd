"""Show progress on standard error: as a bar in a terminal or a notebook, and otherwise as a few lines of text."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TextIO, TypeVar

from tqdm import tqdm

Item = TypeVar("Item")

_BAR_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left"
_MILESTONES = 10
_MIN_SECONDS_BETWEEN_LINES = 5.0


def _is_interactive(stream: TextIO) -> bool:
    """Whether the stream can redraw a line. A notebook's can, although it is not a terminal."""
    return type(stream).__module__.startswith("ipykernel") or (hasattr(stream, "isatty") and stream.isatty())


class _LineReporter:
    """Prints a line at the start, at the end, and at each tenth of the work unless the last line is recent."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self._label = label
        self._total = max(total, 1)
        self._done = done
        self._done_at_start = done
        self._start_time = time.monotonic()
        self._last_line_time = self._start_time
        self._print_line()

    def advance(self, amount: int) -> None:
        previous_milestone = _MILESTONES * self._done // self._total
        self._done += amount
        if _MILESTONES * self._done // self._total == previous_milestone:
            return
        if self._done >= self._total or time.monotonic() - self._last_line_time >= _MIN_SECONDS_BETWEEN_LINES:
            self._print_line()

    def _print_line(self) -> None:
        self._last_line_time = time.monotonic()
        elapsed = self._last_line_time - self._start_time
        done_since_start = self._done - self._done_at_start
        line = f"{self._label} {100 * self._done // self._total}%"
        if done_since_start:
            remaining = elapsed * (self._total - self._done) / done_since_start
            line += f", {tqdm.format_interval(elapsed)} elapsed, {tqdm.format_interval(remaining)} left"
        print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def meter(
    label: str, total: int, done: int = 0, show: bool = True, leave: bool = True
) -> Iterator[Callable[[int], object]]:
    """Show progress during a `with` block.

    Args:
        label: the text before the percentage.
        total: the total amount of work.
        done: the amount that is already finished.
        show: whether to show anything.
        leave: whether a bar stays on the screen at the end.

    Yields:
        A function to call with each further amount of work that is finished.
    """
    if not show or sys.stderr is None:
        yield lambda amount: None
    elif _is_interactive(sys.stderr):
        with tqdm(total=total, initial=done, desc=label, bar_format=_BAR_FORMAT, smoothing=0, leave=leave) as bar:
            yield bar.update
    else:
        yield _LineReporter(label, total, done).advance


def with_progress(label: str, items: Sequence[Item]) -> Iterator[Item]:
    """Iterate over the items while showing progress. A bar is erased at the end."""
    with meter(label, len(items), leave=False) as advance:
        for item in items:
            yield item
            advance(1)
