"""Follow an env whose actions are arrays, and whose policies are distributions."""

import math
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.method import ONLY_DENSITIES
from offpol_agents.core.trace_store import Position, Stream
from offpol_agents.diagnostics.categories import BehaviorMismatchWarning
from offpol_agents.diagnostics.ratios import Probe
from offpol_agents.sources import info_parsing
from offpol_agents.sources.consistency.pole_model import PoleModelCheck, is_quadratic
from offpol_agents.sources.feeder import OTHER_BEHAVIOR, EnvHandle, Learned, TransitionFeeder
from offpol_agents.sources.info_parsing import Info
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS
from offpol_gym.distributions import BoundDistribution, Targets, binding, place
from offpol_gym.quadratic.task import NOT_QUADRATIC, LinearQuadraticTask


class ArrayFeeder(TransitionFeeder):
    _how_to_sample = 'info["behavior_policy"].sample(rng)'
    _task_type, _script_type = LinearQuadraticTask, PoleModelCheck

    def __init__(self, learner: Any, host: EnvHandle, /, **arguments: Any) -> None:
        super().__init__(learner, host, **arguments)
        if self.actions.continuous:
            self._core.refuse_if_probabilities_needed(ONLY_DENSITIES)
        self._probe = Probe()

    def _checked_behavior(self, policy: Any) -> BoundDistribution:
        return place("behavior", policy, self.actions)

    def _position(self, obs: Any, info: Info, behavior: BoundDistribution | None) -> Position:
        info_parsing.require(info, ARRIVAL_KEYS)
        targets = Targets.of("target_policies", info["target_policies"], self.actions)
        if targets.actions != self.actions:
            raise ValueError(
                f"the policies in info are for {targets.actions}, but a wrapper in {self._host} makes the actions "
                f"{self.actions}, so ρ would be wrong. Put it inside PredictionWrapper, or outside the learner"
            )
        self.actions = targets.actions  # the same object is then recognised at once
        if len(targets) != (count := info_parsing.count_of(self._core, info)):
            raise ValueError(f"target_policies must hold {count} distributions, got {len(targets)}")
        behavior = behavior or place("behavior_policy", info["behavior_policy"], self.actions)
        return info_parsing.position(self._core, obs, info, behavior, targets)

    def _arrive(self, copy: int, obs: Any, info: Info) -> Position:
        here, core = super()._arrive(copy, obs, info), self._core
        if self._script and isinstance(core.task, LinearQuadraticTask):
            if what := self._script.objection_to_arrival(copy, obs, info, here):
                self._disown_task(what)
            elif core.encoder.features is not None and not is_quadratic(core.task, obs, here.x):
                core.task, core.no_task = None, NOT_QUADRATIC
            elif not self._script.follows_behavior(copy, here):
                core.no_fixed_point = OTHER_BEHAVIOR
        return here

    def _signals(self, copy: int, here: Position, action: Any, info: Info, terminated: bool, chosen_with: Any) -> Array:
        info_parsing.require(info, STEP_KEYS)
        behavior, taken = chosen_with or here.behavior or self._loaded_behavior(), self.actions.point(action)
        point = taken if behavior is None else behavior.settled(taken)
        log_b = float(_stated(info, "behavior_prob") if behavior is None else behavior.log_at(point))
        log_pi = _stated(info, "target_probs") if here.targets is None else here.targets.log_at(point)
        rho = binding.ratios(log_pi, log_b)
        if chosen_with is None and self.behavior is None and not info_parsing.close(info["rho"], rho, 1e-3):
            self.warn_changed_actions()
        given = {"interest": here.interest, "cumulants": info["cumulants"], "discounts": info["discounts"]}
        given["rho"] = rho if log_b > -math.inf else 0.0  # an impossible action teaches nothing
        now = signals.of_ratios(given, terminated, len(here.interest), self._core.names)
        script = self._script if here.targets else None  # a loaded position has no state to compare with
        if script and (what := script.objection_to_step(copy, taken, info, terminated, now)):
            self._disown_task(what)
        if not self.actions.continuous:
            now[signals.PI], now[signals.B] = np.exp(log_pi), math.exp(log_b)
        if behavior and here.targets and not self.on_trial:
            # Copies may share their noise, so only one of them is evidence.
            if copy == 0 and chosen_with is None:
                self._test_draw(behavior, point, log_b)
            self._check_coverage(here, behavior)
        return now

    def _loaded_behavior(self) -> BoundDistribution | None:
        """A file holds no distributions. None stands for the one in `info`."""
        if callable(self.behavior):
            raise ValueError(
                "this learner was loaded in mid-episode, and behavior= needs an observation that it has not seen. "
                "Call reset() first, or give behavior= to PredictionWrapper instead"
            )
        return self.behavior

    def _learn(self, stream: Stream, step: Learned) -> None:
        self._core.learn_by_ratios(stream, *step)

    def _test_draw(self, behavior: BoundDistribution, point: Array, log_prob: float) -> None:
        """Gather evidence on whether actions are really drawn from the distribution that ρ assumes."""
        if BehaviorMismatchWarning not in self._warned and self._core.mismatch.ranks.rejects(behavior, point, log_prob):
            self._core.ratios.silenced = True  # it would only say the same less clearly
            impossible = f"{behavior!r:.100} never takes the action {point}"
            self._warn_mismatch("the actions don't follow it" if log_prob > -math.inf else impossible)

    def _check_coverage(self, here: Position, behavior: BoundDistribution) -> None:
        if self._probe.due():
            for category, message in self._probe.findings(behavior, here.targets, here.interest, self._core.names):
                self._core.ratios.silenced = True
                self._warn(category, message)


@np.errstate(divide="ignore")
def _stated(info: Info, key: str) -> Array:
    return np.log(checks.finite_array(key, info[key]))
