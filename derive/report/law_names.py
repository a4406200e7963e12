"""Short names of laws, such as Exp(1) and Weibull(2, c), to head the columns and curves of a sweep."""

from __future__ import annotations

import sympy

from derive.algebra.atoms import Expr
from derive.laws import Law, Mixture, Stages
from derive.printing.labels import capitalised, in_words
from derive.readers.expressions.ambiguities import with_warning_listener
from derive.readers.expressions.law_calls import parse_law
from derive.readers.expressions.scope import Scope
from derive.report.sections.phrases import value_text
from derive.solution import Solution

# Any other law has its name with a capital letter.
_NAMES = {"exponential": "Exp", "inverse_gaussian": "Inverse Gaussian"}


def law_name(solution: Solution, text: str) -> str:
    """Return the short name of the law that a valid text describes, as mathematics."""
    model = solution.model
    # A size stays a symbol here, since it may be varied too.
    scope = Scope({name: sympy.Symbol(name) for name in (*model.parameters, *model.definitions, *model.sizes)})
    # Any warning was given when the law was read for the model.
    return _name(solution, with_warning_listener(lambda _: None, parse_law, text, scope))


def _name(solution: Solution, law: Law) -> str:
    """Return a law's name. A mixture is a weighted sum of laws, and a sum of times is their convolution."""
    printer = solution.latex

    def argument(value: Expr) -> str:
        return value_text(solution, value) if value.is_number else printer.inline(value)

    def weight(value: Expr) -> str:
        return printer.bracket(argument(value)) if value.is_Add else argument(value)

    def part(inner: Law) -> str:
        name = _name(solution, inner)
        return f"[{name}]" if isinstance(inner, Mixture | Stages) else name

    if isinstance(law, Mixture):
        return " + ".join(rf"{weight(probability)}\,{part(inner)}" for probability, inner in law.parts)
    if isinstance(law, Stages):
        return r" \ast ".join(map(part, law.arguments))
    words = _NAMES.get(law.name) or capitalised(in_words(law.name))
    return printer.applied(rf"\textrm{{{words}}}", ", ".join(map(argument, law.arguments)))
