"""The expression language of model files. Text becomes SymPy objects here, and never through `eval`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, TypeVar

import sympy

from derive import limits
from derive.errors import TextError, suggest
from derive.formula import atoms
from derive.formula.atoms import Expr
from derive.model.size import Gauge, exact_number
from derive.model.text import GREEK, canonical_name, quoted
from derive.model.tokens import Token, tokenize

Item = TypeVar("Item")

_CLOCK_FUNCTIONS = {"pdf": atoms.Pdf, "cdf": atoms.Cdf, "sf": atoms.Survival}
_GREEK_LETTER = re.compile(f"([{''.join(GREEK)}µ][0-9₀-₉]*)")


@dataclass(frozen=True)
class Scope:
    """What an expression may mention, and why it may not mention the rest of the model."""

    names: Mapping[str, Expr] = field(default_factory=dict)
    clocks: frozenset[str] = frozenset()
    functions: Mapping[str, Callable[[Parser], Expr]] = field(default_factory=dict)
    forbidden: Mapping[str, str] = field(default_factory=dict)
    gauge: Gauge = field(default_factory=Gauge)


class Parser:
    """Recursive descent over one text."""

    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope = text, scope
        self._tokens = tokenize(text)
        self._position = 0
        self._powers = 0

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._position + ahead, len(self._tokens) - 1)]

    def take(self) -> Token:
        self._position += 1
        return self.peek(-1)

    def accept(self, *kinds: str) -> bool:
        found = self.peek().kind in kinds
        self._position += found
        return found

    def expect(self, kind: str, what: str = "") -> Token:
        if self.peek().kind != kind:
            raise self._unexpected(what or f"'{kind}'")
        return self.take()

    def _unexpected(self, wanted: str) -> TextError:
        token = self.peek()
        found = "the text ends" if token.kind == "end" else f"found {quoted(token.text)}"
        comma = token.kind == "," and self.peek(-1).kind == self.peek(1).kind == "number"
        return token.error(f"expected {wanted}, but {found}" + ("; decimals need a point" if comma else ""))

    def whole(self, rule: Callable[[Parser], Item]) -> Item:
        result = rule(self)
        self.expect("end", "an operator or the end")
        return result

    def listed(self, rule: Callable[[], Item]) -> list[Item]:
        """Read `(item, item, ...)`."""
        self.expect("(")
        items = [rule()]
        while self.accept(","):
            items.append(rule())
        self.expect(")", "',' or ')'")
        return items

    def sum(self) -> Expr:
        start, terms = self.peek(), [self._product()]
        while self.peek().kind in ("+", "-"):
            terms.append(self._product())
        return self._build(start, sympy.Add, *terms)

    def _product(self) -> Expr:
        start, factors, divided = self.peek(), [self._signed()], False
        while True:
            token = self.peek()
            if self.accept("*", "/"):
                divided = token.kind == "/"
                factor = self._signed()
                factors.append(self._build(token, sympy.Pow, factor, sympy.S.NegativeOne) if divided else factor)
            elif token.kind in ("name", "(", "√"):
                if divided:
                    raise token.error("a/b c is ambiguous; write a/(b*c) or (a/b)*c")
                factors.append(self._power())
            else:
                return self._build(start, sympy.Mul, *factors)

    def _signed(self) -> Expr:
        negative = False
        while self.peek().kind in ("+", "-"):
            negative ^= self.take().kind == "-"
        return -self._power() if negative else self._power()

    def _power(self) -> Expr:
        *before, base = self._operands()
        token = self.peek()
        if self.accept("power"):
            exponent = Decimal(unicodedata.normalize("NFKC", token.text).replace("−", "-"))
            base = self._build(token, sympy.Pow, base, self._number(token, exponent))
        elif self.accept("^"):
            self._powers += 1
            if self._powers > limits.NESTING // 5:
                raise token.error(f"powers nest deeper than the limit of {limits.NESTING // 5}")
            base = self._build(token, sympy.Pow, base, self._signed())
            self._powers -= 1
        return sympy.Mul(*before, base) if before else base

    def _build(self, token: Token, function: Any, *args: Expr) -> Expr:
        if len(args) == 1 and function in (sympy.Add, sympy.Mul):
            return args[0]
        gauge = self.scope.gauge
        try:
            gauge.combine(function, [gauge(arg) for arg in args])
            result = function(*args)
            gauge(result)
        except TextError as error:
            raise token.error(str(error)) from None
        return result

    @staticmethod
    def _number(token: Token, number: Decimal | None = None) -> Expr:
        try:
            return exact_number(Decimal(token.text) if number is None else number)
        except (TextError, ArithmeticError) as error:
            raise token.error(str(error) if isinstance(error, TextError) else "the number is too large") from None

    def _operands(self) -> list[Expr]:
        """Read one operand, or several where Greek letters are written side by side, as in `λμ`."""
        token = self.peek()
        if self.accept("number"):
            return [self._number(token)]
        if self.accept("("):
            inner = self.sum()
            self.expect(")", "an operator or ')'")
            return [inner]
        if self.accept("√"):
            if self.peek().kind == "√":
                raise self._unexpected("a number, a name or '('")
            *before, last = self._operands()
            if before:
                raise token.error("put parentheses after √")
            return [self._build(token, sympy.Pow, last, sympy.S.Half)]
        self.expect("name", "a number, a name or '('")
        name, scope = canonical_name(token.text), self.scope
        if self.peek().kind == "(" and name in scope.functions:
            return [scope.functions[name](self)]
        if self.peek().kind == "(" and (name in ("exp", "log", "sqrt") or (name == "ln" and name not in scope.names)):
            return [self._elementary(token, name)]
        if self.peek().kind == "." and name in scope.clocks:
            return [self._clock_property(name)]
        if name in scope.names:
            return [scope.names[name]]
        parts = [canonical_name(part) for part in _GREEK_LETTER.split(token.text) if part]
        if len(parts) > 1 and all(part in scope.names for part in parts):
            if self.peek(-2).kind in ("/", "^"):
                raise token.error("this product is ambiguous here; put it in parentheses")
            return [scope.names[part] for part in parts]
        raise token.error(self._unknown(name))

    def _unknown(self, name: str) -> str:
        if name in self.scope.forbidden:
            return f"{quoted(name)} {self.scope.forbidden[name]}"
        if name in ("gamma", "Gamma", "factorial") and self.peek().kind == "(":
            return f"there is no function {name}; for a gamma or Erlang time, declare a clock g and write g.pdf(t)"
        if name == "e" and self.peek().kind == "^":
            return "'e' is not declared; write exp(x) for the exponential function"
        callable_names = ["exp", "log", "sqrt", *self.scope.functions] if self.peek().kind == "(" else []
        return (
            f"{quoted(name)} is not declared{suggest(name, [*self.scope.names, *self.scope.clocks, *callable_names])}"
        )

    def _argument(self, token: Token) -> Expr:
        arguments = self.listed(self.sum)
        if len(arguments) != 1:
            raise token.error(f"{token.text} takes one argument")
        return arguments[0]

    def _elementary(self, token: Token, name: str) -> Expr:
        argument = self._argument(token)
        if name == "sqrt":
            return self._build(token, sympy.Pow, argument, sympy.S.Half)
        return self._build(token, sympy.exp if name == "exp" else sympy.log, argument)

    def _clock_property(self, clock: str) -> Expr:
        self.take()
        token = self.expect("name", "lst, pdf, cdf, sf or mean")
        if token.text == "mean":
            if self.peek().kind == "(" and self.peek(1).kind == ")":
                self._position += 2
            return atoms.Moment(clock, 1)
        if token.text == "lst":
            return atoms.Transform(clock, 0, self._argument(token))
        if token.text not in _CLOCK_FUNCTIONS:
            raise token.error(f"a clock offers lst, pdf, cdf, sf and mean, not {quoted(token.text)}")
        return _CLOCK_FUNCTIONS[token.text](clock, self._argument(token))


def as_text(value: Any) -> str:
    """Return a string, a number or a SymPy expression as text for the parser."""
    if isinstance(value, str):
        return value
    if isinstance(value, sympy.Basic):
        decimals = {number: sympy.Rational(repr(float(number))) for number in value.atoms(sympy.Float)}
        return str(value.xreplace(decimals | {sympy.E: sympy.Symbol("exp(1)")}))
    if isinstance(value, bool) or not hasattr(value, "__float__") or getattr(value, "ndim", 0) > 0:
        raise TextError("must be a number or an expression in quotes")
    if isinstance(value, int) and value.bit_length() > 1000:
        raise TextError("the number is too large")
    if not isinstance(value, int) and str(value).lower().lstrip("+-") in ("inf", "infinity", "nan"):
        raise TextError("must be a finite number")
    return str(value)


def parse(value: Any, scope: Scope) -> Expr:
    return Parser(as_text(value), scope).whole(Parser.sum)


def parse_number(value: Any) -> Expr:
    """Read a constant, such as 0.001 or "1/14400", exactly."""
    return parse(value, Scope())
