"""Where a task's states lie, for drawing. Nothing here affects the dynamics."""

from dataclasses import dataclass

Cell = tuple[int, int]

MOVES: tuple[Cell, ...] = ((0, 1), (0, -1), (-1, 0), (1, 0))
MOVE_NAMES = ("up", "down", "left", "right")


@dataclass(frozen=True)
class Rooms:
    """A gridworld. `cells[s]` is (x, y) from the bottom left, and `goals[k]` is a state."""

    width: int
    height: int
    cells: tuple[Cell, ...]
    hallways: tuple[int, ...]
    goals: tuple[int, ...]


@dataclass(frozen=True)
class Corridor:
    """States in a row that ends in a wall. Action 0 goes on and action 1 retreats."""


@dataclass(frozen=True)
class Graph:
    """States at given points of the unit square, y upwards."""

    points: tuple[tuple[float, float], ...]


Layout = Rooms | Corridor | Graph | None
