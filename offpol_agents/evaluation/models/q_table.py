"""A cross-fitted table of action values, in which rare pairs are shrunk toward their state's mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from offpol_agents.evaluation.linear import equations
from offpol_agents.evaluation.linear.bases import Table
from offpol_agents.evaluation.linear.systems import Weights
from offpol_agents.evaluation.linear.table import TableSystem
from offpol_agents.evaluation.models.base import CrossFitted, QFunction, States, training_rows
from offpol_agents.evaluation.scan.log_scan import LogScan
from offpol_agents.evaluation.scan.sample import FOLDS
from offpol_agents.evaluation.scan.steps import select_steps
from offpol_gym.checks import Array
from offpol_gym.predictions.logged_steps import Indices

_PRIOR_STEPS = 5.0
_STORED_NUMBERS = 4_000_000  # in all the tables of all the horizons


class QTable:
    """One prediction's action values.

    Args:
        system: its equations.
        pairs: how many pairs of a state and an action there are.
        horizon: the most steps in a return, or None for no limit.
        tables: for how many different numbers of steps left a table may be kept.
        bounds: the lowest and highest possible value.
    """

    def __init__(self, system: TableSystem, pairs: int, horizon: int | None, tables: int, bounds: Array) -> None:
        weights = Weights(np.zeros(pairs), np.zeros(pairs))
        self._spacing = 1 if horizon is None else -(-horizon // tables)
        kept = []
        if horizon is None:
            kept.append(system.fixed_point(weights.refined)[0].refined)
        for steps_left in range(1, (horizon or 0) + 1):
            weights = system.backup(weights)
            if steps_left % self._spacing == 0 or steps_left == horizon:
                kept.append(weights.refined)
        self._action_values = np.clip(kept, *bounds)
        self._state_values = np.array([system.state_values(each) for each in self._action_values])

    def _tables(self, states: States) -> Indices | int:
        return 0 if states.steps_left is None else (states.steps_left - 1) // self._spacing

    def action_values(self, states: States, actions: NDArray[Any]) -> Array:
        pairs = actions * self._state_values.shape[1] + states.inputs[states.rows]
        return self._action_values[self._tables(states), pairs]

    def state_values(self, states: States, exact: bool = False) -> Array:
        return self._state_values[self._tables(states), states.inputs[states.rows]]


def fit_tables(scan: LogScan) -> CrossFitted:
    """It needs a log with a table of states, and actions that can be counted."""
    assert scan.table is not None
    model = equations.LinearSpec(Table(scan.table), scan.targets.actions, by_action=True)
    tables = max(1, _STORED_NUMBERS // (model.width * scan.count * FOLDS))
    folds = scan.sample.folds
    functions: list[list[QFunction]] = [[] for _ in range(scan.count)]
    for fold in range(FOLDS):
        steps = select_steps(scan.sample.steps, training_rows(folds, fold))
        x = model.basis(steps.observations)
        for k, own in enumerate(functions):
            system = TableSystem(equations.of_steps(model, x, steps, k), scan.state_policies[k], _PRIOR_STEPS)
            own.append(QTable(system, model.width, scan.horizon, tables, scan.value_bounds[:, k]))
    return CrossFitted(scan.table.indices, functions, "a table")
