"""Derives a model's measures for any size, and makes a sheet of them. Nothing here compares them with numbers."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from derive.algebra.atoms import ZERO, ClockAtom, Expr, InOrder, Part
from derive.algebra.indexed import Indexed, OverIndex, in_transforms, part_of
from derive.algebra.validity import ValidityCondition, differs_from_zero, factors_of_numerator
from derive.digraphs import components
from derive.errors import DeriveError
from derive.model.commands import GuardedCommands
from derive.model.measures import Measures
from derive.model.queries import Cutoff, PartialDerivative, Selected
from derive.model.selections import Selection
from derive.model.state_expressions import SymbolicOperation
from derive.printing.parts import Meaning, PartNames, Quoted, phrase
from derive.solvers.symbolic.any_size.assumptions import LARGEST_MARGINS, Assumptions, Margins
from derive.solvers.symbolic.any_size.balance import Balance, balance_equations
from derive.solvers.symbolic.any_size.chain import Chain, StructureError
from derive.solvers.symbolic.any_size.inequalities import Region, without
from derive.solvers.symbolic.any_size.letters import START, K, Letters, SizeSymbol
from derive.solvers.symbolic.any_size.parts import Definition, Parts, parts_in
from derive.solvers.symbolic.any_size.queries import Answer, Queries, Solved
from derive.solvers.symbolic.any_size.shortening import Shortening, tidied
from derive.solvers.symbolic.any_size.simplifier import Simplifier, are_equal
from derive.solvers.symbolic.any_size.systems import SizedSystem
from derive.solvers.symbolic.sheets import Explanation, Level, Sheet, refusing, with_definitions

# The families of parts whose letters any part may take.
_SPARE_FAMILIES = "other ratio probability frequency coefficient weight count rate time"


@dataclass(frozen=True)
class Request:
    """Which formulas to derive for any size."""

    sizes: Sequence[str]
    #: No names stand for all measures.
    measures: Sequence[str] = ()
    level: Level | None = None
    #: Whether the formulas are for code, and so must not subtract.
    for_code: bool = False
    #: The parameters that become small, if only the leading terms are wanted.
    small: Sequence[str] = ()
    #: Whether a report needs the balance equations, and the steps that the results do without.
    with_steps: bool = False


class AnySize:
    """One derivation. Its `sheet` holds at the sizes in its `region`."""

    def __init__(
        self,
        measures: Measures,
        names: PartNames,
        request: Request,
        pins: Mapping[Expr, Expr] = {},
        margins: Margins = LARGEST_MARGINS,
    ) -> None:
        """The parameters in `pins` are held at those values. The `margins` say which small sizes may be left out."""
        self.model = model = measures.model
        self.request = request
        self._names = names
        self.system = SizedSystem(model.declared, request.sizes, pins, request.small)
        self.parts = Parts(names, Simplifier(Assumptions(self.system.given(), margins)), request.for_code)
        own_laws = None if request.level is None else request.level == "particular"
        self.queries = Queries(self.system, self.parts, own_laws, set(map(sympy.Symbol, request.small)))
        self.letters = Letters({*model.parameters, *model.sizes, *model.definitions, *model.clocks, *model.measures})
        #: The answers to the queries of each measure.
        self.answers: dict[str, list[Answer]] = {}
        #: The ratios of geometric sums that must not be 1, each with that condition.
        self._ratios: dict[Expr, ValidityCondition] = {}
        #: For a report: each chain's balance equations, with the names of their two sides on the sheet `with_steps`.
        self.balances: dict[Solved, list[Balance]] = {}
        refusals: dict[str, DeriveError] = {}
        results: dict[Expr, Expr] = {}
        for name in (x for x in measures.in_order if x in (request.measures or model.measures)):
            with refusing(name, refusals):
                results[sympy.Symbol(name)] = self._measure(name, name, results)
        #: The same sheet, with further results for the balance equations and for the `steps_of` each measure.
        self.with_steps = replace(self._sheet(self._shortened(results)), refusals=refusals)
        self.sheet = self.with_steps.only(results)

    def _shortened(self, results: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Return the lines that the sheet has as its results, in their final form."""
        if self.request.for_code:
            return results
        if not self.request.sizes:
            # Written out, a recursion is shorter than its solution.
            for definition in self.parts.needed_by(results.values()):
                definition.cases = {key: in_transforms(value) for key, value in definition.cases.items()}
            return {name: in_transforms(value) for name, value in results.items()}
        remarks = self._balance_equations()
        shortening = Shortening(self.parts, results, self._is_not_one, remarks, is_approximate=bool(self.request.small))
        results = self._with_results_for_parts(shortening.results)
        if self.request.small:
            results = {name: _after(self.answers[name.name][0].constant, x) for name, x in results.items()}
        if not self.request.with_steps:
            return results
        steps = {steps_of(name): sympy.Add(*parts) for name, parts in shortening.steps.items()}
        return results | steps | shortening.remarks

    def _balance_equations(self) -> dict[Expr, Expr]:
        """Fill in `balances`, and return the formula of each side."""
        sides: dict[Expr, Expr] = {}
        for _, solved in self.queries.chains if self.request.with_steps else ():
            self.balances[solved] = []
            for equation in balance_equations(solved.nodes):
                outflow, inflow = (sympy.Symbol(f"balance.{len(sides) + k}") for k in range(2))
                sides |= {outflow: equation.outflow, inflow: equation.inflow}
                self.balances[solved].append(Balance(outflow, inflow, equation.levels))
        return sides

    @property
    def region(self) -> Region:
        assumptions = self.parts.assumptions
        return Assumptions().reduced(assumptions.region)

    def _measure(self, name: str, owner: str, earlier: Collection[Expr]) -> Expr:
        """Return a measure's formula, which may name the `earlier` results. Its answers are noted for the `owner`."""
        declared = self.model.declared
        request = self.request
        expression = self.system(declared.measures[name])
        answers = self.answers.setdefault(owner, [])
        if name == self.model.complement_name and not (request.measures or request.for_code or request.small):
            expression = 1 - sympy.Symbol("availability")
        if expression.has(PartialDerivative, Cutoff):
            raise StructureError("a derivative or a cut-off is derived for one size only")
        if request.small and not isinstance(expression, Selected):
            raise StructureError("for any size, only a single time, count, average or mean time has its leading term")
        values: dict[Expr, Expr] = {}
        for symbol in sorted(expression.free_symbols, key=str):
            if symbol in earlier:
                answers += self.answers[symbol.name]
            elif symbol.name in declared.measures:
                values[symbol] = self._measure(symbol.name, owner, earlier)
        for query in sorted(expression.atoms(Selected), key=str):
            selection = declared.selections[int(query.names[0])]
            assert isinstance(selection, Selection)
            answers.append(self.queries(selection))
            values[query] = answers[-1].formula
        return expression.xreplace(values)

    def _written_out(self, expression: Expr) -> Expr:
        """Return an expression with the values of the parts without indices."""
        while used := [x for x in self.parts.needed_by([expression]) if not x.indices and expression.has(x.part)]:
            expression = self.parts.written_out(expression, used)
        return self.model.expand(expression)

    def _is_not_one(self, ratio: Expr) -> bool:
        """Tell whether a ratio differs from 1 at all sizes, if need be by a condition that the model's values meet."""
        value = self._written_out(ratio)
        if value.has(Part, SymbolicOperation):
            return False
        gaps = [sympy.expand(x) for x in factors_of_numerator(1 - value)]
        doubtful = [x for x in gaps if len({term.could_extract_minus_sign() for term in sympy.Add.make_args(x)}) > 1]
        if any(x.has(SizeSymbol, ClockAtom) or self.model.value_of(x) == 0 for x in doubtful) or are_equal(
            value, sympy.S.One
        ):
            return False
        if doubtful:
            self._ratios[value] = ValidityCondition(tuple(map(differs_from_zero, doubtful)))
        return True

    def _conditions(self, result: Expr) -> list[ValidityCondition]:
        """Return the conditions of the geometric sums and the divided differences that a result may have."""
        needed = self.parts.needed_by([result])
        lines = [result, *(value for x in needed for value in x.cases.values())]
        terms = (term for line in lines for total in line.atoms(sympy.Add) for term in total.args)
        powers = (x for term in terms for x in sympy.Mul.make_args(term) if x.is_Pow and not x.exp.is_Number)
        bases = [self._written_out(x.base) for x in powers]
        met = (
            x for ratio, x in self._ratios.items() if any(are_equal(ratio, y) or are_equal(1 / ratio, y) for y in bases)
        )
        divisors = (self.letters(tidied(x)) for definition in needed for x in definition.divisors)
        distinct = (ValidityCondition((differs_from_zero(x),)) for x in divisors)
        return list(dict.fromkeys([*met, *distinct]))

    def _with_results_for_parts(self, results: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """Call a part by the name of a measure that is just that part, if only later measures use it."""
        for position, name in enumerate(results):
            part = results[name]
            if not isinstance(part, Part):
                continue
            others = [*list(results.values())[:position]]
            others += [x for definition in self.parts.needed_by(results.values()) for x in definition.cases.values()]
            if not any(x.has(part) for x in others):
                results.update({other: x.xreplace({part: name}) for other, x in results.items()})
                results[name] = self.parts.definitions[part].cases[()]
        return results

    def _in_order(self, definitions: Sequence[Definition]) -> list[Definition]:
        """Order parts so that each follows those that it uses or, within a recursion, uses at its own level."""
        by_part = {x.part: x for x in definitions}
        position = {part: k for k, part in enumerate(by_part)}

        def at_own_level(definition: Definition) -> set[Part]:
            used = set()
            for key, value in definition.cases.items():
                levels = {*key[-1:], *(x.index for x in value.atoms(OverIndex) if {x.low, x.high} & {*key[-1:]})}
                used |= {x.part for x in value.atoms(Indexed) if x.indices[-1] in levels}
            return used

        ordered = []
        for group in components(list(by_part), lambda x: sorted(by_part[x].uses, key=position.__getitem__)):
            group.sort(key=position.__getitem__)
            same_level = {x: [y for y in group if y in at_own_level(by_part[x])] for x in group}
            ordered += [by_part[x] for within in components(group, same_level.__getitem__) for x in within]
        return ordered

    @property
    def _highest_level(self) -> Expr:
        of_answers = (answer.solved for answers in self.answers.values() for answer in answers if answer.solved)
        chains = [*of_answers, *(solved for _, solved in self.queries.chains)]
        return SymbolicOperation("max", *(solved.chain.top for solved in chains))

    def _range(self, definition: Definition) -> list[tuple[Expr, Expr]]:
        """Return the lowest and the highest value of each index of a part."""
        assumptions = self.parts.assumptions
        ranges = []
        region = definition.domain
        for index in definition.indices:
            lows, highs = assumptions.bounds(region, index)
            # A condition such as 2*k <= n has no bound without rounding.
            highs = highs or [
                SymbolicOperation("floor", x.slack.xreplace({index: ZERO}) / -x.coefficient(index))
                for x in region
                if x.coefficient(index) < 0
            ]
            # A part that serves several ranges has no bound, if none of theirs covers the others.
            highs = highs or [self._highest_level]
            low, high = SymbolicOperation("max", *lows or [ZERO]), SymbolicOperation("min", *highs)
            ranges.append((self.letters(low), self.letters(high)))
            region = without(region, START)
        return ranges

    def as_condition(self, region: Region) -> ValidityCondition:
        """Return some sizes as a condition. Relations between sizes follow the bounds on each."""
        sizes = self.request.sizes
        needed = Assumptions().reduced(region)
        ordered = sorted(needed, key=lambda x: (len(x.terms), [sizes.index(y) for y, _ in x.terms if y in sizes]))
        sides = (map(self.letters, inequality.sides) for inequality in ordered)
        return ValidityCondition(tuple(sympy.Ge(high, low, evaluate=False) for low, high in sides))

    def comparisons(self, region: Region) -> tuple[Expr, ...]:
        """Return a region as the comparisons that a reader needs, in the letters of the sheet."""
        return tuple(self.letters(x.comparison) for x in self.parts.assumptions.reduced(region))

    def level_in_words(self, chain: Chain) -> Meaning:
        """Return the clause that says what the level is."""
        variable = Quoted(chain.variable.name, is_name=False)
        if chain.value == K:
            return phrase("the level is the value of {}", variable)
        return self.lettered(phrase("at level {} the value of {} is {}", K, variable, chain.value))

    def with_level_explained(self, sheet: Sheet) -> Sheet:
        """Say what the level is, in the first meaning that speaks of it."""
        chains = {
            x.solved.chain.variable: x.solved.chain for answers in self.answers.values() for x in answers if x.solved
        }
        first = next((name for name, meaning in sheet.meanings.items() if "level" in meaning.worded(str)), None)
        if first is None or len(chains) != 1:
            return sheet
        explained = phrase("{}; {}", sheet.meanings[first], self.level_in_words(*chains.values()))
        return replace(sheet, meanings={**sheet.meanings, first: explained})

    def lettered(self, meaning: Meaning) -> Meaning:
        return meaning.map(lambda x: self.letters(x) if isinstance(x, sympy.Expr) else x)

    def _sheet(self, results: Mapping[Expr, Expr]) -> Sheet:
        letters = self.letters
        parts, meanings, explanations, domains = {}, {}, {}, {}
        needed = self._in_order(self.parts.needed_by(results.values()))
        shown = {definition.part for definition in needed}
        for definition in needed:
            for key, value in definition.cases.items():
                name = letters(definition(*key))
                parts[name] = letters(value, sympy.Tuple(*key).free_symbols)
            # The last case is the general one. A meaning may speak of a part that has been written out.
            if definition.indices in definition.cases:
                domains[name] = self.comparisons(self.parts.general_region(definition))
                reason = definition.reason if parts_in(definition.reason) <= shown else phrase("")
                explanations[name] = Explanation((), self.lettered(reason))
                if definition.meaning and parts_in(definition.meaning) <= shown:
                    meanings[name] = self.lettered(definition.meaning)
        conditions: dict[Expr, list[ValidityCondition]] = {}
        for name, value in results.items():
            inherited = [x for earlier, its in conditions.items() if value.has(earlier) for x in its]
            conditions[name] = list(dict.fromkeys([*inherited, *self._conditions(value)]))
        needs_own_laws = {name for name, answers in self.answers.items() if any(x.needs_own_laws for x in answers)}
        sheet = Sheet(
            parts,
            {name: letters(value) for name, value in results.items()},
            meanings,
            validity_conditions=conditions,
            explanations=explanations,
            errors=dict.fromkeys(results if self.request.small else (), math.nan),
            is_approximate=bool(self.request.small),
            levels={
                x: self.request.level or ("particular" if x.name in needs_own_laws else "general") for x in results
            },
            sizes=tuple(self.request.sizes),
            ranges={x.part: self._range(x) for x in needed if x.indices},
            domains=domains,
        )
        owners = {name: clock.like for name, clock in self.model.clocks.items() if clock.like}
        atoms = (atom for line in sheet.lines.values() for atom in line.atoms(ClockAtom) if atom.clock in owners)
        shared = sheet.replaced({atom: atom.func(owners[atom.clock], *atom.args[1:]) for atom in atoms})
        names = self._names
        if self.request.small:
            # A report has these parts beside those of the exact formulas.
            small: dict[Expr, Expr] = {x.part: Part.called(names.letters["small"], x.part.indices[0]) for x in needed}
            return with_definitions(self.model, shared.replaced(small).numbered(names))
        system = self.model.declared.system
        variables = [variable.name for variable in system.start] if isinstance(system, GuardedCommands) else []
        return with_definitions(self.model, _with_letters_apart(shared, names, variables).numbered(names))


def steps_of(result: Expr) -> Expr:
    """Return the name of the line that has the parts which a result's argument has, and its formula does without."""
    return sympy.Symbol(f"steps.{result}")


def _after(constant: Expr, term: Expr) -> Expr:
    """Return a constant and a leading term as a sum that is printed in that order."""
    return InOrder(*(x for x in (constant, *sympy.Add.make_args(term)) if x != 0))


def _with_letters_apart(sheet: Sheet, names: PartNames, variables: Collection[str]) -> Sheet:
    """Give each part a letter of its own, if there are enough, since a subscript would crowd its indices."""
    parts = [x for x in dict.fromkeys(map(part_of, sheet.parts)) if isinstance(x, Part)]
    firsts = {part.variant: part for part in reversed(parts) if part.variant not in variables}
    spare = [
        names.letters[family]
        for family in _SPARE_FAMILIES.split()
        if names.letters[family] not in (*firsts, *variables)
    ]
    others = [part for part in parts if part not in firsts.values()]
    if len(others) > len(spare):
        return sheet
    return sheet.replaced({part: Part.called(x, part.indices[0]) for part, x in zip(others, spare, strict=False)})
