"""Stand-ins for numbers and vectors that record the arithmetic done on them."""

import numbers
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np


class CompileError(Exception):
    """The rule does something that has no compiled form."""


class Node(NamedTuple):
    op: str
    vector: bool
    args: tuple[int, ...] = ()
    value: Any = None  # a constant's number, or an input's name


_CONSTANT: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "minimum": min,
    "maximum": max,
    "less": operator.lt,
    "less_equal": operator.le,
    "equal": operator.eq,
    "not_equal": operator.ne,
}
_PRIMITIVE = (*_CONSTANT, "divide", "sqrt", "absolute")
COMPILED = (*_PRIMITIVE, "input", "constant", "dot", "where")
_DERIVED: dict[str, Callable[..., Any]] = {
    "negative": lambda a: -1.0 * a,
    "positive": lambda a: a,
    "square": lambda a: a * a,
    "greater": lambda a, b: np.less(b, a),
    "greater_equal": lambda a, b: np.less_equal(b, a),
    "sign": lambda a: (a > 0) - (a < 0),
    "bitwise_and": lambda a, b: a * b,
    "bitwise_or": np.maximum,
    "invert": lambda a: 1 - a,
    "clip": lambda a, low, high: np.minimum(np.maximum(a, low), high),
}


class Graph:
    """Nodes in the order computed. Equal nodes are shared, and zeros and ones are folded away."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._index: dict[Node, int] = {}

    def add(self, node: Node) -> "Symbol":
        if node not in self._index:
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, self._index[node])

    def wrap(self, value: Any, vector: bool = False) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        if np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Real):
            raise CompileError(f"it computes with a {type(value).__name__}, not only with its arguments and numbers")
        return self.add(Node("constant", vector, value=float(value) + 0.0))  # adding 0.0 drops the sign of -0.0

    def apply(self, op: str, *operands: Any) -> "Symbol":
        args = [self.wrap(operand) for operand in operands]
        if op == "dot" and not all(arg.ndim for arg in args):
            raise CompileError("it takes the dot product of something that is not a vector")
        vector = op != "dot" and any(arg.ndim for arg in args)
        known = [arg.node.value if arg.node.op == "constant" else None for arg in args]
        if op in _CONSTANT and None not in known:
            return self.wrap(_CONSTANT[op](*known), vector)
        if (op in ("multiply", "dot") and 0 in known) or (op == "divide" and known[0] == 0):
            return self.wrap(0.0, vector)
        kept = None
        if op == "where" and known[0] is not None:
            kept = args[1 if known[0] else 2]
        elif op in ("add", "subtract", "multiply", "divide"):
            neutral = op in ("multiply", "divide")
            if known[1] == neutral:
                kept = args[0]
            elif known[0] == neutral and op in ("add", "multiply"):
                kept = args[1]
        if kept is not None and kept.ndim == vector:
            return kept
        return self.add(Node(op, vector, tuple(arg.index for arg in args)))


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    def __init__(self, graph: Graph, index: int) -> None:
        self.graph, self.index, self.node = graph, index, graph.nodes[index]
        self.ndim = int(self.node.vector)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: Any) -> Any:
        name = ufunc.__name__
        if method != "__call__" or set(options) - {"keepdims", "out"}:
            raise CompileError(f"it calls np.{name}.{method}; sum over features with dot")
        if name in ("vecdot", "matmul"):
            return self.graph.apply("dot", *args)
        if name in _PRIMITIVE:
            return self.graph.apply(name, *args)
        if name in _DERIVED:
            return _DERIVED[name](*args)
        if name == "power" and not isinstance(args[1], Symbol) and args[1] in (0.5, 2):
            return np.square(args[0]) if args[1] == 2 else np.sqrt(args[0])
        if ufunc.signature is None and ufunc.nout == 1:  # has no compiled form, but is safe on a batch
            return self.graph.apply(name, *args)
        raise CompileError(f"it calls np.{name}")

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        name = function.__name__
        if not options and (name, len(args)) in (("where", 3), ("dot", 2)):
            return self.graph.apply(name, *args)
        if not options and (name, len(args)) == ("clip", 3):
            return _DERIVED[name](*args)
        raise CompileError(f"it calls {function.__module__}.{name}")

    def __bool__(self) -> NoReturn:
        raise CompileError("it branches on a value (if, min or max); np.where, np.minimum and np.maximum compile")

    def __float__(self) -> NoReturn:
        raise CompileError("it turns a value into a Python float, as the math module does")
