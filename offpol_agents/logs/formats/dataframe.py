"""Read a log from a pandas DataFrame."""

import decimal
import uuid

import pandas as pd
import pyarrow as pa

from offpol_agents.logs.formats import arrow_types
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import table_source
from offpol_agents.logs.schema.table_source import TableSource


class DataFrameFormat:
    """A pandas DataFrame with a row for each step."""

    description = "a DataFrame"

    def matches(self, source: object) -> bool:
        return isinstance(source, pd.DataFrame)

    def open(self, source: pd.DataFrame, options: ReadOptions) -> list[TableSource]:
        frame = source.copy(deep=False)
        for k in range(frame.shape[1]):
            if (plain := _in_plain_type(frame.iloc[:, k])) is not None:
                frame.isetitem(k, plain)
        return [table_source.from_dataframe(frame, "the DataFrame", options.decimal)]


def _in_plain_type(series: pd.Series) -> pd.arrays.ArrowExtensionArray | None:
    """Convert a column that has an Arrow type, or a database's decimals or UUIDs. Any other gives None."""
    first_value = series.dropna().iloc[:1].tolist() if series.dtype == object else []
    is_from_database = any(isinstance(value, decimal.Decimal | uuid.UUID) for value in first_value)
    if not is_from_database and not isinstance(series.dtype, pd.ArrowDtype):
        return None
    try:
        column = pa.table({"cells": pa.array(series, from_pandas=True)})["cells"]
    except (pa.ArrowException, TypeError):  # its cells are of mixed types, and will become text
        return None
    return pd.arrays.ArrowExtensionArray(arrow_types.plain_column(column))
