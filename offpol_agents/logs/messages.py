"""`LogWarning`, and how the warnings about a log are issued and collected."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar

from offpol_gym import user_warnings


class LogWarning(UserWarning):
    """A warning that a log was read on an assumption that only its owner can confirm. `Log.warnings` keeps each one.

    Attributes:
        changes_values: whether the values estimated from the log are wrong if the assumption is false.
        false_starts: how many of the log's episodes are known to begin midway.
    """

    changes_values: bool = False
    false_starts: int = 0


_collected: ContextVar[list[LogWarning] | None] = ContextVar("log warnings", default=None)


@contextlib.contextmanager
def collect_warnings() -> Iterator[list[LogWarning]]:
    """Collect the `LogWarning`s issued inside the `with` block, whatever Python's filters do with them.

    Blocks may be nested. The outer one then gets the inner one's warnings too.
    """
    outer = _collected.get()
    warnings: list[LogWarning] = []
    token = _collected.set(warnings)
    try:
        yield warnings
    finally:
        _collected.reset(token)
        if outer is not None:
            outer.extend(warnings)


def warn(message: str, *, changes_values: bool, false_starts: int = 0, quiet: bool = False) -> None:
    """Issue a `LogWarning` with these attributes. A `quiet` one goes only to `Log.warnings`, and so to `evaluate`."""
    warning = LogWarning(message)
    warning.changes_values = changes_values
    warning.false_starts = false_starts
    collected = _collected.get()
    if collected is not None:
        collected.append(warning)
    if not quiet:
        user_warnings.warn(warning)
