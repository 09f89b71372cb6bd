"""The names that a column of action masks goes by."""

import re
from collections.abc import Iterable

from offpol_agents.logs.schema.column_roles import folded

KEY = "action_mask"


def column_names(names: Iterable[str]) -> list[str]:
    """`action_mask` by itself, or else `action_mask_0`, `action_mask_1` and so on, in the order of their numbers."""
    matches = [(re.fullmatch(rf"{KEY}s?(?:_?(\d{{1,9}}))?", folded(name)), name) for name in names]
    whole = [name for match, name in matches if match and match[1] is None]
    numbered = sorted((int(match[1]), name) for match, name in matches if match and match[1] is not None)
    return whole[:1] or [name for _, name in numbered]


class MasksIfAny(frozenset[str]):
    """As `info=`, it keeps a table's mask columns, and does not ask that there be any."""

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and bool(column_names([name]))
