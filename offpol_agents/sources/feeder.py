"""Turn the `info` contract into transitions. Every source that has an env learns through this."""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

from offpol_agents import signals
from offpol_agents.core.learner import Learner
from offpol_agents.core.method import method_of
from offpol_agents.core.trace_store import Position, Stream
from offpol_agents.diagnostics.categories import BehaviorMismatchWarning, WrapperWarning
from offpol_agents.features import Features, Vector, default_features
from offpol_agents.sources.consistency import step_records
from offpol_agents.sources.consistency.tabular_model import TabularModelCheck
from offpol_agents.sources.info_parsing import Info
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import actions_of
from offpol_gym.predictions.policies import Policy, evaluate
from offpol_gym.tabular.task import TabularTask

OPTIONS = ("initial_weights", "features", "behavior")  # arguments of a learner that its rule never sees

OTHER_BEHAVIOR = "the fixed point depends on the behavior, and behavior=, a model or a wrapper replaces the task's"
_TIME_LIMIT = "a time limit changes how often states are visited, and so moves the fixed point"


class EnvHandle(NamedTuple):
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


class TransitionFeeder:
    """Feeds a `Learner`. A source calls `begin` when an episode starts, and `advance` after each step.

    Straight after its host steps, it also calls `compare` whenever `receipts.due` says so. `hosts.follower_for`
    picks the subclass for the kind of action.
    """

    _how_to_sample: str
    _task_type: Any = TabularTask
    _script_type: Any = TabularModelCheck  # compares the steps with such a task

    def __init__(
        self,
        learner: Any,
        host: EnvHandle,
        /,
        *,
        features: Features | None = None,
        behavior: Policy | None = None,
        **params: Any,
    ) -> None:
        self.actions: Any = actions_of(host.action_space)
        self._host = host.name
        self.behavior = behavior if behavior is None or callable(behavior) else self._checked_behavior(behavior)
        tasks = [task if isinstance(task, self._task_type) else None for task in host.attribute("task")]
        task, space = _shared("task", tasks, self._task_type.fingerprint), host.observation_space
        altered = task is not None and space.shape != task.features.shape[1:]
        self.learner = Learner(
            method_of(learner),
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
        self._script = None if task is None else self._script_type(task)
        if altered:
            self._disown_task("the observations")
        if behavior is not None:
            core.no_fixed_point = OTHER_BEHAVIOR
        elif any(host.attribute("_max_episode_steps")):  # Gymnasium's TimeLimit has no public name for it
            core.no_fixed_point = _TIME_LIMIT
        self.receipts = step_records.Receipts(host.attribute)
        self.on_trial = False  # the actions are only being tried out, so they say nothing of the behaviour
        self._seen: dict[int, tuple[Position, Any]] = {}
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
        chosen_with: Any = None,
    ) -> Learned | None:
        """Learn from a step. `chosen_with` is what really chose the action, if the caller knows it best.

        That is its probability if it is `Discrete`, and else the whole distribution.
        """
        core = self._core
        stream = core.stream(copy)
        here, stream.position = stream.position, None
        if here is None:
            # An autoreset step, or the step after an error: there is no known state to have come from.
            if not (terminated or truncated):
                self.begin(copy, obs, info)
            return None
        if chosen_with is None and callable(self.behavior):
            here = self._as_chosen(copy, here)
        now = self._signals(copy, here, action, info, terminated, chosen_with)
        there = None if terminated else self._arrive(copy, obs, info)
        if here.lam is not None:
            now = signals.with_lams(now, here.lam, (there and there.lam) or 0.0)
        learned = Learned(here.x, there and there.x, now)
        self._learn(stream, learned)
        stream.position = None if truncated else there
        if truncated and not terminated:
            core.no_fixed_point = core.no_fixed_point or _TIME_LIMIT
        if chosen_with is not None:
            core.no_fixed_point = OTHER_BEHAVIOR
        return learned

    def compare(self, outcomes: Sequence[step_records.Outcome]) -> None:
        changes = self.receipts.changes(outcomes)
        if step_records.ACTIONS in changes:
            self._disown_task("the actions")
            self.warn_changed_actions()
        for what in sorted(changes - {step_records.ACTIONS}):
            effect = (
                "merges steps, and info describes only the last" if what == step_records.STEPS else "changes the reward"
            )
            self._warn(
                WrapperWarning,
                f"a wrapper in {self._host} {effect}. The cumulants and discounts come from beneath it, so the "
                "predictions don't follow. Put it inside PredictionWrapper.",
            )

    def test_choice(self, policy: Any, action: Any) -> None:
        """Gather evidence on whether a model really draws its actions from `policy`. Call it for one copy only."""
        if BehaviorMismatchWarning not in self._warned and self._core.mismatch.rejects_choice(policy, action):
            self._warn_mismatch("the actions don't follow it")

    def _checked_behavior(self, policy: Any) -> Any:
        """One state's behaviour, in the form that a `Position` holds."""
        raise NotImplementedError

    def _position(self, obs: Any, info: Info, behavior: Any) -> Position:
        """The state just reached. `behavior` replaces the stated one, unless it is None."""
        raise NotImplementedError

    def _signals(self, copy: int, here: Position, action: Any, info: Info, terminated: bool, chosen_with: Any) -> Array:
        raise NotImplementedError

    def _learn(self, stream: Stream, step: Learned) -> None:
        self._core.learn(stream, *step)

    def _arrive(self, copy: int, obs: Any, info: Info) -> Position:
        varies = callable(self.behavior)
        here = self._position(obs, info, self._behavior_at(obs) if varies else self.behavior)
        if (lam := self._core.lam_at(obs)) is not None:
            here = here._replace(lam=lam)
        if varies:
            self._seen[copy] = here, deepcopy(obs)
        return here

    def _behavior_at(self, obs: Any) -> Any:
        return self._checked_behavior(evaluate("behavior", self.behavior, obs))

    def _as_chosen(self, copy: int, here: Position) -> Position:
        """Ask `behavior` again, because the agent may have trained between arriving and choosing."""
        position, obs = self._seen.get(copy, (None, None))
        if position is not here:  # a loaded position has no observation
            return here
        return here._replace(behavior=self._behavior_at(obs))

    def _disown_task(self, what: str) -> None:
        if self._script:
            self._core.task = self._script = None
            self._core.no_task = f"a wrapper in {self._host} changes {what}, so the task's exact solutions don't apply"
            if what == "the observations":
                self._core.no_task += ". Put that wrapper outside the learner, or pass features="

    def _warn(self, category: type[Warning], message: str) -> None:
        if category not in self._warned:
            self._warned.add(category)
            user_warnings.warn(f"{self.learner.name}: {message}", category)

    def _warn_mismatch(self, evidence: str) -> None:
        self._warn(
            BehaviorMismatchWarning,
            f"actions are not being drawn from the stated behavior policy: {evidence}. Every ρ is then wrong. "
            f"Pick actions with {self._how_to_sample}, or give the learner "
            "behavior=, a function from the observation to the policy that you really use. "
            "With Stable-Baselines3, use offpol_agents.sb3.PredictionCallback.",
        )

    def warn_changed_actions(self) -> None:
        self._warn(
            BehaviorMismatchWarning,
            f"info describes another action than the one passed in, so an inner wrapper in {self._host} changes the "
            "actions, and ρ is wrong. Put it inside PredictionWrapper.",
        )
