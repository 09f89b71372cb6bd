"""What a sweep runs: experiments, each with a source of runs and a grid of parameter values for each learner."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from offpol_agents.core.method import ONLY_DENSITIES, Method, check_parameter, lacks_probabilities, suggestion
from offpol_agents.diagnostics.warning_classes import WrapperWarning
from offpol_agents.engine.graph.row_by_row import reads_probabilities
from offpol_agents.engine.jobs.job import default_steps
from offpol_agents.study.sweeps.rollouts.rollout_source import AnySource
from offpol_agents.wrappers import ABTD, PAPER_LEARNERS, AltLifeTD, TreeBackup
from offpol_agents.wrappers.names import find_method
from offpol_gym import checks, user_warnings
from offpol_gym.tasks import Task

Learners = str | type | Iterable[str | type]  # classes or their names
Setting = dict[str, Any]  # one value for each parameter of a learner: a number, or a text option
Axes = dict[str, list[Any]]  # the values of each parameter that is swept

PAPER_GRID: Axes = {
    "lam": [0.0, 0.9],
    "zeta": [0.0, 0.9],
    "eta": [0.01 * 4**k for k in range(8)],
    "beta": [k / 5 for k in range(6)],
    "alpha": [2.0**k for k in range(-18, 1)],
}
PAPER_RUNS = 50
_DEFAULT_STEPS_WITHOUT_TASK = 20_000


@dataclass(frozen=True)
class Grid:
    """One learner's grid. Its settings are all the combinations of the values in `axes`."""

    method: Method
    axes: Axes

    @property
    def size(self) -> int:
        """The number of settings."""
        return math.prod(map(len, self.axes.values()))

    def manifest_entry(self) -> dict[str, Any]:
        """Return each parameter's list of values, or its default if it is not swept."""
        return self.method.without_unset({**self.method.defaults, **self.axes})

    def combinations(self) -> Iterator[Setting]:
        """Yield each combination of the swept values. The last axis varies fastest."""
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def settings(self, task: Task | None) -> Iterator[Setting]:
        """Yield each combination, checked and completed with the defaults and whatever the task determines."""
        for combination in self.combinations():
            yield self.method.parameters(combination, task)


@dataclass(frozen=True)
class Experiment:
    """Some learners' grids, all run on one source. A sweep has one experiment, and the paper's study has several."""

    name: str
    source: AnySource
    grids: tuple[Grid, ...]
    runs: int
    steps: int
    extra_lstd_lambdas: tuple[float, ...] = ()  # values of λ at which LSTD is a baseline, besides those that are swept


def make_experiment(name: str, source: AnySource, grids: tuple[Grid, ...], runs: int, steps: int | None) -> Experiment:
    """Make an experiment, after checking `runs` and `steps`. If `steps` is None, runs are as long as the paper's."""
    if steps is None:
        steps = _DEFAULT_STEPS_WITHOUT_TASK if source.task is None else default_steps(source.task)
    return Experiment(name, source, grids, checks.integer("runs", runs, 1), checks.integer("steps", steps, 1))


def as_list(values: object) -> list[Any]:
    """Convert one value or several to a list. A string and a 0-dimensional array are each one value."""
    if isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        return [values]
    return list(values)


def learner_grids(learners: Learners | None, source: AnySource, values: Mapping[str, object]) -> tuple[Grid, ...]:
    """Make each learner's grid.

    Args:
        learners: the learners, or None for those of the paper's twelve that can run on the source.
        source: the source of the runs.
        values: one value or several for each parameter. A parameter that is missing or None takes the values of the
            paper's grid, or else the learner's default.
    """
    methods = _distinct_methods(_default_learners(source, values) if learners is None else learners)
    axes = _checked_axes(values, methods)
    grids = tuple(_grid_for(method, axes) for method in methods)
    if source.has_densities:
        for grid in grids:
            _require_only_ratios(grid)
    return grids


def _default_learners(source: AnySource, values: Mapping[str, object]) -> list[type]:
    excluded: set[type] = set()
    if not source.episodic:
        excluded.add(AltLifeTD)
    if source.task is None and values.get("psi_0") is None:
        excluded.add(ABTD)
    if source.has_densities:
        excluded |= {TreeBackup, ABTD}
    return [learner for learner in PAPER_LEARNERS if learner not in excluded]


def _distinct_methods(learners: Learners) -> list[Method]:
    methods: dict[str, Method] = {}
    for learner in as_list(learners):
        method = find_method(learner)
        if isinstance(learner, type):
            _warn_of_overrides(learner)
        if methods.setdefault(method.name, method) is not method:
            raise ValueError(f"two different learners are named {method.name}; rename one")
    if not methods:
        raise ValueError("learners must name at least one learner")
    return list(methods.values())


def _warn_of_overrides(learner: type) -> None:
    """A subclass inherits its parent's rule, and a sweep would silently run that and ignore the subclass's code."""
    for cls in learner.__mro__:
        if "method" in vars(cls):
            break
        if overridden := [name for name in ("__init__", "step", "reset") if name in vars(cls)]:
            user_warnings.warn(
                f"a sweep runs only a learner's rule, so it can't apply {cls.__name__}.{overridden[0]}; "
                "write the change as a rule, with from_rule",
                WrapperWarning,
            )


def _checked_axes(values: Mapping[str, object], methods: list[Method]) -> Axes:
    """Check the values that the user gave, and drop repeats."""
    known_names = list(dict.fromkeys(name for method in methods for name in method.defaults))
    axes: Axes = {}
    for name, axis in values.items():
        if axis is None:
            continue
        if name not in known_names:
            learner_names = ", ".join(method.name for method in methods)
            raise ValueError(
                f"none of {learner_names} takes {name!r} (arguments of the env go in env_args). "
                + suggestion(name, known_names)
            )
        axes[name] = list(dict.fromkeys(check_parameter(name, value) for value in as_list(axis)))
        if not axes[name]:
            raise ValueError(f"{name} must hold at least one value")
    return axes


def _grid_for(method: Method, user_axes: Axes) -> Grid:
    """A learner that tunes itself is meant to run with its defaults, so it takes nothing from the paper's grid."""
    paper_axes = {name: values for name, values in PAPER_GRID.items() if name not in method.optional}
    axes = user_axes if method.self_tuning else paper_axes | user_axes
    return Grid(method, {name: axes[name] for name in sorted(axes, key=_axis_order) if name in method.defaults})


def _axis_order(name: str) -> tuple[bool, bool, str]:
    """Sort λ or ζ first and α last, with the others between them in alphabetical order."""
    return name == "alpha", name not in ("lam", "zeta"), name


def _require_only_ratios(grid: Grid) -> None:
    """Refuse a rule that reads action probabilities. It may do so only for some value of a parameter, so try each."""
    first = {name: values[0] for name, values in grid.axes.items()}
    variations = [first | {name: value} for name, values in grid.axes.items() for value in values[1:]]
    for setting in [first, *variations]:
        if reads_probabilities(grid.method.rule, grid.method.check(setting)):
            raise lacks_probabilities(grid.method.name, ONLY_DENSITIES)
