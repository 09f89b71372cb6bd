"""The two Four Rooms tasks of Ghiassian et al. (2018)."""

from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks.from_map import task_from_map

# "." is floor, "#" is a wall and "H" is a hallway. Cell (0, 0) is at the bottom left.
MAP = """
.....#.....
.....#.....
.....H.....
.....#.....
.....#.....
#H####.....
.....###H##
.....#.....
.....#.....
.....H.....
.....#.....
"""


def four_rooms(features: ArrayLike | str | None = None, num_tilings: int = 4, gamma: float = 0.9) -> TabularTask:
    """Four Rooms: a gridworld with eight shortest-path predictions and a random behavior.

    The task is from Ghiassian et al. (2018). Its 104 states are the open cells of the 11 by 11 `MAP`: four rooms joined
    by four hallways. It is continuing, and starts at the bottom left. There is a prediction for each room and each of
    its two hallways, which is that prediction's goal. The prediction's *region* is the room and its other hallway.

    - Actions: up, down, left and right. They are deterministic, and a move into a wall stays in place.
    - Behavior policy: uniformly random.
    - Target policies: in the region, uniform over the moves that are on a shortest path to the goal.
    - Cumulants: 1 for a move from the region to the goal, and 0 otherwise.
    - Discounts: `gamma` for a move within the region, and 0 for any other, which includes reaching the goal.
    - Interest: 1 in the region, and 0 outside it.
    - Features: a coarse tile coding of the cell, with `num_tilings` tilings of 2 by 2 tiles.

    Args:
        features: `"tabular"` or a (104, d) table, in place of the tile coding.
        num_tilings: the number of tilings. Each adds four features.
        gamma: the discount within a prediction's region.
    """
    return task_from_map(MAP, features=features, num_tilings=num_tilings, gamma=gamma, name="FourRooms")


def high_variance_four_rooms(
    features: ArrayLike | str | None = None,
    num_tilings: int = 4,
    gamma: float = 0.9,
    skewed_cells: Iterable[Sequence[int]] = ((2, 2), (2, 9), (9, 9), (9, 2)),
) -> TabularTask:
    """Four Rooms with a skewed behavior policy in four cells, where ρ reaches 50.

    The task is from Ghiassian et al. (2018), and is the same as `four_rooms` but for the behavior policy. In each
    skewed cell, that goes left (if x < 5) or right with probability 0.97, and each other way with probability 0.01.
    The paper shows its cells only in a figure. The default cells, one in each room, give its largest ratio of 50.

    Args:
        features: `"tabular"` or a (104, d) table, in place of the tile coding.
        num_tilings: the number of tilings. Each adds four features.
        gamma: the discount within a prediction's region.
        skewed_cells: the cells (x, y) in which the behavior policy is skewed, counted from the bottom left.
    """
    return task_from_map(
        MAP,
        features=features,
        num_tilings=num_tilings,
        gamma=gamma,
        skewed_cells=skewed_cells,
        name="HighVarianceFourRooms",
    )
