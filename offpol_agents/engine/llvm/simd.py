"""Emit LLVM IR for counted loops, and for a graph's elementwise operations on SIMD vectors of doubles."""

from collections.abc import Callable, Sequence

from llvmlite import ir

DOUBLE = ir.DoubleType()
BOOL = ir.IntType(1)
INT8 = ir.IntType(8)
INT32 = ir.IntType(32)
INT64 = ir.IntType(64)

# From the graph's operations to LLVM's instructions, predicates and intrinsics.
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
_EXTREMA = {"minimum": "<", "maximum": ">"}
_INTRINSICS = {"sqrt": "sqrt", "absolute": "fabs"}


def loop(
    b: ir.IRBuilder, count: ir.Value, initial: Sequence[ir.Value], body: Callable[..., Sequence[ir.Value]]
) -> list[ir.Value]:
    """Emit the loop `for i in range(count): carried = body(i, *carried)`.

    Args:
        b: the builder, which is left at the end of the loop.
        count: the number of iterations.
        initial: the first values of the loop-carried variables.
        body: called once, to emit an iteration. It returns the next values of the loop-carried variables.

    Returns:
        The loop-carried variables after the last iteration.
    """
    entry_block = b.block
    header_block = b.append_basic_block()
    body_block = b.append_basic_block()
    exit_block = b.append_basic_block()
    b.branch(header_block)

    b.position_at_end(header_block)
    first_values = [INT64(0), *initial]
    phis = [b.phi(value.type) for value in first_values]
    counter, *carried = phis
    b.cbranch(b.icmp_signed("<", counter, count), body_block, exit_block)

    b.position_at_end(body_block)
    next_values = [b.add(counter, INT64(1)), *body(counter, *carried)]
    for phi, first_value, next_value in zip(phis, first_values, next_values, strict=True):
        phi.add_incoming(first_value, entry_block)
        phi.add_incoming(next_value, b.block)
    b.branch(header_block)

    b.position_at_end(exit_block)
    return carried


class Simd:
    """Emits arithmetic on SIMD vectors of `num_lanes` doubles. Each lane runs an independent copy of the rule."""

    def __init__(self, builder: ir.IRBuilder, num_lanes: int) -> None:
        self.builder = builder
        self.num_lanes = num_lanes
        self.type = ir.VectorType(DOUBLE, num_lanes)

    def constant(self, value: float) -> ir.Value:
        """A constant in every lane."""
        return ir.Constant(self.type, [ir.Constant(DOUBLE, value)] * self.num_lanes)

    def broadcast(self, value: ir.Value) -> ir.Value:
        """Copy one double into every lane."""
        in_first_lane = self.builder.insert_element(self.constant(0.0), value, INT32(0))
        all_zeros = ir.Constant(ir.VectorType(INT32, self.num_lanes), None)
        return self.builder.shuffle_vector(in_first_lane, in_first_lane, all_zeros)

    def multiply_add(self, total: ir.Value, left: ir.Value, right: ir.Value) -> ir.Value:
        """Emit total + left * right, which LLVM may fuse into one instruction."""
        return self.apply("add", total, self.apply("multiply", left, right))

    def apply(self, op: str, *args: ir.Value) -> ir.Value:
        """Emit one elementwise operation of a computation graph. A comparison gives 0.0 or 1.0."""
        b = self.builder
        if op in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[op])(*args, flags=("contract",))
        if op in _COMPARISONS:
            return b.select(b.fcmp_ordered(_COMPARISONS[op], *args), self.constant(1.0), self.constant(0.0))
        if op in _INTRINSICS:
            return b.call(self._intrinsic(_INTRINSICS[op]), args)
        if op == "where":
            condition, if_true, if_false = args
            return b.select(b.fcmp_unordered("!=", condition, self.constant(0.0)), if_true, if_false)
        return b.select(b.fcmp_ordered(_EXTREMA[op], *args), *args)

    def _intrinsic(self, name: str) -> ir.Function:
        """An LLVM intrinsic of one SIMD vector, which is declared on its first use."""
        module = self.builder.module
        full_name = f"llvm.{name}.v{self.num_lanes}f64"
        if full_name in module.globals:
            return module.globals[full_name]
        return ir.Function(module, ir.FunctionType(self.type, [self.type]), full_name)
