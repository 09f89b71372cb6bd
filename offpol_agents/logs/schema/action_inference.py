"""Settle what kind of actions a log's tables hold."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from gymnasium import spaces

from offpol_agents.logs.rows import Meaning
from offpol_agents.logs.schema import action_statistics, array_actions, categories
from offpol_agents.logs.schema.assigned_table import Request, Table, dtype_of, holds_names, words_in
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.decoding import ActionForm
from offpol_gym.distributions import Actions, actions_of


def settle_actions(tables: list[Table], request: Request) -> tuple[Meaning, ActionForm]:
    first = tables[0]
    meaning = _with_action_space(first, request.action_space)
    space, saved_as_floats = meaning.action_space, first.action is not None and first.action.dtype.kind == "f"
    single = len(first.roles.action) == 1
    if array_actions.is_space(space) or (space is None and saved_as_floats):
        if request.actions is not None:
            raise ValueError(f"actions= is for one Discrete action, and those of {first.sheet.name} are arrays")
        if isinstance(space, spaces.Box) and first.meaning.action_space is None:
            _check_bounds(tables, space)
        known: Any = first.action if space is None else space
        continuous = space is None or isinstance(space, spaces.Box)
        return meaning, ActionForm(known.shape, _float_type(tables) if continuous else np.dtype(np.int64), arrays=True)
    if single:
        meaning, as_words = _discrete_actions(tables, meaning, request.actions)
        if request.action_space not in (None, meaning.action_space):
            raise ValueError(f"action_space= is {request.action_space}, but the actions are of {meaning.action_space}")
        if meaning.action_space is not None or first.action is not None:
            return meaning, ActionForm(words=as_words)
    elif request.actions is not None or space is not None:
        raise ValueError(
            f"a Discrete action is one column, and {first.sheet.name} has {list(first.roles.action)}. Name one with "
            "action=, or pass a MultiDiscrete action_space= in place of what you gave"
        )
    return meaning, _inferred_actions(tables)


def _action(roles: Roles) -> Sequence[str]:
    return roles.action


def _with_action_space(table: Table, given: Any) -> Meaning:
    saved = table.meaning.action_space
    if given is not None and saved is not None and actions_of(given) != actions_of(saved):
        raise ValueError(f"action_space= is {given}, but {table.sheet.name} was saved with {saved}")
    return table.meaning if given is None else replace(table.meaning, action_space=given)


def _inferred_actions(tables: list[Table]) -> ActionForm:
    kinds = [table.sheet.schema.field(name).type for table in tables for name in table.roles.action]
    if len(kinds) == len(tables) and all(map(pa.types.is_integer, kinds)):
        return ActionForm()
    evidence, shape = _evidence(tables)
    if evidence and evidence.continuous("list them in the order that policies use, as in actions=[0, 0.5, 1]"):
        return ActionForm(shape, _float_type(tables), arrays=True)
    return ActionForm()


def _check_bounds(tables: list[Table], box: spaces.Box) -> None:
    evidence, shape = _evidence(tables)
    if evidence and array_actions.fits(shape, box.shape):
        evidence.check_bounds(Actions(box))


def _evidence(tables: list[Table]) -> tuple[action_statistics.Evidence | None, tuple[int, ...]]:
    """What the actions show, if there are any, and the shape of the first. The decoder names any of another shape."""
    evidence, shape = None, ()
    for table in tables:
        for block in table.sheet.blocks(table.roles.action):
            found, names = block.side_by_side(table.roles.action)
            if evidence is None and not np.isnan(found).all():
                evidence, shape = action_statistics.Evidence(names, block.origin), found.shape[1:] or (1,)
            if evidence is not None and len(names) == math.prod(shape):
                evidence.add(found.reshape(len(found), -1), block.origin)
    return evidence, shape


def _float_type(tables: list[Table]) -> np.dtype[Any]:
    """One that holds continuous actions as exactly as the tables do."""
    dtypes: set[np.dtype[Any]] = set()
    for table in tables:
        kinds = [table.sheet.schema.field(name).type for name in table.roles.action]
        dtypes.update([table.action.dtype] if table.action else map(dtype_of, kinds))
    dtype = np.result_type(*dtypes)
    return dtype if dtype.kind == "f" else np.dtype(np.float64)


def _discrete_actions(tables: list[Table], meaning: Meaning, given: Any) -> tuple[Meaning, bool]:
    """Also whether the cells hold words."""
    saved_as_words = meaning.action_names is not None
    if given is not None:
        space, names = categories.listed_actions(given)
        if names is not None or not saved_as_words:
            as_words = names is not None and (saved_as_words or holds_names(tables, _action, names))
            return replace(meaning, action_space=space, action_names=names), as_words
    if tables[0].meaning.action_space is None and (found := words_in(tables, _action)):
        names = categories.alphabetical(found, "actions", "actions")
        return replace(meaning, action_space=spaces.Discrete(len(names)), action_names=names), True
    return meaning, saved_as_words
