"""What an env with predictions tells a learner."""

from typing import Any, NamedTuple

ARRIVAL_KEYS = ("behavior_policy", "target_policies", "interest")  # of `info`, about the state just reached
STEP_KEYS = ("behavior_prob", "target_probs", "rho", "cumulants", "discounts")  # about the step just taken


class StepRecord(NamedTuple):
    """The latest step, as the layer that wrote `info` saw it. It shows what the wrappers outside have changed."""

    episode: int  # counts resets
    age: int  # counts steps since the last reset
    action: Any  # an integer or an array
    reward: float | None  # None if no prediction depends on it
