"""Compare what reaches a learner with what its task's tables say must happen."""

from typing import Any, NamedTuple

import numpy as np

from offpol_agents import signals
from offpol_agents.core.problem import Position
from offpol_agents.diagnostics.mismatch import MismatchTest
from offpol_agents.sources.info_fields import Info, close, state_of
from offpol_gym.checks import Array
from offpol_gym.tabular.task import TabularTask

_KEPT = 10_000  # moves whose lines are kept


class _Line(NamedTuple):
    raw: tuple[Any, ...]  # what the task's own env emits
    checked: Any  # the same, as a learner takes it


def _raw_arrival(obs: Any, info: Info) -> tuple[Any, ...]:
    arrays = obs, info["behavior_policy"], info["target_policies"], info["interest"]
    return tuple(map(np.ndarray.tobytes, arrays))


def _raw_step(info: Info, terminated: bool) -> tuple[Any, ...]:
    arrays = info["target_probs"], info["rho"], info["cumulants"], info["discounts"]
    return (terminated, float(info["behavior_prob"]), *map(np.ndarray.tobytes, arrays))


class TabularModelCheck:
    """The tables are already checked, so what equals them exactly needs no other check. That is the quick way.

    Anything else is checked in full, and then goes to an `objection` method, which allows for rounding.
    """

    def __init__(self, task: TabularTask) -> None:
        self._task = task
        self._arrivals: dict[int, _Line] = {}
        self._moves: dict[tuple[int, int, int], list[_Line]] = {}
        self._starts, self._start_test = task.start.tolist(), MismatchTest()

    def exact_arrival(self, obs: Any, info: Info) -> Position | None:
        try:
            line = self._arrivals.get(info["state"]) or self._arrival(info["state"])
            return line.checked if _raw_arrival(obs, info) == line.raw else None
        except (LookupError, TypeError):
            return None

    def exact_step(self, state: int, action: int, info: Info, terminated: bool) -> Array | None:
        try:
            move, raw = (state, action, info["state"]), _raw_step(info, terminated)
            for line in self._moves.get(move) or self._outcomes(*move):
                if line.raw == raw:
                    return line.checked
        except (LookupError, TypeError, ValueError):
            pass
        return None

    def arrival_mismatch(self, env_index: int, obs: Any, info: Info, position: Position) -> str | None:
        """What a wrapper has changed, if anything. The behaviour may differ: the true values don't depend on it."""
        task, state = self._task, state_of(info)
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
        state = position.state
        following = state_of(info)
        lines = [] if following is None else self._outcomes(state, action, following)
        if not lines:
            return "the actions, or where they lead"
        if terminated != (following == self._task.num_states):
            return "when episodes terminate"
        rows = [signals.REWARD, signals.DISCOUNT, signals.PI]
        if not any(close(step_signals[rows], line.checked[rows]) for line in lines):
            return "the actions, cumulants or discounts"
        return None

    def follows_behavior(self, env_index: int, position: Position) -> bool:
        return close(position.behavior, self._task.behavior[position.state], 1e-4)

    def is_irregular_start(self, state: int) -> bool:
        """Whether episodes are not starting as the task's do."""
        return self._start_test.rejects(self._starts, state, 0)

    def _arrival(self, state: int) -> _Line:
        task = self._task
        if state < 0:
            raise IndexError(state)
        x, targets, interest = task.features[state].copy(), task.targets[:, state], task.interest[:, state]
        info = {"behavior_policy": task.behavior[state], "target_policies": targets, "interest": interest}
        position = Position(x, interest, task.behavior[state].tolist(), targets, int(state))
        self._arrivals[state] = _Line(_raw_arrival(x, info), position)
        return self._arrivals[state]

    def _outcomes(self, state: int, action: int, following: int) -> list[_Line]:
        task, lines = self._task, []
        b, terminated = float(task.behavior[state, action]), following == task.num_states
        possible = (task.next_states[state, action] == following) & (task.outcome_probs[state, action] > 0)
        for outcome in np.flatnonzero(possible):
            given = {
                "target_probs": task.targets[:, state, action],
                "cumulants": task.cumulants[:, state, action, outcome],
                "discounts": task.discounts[:, state, action, outcome],
                "interest": task.interest[:, state],
            }
            raw = _raw_step({**given, "behavior_prob": b, "rho": task.rho[:, state, action]}, terminated)
            lines.append(_Line(raw, signals.table(given, b, terminated, task.num_predictions, None)))
        if len(self._moves) < _KEPT:
            self._moves[state, action, following] = lines
        return lines
