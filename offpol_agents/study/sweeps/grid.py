"""What a sweep asks for: a task, some learners, and the values of their parameters."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from offpol_agents.core.method import ONLY_DENSITIES, Method, check_parameter, lacks_probabilities, suggestion
from offpol_agents.diagnostics.categories import WrapperWarning
from offpol_agents.engine.graph.row_by_row import reads_probabilities
from offpol_agents.engine.jobs.job import default_steps
from offpol_agents.study.sweeps.rollouts.source import AnySource
from offpol_agents.wrappers import ABTD, PAPER_LEARNERS, AltLifeTD, TreeBackup
from offpol_agents.wrappers.names import find_method
from offpol_gym import checks, user_warnings
from offpol_gym.tasks import Task

PAPER_GRID: dict[str, list[Any]] = {
    "lam": [0.0, 0.9],
    "zeta": [0.0, 0.9],
    "eta": [0.01 * 4**k for k in range(8)],
    "beta": [k / 5 for k in range(6)],
    "alpha": [2.0**k for k in range(-18, 1)],
}
PAPER_RUNS = 50
_STEPS_WITH_NO_TASK = 20_000


@dataclass(frozen=True)
class Grid:
    method: Method
    axes: dict[str, list[Any]]

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def described(self) -> dict[str, Any]:
        """Each parameter's values, or its default, for a manifest."""
        return self.method.without_unset({**self.method.defaults, **self.axes})

    def combinations(self) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.axes.values()):
            yield dict(zip(self.axes, values, strict=True))

    def settings(self, task: Task | None) -> Iterator[dict[str, Any]]:
        for given in self.combinations():
            yield self.method.parameters(given, task)


@dataclass(frozen=True)
class Experiment:
    name: str
    source: AnySource
    grids: tuple[Grid, ...]
    runs: int
    steps: int
    lstd_lines: tuple[float, ...] = ()  # values of λ at which LSTD is solved, besides those that are swept


def listed(values: Any) -> list[Any]:
    """One value or several, as a list."""
    single = isinstance(values, str) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0
    return [values] if single else list(values)


def _method(learner: Any) -> Method:
    """A subclass inherits its parent's method, and a sweep would silently run that alone."""
    method = find_method(learner)
    for kind in learner.__mro__ if isinstance(learner, type) else ():
        if "method" in vars(kind):
            break
        if changed := [name for name in ("__init__", "step", "reset") if name in vars(kind)]:
            user_warnings.warn(
                f"a sweep runs only a learner's rule, so it can't apply {kind.__name__}.{changed[0]}; "
                "write the change as a rule, with from_rule",
                WrapperWarning,
            )
    return method


def _usual_learners(source: AnySource, given: Mapping[str, Any]) -> list[Any]:
    """The paper's twelve, less those that can't run here."""
    unfit = {AltLifeTD: not source.episodic, ABTD: source.task is None and given.get("psi_0") is None}
    if source.has_densities:
        unfit |= {TreeBackup: True, ABTD: True}
    return [learner for learner in PAPER_LEARNERS if not unfit.get(learner)]


def grids(learners: Any, source: AnySource, given: Mapping[str, Any]) -> tuple[Grid, ...]:
    """Each learner's grid: the values given, else the paper's, else the learner's default."""
    if learners is None:
        learners = _usual_learners(source, given)
    methods: dict[str, Method] = {}
    for method in map(_method, listed(learners)):
        if methods.setdefault(method.name, method) is not method:
            raise ValueError(f"two different learners are named {method.name}; rename one")
    if not methods:
        raise ValueError("learners must name at least one learner")
    known = list(dict.fromkeys(name for method in methods.values() for name in method.defaults))
    axes: dict[str, list[Any]] = {}
    for name, values in given.items():
        if values is None:
            continue
        if name not in known:
            raise ValueError(
                f"none of {', '.join(methods)} takes {name!r} (arguments of the env go in env_args). "
                + suggestion(name, known)
            )
        axes[name] = list(dict.fromkeys(check_parameter(name, value) for value in listed(values)))
        if not axes[name]:
            raise ValueError(f"{name} must hold at least one value")
    chosen = tuple(_grid(method, axes) for method in methods.values())
    for grid in chosen if source.has_densities else ():
        _require_only_ratios(grid)
    return chosen


def _require_only_ratios(grid: Grid) -> None:
    """A rule may read probabilities only for some values of a parameter, so try each value once."""
    first = {name: values[0] for name, values in grid.axes.items()}
    for setting in [first, *(first | {name: value} for name, values in grid.axes.items() for value in values[1:])]:
        if reads_probabilities(grid.method.rule, grid.method.check(setting)):
            raise lacks_probabilities(grid.method.name, ONLY_DENSITIES)


def _grid(method: Method, given: dict[str, list[Any]]) -> Grid:
    """A learner that tunes itself is meant to be run as it comes, so it takes nothing from the paper's grid."""
    usual = {name: values for name, values in PAPER_GRID.items() if name not in method.optional}
    axes = given if method.self_tuning else usual | given
    order = sorted(axes, key=lambda name: (name == "alpha", name not in ("lam", "zeta"), name))
    return Grid(method, {name: axes[name] for name in order if name in method.defaults})


def experiment(name: str, source: AnySource, chosen: tuple[Grid, ...], runs: int, steps: int | None) -> Experiment:
    if steps is None:
        steps = _STEPS_WITH_NO_TASK if source.task is None else default_steps(source.task)
    return Experiment(name, source, chosen, checks.integer("runs", runs, 1), checks.integer("steps", steps, 1))
