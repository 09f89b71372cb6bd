"""Backward compatibility: a sweep or study that release 0.1 began resumes with the meaning that it had then."""

import os
from dataclasses import replace
from pathlib import Path

from offpol_agents.study.sweeps import manifest, paper
from offpol_agents.study.sweeps.grid import Experiment, Grid

Folder = str | os.PathLike[str] | None

_FIRST_STUDY_EXPERIMENTS = (*paper.MAIN.values(), paper.FIXED_ETA, paper.AGAINST_TD_1[paper.HIGH_VARIANCE])


def _stored_request(out: Folder) -> manifest.Request | None:
    if out is None:
        return None
    path = Path(out, manifest.NAME)
    return manifest.read(path)["request"] if path.is_file() else None


def grids_as_stored(grids: tuple[Grid, ...], out: Folder) -> tuple[Grid, ...]:
    """Remove β from LSETD's grid, if the sweep in the folder gave β to its other learners alone.

    In release 0.1 LSETD had no β.
    """
    request = _stored_request(out)
    if request is None:
        return grids
    stored_grids = {learner["learner"]: learner["grid"] for learner in request["experiments"][0]["learners"]}
    stored_without_beta = {name for name, stored_grid in stored_grids.items() if "beta" not in stored_grid}
    if len(stored_without_beta) == len(stored_grids):
        return grids

    def as_stored(grid: Grid) -> Grid:
        if "beta" in grid.method.optional and grid.method.name in stored_without_beta:
            return Grid(grid.method, {name: values for name, values in grid.axes.items() if name != "beta"})
        return grid

    return tuple(map(as_stored, grids))


def holds_release_0_1_study(out: Folder, kind: str) -> bool:
    """Whether the folder holds release 0.1's study of this kind, which is `"study"` or `"quick study"`."""
    request = _stored_request(out)
    return request is not None and request["kind"] == kind and "looks" not in request


def release_0_1_experiments(quick: bool) -> list[Experiment]:
    """List the five experiments of release 0.1's study. They used each env's defaults, and no extra LSTD baselines."""
    experiments = paper.experiments(quick, {env_id: {} for env_id in paper.TASKS})
    return [
        replace(experiment, extra_lstd_lambdas=())
        for experiment in experiments
        if experiment.name in _FIRST_STUDY_EXPERIMENTS
    ]
