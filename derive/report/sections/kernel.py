"""The sections on the kernel: Kolmogorov equations, pauses, densities, transforms, probabilities and mean times."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

from derive.algebra.atoms import ONE, ZERO, Atom, Expr, MatrixEntry, Named, OverRoots, Place, nameable_in, s
from derive.algebra.shorten import tidy_polynomial
from derive.algebra.vectors import summed
from derive.kernel.forms import EntryFormatter
from derive.kernel.periods import Step
from derive.kernel.rate_matrix import RateMatrix
from derive.printing.layout import Equation
from derive.printing.scripts import subscripted
from derive.printing.width import width
from derive.report.sections.displays import Display, DisplayedResults, Displays, safe_key
from derive.report.sections.phrases import listed
from derive.solution import Solution
from derive.solvers.symbolic import requests
from derive.solvers.symbolic.quantities import Quantities
from derive.solvers.symbolic.sheets import Sheet
from derive.statespace.states import START

# A matrix with more rows is shown by its entries.
_LARGEST_MATRIX = 8
# In ems: a probability that is no wider is not written in a mean time.
_SHORT_PROBABILITY = 6
# In ems: the name and the brackets of a matrix.
_MATRIX_MARGIN = 5


@dataclass(frozen=True)
class KernelEntries:
    """The entries of the kernel, and the probabilities and mean times that follow from them."""

    #: Each matrix of rates under a clock, after the states of its rows.
    matrices: list[tuple[str, Display]]
    #: These three are q_ij(t), q_ij*(s) and p_ij.
    densities: Display
    transforms: Display
    probabilities: Display
    #: The sums of probabilities that are 1.
    sums: Display
    #: These three are the mean sojourn times mu_i, the contributions m_ij, and the mean times m_i to regenerate.
    stays: Display
    means: Display
    cycles: Display
    absorbing: list[str]
    #: Whether some path passes through a state without regenerating.
    has_passing: bool
    #: Whether one entry may cover several such paths.
    has_merged_paths: bool
    #: For each cycle of rates under a clock, the names of its roots and their polynomial.
    roots: list[tuple[str, str]]


def pause_transforms(solution: Solution, displays: Displays) -> Display:
    """Return the transform of the time from the beginning of each pause to each state in which it may resume."""
    kernel = solution.formulas.most_general.kernel
    symbols = solution.latex.symbols
    equations = []
    for (entry, resumed), value in kernel.returns().items():
        places = kernel.space.place(entry), kernel.space.place(resumed)
        left = subscripted(symbols.letter("return"), symbols.pair(*places)) + "^{*}(s)"
        equations.append(displays.equation(safe_key("return", *(x.spelled("-") for x in places)), left, value))
    return displays.packed(equations)


class KernelWriter:
    """Lays out the entries and the matrices of a kernel that is small enough to list."""

    def __init__(self, solution: Solution, displays: Displays, names_rate_sums: bool) -> None:
        self.solution = solution
        self.displays = displays
        self.printer = solution.latex
        self.kernel = solution.formulas.most_general.kernel
        has_sums = names_rate_sums and not self.kernel.why_not_regenerative
        self._sheet = requests.reported(solution.formulas) if has_sums else Sheet()
        unknowns = solution.process.unknowns
        sums = self._sheet.written_out(self._sheet.rate_sums)
        abbreviations = {**unknowns.abbreviations, **{name: unknowns.working(x) for name, x in sums.items()}}
        self.forms = EntryFormatter(abbreviations, self.kernel.built_in)
        self._place = self.kernel.space.place
        self._matrices_shown = 0

    def rate_sums(self) -> DisplayedResults:
        """Define the sums of rates that the results have names for. The kernel's entries use them too."""
        return self.displays.rate_sums(self._sheet)

    def definition(self, name: Named, quantities: Quantities) -> list[Equation]:
        """Lay out the definition of one entry, probability or mean time."""
        left = self.printer(name) + ("(s)" if name.kind == "q*" else "")
        return self.displays.definition(name, self.forms.familiar(quantities.value(name)), left=left)

    def _by_state(self, equations: Callable[[int], Iterable[Sequence[Equation]]]) -> Display:
        """Display the equations of each regenerative state, starting a new line for each state."""
        return self.displays.block([[x for group in equations(state) for x in group] for state in self.kernel.states])

    def _density_of(self, step: Step) -> Expr | None:
        """Return the density of a step, if it has a form in time."""
        return self.forms.in_time(step.transform) if step.density is None else self.forms.abbreviated(step.density)

    def _density(self, name: Named, step: Step) -> list[Equation]:
        density = self._density_of(step)
        return [] if density is None else self.displays.definition(name.as_kind("q"), density)

    def chains(self, names: Iterable[Named], quantities: Quantities, given: Mapping[Named, Expr] = {}) -> Display:
        """Display the values of some transforms, probabilities or mean times, with equal ones in one chain.

        Some values may be `given` in another form.
        """
        forms = self.forms
        triples = []
        for name in names:
            value = given[name] if name in given else forms.familiar(quantities.value(name))
            left = self.printer(name) + ("(s)" if name.kind == "q*" else "")
            triples.append((left, name, forms.tidy(value) if name.kind == "cycle" else value))
        return self.displays.packed([self.displays.chains(triples)])

    def _in_mean_times(self, probabilities: Collection[Named], quantities: Quantities) -> dict[Named, Expr]:
        """Return each long probability of an exponential exit as its rate times the mean time in its source."""
        products = {}
        for state, steps in quantities.steps.items():
            stays = {stay.state: (name, stay) for name, stay in quantities.stays[state]}
            for name, step in steps:
                probability = name.as_kind("p")
                source = (state, *step.via)[-1]
                if probability not in probabilities or source not in stays:
                    continue
                mean, stay = stays[source]
                rate = step.transform / stay.transform
                is_long = width(self.printer(self.forms.familiar(quantities.value(probability)))) > _SHORT_PROBABILITY
                if is_long and not rate.has(s, Atom):
                    products[probability] = self.forms.tidy(rate) * mean
        return products

    def used_entries(self, used: Collection[Named]) -> KernelEntries:
        """Return each entry that later sections use in one form, and the probabilities and mean times that they use."""
        quantities = self.solution.formulas.derivation.quantities
        states = self.kernel.states
        steps = [(name, step) for state in states for name, step in quantities.steps[state]]
        steps = [(name, step) for name, step in steps if step.regenerates or name in used]
        densities = {name: self._density_of(step) for name, step in steps}
        in_time = [(self.printer(x.as_kind("q")), x.as_kind("q"), y) for x, y in densities.items() if y is not None]
        probabilities = [name.as_kind("p") for name, step in steps if step.regenerates or name.as_kind("p") in used]
        by_rates = self._in_mean_times(probabilities, quantities)
        used = {*used, *(name for value in by_rates.values() for name in value.atoms(Named))}
        stays = [name for state in states for name, _ in quantities.stays[state] if name in used]
        cycles = [x for x in map(quantities.cycle, states) if isinstance(x, Named) and x in used and x not in stays]
        return KernelEntries(
            matrices=self.new_matrices(),
            densities=self.displays.packed([self.displays.chains(in_time)]),
            transforms=self.chains((name for name, density in densities.items() if density is None), quantities),
            probabilities=self.chains(probabilities, quantities, by_rates),
            sums=Display(),
            stays=self.chains(stays, quantities),
            means=Display(),
            cycles=self.chains(cycles, quantities),
            **self._remarks(quantities),
        )

    def _remarks(self, quantities: Quantities) -> dict[str, Any]:
        """Return the fields of `KernelEntries` that are no displays."""
        states = self.kernel.states
        passing = [state for state in states if len(quantities.stays[state]) > 1]
        return {
            "absorbing": [self.printer.symbols.state(self._place(x)) for x in states if not quantities.steps[x]],
            "has_passing": bool(passing),
            "has_merged_paths": any(all(step.regenerates for _, step in quantities.steps[x]) for x in passing),
            "roots": self.roots(quantities),
        }

    def entries(self) -> KernelEntries:
        """Return every entry in every form."""
        quantities = self.solution.formulas.derivation.quantities
        states = self.kernel.states
        packed = self.displays.packed
        with_exits = [state for state in states if quantities.steps[state]]

        def of_steps(kind: str, only_regenerating: bool = False) -> Display:
            names = {
                state: [name for name, step in quantities.steps[state] if step.regenerates or not only_regenerating]
                for state in states
            }
            return self._by_state(
                lambda state: (self.definition(name.as_kind(kind), quantities) for name in names[state])
            )

        return KernelEntries(
            matrices=self.new_matrices(),
            densities=self._by_state(lambda state: (self._density(*pair) for pair in quantities.steps[state])),
            transforms=of_steps("q*"),
            probabilities=of_steps("p"),
            sums=packed(self._probability_sums(state, quantities) for state in states),
            stays=packed(
                self.definition(name, quantities) for state in with_exits for name, _ in quantities.stays[state]
            ),
            means=of_steps("m", only_regenerating=True),
            cycles=packed(self._mean_cycle(state, quantities) for state in with_exits),
            **self._remarks(quantities),
        )

    def roots(self, quantities: Quantities) -> list[tuple[str, str]]:
        """Return the names of the roots that the entries use, with the polynomial of each set of roots."""
        polynomials = dict.fromkeys(
            x.args[1]
            for value in quantities.new_transforms.values()
            for x in nameable_in(value)
            if isinstance(x, OverRoots)
        )
        printer = self.printer
        abbreviations = self.solution.process.unknowns.abbreviations
        return [
            (
                listed(map(printer, printer.symbols.parts.roots(polynomial))),
                printer.polynomial(tidy_polynomial(polynomial, abbreviations), s),
            )
            for polynomial in polynomials
        ]

    def _probability_sums(self, state: int, quantities: Quantities) -> list[Equation]:
        """State that the probabilities of the steps to the next regeneration sum to 1, as do those of first steps."""
        steps = quantities.steps[state]
        groups = [[name for name, step in steps if step.regenerates]]
        if any(not step.regenerates for _, step in steps):
            groups.append([name for name, step in steps if not step.via])
        totals = [sympy.Add(*(name.as_kind("p") for name in group)) for group in groups if len(group) > 1]
        return [self._total(safe_key("sum", self._place(state).name), total, ONE) for total in totals]

    def _total(self, key: str, total: Expr, value: Expr) -> Equation:
        """Lay out an equation whose left side is a sum that may need several lines."""
        terms = self.printer.signed_terms(total)
        key = self.displays.unique(key)
        laid_out = self.displays.layout.text_equation(key, "", [*terms, f"= {self.printer(value)}"], relation="")
        return Equation(key, "", laid_out.lines, total, (value,))

    def _mean_cycle(self, state: int, quantities: Quantities) -> list[Equation]:
        """State that the contributions of a state's steps sum to the mean time to the next regeneration."""
        total = sympy.Add(*(name.as_kind("m") for name, step in quantities.steps[state] if step.regenerates))
        if not quantities.stays[state]:
            return []
        name = quantities.cycle(state)
        if not isinstance(name, Named) or name.kind != "cycle":
            return [self._total(safe_key("msum", self._place(state).name), total, name)]
        stays = sympy.Add(*(stay for stay, _ in quantities.stays[state]))
        value = self.forms.tidy(self.forms.familiar(quantities.value(name)))
        if value.has(MatrixEntry):
            return self.displays.definition(name, total, stays)
        return self.displays.definition(name, total, stays, value)

    def new_matrices(self) -> list[tuple[str, Display]]:
        """Return the matrices that have been named since the last call, each with the states of its rows."""
        symbols = self.printer.symbols
        shown = []
        for number, matrix in list(enumerate(self.kernel.matrices, 1))[self._matrices_shown :]:
            name = subscripted(symbols.letter("matrix"), str(number))
            shown.append((listed(map(symbols.state, matrix.places)), self.matrix(f"matrix.{number}", name, matrix)))
        self._matrices_shown = len(self.kernel.matrices)
        return shown

    def _whole_matrix(self, matrix: RateMatrix[Expr]) -> tuple[str, float] | None:
        """Return the LaTeX of a matrix and its width, if it fits on a line."""
        entries = self._tidy_entries(matrix)
        cells = [[self.printer(entries.get((i, j), ZERO)) for j in matrix.places] for i in matrix.places]
        size = sum(max(map(width, column)) + 1 for column in zip(*cells, strict=True)) + _MATRIX_MARGIN
        if len(cells) > _LARGEST_MATRIX or size > self.displays.line:
            return None
        return r"\begin{pmatrix} " + r" \\ ".join(" & ".join(row) for row in cells) + r" \end{pmatrix}", size

    def matrix(self, key: str, name: str, matrix: RateMatrix[Expr]) -> Display:
        """Show a matrix whole if it fits, and otherwise by its entries that are not 0."""
        if whole := self._whole_matrix(matrix):
            body, size = whole
            return self.displays.lines([Equation(self.displays.unique(key), name, (f"= {body}",), size=size)])
        entries = self._tidy_entries(matrix)
        equations = []
        for i, j in itertools.product(matrix.places, repeat=2):
            rate = entries.get((i, j), ZERO)
            if rate != 0:
                left = f"[{name}]_{{{self.printer.symbols.pair(i, j)}}}"
                equations.append(self.displays.equation(safe_key(key, i.name, j.name), left, rate))
        return self.displays.packed(equations)

    def _tidy_entries(self, matrix: RateMatrix[Expr]) -> dict[tuple[Place, Place], Expr]:
        """Return a matrix's entries in short forms. A diagonal entry reads best as minus a sum of rates."""

        def negated(total: Expr) -> Expr:
            return sympy.Mul(-1, total, evaluate=False) if total.is_Add else -total

        tidy = self.forms.tidy
        return {(i, j): negated(tidy(-x)) if i == j else tidy(x) for (i, j), x in matrix.entries.items()}

    def kolmogorov(self) -> tuple[Display, Display] | None:
        """Return the forward equations and the generator, for a model with no clocks."""
        states = self.kernel.states
        rates = self.kernel.rates
        symbols = self.printer.symbols
        if len(rates) < len(states) or self.solution.model.clocks:
            return None
        states = [state for state in states if self.kernel.space.origins[state] != START]
        off_diagonal = summed(
            ((row, states.index(target)), label.weight)
            for row, source in enumerate(states)
            for target, label in rates[source]
            if target != source
        )
        matrix = RateMatrix(tuple(map(self._place, states)), off_diagonal, [ZERO] * len(states))
        entries = self._tidy_entries(matrix)
        equations = []
        for place in matrix.places:
            terms = [sympy.Mul(x, Named("state", "", i)) for (i, j), x in entries.items() if j == place]
            left = subscripted(symbols.letter("state"), symbols.index(place)) + "'(t)"
            equations.append(self.displays.equation(safe_key("kolmogorov", place.name), left, sympy.Add(*terms)))
        forward = self.displays.lines(*equations)
        # The entries of a large generator would only repeat the equations.
        if self.displays.is_short and not self._whole_matrix(matrix):
            return forward, Display()
        return forward, self.matrix("generator", symbols.letter("generator"), matrix)
