"""Read a log from a dict of arrays, such as D4RL's `get_dataset` returns. Files of arrays are read through it too."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from offpol_agents.logs.formats import arrow_table, python_cells
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import column_roles
from offpol_agents.logs.schema.table_source import TableSource

METADATA_GROUP = "metadata"  # where D4RL keeps the weights of the behavior policy

# The names that D4RL, Minari and `Log(...)` give to the array of each role.
_ROLES = {
    "observations": "obs",
    "actions": "action",
    "rewards": "reward",
    "next_observations": "next_obs",
    "terminals": "terminated",
    "terminations": "terminated",
    "timeouts": "truncated",
    "truncations": "truncated",
    "behavior_probs": "behavior_prob",
}


class ArrayDictFormat:
    """A mapping from each column's name to an array or a list, with a row for each step."""

    description = "a dict of arrays"

    def matches(self, source: object) -> bool:
        return isinstance(source, Mapping)

    def open(self, source: Mapping[Any, Any], options: ReadOptions) -> list[TableSource]:
        return [from_arrays(source, "the dict", options)]


def from_arrays(arrays: Mapping[Any, Any], name: str, options: ReadOptions) -> TableSource:
    """Make a table of named arrays.

    Args:
        arrays: the columns. Those of a nested dict get names such as "infos/qpos". Single values are not columns.
        name: what messages call them.
        options: the arguments of `read_log`.
    """
    columns = _of_one_length(dict(_flatten(arrays)), name, options)
    converted = []
    for key, cells in columns.items():
        try:
            converted.append(_to_arrow(cells, options.decimal))
        except (pa.ArrowException, UnicodeError) as error:
            raise ValueError(f"{name}, column {key!r}: expected numbers, flags, words or dates ({error})") from None
    table = pa.table(converted, names=_role_names(list(columns), options))
    return arrow_table.from_arrow(table, name, options)


def _flatten(arrays: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Column | list[Any]]]:
    for key, value in arrays.items():
        name = f"{prefix}{key}"
        if name.partition("/")[0] == METADATA_GROUP:
            continue
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{name}/")
        elif isinstance(value, list | tuple):
            yield name, list(value)
        else:
            array = np.asanyarray(value.detach().cpu() if hasattr(value, "detach") else value)
            if array.ndim and array.dtype.names:  # a table, as `DataFrame.to_records` gives
                yield from _flatten({field: array[field] for field in array.dtype.names}, prefix)
            elif array.ndim:
                yield name, array
            elif _has_usual_role(name):
                raise ValueError(f"{name!r} must be an array with a row for each step, got {value!r:.80}")


def _has_usual_role(name: str) -> bool:
    return name in _ROLES or column_roles.is_reserved(name)


def _of_one_length(columns: dict[str, Any], name: str, options: ReadOptions) -> dict[str, Any]:
    """Refuse an array of another length than most, unless `info=` leaves it out."""
    if not columns:
        raise ValueError(f"{name} holds no arrays")
    [(num_rows, _)] = collections.Counter(map(len, columns.values())).most_common(1)
    named = column_roles.expected_names(options.columns)
    for key, cells in columns.items():
        has_role = _has_usual_role(key) or column_roles.normalize(key) in named
        if len(cells) != num_rows and (has_role or options.info_keys is None or key in options.info_keys):
            advice = "" if has_role else ". To leave it out, list the columns that you need with info=[...]"
            raise ValueError(
                f"{name} has {len(cells):,} rows of {key!r} and {num_rows:,} of others; "
                f"each needs one for each step{advice}"
            )
    return {key: cells for key, cells in columns.items() if len(cells) == num_rows}


def _role_names(names: list[str], options: ReadOptions) -> list[str]:
    """Give D4RL's arrays the usual names of their roles, except where the user or another array says otherwise."""
    taken = set(map(column_roles.normalize, names))
    named = column_roles.expected_names(options.columns)
    renamed = []
    for name in names:
        role = _ROLES.get(name)
        is_free = role is not None and role not in taken and options.columns[role] is None
        is_claimed = name in named or name in (options.info_keys or ())
        renamed.append(role if role and is_free and not is_claimed else name)
    return renamed


def _to_arrow(cells: Column | list[Any], decimal: str | None) -> pa.Array:
    if isinstance(cells, list) or cells.dtype.kind in "OST":
        values = cells if isinstance(cells, list) else cells.tolist()
        return python_cells.to_column([each.decode() if isinstance(each, bytes) else each for each in values], decimal)
    flat = np.ravel(cells).astype(cells.dtype.newbyteorder("="), copy=False)
    if flat.dtype.kind in "mM" and np.datetime_data(flat.dtype)[0] not in ("ms", "us", "ns"):
        flat = flat.astype(f"{flat.dtype.kind}8[s]")
    column = pa.array(flat)
    for size in reversed(cells.shape[1:]):
        if not size:
            return pa.nulls(len(cells))
        column = pa.FixedSizeListArray.from_arrays(column, size)
    return column
