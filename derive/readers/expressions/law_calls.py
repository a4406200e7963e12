"""Parses a probability law with its arguments, such as weibull(2, scale) or a mixture of other laws."""

from __future__ import annotations

import re
from dataclasses import replace

import sympy

from derive import laws
from derive.algebra import atoms
from derive.algebra.atoms import Expr
from derive.errors import TextError
from derive.model.names import canonical_name, quoted
from derive.readers.expressions.hints import LOCATIONS, location_parameter_hint, sum_advice, unknown_law
from derive.readers.expressions.parser import Parser, as_text
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.tokens import Token

# The variable in which the argument of a law is written, for the laws that take a function.
_LAW_VARIABLE = {laws.GivenDensity: atoms.t, laws.GivenHazard: atoms.t, laws.GivenTransform: atoms.s}
# What papers call the elapsed time in a hazard rate, and the message for such a name if the model does not have it.
_AGE_NAMES = dict.fromkeys("xyzu", "is not declared; write a hazard rate in t, the time since its clock started")


def parse_law(value: object, scope: Scope) -> laws.Law:
    """Read a law such as "weibull(2, scale)"."""
    if not isinstance(value, str):
        raise TextError('must be a law in quotes, such as "exponential(mu)"')
    text = as_text(value)
    if advice := sum_advice(text):
        raise TextError(advice, 0, len(text))
    return Parser(text, scope).read_all(_law)


def _law(parser: Parser, nested: bool = False) -> laws.Law:
    """Read the law at the parser's position. A `nested` law is a part of a mixture or of a sum of stages."""
    token = parser.expect("name", "a law, such as exponential(mu)")
    kind = laws.BY_NAME.get(token.text.lower())
    if kind is None:
        hyphened = re.match(r"[^\W\d]+(?:[- ][^\W\d]+)+(?=\()", parser.text[token.start :])
        raise token.error(unknown_law(hyphened[0] if hyphened else token.text, laws.BY_NAME))
    if kind is laws.General:
        if nested:
            raise token.error("'general' cannot be a part of another law")
        return kind()
    if kind is laws.Stages:
        return laws.Stages(tuple(parser.listed(lambda: _law(parser, nested=True))))
    if kind is laws.Mixture:

        def part() -> tuple[Expr, laws.Law]:
            probability = parser.expression()
            parser.expect(",", "',' and the law that has this probability")
            return probability, _law(parser, nested=True)

        return laws.Mixture(tuple(item for pair in parser.listed(part) for item in pair))
    outer = parser.scope
    variable = _LAW_VARIABLE.get(kind)
    if variable is not None:
        parser.scope = replace(outer, names={**outer.names, variable.name: variable})
    if kind is laws.GivenHazard:
        parser.scope = replace(parser.scope, forbidden={**_AGE_NAMES, **outer.forbidden})
    law = kind(_arguments(parser, token, kind))
    parser.scope = outer
    if kind is laws.Uniform and law.arguments[0] == law.arguments[1]:
        return laws.Fixed(law.arguments[:1])
    if variable is not None and kind is not laws.GivenHazard and not law.arguments[0].has(variable):
        raise token.error(f"the argument of {kind.name} must be written in {variable}")
    if kind is laws.GivenTransform and law.arguments[0].xreplace({atoms.s: atoms.ZERO}).has(sympy.zoo):
        raise token.error("its transform at s = 0 must be 1, but it is infinite; are parentheses missing?")
    return law


def _arguments(parser: Parser, law: Token, kind: type[laws.Law]) -> tuple[Expr, ...]:
    """Read a law's arguments, given by position or by name, and return them in the law's own order."""
    usage = f"{kind.name}({', '.join(name for name in kind.ranges if name not in kind.optional)})"
    given: dict[str, Expr] = {}

    def location_hint(start: int) -> str:
        """Return advice for a surplus argument that may be meant as a location: the time at which the law starts."""
        if kind in (laws.Fixed, laws.Uniform, *_LAW_VARIABLE):
            return ""
        return location_parameter_hint(parser.text[law.start : start], parser.text[parser.peek().start :])

    def argument() -> None:
        token = parser.peek()
        name = next((name for name in kind.ranges if name not in given), None)
        if token.kind == "name" and parser.peek(1).kind == "=":
            name = canonical_name(parser.take().text)
            parser.take()
            if name not in kind.ranges or name in given:
                fault = "given twice in" if name in given else "no argument of"
                hint = location_hint(token.start) if name.lower() in LOCATIONS else ""
                raise token.error(f"{quoted(name)} is {fault} {usage}{hint}")
        elif name is None:
            raise token.error(f"too many arguments for {usage}{location_hint(token.start)}{parser.comma_hint()}")
        elif list(given) != list(kind.ranges)[: len(given)]:
            raise token.error(f"name this argument too, or keep the order of {usage}")
        given[name] = parser.expression()

    if parser.peek().kind == "(":
        parser.listed(argument)
    if missing := [name for name in kind.ranges if name not in given and name not in kind.optional]:
        raise law.error(f"{usage} lacks its {missing[0]}")
    return tuple(given[name] for name in kind.ranges if name in given)
