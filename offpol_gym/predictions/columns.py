"""`Columns`, a target policy that is held in a log's own columns."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.numbering import Numbering


@dataclass(frozen=True, init=False)
class Columns:
    """A target policy that a log's table holds, for `evaluate` and `Learner.fit`. The actions must be `Discrete`.

    >>> probabilities = Columns("p_wait", "p_treat")
    >>> actions = Columns("recommended")

    Args:
        *names: one column that holds each row's action, or a column of probabilities for each action. Those are in the
            order of the log's actions, unless each one's name contains its action, as "p_wait" does.

    Attributes:
        names: the columns' names.
    """

    names: tuple[str, ...]

    def __init__(self, *names: str) -> None:
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise ValueError(f'Columns takes different names of columns, as in Columns("p_0", "p_1"), got {names!r}')
        object.__setattr__(self, "names", names)


def read_columns(label: str, policy: Columns, columns: Mapping[str, NDArray[Any]], actions: Numbering) -> Array:
    """Return the checked (n, A) probabilities that a policy's columns hold.

    Args:
        label: what error messages call the policy.
        policy: the names of the columns.
        columns: n rows of the log's columns, by name.
        actions: the log's actions.
    """
    for name in policy.names:
        if name not in columns:
            raise ValueError(
                f"{label} needs the column {name!r}, and the log's spare columns are {list(columns)!r:.300}. If the "
                "table has it, give it no other role, and keep it with read_log's info="
            )
    label = f"{label}, in {', '.join(map(repr, policy.names))},"
    cells = [columns[name] for name in policy.names]
    if len(cells) == 1 and cells[0].ndim == 1:
        return _one_hot(label, cells[0], actions)
    table = checks.array(label, np.column_stack(cells))
    if table.shape[1] != actions.count:
        raise ValueError(f"{label} must have a column for each of the {actions.count} actions, got {table.shape[1]}")
    is_valid = (table >= 0).all(1) & (abs(table.sum(1) - 1) <= checks.SUM_TOLERANCE)
    if not is_valid.all():
        checks.distribution(label, table[is_valid.argmin()])  # raises
    if len(cells) == table.shape[1]:
        table = table[:, np.argsort(_actions_of(label, policy.names, actions))]
    return table / table.sum(1, keepdims=True)


def _one_hot(label: str, cells: NDArray[Any], actions: Numbering) -> Array:
    values = cells.tolist()
    # A cell is spelled as the table's own actions are, so a number that is an action's name means that action.
    rows = {value: actions.spread(label, [actions.word_for(value)], [1.0]) for value in dict.fromkeys(values)}
    return np.array([rows[value] for value in values])


def _actions_of(label: str, names: Sequence[str], actions: Numbering) -> list[int]:
    """Return the index of the action that each column is for: by its name if that says so, and else by position."""
    positions = list(range(len(names)))
    words = actions.words or [str(actions.start + position) for position in positions]
    named = [_word_within(name, words) for name in names]
    if set(named) == set(positions):
        return named  # type: ignore[return-value]
    is_misplaced = any(index not in (None, position) for position, index in enumerate(named))
    if actions.words and is_misplaced and len(set(named)) > 1:
        raise ValueError(
            f"{label} seems not to follow the order of the actions, which is {', '.join(words):.300}. Put the columns "
            "in that order, or name each after its action"
        )
    return positions


def _word_within(name: str, words: Sequence[str]) -> int | None:
    """Return the index of the longest word that is a whole part of a column's name, or None."""

    def parts(text: str) -> str:
        return " ".join(["", *re.findall(r"[^\W\d_]+|\d+", text.casefold()), ""])

    found = [index for index, word in enumerate(words) if parts(word) in parts(name)]
    return max(found, key=lambda index: len(words[index]), default=None)
