"""Prints formulas for a terminal that can show Unicode: λ, g*(λ), subscripts and powers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import ClassVar

import sympy

from derive.algebra import atoms
from derive.algebra.atoms import Expr
from derive.model.names import GREEK, SUPERSCRIPTS
from derive.printing.plain import PlainPrinter

_GREEK_LETTERS = {name: letter for letter, name in GREEK.items()}
_TO_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_TO_SUPERSCRIPT = str.maketrans("0123456789", SUPERSCRIPTS)
#: A sample of the characters that this printer uses, to test whether a stream can encode them.
SAMPLE = "λ₁²√·−─≈≤∫∞′"
_FUNCTIONS = {"Gamma": "Γ", "re": "Re", "im": "Im", "log": "ln", "Min": "min", "Max": "max"}


def _spelled(name: str) -> str:
    """Write a name such as lambda1 as λ₁. A name that is not one letter, with or without digits, stays as it is."""
    match = re.fullmatch(r"([A-Za-z]+)(\d*)", name)
    if not match or (len(match[1]) > 1 and match[1] not in _GREEK_LETTERS):
        return name
    return _GREEK_LETTERS.get(match[1], match[1]) + match[2].translate(_TO_SUBSCRIPT)


class UnicodePrinter(PlainPrinter):
    """The terminal printer, with Unicode letters and signs in the place of ASCII spellings."""

    relations: ClassVar = PlainPrinter.relations | {"<=": "≤", ">=": "≥", "!=": "≠"}
    about = "≈"
    minus = "−"
    rule = "─"

    def transition(self, source: str, target: str) -> str:
        return f"{source} → {target}"

    def joined(self, factors: Sequence[str]) -> str:
        """Join factors with dots. A number stands close to a letter, a bracket or a root, as in 2λ."""
        first, *others = factors
        if first.isdigit() and others and (others[0][0] in "(√" or re.fullmatch(r"[^\W\d_][₀-₉⁰-⁹²³¹]*", others[0])):
            first += others.pop(0)
        return "·".join([first, *others])

    def leaf(self, x: Expr) -> str:
        if x.is_Symbol or isinstance(x, atoms.Part):
            name, bracket, variable = super().leaf(x).partition("(")
            return name if name in self.model.measures else _spelled(name) + bracket + variable
        if x.is_Pow and x.exp == sympy.S.Half:
            return f"√{self.base(x.base)}"
        if x.is_Pow and x.exp.is_Integer and not isinstance(x.base, atoms.Quotient):
            return self.base(x.base) + str(x.exp).translate(_TO_SUPERSCRIPT)
        if isinstance(x, atoms.Moment) and not x.args[1].is_Integer:
            return f"E[{_spelled(x.clock)}^{self.base(x.args[1])}]"
        if isinstance(x, atoms.Transform) and not x.args[1].is_Integer:
            return f"{_spelled(x.clock)}*^({self(x.args[1])})({self.argument(x.args[2])})"
        if isinstance(x, atoms.Moment):
            exponent = str(x.args[1]).translate(_TO_SUPERSCRIPT) if x.args[1] != 1 else ""
            return f"E[{_spelled(x.clock)}{exponent}]"
        if isinstance(x, atoms.Transform):
            primes = "′" * int(x.args[1])
            return f"{_spelled(x.clock)}*{primes}({self.argument(x.args[2])})"
        if isinstance(x, sympy.Integral):
            text = self.product([x.function], alone=False)
            for time, low, high in x.limits:
                text = f"∫[{self(low)}, {self(high)}] {text} d{self(time)}"
            return text
        name, bracket, rest = super().leaf(x).partition("(")
        return "∞" if x is sympy.oo else _FUNCTIONS.get(name, name) + bracket + rest
