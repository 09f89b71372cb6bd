"""Look over a log's tables, and settle how they are to be decoded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from gymnasium import spaces

from offpol_agents.logs.messages import Column, warn
from offpol_agents.logs.rows import Meaning
from offpol_agents.logs.schema import categories, column_roles, number_parsing
from offpol_agents.logs.schema.action_inference import settle_actions
from offpol_agents.logs.schema.assigned_table import Request, Table, dtype_of, holds_names, picked, words_in
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.decoding import Decoder, Form
from offpol_agents.logs.schema.header import Field
from offpol_agents.logs.schema.table_source import TableSource


def decoders(sheets: Sequence[TableSource], request: Request) -> list[Decoder]:
    tables = [_table(sheet, request) for sheet in sheets]
    _check_alike(tables)
    first = tables[0]
    if first.roles.episode and not first.roles.terminated and request.roles["terminated"] is None:
        warn(
            f"{first.sheet.name} has no column 'terminated', so every episode is taken to be cut short, with more to "
            "come. Name the column with terminated=, or pass terminated=False if no episode really ends",
            changes_values=True,
        )
    meaning, actions = settle_actions(tables, request)
    meaning, obs_are_words = _observations(tables, meaning, request.observations)
    shape, dtype = ((), np.dtype(np.int64)) if obs_are_words and not first.obs else _layout(tables)
    form = Form(meaning, shape, dtype, obs_are_words, actions)
    blanks = _blanks(tables)
    for key in sorted((request.info or set()) - blanks.keys())[:1]:
        raise ValueError(f"info= lists {key!r}, and {first.sheet.name} has no such column to spare")
    return [
        Decoder(form, t.roles, t.info, {key: blanks[key] for key in blanks if key not in t.info}, t.sheet.all_text)
        for t in tables
    ]


def _table(sheet: TableSource, request: Request) -> Table:
    names = column_roles.Names(sheet.schema.names, sheet.name)
    roles = column_roles.assign(names, request.roles, sheet.name)
    used, header = set(roles.taken()), sheet.header
    info: dict[str, Field | str] = {}
    obs, action, meaning = None, None, Meaning()
    if header is not None:
        for key, field in header.info.items():
            found = tuple(filter(None, map(names.find, field.columns)))
            if found and len(found) == len(field.columns):
                info[key] = field._replace(columns=found)
                used.update(found)
        meaning = header.meaning
        if tuple(map(column_roles.folded, roles.obs)) == header.obs.columns:
            obs = header.obs
        else:
            meaning = replace(meaning, observation_space=None, observation_names=None)
        if tuple(map(column_roles.folded, roles.action)) == header.action.columns:
            action = header.action
        elif roles.behavior_prob and set(map(column_roles.folded, roles.action)) < set(header.action.columns):
            raise ValueError(
                f"{sheet.name} was saved with actions of shape {header.action.shape}, and only the columns "
                f"{list(roles.action)} would be read. Its probabilities are of the whole action"
            )
        else:
            meaning = replace(meaning, action_space=None, action_names=None)
    info.update({name: name for name in names.all if name not in used and name not in info})
    kept = {key: field for key, field in info.items() if request.info is None or key in request.info}
    return Table(sheet, roles, kept, obs, action, meaning)


def _check_alike(tables: list[Table]) -> None:
    def traits(table: Table) -> dict[str, Any]:
        optional = ("episode", "terminated", "truncated", "behavior_prob", "next_obs")
        return {
            **{f"whether they have {role}": bool(getattr(table.roles, role)) for role in optional},
            "their observations": (len(table.roles.obs), table.obs and table.obs.shape),
            "their actions": (len(table.roles.action), table.action and table.action.shape),
            "their spaces, or the names in them": table.meaning,
        }

    expected = traits(tables[0])
    for table in tables[1:]:
        for what, found in traits(table).items():
            if found != expected[what]:
                raise ValueError(
                    f"{tables[0].sheet.name} and {table.sheet.name} are not of one log: they differ in {what}"
                )


def _obs(roles: Roles) -> Sequence[str]:
    return (*roles.obs, *roles.next_obs)


def _observations(tables: list[Table], meaning: Meaning, given: Any) -> tuple[Meaning, bool]:
    saved_as_words = meaning.observation_names is not None
    single = len(tables[0].roles.obs) == 1
    if given is not None:
        if not single:
            raise ValueError("observations= names the values of one column, and obs has several")
        names = categories.listed("observations", given)
        as_words = saved_as_words or holds_names(tables, _obs, names)
    elif single and tables[0].obs is None and (found := words_in(tables, _obs)):
        names, as_words = categories.alphabetical(found, "observations", "observations"), True
    else:
        return meaning, saved_as_words
    return replace(meaning, observation_space=spaces.Discrete(len(names)), observation_names=names), as_words


def _layout(tables: list[Table]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and dtype of an observation."""
    if saved := [table.obs for table in tables if table.obs]:
        return saved[0].shape, np.result_type(*{field.dtype for field in saved})
    roles = tables[0].roles
    block = next(tables[0].sheet.blocks(roles.obs))
    found = [block.numbers(name) for name in roles.obs]
    shape = found[0].shape[1:] if len(found) == 1 else (sum(column[0].size for column in found),)
    kinds = [table.sheet.schema.field(name).type for table in tables for name in table.roles.obs]
    # Text has no types, and pandas turns integers into floats at the first empty cell.
    may_be_whole = (not shape or all(map(number_parsing.is_text, kinds))) and not all(map(pa.types.is_integer, kinds))
    if may_be_whole and all(_is_whole(block.numbers(name)) for block, name in picked(tables, _obs)):
        return shape, np.dtype(np.int64)
    dtype = np.result_type(*map(dtype_of, set(kinds)))
    if dtype.kind == "f":
        following = {table.sheet.schema.field(name).type for table in tables for name in table.roles.next_obs}
        dtype = np.result_type(dtype, *map(dtype_of, following))
    return shape, dtype


def _is_whole(column: Column) -> bool:
    if column.dtype.kind != "f":
        return True
    return bool((np.isnan(column) | ((np.floor(column) == column) & (abs(column) <= np.float64(2**53)))).all())


def _blanks(tables: list[Table]) -> dict[str, Column]:
    """For each key of `info`, one row that says that there is no value."""
    blanks: dict[str, Column] = {}
    for table in tables:
        for key, field in table.info.items():
            if isinstance(field, str):
                kind = table.sheet.schema.field(field).type
                if pa.types.is_null(kind):
                    continue
                blank = np.array([""], object) if number_parsing.is_text(kind) else np.full(1, np.nan)
            else:
                blank = np.array([""], object) if field.dtype == object else np.full((1, *field.shape), np.nan)
            known = blanks.setdefault(key, blank)
            if (known.shape, known.dtype) != (blank.shape, blank.dtype):
                raise ValueError(
                    f"{table.sheet.name}, column {key!r}: it holds another kind of value than in earlier files. "
                    "List the columns that you need with info=[...]"
                )
    return {key: blanks.get(key, np.full(1, np.nan)) for table in tables for key in table.info}
