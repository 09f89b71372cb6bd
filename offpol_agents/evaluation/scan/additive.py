"""Statistics that add over the parts of a log."""

from dataclasses import dataclass, fields
from typing import Self


@dataclass
class Additive:
    """A record whose sum with another is taken field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))
