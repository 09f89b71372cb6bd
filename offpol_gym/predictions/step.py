"""`Step`, the transition that cumulant and discount functions receive."""

from typing import Any, NamedTuple


# The API reference shows each field's comment as its description.
class Step(NamedTuple):
    """One transition of an env, as the cumulant and discount functions of a `Prediction` receive it."""

    obs: Any  # The observation before the step.
    action: Any  # The action taken: an integer, or an array in the shape of the action space.
    reward: float  # The env's own reward.
    next_obs: Any  # The observation after the step.
    terminated: bool  # Whether the episode reached a terminal state.
    truncated: bool  # Whether the episode was cut short, as by a time limit.
    info: dict[str, Any]  # The step's `info`, or for a log, its other columns.
