"""A graph's elementwise operations as LLVM instructions, each on a few lanes of doubles, and loops."""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir

DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
_FUNCTIONS = {"sqrt": "sqrt", "absolute": "fabs"}


def loop(b: Any, count: Any, carried: Sequence[Any], body: Callable[..., Sequence[Any]]) -> list[Any]:
    """`for i in range(count): carried = body(i, *carried)`."""
    entry, head, inside, after = b.block, *(b.append_basic_block() for _ in range(3))
    b.branch(head)
    b.position_at_end(head)
    starts = [INDEX(0), *carried]
    index, *values = variables = [b.phi(start.type) for start in starts]
    b.cbranch(b.icmp_signed("<", index, count), inside, after)
    b.position_at_end(inside)
    following = [b.add(index, INDEX(1)), *body(index, *values)]
    for variable, start, value in zip(variables, starts, following, strict=True):
        variable.add_incoming(start, entry)
        variable.add_incoming(value, b.block)
    b.branch(head)
    b.position_at_end(after)
    return values


class Lanes:
    def __init__(self, builder: Any, count: int) -> None:
        self.builder, self.count, self.type = builder, count, ir.VectorType(DOUBLE, count)

    def constant(self, value: float) -> Any:
        return ir.Constant(self.type, [ir.Constant(DOUBLE, value)] * self.count)

    def splat(self, value: Any) -> Any:
        """One double in every lane."""
        single = self.builder.insert_element(self.constant(0.0), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), self.count), None))

    def add_product(self, total: Any, left: Any, right: Any) -> Any:
        return self.apply("add", total, self.apply("multiply", left, right))

    def apply(self, op: str, *args: Any) -> Any:
        b = self.builder
        if op in _ARITHMETIC:
            return getattr(b, _ARITHMETIC[op])(*args, flags=("contract",))
        if op in _COMPARISONS:
            return b.select(b.fcmp_ordered(_COMPARISONS[op], *args), self.constant(1.0), self.constant(0.0))
        if op in _FUNCTIONS:
            name, kind = f"llvm.{_FUNCTIONS[op]}.v{self.count}f64", ir.FunctionType(self.type, [self.type])
            return b.call(b.module.globals.get(name) or ir.Function(b.module, kind, name), args)
        if op == "where":
            return b.select(b.fcmp_unordered("!=", args[0], self.constant(0.0)), *args[1:])
        return b.select(b.fcmp_ordered({"minimum": "<", "maximum": ">"}[op], *args), *args)
