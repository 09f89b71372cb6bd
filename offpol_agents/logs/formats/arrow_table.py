"""Read a log from an Arrow table, or from anything with the Arrow stream interface, as Polars and DuckDB have."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from offpol_agents.logs.formats import arrow_types, pandas_metadata
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import table_source
from offpol_agents.logs.schema.table_source import TableSource


class ArrowTableFormat:
    """A `pyarrow.Table`, or any object with `__arrow_c_stream__`, with a row for each step. A stream is read once."""

    description = "an Arrow table or stream (as of Polars or DuckDB)"

    def matches(self, source: object) -> bool:
        return hasattr(source, "__arrow_c_stream__")

    def open(self, source: object, options: ReadOptions) -> list[TableSource]:
        name = "the table"
        if isinstance(source, pa.Table):
            return [from_arrow(source, name, options)]
        try:
            with pa.RecordBatchReader.from_stream(source) as reader:
                table = collect(reader, reader.schema, name)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"the {type(source).__name__} can't be read as a table: {error}") from None
        return [from_arrow(table, name, options)]


def collect(batches: Iterable[pa.RecordBatch], schema: pa.Schema, name: str) -> pa.Table:
    """Join batches into a table, and stop as soon as they prove too large for memory."""
    budget = MemoryBudget(name)
    kept = []
    for batch in batches:
        # Nulls and runs are stored in almost no bytes, and each is decoded to a number.
        budget.spend(max(batch.nbytes, batch.num_rows * batch.num_columns))
        kept.append(batch)
    return pa.Table.from_batches(kept, schema)


def from_arrow(table: pa.Table, name: str, options: ReadOptions) -> TableSource:
    """Make a `TableSource` of an Arrow table from any library. A named index of pandas counts as a column."""
    for key, index in pandas_metadata.range_indexes(table.schema, table.num_rows).items():
        table = table.append_column(key, pa.array(np.arange(index.start, index.stop, index.step)))
    return table_source.from_arrow(arrow_types.plain_table(table), name, options.decimal)
