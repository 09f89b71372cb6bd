"""Layouts, which tell a renderer where to draw a task's states. They don't affect the dynamics."""

from dataclasses import dataclass

Cell = tuple[int, int]  # (x, y), counted from the bottom left

# A gridworld's actions, in order: the (dx, dy) of each, and its name.
MOVES: tuple[Cell, ...] = ((0, 1), (0, -1), (-1, 0), (1, 0))
MOVE_NAMES = ("up", "down", "left", "right")


@dataclass(frozen=True)
class Rooms:
    """The layout of a gridworld of rooms that are joined by hallways."""

    width: int
    height: int
    cells: tuple[Cell, ...]  # each state's cell
    hallways: tuple[int, ...]  # the states that are hallways
    goals: tuple[int, ...]  # each prediction's goal state


@dataclass(frozen=True)
class Corridor:
    """The layout of a row of states that ends in a wall. Action 0 moves forward and action 1 retreats."""


@dataclass(frozen=True)
class Graph:
    """The layout of a graph with a node for each state."""

    points: tuple[tuple[float, float], ...]  # each state's (x, y) in the unit square, with y pointing up


Layout = Rooms | Corridor | Graph | None
