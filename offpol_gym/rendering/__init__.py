"""Pictures of tasks. Only this file, `names` and `text` can be imported without loading pygame."""

from typing import NamedTuple

RENDER_MODES = ("human", "rgb_array", "ansi")


class Move(NamedTuple):
    state: int
    action: int
    next_state: int


class Moment(NamedTuple):
    """Everything that changes between frames."""

    state: int
    trail: tuple[int, ...]  # the episode's latest states before this one, oldest first
    last: Move | None  # outlives an unseeded reset, so that the next frame can say how the episode ended
    step: int
    prediction: int
