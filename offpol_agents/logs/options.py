"""The arguments of `read_log`, in the form in which the formats and schema inference receive them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

from gymnasium import spaces

InfoKeys = bool | Collection[str]

# A column's name, a list of names, None for the usual name, or False for no such column. Only `terminated` may be True.
ColumnChoice = str | Sequence[str] | bool | None


class ReadOptions(NamedTuple):
    """What the caller of `read_log` says about the source. `read_log` describes each argument."""

    columns: Mapping[str, ColumnChoice]  # for each role, such as "obs"
    actions: Sequence[Any] | int | None = None
    action_space: spaces.Space[Any] | None = None
    observations: Sequence[Any] | None = None
    info_keys: frozenset[str] | None = None  # None for all
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    episodes_span_files: bool | None = None
    verify: bool = True


def info_keys(info: InfoKeys) -> frozenset[str] | None:
    """Check an `info=` argument, and return the keys to keep. None stands for every key that fits in a column."""
    if isinstance(info, bool):
        return None if info else frozenset()
    if isinstance(info, str) or not isinstance(info, Collection) or not all(isinstance(key, str) for key in info):
        raise ValueError(f"info must be True, False or a list of the keys to keep, got {info!r}")
    return info if isinstance(info, frozenset) else frozenset(info)  # a subclass may define its own membership
