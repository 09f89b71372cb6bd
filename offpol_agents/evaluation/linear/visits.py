"""Summarise a fit's marginalised importance weights as a `Coverage`."""

from collections.abc import Sequence

import numpy as np

from offpol_agents.evaluation.coverage import Coverage
from offpol_agents.evaluation.linear.bases import Kernels, Table
from offpol_agents.evaluation.linear.fitting import Fit
from offpol_agents.evaluation.linear.systems import KERNEL_RIDGE
from offpol_agents.evaluation.scan.log_scan import LogScan


def coverage_of(scan: LogScan, fits: Sequence[Fit], k: int) -> Coverage | None:
    """Build prediction `k`'s coverage from the first of its fits that has cells, or return None if none has."""
    for model, solution, evidence in fits:
        if not isinstance(model.basis, Table | Kernels):
            continue
        is_tabular = isinstance(model.basis, Table)
        columns = evidence.visits.shape[1]
        if is_tabular:
            uncovered = solution.occupancy[:, :columns] * (evidence.visits == 0)
        else:
            uncovered = KERNEL_RIDGE * sum(stage.u[:, :columns] for stage in solution.stages)
        has_action_basis = model.action_basis is not None
        return Coverage(
            representatives=model.basis.representatives,
            is_tabular=is_tabular,
            target=evidence.cell_weights + uncovered,
            logged=evidence.visits,
            unsupported_share=evidence.unsupported_share
            if has_action_basis
            else (evidence.visits < 0.5).astype(np.float64),
            state_names=scan.log.observation_names,
            action_labels=scan.targets.action_labels if model.by_action else None,
            examples=model.classifiers[k].examples if has_action_basis else None,
            observation_columns=scan.log.observation_columns,
            action_columns=scan.log.action_columns,
        )
    return None
