"""The numbers that `ShowLearning` draws."""

from typing import NamedTuple, cast

from offpol_gym.checks import Array
from offpol_gym.rendering import PoleRenderState, RenderState

_MAX_POINTS = 512


class ErrorPoint(NamedTuple):
    """The value error after some number of learning steps."""

    step: int
    error: float


class ErrorHistory:
    """The value error at evenly spaced steps. The spacing doubles whenever the list is full, so memory is bounded."""

    def __init__(self) -> None:
        self.points: list[ErrorPoint] = []
        self._spacing = 1

    def is_due(self, step: int) -> bool:
        """Return whether the error should be recorded at this step. If the step count has gone back, start again."""
        if self.points and step < self.points[-1].step:  # the learner loaded an earlier state
            self.points = []
            self._spacing = 1
        return not self.points or step >= self.points[-1].step + self._spacing

    def add(self, step: int, error: float) -> None:
        """Record the error at a step."""
        self.points.append(ErrorPoint(step, error))
        if len(self.points) > _MAX_POINTS:
            self.points = self.points[::2]
            self._spacing *= 2


class Progress(NamedTuple):
    """The numbers behind one frame of `ShowLearning`.

    Attributes:
        title: the learner's name and parameters.
        moment: the env's render state.
        values: the learned values, (predictions, states). A prediction that has diverged is all NaN.
        errors: the value error so far, as pairs of a step and the error. The last pair is the current one.
        fixed_point_error: the value error at the learner's fixed point, or None if that is not known.
    """

    title: str
    moment: RenderState | PoleRenderState
    values: Array
    errors: list[ErrorPoint]
    fixed_point_error: float | None


def tabular_state(progress: Progress) -> RenderState:
    """Return the render state of a frame that is known to show a tabular task."""
    return cast(RenderState, progress.moment)


def pole_state(progress: Progress) -> PoleRenderState:
    """Return the render state of a frame that is known to show the pole."""
    return cast(PoleRenderState, progress.moment)
