"""Splits an expression into numbers, names and signs."""

from __future__ import annotations

import re
import unicodedata
from dataclasses import dataclass

from derive import limits
from derive.advice import Remedy
from derive.errors import TextError
from derive.model.names import SIGNS, SUPERSCRIPTS, quoted
from derive.model.queries import PASSAGE_FUNCTIONS
from derive.readers.expressions.hints import character_hint

_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |(?P<power>⁻?[{SUPERSCRIPTS}]+)
    |(?P<number>(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>(?<=\.)lst'{{1,{limits.ORDER}}}|[^\W\d_{SUPERSCRIPTS}](?:[^\W{SUPERSCRIPTS}]|[\u0300-\u036f])*)
    |(?P<sign>-{{1,2}}>|[→⟶➔➝]|\*\*|[-+*/^(),.=\[\]{{}}√])
    |(?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_WITH_RELATIONS = re.compile(_TOKEN.pattern.replace("<sign>", "<sign>[<>=!]=|[<>≤≥≠]|"), _TOKEN.flags)
# The kind of each sign that has several spellings.
_SPELLINGS = {
    "**": "^",
    **dict.fromkeys("[{", "("),
    **dict.fromkeys("]}", ")"),
    **dict.fromkeys(("-->", *"→⟶➔➝"), "->"),
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
}
RELATIONS = ("==", "!=", "<", "<=", ">", ">=")
#: The functions of the language of measures whose arguments name states.
_STATE_FUNCTIONS = ("time", "count", *PASSAGE_FUNCTIONS)
# The word to write for each logical sign of other languages.
_LOGICAL_SIGNS = {"&": "and", "∧": "and", "|": "or", "∨": "or", "!": "not", "~": "not", "¬": "not"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True)
class Token:
    """One number, name or sign of an expression, and its offset in the text."""

    #: `number`, `name`, `power` (a superscript), `end`, or the sign itself in its usual spelling.
    kind: str
    text: str
    start: int

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    def error(self, cause: str, *advice: Remedy) -> TextError:
        """Return an error that points at this token."""
        return TextError(cause, self.start, max(1, len(self.text)), advice)


def _name_before(tokens: list[Token]) -> str:
    """Return the name that a prime belongs to, in λ' or λ^{'}."""
    last = next((token for token in reversed(tokens) if token.kind not in ("^", "(")), None)
    return last.text if last and last.kind == "name" else ""


def _is_in_state_function(tokens: list[Token], open_brackets: list[Token]) -> bool:
    """Tell whether the innermost open bracket holds states. Only the name of a state may have a prime."""
    return bool(open_brackets) and tokens[tokens.index(open_brackets[-1]) - 1].text in _STATE_FUNCTIONS


def tokenize(text: str, spare_length: int = 0, with_relations: bool = False) -> list[Token]:
    """Return the tokens of an expression, and a last one of the kind `end`. Check that the brackets match.

    The text may exceed the limit on length by `spare_length`. Signs such as `<=` are read only `with_relations`.
    """
    most = limits.EXPRESSION_LENGTH + spare_length
    if len(text) > most:
        raise TextError(f"the expression is longer than the limit of {most:,} characters")
    pattern = _WITH_RELATIONS if with_relations else _TOKEN
    tokens: list[Token] = []
    open_brackets: list[Token] = []
    for match in pattern.finditer(text.translate(SIGNS)):
        kind = match.lastgroup or ""
        piece = match[0]
        token = Token(_SPELLINGS.get(piece, piece) if kind == "sign" else kind, piece, match.start())
        if piece in "'′" and not with_relations and _is_in_state_function(tokens, open_brackets):
            token = Token("name", piece, match.start())
        elif kind == "other":
            if with_relations and piece in _LOGICAL_SIGNS:
                hint = f"; write {_LOGICAL_SIGNS[piece]}"
            else:
                hint = character_hint(piece, _name_before(tokens))
            name = unicodedata.name(piece, "a control character").lower()
            raise token.error(f"unexpected {quoted(piece)} ({name}){hint}")
        if token.kind == "(":
            open_brackets.append(token)
            if len(open_brackets) > limits.NESTING:
                raise token.error(f"parentheses nest deeper than the limit of {limits.NESTING}")
        if token.kind == ")" and (not open_brackets or _CLOSING[open_brackets.pop().text] != piece):
            raise token.error(f"this '{piece}' closes nothing")
        if kind != "space":
            tokens.append(token)
    if open_brackets:
        raise open_brackets[-1].error(f"this '{open_brackets[-1].text}' is never closed")
    return [*tokens, Token("end", "", len(text))]
