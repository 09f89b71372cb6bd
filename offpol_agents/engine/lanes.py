"""A graph's elementwise operations as LLVM instructions, each on a few lanes of doubles."""

from typing import Any

from llvmlite import ir

DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
_FUNCTIONS = {"sqrt": "sqrt", "absolute": "fabs"}


class Lanes:
    def __init__(self, builder: Any, count: int) -> None:
        self.builder, self.count, self.type = builder, count, ir.VectorType(DOUBLE, count)

    def constant(self, value: float) -> Any:
        return ir.Constant(self.type, [ir.Constant(DOUBLE, value)] * self.count)

    def splat(self, value: Any) -> Any:
        """One double in every lane."""
        single = self.builder.insert_element(self.constant(0.0), value, ir.IntType(32)(0))
        return self.builder.shuffle_vector(single, single, ir.Constant(ir.VectorType(ir.IntType(32), self.count), None))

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
