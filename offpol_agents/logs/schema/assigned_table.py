"""A table whose columns have been assigned their roles, and the ways in which schema inference looks at its cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import SpaceInfo
from offpol_agents.logs.schema import categories, cells, column_roles, number_parsing
from offpol_agents.logs.schema.cells import Block
from offpol_agents.logs.schema.column_roles import ColumnNames, Roles
from offpol_agents.logs.schema.header import SavedArray
from offpol_agents.logs.schema.table_source import TableSource

ColumnSelector = Callable[[Roles], Sequence[str]]  # picks the columns of one role, whose names may differ by table


class AssignedTable(NamedTuple):
    """A table, the roles of its columns, and as much of its saved header as applies to those columns."""

    source: TableSource
    roles: Roles
    info: dict[str, SavedArray | str]  # for each key, the array that we saved, or else the name of a plain column
    saved_obs: SavedArray | None  # None unless we saved the table, and the user reads the same columns as `obs`
    saved_action: SavedArray | None  # likewise
    space_info: SpaceInfo

    def types(self, names: Sequence[str]) -> list[pa.DataType]:
        """Return the Arrow types of these columns."""
        return [self.source.schema.field(name).type for name in names]


def assign(source: TableSource, options: ReadOptions) -> AssignedTable:
    """Assign the roles of a table's columns. Those that are left over go to `info`."""
    names = ColumnNames(source.schema.names, source.name)
    roles = column_roles.assign_roles(names, options.columns)
    info = _info_columns(source, names, roles)
    if options.info_keys is not None:
        info = {key: columns for key, columns in info.items() if key in options.info_keys}
    header = source.header
    if header is None:
        return AssignedTable(source, roles, info, saved_obs=None, saved_action=None, space_info=SpaceInfo())

    # A saved space applies only if the user reads the very columns that it was saved for.
    space_info = header.space_info
    saved_obs = None
    if tuple(map(column_roles.normalize, roles.obs)) == header.obs.columns:
        saved_obs = header.obs
    else:
        space_info = replace(space_info, observation_space=None, observation_names=None)

    saved_action = None
    action_columns = tuple(map(column_roles.normalize, roles.action))
    if action_columns == header.action.columns:
        saved_action = header.action
    elif roles.behavior_prob and set(action_columns) < set(header.action.columns):
        raise ValueError(
            f"{source.name} was saved with actions of shape {header.action.shape}, and only the columns "
            f"{list(roles.action)} would be read. Its probabilities are of the whole action"
        )
    else:
        space_info = replace(space_info, action_space=None, action_names=None)
    return AssignedTable(source, roles, info, saved_obs, saved_action, space_info)


def _info_columns(source: TableSource, names: ColumnNames, roles: Roles) -> dict[str, SavedArray | str]:
    """Return the saved arrays of `info` whose columns are all still there, and then every other unused column."""
    # A part of an episode's key, such as a site, says something of its own.
    used = set((roles._replace(episode=()) if len(roles.episode) > 1 else roles).used_columns())
    info: dict[str, SavedArray | str] = {}
    if source.header is not None:
        for key, saved in source.header.info.items():
            columns = tuple(filter(None, map(names.find, saved.columns)))
            if columns and len(columns) == len(saved.columns):
                info[key] = saved._replace(columns=columns)
                used.update(columns)
    info.update({name: name for name in names.all if name not in used and name not in info})
    return info


def column_blocks(tables: list[AssignedTable], selector: ColumnSelector) -> Iterator[tuple[Block, str]]:
    """Yield every block of every table, once with the name of each selected column."""
    for table in tables:
        names = selector(table.roles)
        for block in table.source.blocks(names):
            for name in names:
                yield block, name


def find_categories(tables: list[AssignedTable], selector: ColumnSelector) -> set[str] | None:
    """Return the different strings in the selected columns, or None if they are not categorical.

    A column with any number in it is not categorical. A word among numbers is a slip, which decoding then reports.
    """
    first = tables[0]
    if not number_parsing.is_text(first.types(selector(first.roles))[0]):
        return None
    strings: set[str] = set()
    for block, name in column_blocks(tables, selector):
        distinct = block.column(name).cast(pa.string()).unique()
        if number_parsing.look_like_numbers(distinct).any() or number_parsing.matches(distinct, cells.VECTOR).any():
            return None
        strings.update(distinct.filter(number_parsing.normalize_cells(distinct).is_valid()).to_pylist())
    return strings or None


def cells_hold_names(tables: list[AssignedTable], selector: ColumnSelector, names: tuple[str, ...]) -> bool:
    """Return whether the selected columns hold the names of these categories, and not their codes."""
    if any(map(categories.is_number, names)):
        return True
    block, name = next(column_blocks(tables, selector))
    column = block.column(name)
    return number_parsing.is_text(column.type) and number_parsing.look_like_numbers(column).mean() < 0.5
