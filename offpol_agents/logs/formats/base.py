"""`Format`, the protocol of everything that a log can be read from."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol, TypeVar

from offpol_agents.logs.log import Log
from offpol_agents.logs.options import ReadOptions

if TYPE_CHECKING:
    from offpol_agents.logs.schema.table_source import TableSource

Source = TypeVar("Source", contravariant=True)


class Format(Protocol[Source]):
    """One kind of file or object that `read_log` accepts. `registry.py` lists them all.

    A source that the user gave as a path reaches both methods as a `Path` that exists.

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
