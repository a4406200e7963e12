"""The expression graph: a formula as a directed acyclic graph (DAG) of small operations, each built only once.

Elimination makes hundreds of thousands of operations, which SymPy is too slow to hold. The same graph is multiplied
out to a fraction, printed in layers, evaluated, and emitted as code. The order in which nodes are created is the
order in which they are evaluated and emitted.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

from derive import limits
from derive.advice import Remedy
from derive.errors import TooLargeError

Operand: TypeAlias = "Node | int | Fraction"

OPERATORS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negate": operator.neg,
}
# These operations call a function of one bound variable. Their data is a `Binding`. Their arguments are the function's
# results, followed by ordinary operands.
BINDERS = frozenset(
    {
        "integrate",  # integrates the function over the real line
        "trapezoid",  # integrates a weight times a function over [-1, 1] by a fixed rule, and estimates the error
        "tabulate",  # tabulates the function, for the "laplace" operation to transform
        "invert",  # inverts the function as a Laplace transform
        "defer",  # passes the function itself to the sparse solver
    }
)
# These operations solve a whole system of equations, which their data describes.
SOLVERS = frozenset(
    {
        "renew",  # by the sparse solver
        "age",  # by supplementary variables
        "march",  # by steps in time
    }
)
# In floating point, the "negligible" operation holds if a rate is at most this times a time.
NEGLIGIBLE = 1e-280
# Constants are folded only up to this length, since exact products grow without end.
_FOLDED_BITS = 256


class Binding(NamedTuple):
    """The data of one of the `BINDERS`: its bound variable, and how many of its arguments are results."""

    variable: Node
    results: int
    #: Whether the second half of an integral's results are sizes, against which the first half's errors are measured.
    paired: bool = False


class Node:
    """One operation on other nodes. Python's arithmetic operators build new nodes in the same graph."""

    __slots__ = ("args", "data", "graph", "index", "op", "scope")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], data: Any, index: int) -> None:
        self.graph = graph
        self.op = op
        self.args = args
        #: What the operation needs besides its arguments, such as the value of a constant. Its type depends on `op`.
        self.data = data
        #: The node's number in the order of creation, which is higher than the numbers of its arguments.
        self.index = index
        scope: int = 1 << data if op == "bound" else 0
        for arg in args:
            scope |= arg.scope
        #: A bit for each bound variable that the node depends on.
        self.scope: int = scope & ~data.variable.scope if op in BINDERS else scope

    def __add__(self, other: Operand) -> Node:
        return self.graph.add(self, other if isinstance(other, Node) else self.graph.lift(other))

    def __sub__(self, other: Operand) -> Node:
        return self.graph.subtract(self, self.graph.lift(other))

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.subtract(self.graph.lift(other), self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.multiply(self, other if isinstance(other, Node) else self.graph.lift(other))

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.divide(self, self.graph.lift(other))

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph.divide(self.graph.lift(other), self)

    def __neg__(self) -> Node:
        return self.graph.subtract(self.graph.zero, self)

    __radd__ = __add__
    __rmul__ = __mul__


class Graph:
    """The factory and owner of a set of nodes. It folds constants, and shares equal operations (hash consing)."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[str, tuple[Node, ...], Hashable], Node] = {}
        # The number of the next bound variable.
        self._depth = 0
        self.zero = self.lift(0)
        self.one = self.lift(1)
        self.infinity = self.node("infinity")
        self.undefined = self.node("undefined")

    def node(self, op: str, *args: Node, data: Hashable = None) -> Node:
        """Return the node for an operation, creating it only if it is new. No constants are folded."""
        key = (op, args, data)
        node = self._nodes.get(key)
        if node is None:
            if len(self._nodes) > limits.OPERATIONS:
                raise TooLargeError(f"the model needs more than the limit of {limits.OPERATIONS:,} operations")
            node = self._nodes[key] = Node(self, op, args, data, len(self._nodes))
        return node

    def lift(self, value: Operand) -> Node:
        """Return a number as a constant node, and a node as it is."""
        return value if isinstance(value, Node) else self.node("constant", data=Fraction(value))

    def input(self, key: Hashable) -> Node:
        """Return the node for a value that is supplied when the graph is evaluated."""
        return self.node("input", data=key)

    def add(self, a: Node, b: Node) -> Node:
        if a is self.zero:
            return b
        if b is self.zero:
            return a
        if a.op == b.op == "constant":
            return self.lift(a.data + b.data)
        return self.node("add", a, b) if a.index < b.index else self.node("add", b, a)

    def subtract(self, a: Node, b: Node) -> Node:
        if b is self.zero:
            return a
        if a is b:
            return self.zero
        if a.op == b.op == "constant":
            return self.lift(a.data - b.data)
        return self.node("negate", b) if a is self.zero else self.node("subtract", a, b)

    def multiply(self, a: Node, b: Node) -> Node:
        if a is self.zero or b is self.one:
            return a
        if b is self.zero or a is self.one:
            return b
        if a.op == b.op == "constant" and _is_short(a.data * b.data):
            return self.lift(a.data * b.data)
        return self.node("multiply", a, b) if a.index < b.index else self.node("multiply", b, a)

    def divide(self, a: Node, b: Node) -> Node:
        if a is self.zero or b is self.one:
            return a
        if a.op == b.op == "constant" and b.data and _is_short(a.data / b.data):
            return self.lift(a.data / b.data)
        return self.node("divide", a, b)

    def total(self, terms: Iterable[Node]) -> Node:
        return reduce(self.add, terms, self.zero)

    def product(self, factors: Iterable[Node]) -> Node:
        return reduce(self.multiply, factors, self.one)

    def exp(self, x: Node) -> Node:
        return self.one if x is self.zero else self.node("exp", x)

    def gap(self, a: Node, b: Node) -> Node:
        """Return a - b, but exactly 0 where they differ by rounding alone, as 0.1 + 0.2 and 0.3 do."""
        is_exact = self.zero in (a, b) or a is b or a.op == b.op == "constant"
        return self.subtract(a, b) if is_exact else self.node("gap", a, b)

    def less(self, a: Node, b: Node) -> Node:
        """Return the condition a < b. A condition may be used only by `where`."""
        if a is b or a.op == b.op == "constant":
            return self.lift(int(a is not b and a.data < b.data))
        return self.node("less", a, b)

    def where(self, condition: Node, then: Node, otherwise: Node) -> Node:
        """Return `then` where the condition holds, and `otherwise` elsewhere."""
        if condition.op == "constant" or then is otherwise:
            return otherwise if condition is self.zero else then
        return self.node("where", condition, then, otherwise)

    def both(self, first: Node, second: Node) -> Node:
        """Return the logical *and* of two conditions."""
        return self.where(first, second, self.zero)

    def either(self, first: Node, second: Node) -> Node:
        """Return the logical *or* of two conditions."""
        return self.where(first, self.one, second)

    def precedes(self, a: Node, b: Node, on_a_tie: Node) -> Node:
        """Return the condition a < b or, where a and b are equal up to rounding, the condition `on_a_tie`."""
        gap = self.gap(a, b)
        return self.either(self.less(gap, self.zero), self.where(self.less(self.zero, gap), self.zero, on_a_tie))

    def minimum(self, a: Node, b: Node) -> Node:
        return self.where(self.less(b, a), b, a)

    def maximum(self, a: Node, b: Node) -> Node:
        return self.where(self.less(b, a), a, b)

    def item(self, several: Node, index: Hashable) -> Node:
        """Return one result of an operation that has several."""
        return self.node("item", several, data=index)

    @contextmanager
    def bound(self) -> Iterator[Node]:
        """Yield a new variable for one of the `BINDERS`."""
        # One level more than the limit is allowed, for the inversion of a transform.
        if self._depth > limits.NESTED_INTEGRALS:
            raise too_deep()
        variable = self.node("bound", data=self._depth)
        with self.inside(variable):
            yield variable

    @contextmanager
    def inside(self, *nodes: Node) -> Iterator[None]:
        """Within this context, make each new bound variable differ from those that the nodes depend on."""
        outer = self._depth
        self._depth = max(outer, *(node.scope.bit_length() for node in nodes))
        try:
            yield
        finally:
            self._depth = outer

    def bind(
        self,
        op: str,
        variable: Node,
        results: Sequence[Node],
        operands: Sequence[Node] = (),
        read: Callable[[Node], Node] = lambda binder: binder,
    ) -> list[Node]:
        """Apply one of the `BINDERS` to results that depend on the variable, and return one node for each result.

        `read` may apply a further operation to the binder's node, before the results are taken from it.
        """
        distinct = dict.fromkeys(result for result in results if result is not self.zero)
        positions = {result: k for k, result in enumerate(distinct)}
        several = read(self.node(op, *distinct, *operands, data=Binding(variable, len(distinct))))
        return [self.item(several, positions[result]) if result in positions else self.zero for result in results]


def too_deep() -> TooLargeError:
    """Return the error for integrals that are nested beyond the limit."""
    return TooLargeError(
        f"the races in this model need integrals nested deeper than the limit of {limits.NESTED_INTEGRALS}",
        Remedy.SIMULATE,
    )


def _is_short(value: Fraction) -> bool:
    return value.numerator.bit_length() + value.denominator.bit_length() < _FOLDED_BITS


def ancestors(outputs: Iterable[Node], follow: Callable[[Node], Iterable[Node]] | None = None) -> list[Node]:
    """Return the outputs and all the nodes that they depend on, each after its arguments.

    `follow`, if given, returns the nodes to visit from a node, in the place of its arguments.
    """
    seen = set(outputs)
    pending = list(seen)
    while pending:
        node = pending.pop()
        for arg in follow(node) if follow else node.args:
            if arg not in seen:
                seen.add(arg)
                pending.append(arg)
    return sorted(seen, key=lambda node: node.index)
