"""Schema inference: look over all of a log's tables, and work out how they are to be decoded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from gymnasium import spaces

from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import Column, SpaceInfo
from offpol_agents.logs.schema import assigned_table, categories, cells, number_parsing, unused_columns, values
from offpol_agents.logs.schema.action_inference import infer_actions
from offpol_agents.logs.schema.assigned_table import AssignedTable, cells_hold_names, column_blocks, find_categories
from offpol_agents.logs.schema.clock import clock_for, infer_clock
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.decoding import Decoder, Layout, ObservationLayout
from offpol_agents.logs.schema.header import SavedArray
from offpol_agents.logs.schema.table_source import TableSource

_OPTIONAL_ROLES = ("episode", "terminated", "truncated", "behavior_prob", "next_obs")


def infer_decoders(sources: Sequence[TableSource], options: ReadOptions) -> list[Decoder]:
    """Return a decoder for each table. They all give observations and actions of one shape and dtype."""
    tables = [assigned_table.assign(source, options) for source in sources]
    _check_same_schema(tables)
    first = tables[0]
    unused_columns.warn_of_unused_columns(first, options)
    space_info, action_layout = infer_actions(tables, options)
    space_info, obs_hold_names = _infer_observation_categories(tables, space_info, options.observations)
    layout = Layout(space_info, _observation_layout(tables, obs_hold_names), action_layout)

    fillers = _info_fillers(tables)
    missing_keys = [key for key in options.info_keys or () if key not in fillers]
    if missing_keys:
        raise ValueError(
            f"info= lists {min(missing_keys)!r}, and {first.source.name} has no such column, or uses it in another role"
        )
    clock = infer_clock(tables, options)
    clocks = [clock_for(table, clock) for table in tables]
    if clock is not None and None in clocks:
        warn(
            f"{tables[clocks.index(None)].source.name} has no column {clock.column!r}, which earlier files have, so "
            "the order of the rows is not checked. Pass time=False if they are in order",
            changes_values=False,
        )
    return [
        Decoder(
            layout=layout,
            roles=table.roles,
            info=table.info,
            info_fillers={key: filler for key, filler in fillers.items() if key not in table.info},
            all_text=table.source.all_text,
            clock=None if None in clocks else table_clock,
        )
        for table, table_clock in zip(tables, clocks, strict=True)
    ]


def _check_same_schema(tables: list[AssignedTable]) -> None:
    first = tables[0]
    expected = _schema_traits(first)
    for table in tables[1:]:
        for trait, actual in _schema_traits(table).items():
            if actual != expected[trait]:
                raise ValueError(
                    f"{first.source.name} and {table.source.name} are not of one log: they differ in {trait}"
                )


def _schema_traits(table: AssignedTable) -> dict[str, object]:
    """Return what all the tables of one log must agree on, under the words that an error uses for it."""
    obs_shape = None if table.saved_obs is None else table.saved_obs.shape
    action_shape = None if table.saved_action is None else table.saved_action.shape
    return {
        **{f"whether they have {role}": bool(getattr(table.roles, role)) for role in _OPTIONAL_ROLES},
        "their observations": (len(table.roles.obs), obs_shape),
        "their actions": (len(table.roles.action), action_shape),
        "their spaces, or the names in them": table.space_info,
    }


def _observation_columns(roles: Roles) -> Sequence[str]:
    return (*roles.obs, *roles.next_obs)


def _infer_observation_categories(
    tables: list[AssignedTable], space_info: SpaceInfo, observations: Sequence[Any] | None
) -> tuple[SpaceInfo, bool]:
    """Find the categories of a single column of observations, from the user's `observations=` or from its strings.

    Returns:
        `space_info` with those categories, if there are any; and whether the cells hold names, and not codes.
    """
    saved_as_names = space_info.observation_names is not None
    is_one_column = len(tables[0].roles.obs) == 1
    if observations is not None:
        if not is_one_column:
            raise ValueError("observations= names the values of one column, and obs has several")
        names = categories.checked_names("observations", observations)
        holds_names = saved_as_names or cells_hold_names(tables, _observation_columns, names)
    elif is_one_column and tables[0].saved_obs is None and (strings := find_categories(tables, _observation_columns)):
        names = categories.alphabetical_names(strings, "observations", "observations")
        holds_names = True
    else:
        return space_info, saved_as_names
    return replace(space_info, observation_space=spaces.Discrete(len(names)), observation_names=names), holds_names


def _observation_layout(tables: list[AssignedTable], holds_names: bool) -> ObservationLayout:
    first = tables[0]
    if holds_names and first.saved_obs is None:
        return ObservationLayout((), np.dtype(np.int64), holds_names)
    saved = [table.saved_obs for table in tables if table.saved_obs is not None]
    if saved:
        return ObservationLayout(saved[0].shape, np.result_type(*{array.dtype for array in saved}), holds_names)

    block = next(first.source.blocks(first.roles.obs))
    columns = [block.numbers(name) for name in first.roles.obs]
    shape = columns[0].shape[1:] if len(columns) == 1 else (sum(column[0].size for column in columns),)
    return ObservationLayout(shape, _observation_dtype(tables, shape), holds_names)


def _observation_dtype(tables: list[AssignedTable], shape: tuple[int, ...]) -> np.dtype[Any]:
    types = {arrow_type for table in tables for arrow_type in table.types(table.roles.obs)}
    # Text has no types, and pandas turns integers into floats at the first empty cell.
    may_hide_integers = not shape or all(map(number_parsing.is_text, types))
    if may_hide_integers and not all(map(pa.types.is_integer, types)):
        columns = (block.numbers(name) for block, name in column_blocks(tables, _observation_columns))
        if all(map(_holds_only_integers, columns)):
            return np.dtype(np.int64)
    dtype = np.result_type(*map(cells.numeric_dtype, types))
    if dtype.kind == "f":
        next_types = {arrow_type for table in tables for arrow_type in table.types(table.roles.next_obs)}
        dtype = np.result_type(dtype, *map(cells.numeric_dtype, next_types))
    return dtype


def _holds_only_integers(column: Column) -> bool:
    if column.dtype.kind != "f":
        return True
    return bool((np.isnan(column) | values.is_exact_integer(column)).all())


def _info_fillers(tables: list[AssignedTable]) -> dict[str, Column]:
    """Return, for each key of `info` in any table, one row of missing values, for the tables that lack that key."""
    fillers: dict[str, Column] = {}
    for table in tables:
        for key, columns in table.info.items():
            filler = _filler(table, columns)
            if filler is None:
                continue
            earlier = fillers.setdefault(key, filler)
            if (earlier.shape, earlier.dtype) != (filler.shape, filler.dtype):
                raise ValueError(
                    f"{table.source.name}, column {key!r}: it holds another kind of value than in earlier files. "
                    "List the columns that you need with info=[...]"
                )
    return {key: fillers.get(key, np.full(1, np.nan)) for table in tables for key in table.info}


def _filler(table: AssignedTable, columns: SavedArray | str) -> Column | None:
    """Return one row of "", NaT or NaN. A column of nothing but nulls has no kind, and gives None."""
    if isinstance(columns, SavedArray):
        return np.array([""], object) if columns.dtype == object else np.full((1, *columns.shape), np.nan)
    [arrow_type] = table.types([columns])
    if pa.types.is_null(arrow_type):
        return None
    if pa.types.is_timestamp(arrow_type) or pa.types.is_date(arrow_type):
        return np.array(["NaT"], "datetime64[s]")
    if pa.types.is_duration(arrow_type):
        return np.array(["NaT"], "timedelta64[s]")
    if cells.is_list(arrow_type):
        sample = next(table.source.blocks([columns])).info_values(columns, infer_type=False)
        return np.full((1, *sample.shape[1:]), np.nan)
    return np.array([""], object) if number_parsing.is_text(arrow_type) else np.full(1, np.nan)
