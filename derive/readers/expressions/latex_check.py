"""Checks that LaTeX from a model file, such as a `latex` key, is mathematics and nothing else.

A small recursive descent parser accepts only the commands that are listed here.
"""

from __future__ import annotations

import re

from derive.errors import TextError
from derive.model.names import GREEK, quoted

#: LaTeX between single or double dollar signs. The rule is Markdown's, so that two prices are not taken for a formula.
#: Nor is a number that words follow.
IN_DOLLARS = re.compile(r"(?<![\w$])(\$\$[^$]+\$\$|\$(?!\d[^$]*\s[a-z]{2,}\s)[^\s$](?:[^$]*[^\s$])?\$)(?![\w$])")
_WITH_ARGUMENT = (
    "bar hat tilde dot ddot vec check breve acute grave widehat widetilde overline underline sqrt "
    "mathrm mathit mathbf mathsf mathtt mathcal mathbb mathfrak boldsymbol operatorname text textrm textit"
)
_WITHOUT_ARGUMENT = (
    "varepsilon vartheta varpi varrho varsigma varphi varkappa ell prime ast star circ bullet dagger infty "
    "partial nabla cdot times pm mp max min to rightarrow uparrow downarrow mid langle rangle hbar "
    "le leq ge geq ne neq ll gg approx sim in ldots dots sum prod int lim exp ln log "
    "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
_GREEK_LETTERS = [name for name in GREEK.values() if name.islower() and name != "omicron"]
# The number of arguments of each command that is allowed.
_ARITY = {
    **dict.fromkeys([*_WITHOUT_ARGUMENT.split(), *_GREEK_LETTERS, *",;!"], 0),
    **dict.fromkeys(_WITH_ARGUMENT.split(), 1),
    "frac": 2,
    "tfrac": 2,
}
# In characters. It also bounds the depth to which the check recurses.
_MAX_LENGTH = 200
_TOKEN = re.compile(r"\\[A-Za-z]+|\\.?|\S", re.DOTALL)
_PLAIN_CHARACTER = re.compile(r"[A-Za-z0-9+\-*/=<>()\[\],.;:|!']")


def checked_latex(text: str) -> str:
    """Return the LaTeX for one symbol, with Greek letters spelled out, or raise `TextError`."""
    if re.search(r"[\t\r][a-z]|^\n[a-z]{2}", text):
        raise TextError("a backslash in double quotes has swallowed a letter; use single quotes, as in '\\theta'")
    text = "".join(f"\\{GREEK[c]} " if c in GREEK else c for c in text.strip().strip("$"))
    if len(text) > _MAX_LENGTH:
        raise TextError(f"a symbol's LaTeX may have at most {_MAX_LENGTH} characters")
    tokens = _TOKEN.findall(text)[::-1]
    _check_formula(tokens, in_text=False)
    if tokens:
        raise TextError("the braces do not match")
    return " ".join(text.split())


def _check_formula(tokens: list[str], in_text: bool) -> None:
    """Consume items up to a closing brace or the end. The `tokens` are in reverse order, so the next is the last."""
    # The scripts that the latest item has already. LaTeX refuses a second of either kind.
    scripts: set[str] = set()
    while tokens and tokens[-1] != "}":
        if tokens[-1] not in ("^", "_"):
            scripts = set()
        elif tokens[-1] in scripts or in_text:
            raise TextError(f"LaTeX would refuse this '{tokens[-1]}'; use braces, outside \\text")
        else:
            scripts.add(tokens.pop())
        _check_item(tokens, in_text)


def _check_item(tokens: list[str], in_text: bool) -> None:
    """Consume one item: a character, a group in braces, or a command with its arguments."""
    token = tokens.pop() if tokens else "}"
    if token == "{":
        _check_formula(tokens, in_text)
        if not tokens:
            raise TextError("the braces do not match")
        tokens.pop()
    elif token.startswith("\\") and token[1:] in _ARITY and not in_text:
        for _ in range(_ARITY[token[1:]]):
            _check_item(tokens, token.startswith("\\text"))
    elif token in ("}", "^", "_"):
        raise TextError("a command, '^' or '_' lacks its argument")
    elif not _PLAIN_CHARACTER.fullmatch(token):
        raise TextError(f"{quoted(token)} is not allowed here: the LaTeX in a model file is plain mathematics")
