"""A cross-fitted table of action values, in which rare state-action pairs are shrunk toward their state's mean."""

import math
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
    """One prediction's tabular action values, as a `QFunction`.

    Args:
        system: the Bellman equations.
        pairs: the number of state-action pairs.
        horizon: the most steps in a return, or None for no limit.
        tables: the most tables to keep. With a longer horizon, nearby numbers of steps left share one.
        bounds: the lowest and highest possible value.
    """

    def __init__(self, system: TableSystem, pairs: int, horizon: int | None, tables: int, bounds: Array) -> None:
        weights = Weights(np.zeros(pairs), np.zeros(pairs))
        self._spacing = 1 if horizon is None else math.ceil(horizon / tables)
        kept = []
        if horizon is None:
            solution, _ = system.fixed_point(weights.refined)
            kept.append(solution.refined)
        for steps_left in range(1, (horizon or 0) + 1):
            weights = system.backup(weights)
            if steps_left % self._spacing == 0 or steps_left == horizon:
                kept.append(weights.refined)
        self._action_values = np.clip(kept, *bounds)
        self._state_values = np.array([system.state_values(table) for table in self._action_values])

    def _table_indices(self, states: States) -> Indices | int:
        return 0 if states.steps_left is None else (states.steps_left - 1) // self._spacing

    def action_values(self, states: States, actions: NDArray[Any]) -> Array:
        pairs = actions * self._state_values.shape[1] + states.inputs[states.rows]
        return self._action_values[self._table_indices(states), pairs]

    def state_values(self, states: States, exact: bool = False) -> Array:
        return self._state_values[self._table_indices(states), states.inputs[states.rows]]


def fit_tables(scan: LogScan) -> CrossFitted:
    """Cross-fit a table for each prediction. The log must have a table of states, and countable actions."""
    assert scan.table is not None
    model = equations.LinearSpec(Table(scan.table), scan.targets.num_actions, by_action=True)
    tables = max(1, _STORED_NUMBERS // (model.width * scan.num_predictions * FOLDS))
    folds = scan.sample.folds
    functions: list[list[QFunction]] = [[] for _ in range(scan.num_predictions)]
    for fold in range(FOLDS):
        steps = select_steps(scan.sample.steps, training_rows(folds, fold))
        x = model.basis(steps.observations)
        for k, by_fold in enumerate(functions):
            system = TableSystem(equations.of_steps(model, x, steps, k), scan.state_policies[k], _PRIOR_STEPS)
            by_fold.append(QTable(system, model.width, scan.horizon, tables, scan.value_bounds[:, k]))
    return CrossFitted(scan.table.indices, functions, "a table")
