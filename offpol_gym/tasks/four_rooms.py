"""The paper's two Four Rooms tasks."""

from collections.abc import Iterable, Sequence

from numpy.typing import ArrayLike

from offpol_gym.tabular.task import TabularTask
from offpol_gym.tasks.rooms import task_from_map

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
    """Eight shortest-path predictions, learned from one random walk."""
    return task_from_map(MAP, features=features, num_tilings=num_tilings, gamma=gamma, name="FourRooms")


def high_variance_four_rooms(
    features: ArrayLike | str | None = None,
    num_tilings: int = 4,
    gamma: float = 0.9,
    skewed_cells: Iterable[Sequence[int]] = ((2, 2), (2, 9), (9, 9), (9, 2)),
) -> TabularTask:
    """Four Rooms with a lopsided behaviour in four cells, where ρ reaches 50."""
    return task_from_map(
        MAP,
        features=features,
        num_tilings=num_tilings,
        gamma=gamma,
        skewed_cells=skewed_cells,
        name="HighVarianceFourRooms",
    )
