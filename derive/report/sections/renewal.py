"""Lays out the renewal equations of measures, their solution N(s)/D(s) by Cramer's rule, and its limit."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy

from derive.algebra.atoms import Expr, Named, nameable_in
from derive.algebra.validity import ValidityCondition
from derive.digraphs import reachable
from derive.graph.layers import Layered
from derive.kernel.transforms import at_zero
from derive.model.queries import Query
from derive.printing.measure_letters import ANY_MEASURE
from derive.printing.width import width
from derive.report.sections.analysis import Analysis, FreeTermTable
from derive.report.sections.displays import Display, StoredFormula, safe_key
from derive.report.sections.kernel import KernelWriter
from derive.report.sections.phrases import listed
from derive.solvers.symbolic.derivation import DerivationSteps, FreeTerm
from derive.solvers.symbolic.systems import RenewalSystem

# A line cannot break inside brackets. So a bracketed sum has at most one density per this many ems of a line.
_EMS_PER_DENSITY = 10.5
# A wider free term, in ems, is given below the table.
_WIDEST_CELL = 15
# The signs of the convolution of a density, and of a distribution function, in the notation of Stieltjes.
_CONVOLUTION = r"\mathbin{\copyright}"
_STIELTJES_CONVOLUTION = r"\mathbin{\circledS}"


def _in_distributions(expression: Expr) -> Expr:
    """Write the kernel's densities q_ij as distribution functions Q_ij, whose Stieltjes transforms are the same."""
    entries = (x for x in expression.atoms(Named) if x.kind in ("q", "q*"))
    return expression.xreplace({x: x.as_kind(x.kind.upper()) for x in entries})


def _cofactors_to_add(equations: RenewalSystem, values: Iterable[Expr]) -> list[tuple[Expr, Expr]]:
    """Return the definitions at s = 0 that some values need, and that are not just those in s without their stars."""
    starred = dict(equations.cofactors.definitions)
    definitions = equations.cofactors_at_zero.definitions
    new = {x: y for x, y in definitions if isinstance(x, Named) and x.as_kind(f"{x.kind}*") not in starred}
    roots = [x for value in values for x in value.atoms(Named)]
    needed = set(reachable(roots, lambda name: new[name].atoms(Named) if name in new else ()))
    return [(name, value) for name, value in new.items() if name in needed]


def names_used(steps: DerivationSteps, with_endings: bool) -> set[Named]:
    """Return the names that a short derivation uses besides its coefficients. An entry brings its transform."""
    values = [*(steps.limit or ()), *(x.in_time for x in steps.free.values() if x.in_time is not None)]
    if with_endings:
        values += [name for endings in steps.equations.quantities.endings.values() for name, _ in endings]
    names = {name for value in values for name in value.atoms(Named)}
    return names | {x.as_kind("q*") for x in names if x.kind in ("p", "q")}


class RenewalWriter:
    """Adds the displays of the regenerative point technique to the sections on measures."""

    def __init__(self, kernel_writer: KernelWriter, used: set[Named]) -> None:
        """`used` are the `names_used` of all the sections."""
        self._kernel_writer = kernel_writer
        self._forms = kernel_writer.forms
        self._displays = kernel_writer.displays
        self._printer = kernel_writer.printer
        self._used = used
        self._is_stieltjes = kernel_writer.solution.model.report.manuscript.notation == "stieltjes"
        self._first_use: dict[RenewalSystem, Analysis] = {}

    def _introduce(self, section: Analysis, equations: RenewalSystem, label: str) -> None:
        """Add the symbols of a section's functions."""
        printer = self._printer
        any_state = printer.symbols.letter("i")
        section.root = printer.symbols.index(equations.place(equations.initial))
        section.is_stieltjes = label in printer.symbols.stieltjes_labels
        section.of_state = printer.of_measure("X", label, any_state)
        section.free_of_state = printer.of_measure("b", label, any_state)
        section.of_root = printer.of_measure("X", label, section.root)
        section.transform = printer.of_measure("X*", label, section.root)

    def _open(self, section: Analysis, equations: RenewalSystem, label: str) -> None:
        """Add a section's symbols and, if it is the first on its equations, the entries that only those have."""
        self._introduce(section, equations, label)
        section.earlier = self._first_use.get(equations)
        section.cofactors_are_relative = equations.cofactors.relative
        section.order = listed(self._printer.symbols.state(equations.place(x)) for x in equations.cofactors.order)
        section.denominator_number = (section.earlier or section).number
        if not section.earlier:
            self._first_use[equations] = section
            section.matrices = self._kernel_writer.new_matrices()
            section.new_entries = self._changed_entries(equations, label == "mtsf" and section.is_stieltjes)

    def _changed_entries(self, equations: RenewalSystem, with_endings: bool) -> Display:
        """Display the kernel's entries that a first passage changes. Each transform brings its probability."""
        quantities = equations.quantities
        changed = list(quantities.new_transforms) if equations.tag else []
        names = [y for x in changed for y in ([x, x.as_kind("p")] if x.kind == "q*" else [x])]
        if with_endings:
            names += [x for endings in quantities.endings.values() for x, _ in endings if x.variant == equations.tag]
        if self._displays.is_short:
            used = (x for x in names if x.kind != "mu" or x in self._used)
            return self._kernel_writer.chains(used, quantities)
        return self._displays.block([self._kernel_writer.definition(x, quantities) for x in names])

    def add_equations(self, section: Analysis, steps: DerivationSteps, label: str) -> None:
        """Add the renewal equations of one query to its section, and their solution by Cramer's rule."""
        equations = steps.equations
        self._open(section, equations, label)
        if section.earlier and section.is_passage and self._displays.is_short:
            # Another moment of the same passage needs no equations of its own.
            return
        is_distribution = label == "mtsf" and section.is_stieltjes
        if is_distribution:
            endings = {i: [name for name, _ in x] for i, x in equations.quantities.endings.items() if x}
            first_terms = {i: [self._printer(x.as_kind("Q")) for x in names] for i, names in endings.items()}
            numerator = equations.weighted({state: sympy.Add(*names) for state, names in endings.items()})
        else:
            first_terms = {i: [self._printer(term.name.as_kind("b"))] for i, term in steps.free.items()}
            numerator = steps.numerator
        section.relations = self._relations(equations, label, first_terms, section.is_stieltjes)
        if not is_distribution:
            free_terms = [self._free_term(term, section.is_stieltjes) for term in steps.free.values()]
            section.free_terms = self._defined(free_terms)
        self._add_solution(section, equations, label, numerator)

    def add_shared_equations(self, section: Analysis, members: Sequence[tuple[Analysis, DerivationSteps, str]]) -> None:
        """Add one system of renewal equations for several long-run queries, with a table of their free terms."""
        printer = self._printer
        equations = members[0][1].equations
        self._open(section, equations, ANY_MEASURE)
        states = [i for i in equations.states if any(i in steps.free for _, steps, _ in members)]
        generic = {i: Named("b*", ANY_MEASURE, equations.place(i)) for i in states}
        first_terms = {i: [printer(name.as_kind("b"))] for i, name in generic.items()}
        section.relations = self._relations(equations, ANY_MEASURE, first_terms, in_distributions=False)
        columns = []
        below = []
        for member, steps, label in members:
            self._introduce(member, equations, label)
            cells = dict.fromkeys(states, "0")
            for state, term in steps.free.items():
                name, value = self._free_term(term, member.is_stieltjes)
                cells[state] = printer(value)
                if name.kind != "b" or nameable_in(value) or width(cells[state]) > _WIDEST_CELL:
                    cells[state] = printer(name.as_kind("b"))
                    below.append((name, value))
            columns.append([member.of_state, *cells.values()])
        indices = [printer.symbols.index(equations.place(state)) for state in states]
        section.free_table = FreeTermTable([printer.symbols.letter("i"), *indices], columns)
        section.free_terms = self._defined(below)
        self._add_solution(section, equations, ANY_MEASURE, equations.weighted(generic))

    def _relations(
        self, equations: RenewalSystem, label: str, first_terms: Mapping[int, Sequence[str]], in_distributions: bool
    ) -> Display:
        """Display the renewal equation of each state, whose right side begins with its `first_terms`."""
        printer = self._printer
        displays = self._displays
        sign = _STIELTJES_CONVOLUTION if in_distributions else _CONVOLUTION if self._is_stieltjes else r"\ast"
        per_bracket = max(1, int(displays.line // _EMS_PER_DENSITY))
        relations = []
        for state in equations.states:
            terms = list(first_terms.get(state, ()))
            for target, names in equations.transitions[state].items():
                for start in range(0, len(names), per_bracket):
                    entries = [
                        printer(x.as_kind("Q" if in_distributions else "q")) for x in names[start:][:per_bracket]
                    ]
                    factor = entries[0] if len(entries) == 1 else rf"\bigl[{' + '.join(entries)}\bigr]"
                    terms.append(f"{factor} {sign} {printer(Named('X', label, equations.place(target)))}")
            signed = [*(terms[:1] or ["0"]), *(f"+ {term}" for term in terms[1:])]
            place = equations.place(state)
            key = displays.unique(safe_key(label, "relation", place.name))
            relations.append(displays.layout.text_equation(key, printer(Named("X", label, place)), signed))
        return displays.lines(relations)

    def _free_term(self, term: FreeTerm, is_total: bool) -> tuple[Named, Expr]:
        """Return a free term's name and value: as a function of time if possible, and otherwise as a transform."""
        forms = self._forms
        if is_total and term.in_time is not None:
            return term.name.as_kind("b"), _in_distributions(term.in_time)
        in_time = term.in_time if is_total or term.in_time is not None else forms.in_time(term.transform)
        if in_time is None:
            return term.name, forms.familiar(term.transform)
        return term.name.as_kind("b"), forms.abbreviated(in_time)

    def _defined(self, pairs: Sequence[tuple[Named, Expr]]) -> Display:
        displays = self._displays
        if displays.is_short:
            return displays.packed([displays.chains((self._printer(name), name, value) for name, value in pairs)])
        return displays.packed([displays.definitions(pairs)])

    def _add_solution(self, section: Analysis, equations: RenewalSystem, label: str, numerator: Expr) -> None:
        """Add the cofactors, and the transform as their ratio."""
        displays = self._displays
        written = _in_distributions if section.is_stieltjes and section.is_passage else lambda x: x
        above = Named("N*", "" if section.members else section.number)
        below = Named("D*", section.denominator_number)
        transform = Named("X*", label, equations.place(equations.initial))
        if not section.earlier:
            cofactors = ((name, written(value)) for name, value in equations.cofactors.definitions)
            section.cofactors = displays.block([displays.definitions(cofactors)])
        section.fraction = displays.lines(
            displays.equation(safe_key(label, "N"), above, written(numerator)),
            [] if section.earlier else displays.equation(safe_key(label, "D"), below, written(equations.denominator)),
            displays.equation(safe_key(label, "transform"), transform, above / below),
        )

    def add_limits(self, section: Analysis, members: Sequence[tuple[Analysis, DerivationSteps, Query]]) -> None:
        """Add the limits as s goes to 0 of the queries that share a section, or else the closed classes.

        A query whose formula does not hold at the model's values must not be among them.
        """
        displays = self._displays
        _, first, query = members[0]
        equations = first.equations
        if first.limit is None:
            if not query.is_passage:
                groups = (map(equations.place, group) for group in equations.closed_classes)
                section.classes = [listed(map(self._printer.symbols.state, group)) for group in groups]
            return
        below = Named("D" if query.is_passage else "D'", section.denominator_number)
        limits = [steps.limit for _, steps, _ in members if steps.limit]
        if not displays.is_short and not (section.kind == "mtsf" and section.is_stieltjes):
            section.limit_parts = displays.block([displays.definitions(self._free_at_zero(first).items())])
        if not (section.earlier and section.earlier.limit):
            definitions: Sequence[tuple[Expr, Expr]] = equations.cofactors_at_zero.definitions
            if displays.is_short:
                definitions = _cofactors_to_add(equations, [x for limit in limits for x in limit])
            section.cofactors_at_zero = displays.block([displays.definitions(definitions)])
            section.slope = displays.lines(displays.equation(safe_key(section.label, "D0"), below, first.limit[1]))
        numerators = []
        ratios = []
        for (member, steps, query), (numerator, denominator) in zip(members, limits, strict=True):
            conditions = self.validity_conditions(steps, query)
            stored = StoredFormula(member.symbol, Layered((), numerator / denominator), conditions)
            displays.formulas[safe_key(member.label, "kernel")] = stored
            above: Expr = Named("N", member.number)
            if member.kind == "mtsf" and member.is_stieltjes:
                above = Named("D'", member.number) - Named("N'", member.number)
            if not section.limit_parts:
                numerator = numerator.xreplace(self._free_at_zero(steps))
            numerators += displays.equation(safe_key(member.label, "N0"), above, numerator)
            key = safe_key(member.label, "limit")
            ratios += displays.equation(key, query, above / below, validity_conditions=conditions)
        if displays.is_short:
            section.limit = displays.packed([numerators]) + displays.packed([ratios])
        else:
            section.limit = displays.lines(numerators, ratios)

    def validity_conditions(self, steps: DerivationSteps, query: Query) -> Sequence[ValidityCondition]:
        """Return the conditions of a query's limit, or raise `MismatchError` if it fails at the model's values."""
        formulas = self._kernel_writer.solution.formulas
        return formulas.validity_conditions(query, steps.limit[0] / steps.limit[1]) if steps.limit else ()

    def _free_at_zero(self, steps: DerivationSteps) -> dict[Expr, Expr]:
        return {
            term.name.as_kind("b0"): self._forms.familiar(at_zero(term.transform))
            if term.at_start is None
            else term.at_start
            for term in steps.free.values()
        }
