"""Read a log from a pandas DataFrame."""

import pandas as pd

from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema import table_source
from offpol_agents.logs.schema.table_source import TableSource


class DataFrameFormat:
    """A pandas DataFrame with a row for each step."""

    description = "a DataFrame"

    def matches(self, source: object) -> bool:
        return isinstance(source, pd.DataFrame)

    def open(self, source: pd.DataFrame, options: ReadOptions) -> list[TableSource]:
        return [table_source.from_dataframe(source, "the DataFrame", options.decimal)]
