"""`Prediction`, which defines a general value function (GVF), and `PredictionSet`, which defines many at once."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offpol_gym import checks
from offpol_gym.predictions.fields import GVFFields
from offpol_gym.predictions.policy_forms import AnyPolicy
from offpol_gym.predictions.step import Step


def _reward(step: Step) -> float:
    return step.reward


def _checked_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise ValueError(f"a prediction's name must be a non-empty string, got {name!r}")
    return str(name)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A general value function (GVF): the expected discounted sum of `cumulant` under the target `policy`.

    With cumulants C and discounts γ, the value of a state is E[C₁ + γ₁C₂ + γ₁γ₂C₃ + ...], where `policy` chooses every
    action from that state on (Sutton et al., 2011). By default the cumulant is the reward and the discount is 0.9, so
    it is the policy's ordinary value function. `PredictionWrapper` adds predictions to an env.

    >>> reward = Prediction("reward", policy=[0.1, 0.9])
    >>> steps_left = Prediction("steps left", policy=[0.1, 0.9], cumulant=1, discount=1)

    Args:
        name: the prediction's name in errors and logs.
        policy: the target policy. It is a probability for each `Discrete` action, or for other action spaces a
            distribution such as a `Gaussian`. It may also be a function from the observation to one of those, or a
            `Batched` one. With `Discrete` actions, an action or a dict of probabilities by action may stand for the
            probabilities, and the policy may be a table of states by actions, a fitted scikit-learn classifier, or
            a log's `Columns`.
        cumulant: the signal to sum. It is a number, or a function of the `Step` just taken. The default is the reward.
        discount: a number in [0, 1], or a function of the `Step` just taken. It is always 0 on termination.
        interest: how much accuracy matters in a state. It is a number >= 0, or a function of the observation.
    """

    name: str
    policy: AnyPolicy
    cumulant: float | Callable[[Step], float] = _reward
    discount: float | Callable[[Step], float] = 0.9
    interest: float | Callable[[Any], float] = 1.0

    def __post_init__(self) -> None:
        checked = GVFFields(self, (_checked_name(self.name),), is_set=False)
        object.__setattr__(self, "policy", checked.sources["policy"])


@dataclass(frozen=True, eq=False)
class PredictionSet:
    """A set of K general value functions (GVFs) that are evaluated together, so a thousand cost little more than one.

    Each field is a constant or a function, as in `Prediction`. Its value is either shared by all K predictions, or has
    a leading axis with an entry for each.

    >>> horde = PredictionSet(["near", "far"], [0.5, 0.5], lambda step: step.next_obs[0], discount=[0.5, 0.99])
    >>> len(horde)
    2

    Args:
        names: K names, or the number K. With a number, the names are "prediction 0" and so on, by each one's index
            among all of the wrapper's predictions.
        policy: the target policies. They are (A,) or (K, A) action probabilities, one distribution, or a list of K
            distributions. It may also be a function from the observation to one of those.
        cumulant: a number or (K,), or a function of the `Step` that returns either. The default is the reward.
        discount: a number or (K,) in [0, 1], or a function of the `Step` that returns either. It is always 0 on
            termination.
        interest: a number or (K,), at least 0, or a function of the observation that returns either.

    Attributes:
        numbered: whether `names` was given as a number.
    """

    names: Any  # a sequence or a number as an argument, and a tuple of strings afterwards
    policy: AnyPolicy
    cumulant: ArrayLike | Callable[[Step], ArrayLike] = _reward
    discount: ArrayLike | Callable[[Step], ArrayLike] = 0.9
    interest: ArrayLike | Callable[[Any], ArrayLike] = 1.0
    numbered: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        numbered = not np.iterable(self.names) or isinstance(self.names, str)
        if numbered:
            names = _numbered_names(0, checks.integer("names, if not a list,", self.names, 1))
        else:
            names = tuple(map(_checked_name, self.names))
        if not names:
            raise ValueError("names must hold at least one name")
        checked = GVFFields(self, names, is_set=True)
        for attribute, value in {"names": names, "numbered": numbered, **checked.sources}.items():
            object.__setattr__(self, attribute, value)

    def __len__(self) -> int:
        return len(self.names)


def _numbered_names(first_index: int, count: int) -> tuple[str, ...]:
    return tuple(f"prediction {k}" for k in range(first_index, first_index + count))


def fields_of(predictions: object) -> list[GVFFields]:
    """Check a `Prediction`, a `PredictionSet` or a list of them, and return the `GVFFields` of each, in order."""
    entries = tuple(predictions) if isinstance(predictions, Iterable) else (predictions,)
    if not entries or not all(isinstance(entry, Prediction | PredictionSet) for entry in entries):
        raise ValueError(
            f"predictions must be a non-empty list of Prediction or PredictionSet objects, got {predictions!r:.300}"
        )
    gvfs = []
    all_names: list[str] = []
    for entry in entries:
        first_index = len(all_names)
        is_set = isinstance(entry, PredictionSet)
        if not is_set:
            names: tuple[str, ...] = (entry.name,)
        elif entry.numbered:
            names = _numbered_names(first_index, len(entry))
        else:
            names = entry.names
        gvfs.append(GVFFields(entry, names, is_set, first_index))
        all_names += names
    repeated = [name for name, count in Counter(all_names).items() if count > 1]
    if repeated:
        raise ValueError(f"predictions must have different names, and {repeated[0]!r} is repeated")
    return gvfs
