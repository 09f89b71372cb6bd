"""Follow an env with `Discrete` actions, whose policies are vectors of probabilities."""

import math
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.trace_store import Position
from offpol_agents.diagnostics.categories import BehaviorMismatchWarning, CoverageWarning, uncovered
from offpol_agents.sources import info_parsing
from offpol_agents.sources.feeder import OTHER_BEHAVIOR, EnvHandle, TransitionFeeder
from offpol_agents.sources.info_parsing import Info
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.contract import ARRIVAL_KEYS
from offpol_gym.predictions.policies import action_probabilities


class DiscreteFeeder(TransitionFeeder):
    _how_to_sample = 'env.action_space.sample(probability=info["behavior_policy"])'

    def __init__(self, learner: Any, host: EnvHandle, /, **arguments: Any) -> None:
        super().__init__(learner, host, **arguments)
        self._last_actions: dict[int, int] = {}

    def _checked_behavior(self, policy: Any) -> list[float]:
        return action_probabilities("behavior", policy, None, len(self.actions)).tolist()

    def _signals(self, copy: int, here: Position, action: Any, info: Info, terminated: bool, chosen_with: Any) -> Array:
        index, b = checks.action_index(action, self.actions), chosen_with
        if b is None and self.behavior is not None:
            b = here.behavior[index]
        now = self._script.exact_step(here.state, index, info, terminated) if self._script else None
        if now is None:
            now = self._checked_step(here, index, info, terminated, b)
        elif b is not None:
            now = signals.chosen_with(now.copy(), b)
        if chosen_with is None and not self.on_trial:
            self._test_action(copy, here.behavior, index, here.state)
        return now

    def _checked_step(self, here: Position, index: int, info: Info, terminated: bool, b: float | None) -> Array:
        now = info_parsing.step(self._core, here, info, terminated, b)
        if self._script and (what := self._script.objection_to_step(here.state, index, info, terminated, now)):
            self._disown_task(what)
        same_b = b is not None or math.isclose(now.item(signals.B, 0), here.behavior[index], rel_tol=1e-4)
        if not (same_b and info_parsing.close(now[signals.PI], here.targets[:, index], 1e-4)):
            self.warn_changed_actions()
        return now

    def _position(self, obs: Any, info: Info, behavior: list[float] | None) -> Position:
        here = self._script and self._script.exact_arrival(obs, info)
        if not here:
            return self._checked_position(obs, info, behavior)
        if self._core.encoder.features is not None:
            here = here._replace(x=self._core.encode(obs))
        if behavior is not None:
            here = here._replace(behavior=behavior)
            self._check_coverage(here)
        return here

    def _checked_position(self, obs: Any, info: Info, behavior: list[float] | None) -> Position:
        info_parsing.require(info, ARRIVAL_KEYS)
        targets = info_parsing.target_table(info, info_parsing.count_of(self._core, info), len(self.actions))
        if behavior is None:
            behavior = checks.distribution("behavior_policy", info["behavior_policy"], len(self.actions)).tolist()
        here = info_parsing.position(self._core, obs, info, behavior, targets)
        if self._script and (what := self._script.objection_to_arrival(obs, info, here)):
            self._disown_task(what)
        if self._script and not self._script.follows_behavior(here):
            self._core.no_fixed_point = OTHER_BEHAVIOR
        self._check_coverage(here)
        return here

    def _check_coverage(self, here: Position) -> None:
        if 0.0 in here.behavior and CoverageWarning not in self._warned:
            for k in np.flatnonzero(uncovered(here.targets, np.array(here.behavior), math.inf))[:1]:
                self.warn_uncovered(k, "never takes")

    def _test_action(self, copy: int, policy: list[float], index: int, state: int) -> None:
        """Gather evidence on whether actions are really drawn from the policy that ρ assumes."""
        if BehaviorMismatchWarning not in self._warned:
            previous, self._last_actions[copy] = self._last_actions.get(copy, 0), index
            if self._core.mismatch.rejects(policy, index, state, previous):
                impossible = f"action {self.actions[index]} has probability 0"
                self._warn_mismatch("the actions don't follow it" if policy[index] else impossible)

    def warn_uncovered(self, k: int, how: str) -> None:
        self._warn(
            CoverageWarning,
            f"the behavior does not cover the target policy of {signals.label(self._core.names, k)}: it {how} an "
            "action that the target takes, so the prediction will be wrong. Keep the behavior exploring.",
        )
