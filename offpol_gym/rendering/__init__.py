"""Pictures of tasks. Only this file, `names`, `text` and `pole_text` can be imported without loading pygame."""

from typing import NamedTuple

RENDER_MODES = ("human", "rgb_array", "ansi")


class Move(NamedTuple):
    state: int
    action: int
    next_state: int


class RenderState(NamedTuple):
    """Everything that changes between frames."""

    state: int
    trail: tuple[int, ...]  # the episode's latest states before this one, oldest first
    last: Move | None  # outlives an unseeded reset, so that the next frame can say how the episode ended
    step: int
    prediction: int


class Push(NamedTuple):
    state: tuple[float, float]  # where the action was chosen
    action: float
    rho: float


class PoleRenderState(NamedTuple):
    """A `RenderState` for the pole, whose states are an angle and its speed."""

    state: tuple[float, float]
    trail: tuple[tuple[float, float], ...]
    last: Push | None
    step: int
