"""Put what a user gives as a policy on an action space, and take ratios."""

import bisect
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions
from offpol_gym.distributions.base import DETERMINISTIC, BoundDistribution, is_distribution
from offpol_gym.distributions.categorical import Bernoulli, MultiCategorical
from offpol_gym.distributions.continuous import Gaussian, Uniform
from offpol_gym.distributions.user_defined import UserDistribution

LARGEST_LOG = 700.0  # exp of it is still finite


def place(name: str, policy: Any, actions: Actions, rows: int | None = None) -> BoundDistribution:
    """One state's policy as a distribution on the space. It may stand for `rows` policies."""
    if isinstance(policy, Gaussian) and actions.continuous:
        return policy.on(actions, rows, name)
    if isinstance(policy, MultiCategorical) and not actions.continuous:
        return policy.on(actions, name)
    if isinstance(policy, BoundDistribution):
        if isinstance(policy, Gaussian | MultiCategorical) or policy.actions != actions:
            raise ValueError(f"{name} is {policy!r:.200}, which does not fit the actions {actions}")
        return policy
    if is_distribution(policy):
        return UserDistribution(actions, policy, name)
    if actions.continuous:
        raise ValueError(
            f"with Box actions, {name} must be a distribution such as offpol_gym.Gaussian, or have log_prob(action) "
            f"and sample(rng), got {policy!r:.100}. {DETERMINISTIC}"
        )
    return _from_probabilities(name, policy, actions)


def _from_probabilities(name: str, probabilities: Any, actions: Actions) -> BoundDistribution:
    """In the forms that the spaces' own `sample(probability=)` take."""
    try:
        binary = (actions.high - actions.low == 1).all() and np.shape(probabilities) == actions.shape
        policy = Bernoulli(probabilities) if binary else MultiCategorical(probabilities)
    except ValueError as error:
        raise ValueError(
            f"with the actions {actions}, {name} must be a distribution such as offpol_gym.MultiCategorical or "
            f"Bernoulli: {error}"
        ) from None
    return policy.on(actions, name)


def uniform(actions: Actions) -> BoundDistribution:
    """The default behaviour."""
    if not actions.continuous:
        counts = (actions.high - actions.low + 1).astype(int)
        return MultiCategorical([np.full(count, 1 / count) for count in counts]).on(actions, "the behavior")
    if not actions.bounded:
        raise ValueError(
            f"the default behavior is uniform, and there is no such thing on the unbounded {actions}. Say what picks "
            "the actions, as in behavior=offpol_gym.Gaussian(0.0, 1.0)"
        )
    return Uniform(actions)


class Targets(Sequence[BoundDistribution]):
    """The K target policies in one state. Each part stands for so many of them."""

    def __init__(self, parts: Sequence[BoundDistribution], counts: Sequence[int]) -> None:
        self._parts, self._edges = tuple(parts), [0, *itertools.accumulate(counts)]
        self.actions = parts[0].actions

    @classmethod
    def of(cls, name: str, policies: Any, actions: Actions) -> "Targets":
        """From what any env puts in `info`."""
        if isinstance(policies, Targets):
            return policies
        if not isinstance(policies, Sequence | np.ndarray) or not len(policies):
            raise ValueError(f"{name} must be a list with a distribution for each prediction, got {policies!r:.100}")
        return cls([place(f"{name}[{k}]", each, actions) for k, each in enumerate(policies)], [1] * len(policies))

    def __len__(self) -> int:
        return self._edges[-1]

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[each] for each in range(len(self))[k]]
        k = range(len(self))[k]
        part = bisect.bisect_right(self._edges, k) - 1
        return self._parts[part].row(k - self._edges[part])

    def log_at(self, point: Array) -> Array:
        """(K,)."""
        edges = self._edges
        if edges[-1] == 1:
            return np.array(self._parts[0].log_at(point), ndmin=1)
        logs = np.empty(edges[-1])
        for index, part in enumerate(self._parts):
            logs[edges[index] : edges[index + 1]] = part.log_at(point)
        return logs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Targets) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __deepcopy__(self, memo: Any) -> "Targets":
        return self

    def __repr__(self) -> str:
        return f"[{', '.join(map(repr, self[:8]))}{', ...' * (len(self) > 8)}]"


def from_logs(logs: Any) -> Any:
    """exp, which stops short of overflow."""
    if type(logs) is float:
        return math.exp(min(logs, LARGEST_LOG))
    if logs.shape == (1,):
        return np.array([from_logs(logs.item())])
    return np.exp(np.minimum(logs, LARGEST_LOG))


def ratios(log_targets: Array, log_behavior: float) -> Array:
    """π / b, which is 0 where π is, even for an action that the behaviour was said never to take."""
    if log_behavior == -np.inf:
        return np.array([math.inf if log > -math.inf else 0.0 for log in log_targets.tolist()])
    if log_targets.shape == (1,):
        return np.array([from_logs(log_targets.item() - log_behavior)])
    return from_logs(log_targets - log_behavior)


def step_info(behavior: BoundDistribution, targets: Targets, point: Array) -> dict[str, Any]:
    """The keys of `info` that describe an action. The ratio is taken in logarithms, since densities overflow."""
    point = behavior.settled(point)
    log_b, log_pi = behavior.log_at(point), targets.log_at(point)
    return {"behavior_prob": from_logs(log_b), "target_probs": from_logs(log_pi), "rho": ratios(log_pi, log_b)}
