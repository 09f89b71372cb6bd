"""`Format`, the protocol of everything that a log can be read from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar

from offpol_agents.logs.log import Log
from offpol_agents.logs.options import ReadOptions
from offpol_agents.system import memory_limit

if TYPE_CHECKING:
    from offpol_agents.logs.schema.table_source import TableSource

Source = TypeVar("Source", contravariant=True)

_MEMORY_PER_BYTE = 10  # bytes of memory for each byte of a table, by the time it is a log


class Format(Protocol[Source]):
    """One kind of file or object that `read_log` accepts. `registry.py` lists them all.

    A source that the user gave as a path reaches both methods as a `Path` that exists. An open file reaches them
    again as a `files.MemoryFile`.

    Attributes:
        description: how an error names this kind of source, as in "a pandas DataFrame".
    """

    description: str

    def matches(self, source: object) -> bool:
        """Return whether the source is of this format.

        It is asked about sources of other formats too, so it must be quick, and must need no further library.
        """

    def open(self, source: Source, options: ReadOptions) -> Sequence[TableSource] | Log:
        """Open a source that `matches` has accepted.

        Returns:
            One or more tables, in order, whose columns `read_log` then interprets. `table_source.from_dataframe` and
            `table_source.from_arrow` make one. A source that already holds transitions gives a `Log` instead.
        """


class MemoryBudget:
    """Counts the bytes of a source that is read whole, and refuses it as soon as its log could not fit in memory.

    Args:
        name: what the error calls the source.
        memory_per_byte: the bytes of memory that reading takes for each byte that is counted.
    """

    def __init__(self, name: str, memory_per_byte: int = _MEMORY_PER_BYTE) -> None:
        self._name = name
        self._limit = memory_limit.available_bytes() // memory_per_byte
        self._spent = 0

    def spend(self, num_bytes: int) -> None:
        """Count some more bytes, and raise `ValueError` if they pass the limit."""
        self._spent += num_bytes
        if self._spent > self._limit:
            raise ValueError(
                f"{self._name} holds over {self._limit / 2**20:,.0f} MiB of data, too much for memory. "
                "Save it as Parquet, which is read in pieces"
            )


def refuse_table_options(description: str, options: ReadOptions, allowed: str | None = None) -> None:
    """Raise if the user has named columns or spaces for a source that is not a table.

    Args:
        description: the format's description.
        options: the arguments of `read_log`.
        allowed: an argument that this format accepts all the same.
    """
    arguments = {**options.columns, "observations": options.observations, "action_space": options.action_space}
    for name, value in arguments.items():
        if value is not None and name != allowed:
            raise ValueError(
                f"{name}= is for tables, and {description} has its own spaces, and no columns to choose from"
            )
