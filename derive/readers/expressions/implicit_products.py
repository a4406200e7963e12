"""Checks products that may be misread: a(b) that looks like a call or a subscript, e^-2t, and 1/2.5×10^4.

A spelling that nobody means as a product is refused. A spelling that might be meant as a product gets a warning.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from derive.advice import Remedy
from derive.algebra.atoms import Expr, s, t
from derive.errors import TextError
from derive.model.names import DOTS, SUPERSCRIPTS, canonical_name, quoted
from derive.readers.expressions.ambiguities import warn_of_ambiguity
from derive.readers.expressions.hints import FUNCTIONS, ends_in_e, with_subscript
from derive.readers.expressions.scope import Role, Scope
from derive.readers.expressions.tokens import Token

_MEASURES = (Role.BUILT_IN_MEASURE, Role.MEASURE)
_WITHOUT_ARGUMENT = (Remedy.ASK_AT_A_TIME, Remedy.ASK_WITH_OTHER_VALUES)
_TIMES_A_POWER_OF_TEN = re.compile(rf"[×{DOTS}]\s*10(?:\s*(?:\^|\*\*)\s*[-+−]?\d*|[⁻{SUPERSCRIPTS}]+)")
# A warning repeats only this much of an exponent, to stay short.
_SHOWN_EXPONENT = 20


def check_variable(name: str, argument: Token, scope: Scope) -> None:
    """Refuse `name(t)` or `name(s)`, unless it can be a product with a variable that is in scope."""
    role = scope.roles.get(name)
    if role in _MEASURES:
        raise argument.error(_no_argument(name, argument.text), *_WITHOUT_ARGUMENT)
    if role is Role.VARYING:
        cause = f"a definition takes no argument: write {name}, or {name}*{argument.text} for a product"
    elif argument.text in scope.names:
        return
    elif role is Role.CLOCK:
        cause = f"in [transitions] a clock stands alone: write {name}"
    else:
        cause = f"{name} is a constant: write {name}; a rate that changes with age needs a clock, such as a weibull"
    raise argument.error(cause)


def _no_argument(measure: str, argument: str) -> str:
    return f"a measure takes no argument: write {measure}, or {measure}*({argument}) for a product"


def check_call(name: str, written: str, start: int, inside: Sequence[Token], argument: Expr, scope: Scope) -> None:
    """Refuse, or warn of, a product such as `a(b)` that looks like a call or a subscript.

    `written` is the name and the bracket as typed, and `inside` are the tokens in the bracket.
    """
    role = scope.roles.get(name)
    kinds = [token.kind for token in inside]
    text = "".join(token.text for token in inside)
    is_sum = "+" in kinds[1:] or "-" in kinds[1:]
    refusal = ""
    advice: tuple[Remedy, ...] = ()
    if role in _MEASURES:
        if (argument.is_number and not is_sum) or (kinds == ["name"] and role is Role.BUILT_IN_MEASURE):
            refusal = _no_argument(name, text)
            advice = _WITHOUT_ARGUMENT
        is_ambiguous = True
    elif len(inside) == 1:
        indexed = with_subscript(name, text, scope.names)
        if indexed in scope.names:
            refusal = f"for the subscript write {indexed}, and for a product {name}*{text}"
        elif text in ("0", "1") or (role is Role.CLOCK and argument.is_Rational and argument > 1):
            refusal = f"{name} takes no argument or index: write {name}, or {name}*{text} for a product"
        # Papers write a profit as C0(A0) - C1(B0).
        is_ambiguous = scope.roles.get(canonical_name(text)) not in _MEASURES
    elif role is Role.VARYING:
        is_ambiguous = s in argument.args or t in argument.args
    else:
        is_ambiguous = name in FUNCTIONS and "γ" not in written[: inside[0].start - start]
    if refusal:
        raise TextError(f"{quoted(written)} cannot be read safely; {refusal}", start, len(written), advice)
    if is_ambiguous:
        product = quoted(f"{name}*{text}" if len(inside) == 1 else f"{name}*({text})")
        warn_of_ambiguity(
            f"{quoted(written)} is read as a product, since {name} is no function; if that is meant, write {product}"
        )


def check_exponent(text: str, base: Token, exponent: Sequence[Token], after: Token) -> None:
    """Warn if what follows an exponent without brackets may be meant as part of it, as in e^-2t, 2^2n and x^1/2."""
    if exponent[-1].kind == ")":
        return
    touching = after.start == exponent[-1].end
    if after.kind == "/":
        is_ambiguous = touching and [token.text for token in exponent if token.kind != "-"] == ["1"]
    elif after.kind not in ("name", "(", "√"):
        is_ambiguous = False
    elif ends_in_e(base.text):
        is_ambiguous = True
    else:
        # λ^2μ and 10^-3λ are plain products.
        is_ambiguous = touching and base.text != "10" and (base.kind == "number" or exponent[0].kind == "-")
    if is_ambiguous:
        shown = text[exponent[0].start : exponent[-1].end]
        warn_of_ambiguity(
            f"in {quoted(text[base.start : after.end])} the exponent is only {quoted(shown)}; "
            f"put all of it in parentheses, as in ^({shown[:_SHOWN_EXPONENT]})"
        )


def check_divisor(text: str, divisor: Token, times: Token) -> None:
    """Warn of a divisor in scientific notation without brackets.

    In print, 1/2.5×10^4 is the reciprocal of one number. As arithmetic it is 4,000.
    """
    if divisor.kind == "number" and (power := _TIMES_A_POWER_OF_TEN.match(text, times.start)):
        number = text[divisor.start : power.end()]
        warn_of_ambiguity(
            f"of {quoted(number)} only {divisor.text} divides; put all of it in parentheses, or use * for a product"
        )
