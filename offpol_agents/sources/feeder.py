"""Turn an env's steps and their `info` into transitions, and give those to a model."""

import math
from copy import deepcopy
from typing import Any, NamedTuple

from gymnasium import spaces

from offpol_agents import signals
from offpol_agents.core.online_model import TransitionSink
from offpol_agents.core.problem import Position, PredictionProblem
from offpol_agents.features import Features, Vector, default_features
from offpol_agents.sources.consistency.checks import OTHER_BEHAVIOR, ConsistencyChecks
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.info_fields import Info
from offpol_agents.sources.info_parsers import ArrayParser, DiscreteParser
from offpol_gym.checks import Array
from offpol_gym.predictions.policies import Policy, evaluate
from offpol_gym.tasks import Task

_TIME_LIMIT = "a time limit changes how often states are visited, and so moves the fixed point"


class FedTransition(NamedTuple):
    """A transition, as the model was given it."""

    x: Vector
    x_next: Vector | None
    signals: Array


class EnvProblem(NamedTuple):
    """What an env says about its prediction problem. The fields are arguments of `Learner` and `PredictionProblem`."""

    features: Features | None
    task: Task | None
    prediction_names: tuple[str, ...] | None

    @classmethod
    def of(cls, env: EnvHandle, features: Features | None) -> "EnvProblem":
        """Ask the env. Without `features`, the default for its observation space is used."""
        task = env.task()
        if task is not None and env.observation_space.shape != task.features.shape[1:]:
            task = None  # a wrapper has changed the observations
        if features is None:
            features = default_features(env.observation_space)
        return cls(features, task, env.prediction_names())


class TransitionFeeder:
    """Feeds a model from envs that follow the `info` contract. Every source that has an env learns through this.

    A source calls `begin` when an episode starts, and `advance` after each step. Straight after its envs step, it also
    calls `checks.compare_records` whenever `checks.records.due` says so.

    Args:
        model: takes the transitions. Each env is one of its streams.
        problem: the model's predictions and features.
        env: the envs.
        behavior: the policy that really picks the actions, in place of the one in `info`.

    Attributes:
        checks: the checks that the steps agree with the task and with `info`.
    """

    def __init__(
        self, model: TransitionSink, problem: PredictionProblem, env: EnvHandle, behavior: Policy | None = None
    ) -> None:
        self.model = model
        self.problem = problem
        self.checks = ConsistencyChecks(problem, env)
        parser_type = DiscreteParser if isinstance(env.action_space, spaces.Discrete) else ArrayParser
        self._parser: DiscreteParser | ArrayParser = parser_type(problem, env, self.checks, behavior)
        self.behavior = self._parser.behavior
        self._behavior_varies = callable(self.behavior)
        self._has_densities = parser_type is ArrayParser
        self._arrivals: dict[int, tuple[Position, Any]] = {}  # with their observations, if the behavior varies

        space = env.observation_space
        encoder = problem.encoder
        encoder.space = space
        encoder.shape = space.shape
        size = math.prod(space.shape or ()) if encoder.features is None else getattr(encoder.features, "size", None)
        if problem.shape is None and problem.names and isinstance(size, int):
            problem.set_shape(model, len(problem.names), size)
        if behavior is not None:
            problem.no_fixed_point = OTHER_BEHAVIOR
        elif env.has_time_limit():
            problem.no_fixed_point = _TIME_LIMIT

    def begin(self, env_index: int, obs: Any, info: Info, seeded: bool = False) -> None:
        """Start an episode.

        Args:
            env_index: which env it is in.
            obs: its first observation.
            info: what came with that.
            seeded: the reset had a seed. That begins a new run, so it is no sign of how episodes go.
        """
        problem = self.problem
        cut_short = problem.positions.pop(env_index, None) is not None and env_index not in problem.unstarted
        self.model.reset(env_index)
        position = problem.positions[env_index] = self._arrive(env_index, obs, info)
        problem.unstarted.add(env_index)
        if not seeded:
            self.checks.observe_reset(position, cut_short)

    def advance(
        self,
        env_index: int,
        action: Any,
        obs: Any,
        terminated: bool,
        truncated: bool,
        info: Info,
        chosen_with: Any = None,
    ) -> FedTransition | None:
        """Learn from a step.

        Args:
            env_index: which env took it.
            action: what was passed to the env.
            obs, terminated, truncated, info: what the env returned.
            chosen_with: the behavior that really chose the action, which overrides the one in `info`. For a
                `Discrete` action it is that action's probability, and otherwise the whole distribution.

        Returns:
            The transition, or None if the step came from no known state, as an autoreset step does.
        """
        problem = self.problem
        position = problem.positions.pop(env_index, None)
        if position is None:
            if not (terminated or truncated):
                self.begin(env_index, obs, info)
            return None
        if self._behavior_varies and chosen_with is None:
            position = self._with_latest_behavior(env_index, position)

        step_signals = self._parser.signals(env_index, position, action, info, terminated, chosen_with)
        next_position = None if terminated else self._arrive(env_index, obs, info)
        if position.lam is not None:
            lam_next = 0.0 if next_position is None else next_position.lam or 0.0
            step_signals = signals.with_lams(step_signals, position.lam, lam_next)
        x_next = None if next_position is None else next_position.x
        self.model.learn(env_index, position.x, x_next, step_signals)
        if self._has_densities:
            self.checks.observe_ratios(step_signals)

        problem.unstarted.discard(env_index)
        if next_position is not None and not truncated:
            problem.positions[env_index] = next_position
        if truncated and not terminated:
            problem.no_fixed_point = problem.no_fixed_point or _TIME_LIMIT
        if chosen_with is not None:
            problem.no_fixed_point = OTHER_BEHAVIOR
        return FedTransition(position.x, x_next, step_signals)

    def in_episode(self, env_index: int) -> bool:
        """Whether an env is in a known state, so that its next step can be learned from."""
        return env_index in self.problem.positions

    def abandon(self, env_index: int) -> None:
        """Forget an env's episode, because it has taken steps that were not seen."""
        self.problem.positions.pop(env_index, None)
        self.model.reset(env_index)

    def _arrive(self, env_index: int, obs: Any, info: Info) -> Position:
        problem = self.problem
        behavior = self._behavior_at(obs) if self._behavior_varies else self.behavior
        position = self._parser.position(env_index, obs, info, behavior)
        if problem.shape is None:
            problem.set_shape(self.model, len(position.interest), len(position.x))
        if problem.lam is not None:
            position = position._replace(lam=problem.lam_at(obs))
        if self._behavior_varies:
            self._arrivals[env_index] = position, deepcopy(obs)
        return position

    def _behavior_at(self, obs: Any) -> Any:
        return self._parser.checked_behavior(evaluate("behavior", self.behavior, obs))

    def _with_latest_behavior(self, env_index: int, position: Position) -> Position:
        """Call `behavior` again, because the agent may have trained between arriving and choosing."""
        arrival, obs = self._arrivals.get(env_index, (None, None))
        if arrival is not position:  # a position from a file has no observation
            return position
        return position._replace(behavior=self._behavior_at(obs))
