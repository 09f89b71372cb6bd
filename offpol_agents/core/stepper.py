"""Apply an update rule to one transition: on NumPy at first, and compiled once compiling pays for itself."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from types import EllipsisType
from typing import Any

import numpy as np

from offpol_agents import signals
from offpol_agents.core.method import Method
from offpol_agents.core.trace_store import Frame, Gather, Stream, gather
from offpol_agents.core.weight_store import WeightStore
from offpol_agents.diagnostics.warning_classes import SpeedWarning
from offpol_agents.engine import disable_jit
from offpol_agents.engine.graph import sparsity, tracing
from offpol_agents.engine.graph.row_by_row import RowByRow
from offpol_agents.engine.graph.symbols import CompileError
from offpol_agents.features.sparse import Indices
from offpol_agents.rules.base import DIVERGED_NORM, Params, Rule, layout_of
from offpol_gym import checks, user_warnings
from offpol_gym.checks import Array

# Work is counted in weights updated, and never timed, so that a seeded run always compiles at the same step.
CALL_OVERHEAD = 3_000  # the fixed cost of a step on NumPy
COMPILE_WORK = 6_000_000  # the work on which NumPy loses as much time as compiling takes
# If Numba is missing, it is suggested once a step has this many weights, or after this many times COMPILE_WORK.
_SUGGEST_AT_WEIGHTS = 20_000
_SUGGEST_AT_MULTIPLE = 50

Kernel = Callable[..., int]  # a compiled step, which returns nonzero if a prediction may have diverged


@functools.cache
def _can_compile() -> bool:
    try:
        return bool(importlib.util.find_spec("numba") and importlib.import_module("llvmlite.binding"))
    except (ImportError, OSError, ValueError):
        return False


@functools.cache
def _suggest_numba_once() -> None:
    message = "Numba would make this learner's steps several times faster: pip install numba"
    user_warnings.warn(message, SpeedWarning)


@functools.lru_cache(maxsize=256)
def _traced(rule: Rule, variant: tuple[tuple[str, str | bool], ...], outputs: tuple[str, ...]) -> tracing.Program:
    return tracing.trace(rule, dict(variant), outputs)


def _builtin_program(method: Method, params: dict[str, Any]) -> tracing.Program:
    """A built-in rule's graph. It depends only on the text options, and on which numbers are zero."""
    variant = tuple((name, value if isinstance(value, str) else value != 0) for name, value in params.items())
    outputs = ("w", "h", "z") if method.least_squares else ("w",)
    return _traced(method.rule, variant, outputs)


class Stepper:
    """Applies a rule to the weights and traces, in place.

    Only built-in rules are compiled. A user's rule is called at every step, since compiling would freeze any outside
    variables that it reads.

    Args:
        method: the rule.
        params: its checked parameters.

    Attributes:
        stored_fields: the fields of the rule's state that can affect the result. The others are never allocated.
        scheduled: whether α is a function of the step count.
        varying_lam: whether λ is a function of the observation.
        gather: `trace_store.gather`, or its compiled form once the sparse step is compiled.
    """

    def __init__(self, method: Method, params: dict[str, Any]) -> None:
        self._method = method
        self._params = params
        self._layout = layout_of(method.rule)
        self._fields = self._layout.fields
        self._rule_params = Params(**params)
        self.stored_fields = self._fields
        self.scheduled = callable(params.get("alpha"))
        self.varying_lam = callable(params.get("lam"))
        self.gather: Gather = gather

        self._never_compiles = disable_jit.compiling_is_off()
        self._kernels: dict[bool, Kernel] = {}  # by whether the step is dense
        self._program: tracing.Program | None = None
        if method.builtin:
            self._program = _builtin_program(method, params)
            self.stored_fields = tuple(name for name, _ in self._program.general.outputs)
            values = [params[name] for name in self._program.parameters]
            self._kernel_params = np.array([0.0 if callable(value) else value for value in values])

    def __getstate__(self) -> dict[str, Any]:
        """Compiled code can't be pickled, so a copy compiles again."""
        return {**vars(self), "_kernels": {}, "gather": gather}

    @functools.cached_property
    def inactive_feature_updates(self) -> dict[str, list[str]] | None:
        """How the rule changes features outside the active set, in the form of `WeightStore.scaled`.

        It is None if the rule can't take sparse steps at all.
        """
        rule = self._method.rule
        try:
            return sparsity.inactive_feature_updates(rule.rule if isinstance(rule, RowByRow) else rule, self._params)
        except CompileError as reason:
            message = f"{self._method.name} visits every feature on every step, as if they were dense: {reason}"
            user_warnings.warn(message, SpeedWarning)
            return None

    def alpha(self, steps: int) -> float:
        """The scheduled step size after so many steps. Call it only if `scheduled`."""
        return checks.number(f"alpha({steps})", self._params["alpha"](steps), 0)

    def step(
        self, store: WeightStore, stream: Stream, frame: Frame, step_signals: Array, alpha: float | None, steps: int
    ) -> int:
        """Apply the rule once.

        Args:
            store: the weights to update.
            stream: the traces to update.
            frame: the features to work on.
            step_signals: as in `offpol_agents.signals`.
            alpha: this step's α if it is scheduled, or else None.
            steps: the number taken so far, which decides when to compile.

        Returns:
            A true value if some prediction may just have diverged.
        """
        previous_signals = signals.episode_start(store.count) if stream.previous is None else stream.previous
        varying_params = {} if alpha is None else {"alpha": alpha}
        if self.varying_lam:
            varying_params["lam"] = step_signals.item(signals.LAM, 0)
            varying_params["lam_next"] = step_signals.item(signals.LAM_NEXT, 0)

        rows, x, x_next = frame
        num_weights = store.count * len(x)
        work = steps * (CALL_OVERHEAD + num_weights)
        if work < COMPILE_WORK or self._program is None or self._never_compiles:
            return self._step_on_numpy(store, stream, frame, step_signals, previous_signals, varying_params)
        dense = rows is None
        kernel = self._kernels.get(dense) or self._compile(store.count, dense)
        if kernel is None:
            if num_weights >= _SUGGEST_AT_WEIGHTS or work >= _SUGGEST_AT_MULTIPLE * COMPILE_WORK:
                _suggest_numba_once()
            return self._step_on_numpy(store, stream, frame, step_signals, previous_signals, varying_params)

        for name, value in varying_params.items():
            self._kernel_params[self._program.parameters.index(name)] = value
        allocated = store.tables | stream.traces
        try:
            tables = list(map(allocated.__getitem__, self.stored_fields))  # quicker than a comprehension
        except KeyError:  # some are not allocated yet
            tables = [self._table(name, store, stream) for name in self.stored_fields]
        indices = x if dense else rows  # a dense kernel ignores this argument, but it must be an array
        return kernel(
            len(x), indices, x, x_next, step_signals, previous_signals, self._kernel_params, store.diverged, *tables
        )

    def _compile(self, count: int, dense: bool) -> Kernel | None:
        """Compile and keep the kernel for `count` predictions, or return None if that can't be done."""
        if self._program is None or not _can_compile():
            return None
        from offpol_agents.engine.llvm import gather_kernel, step_kernel

        self._kernels[dense] = step_kernel.kernel_for(self._program, count, indexed=not dense)
        if not dense:
            self.gather = gather_kernel.kernel()
        return self._kernels[dense]

    def _table(self, name: str, store: WeightStore, stream: Stream) -> Array:
        """A field's table, from the store or the stream. It is allocated on first use."""
        if name not in self._layout.episodic:
            return store.table(name)
        if name not in stream.traces:
            if name not in self._layout.traces:
                num_rows = 1
            elif stream.sparse:
                num_rows = stream.capacity
            else:
                num_rows = store.size
            stream.traces[name] = np.zeros((num_rows, store.count))
        return stream.traces[name]

    @np.errstate(all="ignore")
    def _step_on_numpy(
        self,
        store: WeightStore,
        stream: Stream,
        frame: Frame,
        step_signals: Array,
        previous_signals: Array,
        varying_params: dict[str, float],
    ) -> bool:
        """Call the rule itself. It gets copies with a row for each prediction, so if it raises nothing has changed."""
        layout = self._layout
        width = len(frame.x)
        tables = store.tables | stream.traces
        # The frame's rows in each vector's table. A number's table is used whole.
        rows: dict[str, slice | Indices | EllipsisType] = dict.fromkeys(layout.traces, slice(width))
        rows |= dict.fromkeys(layout.vectors, slice(width) if frame.rows is None else frame.rows)

        old_state = {}
        for name in self._fields:
            if name in tables:
                old_state[name] = tables[name][rows.get(name, ...)].T.copy()
            else:
                old_state[name] = np.zeros((store.count, width if name in rows else 1))
        transition = signals.transition(frame.x, frame.x_next, step_signals, previous_signals)
        params = Params(**self._params | varying_params) if varying_params else self._rule_params

        new_state = self._method.rule(layout.state(old_state.values()), transition, params)

        for name in self.stored_fields:
            value = getattr(new_state, name)
            if value is not old_state[name] and (name in tables or value.any()):  # zeros need no table
                self._table(name, store, stream)[rows.get(name, ...)] = value.T
        return not np.vdot(new_state.w, new_state.w) <= DIVERGED_NORM**2  # written so that NaN counts
