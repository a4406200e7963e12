"""Parses published formulas, which may have sums, products, conditions and parts with indices.

Sizes and indices stay symbols here. `unrolling` gives them values.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, count, pairwise, repeat

import sympy

from derive import limits
from derive.algebra import atoms
from derive.algebra.atoms import Expr, Part
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed, OverIndex, Product, Sum
from derive.model.names import canonical_name, quoted
from derive.model.state_expressions import SymbolicOperation, compared
from derive.readers.expressions.parser import Parser
from derive.readers.expressions.tokens import RELATIONS, Token, tokenize


class ResultParser(Parser):
    """A parser that also reads the notation of formulas for any size."""

    def tokenized(self, text: str) -> list[Token]:
        return tokenize(text, with_relations=True)

    def _within_bracket(self) -> Iterator[tuple[int, Token]]:
        """Yield each token in the bracket that opens next, but in no inner one, with its distance from here."""
        depth = 0
        for ahead in count():
            token = self.peek(ahead)
            depth += (token.kind == "(") - (token.kind == ")")
            if depth == 0:
                return
            if depth == 1:
                yield ahead, token

    def _bracket(self) -> Expr:
        """Read a sum in brackets, or a condition such as [0 < k <= n], which is 1 or 0."""
        if not any(token.kind in (*RELATIONS, "=") for _, token in self._within_bracket()):
            return super()._bracket()
        self.take()
        sides = [self._sum()]
        signs = []
        while self.peek().kind in RELATIONS:
            signs.append(self.take().kind)
            sides.append(self._sum())
        if self.peek().kind == "=":
            raise self.peek().error("a condition compares with ==")
        self.expect(")", "an operator or ']'")
        pairs = zip(pairwise(sides), signs, strict=True)
        return sympy.Mul(*(_comparison(left, sign, right) for (left, right), sign in pairs))

    def _clock_property(self, clock: str) -> Expr:
        """Read a clock's property, which may be g.lst(x, k) or g.moment(k) with a formula for the order k."""
        token = self.peek(1)
        if token.text not in ("lst", "moment"):
            return super()._clock_property(clock)
        self._position += 2
        if token.text == "moment":
            return atoms.Moment(clock, _order(token, self.argument(token), "a moment", lowest=1))
        point, *orders = self.listed(self._sum)
        if len(orders) > 1:
            raise token.error("write lst(x), or lst(x, k) for the k-th derivative")
        return atoms.Transform(clock, _order(token, orders[0], "a derivative", lowest=0) if orders else 0, point)

    def arguments(self, number: int, usage: str) -> list[Expr]:
        """Read so many arguments of the function whose name was just taken. `usage` shows a right call."""
        name = self.peek(-1)
        arguments = self.listed(self._sum)
        if len(arguments) != number:
            raise name.error(f"write {usage}")
        return arguments

    def over_index(self, kind: type[OverIndex]) -> Expr:
        """Read the arguments of a sum or a product. Its index is named after the term, and is known only there."""
        name = self.peek(-1)
        commas = [ahead for ahead, token in self._within_bracket() if token.kind == ","]
        if len(commas) != 3 or commas[1] != commas[0] + 2 or self.peek(commas[0] + 1).kind != "name":
            raise name.error(f"write {name.text}(f, i, low, high), where i is the name of the index")
        index = self._new_index(self.peek(commas[0] + 1))
        rules = chain([lambda: self._with_indices([index], self._sum)] * 2, repeat(self._sum))
        term, _, low, high = self.listed(lambda: next(rules)())
        return kind(term, index, low, high)

    def indices_of_case(self) -> list[Expr]:
        """Read a key such as x(k) or a(i, i + 1) from its bracket on. A new name that stands alone is an index."""
        tokens = [token for _, token in self._within_bracket()] + [Token(",", ",", 0)]
        alone = [
            token
            for before, token, after in zip(tokens, tokens[1:], tokens[2:], strict=False)
            if token.kind == "name" and before.kind in ("(", ",") and after.kind == ","
        ]
        indices = [self._new_index(token) for token in alone if canonical_name(token.text) not in self.scope.sizes]
        return self.listed(lambda: self._with_indices(indices, self._sum))

    def _new_index(self, token: Token) -> Index:
        name = canonical_name(token.text)
        meaning = self.scope.names.get(name)
        if name in self.scope.clocks or not (meaning is None or isinstance(meaning, Index)):
            raise token.error(f"{quoted(name)} has a meaning already, so the index needs another name")
        return Index(name)

    def _with_indices(self, indices: list[Index], rule: Callable[[], Expr]) -> Expr:
        """Read by a rule, with some more indices in scope."""
        outer = self.scope
        self.scope = replace(outer, names={**outer.names, **{index.name: index for index in indices}})
        result = rule()
        self.scope = outer
        return result


def _comparison(left: Expr, sign: str, right: Expr) -> Expr:
    if sign == "!=":
        return compared(left, "<", right) + compared(left, ">", right)
    return compared(left, sign, right)


def _order(token: Token, order: Expr, what: str, lowest: int) -> Expr:
    """Return the order of a moment or a derivative, and refuse a number that cannot be one."""
    if order.is_number and not (order.is_Integer and lowest <= order <= limits.ORDER):
        raise token.error(f"the order of {what} is a whole number from {lowest} to {limits.ORDER}")
    return order


def _counting(function: type[Binomial | Factorial], number: int, usage: str) -> Callable[[ResultParser], Expr]:
    """Return the parser of `binomial` or `factorial`."""

    def read(parser: ResultParser) -> Expr:
        name = parser.peek(-1)
        arguments = parser.arguments(number, usage)
        first = arguments[0]
        if first.is_number and not (first.is_Integer and 0 <= first <= limits.FACTORIAL):
            raise name.error(f"in {usage}, n is a whole number from 0 to {limits.FACTORIAL:,}")
        return function(*arguments)

    return read


def _extreme(name: str) -> Callable[[ResultParser], Expr]:
    """Return the parser of `min` or `max`."""
    return lambda parser: SymbolicOperation(name, *parser.listed(parser.expression))


def _of_one_argument(function: type[Expr]) -> Callable[[ResultParser], Expr]:
    """Return the parser of a call to a SymPy function of one argument."""
    return lambda parser: function(parser.argument(parser.peek(-1)))


def with_indices(part: Part, number: int, usage: str) -> Callable[[ResultParser], Expr]:
    """Return the parser of a part that has so many indices."""
    return lambda parser: Indexed(part, *parser.arguments(number, usage))


#: The parsers of the functions that only a published formula has.
RESULT_FUNCTIONS: dict[str, Callable[[ResultParser], Expr]] = {
    "cos": _of_one_argument(sympy.cos),
    "sin": _of_one_argument(sympy.sin),
    "sum": lambda parser: parser.over_index(Sum),
    "product": lambda parser: parser.over_index(Product),
    "binomial": _counting(Binomial, 2, "binomial(n, k)"),
    "factorial": _counting(Factorial, 1, "factorial(n)"),
    **{name: _extreme(name.lower()) for name in ("min", "max", "Min", "Max")},
}
