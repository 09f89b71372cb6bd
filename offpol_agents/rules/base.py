"""What every rule reads and returns."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# Arrays in the wrappers and symbols in the compiler; a rule treats each as one number or one vector.
Scalar: TypeAlias = Any
Vector: TypeAlias = Any


class State(NamedTuple):
    """A learner's memory. `w` and `h` last; the rest is zero at the start of every episode."""

    w: Vector  # the weights
    h: Vector  # the secondary weights
    z: Vector  # the eligibility trace, without ρ_t
    z_b: Vector  # a second trace; HTD keeps the behaviour's here
    followon: Scalar  # F_t, or the product of the episode's earlier ratios
    memo: Scalar  # free for your own rule


class Transition(NamedTuple):
    """The step from S_t to S_{t+1}, for one prediction."""

    x: Vector  # x_t
    x_next: Vector  # x_{t+1}
    interest: Scalar  # i(S_t)
    reward: Scalar  # the cumulant R_{t+1}
    gamma_next: Scalar  # γ_{t+1}, the discount on this step
    rho: Scalar  # ρ_t
    pi: Scalar  # π(A_t|S_t)
    b: Scalar  # b(A_t|S_t)
    gamma: Scalar  # γ_t, the discount on the step into S_t
    rho_prev: Scalar
    pi_prev: Scalar
    b_prev: Scalar
    first: Scalar  # 1 on an episode's first step, else 0


VECTORS = ("w", "h", "z", "z_b", "x", "x_next")  # every other field is one number

# The last five fields of an episode's first transition. b_prev is 1 so that rules may divide by it.
EPISODE_START = (0.0, 0.0, 0.0, 1.0, 1.0)

# Weights this long say nothing more about the task. Waiting for overflow would report errors like 1e200.
DIVERGED_NORM = 1e15

Params: TypeAlias = SimpleNamespace
Rule: TypeAlias = Callable[[State, Transition, Params], State]


def dot(a: Vector, b: Vector) -> Scalar:
    """The inner product of two vectors."""
    if a.ndim == 2 and b.ndim == 1:  # the wrappers' commonest case, at half vecdot's cost
        return a.dot(b)[:, None]
    return np.vecdot(a, b, keepdims=a.ndim + b.ndim > 2)  # type: ignore[call-overload]
