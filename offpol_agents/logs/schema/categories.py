"""Categorical observations and actions: turn the strings that a log holds into integer codes."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.messages import warn
from offpol_agents.logs.origin import Origin
from offpol_agents.logs.rows import Column
from offpol_gym import checks

_MAX_NAMES_SHOWN = 12
_UNKNOWN = -1
_NEEDS_ESCAPE = re.compile(r"[\\\x00-\x1f\x7f-\x9f\u2028\u2029]|^ | $")  # spaces around a cell are not read


def parse_actions_argument(actions: Sequence[Any] | int) -> tuple[spaces.Discrete, tuple[str, ...] | None]:
    """Return the space and the names that `actions=` stands for. A count, or consecutive integers, need no names."""
    if not np.iterable(actions):
        return spaces.Discrete(checks.integer("actions, if not a list,", actions, 1)), None
    names = checked_names("actions", actions)
    listed = [checks.scalar(action) for action in actions]
    all_integers = all(isinstance(action, numbers.Integral) for action in listed)
    if all_integers and listed == list(range(listed[0], listed[0] + len(listed))):
        return spaces.Discrete(len(listed), start=int(listed[0])), None
    return spaces.Discrete(len(names)), names


def checked_names(argument: str, categories: object) -> tuple[str, ...]:
    """Check that the user's argument is a list of distinct categories, and return their names."""
    if not isinstance(categories, Sequence | np.ndarray) or isinstance(categories, str) or not len(categories):
        raise ValueError(f"{argument} must be a list, in the order that policies use, got {categories!r:.80}")
    names = tuple(map(name_of, categories))
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{argument} lists {name!r} twice")
    return names


def name_of(category: object) -> str:
    """Return a category as a string. A table may hold 5 as 5.0, so both give "5"."""
    value = checks.scalar(category)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def alphabetical_names(strings: Iterable[str], kind: str, argument: str) -> tuple[str, ...]:
    """Order categories for which the user gave no order, and warn, since a policy for another order would be wrong.

    Args:
        strings: what the column holds. Those that differ only in letter case or spacing are one category.
        kind: "actions" or "observations".
        argument: the argument with which the user can give the order.
    """
    spellings = {_normalize(string): string.strip() for string in sorted(strings, reverse=True)}
    names = tuple(spellings[key] for key in sorted(spellings))
    numbered = _abridged([f"{code} = {name!r}" for code, name in enumerate(names)])
    warn(
        f"the {kind} are words, and have been numbered in alphabetical order: {numbered}. "
        "Policies must use these numbers. "
        f"Pass {argument}=[...] to give the order yourself, with any that the log lacks",
        changes_values=False,
    )
    return names


def encode(distinct: Sequence[object], indices: Column, names: tuple[str, ...], column: str, origin: Origin) -> Column:
    """Return each row's code, which is the index of its category in `names`, and refuse an unknown category.

    Letter case and spacing are ignored, unless they are all that tells two names apart.

    Args:
        distinct: the different values in the column.
        indices: for each row, the index of its value in `distinct`.
        names: the categories, in the order of their codes.
        column: the column's role or name, for errors.
        origin: where the rows came from.
    """
    exact_codes = {name: code for code, name in enumerate(names)}
    counts = Counter(map(_normalize, names))
    loose_codes = {_normalize(name): code for name, code in exact_codes.items() if counts[_normalize(name)] == 1}
    distinct_codes = [
        exact_codes.get(name, loose_codes.get(_normalize(name), _UNKNOWN)) for name in map(name_of, distinct)
    ]
    codes = np.array(distinct_codes, dtype=np.int64)[indices]
    unknown = codes == _UNKNOWN
    if unknown.any():
        expected = f"one of {_abridged([repr(name) for name in names])}"
        origin.refuse(unknown, column, np.array(distinct, dtype=object)[indices], expected)
    return codes


def is_number(string: str) -> bool:
    """Return whether a string is a plain decimal number."""
    return re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", string) is not None


def escape(string: str) -> str:
    """Escape a string for a CSV file, so that it stays on its line, and no spreadsheet runs it as a formula."""
    string = _NEEDS_ESCAPE.sub(lambda match: f"\\u{ord(match[0]):04x}", string)
    return f"'{string}" if string.lstrip().startswith(("=", "+", "-", "@", "'")) else string


def unescape(string: str) -> str:
    """Undo `escape`."""
    string = string.strip(" ").removeprefix("'")
    return re.sub(r"\\u([02][0-9a-f]{3})", lambda match: chr(int(match[1], 16)), string)


def _normalize(string: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", string).split()).casefold()


def _abridged(entries: list[str]) -> str:
    if len(entries) > _MAX_NAMES_SHOWN:
        entries = [*entries[:_MAX_NAMES_SHOWN], "..."]
    return ", ".join(entries)
