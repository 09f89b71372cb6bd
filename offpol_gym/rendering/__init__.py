"""Rendering of the envs, as text, as arrays of pixels or in a window.

An env hands over a `RenderState` or a `PoleRenderState`. `text` and `pole_text` turn it into text, and `scenes` and
`pole` into a frame, which `viewer` shows or returns. Only this file, `colors`, `escaping`, `text` and `pole_text`
can be imported without loading pygame.
"""

from typing import NamedTuple

RENDER_MODES = ("human", "rgb_array", "ansi")


class TabularStep(NamedTuple):
    """One step of a tabular env. `next_state` equals the number of states if the step terminated the episode."""

    state: int
    action: int
    next_state: int


class RenderState(NamedTuple):
    """Everything about a tabular env that changes between frames.

    Attributes:
        state: the current state. It equals the number of states after termination.
        trail: the episode's latest states before this one, oldest first.
        last: the latest step. An unseeded reset keeps it, so that the next frame can say how the episode ended.
        step: the number of steps since the last seeded reset.
        prediction: the index of the prediction to show.
    """

    state: int
    trail: tuple[int, ...]
    last: TabularStep | None
    step: int
    prediction: int


class PoleStep(NamedTuple):
    """One step of the pole: the state in which the action was chosen, the action, and its importance ratio."""

    state: tuple[float, float]
    action: float
    rho: float


class PoleRenderState(NamedTuple):
    """Everything about the pole's env that changes between frames.

    Attributes:
        state: the current angle and its speed.
        trail: the episode's latest states before this one, oldest first.
        last: the episode's latest step, if it has had one.
        step: the number of steps since the last seeded reset.
    """

    state: tuple[float, float]
    trail: tuple[tuple[float, float], ...]
    last: PoleStep | None
    step: int
