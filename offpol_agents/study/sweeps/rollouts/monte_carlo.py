"""Monte Carlo returns: follow each target policy from a snapshot of the env, and sum its discounted cumulants."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.study.sweeps.rollouts.action_sampling import ActionSampler
from offpol_agents.study.sweeps.rollouts.snapshots import EnvWithFeatures
from offpol_gym import wrapper_utils
from offpol_gym.checks import Array
from offpol_gym.conformance.env_copier import Snapshot
from offpol_gym.distributions import Targets

_NEGLIGIBLE_DISCOUNT = 1e-4  # a rollout ends once the product of its discounts is this small
_STEPS_PER_RESTORE = 5  # restoring a snapshot takes about as long as this many steps


class StartState(NamedTuple):
    """A sampled state that rollouts start from."""

    snapshot: Snapshot[EnvWithFeatures]
    targets: Array | Targets  # the target policies in it: (K, A) probabilities, or K distributions
    predictions: Indices  # those whose interest in it is not 0


@dataclass
class RolloutRunner:
    """Runs rollouts, and counts their cost.

    Attributes:
        sampler: draws the target policies' actions.
        prediction_names: for error messages.
        max_steps: a rollout that is still going after this many steps is an error.
        ignore_time_limits: whether to remove the env's time limits. Learners bootstrap at truncation, so a time limit
            is normally no part of a value.
        total_steps: the cost so far, in steps of the env.
    """

    sampler: ActionSampler[Any]
    prediction_names: signals.Names
    max_steps: int
    ignore_time_limits: bool
    total_steps: int = 0

    def returns(self, start: StartState, seed: Sequence[int]) -> Array:
        """Sample one return for each prediction. A prediction with no interest in the state gets 0.

        Every prediction uses the same random numbers, so those that choose the same actions share one rollout.
        """
        returns = np.zeros(len(start.targets))
        pending = start.predictions
        while len(pending):
            returns[pending] = 0
            pending = self._roll_out(start, pending, np.random.default_rng(seed), returns)
        if not np.isfinite(returns).all():
            raise ValueError(f"a return of {self._label(int(np.isfinite(returns).argmin()))} is not finite")
        return returns

    def _roll_out(self, start: StartState, active: Indices, rng: np.random.Generator, returns: Array) -> Indices:
        """Run one rollout, following the first of the predictions.

        Args:
            start: the state to start from.
            active: the predictions that share the rollout at first.
            rng: drives both the env and the policies.
            returns: (K,), to which the discounted cumulants are added.

        Returns:
            The predictions that chose another action on the way, and so need a rollout of their own.
        """
        env = start.snapshot.restore(rng).env
        if self.ignore_time_limits:
            wrapper_utils.set_time_limits(env, math.inf)
        targets = start.targets
        discount_products = np.ones(len(active))
        split_off = active[:0]
        self.total_steps += _STEPS_PER_RESTORE
        for _ in range(self.max_steps):
            action, agrees, disagrees = self.sampler.sample_targets(targets, active, rng)
            if action is None:
                return split_off
            if agrees is not None:
                split_off = np.concatenate([split_off, active[disagrees]])
                active = active[agrees]
                discount_products = discount_products[agrees]

            _, _, terminated, truncated, info = env.step(action)
            self.total_steps += 1
            returns[active] += discount_products * np.asarray(info["cumulants"])[active]
            if terminated:
                return split_off

            discount_products *= np.asarray(info["discounts"])[active]
            if min(discount_products.tolist()) <= _NEGLIGIBLE_DISCOUNT:
                continues = discount_products > _NEGLIGIBLE_DISCOUNT
                active = active[continues]
                discount_products = discount_products[continues]
                if not len(active):
                    return split_off
            if truncated:
                raise self._truncation_error(active[0])
            targets = self.sampler.parse_targets(info["target_policies"])
        raise ValueError(
            f"a rollout of {self._label(active[0])} has not ended after {self.max_steps:,} steps, and its discounts "
            f"multiply to {discount_products[0]:.3g}, so its value may not exist. A time limit does not end it. "
            "Lower the discount, let the target policy terminate, or pass metric=RolloutError(max_steps=...)"
        )

    def _label(self, prediction: int) -> str:
        return signals.label(self.prediction_names, prediction)

    def _truncation_error(self, prediction: int) -> ValueError:
        if self.ignore_time_limits:
            remedy = "Only a gymnasium.wrappers.TimeLimit can be lifted, so put the limit in one"
        else:
            remedy = (
                "A prediction reads step.truncated, so the time limit can't be lifted. "
                "Make every prediction's discount 0 at truncation, or let none of them read step.truncated"
            )
        return ValueError(
            f"the env truncated a rollout of {self._label(prediction)}. Learners bootstrap at truncation, so the "
            f"return so far is not what they predict. {remedy}"
        )
