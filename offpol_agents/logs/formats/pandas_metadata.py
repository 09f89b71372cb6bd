"""Read what pandas notes in an Arrow schema's metadata, and does not store in the columns."""

import contextlib

import pyarrow as pa

_MALFORMED = (ValueError, KeyError, TypeError, AttributeError)  # the columns can be read without the metadata
_TYPES = {"unicode": pa.string(), "str": pa.string(), "date": pa.date32(), "datetime": pa.timestamp("us")}


def range_indexes(schema: pa.Schema, num_rows: int) -> dict[str, range]:
    """Return the values of a named `RangeIndex`, by its name. Like pandas, ignore one that no longer fits the rows."""
    indexes = {}
    with contextlib.suppress(*_MALFORMED, OverflowError):
        for index in schema.pandas_metadata["index_columns"]:
            if isinstance(index, dict) and index["kind"] == "range" and index["name"] is not None:
                values = range(index["start"], index["stop"], index["step"])
                if len(values) == num_rows and str(index["name"]) not in schema.names:
                    indexes[str(index["name"])] = values
    return indexes


def partition_types(schema: pa.Schema) -> dict[str, pa.DataType]:
    """Return the types of the columns of text or dates that pandas had, and that are now only in folders' names."""
    types = {}
    with contextlib.suppress(*_MALFORMED):
        for column in schema.pandas_metadata["columns"]:
            arrow_type = _TYPES.get(column["pandas_type"]) or _TYPES.get(column["numpy_type"])
            if arrow_type is not None and column["name"] not in schema.names:
                types[column["name"]] = arrow_type
    return types
