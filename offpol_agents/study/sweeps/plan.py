"""Split experiments into groups of settings that share a kernel, and groups into jobs."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offpol_agents.core.method import Method
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.engine.graph.tracing import FOLDED, Program, Shortcuts, trace
from offpol_agents.engine.jobs.job import Job, stack_settings
from offpol_agents.engine.jobs.task_tables import Problem
from offpol_agents.rules import Rule
from offpol_agents.study.sweeps import fingerprint, limits
from offpol_agents.study.sweeps.grid import Experiment
from offpol_agents.study.sweeps.results import NOISE
from offpol_agents.study.sweeps.rollouts.replay import Replay
from offpol_agents.study.sweeps.rollouts.source import RolloutSource
from offpol_agents.study.sweeps.source import Source
from offpol_agents.study.sweeps.workers import score
from offpol_agents.wrappers import BASELINES
from offpol_gym import user_warnings

MAX_WIDTH = 128  # a rotated kernel is unrolled over features, and past this it takes too long to compile
MAX_WIDTH_UNROTATED = 4096
# A job is about a second's work, which is all that an interruption loses.
_JOB_SETTINGS, _JOB_STEPS, _JOB_RUNS = 512, 500_000, 50
_MAX_SPARSE_BASELINE = 2048  # weights, past which least squares would take most of a sweep's time


class NumPyFallbackWarning(UserWarning):
    """A sweep is running on NumPy, which is right but much slower than compiled kernels."""


class Piece(NamedTuple):
    settings: range
    runs: range


@dataclass(frozen=True)
class Group:
    experiment: Experiment
    method: Method
    settings: list[dict[str, Any]]
    rule: Program | Rule
    shortcuts: Shortcuts
    identity: str  # changes whenever what the rule computes does
    role: str = "sweep"  # or "baseline", "fresh" or "added"
    sources: tuple[int, ...] = ()  # for the last two: the rows that are run again
    first_seed: int = 0

    def pieces(self) -> Iterator[Piece]:
        """The split depends on the request alone, so results are the same on any number of workers."""
        count, runs = len(self.settings), self.experiment.runs
        stride = max(1, min(_JOB_RUNS, _JOB_STEPS // self.experiment.steps))
        for first in range(0, count, _JOB_SETTINGS):
            for run in range(0, runs, stride):
                yield Piece(range(first, min(first + _JOB_SETTINGS, count)), range(run, min(run + stride, runs)))

    def problem(self, seed: int) -> Problem:
        source = self.experiment.source
        assert isinstance(source, Source)
        if self.method.least_squares:
            return source.least_squares_problem(seed, self.shortcuts, self.experiment.steps)
        return source.problem(seed, self.shortcuts)

    def job(self, piece: Piece) -> Job | Replay:
        params = stack_settings([self.settings[i] for i in piece.settings])
        seeds = [self.first_seed + run for run in piece.runs]
        problems = [self.problem(seed) for seed in seeds]
        return Job(self.rule, params, problems, seeds, self.experiment.steps, self.method.least_squares)

    def cost(self, settings: int, runs: int) -> int:
        """Roughly proportional to time, for the progress bar."""
        weight = len(self.rule.general.nodes) if isinstance(self.rule, Program) else 5000
        return (settings + 24) * runs * self.experiment.steps * weight * self.problem(0).width

    def error_size(self) -> float:
        """The size of an error that is worth telling from 0, in the cumulants' units."""
        task = self.experiment.source.task
        assert task is not None
        return max(task.value_error(task.initial_weights), float(abs(task.true_values).max()))

    def too_wide(self) -> str:
        """Why no kernel can hold the features, if none can."""
        problem = self.problem(0)
        limit = MAX_WIDTH if problem.rotated else MAX_WIDTH_UNROTATED
        return f"it needs {problem.width} features, and kernels hold up to {limit}" * (problem.width > limit)


class ReplayGroup(Group):
    """Its jobs each learn from one recorded run."""

    @property
    def source(self) -> RolloutSource:
        assert isinstance(self.experiment.source, RolloutSource)
        return self.experiment.source

    def pieces(self) -> Iterator[Piece]:
        count, stride = len(self.settings), limits.settings_per_replay(self.source, self.experiment.steps)
        for first in range(0, count, stride):
            for run in range(self.experiment.runs):
                yield Piece(range(first, min(first + stride, count)), range(run, run + 1))

    def job(self, piece: Piece) -> Replay:
        run = self.source.run(self.first_seed + piece.runs.start, self.experiment.steps)
        program = self.rule if isinstance(self.rule, Program) else None
        return Replay(self.method, program, [self.settings[i] for i in piece.settings], *run)

    def cost(self, settings: int, runs: int) -> int:
        return (settings * self.source.count + 100) * runs * (1 if isinstance(self.rule, Program) else 5)

    def error_size(self) -> float:
        return max(self.source.initial_error(), float(abs(self.source.yardstick.values).max()))

    def too_wide(self) -> str:
        """A step's kernel takes any number of features. Only the least-squares lines are left out."""
        source = self.source
        wide = source.size * source.count > _MAX_SPARSE_BASELINE if source.sparse else source.size > MAX_WIDTH
        return "least squares would be slow" * (wide and self.role == "baseline")


def _agrees(group: Group) -> bool:
    """A graph misses hidden state, such as a random draw, so try a user's rule both ways."""
    settings = group.settings[:: max(1, len(group.settings) // 4)]
    trial = replace(group, experiment=replace(group.experiment, steps=300), settings=settings)
    piece, plain = (
        Piece(range(len(settings)), range(1)),
        replace(trial, rule=group.method.rule, shortcuts=Shortcuts()),
    )
    compiled, expected = score(trial.job(piece)).runs, score(plain.job(piece)).runs
    return np.allclose(compiled, expected, rtol=1e-6, atol=1e-8 * group.error_size())


def _group(experiment: Experiment, method: Method, settings: list[dict[str, Any]], role: str) -> tuple[Group, str]:
    """The group, and why it can't be compiled, if it can't."""
    kind = ReplayGroup if isinstance(experiment.source, RolloutSource) else Group
    # A replay sums least squares' matrix from the trace, as a wrapper does.
    sums = ("w", "h", "z") if kind is ReplayGroup else ("w", "h")
    try:
        function = method.rule.rule if isinstance(method.rule, RowByRow) else method.rule
        program = trace(function, settings[0], sums if method.least_squares else ("w",))
        identity = fingerprint.digest([program.general, program.off_target])
        group = kind(experiment, method, settings, program, program.shortcuts, identity, role)
        if reason := group.too_wide():
            return replace(group, rule=method.rule), reason
        if method.decay is None and not _agrees(group):
            raise CompileError("its compiled form gives other numbers, as it would with hidden state or a 0/0")
        return group, ""
    except CompileError as error:
        identity = fingerprint.of_function(method.rule, settings[0])
        return kind(experiment, method, settings, method.rule, Shortcuts(), identity, role), str(error)


def _groups(experiment: Experiment, method: Method, settings: Iterable[Any], role: str) -> list[tuple[Group, str]]:
    variants: dict[Any, list[dict[str, Any]]] = {}
    for setting in settings:
        key = tuple(
            value if isinstance(value, str) else name in FOLDED and not value for name, value in setting.items()
        )
        variants.setdefault(key, []).append(setting)
    return [_group(experiment, method, variant, role) for variant in variants.values()]


def sweep_groups(experiment: Experiment) -> list[Group]:
    groups = []
    for grid in experiment.grids:
        if isinstance(experiment.source, RolloutSource) and (taken := grid.method.defaults.keys() & NOISE):
            raise ValueError(f"{grid.method.name}'s parameter {min(taken)} is a column of this sweep; rename it")
        planned = _groups(experiment, grid.method, grid.settings(experiment.source.task), "sweep")
        if reason := next((reason for _, reason in planned if reason), ""):
            message = f"{grid.method.name} runs on NumPy, which is much slower than compiled code: {reason}"
            user_warnings.warn(message, NumPyFallbackWarning)
        groups += [group for group, _ in planned]
    return groups


def baseline_groups(experiment: Experiment, groups: Iterable[Group]) -> list[Group]:
    """The least-squares lines for the weightings and λ in use, unless they would be slow."""
    used = {(s.get("weighting", "excursion"), s["lam" if "lam" in s else "zeta"]) for g in groups for s in g.settings}
    used |= {("excursion", lam) for lam in experiment.lstd_lines}
    result = []
    for method in (baseline.method for baseline in BASELINES):
        lams = sorted(lam for weighting, lam in used if weighting == method.fixed["weighting"])
        settings = [method.parameters({"lam": lam}, experiment.source.task) for lam in lams]
        result += [group for group, reason in _groups(experiment, method, settings, "baseline") if not reason]
    return result
