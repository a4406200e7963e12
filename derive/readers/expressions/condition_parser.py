"""Parses expressions in state variables and sizes: conditions, assignments and integer expressions.

These add comparisons, `and`, `or`, `not`, and the functions `min`, `max` and `at_least` to the expression language.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import chain, pairwise, repeat

from derive import limits
from derive.algebra.atoms import ClockAtom, Expr
from derive.errors import TextError
from derive.model.names import canonical_name, quoted
from derive.model.queries import Query
from derive.model.state_expressions import SymbolicOperation, Variable, all_of, at_sizes, compared, is_condition
from derive.readers.expressions.parser import Parser, as_text, parse
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.tokens import RELATIONS, Token, tokenize

_LOGICAL_WORDS = ("and", "or", "not")
# What may follow the name of a group of units and a dot, even if a clock has the same name.
_GROUP_MEMBERS = ("failed", "fails", "repair")


class ConditionParser(Parser):
    """A parser that also reads comparisons, `and`, `or` and `not`. These bind less tightly than arithmetic."""

    def tokenized(self, text: str) -> list[Token]:
        """Split a text into tokens, with a dotted name such as a.failed as one token.

        A logical word stays a name if the user has declared that name.
        """
        scope = self.scope
        tokens: list[Token] = []
        for token in tokenize(text, with_relations=True):
            if token.kind == "name" and [earlier.kind for earlier in tokens[-2:]] == ["name", "."]:
                owner = tokens[-2]
                if canonical_name(owner.text) in scope.clocks and token.text not in _GROUP_MEMBERS:
                    tokens.append(token)
                else:
                    tokens[-2:] = [Token("name", f"{owner.text}.{token.text}", owner.start)]
            elif token.text.lower() in _LOGICAL_WORDS and token.text not in (*scope.names, *scope.forbidden):
                tokens.append(replace(token, kind=token.text.lower()))
            else:
                tokens.append(token)
        return tokens

    def _sum(self) -> Expr:
        """Read a disjunction, which takes the place of the sum as the loosest rule of the grammar."""
        return self._joined("or", lambda: self._joined("and", self._negation))

    def _joined(self, word: str, rule: Callable[[], Expr]) -> Expr:
        """Read one or more operands by a rule, with a logical word between them."""
        operands = [(self.peek(), rule())]
        while self.accept(word):
            operands.append((self.peek(), rule()))
        if len(operands) == 1:
            return operands[0][1]
        return SymbolicOperation(word, *(self._as_condition(start, value) for start, value in operands))

    def _negation(self) -> Expr:
        count = 0
        while self.accept("not"):
            count += 1
        start = self.peek()
        value = self._comparison()
        if count:
            value = self._as_condition(start, value)
        return SymbolicOperation("not", value) if count % 2 else value

    def _comparison(self) -> Expr:
        """Read a sum, or a chain of comparisons such as 0 < k <= n."""
        sides = [(self.peek(), super()._sum())]
        signs = []
        while self.peek().kind in RELATIONS:
            signs.append(self.take().kind)
            sides.append((self.peek(), super()._sum()))
        if not signs:
            return sides[0][1]
        pairs = pairwise(self.without_parameters(*side) for side in sides)
        return all_of(compared(left, sign, right) for (left, right), sign in zip(pairs, signs, strict=True))

    def _as_condition(self, start: Token, value: Expr) -> Expr:
        """Return a value that began at the token `start`, and refuse it unless it is a condition."""
        if self.peek().kind == "=":
            raise self.peek().error("a condition compares with ==")
        if not is_condition(self.at_sizes(value)):
            raise start.error("this is a number, where a condition such as k > 0 is needed")
        # A size that is 0 or 1 is false or true. Its symbol is no condition, so its value is put in.
        return value if is_condition(value) else self.at_sizes(value)

    def without_parameters(self, start: Token, value: Expr) -> Expr:
        """Return a value that began at the token `start`, and refuse it unless it is in variables and sizes alone."""
        at_size_values = self.at_sizes(value)
        if names := sorted(symbol.name for symbol in at_size_values.free_symbols):
            cause = "stays a symbol, so the states cannot depend on it; a whole number that shapes them goes in [sizes]"
            raise start.error(f"{quoted(names[0])} {cause}")
        if at_size_values.has(Query, ClockAtom):
            raise start.error("a condition can use only variables and sizes")
        return value

    def condition(self) -> Expr:
        return self._as_condition(self.peek(), self._sum())

    def state_expression(self) -> Expr:
        """Read an expression in state variables and sizes, and refuse any parameter in it."""
        return self.without_parameters(self.peek(), self._sum())

    def assignments(self) -> dict[Variable, Expr]:
        """Read a list such as `k = k + 1, m = 0`, and return the new value of each variable."""
        changes: dict[Variable, Expr] = {}
        while self.peek().kind != "end":
            token = self.expect("name", "an assignment such as k = k + 1")
            variable = self.scope.names.get(canonical_name(token.text))
            if not isinstance(variable, Variable):
                raise token.error(f"{quoted(token.text)} is not in [variables]")
            if variable in changes:
                raise token.error(f"{quoted(token.text)} is assigned twice; all assignments are made at once")
            self.expect("=", "'=' and the new value, as in k = k + 1")
            changes[variable] = self.state_expression()
            if self.peek().kind != "end":
                self.expect(",", "',' between assignments")
        return changes


def _extreme(name: str) -> Callable[[ConditionParser], Expr]:
    """Return the parser of `min` or `max`."""
    return lambda parser: SymbolicOperation(name, *parser.listed(parser.state_expression))


def _at_least(parser: ConditionParser) -> Expr:
    """Read the arguments of at_least(k, a, b, ...), the k-out-of-n condition."""
    start = parser.peek(1)
    # The first argument is a number, and all others are conditions.
    rules = chain([parser.state_expression], repeat(parser.condition))
    least, *conditions = parser.listed(lambda: next(rules)())
    if not (parser.at_sizes(least).is_Integer and conditions):
        raise start.error("write a whole number and then conditions, as in at_least(2, a, b, c)")
    return SymbolicOperation("at_least", least, *conditions)


#: The parsers of the functions that take integers and conditions.
INTEGER_FUNCTIONS = {"min": _extreme("min"), "max": _extreme("max"), "at_least": _at_least}


def parse_condition(value: object, scope: Scope) -> Expr:
    """Read a condition, given as text or as true or false."""
    text = str(int(value)) if isinstance(value, bool) else as_text(value)
    return ConditionParser(text, scope).read_all(ConditionParser.condition)


def parse_integer(value: object, scope: Scope) -> Expr:
    """Read an expression in the sizes whose value is an integer."""
    expression = parse(value, scope)
    number = at_sizes(expression)
    if not number.is_Integer:
        raise TextError("must be a whole number")
    if abs(number) > limits.VARIABLE_VALUE:
        raise TextError(f"must be a whole number up to {limits.VARIABLE_VALUE:,}")
    return expression
