"""All the checks on an env's steps, and the warnings that they give."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position, PredictionProblem
from offpol_agents.diagnostics.ratios import TargetRatioProbe
from offpol_agents.diagnostics.warning_classes import (
    BehaviorMismatchWarning,
    CoverageWarning,
    WrapperWarning,
    uncovered,
)
from offpol_agents.sources.consistency import step_records
from offpol_agents.sources.consistency.pole_model import PoleModelCheck, is_quadratic
from offpol_agents.sources.consistency.step_records import ReceivedStep, StepRecordCheck
from offpol_agents.sources.consistency.tabular_model import TabularModelCheck
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.info_fields import Info
from offpol_gym import user_warnings
from offpol_gym.checks import Array
from offpol_gym.distributions import BoundDistribution, actions_of
from offpol_gym.quadratic.task import NOT_QUADRATIC, LinearQuadraticTask
from offpol_gym.tabular.task import TabularTask

OTHER_BEHAVIOR = "the fixed point depends on the behavior, and behavior=, a model or a wrapper replaces the task's"
_NOT_FOLLOWED = "the actions don't follow it"


class ModelCheck(Protocol):
    """Compares an env's steps with its task's model. A *mismatch* names what a wrapper has changed."""

    def arrival_mismatch(self, env_index: int, obs: Any, info: Info, position: Position) -> str | None:
        """What differs in a state just reached. The behavior may differ, since true values don't depend on it."""

    def step_mismatch(
        self, env_index: int, position: Position, action: Any, info: Info, terminated: bool, step_signals: Array
    ) -> str | None:
        """What differs in the step out of `position`."""

    def follows_behavior(self, env_index: int, position: Position) -> bool:
        """Whether the behavior policy in this state is the task's."""

    def is_irregular_start(self, state: int) -> bool:
        """Take in an episode's first state, and say whether episodes are not starting as the task's do."""


class ConsistencyChecks:
    """Notices the mistakes that would give plausible wrong numbers. Each kind of warning is given once.

    - Do the steps match the task's model? If not, its exact solutions are dropped.
    - Does a wrapper between `info` and the learner change the actions or rewards, or merge steps?
    - Are the actions drawn from the stated behavior policy?
    - Does the behavior cover the target policies?
    - Do ratios of densities average 1, with a variance that can be learned from?

    Args:
        problem: where findings about the task are noted.
        env: the envs.

    Attributes:
        actions: the envs' actions.
        tables: the model check, while there is a tabular task that applies.
        records: says when `compare_records` is due.
        is_env_checker: the actions are an env checker's, so they say nothing about the behavior.
    """

    def __init__(self, problem: PredictionProblem, env: EnvHandle) -> None:
        self.actions = actions_of(env.action_space)
        self.records = StepRecordCheck(env.attribute)
        self.is_env_checker = False
        self._problem = problem
        self._env_name = env.name
        self._probe = TargetRatioProbe()
        self._last_actions: dict[int, int] = {}
        self._warned: set[type[Warning]] = set()

        task = env.task()
        self.tables = TabularModelCheck(task) if isinstance(task, TabularTask) else None
        self._model: ModelCheck | None = PoleModelCheck(task) if isinstance(task, LinearQuadraticTask) else self.tables
        if task is not None and env.observation_space.shape != task.features.shape[1:]:
            self._drop_task("the observations")

    def observe_reset(self, position: Position, cut_short: bool) -> None:
        """Count a reset that the task would not have made. `cut_short` says that an episode was under way."""
        if self._model is not None:
            self._problem.irregular_resets += self._model.is_irregular_start(position.state) or cut_short

    def observe_arrival(self, env_index: int, obs: Any, info: Info, position: Position) -> None:
        """Compare a state just reached with the task's model."""
        model = self._model
        problem = self._problem
        task = problem.task
        if model is None or (self.tables is None and not isinstance(task, LinearQuadraticTask)):
            return
        has_own_features = problem.encoder.features is not None
        if mismatch := model.arrival_mismatch(env_index, obs, info, position):
            self._drop_task(mismatch)
        elif has_own_features and isinstance(task, LinearQuadraticTask) and not is_quadratic(task, obs, position.x):
            problem.drop_task(NOT_QUADRATIC)
        elif not model.follows_behavior(env_index, position):
            problem.no_fixed_point = OTHER_BEHAVIOR

    def observe_step(
        self, env_index: int, position: Position, action: Any, info: Info, terminated: bool, step_signals: Array
    ) -> None:
        """Compare a step with the task's model. `action` is an index if it is `Discrete`, and otherwise an array."""
        model = self._model
        if model and (mismatch := model.step_mismatch(env_index, position, action, info, terminated, step_signals)):
            self._drop_task(mismatch)

    def _drop_task(self, mismatch: str) -> None:
        if self._model is None:
            return
        self._model = self.tables = None
        reason = f"a wrapper in {self._env_name} changes {mismatch}, so the task's exact solutions don't apply"
        if mismatch == "the observations":
            reason += ". Put that wrapper outside the learner, or pass features="
        self._problem.drop_task(reason)

    def compare_records(self, steps: Sequence[ReceivedStep]) -> None:
        """Compare the steps that reached the learner with the records of the layer that wrote `info`."""
        changes = self.records.changes(steps)
        if step_records.ACTIONS in changes:
            self._drop_task("the actions")
            self.warn_changed_actions()
        for change in sorted(changes - {step_records.ACTIONS}):
            merges = change == step_records.STEPS
            effect = "merges steps, and info describes only the last" if merges else "changes the reward"
            self._warn(
                WrapperWarning,
                f"a wrapper in {self._env_name} {effect}. The cumulants and discounts come from beneath it, so the "
                "predictions don't follow. Put it inside PredictionWrapper.",
            )

    def warn_changed_actions(self) -> None:
        """Say that the env took another action than the one that it was given."""
        self._warn(
            BehaviorMismatchWarning,
            f"info describes another action than the one passed in, so an inner wrapper in {self._env_name} changes "
            "the actions, and ρ is wrong. Put it inside PredictionWrapper.",
        )

    def test_action(self, env_index: int, position: Position, index: int) -> None:
        """Gather evidence on whether `Discrete` actions, such as the one at `index`, follow the behavior policy."""
        if self.is_env_checker or BehaviorMismatchWarning in self._warned:
            return
        previous = self._last_actions.get(env_index, 0)
        self._last_actions[env_index] = index
        if self._problem.mismatch.rejects(position.behavior, index, position.state, previous):
            assert isinstance(self.actions, range)
            impossible = f"action {self.actions[index]} has probability 0"
            self._warn_mismatch(_NOT_FOLLOWED if position.behavior[index] else impossible)

    def test_draw(self, behavior: BoundDistribution, point: Array, log_prob: float) -> None:
        """Gather evidence on whether array actions, such as `point` with its log density, follow `behavior`."""
        if self.is_env_checker or BehaviorMismatchWarning in self._warned:
            return
        if self._problem.mismatch.rank_test.rejects(behavior, point, log_prob):
            self._problem.ratios.silenced = True  # it would only say the same less clearly
            impossible = f"{behavior!r:.100} never takes the action {point}"
            self._warn_mismatch(_NOT_FOLLOWED if log_prob > -math.inf else impossible)

    def test_choice(self, policy: list[float] | BoundDistribution, action: Any) -> None:
        """Gather evidence on whether an agent really draws its actions from `policy`. Call it for one env only."""
        if BehaviorMismatchWarning not in self._warned and self._problem.mismatch.rejects_choice(policy, action):
            self._warn_mismatch(_NOT_FOLLOWED)

    def _warn_mismatch(self, evidence: str) -> None:
        how_to_sample = 'info["behavior_policy"].sample(rng)'
        if isinstance(self.actions, range):
            how_to_sample = 'env.action_space.sample(probability=info["behavior_policy"])'
        self._warn(
            BehaviorMismatchWarning,
            f"actions are not being drawn from the stated behavior policy: {evidence}. Every ρ is then wrong. "
            f"Pick actions with {how_to_sample}, or give the learner "
            "behavior=, a function from the observation to the policy that you really use. "
            "With Stable-Baselines3, use offpol_agents.sb3.PredictionCallback.",
        )

    def check_coverage(self, position: Position) -> None:
        """Warn if a target policy takes a `Discrete` action that the behavior never takes in this state."""
        if 0.0 in position.behavior and CoverageWarning not in self._warned:
            is_uncovered = uncovered(position.targets, np.array(position.behavior), math.inf)
            if is_uncovered.any():
                self.warn_uncovered(int(is_uncovered.argmax()), "never takes")

    def warn_uncovered(self, k: int, how: str) -> None:
        """Say that the behavior does not cover prediction `k`. `how` is a verb phrase, such as "never takes"."""
        self._warn(
            CoverageWarning,
            f"the behavior does not cover the target policy of {signals.label(self._problem.names, k)}: it {how} an "
            "action that the target takes, so the prediction will be wrong. Keep the behavior exploring.",
        )

    def probe_coverage(self, position: Position, behavior: BoundDistribution) -> None:
        """Now and then, draw array actions from the target policies, to see whether the behavior covers them."""
        if not self.is_env_checker and self._probe.due():
            problem = self._problem
            for category, message in self._probe.findings(behavior, position.targets, position.interest, problem.names):
                problem.ratios.silenced = True
                self._warn(category, message)

    def observe_ratios(self, step_signals: Array) -> None:
        """Take in ratios of densities, which no vector of probabilities vouches for."""
        problem = self._problem
        problem.ratios.observe(step_signals, problem.learner_name, problem.names)

    def _warn(self, category: type[Warning], message: str) -> None:
        if category not in self._warned:
            self._warned.add(category)
            user_warnings.warn(f"{self._problem.learner_name}: {message}", category)
