"""A table whose columns have their roles, and ways to look at its cells."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from offpol_agents.logs.rows import Meaning
from offpol_agents.logs.schema import categories, cells, number_parsing
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.header import Field
from offpol_agents.logs.schema.table_source import TableSource


class Request(NamedTuple):
    """What the caller of `read_log` says of the table."""

    roles: Mapping[str, Any]
    actions: Any = None
    observations: Any = None
    info: frozenset[str] | None = None  # None for all
    action_space: Any = None


class Table(NamedTuple):
    sheet: TableSource
    roles: Roles
    info: dict[str, Field | str]
    obs: Field | None  # if we saved the observations, and they are the ones asked for
    action: Field | None  # likewise
    meaning: Meaning


Pick = Callable[[Roles], Sequence[str]]


def picked(tables: list[Table], pick: Pick) -> Iterator[tuple[Block, str]]:
    for table in tables:
        for block in table.sheet.blocks(pick(table.roles)):
            yield from ((block, name) for name in pick(table.roles))


def words_in(tables: list[Table], pick: Pick) -> set[str] | None:
    """None if the cells hold numbers. One word among numbers is a slip, to be named, and makes no names of them."""
    if not number_parsing.is_text(tables[0].sheet.schema.field(pick(tables[0].roles)[0]).type):
        return None
    found: set[str] = set()
    for block, name in picked(tables, pick):
        distinct = block.column(name).cast(pa.string()).unique()
        if number_parsing.like_numbers(distinct).any() or number_parsing.matches(distinct, cells.VECTOR).any():
            return None
        found.update(distinct.filter(number_parsing.tidied(distinct).is_valid()).to_pylist())
    return found or None


def holds_names(tables: list[Table], pick: Pick, names: tuple[str, ...]) -> bool:
    """Whether the cells hold these names, and not the numbers that they stand for."""
    if any(map(categories.is_number, names)):
        return True
    block, name = next(picked(tables, pick))
    column = block.column(name)
    return number_parsing.is_text(column.type) and number_parsing.like_numbers(column).mean() < 0.5


def dtype_of(kind: pa.DataType) -> np.dtype[Any]:
    while cells.is_list(kind) or pa.types.is_dictionary(kind):
        kind = kind.value_type
    numeric = pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_boolean(kind)
    return np.dtype(kind.to_pandas_dtype() if numeric else np.float64)
