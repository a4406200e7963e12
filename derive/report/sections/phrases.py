"""LaTeX phrases that several sections share: for lists of symbols, values, laws, clocks and measures."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Mapping

from derive.algebra.atoms import Expr
from derive.errors import listed_in_words
from derive.laws import Law
from derive.model.records import Caption
from derive.printing.escape import escape
from derive.printing.latex import number
from derive.printing.width import width
from derive.solution import Solution

# A value whose formula is wider, in ems, reads better as a rounded decimal.
_WIDEST_VALUE = 8
# A fraction is shown as a decimal if it ends within this many decimal places. The least normal float is near 1e-308.
_MOST_PLACES = 310
# Fewer states in a row are listed one by one.
_SHORTEST_RANGE = 4
# How a sentence spells these laws. The name of any other law gets a capital letter.
_LAW_NAMES = {
    "exponential": "exponential",
    "gamma": "gamma",
    "uniform": "uniform",
    "lognormal": "lognormal",
    "inverse gaussian": "inverse Gaussian",
}
# The words for the arguments of laws, where the argument's own name will not do.
_ARGUMENT_NAMES = {
    "low": "lower limit",
    "high": "upper limit",
    "stages": "shape",
    "mu": "parameter",
    "sigma": "spread",
    "theta": "parameter",
}
# These laws are described by a phrase, which their arguments follow without names.
_LAW_PHRASES = {
    "fixed": "fixed at",
    "mixture": "a mixture, with probabilities and laws",
    "stages": "a sum of independent times,",
    "density": "given by the density",
    "hazard": "given by the hazard rate",
    "transform": "given by the transform",
    "downton": "the repair time of Downton's pair with parameters",
}


def listed(symbols: Iterable[str]) -> str:
    """Return symbols as inline mathematics: `$a$, $b$ and $c$`."""
    *first, last = [f"${symbol}$" for symbol in symbols] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def listed_states(solution: Solution, names: Iterable[str]) -> str:
    """Return states as a phrase. Numbered states that follow one another are given as a range."""
    symbols = solution.latex.symbols
    runs: list[list[str]] = []
    for name in names:
        index = symbols.index(name)
        before = symbols.index(runs[-1][-1]) if runs and symbols.states_are_numbered else ""
        if before.isdigit() and index == str(int(before) + 1):
            runs[-1].append(name)
        else:
            runs.append([name])
    pieces = []
    for run in runs:
        states = [f"${symbols.state(name)}$" for name in run]
        pieces += [f"{states[0]}--{states[-1]}"] if len(run) >= _SHORTEST_RANGE else states
    return listed_in_words(pieces)


def first_few(symbols: Iterable[str], most: int) -> str:
    """List some symbols, or the first few with a count of the others."""
    every = list(symbols)
    other_count = len(every) - most
    if other_count <= 1:
        return listed(every)
    return ", ".join(f"${x}$" for x in every[:most]) + f" and {other_count} others"


def value_text(solution: Solution, value: Expr) -> str:
    """Return a value as LaTeX: as a decimal if it is one or if its formula is wide, and otherwise as that formula.

    A decimal is rounded to the 15 significant digits of a float.
    """
    is_decimal = value.is_Rational and 10**_MOST_PLACES % value.q == 0
    if is_decimal or width(solution.latex(value)) > _WIDEST_VALUE:
        return number(float(value), sys.float_info.dig)
    return solution.latex.inline(value)


def settings_text(solution: Solution, values: Mapping[str, Expr]) -> str:
    """Return values of parameters, or of the time, as inline equations: `$a = 1$, $t = 2$`."""
    symbols = solution.latex.symbols
    return ", ".join(
        f"${name if name == 't' else symbols.name(name)} = {value_text(solution, value)}$"
        for name, value in values.items()
    )


def law_text(solution: Solution, law: Law) -> str:
    """Return a law as a phrase with inline mathematics."""

    def argument_text(value: Expr | Law) -> str:
        if isinstance(value, Law):
            return f"({law_text(solution, value)})"
        return f"${value_text(solution, value) if value.is_number else solution.latex.inline(value)}$"

    if law.name in _LAW_PHRASES:
        return f"{_LAW_PHRASES[law.name]} {', '.join(map(argument_text, law.arguments))}"
    name = law.name.replace("_", " ")
    roles = [_ARGUMENT_NAMES.get(role, role.replace("_", " ")) for role in law.ranges] or [""] * len(law.arguments)
    arguments = [f"{role} {argument_text(value)}".strip() for role, value in zip(roles, law.arguments, strict=False)]
    return f"{_LAW_NAMES.get(name, name.capitalize())} with {listed_in_words(arguments)}"


def clock_description(solution: Solution, clock: str) -> str:
    """Return the user's description of a clock, or else one by its density, to follow the word "the"."""
    return solution.latex.subject(clock).removeprefix("the ")


def measure_description(solution: Solution, measure: str) -> str:
    """Return the user's description of a measure, to follow the word "the". It is empty if there is none."""
    return without_article(solution.model.captions.get(measure, Caption()).about)


def without_article(description: str) -> str:
    """Return a user's description as LaTeX, to follow the word "the" within a sentence."""
    return re.sub(r"^[Tt]he |\.$", "", escape(description))
