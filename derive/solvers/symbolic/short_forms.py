"""Makes sheets of short exact formulas: of all measures together, as the report prints them, or of some alone.

Each measure takes the first way that applies to it. The best is a derivation, in which every part has a meaning. The
last is the plain elimination.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import sympy

from derive import limits
from derive.algebra.atoms import ClockAtom, Expr, nameable_in
from derive.errors import TooLargeError
from derive.graph.layers import Layered, leaves_of
from derive.kernel.periods import Kernel
from derive.model.declared import ListedStates
from derive.model.measures import Measures
from derive.model.queries import Composite, Cutoff, PartialDerivative, Passage, Query, is_composite, systems_of
from derive.model.structure import SystemStructure
from derive.printing.parts import PartNames
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.composer import UNSEARCHABLE, Composer
from derive.solvers.symbolic.derivations.problem import is_derivable
from derive.solvers.symbolic.derivations.sheet import derived
from derive.solvers.symbolic.derivatives import differentiated
from derive.solvers.symbolic.factors import in_factors
from derive.solvers.symbolic.layers import in_layers
from derive.solvers.symbolic.meanings import with_plain_meanings
from derive.solvers.symbolic.proof import agrees
from derive.solvers.symbolic.sheets import Sheet, symbols_in, with_definitions, with_integrals_named
from derive.solvers.symbolic.substitution import divides_by_a_difference, with_laws_put_in

#: The formulas that a sheet is to have, by the names of its results.
Targets = Mapping[Expr, Expr]

# A kernel with more entries is not searched for a short form.
_LARGEST_KERNEL = 400
# Up to this size, a kernel with clocks of one law is judged by its distinct entries.
_LARGEST_SYMMETRIC_KERNEL = 600
# Nor is a kernel with more regenerative states.
_MOST_STATES = 64
# In symbols, for the exits of all systems of equations together.
_LONGEST_KERNEL = 1500
# In symbols: up to this size, a sheet with the laws put in may be shorter if it is derived again.
_SMALL_SHEET = 70
# The report has no steps for that new form, so it must be at most this share of the size.
_CLEARLY_SHORTER = 0.85
# The same share for the formulas by levels, and the most variables or groups with which those are tried.
_CLEARLY_SHORTER_BY_LEVELS = 0.8
_MOST_VARIABLES = 2


class ShortForms:
    """The short formulas of a model's measures at one level.

    At the particular level, `general` has the short forms for arbitrary laws, whose parts keep their names here.
    """

    def __init__(self, forms: ClosedForms, measures: Measures, names: PartNames, general: ShortForms | None) -> None:
        self.forms = forms
        self._general = general
        self._measures = measures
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
        if len(kernel.states) > _MOST_STATES:
            return False
        has_like_clocks = any(x.like for x in self.forms.model.clocks.values())
        if _LARGEST_KERNEL < kernel.size <= _LARGEST_SYMMETRIC_KERNEL and has_like_clocks:
            return sum(len(set(row.values())) for row in kernel.for_means(()).rows().values()) <= _LARGEST_KERNEL
        return kernel.size <= _LARGEST_KERNEL

    @cached_property
    def _has_long_entries(self) -> bool:
        """Whether the kernel is so long that the steps of a large derivation would fill a book."""
        return sum(symbols_in(x) for row in self.forms.all_rows() for x in row.exits.values()) > _LONGEST_KERNEL

    def _is_searchable(self, expression: Expr, by_algebra: bool = False) -> bool:
        """Tell whether an expression has a formula that is small enough to search for a short form."""
        forms = self.forms
        is_of_groups = is_composite(expression) and not systems_of([expression])
        if not (self.is_small or is_of_groups) or forms.refusal(expression):
            return False
        operations = forms.operations(expression)
        if operations <= limits.SEARCHED_OPERATIONS:
            return True
        if by_algebra or operations > limits.DERIVED_OPERATIONS:
            return False
        return is_of_groups or not self._has_long_entries

    @cached_property
    def together(self) -> Sheet:
        """The sheet of the report: every query that is not too large, and the measures that are formulas in those."""
        measures = self._measures
        complement = sympy.Symbol(self.forms.model.complement_name or "")
        targets: dict[Expr, Expr] = {key: x for x, key in self.keys.items() if key != complement}
        # A measure with queries of its own, such as a cost, may be shorter than they are apart.
        targets |= {sympy.Symbol(name): measures[name] for name in measures.in_order if measures.is_compound(name)}
        chosen = {key: x for key, x in targets.items() if not x.has(PartialDerivative, Cutoff) and self._is_short(x)}
        sheet = self._at_this_level(chosen, lambda general: general.together)
        results: dict[Expr, Expr] = {}
        for key, value in sheet.results.items():
            results[key] = value
            if complement.name and key == sympy.Symbol("availability"):
                results[complement] = 1 - (value if value.is_number else key)
        for name in measures.in_order:
            is_ready = {self.keys[x] for x in measures[name].atoms(Query)} <= results.keys()
            if sympy.Symbol(name) not in results and is_ready and not measures[name].has(PartialDerivative, Cutoff):
                results[sympy.Symbol(name)] = self.forms.as_shown(measures.written[name].xreplace(self.keys))
        return self._completed(replace(sheet, results=results))

    def _is_short(self, expression: Expr) -> bool:
        """Tell whether an expression can have a formula that is short enough for a report."""
        if not self._is_searchable(expression):
            return False
        has_steps = isinstance(expression, Composite) or self._is_derivable(expression)
        return has_steps or self._is_searchable(expression, by_algebra=True)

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
        sheet = self._extended(shared, self._targets([x for x in missing if sympy.Symbol(x) not in as_written]))
        return self._completed(replace(sheet, results={**sheet.results, **as_written}))

    def apart(self, names: Sequence[str]) -> Sheet:
        """Return some measures without the others, which may allow a shorter form."""
        return self._completed(self._at_this_level(self._targets(names), lambda general: general.apart(names)))

    def _targets(self, names: Sequence[str]) -> Targets:
        return {sympy.Symbol(x): self._measures[x] for x in self._measures.in_order if x in names}

    def _completed(self, sheet: Sheet) -> Sheet:
        """Return a sheet with the model's definitions, with names for its integrals, and with the meanings of both."""
        model = self.forms.model
        sheet = with_integrals_named(self._names, sheet) if model.clocks else sheet
        return with_plain_meanings(model, with_definitions(model, sheet))

    def _at_this_level(self, targets: Targets, general_sheet: Callable[[ShortForms], Sheet]) -> Sheet:
        """Return a sheet of some targets: the general one with the laws put in, unless a new one is clearly better."""
        general = self._general
        has_derivatives = any(x.has(PartialDerivative, Cutoff) for x in targets.values())
        if general is None or has_derivatives or not self.is_small or not self._shares_kernel(general, targets):
            sheet = self._or_by_levels(self._extended(Sheet(), targets), targets).numbered(self._names)
            return sheet.apart_from(general.together, self._names) if general and self.is_small else sheet
        earlier = general_sheet(general)
        sheet = with_laws_put_in(earlier.only(targets.keys() & earlier.results.keys()), self.forms)
        is_whole = sheet.results.keys() == targets.keys()
        # Only where all transforms are rational can a new derivation cancel a difference of rates.
        is_rational = not any(line.has(sympy.exp, ClockAtom) for line in sheet.lines.values())
        is_singular = is_rational and divides_by_a_difference(sheet)
        if is_whole and not is_singular and sheet.size > _SMALL_SHEET:
            return sheet
        new = self._extended(Sheet(), targets).numbered(self._names)
        is_smaller = sheet.size <= _SMALL_SHEET and new.size <= _CLEARLY_SHORTER * sheet.size
        is_better = not is_whole or is_smaller or (is_singular and not divides_by_a_difference(new))
        return new.apart_from(earlier, self._names) if is_better else sheet

    def _or_by_levels(self, sheet: Sheet, targets: Targets) -> Sheet:
        """Return a sheet in which the formulas for any size, written out, replace any that are clearly longer."""
        if sheet.size <= _SMALL_SHEET or not self._has_levels:
            return sheet
        # Imported late, since most models never need it.
        from derive.solvers.symbolic.any_size.one_size import by_levels

        plain = {
            x: target for x, target in targets.items() if x.is_Symbol and not target.has(PartialDerivative, Cutoff)
        }
        # A first passage shares few parts with the long run, so each of the two is decided by itself.
        for is_passage in (True, False):
            group = {name: x for name, x in plain.items() if x.has(Passage) == is_passage}
            if not group or sheet.only(group).size <= _SMALL_SHEET / 2:
                continue
            other = by_levels(self._measures, self._names, [name.name for name in group])
            kept = sheet.only([name for name in sheet.results if name not in other.results])
            is_shorter = other.size <= _CLEARLY_SHORTER_BY_LEVELS * sheet.only(other.results).size
            if other.results and is_shorter and kept.size + other.size <= sheet.size:
                proved = self._proved({name: group[name] for name in other.results}, lambda _, other=other: other)  # type: ignore[misc]
                if proved.results:
                    explanations = {name: x for name, x in kept.explanations.items() if name in kept.lines}
                    sheet = replace(kept, explanations=explanations).joined(proved, self._names)
        return replace(sheet, results={name: sheet.results[name] for name in targets})

    @property
    def _has_levels(self) -> bool:
        """Whether the model may have levels: it has rules with few variables, and the formulas are for any laws."""
        model = self.forms.model
        system = model.declared.system
        if isinstance(system, ListedStates) or model.declared.is_prism or (model.clocks and self.forms.laws):
            return False
        return len(system.groups if isinstance(system, SystemStructure) else system.start) <= _MOST_VARIABLES

    def _shares_kernel(self, general: ShortForms, targets: Targets) -> bool:
        """Tell whether some targets rest on kernels for arbitrary laws, and not on the stages of the model's own."""
        return general.forms.kernel is self.forms.kernel and not any(map(general.forms.refusal, targets.values()))

    def _extended(self, sheet: Sheet, targets: Targets) -> Sheet:
        """Return a sheet with more results, each written in the first way that applies to it."""
        if self.is_small:
            self._name_integrals()
        earlier = list(sheet.results)
        for way in (
            self._derived,
            self._in_factors,
            self._differentiated,
            self._in_layers,
            self._searched,
            self._plain,
        ):
            if rest := {name: x for name, x in targets.items() if name not in sheet.results}:
                sheet = sheet.joined(way(rest, sheet), self._names)
        return replace(sheet, results={name: sheet.results[name] for name in (*earlier, *targets)})

    def _is_derivable(self, expression: Expr) -> bool:
        queries = expression.atoms(Query)
        if not queries or expression.has(PartialDerivative, Cutoff) or self.forms.refusal(expression):
            return False
        return all(is_derivable(self.forms, query) for query in queries)

    def _finite(self, targets: Targets) -> dict[Expr, Layered]:
        """Return the plain formulas of those targets that have no infinite term."""
        plain = {name: self.forms.layered(x) for name, x in targets.items()}
        return {name: x for name, x in plain.items() if not leaves_of(x) & {sympy.oo, -sympy.oo, sympy.zoo, sympy.nan}}

    def _proved(self, targets: Targets, write: Callable[[Targets], Sheet]) -> Sheet:
        """Return what `write` makes of some targets if that equals their plain formulas, and otherwise nothing."""
        if plain := self._finite(targets):
            with contextlib.suppress(TooLargeError, *UNSEARCHABLE):
                sheet = write({name: targets[name] for name in plain})
                if agrees(self.forms.unknowns, sheet, plain):
                    return sheet
        return Sheet()

    def _derived(self, targets: Targets, _: Sheet) -> Sheet:
        chosen = {name: x for name, x in targets.items() if self._is_searchable(x) and self._is_derivable(x)}
        return self._proved(chosen, lambda chosen: derived(self.forms, self._names, chosen))

    def _in_factors(self, targets: Targets, _: Sheet) -> Sheet:
        def of_group(forms: ClosedForms, queries: Targets) -> Sheet:
            return ShortForms(forms, forms.measures, self._names, None)._extended(Sheet(), queries)

        has_groups = self.forms.model.has_independent_groups
        chosen = {name: x for name, x in targets.items() if has_groups and isinstance(x, Composite)}
        return self._proved(chosen, lambda chosen: in_factors(self.forms, self._names, chosen, of_group))

    def _differentiated(self, targets: Targets, earlier: Sheet) -> Sheet:
        """Return the targets that are first derivatives, each from the lines of what it differentiates."""

        def write(chosen: Targets) -> Sheet:
            sheet = Sheet()
            for name, target in chosen.items():
                inner, parameter = target.args
                key = self.keys.get(cast(Query, inner))
                if key is not None and key in earlier.results:
                    lines = earlier.only([key])
                    lines = replace(lines, results={name: lines.results[key]})
                else:
                    lines = self._extended(Sheet(), {name: inner})
                derivative = differentiated(self.forms.model, self._names, lines, name, parameter)
                sheet = sheet.joined(derivative, self._names)
            return sheet

        chosen = {
            name: x
            for name, x in targets.items()
            if isinstance(x, PartialDerivative) and self._is_searchable(x) and self._is_derivable(x.args[0])
        }
        return self._proved(chosen, write)

    def _in_layers(self, targets: Targets, _: Sheet) -> Sheet:
        queries = {name: x for name, x in targets.items() if isinstance(x, Query) and x.is_one_ratio}
        return in_layers(self.forms, self._names, {name: x for name, x in queries.items() if self._is_derivable(x)})

    def _searched(self, targets: Targets, _: Sheet) -> Sheet:
        """Search among expressions for a short form of what has no derivation, such as a variance."""
        chosen = {name: x for name, x in targets.items() if self._is_searchable(x, by_algebra=True)}
        if plain := self._finite(chosen):
            with contextlib.suppress(*UNSEARCHABLE):
                return Composer(self.forms.unknowns, self._names).sheet(plain) or Sheet()
        return Sheet()

    def _plain(self, targets: Targets, _: Sheet) -> Sheet:
        """Return the plain elimination, with a name for each step that is used twice or grows long."""
        layers = self.forms.layered(sympy.Tuple(*targets.values()), self._names.unused("other", ()))
        return Sheet(dict(layers.definitions), dict(zip(targets, layers.expression.args, strict=True)))

    def _name_integrals(self) -> None:
        """Name the integrals in the order of the kernel, which is the order in which the report shows them."""
        for value in (*self.forms.sums_over_like_clocks(), *(x for row in self.forms.all_rows() for x in row.values())):
            for nameable in nameable_in(value):
                self._names.of(nameable)
