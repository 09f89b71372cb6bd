"""Read a log from an Arrow table."""

import pyarrow as pa

from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import table_source
from offpol_agents.logs.schema.table_source import TableSource


class ArrowTableFormat:
    """A `pyarrow.Table` with a row for each step."""

    description = "an Arrow table"

    def matches(self, source: object) -> bool:
        return isinstance(source, pa.Table)

    def open(self, source: pa.Table, options: ReadOptions) -> list[TableSource]:
        return [table_source.from_arrow(source, "the table", options.decimal)]
