"""Sort an experiment's settings into groups, and choose each group's back end: a compiled kernel, or NumPy."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offpol_agents.core.method import Method
from offpol_agents.engine import disable_jit
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.engine.graph.tracing import FOLDED_AT_ZERO, Shortcuts, trace
from offpol_agents.study.sweeps import rule_hash, workers
from offpol_agents.study.sweeps.grid import Experiment, Setting
from offpol_agents.study.sweeps.groups import Chunk, Group, ReplayGroup
from offpol_agents.study.sweeps.results import NOISE_COLUMNS, Role
from offpol_agents.study.sweeps.rollouts.rollout_source import RolloutSource
from offpol_agents.wrappers import BASELINES
from offpol_gym import user_warnings

MAX_WIDTH = 128  # a rotated kernel is unrolled over features, and past this many it takes too long to compile
MAX_WIDTH_UNROTATED = 4096
_MAX_SPARSE_BASELINE_WEIGHTS = 2048  # past this many, least squares would take most of a sweep's time
# The size of the test that compares a user's rule with its compiled form.
_COMPARED_SETTINGS = 4
_COMPARED_STEPS = 300


class NumPyFallbackWarning(UserWarning):
    """A sweep is running a learner on NumPy, which gives the right results but is much slower than compiled kernels."""


class _PlannedGroup(NamedTuple):
    group: Group
    fallback_reason: str | None = None  # why it can't use a compiled kernel


def sweep_groups(experiment: Experiment) -> list[Group]:
    """Group the settings of every learner in an experiment, and warn of each learner that can't be compiled."""
    groups = []
    for grid in experiment.grids:
        name = grid.method.name
        clashing_names = grid.method.defaults.keys() & NOISE_COLUMNS
        if clashing_names and isinstance(experiment.source, RolloutSource):
            raise ValueError(f"{name}'s parameter {min(clashing_names)} is a column of this sweep; rename it")
        planned = _plan_groups(experiment, grid.method, grid.settings(experiment.source.task), "sweep")
        reasons = [reason for _, reason in planned if reason]
        if reasons and not disable_jit.compiling_is_off():
            message = f"{name} runs on NumPy, which is much slower than compiled code: {reasons[0]}"
            user_warnings.warn(message, NumPyFallbackWarning)
        groups += [group for group, _ in planned]
    return groups


def baseline_groups(experiment: Experiment, groups: Iterable[Group]) -> list[Group]:
    """Make the least-squares baselines for each weighting and λ that the groups use, unless they would be slow."""
    in_use = {("excursion", lam) for lam in experiment.extra_lstd_lambdas}
    for group in groups:
        for setting in group.settings:
            lam = setting["lam"] if "lam" in setting else setting["zeta"]
            in_use.add((setting.get("weighting", "excursion"), lam))

    baselines = []
    for learner in BASELINES:
        method = learner.method
        lams = sorted(lam for weighting, lam in in_use if weighting == method.fixed["weighting"])
        settings = [method.parameters({"lam": lam}, experiment.source.task) for lam in lams]
        planned = _plan_groups(experiment, method, settings, "baseline")
        baselines += [group for group, fallback_reason in planned if not fallback_reason]
    return baselines


def _plan_groups(
    experiment: Experiment, method: Method, settings: Iterable[Setting], role: Role
) -> list[_PlannedGroup]:
    """Make a group for each graph that the learner's settings trace to.

    The plan is made in the same way when compiling is off, and only then moved to NumPy. So the rules' hashes, the
    baselines and the jobs are the same either way, and a folder resumes either way.
    """
    settings_by_graph: dict[tuple[str | bool, ...], list[Setting]] = {}
    for setting in settings:
        settings_by_graph.setdefault(_graph_key(setting), []).append(setting)
    planned = [_plan_group(experiment, method, same_graph, role) for same_graph in settings_by_graph.values()]
    if disable_jit.compiling_is_off():
        return [_PlannedGroup(_for_debugging(group), reason) for group, reason in planned]
    return planned


def _graph_key(setting: Setting) -> tuple[str | bool, ...]:
    """Return what a rule's graph depends on: the text options, and whether λ or ζ is 0."""
    return tuple(
        value if isinstance(value, str) else (name in FOLDED_AT_ZERO and not value) for name, value in setting.items()
    )


def _plan_group(experiment: Experiment, method: Method, settings: list[Setting], role: Role) -> _PlannedGroup:
    """Make the group for settings that share a graph, compiled if that is possible."""
    is_replay = isinstance(experiment.source, RolloutSource)
    group_class = ReplayGroup if is_replay else Group
    function = method.rule.rule if isinstance(method.rule, RowByRow) else method.rule
    try:
        program = trace(function, settings[0], _needed_outputs(method, is_replay))
        group = group_class(
            experiment, method, settings, program, program.shortcuts, rule_hash.of_program(program), role
        )
        if reason := _why_too_wide(group):
            return _PlannedGroup(replace(group, rule=method.rule), reason)
        is_users_rule = method.decay is None
        if is_users_rule and not _compiled_matches_numpy(group):
            raise CompileError("its compiled form gives other numbers, as it would with hidden state or a 0/0")
        return _PlannedGroup(group)
    except CompileError as error:
        function_hash = rule_hash.of_function(method.rule, settings[0])
        group = group_class(experiment, method, settings, method.rule, Shortcuts(), function_hash, role)
        return _PlannedGroup(group, str(error))


def _needed_outputs(method: Method, is_replay: bool) -> Sequence[str]:
    """List the fields of the rule's state that the back end reads."""
    if not method.least_squares:
        return ("w",)
    # A replay accumulates the least-squares matrix from the trace, as a learner's wrapper does.
    return ("w", "h", "z") if is_replay else ("w", "h")


def _why_too_wide(group: Group) -> str | None:
    """Say why the group has too many features for a kernel, if it has."""
    if not isinstance(group, ReplayGroup):
        problem = group.problem(0)
        limit = MAX_WIDTH if problem.rotated else MAX_WIDTH_UNROTATED
        return f"it needs {problem.width} features, and kernels hold up to {limit}" if problem.width > limit else None

    # A replay's kernel takes any number of features, so only the least-squares baselines are limited.
    source = group.source
    if source.sparse:
        is_wide = source.num_features * source.num_predictions > _MAX_SPARSE_BASELINE_WEIGHTS
    else:
        is_wide = source.num_features > MAX_WIDTH
    return "least squares would be slow" if is_wide and group.role == "baseline" else None


def _compiled_matches_numpy(group: Group) -> bool:
    """Compare both back ends on a short run, since a graph misses a rule's hidden state, such as a random draw."""
    settings = group.settings[:: max(1, len(group.settings) // _COMPARED_SETTINGS)]
    compiled = replace(group, experiment=replace(group.experiment, steps=_COMPARED_STEPS), settings=settings)
    on_numpy = replace(compiled, rule=group.method.rule, shortcuts=Shortcuts())
    chunk = Chunk(settings=range(len(settings)), runs=range(1))
    actual = workers.score(compiled.job(chunk)).runs
    expected = workers.score(on_numpy.job(chunk)).runs
    return np.allclose(actual, expected, rtol=1e-6, atol=1e-8 * group.error_scale())


def _for_debugging(group: Group) -> Group:
    """Move a group to NumPy with no shortcuts, so that its rule sees the task's own features.

    Least squares keeps its shortcuts, since its cost grows with the square of the number of features.
    """
    shortcuts = group.shortcuts if group.method.least_squares else Shortcuts()
    return replace(group, rule=group.method.rule, shortcuts=shortcuts)
