"""A job, which is the unit of work in a sweep, and its results."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.jobs.array_cache import ArrayCache
from offpol_agents.engine.jobs.task_tables import TaskTables
from offpol_agents.rules import Rule
from offpol_gym.checks import Array
from offpol_gym.tabular.layout import Rooms
from offpol_gym.tasks import Task

BINS = 200  # the number of points on a learning curve


class Job(NamedTuple):
    """Some parameter settings of one rule, each to be run on the same seeds.

    Attributes:
        rule: a traced program runs on the compiled back end, and a plain rule on NumPy.
        params: for each numeric parameter, an array with a value for each setting. A text option is one string.
        problems: the task's tables for each run.
        seeds: the seed of each run.
        steps: the length of a run.
        least_squares: whether the rule accumulates a linear system, which is solved at the end of each run.
        cache: a cache of sampled steps. The jobs of one process share it, since other rules replay the same runs.
    """

    rule: Program | Rule
    params: Mapping[str, Any]
    problems: Sequence[TaskTables]
    seeds: Sequence[int]
    steps: int
    least_squares: bool = False
    cache: ArrayCache | None = None

    @property
    def settings(self) -> int:
        """The number of parameter settings."""
        return next(len(values) for values in self.params.values() if not isinstance(values, str))


class Totals(NamedTuple):
    """The raw results of a job, as both back ends return them.

    Attributes:
        error_sums: (runs, settings, bins). The errors in each bin, summed over its steps and over the predictions.
        diverged: (runs, settings). Whether any prediction diverged.
        h: (runs, K, settings, width). The vector h after the last step. Only least squares may rely on it.
    """

    error_sums: Array
    diverged: NDArray[np.bool_]
    h: Array


class Scores(NamedTuple):
    """The results of a job, as a sweep stores them.

    Attributes:
        runs: (settings, 3, runs). The mean error over the whole run (the AUC), the mean error over its last 1%, and 1
            if it diverged.
        curves: (settings, 2, bins). The learning curve's mean over the runs, and the sum of squared deviations from it.
    """

    runs: Array
    curves: Array


class StoppedError(Exception):
    """The job was canceled through its stop flag."""


def stack_settings(settings: Sequence[Mapping[str, Any]]) -> dict[str, Array | str]:
    """Turn a list of parameter settings, which must share their text options, into a job's `params`."""
    return {
        name: value if isinstance(value, str) else np.array([setting[name] for setting in settings])
        for name, value in settings[0].items()
    }


def default_steps(task: Task) -> int:
    """The length of a run on this task in the paper."""
    return 50_000 if isinstance(task.layout, Rooms) else 20_000


def final_steps(steps: int) -> int:
    """The number of steps over which the final error is averaged: the last 1% of a run."""
    return max(1, steps // 100)


def bin_edges(steps: int) -> NDArray[np.int64]:
    """The steps that divide a run into the bins of its learning curve. One of them starts the last 1%."""
    return np.union1d(np.arange(BINS + 1) * steps // BINS, [steps - final_steps(steps)])
