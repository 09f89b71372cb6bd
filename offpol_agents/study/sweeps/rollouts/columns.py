"""A learner's core in which each setting has columns of its own, as each prediction does."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.method import Method
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.stepper import COMPILE_WORK, Stepper
from offpol_agents.engine import switch
from offpol_agents.engine.graph.tracing import Body, Program
from offpol_agents.rules import Params
from offpol_agents.rules.base import layout_of
from offpol_gym.checks import Array

Settings = Sequence[Mapping[str, Any]]
_OPEN = 1  # stands for a parameter that differs among the columns: proofs rely only on floats and on a λ of 0


def _field(parameter: str) -> str:
    return f"parameter {parameter}"


def _with_parameters_as_state(program: Program) -> Program:
    """A kernel reads one value of a parameter for all columns, but a number of the state for each."""
    nodes, outputs = list(program.general.nodes), list(program.general.outputs)
    for index, node in enumerate(nodes):
        if node.op == "input" and node.value.startswith("p."):
            name = _field(node.value.removeprefix("p."))
            nodes[index] = node._replace(value=f"s.{name}")
            outputs.append((name, index))
    return program._replace(general=Body(tuple(nodes), tuple(outputs)))


class _Stepper(Stepper):
    def __init__(self, method: Method, program: Program | None, settings: Settings, count: int) -> None:
        first = settings[0]
        shared = {name: value if all(s[name] == value for s in settings) else _OPEN for name, value in first.items()}
        super().__init__(method, shared)
        numbers = [name for name, value in first.items() if not isinstance(value, str)]
        self.columns = {name: np.repeat([float(s[name]) for s in settings], count) for name in numbers}
        self._namespace = Params(**{**first, **{name: column[:, None] for name, column in self.columns.items()}})
        self._numbers = np.zeros(0)
        self._program = None if program is None or switch.compiling_is_off() else _with_parameters_as_state(program)
        self.kept = layout_of(method.rule).fields
        if self._program is not None:
            self.kept = tuple(name for name, _ in self._program.general.outputs)

    def step(self, memory: Any, stream: Any, frame: Any, now: Array, alpha: float | None, steps: int) -> bool:
        """Compiled from the first step, since every run uses the kernel again."""
        return super().step(memory, stream, frame, now, alpha, COMPILE_WORK)


class _Unwatched:
    """In place of the check for impossible predictions: a sweep expects bad settings, and scores them."""

    def observe(self, *_: Any) -> bool:
        return False

    def audit(self, *_: Any) -> None:
        pass


class Columns(LinearModel):
    """Column s × K + k is prediction k under setting s. With no `program`, the rule runs on NumPy."""

    def __init__(self, method: Method, program: Program | None, settings: Settings, count: int) -> None:
        params = method.parameters({name: settings[0].get(name) for name in method.defaults}, None)
        super().__init__(method, params, PredictionProblem(method.name))
        self.stepper = stepper = _Stepper(method, program, settings, count)
        self._columns, self._settings, self._count = stepper.columns, len(settings), count

    def begin(self, size: int, initial: Array | None) -> None:
        self._initial = None if initial is None else np.tile(initial, (self._settings, 1))
        self.problem.set_shape(self, self._settings * self._count, size)
        self.value_bounds = _Unwatched()  # type: ignore[assignment]
        for name, column in self._columns.items():
            self.store.table(_field(name))[0] = column

    def diverged(self) -> Any:
        """For each setting, whether any of its predictions has."""
        return self.store.diverged.reshape(self._settings, self._count).any(1)

    def mark_diverged(self, lost: Any) -> None:
        if (fresh := lost & ~self.store.diverged).any():
            self.store.mark_diverged(fresh)
