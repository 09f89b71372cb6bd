"""Make Arrow columns of Python values, which JSON, Excel and lists give with a type for each cell."""

import contextlib
import datetime
import numbers
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.schema import column_roles, number_parsing
from offpol_agents.logs.schema.cells import Block

_KINDS = (bool, numbers.Real, str, list, datetime.date, datetime.time, datetime.timedelta)


def to_block(columns: Sequence[Sequence[object]], names: list[str], origin: Origin, options: ReadOptions) -> Block:
    """Convert a whole table.

    Args:
        columns: the cells of each column.
        names: the name of each column.
        origin: where the rows came from.
        options: the arguments of `read_log`.
    """
    decimal = options.decimal
    arrays = [to_column(cells, decimal) for cells in columns]
    flag_names = {column_roles.normalize(str(options.columns[role] or role)) for role in ("terminated", "truncated")}
    for k, name in enumerate(names):
        # As text, and so as in a CSV file, a column of flags may mark only the rows that are true.
        if column_roles.normalize(name) in flag_names and arrays[k].null_count and not arrays[k].type.num_fields:
            arrays[k] = arrays[k].cast(pa.string())
    text = [array for array in arrays if pa.types.is_string(array.type)]
    decimal_mark = number_parsing.infer_decimal_mark(text, decimal) if text else number_parsing.DecimalMark(decimal)
    return Block(pa.table(arrays, names=names), origin, decimal_mark)


def to_column(cells: Sequence[object], decimal: str | None) -> pa.Array:
    """Convert one column. Cells of mixed kinds become text, so that an error can later name the odd one.

    Args:
        cells: the values, with None or NaN where there is none.
        decimal: the user's `decimal=`, with which any text will be parsed.
    """
    if any(issubclass(each, np.ndarray | np.generic | tuple) for each in set(map(type, cells))):
        cells = [_to_python(cell) for cell in cells]
    if len(_kinds(cells)) > 1:
        cells = _without_missing_words(cells)
    if len(_kinds(cells)) <= 1:  # given several, Arrow would take a number among dates for a date
        with contextlib.suppress(pa.ArrowException, TypeError, OverflowError):
            return pa.array(cells, from_pandas=True)
    return pa.array([_to_text(cell, decimal) for cell in cells], pa.string())


def _to_python(cell: object) -> object:
    if isinstance(cell, np.datetime64 | np.timedelta64):  # in nanoseconds, `tolist` gives an integer
        return cell.astype(f"{cell.dtype.kind}8[us]").tolist()
    if isinstance(cell, np.ndarray | np.generic):
        return cell.tolist()
    return list(cell) if isinstance(cell, tuple) else cell


def _kinds(cells: Sequence[object]) -> set[type]:
    types = set(map(type, cells)) - {type(None)}
    return {next((kind for kind in _KINDS if issubclass(each, kind)), each) for each in types}


def _without_missing_words(cells: Sequence[object]) -> list[object]:
    """Replace NaN, and words such as "n/a", with None."""
    words = list({cell for cell in cells if isinstance(cell, str)})
    is_missing = number_parsing.normalize_cells(pa.array(words, pa.string())).is_null().to_pylist()
    missing = {word for word, flag in zip(words, is_missing, strict=True) if flag}
    return [None if _is_null(cell) or (isinstance(cell, str) and cell in missing) else cell for cell in cells]


def _is_null(cell: object) -> bool:
    return pd.api.types.is_scalar(cell) and pd.isna(cell)


def _to_text(cell: object, decimal: str | None) -> str | None:
    if not isinstance(cell, float):
        return None if cell is None else str(cell)
    text = str(cell).removesuffix(".0")
    if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text):  # among decimal commas, 1.234 would be over a thousand
        text += "0"
    return text.replace(".", decimal or ".")
