"""Groups of settings that share one compiled kernel, and how a group is split into jobs."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from offpol_agents.core.method import Method
from offpol_agents.engine.graph.tracing import Program, Shortcuts
from offpol_agents.engine.jobs.job import Job, stack_settings
from offpol_agents.engine.jobs.task_tables import TaskTables
from offpol_agents.rules import Rule
from offpol_agents.study.sweeps import memory_estimate
from offpol_agents.study.sweeps.grid import Experiment, Setting
from offpol_agents.study.sweeps.results import Role
from offpol_agents.study.sweeps.rollouts.replay import ReplayJob
from offpol_agents.study.sweeps.rollouts.rollout_source import RolloutSource
from offpol_agents.study.sweeps.tabular_source import TabularSource

# These keep a job to about a second's work, which is all that an interruption loses.
_MAX_JOB_SETTINGS = 512
_MAX_JOB_RUNS = 50
_MAX_JOB_STEPS = 500_000  # over all its runs

# Rough costs, for the progress bar. A step's fixed overhead is counted as so many settings or columns.
_OVERHEAD_IN_SETTINGS = 24
_OVERHEAD_IN_COLUMNS = 100
_NUMPY_COST_IN_NODES = 5000
_NUMPY_REPLAY_SLOWDOWN = 5


class Chunk(NamedTuple):
    """The part of a group that one job covers."""

    settings: range
    runs: range


@dataclass(frozen=True)
class Group:
    """Settings of one learner that trace to the same graph. Their runs are simulated from the task's tables.

    Attributes:
        experiment: the experiment that they belong to.
        method: the learner.
        settings: the values of its parameters.
        rule: the graph to compile, or else the function to run on NumPy.
        shortcuts: the simplifications of the task that are safe for this rule.
        rule_hash: changes whenever what the rule computes does.
        role: what the runs are for.
        source_rows: for fresh and added runs, the row of the results that each setting repeats.
        first_seed: the seed of the first run.
    """

    experiment: Experiment
    method: Method
    settings: list[Setting]
    rule: Program | Rule
    shortcuts: Shortcuts
    rule_hash: str
    role: Role = "sweep"
    source_rows: tuple[int, ...] = ()
    first_seed: int = 0

    def chunks(self) -> Iterator[Chunk]:
        """Split the work into jobs. The split depends on the request alone, so results don't depend on the workers."""
        runs_per_job = max(1, min(_MAX_JOB_RUNS, _MAX_JOB_STEPS // self.experiment.steps))
        return self._split(_MAX_JOB_SETTINGS, runs_per_job)

    def job(self, chunk: Chunk) -> Job | ReplayJob:
        """Make the job that scores a chunk."""
        params = stack_settings([self.settings[index] for index in chunk.settings])
        seeds = [self.first_seed + run for run in chunk.runs]
        problems = [self.problem(seed) for seed in seeds]
        return Job(self.rule, params, problems, seeds, self.experiment.steps, self.method.least_squares)

    def cost(self, chunk: Chunk) -> int:
        """Return a number that is roughly proportional to the time that a chunk takes."""
        nodes = len(self.rule.general.nodes) if isinstance(self.rule, Program) else _NUMPY_COST_IN_NODES
        total_steps = len(chunk.runs) * self.experiment.steps
        return (len(chunk.settings) + _OVERHEAD_IN_SETTINGS) * total_steps * nodes * self.problem(0).width

    def error_scale(self) -> float:
        """Return the size of a typical error, in the cumulants' units, against which rounding can be judged."""
        task = self.experiment.source.task
        assert task is not None
        return max(task.value_error(task.initial_weights), float(abs(task.true_values).max()))

    def problem(self, seed: int) -> TaskTables:
        """Return the task of the run with this seed, in the form that the back ends take."""
        source = self.experiment.source
        assert isinstance(source, TabularSource)
        if self.method.least_squares:
            return source.least_squares_problem(seed, self.shortcuts, self.experiment.steps)
        return source.problem(seed, self.shortcuts)

    def _split(self, settings_per_job: int, runs_per_job: int) -> Iterator[Chunk]:
        for settings in _consecutive_ranges(len(self.settings), settings_per_job):
            for runs in _consecutive_ranges(self.experiment.runs, runs_per_job):
                yield Chunk(settings, runs)


class ReplayGroup(Group):
    """A group whose source steps an env. Each of its jobs replays one recorded run."""

    @property
    def source(self) -> RolloutSource:
        assert isinstance(self.experiment.source, RolloutSource)
        return self.experiment.source

    def chunks(self) -> Iterator[Chunk]:
        return self._split(memory_estimate.settings_per_replay(self.source, self.experiment.steps), runs_per_job=1)

    def job(self, chunk: Chunk) -> ReplayJob:
        recording, reference = self.source.run(self.first_seed + chunk.runs.start, self.experiment.steps)
        program = self.rule if isinstance(self.rule, Program) else None
        return ReplayJob(self.method, program, [self.settings[index] for index in chunk.settings], recording, reference)

    def cost(self, chunk: Chunk) -> int:
        columns = len(chunk.settings) * self.source.num_predictions
        slowdown = 1 if isinstance(self.rule, Program) else _NUMPY_REPLAY_SLOWDOWN
        return (columns + _OVERHEAD_IN_COLUMNS) * len(chunk.runs) * slowdown

    def error_scale(self) -> float:
        return max(self.source.initial_error(), float(abs(self.source.reference.values).max()))


def _consecutive_ranges(total: int, size: int) -> Iterator[range]:
    for start in range(0, total, size):
        yield range(start, min(start + size, total))
