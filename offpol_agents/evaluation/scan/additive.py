"""Statistics that add over the parts of a log."""

from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices


@dataclass
class Additive:
    """A record whose sum with another is taken field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def sum_by(groups: Indices, amounts: Any, count: int) -> Array:
    """(count,): the sum of the amounts in each group. With None for the amounts, the size of each."""
    return np.bincount(groups, amounts, count).astype(np.float64, copy=False)
