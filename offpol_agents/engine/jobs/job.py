"""One piece of a sweep: some settings of one rule, over some runs."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.array_cache import Memo
from offpol_agents.engine.jobs.task_tables import Problem
from offpol_agents.rules import Rule
from offpol_gym.checks import Array
from offpol_gym.tabular.layout import Rooms
from offpol_gym.tasks import Task

BINS = 200


class Job(NamedTuple):
    rule: Program | Rule  # compiled if a program, and run on NumPy otherwise
    params: Mapping[str, Any]  # a number for each setting, or one text option for all
    problems: Sequence[Problem]  # one for each run
    seeds: Sequence[int]
    steps: int
    least_squares: bool = False
    memo: Memo | None = None  # shared by the jobs of one process, since other rules replay the same runs

    @property
    def settings(self) -> int:
        return next(len(values) for values in self.params.values() if not isinstance(values, str))


class Totals(NamedTuple):
    """What both backends return."""

    sums: Array  # (runs, settings, bins): the errors in each bin, summed over steps and predictions
    diverged: NDArray[np.bool_]  # (runs, settings)
    h: Array  # (runs, K, settings, width), after the last step; filled only for least squares


class Scores(NamedTuple):
    runs: Array  # (settings, 3, runs): auc, final, and 1 if diverged
    curves: Array  # (settings, 2, bins): the mean over runs, and the sum of squared deviations from it


class StoppedError(Exception):
    """The job was told to stop."""


def stack_settings(settings: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A job's `params`, from settings that share their text options."""
    return {
        name: value if isinstance(value, str) else np.array([setting[name] for setting in settings])
        for name, value in settings[0].items()
    }


def default_steps(task: Task) -> int:
    """The length of a run in the paper."""
    return 50_000 if isinstance(task.layout, Rooms) else 20_000


def final_steps(steps: int) -> int:
    return max(1, steps // 100)


def bin_edges(steps: int) -> NDArray[np.int64]:
    """Learning curves hold the mean error between these steps. One edge starts the last 1%."""
    return np.union1d(np.arange(BINS + 1) * steps // BINS, [steps - final_steps(steps)])
