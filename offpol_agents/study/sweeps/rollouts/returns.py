"""Follow each target policy from a snapshot, and add up its discounted cumulants."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.features.sparse import Indices
from offpol_agents.study.sweeps.rollouts.acting import Actor
from offpol_agents.study.sweeps.rollouts.snapshots import Snapshot
from offpol_agents.study.sweeps.rollouts.trials import set_time_limits
from offpol_gym.checks import Array

NEGLIGIBLE = 1e-4  # a rollout ends once the product of its discounts is this small
_RESTORE_COST = 5  # making a copy takes about as long as this many steps


class Start(NamedTuple):
    snapshot: Snapshot
    targets: Any  # (K, A) probabilities, or K distributions
    wanted: Indices  # the predictions that have any interest here


@dataclass
class RolloutRunner:
    actor: Actor
    names: signals.Names
    max_steps: int
    lift_limits: bool  # truncation bootstraps, so a time limit is no part of a value
    work: int = 0  # steps so far

    def returns(self, start: Start, seed: Sequence[int]) -> Array:
        """One return for each prediction, and 0 for those that are not wanted.

        Every prediction uses the same random numbers, so those that choose the same actions share a rollout.
        """
        totals, waiting = np.zeros(len(start.targets)), start.wanted
        while len(waiting):
            totals[waiting] = 0
            waiting = self._roll(start, waiting, np.random.default_rng(seed), totals)
        if not np.isfinite(totals).all():
            raise ValueError(
                f"a return of {signals.label(self.names, int(np.isfinite(totals).argmin()))} is not finite"
            )
        return totals

    def _roll(self, start: Start, going: Indices, rng: np.random.Generator, totals: Array) -> Indices:
        """Add to `totals`. Returns the predictions that chose another action than the first did, and must restart."""
        env = start.snapshot.restore(rng).env
        if self.lift_limits:
            set_time_limits(env, math.inf)
        targets, weights, parted = start.targets, np.ones(len(going)), going[:0]
        self.work += _RESTORE_COST
        for _ in range(self.max_steps):
            action, same, other = self.actor.choose(targets, going, rng)
            if action is None:
                return parted
            if same is not None:
                going, weights, parted = going[same], weights[same], np.concatenate([parted, going[other]])
            _, _, terminated, truncated, info = env.step(action)
            self.work += 1
            totals[going] += weights * np.asarray(info["cumulants"])[going]
            if terminated:
                return parted
            weights *= np.asarray(info["discounts"])[going]
            if min(weights.tolist()) <= NEGLIGIBLE:
                going, weights = going[weights > NEGLIGIBLE], weights[weights > NEGLIGIBLE]
                if not len(going):
                    return parted
            if truncated:
                raise self._cut_short(going[0])
            targets = self.actor.targets(info["target_policies"])
        raise ValueError(
            f"a rollout of {signals.label(self.names, going[0])} has not ended after {self.max_steps:,} steps, and "
            f"its discounts multiply to {weights[0]:.3g}, so its value may not exist. A time limit does not end it. "
            "Lower the discount, let the target policy terminate, or pass metric=RolloutError(max_steps=...)"
        )

    def _cut_short(self, k: int) -> ValueError:
        remedy = (
            "Only a gymnasium.wrappers.TimeLimit can be lifted, so put the limit in one"
            if self.lift_limits
            else "A prediction reads step.truncated, so the limit can't be lifted. Make every discount 0 there, or none"
        )
        return ValueError(
            f"the env truncated a rollout of {signals.label(self.names, k)}. Learners bootstrap there, so the return "
            f"so far is not what they predict. {remedy}"
        )
