"""The opening sections: notation and states."""

from __future__ import annotations

from dataclasses import dataclass

import sympy

from derive.export.report.displays import Block, Displays, safe_key
from derive.formula.atoms import Expr
from derive.laws import General, Law
from derive.notation.escape import escape
from derive.notation.latex import number
from derive.notation.width import width
from derive.solution import Solution

MOST_TABLE_ROWS = 200


@dataclass(frozen=True)
class StateRow:
    name: str
    index: str
    status: str
    regenerative: str
    description: str


@dataclass(frozen=True)
class Setting:
    """Parameters are (symbol, meaning, value); clocks are (density, distribution, survival, mean, meaning)."""

    parameters: list[tuple[str, str, str]]
    clocks: list[tuple[str, str, str, str, str]]
    definitions: Block
    states: list[StateRow]
    more_parameters: int
    more_states: int
    initial: str
    zeroed: list[str]
    #: Parameters that are 0 in the file, but positive in the formulas.
    zero_by_default: list[str]
    #: What else the derivation takes for granted, as mathematics.
    special_case: list[str]


def entered_states(solution: Solution) -> dict[str, str]:
    """Tell for each state whether its entries are regeneration points: `yes`, `no`, `sometimes` or `never entered`."""
    kernel = solution.most_general.kernel
    fresh = {kernel.origin(state) for state in kernel.states}
    passed = solution.dynamics.passed_states()
    return {
        name: ("sometimes" if name in passed else "yes")
        if name in fresh
        else "no"
        if name in passed
        else "never entered"
        for name in solution.model.states
    }


def value_text(solution: Solution, value: Expr) -> str:
    """Return a parameter's value as a decimal if that is exact, and otherwise as it was given."""
    is_decimal = value.is_Rational and 10**310 % value.q == 0
    return number(float(value), 15) if is_decimal or width(solution.latex(value)) > 8 else solution.latex.inline(value)


def law_text(solution: Solution, law: Law) -> str:
    """Return a law as a phrase with inline mathematics."""

    def argument(value: Expr | Law) -> str:
        if isinstance(value, Law):
            return f"({law_text(solution, value)})"
        return f"${value_text(solution, value) if value.is_number else solution.latex.inline(value)}$"

    name = law.name.replace("_", " ")
    name = name if name in _PLAIN_WORDS else "inverse Gaussian" if name == "inverse gaussian" else name.capitalize()
    roles = list(law.ranges) or [""] * len(law.arguments)
    parts = [
        f"{_ROLES.get(role, role.replace('_', ' '))} {argument(x)}".strip()
        for role, x in zip(roles, law.arguments, strict=False)
    ]
    if law.name in _PHRASES:
        return f"{_PHRASES[law.name]} {', '.join(map(argument, law.arguments))}"
    return f"{name} with {', '.join(parts[:-1])}{' and ' * (len(parts) > 1)}{parts[-1]}"


_PLAIN_WORDS = ("exponential", "gamma", "uniform", "lognormal")
_ROLES = {
    "low": "lower limit",
    "high": "upper limit",
    "stages": "shape",
    "mu": "parameter",
    "sigma": "spread",
    "theta": "parameter",
}
_PHRASES = {
    "fixed": "fixed at",
    "mixture": "a mixture, with probabilities and laws",
    "stages": "a sum of independent times,",
    "density": "given by the density",
    "transform": "given by the transform",
    "downton": "the repair time of Downton's pair with parameters",
}


def known_laws(solution: Solution) -> list[tuple[str, str]]:
    symbols = solution.latex.symbols
    clocks = solution.model.clocks.items()
    return [
        (symbols.distribution(name), law_text(solution, c.law)) for name, c in clocks if not isinstance(c.law, General)
    ]


def setting(solution: Solution, displays: Displays) -> Setting:
    model, symbols, entered = solution.model, solution.latex.symbols, entered_states(solution)
    moving = solution.measures.dynamic_parameters
    parameters = [
        (
            symbols.name(name),
            escape(p.about) or ("parameter" if sympy.Symbol(name) in moving else "coefficient"),
            "" if p.value is None else value_text(solution, p.value),
        )
        for name, p in list(model.parameters.items())[:MOST_TABLE_ROWS]
    ]
    clocks = [
        (
            symbols.density(n),
            symbols.distribution(n),
            symbols.distribution(n, survival=True),
            symbols.mean(n),
            escape(c.about) or f"duration ``{escape(n)}''",
        )
        for n, c in model.clocks.items()
    ]
    definitions = [
        displays.equation(safe_key("definition", n), sympy.Symbol(n), x)
        for n, x in list(model.definitions.items())[:MOST_TABLE_ROWS]
    ]
    states = [
        StateRow(
            f"${symbols.state(name)}$" if symbols.states_are_numbered else escape(name),
            symbols.index(name),
            state.status,
            entered[name],
            ": ".join(filter(None, (escape(state.label), escape(state.about)))),
        )
        for name, state in list(model.states.items())[:MOST_TABLE_ROWS]
    ]
    zeroed = {symbol.name for symbol, value in model.pinned.items() if value == 0}
    special = [x for x in solution.dynamics.absences() if x.arrow or any(r.rhs != 0 for r in x.relations)]
    return Setting(
        parameters,
        clocks,
        displays.block([[equation for group in definitions for equation in group]]),
        states,
        len(model.parameters) - len(parameters),
        len(model.states) - len(states),
        symbols.state(model.initial),
        [symbols.name(name) for name in model.parameters if name in zeroed],
        [symbols.name(name) for name in sorted(solution.dynamics.arrows.zero_parameters() - zeroed)],
        [solution.latex.proviso(x) for x in special],
    )
