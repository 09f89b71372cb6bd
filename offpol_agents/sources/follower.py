"""Turn the `info` contract into transitions. Every source that has an env learns through this."""

import math
import warnings
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.core import signals
from offpol_agents.core.learner import Learner
from offpol_agents.core.monitors import BehaviorMismatchWarning, CoverageWarning, WrapperWarning, uncovered
from offpol_agents.core.stream import Position
from offpol_agents.features import Features, Vector, default_features
from offpol_agents.sources import reading, receipts
from offpol_agents.sources.reading import Info
from offpol_agents.sources.script import Script
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import Policy, action_probabilities
from offpol_gym.tabular.task import TabularTask

OPTIONS = ("initial_weights", "features", "behavior")  # arguments of a learner that its rule never sees

_OTHER_BEHAVIOR = "the fixed point depends on the behavior, and behavior=, a model or a wrapper replaces the task's"
_TIME_LIMIT = "a time limit changes how often states are visited, and so moves the fixed point"


class Host(NamedTuple):
    """One or more copies of an env, as a source sees them."""

    observation_space: Any
    action_space: Any
    attribute: Callable[[str], list[Any]]  # lists that attribute of each copy, or is [None] if they lack it
    name: str  # for messages


class Learned(NamedTuple):
    x: Vector
    x_next: Vector | None
    signals: Array


def _shared(name: str, copies: list[Any], key: Callable[[Any], Any]) -> Any:
    if len(copies) > 1 and len({None if value is None else key(value) for value in copies}) > 1:
        raise ValueError(f"the copies of the env differ in their {name}, so one set of weights can't serve them all")
    return copies[0]


class Follower:
    """Feeds a `Learner`. A source calls `begin` when an episode starts, and `advance` after each step.

    Straight after its host steps, it also calls `compare` whenever `receipts.due` says so.
    """

    def __init__(
        self,
        learner: Any,
        host: Host,
        /,
        *,
        features: Features | None = None,
        behavior: Policy | None = None,
        **params: Any,
    ) -> None:
        self.actions, self._host = checks.discrete_actions(host.action_space), host.name
        if behavior is not None and not callable(behavior):
            behavior = checks.distribution("behavior", behavior, len(self.actions))
        self.behavior = behavior
        tasks = [task if isinstance(task, TabularTask) else None for task in host.attribute("task")]
        task, space = _shared("task", tasks, TabularTask.fingerprint), host.observation_space
        altered = task is not None and space.shape != task.features.shape[1:]
        self.learner = Learner(
            learner,
            features=default_features(space) if features is None else features,
            task=None if altered else task,
            prediction_names=_shared("predictions", host.attribute("prediction_names"), tuple),
            **params,
        )
        self._core = core = self.learner.core
        core.encoder.space, core.encoder.shape = space, space.shape
        size = math.prod(space.shape) if core.encoder.features is None else getattr(core.encoder.features, "size", None)
        if core.shape is None and core.names and isinstance(size, int):
            core.allocate(len(core.names), size)
        self._script = None if task is None else Script(task)
        if altered:
            self._disown_task("the observations")
        if behavior is not None:
            core.no_fixed_point = _OTHER_BEHAVIOR
        elif any(host.attribute("_max_episode_steps")):  # Gymnasium's TimeLimit has no public name for it
            core.no_fixed_point = _TIME_LIMIT
        self.receipts = receipts.Receipts(host.attribute)
        self.on_trial = False  # the actions are only being tried out, so they say nothing of the behaviour
        self._seen: dict[int, tuple[Position, Any]] = {}
        self._last_actions: dict[int, int] = {}
        self._warned: set[type[Warning]] = set()

    def position(self, copy: int = 0) -> Position | None:
        return self._core.stream(copy).position

    def begin(self, copy: int, obs: Any, info: Info, seeded: bool = False) -> None:
        """An episode starts. A seeded reset begins a new run, so it is no sign of how episodes go."""
        stream = self._core.stream(copy)
        cut_short = stream.position is not None and stream.age > 0
        stream.clear()
        stream.position = here = self._arrive(copy, obs, info)
        if self._script and not seeded:
            self._core.odd_resets += self._script.odd_start(here.state) or cut_short

    def advance(
        self,
        copy: int,
        action: Any,
        obs: Any,
        terminated: bool,
        truncated: bool,
        info: Info,
        chosen_with: float | None = None,
    ) -> Learned | None:
        """Learn from a step. `chosen_with` is the action's probability, if the caller knows it best."""
        core = self._core
        stream = core.stream(copy)
        here, stream.position = stream.position, None
        if here is None:
            # An autoreset step, or the step after an error: there is no known state to have come from.
            if not (terminated or truncated):
                self.begin(copy, obs, info)
            return None
        index = checks.action_index(action, self.actions)
        b = chosen_with
        if b is None and self.behavior is not None:
            here = self._as_chosen(copy, here)
            b = here.behavior[index]
        now = self._script.exact_step(here.state, index, info, terminated) if self._script else None
        if now is None:
            now = self._checked_step(here, index, info, terminated, b)
        elif b is not None:
            now = signals.chosen_with(now.copy(), b)
        there = None if terminated else self._arrive(copy, obs, info)
        learned = Learned(here.x, there and there.x, now)
        core.learn(stream, *learned)
        stream.position = None if truncated else there
        if truncated and not terminated:
            core.no_fixed_point = core.no_fixed_point or _TIME_LIMIT
        if chosen_with is not None:
            core.no_fixed_point = _OTHER_BEHAVIOR
        elif not self.on_trial:
            self.test_action(copy, here.behavior, index, here.state)
        return learned

    def compare(self, outcomes: Sequence[receipts.Outcome]) -> None:
        changes = self.receipts.changes(outcomes)
        if receipts.ACTIONS in changes:
            self._disown_task("the actions")
            self.warn_changed_actions()
        for what in sorted(changes - {receipts.ACTIONS}):
            effect = (
                "merges steps, and info describes only the last" if what == receipts.STEPS else "changes the reward"
            )
            self._warn(
                WrapperWarning,
                f"a wrapper in {self._host} {effect}. The cumulants and discounts come from beneath it, so the "
                "predictions don't follow. Put it inside PredictionWrapper.",
            )

    def _checked_step(self, here: Position, index: int, info: Info, terminated: bool, b: float | None) -> Array:
        now = reading.step(self._core, here, info, terminated, b)
        if self._script and (what := self._script.objection_to_step(here.state, index, info, terminated, now)):
            self._disown_task(what)
        same_b = b is not None or math.isclose(now.item(signals.B, 0), here.behavior[index], rel_tol=1e-4)
        if not (same_b and reading.close(now[signals.PI], here.targets[:, index], 1e-4)):
            self.warn_changed_actions()
        return now

    def _arrive(self, copy: int, obs: Any, info: Info) -> Position:
        core, behavior = self._core, self._own_behavior(obs)
        here = self._script and self._script.exact_arrival(obs, info)
        if not here:
            here = self._checked_arrival(obs, info, behavior)
        elif core.encoder.features is not None:
            here = here._replace(x=core.encode(obs))
        if behavior is not None:
            here = here._replace(behavior=behavior.tolist())
            self._check_coverage(here)
            if callable(self.behavior):
                self._seen[copy] = here, deepcopy(obs)
        return here

    def _checked_arrival(self, obs: Any, info: Info, behavior: Array | None) -> Position:
        here = reading.position(self._core, obs, info, len(self.actions), behavior)
        if self._script and (what := self._script.objection_to_arrival(obs, info, here)):
            self._disown_task(what)
        if self._script and not self._script.follows_behavior(here):
            self._core.no_fixed_point = _OTHER_BEHAVIOR
        self._check_coverage(here)
        return here

    def _own_behavior(self, obs: Any) -> Array | None:
        if callable(self.behavior):
            return action_probabilities("behavior", self.behavior, obs, len(self.actions))
        return self.behavior

    def _as_chosen(self, copy: int, here: Position) -> Position:
        """Ask `behavior` again, because the agent may have trained between arriving and choosing."""
        position, obs = self._seen.get(copy, (None, None))
        behavior = self._own_behavior(obs) if position is here else None  # a loaded position has no observation
        return here if behavior is None else here._replace(behavior=behavior.tolist())

    def _check_coverage(self, here: Position) -> None:
        if 0.0 in here.behavior and CoverageWarning not in self._warned:
            for k in np.flatnonzero(uncovered(here.targets, np.array(here.behavior), math.inf))[:1]:
                self.warn_uncovered(k, "never takes")

    def test_action(self, copy: int, policy: list[float], index: int, state: int) -> None:
        """Gather evidence on whether actions are really drawn from the policy that ρ assumes."""
        if BehaviorMismatchWarning not in self._warned:
            previous, self._last_actions[copy] = self._last_actions.get(copy, 0), index
            if self._core.mismatch.rejects(policy, index, state, previous):
                impossible = f"action {self.actions[index]} has probability 0"
                self._warn_mismatch("the actions don't follow it" if policy[index] else impossible)

    def _disown_task(self, what: str) -> None:
        if self._script:
            self._core.task = self._script = None
            self._core.no_task = f"a wrapper in {self._host} changes {what}, so the task's exact solutions don't apply"
            if what == "the observations":
                self._core.no_task += ". Put that wrapper outside the learner, or pass features="

    def _warn(self, category: type[Warning], message: str) -> None:
        if category not in self._warned:
            self._warned.add(category)
            warnings.warn(f"{self.learner.name}: {message}", category, stacklevel=5)

    def _warn_mismatch(self, evidence: str) -> None:
        self._warn(
            BehaviorMismatchWarning,
            f"actions are not being drawn from the stated behavior policy: {evidence}. Every ρ is then wrong. "
            'Pick actions with env.action_space.sample(probability=info["behavior_policy"]), or give the learner '
            "behavior=, a function from the observation to the probabilities that you really use. "
            "With Stable-Baselines3, use offpol_agents.sb3.PredictionCallback.",
        )

    def warn_changed_actions(self) -> None:
        self._warn(
            BehaviorMismatchWarning,
            f"info describes another action than the one passed in, so an inner wrapper in {self._host} changes the "
            "actions, and ρ is wrong. Put it inside PredictionWrapper.",
        )

    def warn_uncovered(self, k: int, how: str) -> None:
        self._warn(
            CoverageWarning,
            f"the behavior does not cover the target policy of {signals.label(self._core.names, k)}: it {how} an "
            "action that the target takes, so the prediction will be wrong. Keep the behavior exploring.",
        )
