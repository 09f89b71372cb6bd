"""Infer what kind of actions a log's tables hold: integers, named categories or arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from gymnasium import spaces

from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import SpaceInfo
from offpol_agents.logs.schema import array_actions, categories, cells
from offpol_agents.logs.schema.action_statistics import ActionStatistics
from offpol_agents.logs.schema.assigned_table import AssignedTable, cells_hold_names, find_categories
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.decoding import ActionLayout
from offpol_gym.distributions import Actions, actions_of


def infer_actions(tables: list[AssignedTable], options: ReadOptions) -> tuple[SpaceInfo, ActionLayout]:
    """Work out the action space and how actions are stored: from the options, the saved header, or else the values.

    Returns:
        The first table's `space_info`, with what is now known of the actions; and their layout.
    """
    first = tables[0]
    space_info = _with_stated_space(first, options.action_space)
    space = space_info.action_space
    saved_as_floats = first.saved_action is not None and first.saved_action.dtype.kind == "f"
    if array_actions.is_array_space(space) or (space is None and saved_as_floats):
        if options.actions is not None:
            raise ValueError(f"actions= is for one Discrete action, and those of {first.source.name} are arrays")
        return space_info, _known_array_layout(tables, space)

    if len(first.roles.action) == 1:
        space_info, holds_names = _infer_categories(tables, space_info, options.actions)
        if options.action_space not in (None, space_info.action_space):
            raise ValueError(
                f"action_space= is {options.action_space}, but the actions are of {space_info.action_space}"
            )
        if space_info.action_space is not None or first.saved_action is not None:
            return space_info, ActionLayout(holds_names=holds_names)
    elif options.actions is not None or space is not None:
        raise ValueError(
            f"a Discrete action is one column, and {first.source.name} has {list(first.roles.action)}. Name one with "
            "action=, or pass a MultiDiscrete action_space= in place of what you gave"
        )
    return space_info, _layout_from_values(tables)


def _action_columns(roles: Roles) -> Sequence[str]:
    return roles.action


def _with_stated_space(table: AssignedTable, stated: spaces.Space[Any] | None) -> SpaceInfo:
    """Return the table's `space_info` with the user's action space, which must agree with a saved one."""
    if stated is None:
        return table.space_info
    saved = table.space_info.action_space
    if saved is not None and actions_of(stated) != actions_of(saved):
        raise ValueError(f"action_space= is {stated}, but {table.source.name} was saved with {saved}")
    return replace(table.space_info, action_space=stated)


def _known_array_layout(tables: list[AssignedTable], space: spaces.Space[Any] | None) -> ActionLayout:
    """Return the layout of actions that are known to be arrays. With no space, they were saved as floats."""
    first = tables[0]
    if space is None:
        assert first.saved_action is not None
        return ActionLayout(first.saved_action.shape, _float_dtype(tables), is_array=True)
    assert space.shape is not None
    if not isinstance(space, spaces.Box):
        return ActionLayout(space.shape, np.dtype(np.int64), is_array=True)
    if first.space_info.action_space is None:  # the bounds are the user's, and were not saved with the log
        statistics, shape = _collect_statistics(tables)
        if statistics is not None and array_actions.shape_fits(shape, space.shape):
            statistics.check_bounds(Actions(space))
    return ActionLayout(space.shape, _float_dtype(tables), is_array=True)


def _layout_from_values(tables: list[AssignedTable]) -> ActionLayout:
    """Return the layout of actions about which nothing was stated: continuous ones, or else single integers."""
    types = [arrow_type for table in tables for arrow_type in table.types(table.roles.action)]
    is_one_column = len(types) == len(tables)
    if is_one_column and all(map(pa.types.is_integer, types)):
        return ActionLayout()
    statistics, shape = _collect_statistics(tables)
    advice = "list them in the order that policies use, as in actions=[0, 0.5, 1]"
    if statistics is not None and statistics.are_continuous(advice):
        return ActionLayout(shape, _float_dtype(tables), is_array=True)
    return ActionLayout()


def _collect_statistics(tables: list[AssignedTable]) -> tuple[ActionStatistics | None, tuple[int, ...]]:
    """Return the statistics of the actions, or None if there are no actions; and the shape of the first one.

    Blocks whose actions have another size are skipped, since decoding will report them.
    """
    statistics = None
    shape: tuple[int, ...] = ()
    for table in tables:
        for block in table.source.blocks(table.roles.action):
            actions, names = block.stacked_numbers(table.roles.action)
            if statistics is None and not np.isnan(actions).all():
                statistics = ActionStatistics(names, block.origin)
                shape = actions.shape[1:] or (1,)
            if statistics is not None and len(names) == math.prod(shape):
                statistics.add(actions.reshape(len(actions), -1), block.origin)
    return statistics, shape


def _float_dtype(tables: list[AssignedTable]) -> np.dtype[Any]:
    """Return a dtype that holds continuous actions as exactly as the tables do."""
    dtypes: set[np.dtype[Any]] = set()
    for table in tables:
        if table.saved_action is not None:
            dtypes.add(table.saved_action.dtype)
        else:
            dtypes.update(map(cells.numeric_dtype, table.types(table.roles.action)))
    dtype = np.result_type(*dtypes)
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


def _infer_categories(
    tables: list[AssignedTable], space_info: SpaceInfo, actions: Sequence[Any] | int | None
) -> tuple[SpaceInfo, bool]:
    """Find the categories of a single column of actions, from the user's `actions=` or else from its strings.

    Returns:
        `space_info` with those categories, if there are any; and whether the cells hold names, and not codes.
    """
    saved_as_names = space_info.action_names is not None
    if actions is not None:
        space, names = categories.parse_actions_argument(actions)
        if names is not None:
            holds_names = saved_as_names or cells_hold_names(tables, _action_columns, names)
            return replace(space_info, action_space=space, action_names=names), holds_names
        if not saved_as_names:
            return replace(space_info, action_space=space, action_names=None), False
    if tables[0].space_info.action_space is None and (strings := find_categories(tables, _action_columns)):
        names = categories.alphabetical_names(strings, "actions", "actions")
        return replace(space_info, action_space=spaces.Discrete(len(names)), action_names=names), True
    return space_info, saved_as_names
