"""Makes sheets of short exact formulas: of all measures together, as the report prints them, or of some alone.

A formula that is too large to search for a short form is written in layers, as the elimination gives it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import sympy

from derive import limits
from derive.algebra.atoms import Expr, nameable_in
from derive.errors import TooLargeError
from derive.graph.layers import Layered, leaves_of
from derive.kernel.periods import Kernel
from derive.kernel.transforms import with_laws
from derive.model.measures import Measures
from derive.model.queries import (
    Cutoff,
    PartialDerivative,
    Query,
    is_composite,
    systems_of,
)
from derive.model.unknowns import Unknowns
from derive.printing.parts import PartNames
from derive.simplify.shortest import Candidate
from derive.solvers.symbolic import meanings
from derive.solvers.symbolic.candidates import CandidateBuilder
from derive.solvers.symbolic.closed_forms import FOR_READING, ClosedForms
from derive.solvers.symbolic.composer import UNSEARCHABLE, Composer, System
from derive.solvers.symbolic.factors import has_many_factors, in_factors
from derive.solvers.symbolic.sheets import Sheet, with_definitions, with_integrals_named

# A kernel with more entries is not searched for a short form.
_LARGEST_KERNEL = 150
# The same limit for a kernel without clocks, whose entries are simpler.
_LARGEST_MARKOV_KERNEL = 450
# Up to this size, a kernel with clocks of one law is judged by its distinct entries.
_LARGEST_SYMMETRIC_KERNEL = 600
# The multiple of the usual work for a search that starts from the general form.
_PARTICULAR_EFFORT = 0.2
# The multiple for a search for some measures by themselves. It can be high, since a report does not wait for it.
_APART_EFFORT = 3


class ShortForms:
    """The short formulas of a model's measures at one level.

    At the particular level, `general` has the short forms for arbitrary laws, whose parts keep their names here.
    """

    def __init__(
        self, forms: ClosedForms, measures: Measures, unknowns: Unknowns, names: PartNames, general: ShortForms | None
    ) -> None:
        self.forms = forms
        self._general = general
        self._measures = measures
        self._unknowns = unknowns
        self._names = names
        #: What each query is called on a sheet.
        self.keys: dict[Query, Expr] = {
            x: sympy.Symbol(name) if name in measures.written else x for x, name in measures.labels.items()
        }

    @cached_property
    def is_small(self) -> bool:
        """Whether every kernel is small enough to search for short forms."""
        return all(map(self._is_small, self.forms.kernels))

    def _is_small(self, kernel: Kernel) -> bool:
        """Tell whether a kernel is small enough to search. Clocks of one law make many of its entries equal."""
        most = _LARGEST_KERNEL if len(kernel.rates) < len(kernel.states) else _LARGEST_MARKOV_KERNEL
        if most < kernel.size <= _LARGEST_SYMMETRIC_KERNEL and any(x.like for x in self.forms.model.clocks.values()):
            return sum(len(set(row.values())) for row in kernel.for_means(()).rows().values()) <= most
        return kernel.size <= most

    def _is_searchable(self, expression: Expr) -> bool:
        """Tell whether an expression has a formula that is small enough to search for a short form."""
        forms = self.forms
        return (
            (self.is_small or (is_composite(expression) and not systems_of([expression])))
            and not forms.refusal(expression)
            and forms.operations(expression) <= limits.SEARCHED_OPERATIONS
        )

    @cached_property
    def together(self) -> Sheet:
        """The sheet of the report: every query that is not too large, and the measures that are formulas in those."""
        measures = self._measures
        complement = sympy.Symbol(self.forms.model.complement_name or "")
        targets: dict[Expr, Expr] = {key: x for x, key in self.keys.items() if key != complement}
        # A measure with queries of its own, such as a cost, may be shorter than they are apart.
        targets |= {sympy.Symbol(name): measures[name] for name in measures.in_order if measures.is_compound(name)}
        chosen = {
            key: x for key, x in targets.items() if not x.has(PartialDerivative, Cutoff) and self._is_searchable(x)
        }
        effort = _PARTICULAR_EFFORT if self._general else 1
        sheet = self._sheet(chosen, self._earlier(), effort) if chosen else Sheet()
        results: dict[Expr, Expr] = {}
        for key, value in sheet.results.items():
            results[key] = value
            if complement.name and key == sympy.Symbol("availability"):
                results[complement] = 1 - (value if value.is_number else key)
        for name in measures.in_order:
            is_ready = {self.keys[x] for x in measures[name].atoms(Query)} <= results.keys()
            if sympy.Symbol(name) not in results and is_ready and not measures[name].has(PartialDerivative, Cutoff):
                results[sympy.Symbol(name)] = self.forms.as_shown(measures.written[name].xreplace(self.keys))
        return with_definitions(self.forms.model, Sheet(sheet.parts, results, sheet.meanings))

    def _earlier(self) -> list[Sheet]:
        """Return the sheets whose names are to be kept: the general sheet with this level's laws put in, if any."""
        if self._general is None:
            return []
        sheet = self._general.together
        lines = {name: with_laws(value, self.forms.laws) for name, value in sheet.lines.items()}
        return [Sheet({x: lines[x] for x in sheet.parts}, {x: lines[x] for x in sheet.results}, sheet.meanings)]

    def whole(self, names: Sequence[str]) -> Sheet:
        """Return the sheet of the report, extended by any of the named measures that it lacks."""
        shared = self.together
        missing = [x for x in names if sympy.Symbol(x) not in shared.results]
        if not missing:
            return shared
        # A measure that is a formula in other measures stays so.
        written: dict[Expr, Expr] = {sympy.Symbol(x): self._measures.written[x] for x in missing}
        as_written = {
            k: self.forms.as_shown(x) for k, x in written.items() if not x.has(Query, PartialDerivative, Cutoff)
        }
        rest = self.apart([x for x in missing if sympy.Symbol(x) not in as_written])
        parts = {**shared.parts, **{name: x for name, x in rest.parts.items() if name not in shared.parts}}
        return Sheet(parts, {**shared.results, **rest.results, **as_written}, {**shared.meanings, **rest.meanings})

    def apart(self, names: Sequence[str]) -> Sheet:
        """Return some measures without the others, which may allow a shorter form."""
        targets: dict[Expr, Expr] = {sympy.Symbol(x): self._measures[x] for x in self._measures.in_order if x in names}
        return self._sheet(targets, [self.together, *self._earlier()] if self.is_small else [], _APART_EFFORT)

    def _sheet(self, targets: Mapping[Expr, Expr], earlier: Sequence[Sheet], effort: float) -> Sheet:
        """Return a sheet of some named expressions: in factors of independent groups, searched, or else in layers."""
        products = {name: x for name, x in targets.items() if has_many_factors(self.forms.model, x)}
        factored = Sheet()
        if products:
            with contextlib.suppress(TooLargeError):
                factored = with_integrals_named(self._names, in_factors(self.forms, self._names, products))
        if factored.results:
            rest = self._sheet({name: x for name, x in targets.items() if name not in products}, earlier, effort)
            results = {**factored.results, **rest.results}
            whole = Sheet(
                {**factored.parts, **rest.parts},
                {name: results[name] for name in targets},
                {**factored.meanings, **rest.meanings},
            )
            return with_definitions(self.forms.model, whole)

        plain = {name: self.forms.layered(x) for name, x in targets.items() if self._is_searchable(x)}
        plain = {name: x for name, x in plain.items() if not leaves_of(x) & {sympy.oo, -sympy.oo, sympy.zoo, sympy.nan}}
        searched = Sheet()
        if plain:
            with contextlib.suppress(*UNSEARCHABLE):
                searched = self._searched(targets, plain, earlier, effort) or searched
        if len(searched.results) == len(targets):
            return searched
        unsearched = {name: x for name, x in targets.items() if name not in searched.results}
        rest = self._in_layers(unsearched, [searched, *earlier])
        results = {**searched.results, **rest.results}
        return Sheet({**searched.parts, **rest.parts}, {name: results[name] for name in targets}, searched.meanings)

    def _searched(
        self, targets: Mapping[Expr, Expr], plain: Mapping[Expr, Layered], earlier: Sequence[Sheet], effort: float
    ) -> Sheet | None:
        """Search for a short form of the `plain` formulas of some targets. Returns None if no form passes the check."""
        composer = Composer(self._unknowns, self._names)
        if self.is_small:
            self._name_integrals()
            meanings.add_rates(composer, self.forms.kernel)
        earlier_results = [composer.follow(sheet) for sheet in earlier]
        systems: dict[tuple[str, ...], dict[Query, Expr]] = {}
        for name, target in targets.items():
            if name in plain and isinstance(target, Query) and target.is_one_ratio:
                systems.setdefault(target.goals, {}).setdefault(target, name)
        # A passage has fewer states, so the parts of its formula are likely to recur in the long-run formulas.
        passages_first = sorted(systems, key=lambda goals: not goals)
        groups = [self._candidates_for(composer, goals, systems[goals]) for goals in passages_first]
        long_run = systems.get((), {})
        meanings.add_results(composer, long_run, composer.terms(plain[x] for x in long_run.values()))
        return composer.sheet(plain, groups, next(filter(None, earlier_results), None), effort=effort)

    def _candidates_for(self, composer: Composer, goals: tuple[str, ...], names: Mapping[Query, Expr]) -> System:
        """Return the candidate solutions of one system of equations, and tell the composer what its quantities mean."""
        kernel = self.forms.kernel.for_means(goals)
        if self.forms.model.starts_in(goals):
            return System(list(names.values()))
        rows = {i: row.map(composer.entry) for i, row in self.forms.rows(goals).items()}
        builder = CandidateBuilder(composer.convert.algebra, rows, kernel.space.initial)
        meanings.add_transforms(composer, kernel, [x for row in rows.values() for x in row.values()])
        meanings.add_system(composer, kernel, builder, names, in_means=bool(self.forms.kernel.why_not_regenerative))

        def fractions() -> Candidate:
            with contextlib.suppress(TooLargeError):
                return [composer.convert(self.forms.ratio(query, FOR_READING).expression()) for query in names]
            return ()

        return System(list(names.values()), builder.candidates(list(names)), fractions)

    def _name_integrals(self) -> None:
        """Name the integrals in the order of the kernel, which is the order in which the report shows them."""
        for value in (*self.forms.sums_over_like_clocks(), *(x for row in self.forms.all_rows() for x in row.values())):
            for nameable in nameable_in(value):
                self._names.of(nameable)

    def _in_layers(self, targets: Mapping[Expr, Expr], earlier: Iterable[Sheet]) -> Sheet:
        """Return the plain elimination, with a name for each step that is used twice or grows long."""
        taken = {x for sheet in earlier for x in sheet.spellings}
        layers = self.forms.layered(sympy.Tuple(*targets.values()), self._names.unused("other", taken))
        sheet = Sheet(dict(layers.definitions), dict(zip(targets, layers.expression.args, strict=True)))
        model = self.forms.model
        return with_definitions(model, with_integrals_named(self._names, sheet) if model.clocks else sheet)
