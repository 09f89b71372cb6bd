"""Recognize the columns of a log that hold action masks, which say what actions were available."""

import re
from collections.abc import Iterable

from offpol_agents.logs.schema.column_roles import normalize

_MASK_COLUMN = re.compile(r"action_masks?(?:_?(?P<number>\d{1,9}))?")


def column_names(names: Iterable[str]) -> list[str]:
    """Pick the mask's columns: `action_mask` alone, or else `action_mask_0`, `action_mask_1` and so on, in order."""
    numbered = []
    for name in names:
        match = _MASK_COLUMN.fullmatch(normalize(name))
        if match is None:
            continue
        if match["number"] is None:
            return [name]
        numbered.append((int(match["number"]), name))
    return [name for _, name in sorted(numbered)]


class MasksIfAny(frozenset[str]):
    """A value for `read_log`'s `info=` that keeps a table's mask columns, and does not require that it have any.

    The set is empty, so no column is required, and yet it claims to contain the name of every mask column.
    """

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(column_names([name]))
