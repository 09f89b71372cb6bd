"""The kernel that takes one step of a learner, in place. Its SIMD lanes are the K predictions."""

import functools
from collections.abc import Callable

from llvmlite import ir

from offpol_agents.engine.graph.tracing import Program
from offpol_agents.engine.llvm.feature_loops import FeatureLoops
from offpol_agents.engine.llvm.jit import FunctionBuilder
from offpol_agents.engine.llvm.simd import BOOL, DOUBLE, INT8, INT64, Simd, loop
from offpol_agents.rules.base import COLUMNS, DIVERGED_NORM, FEATURES, FROM_PREVIOUS

_ARRAYS = ("active_set", "x", "x_next", "signals", "previous_signals", "params", "diverged")
_BLOCK_SIZE = 32  # predictions


@functools.lru_cache(maxsize=256)
def kernel_for(program: Program, predictions: int, indexed: bool) -> Callable[..., int]:
    """Compile a rule into a kernel for one step.

    The kernel returns whether some prediction has just diverged. It takes these arguments, with all arrays C-ordered:

    - `num_features`: the length of x.
    - `active_set` (int64): for each entry of x and each row of the traces, its row in the persistent vectors.
    - `x`, `x_next`: the features.
    - `signals`, `previous_signals`: the scalars of this step and of the one before, with shape (COLUMNS, K).
    - `params`: the values of `program.parameters`.
    - `diverged` (bool, K): the predictions that had already diverged.
    - One table for each output of the program, with a row for each feature and a column for each prediction.

    Args:
        program: the traced rule.
        predictions: the number of predictions, K.
        indexed: whether the step is sparse. A dense kernel ignores `active_set`.
    """
    state_tables = [f"s.{field}" for field, _ in program.general.outputs]
    function = FunctionBuilder(1, [*_ARRAYS, *state_tables])
    b = function.builder
    [num_features] = function.integers

    def emit_block(first: ir.Value, size: int, any_diverged: ir.Value) -> ir.Value:
        block = _PredictionBlock(function, program, predictions, indexed, first, size)
        return b.or_(any_diverged, block.emit(num_features))

    def emit_full_block(i: ir.Value, any_diverged: ir.Value) -> list[ir.Value]:
        return [emit_block(b.mul(i, INT64(_BLOCK_SIZE)), _BLOCK_SIZE, any_diverged)]

    full_blocks, remainder = divmod(predictions, _BLOCK_SIZE)
    any_diverged = BOOL(0)
    if full_blocks:
        [any_diverged] = loop(b, INT64(full_blocks), [any_diverged], emit_full_block)
    if remainder:
        any_diverged = emit_block(INT64(predictions - remainder), remainder, any_diverged)
    return function.compile(b.zext(any_diverged, INT64))


class _PredictionBlock:
    """Emits the whole step for `size` adjacent predictions, starting at `first`.

    A step makes several passes over the features. Working on a few predictions at a time keeps their weights in the
    cache until the last pass.
    """

    def __init__(
        self, function: FunctionBuilder, program: Program, predictions: int, indexed: bool, first: ir.Value, size: int
    ) -> None:
        self._function = function
        self._builder = function.builder
        self._simd = Simd(function.builder, size)
        self._program = program
        self._predictions = predictions
        self._indexed = indexed
        self._first = first

    def emit(self, num_features: ir.Value) -> ir.Value:
        """Emit the step, and return whether one of these predictions has just diverged."""
        loops = FeatureLoops(self._simd, self._program.general, self._load_input, self._store_output)
        return self._any_newly_diverged(loops.emit(num_features))

    def _row_pointer(self, table: str, row: ir.Value) -> ir.Value:
        """A pointer to this block's columns in one row of a table."""
        b = self._builder
        offset = b.add(b.mul(row, INT64(self._predictions)), self._first)
        return b.bitcast(self._function.pointer(table, DOUBLE, offset), self._simd.type.as_pointer())

    def _state_pointer(self, field: str, feature: ir.Value) -> ir.Value:
        row = feature
        if self._indexed and field in self._program.layout.vectors:
            row = self._builder.load(self._function.pointer("active_set", INT64, feature))
        return self._row_pointer(f"s.{field}", row)

    def _load_shared(self, array: str, index: ir.Value) -> ir.Value:
        """Load one number that all predictions share."""
        return self._simd.broadcast(self._builder.load(self._function.pointer(array, DOUBLE, index)))

    def _load_input(self, name: str, feature: ir.Value) -> ir.Value:
        argument, field = name.split(".")
        if argument == "p":
            return self._load_shared("params", INT64(self._program.parameters.index(field)))
        if argument == "s":
            return self._builder.load(self._state_pointer(field, feature), align=8)
        if field in FEATURES:
            return self._load_shared(field, feature)
        table = "previous_signals" if field in FROM_PREVIOUS else "signals"
        row = COLUMNS.index(FROM_PREVIOUS.get(field, field))
        return self._builder.load(self._row_pointer(table, INT64(row)), align=8)

    def _store_output(self, field: str, feature: ir.Value, value: ir.Value) -> None:
        self._builder.store(value, self._state_pointer(field, feature), align=8)

    def _any_newly_diverged(self, squared_norm: ir.Value) -> ir.Value:
        b = self._builder
        num_lanes = self._simd.num_lanes
        byte_mask = ir.VectorType(INT8, num_lanes)
        flags = b.bitcast(self._function.pointer("diverged", INT8, self._first), byte_mask.as_pointer())
        already_diverged = b.load(flags, align=1)
        too_large = b.sext(b.fcmp_unordered(">", squared_norm, self._simd.constant(DIVERGED_NORM**2)), byte_mask)
        # Subtracting 1 turns False into all ones, and True into 0.
        not_yet_diverged = b.sub(already_diverged, ir.Constant(byte_mask, [INT8(1)] * num_lanes))
        newly_diverged = b.and_(too_large, not_yet_diverged)
        all_bits = ir.IntType(8 * num_lanes)
        return b.icmp_unsigned("!=", b.bitcast(newly_diverged, all_bits), all_bits(0))
