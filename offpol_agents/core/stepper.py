"""Run a rule on one frame: on NumPy, or compiled once that pays."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.method import Method
from offpol_agents.core.trace_store import Frame, Stream, gather
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.categories import SpeedWarning
from offpol_agents.engine import switch
from offpol_agents.engine.graph import sparsity, tracing
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.rules.base import DIVERGED_NORM, Params, Rule, layout_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

# Work is counted in weights. The switch depends on the step count alone, so that a seeded run repeats exactly.
CALL_OVERHEAD = 3_000  # NumPy's cost for a step of no weights
COMPILE_WORK = 6_000_000  # the work on which NumPy loses as much time as compiling takes
_WORTH_SAYING = 20_000  # weights in a step; smaller learners are told only after fifty times COMPILE_WORK


@functools.cache
def _can_compile() -> bool:
    try:
        return bool(importlib.util.find_spec("numba") and importlib.import_module("llvmlite.binding"))
    except (ImportError, OSError, ValueError):
        return False


@functools.cache
def _suggest_numba() -> None:
    message = "Numba would make this learner's steps several times faster: pip install numba"
    user_warnings.warn(message, SpeedWarning)


@functools.lru_cache(maxsize=256)
def _program(rule: Rule, variant: tuple[tuple[str, Any], ...], wanted: tuple[str, ...]) -> tracing.Program:
    return tracing.trace(rule, dict(variant), wanted)


class Stepper:
    """A user's rule is called at every step, since its graph would freeze whatever else it reads."""

    def __init__(self, method: Method, params: dict[str, Any]) -> None:
        self._method, self._params, self._layout = method, params, layout_of(method.rule)
        self._program: tracing.Program | None = None
        self._namespace, self._fields = Params(**params), self._layout.fields
        self.kept = self._fields  # those that matter
        if method.builtin:
            variant = tuple((name, v if isinstance(v, str) else v != 0) for name, v in params.items())
            program = _program(method.rule, variant, ("w", "h", "z") if method.least_squares else ("w",))
            self.kept = tuple(name for name, _ in program.general.outputs)
            self._program = program
            self._numbers = np.array([0.0 if callable(params[name]) else params[name] for name in program.parameters])
        self.scheduled, self.varying_lam = callable(params.get("alpha")), callable(params.get("lam"))
        self._never_compiles = switch.compiling_is_off()
        self._kernels: dict[bool, Any] = {}  # by whether they are dense
        self.gather: Callable[..., int] = gather

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kernels": {}, "gather": gather}

    @functools.cached_property
    def idle_changes(self) -> dict[str, list[str]] | None:
        """What the rule does to idle features, or None if a step must visit them all."""
        rule = self._method.rule
        try:
            return sparsity.idle_changes(rule.rule if isinstance(rule, RowByRow) else rule, self._params)
        except CompileError as reason:
            message = f"{self._method.name} visits every feature on every step, as if they were dense: {reason}"
            user_warnings.warn(message, SpeedWarning)
            return None

    def alpha(self, steps: int) -> float:
        return checks.number(f"alpha({steps})", self._params["alpha"](steps), 0)

    def step(
        self, memory: WeightStore, stream: Stream, frame: Frame, now: Array, alpha: float | None, steps: int
    ) -> bool:
        """Update the memory and the traces. Returns whether some prediction may just have diverged."""
        before = signals.episode_start(memory.count) if stream.previous is None else stream.previous
        rows, x, x_next = frame
        weights = memory.count * len(x)
        current = {} if alpha is None else {"alpha": alpha}  # the parameters that are functions
        if self.varying_lam:
            current |= {"lam": now.item(signals.LAM, 0), "lam_next": now.item(signals.LAM_NEXT, 0)}
        if steps * (CALL_OVERHEAD + weights) < COMPILE_WORK or self._program is None or self._never_compiles:
            return self._on_numpy(memory, stream, frame, now, before, current)
        kernel = self._kernels.get(rows is None) or self._compile(memory.count, dense=rows is None)
        if kernel is None:
            if weights >= _WORTH_SAYING or steps * (CALL_OVERHEAD + weights) >= 50 * COMPILE_WORK:
                _suggest_numba()
            return self._on_numpy(memory, stream, frame, now, before, current)
        for name, value in current.items():
            self._numbers[self._program.parameters.index(name)] = value
        try:
            tables = [*map((memory.tables | stream.traces).__getitem__, self.kept)]
        except KeyError:
            tables = [self._table(name, memory, stream) for name in self.kept]
        return kernel(
            len(x), x if rows is None else rows, x, x_next, now, before, self._numbers, memory.diverged, *tables
        )

    def _compile(self, count: int, dense: bool) -> Any:
        if self._program is None or not _can_compile():
            return None
        from offpol_agents.engine.llvm import gather_kernel as compiled_gather
        from offpol_agents.engine.llvm import step_kernel

        self._kernels[dense] = step_kernel.kernel_for(self._program, count, indexed=not dense)
        if not dense:
            self.gather = compiled_gather.kernel()
        return self._kernels[dense]

    def _table(self, name: str, memory: WeightStore, stream: Stream) -> Array:
        if name not in self._layout.episodic:
            return memory.table(name)
        if name not in stream.traces:
            rows = 1 if name not in self._layout.traces else stream.capacity if stream.sparse else memory.size
            stream.traces[name] = np.zeros((rows, memory.count))
        return stream.traces[name]

    @np.errstate(all="ignore")
    def _on_numpy(
        self, memory: WeightStore, stream: Stream, frame: Frame, now: Array, before: Array, current: dict[str, float]
    ) -> bool:
        """The rule gets copies with a row for each prediction, so that one which raises has changed nothing."""
        layout, size, tables = self._layout, len(frame.x), memory.tables | stream.traces
        places: dict[str, Any] = dict.fromkeys(layout.traces, slice(size))
        places |= dict.fromkeys(layout.vectors, slice(size) if frame.rows is None else frame.rows)
        old = {
            name: tables[name][places.get(name, ...)].T.copy()
            if name in tables
            else np.zeros((memory.count, size if name in places else 1))
            for name in self._fields
        }
        params = Params(**self._params | current) if current else self._namespace
        new = self._method.rule(
            layout.state(old.values()), signals.transition(frame.x, frame.x_next, now, before), params
        )
        for name in self.kept:
            value = getattr(new, name)
            if value is not old[name] and (name in tables or value.any()):
                self._table(name, memory, stream)[places.get(name, ...)] = value.T
        return not np.vdot(new.w, new.w) <= DIVERGED_NORM**2
