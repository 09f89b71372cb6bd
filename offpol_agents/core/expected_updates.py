"""A learner's mean step on a task: its own rule, run on every transition at once and averaged."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from offpol_agents.core.linear_model import LinearModel
from offpol_agents.core.task_transitions import passages
from offpol_agents.engine.graph.linearity import is_linear_in_traces
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.rules.base import DIVERGED_NORM, Params, Rule, layout_of
from offpol_agents.system import memory_limit
from offpol_gym import checks
from offpol_gym.checks import Array
from offpol_gym.tabular import tables
from offpol_gym.tabular.task import TabularTask

Fields = dict[str, Array]
_SETTLED = 1e-13
_MOST_ROUNDS = 100_000


class Update(NamedTuple):
    """The change in the weights and in the secondary weights, each (K, d)."""

    w: Array
    h: Array


class _Averaged:
    """One prediction's rule, with the mean of its traces at each arrival."""

    def __init__(self, rule: Rule, task: TabularTask, k: int) -> None:
        self._rule, self._layout, self.passages = rule, layout_of(rule), passages(task, k)
        arrivals, size = len(self.passages.start), task.features.shape[1]
        widths = {name: size if self._layout.is_vector(name) else 1 for name in self._layout.episodic}
        self._traces = {name: np.zeros((arrivals, width)) for name, width in widths.items()}

    def step(self, lasting: Fields, shares: Array, params: Params) -> tuple[Fields, Array]:
        """From the chance of each arrival: the mean change in each lasting field, and the chances a step later."""
        transitions, source, chance, onward, start, _ = self.passages
        old = lasting | {name: mean[source] for name, mean in self._traces.items()}
        new = self._rule(self._layout.state(old[name] for name in self._layout.fields), transitions, params)
        weights = (shares[source] * chance)[:, None]
        changes = {name: (weights * (getattr(new, name) - value)).sum(0) for name, value in lasting.items()}
        arriving = onward @ weights
        scale = 1 / np.where(arriving > 0, arriving, 1.0)
        self._traces = {name: scale * (onward @ (weights * getattr(new, name))) for name in self._traces}
        terminating = max(0.0, 1 - arriving.sum())
        return changes, arriving[:, 0] + terminating * start

    def settled_step(self, lasting: Fields, params: Params) -> Fields:
        """The mean change once the traces have reached their long-run means, with the weights held still."""
        for _ in range(_MOST_ROUNDS):
            before = self._traces
            changes, _ = self.step(lasting, self.passages.long_run, params)
            if all((abs(z - before[name]) <= _SETTLED * abs(z).max(0)).all() for name, z in self._traces.items()):
                return changes
            if not all(np.isfinite(z).all() for z in self._traces.values()):
                break
        self._traces = {name: np.zeros_like(z) for name, z in self._traces.items()}
        raise ValueError("the means of this learner's traces do not settle; lower lam, beta or the discount")


@functools.lru_cache(maxsize=1)
def _kept(rule: Rule, task: TabularTask, params: tuple[Any, ...]) -> list[_Averaged]:
    """A plot asks at many weights, and the traces need to settle only for the first."""
    return [_Averaged(rule, task, k) for k in range(task.num_predictions)]


def _rule(core: LinearModel) -> Rule:
    """The learner's rule, if averaging it gives the truth."""
    method, refusal = core.method, f"{core.method.name} has no expected update here"
    if core.problem.no_fixed_point:
        raise ValueError(f"{refusal}: {core.problem.no_fixed_point}")
    if method.least_squares or method.needs_log:
        raise ValueError(f"{refusal}: it does not step along with the behavior. task.matrices() gives its A and b")
    if any(callable(value) for name, value in core.params.items() if name != "alpha"):
        raise ValueError(f"{refusal}: only alpha may be a function")
    rule = method.rule.rule if isinstance(method.rule, RowByRow) else method.rule
    try:
        linear = is_linear_in_traces(rule, core.params)
    except CompileError as reason:
        raise ValueError(f"{refusal}: {reason}") from None
    if not linear:
        raise ValueError(f"{refusal}: its step is not linear in its traces. Average weight_history() over seeds")
    return rule


def _params(core: LinearModel, ahead: int = 0) -> Params:
    scheduled = {"alpha": core.stepper.alpha(core.steps + ahead)} if core.stepper.scheduled else {}
    return Params(**core.params | scheduled)


def _lasting(core: LinearModel, given: dict[str, ArrayLike | None]) -> list[Fields]:
    """Each prediction's lasting fields, as rows: those given, or else the learner's own."""
    memory, (count, size) = core.store, core.problem.require_shape()
    fields = {name: np.zeros((count, size)) for name in memory.layout.vectors}
    fields |= {name: np.zeros((count, 1)) for name in memory.layout.numbers}
    fields |= {name: memory.read(name).T.copy() for name in memory.tables}
    for name, value in given.items():
        if value is not None:
            fields[name] = tables.weight_table(name, value, (count, size))
    if not all(np.isfinite(rows).all() for rows in fields.values()):
        raise ValueError(f"{core.method.name} has diverged, so there is nowhere to step from; make a new learner")
    return [{name: rows[k : k + 1] for name, rows in fields.items()} for k in range(count)]


@np.errstate(all="ignore")
def update(core: LinearModel, task: TabularTask, w: ArrayLike | None, h: ArrayLike | None) -> Update:
    rule, params, lasting = _rule(core), _params(core), _lasting(core, {"w": w, "h": h})
    averaged = _kept(rule, task, tuple(vars(params).items()))
    changes = [each.settled_step(fields, params) for each, fields in zip(averaged, lasting, strict=True)]
    return Update(*(np.array([change[name] for change in changes]) for name in Update._fields))


def empty_history(shape: tuple[int, int], steps: int, every: int) -> Array:
    """Room for the weights at the start, and after every so many steps."""
    rows = checks.integer("steps", steps) // checks.integer("every", every, 1) + 1
    memory_limit.require(8 * rows * shape[0] * shape[1], f"a history of {rows:,} sets of weights", "Raise every=")
    return np.full((rows, *shape), np.inf)


@np.errstate(all="ignore")
def history(core: LinearModel, task: TabularTask, steps: int, every: int) -> Array:
    rule, found = _rule(core), empty_history(core.problem.require_shape(), steps, every)
    for k, lasting in enumerate(_lasting(core, {})):
        averaged = _Averaged(rule, task, k)
        shares, found[0, k] = averaged.passages.start, lasting["w"][0]
        for step in range(int(steps)):
            changes, shares = averaged.step(lasting, shares, _params(core, step))
            lasting = {name: value + changes[name] for name, value in lasting.items()}
            if not np.linalg.norm(lasting["w"]) <= DIVERGED_NORM:
                break
            if (step + 1) % every == 0:
                found[(step + 1) // int(every), k] = lasting["w"][0]
    return found
