"""`Targets`, the K target policies in one state, and their importance sampling ratios for an action."""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Sequence
from typing import Any, Self, overload

import numpy as np

from offpol_gym.checks import Array
from offpol_gym.distributions.actions import Actions
from offpol_gym.distributions.base import BoundDistribution
from offpol_gym.distributions.binding import bind_policy
from offpol_gym.distributions.log_space import capped_exp, ratios_from_logs

_MAX_IN_REPR = 8


class Targets(Sequence[BoundDistribution]):
    """The K target policies in one state, as an immutable sequence. It is the value of `info["target_policies"]`.

    The policies are stored in batches, so that those of a `PredictionSet` are evaluated together.

    Args:
        batches: distributions that each stand for one or more consecutive policies.
        counts: how many policies each batch stands for.
    """

    def __init__(self, batches: Sequence[BoundDistribution], counts: Sequence[int]) -> None:
        self._batches = tuple(batches)
        self._offsets = [0, *itertools.accumulate(counts)]  # the index of each batch's first policy, and then K
        self.actions = batches[0].actions

    @classmethod
    def of(cls, name: str, policies: object, actions: Actions) -> Targets:
        """Check the target policies that an env put in `info`, and bind them to its action space.

        Args:
            name: what error messages call the policies.
            policies: a `Targets`, or a list with a policy for each prediction.
            actions: the action space.
        """
        if isinstance(policies, Targets):
            return policies
        if not isinstance(policies, Sequence | np.ndarray) or not len(policies):
            raise ValueError(f"{name} must be a list with a distribution for each prediction, got {policies!r:.100}")
        distributions = [bind_policy(f"{name}[{k}]", policy, actions) for k, policy in enumerate(policies)]
        return cls(distributions, [1] * len(distributions))

    def __len__(self) -> int:
        return self._offsets[-1]

    @overload
    def __getitem__(self, index: int) -> BoundDistribution: ...
    @overload
    def __getitem__(self, index: slice) -> list[BoundDistribution]: ...
    def __getitem__(self, index: int | slice) -> BoundDistribution | list[BoundDistribution]:
        if isinstance(index, slice):
            return [self[k] for k in range(len(self))[index]]
        k = range(len(self))[index]  # resolves a negative index, and raises IndexError
        batch_index = bisect.bisect_right(self._offsets, k) - 1
        return self._batches[batch_index].row(k - self._offsets[batch_index])

    def log_at(self, point: Array) -> Array:
        """Return each target policy's log-probability of one point, as a (K,) array."""
        offsets = self._offsets
        count = offsets[-1]
        if count == 1:
            return np.array(self._batches[0].log_at(point), ndmin=1)
        log_probs = np.empty(count)
        for i, batch in enumerate(self._batches):
            log_probs[offsets[i] : offsets[i + 1]] = batch.log_at(point)
        return log_probs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Targets) and list(self) == list(other)

    __hash__ = None  # type: ignore[assignment]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # it is immutable, and Stable-Baselines3 deep-copies every info

    def __repr__(self) -> str:
        shown = [repr(policy) for policy in self[:_MAX_IN_REPR]]
        if len(self) > _MAX_IN_REPR:
            shown.append("...")
        return f"[{', '.join(shown)}]"


def probabilities_and_ratios(behavior: BoundDistribution, targets: Targets, point: Array) -> dict[str, Any]:
    """Return the keys of `info` that describe the action `point`: `behavior_prob`, `target_probs` and `rho`."""
    point = behavior.settled(point)
    log_b = behavior.log_at(point)
    log_pi = targets.log_at(point)
    return {
        "behavior_prob": capped_exp(log_b),
        "target_probs": capped_exp(log_pi),
        "rho": ratios_from_logs(log_pi, log_b),
    }
