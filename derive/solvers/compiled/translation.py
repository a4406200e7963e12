"""Translates the lines of a sheet to nodes, and rewrites a difference where it would lose too many digits.

Most such differences are like 1 - g*(λ): their terms are close to simple *leading terms*, which cancel exactly. So each
value is written as its leading term plus a *remainder* that is computed without cancellation, as expm1 computes
exp(x) - 1. The leading terms are then subtracted by algebra, and only the remainders in floating point.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

import sympy

from derive.algebra.atoms import (
    ONE,
    ZERO,
    ClockAtom,
    Expr,
    MatrixEntry,
    OverRoots,
    Part,
    Root,
    Transform,
    is_negative_term,
)
from derive.algebra.field import Field
from derive.errors import NoClosedFormError, TooLargeError
from derive.graph.nodes import Node, ancestors
from derive.graph.rounding.bounds import ErrorBound
from derive.graph.rounding.errors import Samples
from derive.graph.translate import Translator
from derive.printing.parts import Meaning, phrase
from derive.solvers.compiled.integrals import Integrals
from derive.solvers.symbolic.sheets import symbols_in

# A rewritten difference must have an error that is smaller by this factor.
_CLEAR_GAIN = 5
# Forms whose errors differ by fewer roundings than this are equally good, and the shortest is taken.
_NEGLIGIBLE = 100
# A term is part of a remainder if its share of its sum is at most this many times what the difference keeps.
_SMALL_TERM = 30
# A remainder is at most this share of its value.
_LARGEST_REMAINDER = 0.4
# In symbols. A part with a longer leading term is its own.
_LONGEST_LEADING_TERM = 40
# A difference whose leading terms multiply out to more terms than this stays as it is.
_MOST_LEADING_TERMS = 150
# A higher power is taken by its logarithm.
_HIGHEST_PRODUCT = 4


class Label(NamedTuple):
    """What generated code calls a value, and what its comment says."""

    name: str
    meaning: Meaning | None = None


class _Split(NamedTuple):
    """A value as the sum of a leading term and a remainder."""

    value: Node
    leading: Expr
    remainder: Node


class FormulaTranslator(Translator):
    """Translates the lines of a sheet. A difference is rewritten if it multiplies the error by more than `tolerated`.

    `parameter` gives the node of a parameter, and `errors` judges the forms at the `samples`.
    """

    def __init__(
        self,
        lines: Mapping[Expr, Expr],
        parameter: Callable[[Expr], Node],
        integrals: Integrals,
        samples: Samples,
        errors: ErrorBound,
        tolerated: float,
    ) -> None:
        super().__init__(integrals.graph, self._of_name)
        self._lines = lines
        self._parameter = parameter
        self._integrals = integrals
        self._samples = samples
        self._errors = errors
        self._tolerated = tolerated
        #: The values that have no line in the sheet, and deserve a name.
        self.labels: dict[Node, Label] = {}
        # The symbols that stand for values which are their own leading terms.
        self._stand_ins: dict[Node, Expr] = {}
        self._splits: dict[tuple[Expr, float], _Split] = {}

    def _of_name(self, leaf: Expr) -> Node:
        if leaf in self._lines:
            return self(self._lines[leaf])
        if isinstance(leaf, sympy.Dummy):
            return next(node for node, symbol in self._stand_ins.items() if symbol == leaf)
        if leaf.is_Symbol:
            return self._parameter(leaf)
        if isinstance(leaf, Transform):
            return self._transform(leaf).value
        if isinstance(leaf, ClockAtom):
            node = self._integrals.of_law(leaf, self)
            self.labels[node] = Label(f"{leaf.clock}_{type(leaf).__name__.lower()}", phrase("{}", leaf))
            return node
        if isinstance(leaf, sympy.Integral):
            return self._integrals.definite(self._written_out(leaf), self)
        if leaf.has(Root, OverRoots, MatrixEntry):
            raise NoClosedFormError("its formula has roots of a polynomial, or a matrix exponential")
        raise NoClosedFormError("its formula is not elementary" if leaf.args else "its formula is infinite")

    def _written_out(self, expression: Expr) -> Expr:
        names = {x: self._written_out(self._lines[x]) for x in expression.atoms(Part, sympy.Symbol) if x in self._lines}
        return expression.xreplace(names)

    def _transform(self, transform: Transform) -> _Split:
        """Return a transform by one integral: its own or, if it is near 1, that of its complement."""
        order, point = int(transform.args[1]), self(transform.args[2])
        complement = self._integrals.complement(transform.clock, point, self)
        is_near_one = self._at_model(complement) < 1 / 2
        if is_near_one and not order:
            self.labels[complement] = Label(f"{transform.clock}_complement", phrase("1 - {}", transform))
            self.labels[1 - complement] = Label(f"{transform.clock}_lst", phrase("{}", transform))
            return _Split(1 - complement, ONE, -complement)
        size = self._integrals.transform(transform.clock, order, point, self, is_tilted=not is_near_one)
        sign = "-" if order % 2 else ""
        self.labels[size] = Label(f"{transform.clock}_lst", phrase(sign + "{}", transform))
        return self._whole(-size if sign else size)

    def _translate(self, expression: Expr) -> Node:
        if isinstance(expression, sympy.gamma):
            return self.graph.node("gamma", self(expression.args[0]))
        if expression.is_Mul and is_negative_term(expression):
            return -self(-expression)
        return super()._translate(expression)

    def _sum(self, expression: Expr) -> Node:
        plain = super()._sum(expression)
        if self._tolerated == math.inf or plain.op != "subtract":
            return plain
        error = self._errors.typical_error(plain)
        if error < self._tolerated * (1 + max(map(self._errors.typical_error, plain.args))):
            return plain
        kept = abs(self._at_model(plain)) / (abs(self._at_model(plain.args[0])) or math.inf)
        # Few distinct levels let differences share their remainders.
        level = min(_LARGEST_REMAINDER, 10.0 ** math.ceil(math.log10(_SMALL_TERM * kept))) if kept > 0 else 0
        # At level 0 a rational difference is all leading term, and reads best in lowest terms if it is short.
        is_rational = self._split_terms(expression, 0, 0)[1] is self.graph.zero
        levels = dict.fromkeys([0 if is_rational else level, level, _LARGEST_REMAINDER])
        errors = {}
        for share in levels:
            with contextlib.suppress(TooLargeError):
                form = self._without_leading_terms(expression, share)
                errors[form] = self._errors.typical_error(form)
        if not errors:
            return plain
        good = (form for form, own in errors.items() if own <= min(errors.values()) + _NEGLIGIBLE)
        best = min(good, key=lambda form: len(ancestors([form])))
        return best if errors[best] * _CLEAR_GAIN < error else plain

    def _at_model(self, node: Node) -> float:
        return float(self._samples.values(node)[0])

    def _without_leading_terms(self, difference: Expr, level: float) -> Node:
        """Return a difference as that of its leading terms, in lowest terms, plus the remainders."""
        leading, remainder = self._split_terms(
            difference, level, max(abs(self._at_model(self(x))) for x in difference.args)
        )
        field = Field([leading], terms=_MOST_LEADING_TERMS)
        lowest_terms = field.check_size(field(leading)).expression()
        return _added(self._leading(sympy.factor(lowest_terms)), remainder)

    def _leading(self, leading: Expr) -> Node:
        """Translate a leading term, whose own differences stay as they are."""
        translate = Translator(self.graph, self._of_name)
        return -translate(-leading) if is_negative_term(leading) else translate(leading)

    def _whole(self, value: Node) -> _Split:
        """Return a value as its own leading term."""
        return _Split(value, self._stand_ins.setdefault(value, sympy.Dummy()), self.graph.zero)

    def _split(self, expression: Expr, level: float) -> _Split:
        """Split a value. The remainder takes each term whose share of its sum is at most `level`."""
        if (expression, level) not in self._splits:
            split = self._new_split(expression, level)
            is_close = abs(self._at_model(split.remainder)) <= _LARGEST_REMAINDER * abs(self._at_model(split.value))
            is_short = symbols_in(split.leading) <= _LONGEST_LEADING_TERM
            self._splits[expression, level] = split if is_close and is_short else self._whole(split.value)
        return self._splits[expression, level]

    def _new_split(self, expression: Expr, level: float) -> _Split:
        graph = self.graph
        value = self(expression)
        if expression in self._lines:
            split = self._split(self._lines[expression], level)
            if split.remainder is not graph.zero and isinstance(expression, Part):
                meaning = phrase("{} less its leading term", expression)
                self.labels.setdefault(split.remainder, Label(f"{expression.spelling}_remainder", meaning))
            return split
        if expression.is_Rational or expression.is_Symbol:
            return _Split(value, expression, graph.zero)
        if isinstance(expression, Transform):
            return self._transform(expression)
        if isinstance(expression, sympy.exp):
            return _Split(value, ONE, graph.node("expm1", self(expression.args[0])))
        if expression.is_Add:
            return _Split(value, *self._split_terms(expression, level, abs(self._at_model(value))))
        if expression.is_Mul:
            product = reduce(self._times, (self._split(factor, level) for factor in expression.args))
            return product._replace(value=value)
        if expression.is_Pow:
            return self._raised(self._split(expression.base, level), expression.exp, value)
        return self._whole(value)

    def _split_terms(self, total: Expr, level: float, size: float) -> tuple[Expr, Node]:
        leading = ZERO
        remainders = []
        for term in total.args:
            if abs(self._at_model(self(term))) <= level * size:
                remainders.append(self(term))
            else:
                split = self._split(term, level)
                leading += split.leading
                remainders.append(split.remainder)
        added = self.graph.total(x for x in remainders if x.op != "negate")
        return leading, added - self.graph.total(x.args[0] for x in remainders if x.op == "negate")

    def _times(self, first: _Split, second: _Split) -> _Split:
        """Multiply two values: (a + r)(b + q) = ab + r (b + q) + a q."""
        remainder = _added(
            _product(first.remainder, second.value), _product(self._leading(first.leading), second.remainder)
        )
        return _Split(_product(first.value, second.value), first.leading * second.leading, remainder)

    def _raised(self, base: _Split, exponent: Expr, value: Node) -> _Split:
        """Raise a value to a power: 1/(a + r) = 1/a - r/(a (a + r)), and (a + r)^y = a^y (1 + r/a)^y."""
        graph = self.graph
        if base.remainder is graph.zero:
            return _Split(value, base.leading**exponent, graph.zero)
        leading = self._leading(base.leading)
        if not (exponent.is_Integer and abs(exponent) <= _HIGHEST_PRODUCT):
            growth = graph.node("expm1", self(exponent) * graph.node("log1p", base.remainder / leading))
            power = sympy.cancel(base.leading) ** exponent
            return _Split(value, power, self._leading(power) * growth)
        if exponent < 0:
            remainder = _product(_negated(base.remainder), 1 / (leading * base.value))
            base = _Split(1 / base.value, 1 / base.leading, remainder)
        return reduce(self._times, [base] * abs(int(exponent)))._replace(value=value)


def _negated(value: Node) -> Node:
    return value.args[0] if value.op == "negate" else -value


def _product(first: Node, second: Node) -> Node:
    """Multiply two nodes, with any minus sign in front, where a sum can take it up."""
    for one, other in ((first, second), (second, first)):
        if one.op == "negate" or (one.op == "constant" and one.data < 0):
            return _negated(_product(_negated(one), other))
    return first * second


def _added(first: Node, second: Node) -> Node:
    """Add two nodes, with a subtraction in the place of a minus sign."""
    if first.op == second.op == "negate":
        return -(first.args[0] + second.args[0])
    if first.op == "negate":
        return second - first.args[0]
    return first - second.args[0] if second.op == "negate" else first + second
