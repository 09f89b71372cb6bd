"""The interface of an update rule: its state, the transition that it learns from, and its parameters."""

import functools
from collections import namedtuple
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# A rule treats each of these as one number or one vector. In fact they are batched arrays when a wrapper calls it,
# and symbols when the compiler traces it.
Scalar: TypeAlias = Any
Vector: TypeAlias = Any


class State(NamedTuple):
    """A learner's state for one prediction. A rule returns the next one, as in `s._replace(w=...)`.

    `w` and `h` persist between episodes. The other fields are zero at the start of every episode.

    Attributes:
        w: the weights.
        h: the secondary weights of gradient-TD methods. Least squares sums its vector b here.
        z: the eligibility trace, without the current ratio ρ_t.
        z_b: a second trace. HTD keeps the behavior policy's here.
        followon: the follow-on trace F_t of emphatic TD, or the product of the episode's earlier ratios.
        memo: a number that is free for your own rule.
    """

    w: Vector
    h: Vector
    z: Vector
    z_b: Vector
    followon: Scalar
    memo: Scalar


class Transition(NamedTuple):
    """The step from S_t to S_{t+1}, for one prediction.

    Attributes:
        x: the features of S_t.
        x_next: the features of S_{t+1}.
        interest: the interest i(S_t).
        reward: the cumulant R_{t+1}.
        gamma_next: γ_{t+1}, the discount on this step.
        rho: the importance sampling ratio ρ_t = π / b.
        pi: the target policy's probability π(A_t|S_t).
        b: the behavior policy's probability b(A_t|S_t).
        gamma: γ_t, the discount on the step into S_t. It is 0 at an episode's start.
        rho_prev: ρ on the step before, or 0 at an episode's start.
        pi_prev: π on the step before, or 0 at an episode's start.
        b_prev: b on the step before, or 1 at an episode's start.
        first: 1 on an episode's first step, and otherwise 0.
    """

    x: Vector
    x_next: Vector
    interest: Scalar
    reward: Scalar
    gamma_next: Scalar
    rho: Scalar
    pi: Scalar
    b: Scalar
    gamma: Scalar
    rho_prev: Scalar
    pi_prev: Scalar
    b_prev: Scalar
    first: Scalar


class Layout(NamedTuple):
    """The names of the fields in a rule's state, by kind: those of `State`, and any that the rule declares.

    Attributes:
        vectors: the vectors that persist between episodes.
        numbers: the scalars that persist between episodes.
        traces: the vectors that are zero at an episode's start.
        episode_numbers: the scalars that are zero at an episode's start.
        copies: those of `vectors` that start as a copy of the initial weights. All other fields start at zero.
    """

    vectors: tuple[str, ...] = ("w", "h")
    numbers: tuple[str, ...] = ()
    traces: tuple[str, ...] = ("z", "z_b")
    episode_numbers: tuple[str, ...] = ("followon", "memo")
    copies: tuple[str, ...] = ("w",)

    @property
    def fields(self) -> tuple[str, ...]:
        """All the fields, with those of `State` first."""
        return tuple(dict.fromkeys(State._fields + self.vectors + self.numbers + self.episodic))

    @property
    def episodic(self) -> tuple[str, ...]:
        """The fields that are zero at an episode's start."""
        return self.traces + self.episode_numbers

    def is_vector(self, name: str) -> bool:
        """Whether a field has an entry for each feature."""
        return name in self.vectors or name in self.traces

    def state(self, values: Iterable[Vector | Scalar]) -> State:
        """Build a state from one value for each of `fields`."""
        return _state_type(self)(*values)

    def is_state(self, value: object) -> bool:
        """Whether a value, such as a rule's result, is a state with this layout."""
        return isinstance(value, _state_type(self))


@functools.cache
def _state_type(layout: Layout) -> type:
    if layout.fields == State._fields:
        return State
    return namedtuple("State", layout.fields)


FEATURES = ("x", "x_next")  # every other field of a transition is one number

# The scalar signals of a step, in the order in which tables store them.
COLUMNS = ("interest", "reward", "gamma_next", "rho", "pi", "b", "first")
# A transition's last five fields are signals of the step before. This maps each field to its signal.
FROM_PREVIOUS = {"gamma": "gamma_next", "rho_prev": "rho", "pi_prev": "pi", "b_prev": "b", "first": "first"}
# The values of those five fields on an episode's first step. b_prev is 1 so that rules may divide by it.
EPISODE_START = (0.0, 0.0, 0.0, 1.0, 1.0)

# Weights with a greater norm count as diverged. Waiting for overflow would report errors like 1e200.
DIVERGED_NORM = 1e15

Params: TypeAlias = SimpleNamespace
"""A learner's parameters, as attributes: `p.alpha`, `p.lam`, and those given to `from_rule`."""

Rule: TypeAlias = Callable[[State, Transition, Params], State]
"""A pure function from a state, a transition and parameters to the next state, written for one prediction."""


@dataclass(frozen=True)
class Declared:
    """A rule that declares more fields than `State` has.

    Attributes:
        rule: the update function.
        layout: the fields of its state.
        error_field: a field that holds a running mean of |ρδ|, if there is one. It shows divergence early.
    """

    rule: Rule
    layout: Layout
    error_field: str | None = None

    def __call__(self, s: State, t: Transition, p: Params) -> State:
        return self.rule(s, t, p)


def layout_of(rule: Rule) -> Layout:
    """The fields of a rule's state: those that it declares, or else those of `State`."""
    return getattr(rule, "layout", None) or Layout()


def lam_next(p: Params) -> Scalar:
    """The trace decay λ_{t+1} of the next state.

    Args:
        p: the rule's parameters.

    Returns:
        λ_{t+1}. It differs from `p.lam`, which is λ_t, only if λ is a function of the observation.
    """
    return getattr(p, "lam_next", p.lam)


def dot(a: Vector, b: Vector) -> Scalar:
    """The inner product of two vectors. Use it in a rule wherever you sum over the features.

    Args:
        a: a vector, such as `s.w`.
        b: another vector, such as `t.x`.

    Returns:
        A scalar. For a batch of vectors, it has one number for each, and broadcasts against them.
    """
    if a.ndim == 2 and b.ndim == 1:  # the wrappers' most common case, at half vecdot's cost
        return a.dot(b)[:, None]
    return np.vecdot(a, b, keepdims=a.ndim + b.ndim > 2)  # type: ignore[call-overload]
