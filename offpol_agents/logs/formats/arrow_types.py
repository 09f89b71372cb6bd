"""Convert Arrow's many ways of storing a value to the few that `schema/` computes with.

Polars gives string views, DuckDB gives decimals and UUIDs, and Arrow's own kernels lack or round many of these.
"""

import uuid

import pyarrow as pa
import pyarrow.compute as pc

_UUID_BYTES = 16


def plain_table(table: pa.Table) -> pa.Table:
    """Return the table with the same values in plain types. A column's new type depends only on its old type."""
    return pa.table([plain_column(column) for column in table.columns], names=table.column_names)


def plain_schema(schema: pa.Schema) -> pa.Schema:
    """Return the schema that `plain_table` gives to a table of this schema."""
    return pa.schema([(field.name, _plain_type(_value_type(field.type), pa.float64())) for field in schema])


def plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return one column with the same values in a plain type."""
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        values_type = _plain_type(_value_type(column.type), pa.float64())
        chunks = [plain_column(pa.chunked_array([chunk.dictionary])).take(chunk.indices) for chunk in column.chunks]
        return pa.chunked_array([array for chunk in chunks for array in chunk.chunks], values_type)
    if _is_uuid(column.type):
        cells = column.cast(pa.binary(_UUID_BYTES)).to_pylist()
        return pa.chunked_array([[cell and str(uuid.UUID(bytes=cell)) for cell in cells]], pa.large_string())
    plain_type = _plain_type(column.type, pa.float64())
    if plain_type == column.type:
        return column
    # Cast directly, the decimal 0.3 becomes 0.30000000000000004. Through its digits, it becomes the nearest float.
    return column.cast(_plain_type(column.type, pa.string())).cast(plain_type)


def _is_uuid(arrow_type: pa.DataType) -> bool:
    return getattr(arrow_type, "extension_name", None) == "arrow.uuid"


def _value_type(arrow_type: pa.DataType) -> pa.DataType:
    """Return the type of a column's values, once they are decoded."""
    while pa.types.is_dictionary(arrow_type) or pa.types.is_run_end_encoded(arrow_type):
        arrow_type = arrow_type.value_type
    return pa.large_string() if _is_uuid(arrow_type) else arrow_type


def _plain_type(arrow_type: pa.DataType, fraction_type: pa.DataType) -> pa.DataType:
    """Replace the views in a type, at any depth, and replace the decimals that have fractions with `fraction_type`."""
    if pa.types.is_string_view(arrow_type):
        return pa.large_string()
    if pa.types.is_binary_view(arrow_type):
        return pa.large_binary()
    if pa.types.is_decimal(arrow_type) and arrow_type.scale > 0:  # whole ones may be labels too long for a float
        return fraction_type
    children = [arrow_type.field(k) for k in range(arrow_type.num_fields)]
    fields = [child.with_type(_plain_type(child.type, fraction_type)) for child in children]
    if pa.types.is_struct(arrow_type):
        return pa.struct(fields)
    if pa.types.is_list(arrow_type):
        return pa.list_(fields[0])
    if pa.types.is_large_list(arrow_type):
        return pa.large_list(fields[0])
    if pa.types.is_fixed_size_list(arrow_type):
        return pa.list_(fields[0], arrow_type.list_size)
    if pa.types.is_map(arrow_type):
        key, item = fields[0].type
        return pa.map_(key, item)
    return arrow_type
