"""Statistics that can be computed on each part of a log and then added."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices


@dataclass
class Additive:
    """A base for dataclasses that add field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


def sum_by(groups: Indices, amounts: Array | None, count: int) -> Array:
    """Sum the amounts in each of `count` groups. If `amounts` is None, count each group's members instead."""
    return np.bincount(groups, amounts, count).astype(np.float64, copy=False)
