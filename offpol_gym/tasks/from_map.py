"""`task_from_map`, which builds a gridworld task with a shortest-path prediction for each room and hallway."""

from __future__ import annotations

import math
import os
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import tables
from offpol_gym.tabular.layout import MOVE_NAMES, MOVES, Cell, Rooms
from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks import maps
from offpol_gym.tasks.maps import GridMap

_MAX_PREDICTIONS = 256
_MAX_TILINGS = 1000
_TILES_PER_TILING = 4
# In a skewed cell, the behavior's probability of its favored move, and of each of the other three.
_FAVORED_PROB = 0.97
_UNFAVORED_PROB = 0.01


class _Subtask(NamedTuple):
    """What one prediction is about: reaching one hallway from one room."""

    name: str
    region: set[Cell]  # the room and its other hallways
    goal: Cell


def task_from_map(
    source: str | os.PathLike[str],
    *,
    features: ArrayLike | str | None = None,
    num_tilings: int = 4,
    gamma: float = 0.9,
    skewed_cells: Iterable[Sequence[int]] = (),
    name: str = "Rooms",
) -> TabularTask:
    """Build a gridworld task like Four Rooms from a text map.

    The states are the open cells, numbered row by row from the bottom left. The actions are up, down, left and right,
    and a move into a wall stays in place. The task is continuing, and the behavior policy is uniformly random.

    A room is a connected area of floor. There is a prediction for each room and each hallway beside it, which is that
    prediction's goal. Its *region* is the room and the room's other hallways. There its interest is 1, and its target
    policy is uniform over the moves on a shortest path to the goal. Reaching the goal has cumulant 1, and any move that
    leaves the region has discount 0. Outside the region, the interest, cumulant and discount are all 0.

    Args:
        source: the map's text, or a `pathlib.Path` to a file of it. `.` is floor, `#` is a wall, `H` is a hallway, and
            `S` is floor where the agent may start. With no `S`, it starts in the first open cell from the bottom left.
        features: `"tabular"` or a (states, d) table. The default is a tile coding, with tilings of 2 by 2 tiles.
        num_tilings: the number of tilings in the default features.
        gamma: the discount within a prediction's region.
        skewed_cells: cells (x, y), counted from the bottom left, in which the behavior policy moves toward the nearer
            of the left and right edges with probability 0.97.
        name: the task's name in pictures and messages.

    Returns:
        The task, which `TabularEnv` samples.

    Raises:
        ValueError: if the map is malformed, too large or not connected, or has no hallway beside a room.
    """
    gamma = checks.number("gamma", gamma, 0, 1)
    num_tilings = checks.integer("num_tilings", num_tilings, 1, _MAX_TILINGS)
    grid = maps.parse(source)
    cells = tuple(grid.symbols)
    state_of = {cell: state for state, cell in enumerate(cells)}
    subtasks = _subtasks(grid)
    _check_connected(cells)
    tables.check_size(len(cells), len(subtasks) * len(cells) * len(MOVES))

    # (S, A). A move into a wall stays in place.
    next_states = np.array(
        [[state_of.get(neighbor, state) for neighbor in _neighbors(cell)] for cell, state in state_of.items()]
    )
    goals = np.array([state_of[subtask.goal] for subtask in subtasks])
    in_region = np.array([[cell in subtask.region for cell in cells] for subtask in subtasks])  # (K, S)
    reaches_goal = in_region[..., None] & (next_states == goals[:, None, None])  # (K, S, A)
    stays_in_region = in_region[..., None] & in_region[:, next_states]  # (K, S, A)
    hallways = tuple(state_of[cell] for cell, symbol in grid.symbols.items() if symbol == maps.HALLWAY)

    # Each move has one outcome, which is the last axis of the tables below.
    return TabularTask(
        np.ones((*next_states.shape, 1)),
        next_states=next_states[..., None],
        behavior=_behavior_policy(grid, state_of, skewed_cells),
        targets=[_shortest_path_policy(subtask, cells, next_states) for subtask in subtasks],
        cumulants=reaches_goal[..., None],
        discounts=gamma * stays_in_region[..., None],
        interest=in_region,
        start=_start_distribution(grid),
        features=_tile_features(grid, num_tilings) if features is None else features,
        name=name,
        action_names=MOVE_NAMES,
        prediction_names=[subtask.name for subtask in subtasks],
        layout=Rooms(grid.width, grid.height, cells, hallways, tuple(goals.tolist())),
    )


def _neighbors(cell: Cell) -> list[Cell]:
    """Return the four adjacent cells, in the order of the actions."""
    x, y = cell
    return [(x + dx, y + dy) for dx, dy in MOVES]


def _distances(source: Cell, within: Collection[Cell]) -> dict[Cell, int]:
    """Return the distance from `source` to each cell that a breadth-first search through `within` reaches."""
    distances = {source: 0}
    queue = deque([source])
    while queue:
        cell = queue.popleft()
        for neighbor in _neighbors(cell):
            if neighbor in within and neighbor not in distances:
                distances[neighbor] = distances[cell] + 1
                queue.append(neighbor)
    return distances


def _check_connected(cells: Sequence[Cell]) -> None:
    reached = _distances(cells[0], set(cells))
    for cell in cells:
        if cell not in reached:
            raise ValueError(f"no path on the map joins cell {cells[0]} to cell {cell}, counted from the bottom left")


def _rooms(grid: GridMap) -> list[set[Cell]]:
    """Return the connected areas of floor, clockwise from the bottom left."""
    unassigned = {cell for cell, symbol in grid.symbols.items() if symbol != maps.HALLWAY}
    rooms = []
    while unassigned:
        room = set(_distances(min(unassigned), unassigned))
        rooms.append(room)
        unassigned -= room
    return sorted(rooms, key=lambda room: _bearing(grid, room))


def _bearing(grid: GridMap, cells: Collection[Cell]) -> float:
    """Return the angle of the cells' centroid around the map's center, clockwise from straight down, in [0, 2π)."""
    x, y = (sum(coordinates) / len(cells) for coordinates in zip(*cells, strict=True))
    return math.atan2((grid.width - 1) / 2 - x, (grid.height - 1) / 2 - y) % math.tau


def _subtasks(grid: GridMap) -> list[_Subtask]:
    """Return a subtask for each room and each hallway beside it. Both are in clockwise order."""
    subtasks = []
    for room_number, room in enumerate(_rooms(grid)):
        adjacent = {neighbor for cell in room for neighbor in _neighbors(cell)}
        hallways = {cell for cell in adjacent if grid.symbols.get(cell) == maps.HALLWAY}
        # Measure angles from the far side of the map, so that they don't wrap round in the middle of the room.
        far_side = _bearing(grid, room) + math.pi
        by_angle = sorted(((_bearing(grid, [hallway]) - far_side) % math.tau, hallway) for hallway in hallways)
        for _, goal in by_angle:
            subtasks.append(_Subtask(f"room {room_number} to {goal}", room | (hallways - {goal}), goal))
    if not 0 < len(subtasks) <= _MAX_PREDICTIONS:
        raise ValueError(
            f"the map has {len(subtasks)} pairs of a room and a hallway ('H') beside it; "
            f"each is a prediction, and there must be from 1 to {_MAX_PREDICTIONS}"
        )
    return subtasks


def _shortest_path_policy(subtask: _Subtask, cells: Sequence[Cell], next_states: NDArray[np.intp]) -> Array:
    """Return the (S, A) policy that is uniform over the moves that get closer to the goal, and 0 outside the region."""
    distance_of = _distances(subtask.goal, subtask.region)
    distances = np.array([distance_of.get(cell, np.inf) for cell in cells])
    in_region = np.array([cell in subtask.region for cell in cells])
    gets_closer = in_region[:, None] & (distances[next_states] < distances[:, None])
    return gets_closer / np.maximum(gets_closer.sum(-1, keepdims=True), 1)


def _behavior_policy(grid: GridMap, state_of: dict[Cell, int], skewed_cells: Iterable[Sequence[int]]) -> Array:
    """Return the (S, A) behavior policy, which is uniform except in the skewed cells."""
    try:
        # Convert array-like objects first: a DataFrame iterates over its column names, and a tensor's entries don't
        # hash as numbers.
        pairs = tables.dense("skewed_cells", skewed_cells) if hasattr(skewed_cells, "shape") else skewed_cells
        cells = [(checks.integer("x", x), checks.integer("y", y)) for x, y in pairs]
    except (TypeError, ValueError):
        raise ValueError(
            f"skewed_cells must be a list of (x, y) pairs of integers >= 0, got {skewed_cells!r}"
        ) from None

    behavior = np.full((len(state_of), len(MOVES)), 1 / len(MOVES))
    for cell in cells:
        if cell not in state_of:
            raise ValueError(f"skewed_cells must be open cells, but {cell} is in a wall or off the grid")
        x, _ = cell
        favored_move = MOVE_NAMES.index("left" if x < grid.width // 2 else "right")
        behavior[state_of[cell]] = _UNFAVORED_PROB
        behavior[state_of[cell], favored_move] = _FAVORED_PROB
    return behavior


def _start_distribution(grid: GridMap) -> Array:
    """Return the uniform distribution over the cells marked "S". If there are none, the start is state 0."""
    is_start = np.array([symbol == maps.START for symbol in grid.symbols.values()])
    if not is_start.any():
        is_start[0] = True
    return is_start / is_start.sum()


def _tile_features(grid: GridMap, num_tilings: int) -> Array:
    """Return the (S, d) tile coding. Each tiling has 2 by 2 tiles, and is offset by another 1/n of the map."""
    extent = np.maximum([grid.width - 1, grid.height - 1], 1)
    cells = np.array(list(grid.symbols))
    features = np.zeros((len(cells), _TILES_PER_TILING * num_tilings))
    for tiling in range(num_tilings):
        tile_x, tile_y = ((num_tilings * cells + extent * tiling) // (extent * num_tilings)).T
        features[np.arange(len(cells)), _TILES_PER_TILING * tiling + tile_x + 2 * tile_y] = 1
    return features
