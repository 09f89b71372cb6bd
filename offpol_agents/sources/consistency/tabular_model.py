"""Compare the steps that reach a learner with the tables of its task."""

from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.sources.info_fields import Info, close, state_of
from offpol_gym.checks import Array
from offpol_gym.tabular.task import TabularTask

_MAX_CACHED_TRANSITIONS = 10_000

_Key = tuple[bytes | float, ...]  # equal only if everything in it is equal, bit for bit


class _ExpectedArrival(NamedTuple):
    """A state, according to the tables."""

    key: _Key  # of what the task's own env emits there
    position: Position


class _ExpectedStep(NamedTuple):
    """One outcome of an action, according to the tables."""

    key: _Key  # of what the task's own env emits for it
    signals: Array


class TabularModelCheck:
    """The `ModelCheck` of a `TabularTask`, and the fast path for parsing `info`.

    The tables were validated when the task was made, so input that equals them exactly needs no other check.
    `exact_arrival` and `exact_step` recognise such input, and return it ready parsed from a cache. Any other input is
    validated in full by the parser, and then goes to `arrival_mismatch` or `step_mismatch`, which allow for rounding.
    """

    def __init__(self, task: TabularTask) -> None:
        self._task = task
        self._arrivals: dict[int, _ExpectedArrival] = {}  # by state
        self._steps: dict[tuple[int, int, int], list[_ExpectedStep]] = {}  # by state, action and next state
        self._start_probs = task.start.tolist()
        self._start_test = MismatchTest()

    def exact_arrival(self, obs: Any, info: Info) -> Position | None:
        """The state just reached, if `obs` and `info` are exactly what the task's own env emits. Otherwise None."""
        try:
            expected = self._arrivals.get(info["state"]) or self._expected_arrival(info["state"])
            return expected.position if _arrival_key(obs, info) == expected.key else None
        except (LookupError, TypeError):
            return None

    def exact_step(self, state: int, action: int, info: Info, terminated: bool) -> Array | None:
        """The signals of a step, if its results are exactly what the task's own env can emit. Otherwise None.

        Args:
            state: the state that the step left.
            action: the index of the action.
            info, terminated: what the env returned.
        """
        try:
            transition = (state, action, info["state"])
            key = _step_key(info, terminated)
            for expected in self._steps.get(transition) or self._expected_steps(*transition):
                if expected.key == key:
                    return expected.signals
        except (LookupError, TypeError, ValueError):
            pass
        return None

    def arrival_mismatch(self, env_index: int, obs: Any, info: Info, position: Position) -> str | None:
        """Name what differs from the tables in a state just reached, or return None."""
        task = self._task
        state = state_of(info)
        if state is None or not 0 <= state < task.num_states:
            return 'info["state"]'
        if not close(obs, task.features[state]):
            return "the observations"
        if not (close(position.targets, task.targets[:, state]) and close(position.interest, task.interest[:, state])):
            return "the target policies or the interest"
        return None

    def step_mismatch(
        self, env_index: int, position: Position, action: int, info: Info, terminated: bool, step_signals: Array
    ) -> str | None:
        """Name what differs from the tables in the step out of `position`, or return None."""
        next_state = state_of(info)
        candidates = [] if next_state is None else self._expected_steps(position.state, action, next_state)
        if not candidates:
            return "the actions, or where they lead"
        if terminated != (next_state == self._task.num_states):
            return "when episodes terminate"
        rows = [signals.REWARD, signals.DISCOUNT, signals.PI]
        if not any(close(step_signals[rows], expected.signals[rows]) for expected in candidates):
            return "the actions, cumulants or discounts"
        return None

    def follows_behavior(self, env_index: int, position: Position) -> bool:
        """Whether the behavior policy in this state is the task's."""
        return close(position.behavior, self._task.behavior[position.state], 1e-4)

    def is_irregular_start(self, state: int) -> bool:
        """Take in an episode's first state, and say whether the starts so far reject the task's start distribution."""
        return self._start_test.rejects(self._start_probs, state, 0)

    def _expected_arrival(self, state: int) -> _ExpectedArrival:
        """Read a state from the tables, and cache it."""
        task = self._task
        if state < 0:  # NumPy would count from the end
            raise IndexError(state)
        x = task.features[state].copy()
        targets = task.targets[:, state]
        interest = task.interest[:, state]
        info = {"behavior_policy": task.behavior[state], "target_policies": targets, "interest": interest}
        position = Position(x, interest, task.behavior[state].tolist(), targets, int(state))
        self._arrivals[state] = _ExpectedArrival(_arrival_key(x, info), position)
        return self._arrivals[state]

    def _expected_steps(self, state: int, action: int, next_state: int) -> list[_ExpectedStep]:
        """Read from the tables every outcome of `action` that leads to `next_state`, and cache them."""
        task = self._task
        b = float(task.behavior[state, action])
        terminated = next_state == task.num_states  # the terminal state is numbered after all the others
        is_possible = (task.next_states[state, action] == next_state) & (task.outcome_probs[state, action] > 0)
        steps = []
        for outcome in np.flatnonzero(is_possible):
            values = {
                "target_probs": task.targets[:, state, action],
                "cumulants": task.cumulants[:, state, action, outcome],
                "discounts": task.discounts[:, state, action, outcome],
                "interest": task.interest[:, state],
            }
            key = _step_key({**values, "behavior_prob": b, "rho": task.rho[:, state, action]}, terminated)
            steps.append(
                _ExpectedStep(key, signals.from_probabilities(values, b, terminated, task.num_predictions, None))
            )
        if len(self._steps) < _MAX_CACHED_TRANSITIONS:
            self._steps[state, action, next_state] = steps
        return steps


def _arrival_key(obs: Any, info: Info) -> _Key:
    arrays = (obs, info["behavior_policy"], info["target_policies"], info["interest"])
    return tuple(map(np.ndarray.tobytes, arrays))


def _step_key(info: Info, terminated: bool) -> _Key:
    arrays = (info["target_probs"], info["rho"], info["cumulants"], info["discounts"])
    return (terminated, float(info["behavior_prob"]), *map(np.ndarray.tobytes, arrays))
