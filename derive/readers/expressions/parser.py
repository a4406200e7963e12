"""The parser of the expressions in model files. Text becomes SymPy objects here, and never through `eval`.

The grammar is read by recursive descent, from the loosest rule to the tightest: sum, product, sign, power, operand.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Self, TypeVar

import sympy

from derive import limits
from derive.advice import Remedy
from derive.algebra import atoms
from derive.algebra.atoms import Expr
from derive.errors import TextError
from derive.model import queries
from derive.model.complexity import ComplexityCheck, exact_number
from derive.model.names import GREEK, ONLY_IN_TIME, RAISED, canonical_name, quoted
from derive.model.state_expressions import at_sizes
from derive.readers.expressions import implicit_products, rounding
from derive.readers.expressions.ambiguities import warn_of_ambiguity
from derive.readers.expressions.hints import unknown_name
from derive.readers.expressions.numerals import check_numeral, comma_advice, with_raised_dots_as_points
from derive.readers.expressions.scope import Role, Scope
from derive.readers.expressions.tokens import Token, tokenize

Item = TypeVar("Item")

_CLOCK_FUNCTIONS = {"pdf": atoms.Pdf, "cdf": atoms.Cdf, "sf": atoms.Survival}
_GREEK_LETTER = re.compile(f"([{''.join(GREEK)}µ][0-9₀-₉]*)")
# A tower of powers recurses without brackets, so the limit on those does not bound it.
_NESTED_POWERS = limits.NESTING // 5
# A longer integer is beyond 1e300, and is refused before Python has to write out its digits.
_INTEGER_BITS = 1000


class Parser:
    """A recursive-descent parser for one text. Constants too long to be exact are rounded to `digits` digits."""

    def __init__(self, text: str, scope: Scope, digits: int = rounding.FORMULA_DIGITS) -> None:
        self.text = text
        self.scope = scope
        self._digits = digits
        #: The text with a point for each raised dot that is surely a decimal point, as in 0·5.
        self._with_points = with_raised_dots_as_points(text)
        #: The position in the text up to which numbers have been checked for ambiguous spellings.
        self._numerals_checked_to = 0
        self._tokens = self.tokenized(self._with_points)
        #: The index of the next token.
        self._position = 0
        self._power_depth = 0
        self._list_depth = 0

    def tokenized(self, text: str) -> list[Token]:
        return tokenize(text, self.scope.spare_length)

    def peek(self, ahead: int = 0) -> Token:
        """Return a token near the next one. Beyond either end of the text, it is the `end` token."""
        return self._tokens[max(-1, min(self._position + ahead, len(self._tokens) - 1))]

    def take(self) -> Token:
        self._position += 1
        return self.peek(-1)

    def accept(self, *kinds: str) -> bool:
        """Take the next token if it is of one of these kinds, and tell whether it was."""
        if self.peek().kind not in kinds:
            return False
        self._position += 1
        return True

    def expect(self, kind: str, what: str = "") -> Token:
        """Take the next token, which must be of this kind. `what` describes it for the error."""
        if self.peek().kind != kind:
            raise self._unexpected(what or f"'{kind}'")
        return self.take()

    def _unexpected(self, wanted: str) -> TextError:
        token = self.peek()
        found = "the text ends" if token.kind == "end" else f"found {quoted(token.text)}"
        return token.error(f"expected {wanted}, but {found}{self.comma_hint()}")

    def comma_hint(self) -> str:
        """Return a clause for a message, if the next or the last token is a comma that may be part of a number."""
        for number in (self.peek(-1), self.peek(-2)):
            if number.kind == "number" and (advice := comma_advice(self.text[number.start :])):
                return f"; {advice}"
        return ""

    def read_all(self, rule: Callable[[Self], Item]) -> Item:
        """Read the whole text by one rule of the grammar."""
        result = rule(self)
        self.expect("end", "an operator or the end")
        return result

    def listed(self, rule: Callable[[], Item]) -> list[Item]:
        """Read `(item, item, ...)`."""
        self.expect("(")
        self._list_depth += 1
        items = [rule()]
        while self.accept(","):
            items.append(rule())
        self._list_depth -= 1
        self.expect(")", "',' or ')'")
        return items

    def expression(self) -> Expr:
        """Read a sum. A constant in it that is too long to be exact is rounded."""
        start = self.peek()
        exact = self._sum()
        if exact.is_Symbol:
            return exact
        valued = self.at_sizes(exact)
        try:
            rounded = rounding.shortened(valued, self._digits)
        except TextError as error:
            raise start.error(error.cause) from None
        return exact if rounded == valued else rounded

    def at_sizes(self, expression: Expr) -> Expr:
        return at_sizes(expression) if self.scope.has_sizes else expression

    def _sum(self) -> Expr:
        start = self.peek()
        terms = [self._product()]
        while self.peek().kind in ("+", "-"):
            terms.append(self._product())
        return self._build(start, sympy.Add, *terms)

    def _product(self) -> Expr:
        """Read factors that are joined by * or /, or that stand side by side."""
        start = self.peek()
        factors = [self._signed()]
        divided = False
        while True:
            token = self.peek()
            if divided and token.kind == "*":
                implicit_products.check_divisor(self.text, self.peek(-1), token)
            if self.accept("*", "/"):
                divided = token.kind == "/"
                factor = self._signed()
                factors.append(self._build(token, sympy.Pow, factor, sympy.S.NegativeOne) if divided else factor)
            elif token.kind in ("name", "(", "√"):
                if divided:
                    raise token.error("a/b c is ambiguous; write a/(b*c) or (a/b)*c")
                if token.kind == "(" and isinstance(factors[-1], queries.Query) and self.peek(-1).kind == ")":
                    warn_of_ambiguity(
                        "a bracket after a measure is read as a factor; write * before it", Remedy.ASK_AT_A_TIME
                    )
                factors.append(self._power())
            else:
                return self._build(start, sympy.Mul, *factors)

    def _signed(self) -> Expr:
        negative = False
        while self.peek().kind in ("+", "-"):
            negative ^= self.take().kind == "-"
        return -self._power() if negative else self._power()

    def _power(self) -> Expr:
        """Read an operand and its exponent, if any. In `λμ^2` the exponent belongs to the last letter alone."""
        *before, base = self._operands()
        last = self.peek(-1)
        token = self.peek()
        if self.accept("power"):
            base = self._build(token, sympy.Pow, base, self._number(token))
        elif self.accept("^"):
            self._power_depth += 1
            if self._power_depth > _NESTED_POWERS:
                raise token.error(f"powers nest deeper than the limit of {_NESTED_POWERS}")
            first = self._position
            base = self._build(token, sympy.Pow, base, self._signed())
            implicit_products.check_exponent(self.text, last, self._tokens[first : self._position], self.peek())
            self._power_depth -= 1
        return sympy.Mul(*before, base) if before else base

    def _build(self, token: Token, function: type[Expr], *args: Expr) -> Expr:
        """Apply an operation. Its result must be real and of a tolerable size, at the values of the sizes."""
        if len(args) == 1 and function in (sympy.Add, sympy.Mul):
            return args[0]
        complexity_check = self.scope.complexity_check
        valued = tuple(map(self.at_sizes, args))
        try:
            complexity_check.combine(function, [complexity_check(arg) for arg in valued])
            result = self._raised(*valued) if function is sympy.Pow else function(*valued)
            complexity_check(result)
        except TextError as error:
            raise token.error(error.cause) from None
        if valued == args or (function is sympy.Pow and rounding.is_long(*self._definitions_expanded(valued))):
            return result
        return function(*args)

    def _definitions_expanded(self, parts: Iterable[Expr]) -> list[Expr]:
        return [part.xreplace(self.scope.meanings) for part in parts]

    def _raised(self, base: Expr, exponent: Expr) -> Expr:
        """Return a power. It is evaluated now if expanding its definitions later would give too long a number."""
        expanded = self._definitions_expanded((base, exponent))
        if rounding.is_long(*expanded):
            base, exponent = expanded
        return rounding.power(base, exponent, self._digits)

    @staticmethod
    def _number(token: Token) -> Expr:
        try:
            return exact_number(Decimal(token.text.translate(RAISED)))
        except (TextError, ArithmeticError) as error:
            raise token.error(str(error) if isinstance(error, TextError) else "the number is too large") from None

    def _operands(self) -> list[Expr]:
        """Read one operand, or several where Greek letters are written side by side, as in `λμ`."""
        token = self.peek()
        if self.accept("number"):
            if self.peek().kind != "end" and token.start >= self._numerals_checked_to:
                is_in_list = self._list_depth > 0
                self._numerals_checked_to = check_numeral(self._with_points, token.start, self.scope.names, is_in_list)
            return [self._number(token)]
        if token.kind == "(":
            return [self._bracket()]
        if self.accept("√"):
            return [self._square_root(token)]
        return self._named_operands(self.expect("name", "a number, a name or '('"))

    def _square_root(self, sign: Token) -> Expr:
        """Read the operand that follows a root sign, and return its root."""
        if self.peek().kind == "√":
            raise self._unexpected("a number, a name or '('")
        *before, radicand = self._operands()
        if before:
            raise sign.error("put parentheses after √")
        under = self.peek(-1)
        after = self.peek()
        if under.kind != ")" and after.kind in ("name", "(") and after.start == under.end:
            warn_of_ambiguity(f"the root covers only {quoted(under.text)}; write sqrt(...) around all that it should")
        return self._build(sign, sympy.Pow, radicand, sympy.S.Half)

    def _named_operands(self, token: Token) -> list[Expr]:
        """Read what begins with the name just taken: a call, a clock's property, a name or several Greek letters."""
        name = canonical_name(token.text)
        scope = self.scope
        if self.peek().kind == "(" and name in scope.functions:
            return [scope.functions[name](self)]
        if self.peek().kind == "(" and (name in ("exp", "log", "sqrt") or (name == "ln" and name not in scope.names)):
            return [self._elementary(token, name)]
        if self.peek().kind == "." and name in scope.clocks:
            return [self._clock_property(name)]
        if scope.is_label and scope.roles.get(name) is Role.CLOCK and self._is_paper_notation():
            raise token.error(f"in [transitions] a clock stands alone: write {name}")
        if name in scope.names:
            return [scope.names[name]]
        parts = _side_by_side(token.text)
        if len(parts) > 1 and all(part in scope.names for part in parts):
            if self.peek(-2).kind in ("/", "^"):
                raise token.error("this product is ambiguous here; put it in parentheses")
            return [scope.names[part] for part in parts]
        advice = [Remedy.ASK_AT_A_TIME] if name in ONLY_IN_TIME else []
        raise token.error(unknown_name(token.text, self.text[token.end :], scope), *advice)

    def _is_paper_notation(self) -> bool:
        """Tell whether the clock just taken is written as papers do, as in g.pdf(t) or g*(s)."""
        return self.peek().kind == "." or [self.peek(k).text for k in range(3)] == ["*", "(", "s"]

    def _bracket(self) -> Expr:
        """Read a sum in brackets. Straight after a name it is a factor, though it may look like an argument."""
        before = self.peek(-1)
        owner = self._name_before()
        self.take()
        first = self._position
        if owner and self.peek().text in ("s", "t") and self.peek(1).kind == ")":
            implicit_products.check_variable(owner, self.peek(), self.scope)
        inner = self._sum()
        if owner and self.peek().kind == ",":
            raise self.peek().error(f"{owner} is no function, and takes no arguments{self.comma_hint()}")
        inside = self._tokens[first : self._position]
        closing = self.expect(")", "an operator or ')'")
        if owner:
            written = self.text[before.start : closing.end]
            implicit_products.check_call(owner, written, before.start, inside, self.at_sizes(inner), self.scope)
        return inner

    def _name_before(self) -> str:
        """Return the name that ends at the last token, or "" if that token is no name."""
        token = self.peek(-1)
        if token.kind != "name":
            return ""
        name = canonical_name(token.text)
        if self.peek(-2).kind == ".":
            return f"{canonical_name(self.peek(-3).text)}.{name}"
        return name if name in self.scope.names else _side_by_side(token.text)[-1]

    def argument(self, token: Token) -> Expr:
        """Read the single argument, in brackets, of the function that `token` names."""
        arguments = self.listed(self._sum)
        if len(arguments) != 1:
            raise token.error(f"{token.text} takes one argument, and decimals need a point")
        return arguments[0]

    def _elementary(self, token: Token, name: str) -> Expr:
        """Read the argument of exp, log, ln or sqrt, and apply that function."""
        argument = self.argument(token)
        if name == "exp":
            return self._exponential(token, argument)
        if name == "sqrt":
            return self._build(token, sympy.Pow, argument, sympy.S.Half)
        return self._build(token, sympy.log, argument)

    def _exponential(self, token: Token, argument: Expr) -> Expr:
        """Return exp(argument).

        SymPy turns exp(c*log(b)) into b^c, which must pass the same checks as a typed power.
        """
        if argument.has(sympy.log):
            argument = self.at_sizes(argument)
        powers: dict[Expr, Expr] = {}
        for product in argument.atoms(sympy.Mul):
            logarithms = [factor for factor in product.args if isinstance(factor, sympy.log)]
            if len(logarithms) != 1:
                continue
            exponent = product / logarithms[0]
            if exponent.is_Rational:
                powers[product] = self._build(token, sympy.Pow, logarithms[0].args[0], exponent)
        terms = sympy.Add.make_args(argument)
        rest: Expr = sympy.Add(*(term for term in terms if term not in powers))
        rest = rest.xreplace({product: sympy.log(power) for product, power in powers.items() if rest.has(product)})
        factors = (powers[term] for term in terms if term in powers)
        return self._build(token, sympy.Mul, self._build(token, sympy.exp, rest), *factors)

    def _clock_property(self, clock: str) -> Expr:
        """Read the dot and the property that follow a clock's name, as in g.mean or g.lst(s)."""
        self.take()
        token = self.expect("name", "lst, pdf, cdf, sf or mean")
        if token.text == "mean":
            if self.peek().kind == "(" and self.peek(1).kind == ")":
                self._position += 2
            return atoms.Moment(clock, 1)
        if self.scope.is_result and (moment := re.fullmatch(r"moment([1-9][0-9]?)", token.text)):
            return atoms.Moment(clock, int(moment[1]))
        if token.text.rstrip("'") == "lst" and (self.scope.is_result or token.text == "lst"):
            return atoms.Transform(clock, token.text.count("'"), self.argument(token))
        if token.text not in _CLOCK_FUNCTIONS:
            offers = "lst, pdf, cdf, sf, moment2, moment3" if self.scope.is_result else "lst, pdf, cdf, sf"
            raise token.error(f"a clock offers {offers} and mean, not {quoted(token.text)}")
        return _CLOCK_FUNCTIONS[token.text](clock, self.argument(token))


def _side_by_side(word: str) -> list[str]:
    """Split a word at its Greek letters, and return the names of the parts."""
    return [canonical_name(part) for part in _GREEK_LETTER.split(word) if part]


def as_text(value: object) -> str:
    """Return a string, a number or a SymPy expression as text for the parser."""
    if isinstance(value, str):
        return value
    if isinstance(value, sympy.Basic):
        decimals = {number: sympy.Rational(repr(float(number))) for number in value.atoms(sympy.Float)}
        short = rounding.shortened(value.xreplace(decimals), rounding.FORMULA_DIGITS)
        return str(short.xreplace({sympy.E: sympy.Symbol("exp(1)")}))
    if isinstance(value, bool) or not hasattr(value, "__float__") or getattr(value, "ndim", 0) > 0:
        raise TextError("must be a number or an expression in quotes")
    if isinstance(value, int) and value.bit_length() > _INTEGER_BITS:
        raise TextError("the number is too large")
    if not isinstance(value, int) and str(value).lower().lstrip("+-") in ("inf", "infinity", "nan"):
        raise TextError("must be a finite number")
    return str(value)


def parse(value: object, scope: Scope) -> Expr:
    """Read an expression, given as text or as a number."""
    parser = (scope.parser or Parser)(as_text(value), scope)
    return parser.read_all(Parser.expression)


def parse_number(value: object, scope: Scope | None = None) -> Expr:
    """Read a constant, such as 0.001 or "1/14400", exactly."""
    if isinstance(value, sympy.Rational):
        # A value that was read before may have more digits than can be typed.
        ComplexityCheck()(value)
        return rounding.shortened(value, rounding.VALUE_DIGITS)
    return Parser(as_text(value), scope or Scope(), rounding.VALUE_DIGITS).read_all(Parser.expression)
