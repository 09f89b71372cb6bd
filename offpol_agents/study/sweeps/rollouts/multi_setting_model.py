"""Learn under many parameter settings at once, by giving each setting its own columns in one linear model."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.method import Method
from offpol_agents.core.problem import PredictionProblem
from offpol_agents.core.stepper import COMPILE_WORK, Stepper
from offpol_agents.core.trace_store import Frame, Stream
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.value_bounds import ValueBounds
from offpol_agents.engine.graph.tracing import Body, Program
from offpol_agents.features import Vector
from offpol_agents.rules import Params
from offpol_agents.rules.base import layout_of
from offpol_gym.checks import Array

Settings = Sequence[Mapping[str, Any]]  # each one has a value for every parameter of the rule

# A placeholder for a parameter that differs among the settings. It is a nonzero int, since the analyses of a rule's
# graph assume a parameter's value only if it is a float, or a λ of 0.
_VARIES = 1


class MultiSettingModel(LinearModel):
    """A `LinearModel` in which column s × K + k is prediction k under setting s. Call `initialize` before learning.

    It does not warn of divergence or of impossible values, since a sweep expects bad settings and scores them.

    Args:
        method: the rule.
        program: its graph, to compile. With None the rule runs on NumPy.
        settings: the parameter settings, which must share their text options.
        count: K, the number of predictions.
    """

    def __init__(self, method: Method, program: Program | None, settings: Settings, count: int) -> None:
        params = method.parameters({name: settings[0].get(name) for name in method.defaults}, None)
        super().__init__(method, params, PredictionProblem(method.name))
        stepper = _MultiSettingStepper(method, program, settings, count)
        self.stepper = stepper
        self._params_by_column = stepper.params_by_column
        self._num_settings = len(settings)
        self._num_predictions = count

    def initialize(self, size: int, initial_weights: Array | None) -> None:
        """Allocate for `size` features. Every setting starts from the same (K, d) weights, or from zeros."""
        num_columns = self._num_settings * self._num_predictions
        self._initial = None if initial_weights is None else np.tile(initial_weights, (self._num_settings, 1))
        self.problem.set_shape(self, num_columns, size)
        self.value_bounds = _DisabledValueBounds(self.method.name, num_columns, None)
        for name, values in self._params_by_column.items():
            self.store.table(_state_field(name))[0] = values

    def diverged_settings(self) -> NDArray[np.bool_]:
        """For each setting, whether any of its predictions has diverged."""
        return np.any(self.store.diverged.reshape(self._num_settings, self._num_predictions), axis=1)

    def mark_diverged(self, diverged: NDArray[np.bool_]) -> None:
        """Give up on these columns, with no warning."""
        newly_diverged = diverged & ~self.store.diverged
        if newly_diverged.any():
            self.store.mark_diverged(newly_diverged)


class _DisabledValueBounds(ValueBounds):
    """A `ValueBounds` that records no steps, so that no check is ever due."""

    def observe(self, x: Vector, step_signals: Array) -> bool:
        return False


class _MultiSettingStepper(Stepper):
    """A `Stepper` whose numeric parameters have a value for each column. Its arguments are `MultiSettingModel`'s."""

    def __init__(self, method: Method, program: Program | None, settings: Settings, count: int) -> None:
        first = settings[0]
        shared_params = {
            name: value if all(setting[name] == value for setting in settings) else _VARIES
            for name, value in first.items()
        }
        super().__init__(method, shared_params)
        self.params_by_column = {
            name: np.repeat([float(setting[name]) for setting in settings], count)
            for name, value in first.items()
            if not isinstance(value, str)
        }
        # On NumPy the rule gets them as column vectors, and a kernel reads them from the state.
        column_vectors = {name: values[:, None] for name, values in self.params_by_column.items()}
        self._rule_params = Params(**{**first, **column_vectors})
        self._kernel_params = np.zeros(0)
        self._never_compiles = False  # the sweep's plan has already heeded the switch, by giving no program
        if program is None:
            self._program = None
            self.stored_fields = layout_of(method.rule).fields
        else:
            self._program = _with_parameters_as_state(program)
            self.stored_fields = tuple(name for name, _ in self._program.general.outputs)

    def step(
        self, store: WeightStore, stream: Stream, frame: Frame, step_signals: Array, alpha: float | None, steps: int
    ) -> int:
        """Like `Stepper.step`, but compiled from the first step, since every run of the sweep reuses the kernel."""
        return super().step(store, stream, frame, step_signals, alpha, COMPILE_WORK)


def _state_field(parameter: str) -> str:
    """The name of the field of the state that holds a parameter. Its space keeps it apart from a rule's own fields."""
    return f"parameter {parameter}"


def _with_parameters_as_state(program: Program) -> Program:
    """Turn each parameter into a field of the state, of which a kernel reads a value for each column."""
    nodes = list(program.general.nodes)
    outputs = list(program.general.outputs)
    for index, node in enumerate(nodes):
        if node.op == "input" and node.value.startswith("p."):
            name = _state_field(node.value.removeprefix("p."))
            nodes[index] = node._replace(value=f"s.{name}")
            outputs.append((name, index))
    return program._replace(general=Body(tuple(nodes), tuple(outputs)))
