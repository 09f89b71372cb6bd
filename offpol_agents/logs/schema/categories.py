"""Number the actions or observations that a log gives as words."""

import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from offpol_agents.logs.messages import Column, Origin, warn
from offpol_gym import checks

_SHOWN = 12
_UNSAFE = re.compile(r"[\\\x00-\x1f\x7f-\x9f\u2028\u2029]|^ | $")  # spaces around a cell are not read


def listed_actions(actions: Any) -> tuple[spaces.Discrete, tuple[str, ...] | None]:
    """The space and the names that `actions=` stands for. A run of integers needs no names."""
    if not np.iterable(actions):
        return spaces.Discrete(checks.integer("actions, if not a list,", actions, 1)), None
    names = listed("actions", actions)
    given = [checks.scalar(action) for action in actions]
    integers = all(isinstance(action, numbers.Integral) for action in given)
    if integers and given == list(range(given[0], given[0] + len(given))):
        return spaces.Discrete(len(given), start=int(given[0])), None
    return spaces.Discrete(len(names)), names


def listed(argument: str, given: Any) -> tuple[str, ...]:
    if not isinstance(given, Sequence | np.ndarray) or isinstance(given, str) or not len(given):
        raise ValueError(f"{argument} must be a list, in the order that policies use, got {given!r:.80}")
    names = tuple(map(spelled, given))
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise ValueError(f"{argument} lists {repeated[0]!r} twice")
    return names


def spelled(value: Any) -> str:
    """A table may hold 5 as 5.0."""
    value = checks.scalar(value)
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def alphabetical(found: Iterable[str], what: str, argument: str) -> tuple[str, ...]:
    """The order to use when none was given. A policy for another order would be wrong, so it is announced."""
    spellings = {_folded(word): word.strip() for word in sorted(found, reverse=True)}
    names = tuple(spellings[key] for key in sorted(spellings))
    numbered = ", ".join(f"{k} = {name!r}" for k, name in enumerate(names[:_SHOWN]))
    warn(
        f"the {what} are words, and have been numbered in alphabetical order: {numbered}"
        f"{', ...' if len(names) > _SHOWN else ''}. Policies must use these numbers. "
        f"Pass {argument}=[...] to give the order yourself, with any that the log lacks",
        changes_values=False,
    )
    return names


def codes(distinct: list[Any], which: Column, names: tuple[str, ...], column: str, origin: Origin) -> Column:
    """The place among `names` of each row's word, `distinct[which]`. Letter case counts only between two names."""
    exact = {name: k for k, name in enumerate(names)}
    times = Counter(map(_folded, names))
    loose = {_folded(name): k for name, k in exact.items() if times[_folded(name)] == 1}
    places = [exact.get(word, loose.get(_folded(word), -1)) for word in map(spelled, distinct)]
    found = np.array(places, dtype=np.int64)[which]
    if (found < 0).any():
        expected = f"one of {', '.join(map(repr, names[:_SHOWN]))}{', ...' if len(names) > _SHOWN else ''}"
        origin.refuse(found < 0, column, np.array(distinct, dtype=object)[which], expected)
    return found


def is_number(word: str) -> bool:
    return re.fullmatch(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", word) is not None


def escape(word: str) -> str:
    """Keep a word on its line of a CSV file, and keep a spreadsheet from running it as a formula."""
    word = _UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", word)
    return f"'{word}" if word.lstrip().startswith(("=", "+", "-", "@", "'")) else word


def unescape(word: str) -> str:
    return re.sub(r"\\u([02][0-9a-f]{3})", lambda found: chr(int(found[1], 16)), word.strip(" ").removeprefix("'"))


def _folded(word: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", word).split()).casefold()
