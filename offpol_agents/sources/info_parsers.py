"""Check what `info` says about a state or a step, and put it in the form that a model takes.

There is a parser for each kind of action. Both pass what they find to the `ConsistencyChecks`.
"""

import math
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position, PredictionProblem
from offpol_agents.sources.consistency.checks import ConsistencyChecks
from offpol_agents.sources.env_handle import EnvHandle
from offpol_agents.sources.info_fields import Info, close, require, state_of
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.contract import ARRIVAL_KEYS, STEP_KEYS
from offpol_gym.distributions import Actions, BoundDistribution, Targets, bind_policy, log_space
from offpol_gym.predictions.policies import Policy, action_probabilities, importance_ratios


class DiscreteParser:
    """For `Discrete` actions, whose policies are vectors of probabilities.

    Args:
        problem: the predictions and features.
        env: the envs.
        consistency: their checks.
        behavior: the user's policy in place of the one in `info`, or None.

    Attributes:
        behavior: that policy, checked unless it is a function.
    """

    def __init__(
        self, problem: PredictionProblem, env: EnvHandle, consistency: ConsistencyChecks, behavior: Policy | None
    ) -> None:
        assert isinstance(consistency.actions, range)
        self._problem = problem
        self._consistency = consistency
        self._actions = consistency.actions
        self.behavior: Any = behavior if behavior is None or callable(behavior) else self.checked_behavior(behavior)

    def checked_behavior(self, policy: Policy) -> list[float]:
        """One state's behavior policy, in the form that a `Position` holds."""
        return action_probabilities("behavior", policy, None, len(self._actions)).tolist()

    def position(self, env_index: int, obs: Any, info: Info, behavior: list[float] | None) -> Position:
        """The state that an env has just reached. `behavior` replaces the stated policy, unless it is None."""
        tables = self._consistency.tables
        position = None if tables is None else tables.exact_arrival(obs, info)
        if position is None:
            return self._checked_position(env_index, obs, info, behavior)
        if self._problem.encoder.features is not None:
            position = position._replace(x=self._problem.encode(obs))
        if behavior is not None:
            position = position._replace(behavior=behavior)
            self._consistency.check_coverage(position)
        return position

    def _checked_position(self, env_index: int, obs: Any, info: Info, behavior: list[float] | None) -> Position:
        require(info, ARRIVAL_KEYS)
        targets = _target_table(info, _prediction_count(self._problem, info), len(self._actions))
        if behavior is None:
            behavior = checks.distribution("behavior_policy", info["behavior_policy"], len(self._actions)).tolist()
        position = _position(self._problem, obs, info, behavior, targets)
        self._consistency.observe_arrival(env_index, obs, info, position)
        self._consistency.check_coverage(position)
        return position

    def signals(
        self, env_index: int, position: Position, action: Any, info: Info, terminated: bool, chosen_with: float | None
    ) -> Array:
        """The signals of the step out of `position`. The arguments are as for `TransitionFeeder.advance`."""
        consistency = self._consistency
        index = checks.action_index(action, self._actions)
        b = chosen_with
        if b is None and self.behavior is not None:
            b = position.behavior[index]
        tables = consistency.tables
        step_signals = None if tables is None else tables.exact_step(position.state, index, info, terminated)
        if step_signals is None:
            step_signals = self._checked_signals(position, info, terminated, b)
            consistency.observe_step(env_index, position, index, info, terminated, step_signals)
            if not _describes_action(step_signals, position, index, with_behavior=b is None):
                consistency.warn_changed_actions()
        elif b is not None:
            step_signals = signals.set_behavior_prob(step_signals.copy(), b)
        if chosen_with is None:
            consistency.test_action(env_index, position, index)
        return step_signals

    def _checked_signals(self, position: Position, info: Info, terminated: bool, b: float | None) -> Array:
        """`b` replaces the stated behavior probability, unless it is None."""
        require(info, STEP_KEYS)
        count = len(position.interest)
        values = {name: info[name] for name in ("target_probs", "discounts", "cumulants")}
        values["interest"] = position.interest
        if b is not None:
            return signals.from_probabilities(values, b, terminated, count, self._problem.names)
        b = checks.number("behavior_prob (a probability, not its log)", info["behavior_prob"], 0, 1)
        step_signals = signals.from_probabilities(values, b, terminated, count, self._problem.names)
        stated = checks.array("rho", info["rho"])
        expected = importance_ratios(step_signals[signals.PI], b)
        if not close(stated, expected, 1e-4):
            raise ValueError(f"rho must be target_probs / behavior_prob, which is {expected}, got {stated}")
        return step_signals


class ArrayParser:
    """For `Box`, `MultiDiscrete` and `MultiBinary` actions, whose policies are distributions.

    Its arguments and attributes are those of `DiscreteParser`.
    """

    def __init__(
        self, problem: PredictionProblem, env: EnvHandle, consistency: ConsistencyChecks, behavior: Policy | None
    ) -> None:
        assert isinstance(consistency.actions, Actions)
        self._problem = problem
        self._env_name = env.name
        self._consistency = consistency
        self._actions = consistency.actions
        self.behavior: Any = behavior if behavior is None or callable(behavior) else self.checked_behavior(behavior)

    def checked_behavior(self, policy: Policy) -> BoundDistribution:
        """One state's behavior policy, in the form that a `Position` holds."""
        return bind_policy("behavior", policy, self._actions)

    def position(self, env_index: int, obs: Any, info: Info, behavior: BoundDistribution | None) -> Position:
        """The state that an env has just reached. `behavior` replaces the stated policy, unless it is None."""
        require(info, ARRIVAL_KEYS)
        targets = Targets.of("target_policies", info["target_policies"], self._actions)
        if targets.actions != self._actions:
            raise ValueError(
                f"the policies in info are for {targets.actions}, but a wrapper in {self._env_name} makes the actions "
                f"{self._actions}, so ρ would be wrong. Put it inside PredictionWrapper, or outside the learner"
            )
        self._actions = targets.actions  # the same object is then recognised at once
        count = _prediction_count(self._problem, info)
        if len(targets) != count:
            raise ValueError(f"target_policies must hold {count} distributions, got {len(targets)}")
        behavior = behavior or bind_policy("behavior_policy", info["behavior_policy"], self._actions)
        position = _position(self._problem, obs, info, behavior, targets)
        self._consistency.observe_arrival(env_index, obs, info, position)
        return position

    def signals(
        self,
        env_index: int,
        position: Position,
        action: Any,
        info: Info,
        terminated: bool,
        chosen_with: BoundDistribution | None,
    ) -> Array:
        """The signals of the step out of `position`. The arguments are as for `TransitionFeeder.advance`."""
        require(info, STEP_KEYS)
        consistency = self._consistency
        behavior = chosen_with or position.behavior or self._behavior_after_load()
        taken = self._actions.point(action)
        point = taken if behavior is None else behavior.settled(taken)
        log_b = float(_stated_log(info, "behavior_prob") if behavior is None else behavior.log_at(point))
        log_pi = _stated_log(info, "target_probs") if position.targets is None else position.targets.log_at(point)
        rho = log_space.ratios_from_logs(log_pi, log_b)
        if chosen_with is None and self.behavior is None and not close(info["rho"], rho, 1e-3):
            consistency.warn_changed_actions()

        values = {
            "interest": position.interest,
            "cumulants": info["cumulants"],
            "discounts": info["discounts"],
            "rho": rho if log_b > -math.inf else 0.0,  # for an impossible action
        }
        step_signals = signals.from_ratios(values, terminated, len(position.interest), self._problem.names)
        if not self._actions.continuous:
            step_signals[signals.PI] = np.exp(log_pi)
            step_signals[signals.B] = math.exp(log_b)

        if position.targets:  # a position from a file has no policies or state to compare with
            consistency.observe_step(env_index, position, taken, info, terminated, step_signals)
            if behavior:
                # The envs of a vector env may share their noise, so only one of them is evidence.
                if env_index == 0 and chosen_with is None:
                    consistency.test_draw(behavior, point, log_b)
                consistency.probe_coverage(position, behavior)
        return step_signals

    def _behavior_after_load(self) -> BoundDistribution | None:
        """A file holds no distributions. None stands for the one in `info`."""
        if callable(self.behavior):
            raise ValueError(
                "this learner was loaded in mid-episode, and behavior= needs an observation that it has not seen. "
                "Call reset() first, or give behavior= to PredictionWrapper instead"
            )
        return self.behavior


def _position(problem: PredictionProblem, obs: Any, info: Info, behavior: object, targets: object) -> Position:
    """The state just reached, given its checked policies."""
    x = problem.encode(obs)
    interest = signals.checked_input("interest", info["interest"], _prediction_count(problem, info), problem.names)
    state = state_of(info)
    if state is None:
        state = int(obs) if isinstance(obs, int | np.integer) else 0
    return Position(x, interest, behavior, targets, state)


def _prediction_count(problem: PredictionProblem, info: Info) -> int:
    return problem.shape[0] if problem.shape else max(1, np.size(info["interest"]))


def _target_table(info: Info, count: int, actions: int) -> Array:
    """The checked (K, A) probabilities of the target policies."""
    targets = checks.array("target_policies", info["target_policies"])
    if targets.shape[-1:] != (actions,) or not targets.size or not checks.within(targets, 0, math.inf):
        raise ValueError(f"target_policies must hold {actions} probabilities a row, not NaN or logs, got {targets}")
    if targets.size != count * actions:
        raise ValueError(f"target_policies must have shape ({count}, {actions}), got {targets.shape}")
    return targets.reshape(count, actions)


def _describes_action(step_signals: Array, position: Position, index: int, with_behavior: bool) -> bool:
    """Whether a step's probabilities are those that the state's policies give to the action at `index`."""
    if with_behavior and not math.isclose(step_signals.item(signals.B, 0), position.behavior[index], rel_tol=1e-4):
        return False
    return close(step_signals[signals.PI], position.targets[:, index], 1e-4)


@np.errstate(divide="ignore")
def _stated_log(info: Info, key: str) -> Array:
    return np.log(checks.finite_array(key, info[key]))
