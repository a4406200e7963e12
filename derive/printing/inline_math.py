"""Finds the formulas in a user's sentence, such as `p02*p21^(3)` or `lambda = 0.1`, and typesets them."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from derive.errors import TextError
from derive.model.names import canonical_name
from derive.printing.escape import GREEK_LATEX
from derive.printing.labels import TextSpan, in_words
from derive.printing.scripts import split_name, subscripted
from derive.printing.symbols import Symbols
from derive.readers.expressions.latex_check import IN_DOLLARS, checked_latex

_TOKEN = re.compile(r"\d+(?:\.\d+)?(?:e-?\d+)?|\w+(?:\.(?:lst|pdf|cdf|sf|mean)\b)?|[<>!]=|->|\s+|.")
# The LaTeX of each binary operator. A product is marked "*" here, and is written later.
_OPERATORS = {
    **{x: x for x in "+-*/^=<>"},
    **dict.fromkeys(("<=", "≤"), r"\leq"),
    **dict.fromkeys((">=", "≥"), r"\geq"),
    **dict.fromkeys(("!=", "≠"), r"\neq"),
    **dict.fromkeys(("->", "→"), r"\to"),
    "−": "-",
    "·": "*",
}
_CLOSING_BRACKETS = {"(": ")", "[": "]"}
_PRIMES = ("'", "′")
# The symbols that papers use, such as p01 or N1. Another letter with a number, alone in a sentence, is more likely to
# name a table or a machine.
_CONVENTIONAL_SYMBOL = re.compile(r"[pqmKND]_?[0-9]+")
_FUNCTIONS = {"exp": r"\exp", "log": r"\ln", "ln": r"\ln", "min": r"\min", "max": r"\max"}
# Brackets that are nested more deeply than this are not read as a formula.
_MAX_DEPTH = 12
# This many empty tokens follow a sentence, so that the parser can look ahead without a check.
_LOOKAHEAD = 5


class _Parsed(NamedTuple):
    """The LaTeX of what a rule has read, and the position of the next token."""

    latex: str
    end: int


class _SentenceParser:
    """A recursive descent parser for the formulas in one sentence.

    Each rule reads from the token at `start`, inside `depth` brackets, and returns None if it does not match.
    """

    def __init__(self, text: str, symbols: Symbols) -> None:
        self.tokens = _TOKEN.findall(text) + [""] * _LOOKAHEAD
        self.symbols = symbols
        self.model = symbols.model

    def spans(self) -> Iterator[TextSpan]:
        """Yield the sentence as spans of prose, which may be empty, and spans of mathematics."""
        position = 0
        prose = ""
        while token := self.tokens[position]:
            formula = None if self._is_inside_a_word(position) else self._formula(position, 0)
            if formula and self._is_mathematics(position, formula.end):
                yield TextSpan(prose)
                yield TextSpan("".join(self.tokens[position : formula.end]), formula.latex)
                position = formula.end
                prose = ""
            else:
                prose += in_words(token) if token in self.model.measures else token
                position += 1
        yield TextSpan(prose)

    def _formula(self, start: int, depth: int) -> _Parsed | None:
        """Read operands joined by operators, for as long as there are any."""
        first = self._signed_operand(start, depth)
        if not first:
            return None
        # The last operand is kept apart, since an exponent may follow.
        before = ""
        last, end = first
        while following := self._operator_and_operand(end, depth):
            operator, (operand, end) = following
            if operator == "^":
                last = _raised(last, operand)
            else:
                # Without a dot, a factor after a divisor would be read as a part of it.
                if operator == "*":
                    operator = r"\cdot" if operand[0] in "-0123456789" or before.endswith("/ ") else r"\,"
                before = f"{before}{last} {operator} "
                last = operand
        return _Parsed(before + last, end)

    def _operator_and_operand(self, start: int, depth: int) -> tuple[str, _Parsed] | None:
        """Read an operator and the operand after it. A number may also stand close to a parameter, as in 2mu."""
        position = self._after_space(start)
        if operator := _OPERATORS.get(self.tokens[position]):
            operand = self._signed_operand(self._after_space(position + 1), depth)
        elif self.tokens[start - 1].isdigit() and canonical_name(self.tokens[start]) in self.symbols.names:
            operator = "*"
            operand = self._operand(start, depth)
        else:
            return None
        return (operator, operand) if operand else None

    def _signed_operand(self, start: int, depth: int) -> _Parsed | None:
        """Read an operand, which may have a minus sign before it."""
        if _OPERATORS.get(self.tokens[start]) != "-":
            return self._operand(start, depth)
        operand = self._operand(start + 1, depth)
        return _Parsed("-" + operand.latex, operand.end) if operand else None

    def _operand(self, start: int, depth: int) -> _Parsed | None:
        """Read a formula in brackets, a number, or a name."""
        token = self.tokens[start]
        if token in _CLOSING_BRACKETS and depth < _MAX_DEPTH and (inner := self._formula(start + 1, depth + 1)):
            closing = self.tokens[inner.end]
            return (
                _Parsed(token + inner.latex + closing, inner.end + 1) if closing == _CLOSING_BRACKETS[token] else None
            )
        if re.fullmatch(r"[0-9][0-9.]*(?:e-?[0-9]+)?", token):
            mantissa, _, exponent = token.partition("e")
            return _Parsed(rf"{mantissa} \times 10^{{{exponent}}}" if exponent else token, start + 1)
        return self._name(start, depth)

    def _name(self, start: int, depth: int) -> _Parsed | None:
        """Read a name, with the star of a transform, primes and an argument if it has them."""
        token = self.tokens[start]
        end = start + 1
        latex = self._latex_of_name(token)
        if not latex and self.tokens[end] == "(":
            latex = _FUNCTIONS.get(token, "")
        if not latex:
            return None
        superscript = ""
        if self._is_transform(start):
            superscript = "*"
            end += 1
        while self.tokens[end] in _PRIMES and not self.tokens[end + 1][:1].isalpha():
            superscript += r"\prime"
            end += 1
        if superscript:
            latex = f"{_as_base(latex)}^{{{superscript}}}"
        argument = self._operand(end, depth) if self.tokens[end] == "(" else None
        return _Parsed(latex + argument.latex, argument.end) if argument else _Parsed(latex, end)

    def _latex_of_name(self, token: str) -> str:
        """Return the LaTeX of a name of the model or of a one-letter symbol, or "" for any other token."""
        symbols = self.symbols
        model = self.model
        name, _, attribute = canonical_name(token).partition(".")
        if name in model.clocks:
            density = symbols.density(name)
            by_attribute = {
                "lst": f"{density}^{{*}}",
                "mean": symbols.mean(name),
                "cdf": symbols.distribution(name),
                "sf": symbols.distribution(name, survival=True),
            }
            return by_attribute.get(attribute, density)
        if attribute:
            return ""
        if token in model.states and symbols.states_are_numbered:
            return symbols.state(token)
        if name in symbols.names or name in model.measures:
            return symbols.name(name)
        letter, subscript = split_name(name)
        is_symbol = name.isascii() and name[:1].isalpha() and (len(letter) == 1 or letter in GREEK_LATEX.values())
        return subscripted(letter, subscript) if is_symbol else ""

    def _after_space(self, position: int) -> int:
        return position + 1 if self.tokens[position].isspace() else position

    def _is_inside_a_word(self, position: int) -> bool:
        """Tell whether a token continues a word, an abbreviation or a path, and so cannot begin a formula."""
        if position == 0:
            return False
        previous = self.tokens[position - 1]
        return previous in ("'", "’", ".", "\\", "/", "-") or previous.isalnum()

    def _is_transform(self, position: int) -> bool:
        """Tell whether a name is followed by the star of a transform, as in q01*(s) but not in p02*(1 - p21)."""
        name = canonical_name(self.tokens[position])
        star, after, first, second = self.tokens[position + 1 : position + 5]
        if star != "*" or name in self.symbols.names or after[:1].isalnum():
            return False
        is_clock = name.lower() in map(str.lower, self.model.clocks)
        return is_clock or after not in _CLOSING_BRACKETS or first == "s" or (first, second) == ("0", ")")

    def _is_mathematics(self, start: int, end: int) -> bool:
        """Tell whether some tokens that parse as a formula are meant as one.

        A lone word or number is prose, and so is a range such as 28-32, or the e of e.g.
        """
        tokens = self.tokens[start:end]
        punctuation, after = self.tokens[end : end + 2]
        names = [canonical_name(x) for x in tokens if x[0].isalpha()]
        if any(x in _OPERATORS and x not in "-−/" for x in tokens):
            return True
        if len(names) > 1 and any(x in _OPERATORS for x in tokens):
            return any(map(self._is_symbol, names))
        is_one_character = len(tokens) == 1 and len(tokens[0]) == 1
        is_abbreviation = is_one_character and punctuation in (".", "'", "’") and after[:1].isalpha()
        return not is_abbreviation and any(map(self._is_symbol, names))

    def _is_symbol(self, name: str) -> bool:
        """Tell whether a name is mathematics even where it stands alone in a sentence."""
        model = self.model
        if name in model.measures or name in ("a", "A", "I"):
            return False
        if name.rstrip("0123456789_") in GREEK_LATEX or _CONVENTIONAL_SYMBOL.fullmatch(name):
            return True
        is_in_model = name in self.symbols.names or name.partition(".")[0] in model.clocks or name in model.states
        is_word = name.isalpha() and len(name) > 1
        return is_in_model and not is_word


def _as_base(latex: str) -> str:
    """Put braces round LaTeX that has a superscript already, so that it can take another."""
    return f"{{{latex}}}" if "^" in latex or "'" in latex else latex


def _raised(base: str, exponent: str) -> str:
    """Return the LaTeX of a power.

    The exponent loses its brackets unless it is an integer: papers write p^(3) for a transition through state 3.
    """
    if exponent[0] == "(" and not re.fullmatch(r"\([0-9]+\)", exponent):
        exponent = exponent[1:-1]
    if base[-1] != ")":
        base = _as_base(base)
    return f"{base}^{{{exponent}}}"


def remark_spans(text: str, symbols: Symbols | None) -> list[TextSpan]:
    """Split a user's text into spans of prose and spans of mathematics.

    LaTeX between dollar signs is mathematics too, if `checked_latex` accepts it. Without `symbols`, only that is.
    """
    spans: list[TextSpan] = []
    # The pieces between dollar signs are at the odd positions.
    for k, piece in enumerate(IN_DOLLARS.split(" ".join(text.split()))):
        try:
            if k % 2:
                spans.append(TextSpan(piece, checked_latex(piece)))
            else:
                spans += _SentenceParser(piece, symbols).spans() if symbols else [TextSpan(piece)]
        except TextError:
            spans.append(TextSpan(piece))
    return [span for span in spans if span.text]
