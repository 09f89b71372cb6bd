"""Warn where a folder's files may not hold an episode's rows in order, and no column can show whether they do."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from offpol_agents.logs.formats.folders import DataFile
from offpol_agents.logs.messages import warn
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.rows import Column
from offpol_agents.logs.schema import column_roles
from offpol_agents.logs.schema.column_roles import Roles
from offpol_agents.logs.schema.table_source import TableSource

_CALENDAR_KEY = r"(.*_)?(year|quarter|month|week|day|date|dt|hour|minute)"
_ISO_DATE = r"\d{4}-\d\d(-\d\d.*)?"


def check(tables: Sequence[TableSource], files: Sequence[DataFile], options: ReadOptions) -> None:
    """Warn of an episode that is split between partitions, or whose rows a Delta table may have moved.

    Args:
        tables: the folder's tables, in order.
        files: the file of each table.
        options: the arguments of `read_log`.
    """
    was_rewritten = any(file.delta and file.delta.was_rewritten for file in files)
    keys = _unordered_keys(files)
    if not (was_rewritten or keys) or options.columns["terminated"] is True:
        return
    roles = [_roles(table, options) for table in tables]
    if any(each.time or each.next_obs for each in roles):  # either one shows a row that is out of place
        return
    if was_rewritten:
        warn(
            "rows of the Delta table may have been updated, deleted or compacted, which can change their order. "
            "Name a column that orders the steps with time=",
            changes_values=True,
        )
    elif options.episodes_span_files is None:
        groups: dict[tuple[str | None, ...], list[tuple[TableSource, Roles]]] = {}
        for table, table_roles, file in zip(tables, roles, files, strict=True):
            groups.setdefault(tuple(map(file.partition.get, keys)), []).append((table, table_roles))
        if _episodes_cross(list(groups.values())):
            warn(
                f"the folder is split by {keys[0]!r}, and an episode seems to have rows in several of its subfolders, "
                "which loses their order. Name a column that orders the steps with time=. Or pass "
                "episodes_span_files=True if the subfolders are in order, or False if each file has its own episodes",
                changes_values=True,
            )


def check_unlabeled_files(tables: Sequence[TableSource], options: ReadOptions) -> None:
    """Refuse files that may each be an episode, or may be the parts of one stream."""
    if options.episodes_span_files is not None or options.columns["terminated"] is True:
        return
    for table in tables[:-1]:
        roles = _roles(table, options)
        if not (roles.episode or roles.next_obs) and len(_unfinished_labels([(table, roles)])):
            raise ValueError(
                f"{table.name} has no column of episodes, and its last row does not end one. Pass "
                "episodes_span_files=True if the next file continues it, or False if each file has its own episodes"
            )


def _roles(table: TableSource, options: ReadOptions) -> Roles:
    return column_roles.assign_roles(column_roles.ColumnNames(table.schema.names, table.name), options.columns)


def _unordered_keys(files: Sequence[DataFile]) -> list[str]:
    """Return the partitions' columns that have several values, and are not dates or the numbered parts of one."""
    keys = []
    for key in dict.fromkeys(key for file in files for key in file.partition):
        values = {file.partition.get(key) or "" for file in files}
        in_order = rf"\d+|{_ISO_DATE}" if re.fullmatch(_CALENDAR_KEY, column_roles.normalize(key)) else _ISO_DATE
        if len(values) > 1 and not all(re.fullmatch(in_order, value) for value in values):
            keys.append(key)
    return keys


def _episodes_cross(groups: list[list[tuple[TableSource, Roles]]]) -> bool:
    """Return whether one group of tables leaves an episode unfinished, and another has rows with its label."""
    unfinished = [_unfinished_labels(group) for group in groups]
    all_unfinished = np.sort(np.concatenate(unfinished))
    if not len(all_unfinished):
        return False
    if (all_unfinished[1:] == all_unfinished[:-1]).any():
        return True
    for group, own in zip(groups, unfinished, strict=True):
        for labels, _ in itertools.chain.from_iterable(itertools.starmap(_last_rows, group)):
            others = np.setdiff1d(labels, own)
            if (all_unfinished.take(all_unfinished.searchsorted(others), mode="clip") == others).any():
                return True
    return False


def _unfinished_labels(group: list[tuple[TableSource, Roles]]) -> Column:
    """Return the labels whose last row in these tables has no flag."""
    unfinished = np.zeros(0, dtype=np.int64)
    for table, roles in group:
        for labels, ended in _last_rows(table, roles):
            unfinished = np.concatenate([unfinished[~np.isin(unfinished, labels)], labels[~ended]])
    return unfinished


def _last_rows(table: TableSource, roles: Roles) -> Iterator[tuple[Column, Column]]:
    """Yield the different labels of each block, and whether the last row of each ends its episode."""
    flags = [name for name in (roles.terminated, roles.truncated) if name]
    key = list(roles.episode or ())
    names = [roles.reward, *flags, *key]
    for block in table.blocks(names):
        block = block.without_empty_rows(names)
        num_rows = block.table.num_rows
        if not num_rows:
            continue
        ended = np.isnan(block.scalars(roles.reward))  # such a row gives the final observation
        for name in flags:
            ended |= block.flags(name) == 1
        labels = np.zeros(num_rows, dtype=np.int64)
        for name in key:
            labels = pd.util.hash_array(labels).view(np.int64) ^ block.labels(name)
        distinct, last = np.unique(labels[::-1], return_index=True)
        yield distinct, ended[::-1][last]
