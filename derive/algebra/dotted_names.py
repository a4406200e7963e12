"""SymPy symbols and functions with names such as `g.mean` and `g.lst`, which print properly as LaTeX and as code.

Each equals the plain `Symbol` or `Function` of its name, so that a user can write that to refer to it.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import sympy
from sympy.core.function import AppliedUndef, UndefinedFunction

# The methods by which SymPy's printers of code ask an object for its text.
_CODE_METHODS = "_pythoncode", "_numpycode", "_mpmathcode", "_lambdacode", "_ccode", "_octave", "_rcode", "_fcode"
# The LaTeX of each function of a law, from the clock's letter in lower and in upper case.
_FUNCTIONS = {"lst": "{{{0}}}^{{*}}", "pdf": "{0}", "cdf": "{1}", "sf": r"\overline{{{1}}}"}
_KERNEL_LETTERS = {"mu": r"\mu", "cycle": "m", "q*": "q^{*}", "b0": "n"}


def as_identifier(name: str) -> str:
    """Return a name with an underscore for each run of signs, such as g_lst for g.lst."""
    return re.sub(r"\W+", "_", name).rstrip("_")


def _text(words: str) -> str:
    """Return a state's name as LaTeX. Any sign that LaTeX might act on becomes a dot."""
    return r"\mathrm{" + re.sub(r"[^\w,]|_", ".", words.replace(" ", "")) + "}"


class Symbol(sympy.Symbol):
    """A moment of a law, or a quantity of the kernel. SymPy hashes and sorts by a class's name, so that is the same."""

    __slots__ = ()
    __hash__ = sympy.Symbol.__hash__

    def __eq__(self, other: object) -> bool:
        return type(other) in (Symbol, sympy.Symbol) and self._hashable_content() == other._hashable_content()  # type: ignore[attr-defined]

    def _eval_subs(self, old: sympy.Expr, new: sympy.Expr) -> sympy.Expr | None:
        return new if self == old else None

    def _latex(self, printer: Any) -> str:
        if quantity := re.fullmatch(r"([^.\[]+)(?:\.([^\[]*))?\[(.*)\]", self.name):
            kind, variant, states = quantity.groups()
            letter = _KERNEL_LETTERS.get(kind) or _text(kind)
            return f"{{{letter}}}_{{{_text(states)}}}" + (f"^{{({_text(variant)})}}" if variant else "")
        clock, _, kind = self.name.partition(".")
        letter: str = printer._print(sympy.Symbol(clock))  # type: ignore[no-redef]
        if not kind:
            return letter
        power = kind.removeprefix("moment") if kind != "mean" else ""
        return rf"\mathrm{{E}}\left[{{{letter}}}{f'^{{{power}}}' if power else ''}\right]"

    def _code(self, printer: Any) -> str:
        return as_identifier(self.name)


def _function_latex(call: Any, printer: Any, exp: str = "") -> str:
    clock, _, kind = call.name.partition(".")
    letters = (printer._print(sympy.Symbol(name)) for name in (clock, clock[:1].upper() + clock[1:]))
    text = rf"{_FUNCTIONS[kind].format(*letters)}\left({printer._print(call.args[0])}\right)"
    return rf"\left({text}\right)^{{{exp}}}" if exp else text


def _function_code(call: Any, printer: Any) -> str:
    """Print a call by the name under which `lambdify` was given the function: g.lst, g_lst, or a method of g."""
    given = printer._settings.get("user_functions", {})
    name = as_identifier(call.name)
    if call.name in given:
        name = f"globals()[{call.name!r}]" if given[call.name] == call.name else given[call.name]
    elif name not in given and call.name.partition(".")[0] in given:
        name = call.name
    return f"{name}({printer._print(call.args[0])})"


@cache
def law_function(clock: str, kind: str) -> Callable[..., sympy.Expr]:
    """Return a function of a clock's law: its "lst", "pdf", "cdf" or "sf"."""
    methods = {"_latex": _function_latex, **dict.fromkeys(_CODE_METHODS, _function_code)}
    return UndefinedFunction(f"{clock}.{kind}", (AppliedUndef,), methods)


for _method in _CODE_METHODS:
    setattr(Symbol, _method, Symbol._code)
