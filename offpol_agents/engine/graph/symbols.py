"""A computation graph, and the symbolic values that record arithmetic into it.

A sweep stores the hash of its rule's graph. Changing the fields of `Node`, the order in which nodes are added or the
way constants are folded would stop existing results folders from resuming.
"""

import numbers
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np


class CompileError(Exception):
    """The rule does something that can't be compiled or analyzed.

    The message is a clause about the rule, such as "it calls tanh". Callers put it after the rule's name.
    """


class Node(NamedTuple):
    """One operation in a computation graph.

    Attributes:
        op: "input", "constant", "dot", "where" or the name of a NumPy ufunc.
        vector: whether the result has an entry for each feature. Otherwise it is a scalar.
        args: the indices of the operands, which always come earlier in the graph.
        value: the number of a constant, or the name of an input. None for other nodes.
    """

    op: str
    vector: bool
    args: tuple[int, ...] = ()
    value: Any = None


# These are evaluated while tracing if all their operands are constants.
_FOLDABLE_OPS: dict[str, Callable[..., float]] = {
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
_PRIMITIVE_OPS = (*_FOLDABLE_OPS, "divide", "sqrt", "absolute")
COMPILABLE_OPS = (*_PRIMITIVE_OPS, "input", "constant", "dot", "where")

# These are rewritten as primitive operations. A truth value is 0.0 or 1.0.
_LOWERINGS: dict[str, Callable[..., "Symbol"]] = {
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
_IDENTITY_ELEMENTS = {"add": 0, "subtract": 0, "multiply": 1, "divide": 1}


class Graph:
    """A computation graph under construction, with constant folding and common subexpression elimination.

    Attributes:
        nodes: the nodes, in the order in which they were computed.
    """

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._indices: dict[Node, int] = {}

    def add(self, node: Node) -> "Symbol":
        """Append a node, unless an equal one exists, and return its symbol."""
        if node not in self._indices:
            self._indices[node] = len(self.nodes)
            self.nodes.append(node)
        return Symbol(self, self._indices[node])

    def as_symbol(self, value: Any, vector: bool = False) -> "Symbol":
        """Return a symbol as it is, and turn a number into a constant. With `vector`, it fills a whole vector."""
        if isinstance(value, Symbol):
            return value
        if np.ndim(value) or not isinstance(np.asarray(value).item(), numbers.Real):
            raise CompileError(f"it computes with a {type(value).__name__}, not only with its arguments and numbers")
        return self.add(Node("constant", vector, value=float(value) + 0.0))  # adding 0.0 drops the sign of -0.0

    def apply(self, op: str, *operands: object) -> "Symbol":
        """Record an operation on symbols and numbers, and return its result. Constants are folded where possible."""
        args = [self.as_symbol(operand) for operand in operands]
        if op == "dot" and not all(arg.ndim for arg in args):
            raise CompileError("it takes the dot product of something that is not a vector")
        vector = op != "dot" and any(arg.ndim for arg in args)
        constants = [arg.node.value if arg.node.op == "constant" else None for arg in args]
        if op in _FOLDABLE_OPS and None not in constants:
            return self.as_symbol(_FOLDABLE_OPS[op](*constants), vector)
        if (op in ("multiply", "dot") and 0 in constants) or (op == "divide" and constants[0] == 0):
            return self.as_symbol(0.0, vector)
        unchanged = _unchanged_operand(op, args, constants)
        if unchanged is not None and unchanged.ndim == vector:
            return unchanged
        return self.add(Node(op, vector, tuple(arg.index for arg in args)))


def _unchanged_operand(op: str, args: Sequence["Symbol"], constants: Sequence[float | None]) -> "Symbol | None":
    """The operand that equals the result, as a does in a + 0, 1 * a and where(1, a, b). None if there is none."""
    if op == "where" and constants[0] is not None:
        _, if_true, if_false = args
        return if_true if constants[0] else if_false
    if op in _IDENTITY_ELEMENTS:
        if constants[1] == _IDENTITY_ELEMENTS[op]:
            return args[0]
        if constants[0] == _IDENTITY_ELEMENTS[op] and op in ("add", "multiply"):
            return args[1]
    return None


class Symbol(np.lib.mixins.NDArrayOperatorsMixin):
    """A symbolic scalar or vector, also called a tracer. Operators and NumPy functions on it add nodes to its graph."""

    def __init__(self, graph: Graph, index: int) -> None:
        self.graph = graph
        self.index = index
        self.node = graph.nodes[index]
        self.ndim = int(self.node.vector)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *args: Any, **options: object) -> "Symbol":
        name = ufunc.__name__
        if method != "__call__" or set(options) - {"keepdims", "out"}:
            raise CompileError(f"it calls np.{name}.{method}; sum over features with dot")
        if name in ("vecdot", "matmul"):
            return self.graph.apply("dot", *args)
        if name in _PRIMITIVE_OPS:
            return self.graph.apply(name, *args)
        if name in _LOWERINGS:
            return _LOWERINGS[name](*args)
        if name == "power":
            base, exponent = args
            if not isinstance(exponent, Symbol) and exponent in (0.5, 2):
                return np.square(base) if exponent == 2 else np.sqrt(base)
        if ufunc.signature is None and ufunc.nout == 1:
            # Any other elementwise function can't be compiled, but it is safe on a batch, so the analyses accept it.
            return self.graph.apply(name, *args)
        raise CompileError(f"it calls np.{name}")

    def __array_function__(
        self,
        function: Callable[..., object],
        types: Collection[type],
        args: Sequence[object],
        options: Mapping[str, object],
    ) -> "Symbol":
        name = function.__name__
        if not options and (name, len(args)) in (("where", 3), ("dot", 2)):
            return self.graph.apply(name, *args)
        if not options and (name, len(args)) == ("clip", 3):
            return _LOWERINGS[name](*args)
        raise CompileError(f"it calls {function.__module__}.{name}")

    def __bool__(self) -> NoReturn:
        raise CompileError("it branches on a value (if, min or max); np.where, np.minimum and np.maximum compile")

    def __float__(self) -> NoReturn:
        raise CompileError("it turns a value into a Python float, as the math module does")
