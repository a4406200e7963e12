"""The section on a model that is not Markov regenerative, because clocks of different ages run at the same time.

It gives the reason and the method that is used instead: insensitivity to the laws, or supplementary variables.
"""

from __future__ import annotations

from dataclasses import dataclass

from derive.printing.labels import as_running_text, label_spans
from derive.printing.scripts import subscripted
from derive.report.sections.displays import Display, Displays, safe_key
from derive.solution import Solution


@dataclass(frozen=True)
class AgeSection:
    """The reason why a model is not Markov regenerative, and how the model is solved."""

    #: Why the process is not Markov regenerative.
    obstacle: str
    #: Whether the long run is insensitive, that is, depends on the means of the laws alone.
    in_means: bool
    #: Whether the long run is known not to depend on the start, without a numerical check.
    is_sure: bool
    #: The rates of the Markov process that stands in for an insensitive one.
    rates: Display
    #: Whether some value comes from supplementary variables: the densities of the remaining times.
    by_densities: bool


def age_section(solution: Solution, displays: Displays, is_kernel_listed: bool) -> AgeSection | None:
    """Return the section's content, or None for a Markov regenerative process."""
    symbols = solution.latex.symbols
    kernel = solution.formulas.most_general.kernel
    if not kernel.why_not_regenerative:
        return None
    markov = kernel.at_s_zero
    rows = markov.rows() if markov and is_kernel_listed else {}
    equations = []
    for state, row in rows.items():
        if not row.stays:
            continue
        for target, rate in row.exits.items():
            places = kernel.space.place(state), kernel.space.place(target)
            left = subscripted(symbols.letter("rate"), symbols.pair(*places))
            equations.append(displays.equation(safe_key("rate", *(x.spelled("-") for x in places)), left, rate))
    by_densities = not all(plan.is_exact for plan in solution.plans().values())
    return AgeSection(
        obstacle=as_running_text(label_spans(kernel.why_not_regenerative)),
        in_means=bool(markov),
        is_sure=not solution.process.part(()).why_not_regenerative,
        rates=displays.packed(equations),
        by_densities=by_densities,
    )
