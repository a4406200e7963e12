"""Turns a derivation into a sheet: names its parts, and gives each line its meaning and the steps that lead to it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from derive.algebra.atoms import Expr, Part
from derive.printing.parts import Meaning, PartNames, phrase
from derive.simplify.conversion import expression_of
from derive.simplify.terms import LEAF, NUMBER, SUM, Term, factors_in, within
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.catalogue import RATE, TIME, Quantity, Step, System, is_quantity
from derive.solvers.symbolic.derivations.choices import Derivation
from derive.solvers.symbolic.derivations.clearing import Cleared, cleared
from derive.solvers.symbolic.derivations.lines import PART
from derive.solvers.symbolic.derivations.periods import FROM_THE_KERNEL
from derive.solvers.symbolic.derivations.problem import Problem
from derive.solvers.symbolic.derivations.search import Search
from derive.solvers.symbolic.sheets import RATE_SUM, Explanation, Sheet

# The work of one search. A unit of work takes a few microseconds.
_BUDGET = 400_000


def derived(forms: ClosedForms, names: PartNames, targets: Mapping[Expr, Expr]) -> Sheet:
    """Return a derivation of some targets, which are formulas in queries that are derivable."""
    problem = Problem(forms, targets)
    search = problem.search()
    return _SheetWriter(problem, search, search.best(_BUDGET), names).sheet(list(targets))


class _SheetWriter:
    """Writes one derivation in SymPy expressions and in words."""

    def __init__(self, problem: Problem, search: Search, derivation: Derivation, names: PartNames) -> None:
        self._catalogue = problem.catalogue
        self._totals = problem.totals
        self._search = search
        self._writer = search.writer
        self._derivation = derivation
        self._units = derivation.choice.units
        parts = {value: self._writer.definition(derivation, value) for value in derivation.uses}
        lines = Cleared(parts, {key: derivation.lines[key] for key in derivation.choice.goals})
        self._cleared = cleared(lines, self._writer.lines, self._writer.is_probability)
        #: For the value of each part as it is printed, the value that it has in the steps.
        self._origins = {line.value: value for value, line in self._cleared.parts.items()}
        # A sum of rates that occurs once is written out. The others come first.
        rates = self._writer.lines.plain_rates
        values = [value for value in rates if derivation.uses.get(value, 0) > 1]
        values += [value for value in self._cleared.parts if value not in rates]
        self._rate_sums = [value for value in values if self._is_rate_sum(value)]
        self._keys = {value: derivation.named.get(value, value) for value in values}
        families = {value: self._family(key) for value, key in self._keys.items()}
        counts = Counter(families.values())
        unused = {family: names.unused(family, (), count == 1) for family, count in counts.items()}
        self._names: dict[int, Part] = {value: next(unused[family]) for value, family in families.items()}
        #: The quantities that the sentences have stated so far, and the system whose totals they last spoke of.
        self._stated: set[tuple[System | None, Meaning]] = set()
        self._current_system: System | None = None
        self._defined: set[int] = set()

    def _is_rate_sum(self, value: int) -> bool:
        """Tell whether a part is a sum of the model's rates, with whole coefficients."""
        if value in self._writer.lines.plain_rates:
            return True
        line = self._writer.definition(self._derivation, value)
        quantity = self._step(self._derivation.named[value]).result.data
        if line.kind is not SUM or quantity.dimension is not RATE or quantity.total_of is not None:
            return False
        terms = [[x for x, k in factors_in(term) if x.kind is not NUMBER or k < 0] for term, _ in line.items]
        rates = [factors[0] for factors in terms if len(factors) == 1 and factors[0].kind is LEAF]
        return len(rates) == len(terms) and all(x.data is not PART or self._is_rate_sum(x.value) for x in rates)

    def _step(self, key: int) -> Step:
        return self._derivation.choice.steps.get(key) or self._catalogue.steps[key][0]

    def _family(self, key: int) -> str:
        quantity: Quantity = self._step(key).result.data
        system = quantity.total_of
        if system is None:
            return quantity.dimension.value
        if key == self._totals[system].whole.value and not system:
            return "denominator"
        is_per_time = self._units[system].data.dimension is TIME
        return (quantity.dimension.per_time if is_per_time else quantity.dimension).value

    def _expression(self, term: Term, derivation: Derivation) -> Expr:
        """Return a line as a SymPy expression. A part that has not been defined is written out."""

        def write(item: Term) -> Expr:
            if item.data is not PART and not is_quantity(item):
                return expression_of(item, write)
            if self._origins.get(item.value) in self._defined:
                return self._names[self._origins[item.value]]
            if item.value in self._defined:
                return self._names[item.value] / write(self._cleared.multipliers[item.value])
            if is_quantity(item):
                line = derivation.lines.get(item.value) if item.data.total_of is None else None
                return write(line or self._catalogue.definitions[item.value])
            return write(self._writer.definition(derivation, item.value))

        return write(term)

    def _in_sympy(self, meaning: Meaning) -> Meaning:
        """Return a phrase with an expression for each term among its subjects."""
        return meaning.map(lambda x: self._expression(x, self._derivation) if isinstance(x, Term) else x)

    def _meaning(self, quantity: Quantity, with_unit: bool) -> Meaning:
        system = quantity.total_of
        if system is None:
            return quantity.meaning
        words = phrase("the mean {}", quantity.meaning)
        return phrase("{} {}", words, self._totals[system].per(self._units[system])) if with_unit else words

    def sheet(self, results: Sequence[Expr]) -> Sheet:
        derivation = self._derivation
        parts: dict[Expr, Expr] = {}
        formulas: dict[Expr, Expr] = {}
        meanings: dict[Expr, Meaning] = {}
        explanations: dict[Expr, Explanation] = {}

        def define(value: int) -> None:
            line = self._cleared.parts[value]
            multiplier = self._cleared.multipliers.get(value)
            for term in (*self._scale_of(value), line, *([multiplier] if multiplier else [])):
                define_parts_of(term)
            name = self._names[value]
            parts[name] = self._expression(line, derivation)
            meaning = self._meaning(self._step(self._keys[value]).result.data, True)
            meanings[name] = self._in_sympy(phrase("{} times {}", multiplier, meaning) if multiplier else meaning)
            key = self._keys[value]
            explanations[name] = RATE_SUM if value in self._rate_sums else self._explanation(key, multiplier)
            self._defined.add(value)

        def define_parts_of(line: Term) -> None:
            used = {self._origins.get(value, value) for value in self._writer.lines.summary(line).parts}
            for value in sorted(used & order.keys(), key=order.__getitem__):
                if value not in self._defined:
                    define(value)

        order = {value: k for k, value in enumerate(self._names)}
        for value in self._rate_sums:
            if value not in self._defined:
                define(value)
        for k, name in enumerate(results):
            line = self._cleared.results[-1 - k]
            define_parts_of(line)
            formulas[name] = self._expression(line, derivation)
            explanations[name] = self._explanation(-1 - k)
        return Sheet(parts, formulas, meanings, explanations=explanations)

    def _scale_of(self, value: int) -> list[Term]:
        """Return what the meaning of a part gives as its scale, if it has one."""
        system = self._step(self._keys[value]).result.data.total_of
        scale = None if system is None else self._totals[system].scales.get(self._units[system].value)
        # Multiplying out may have removed every use of the scale.
        if scale is None or scale.value == value or scale.value not in self._derivation.lines:
            return []
        line = self._derivation.lines[scale.value]
        return [self._writer.lines.name(line) if scale.value in self._names else line]

    def _explanation(self, key: int, multiplier: Term | None = None) -> Explanation:
        """Return the steps that lead to the line of a part or a goal."""
        derivation = self._derivation
        step = derivation.choice.steps[key]
        sentences = list(self._sentences(derivation, key))
        reason = step.reason
        if multiplier:
            clearing = phrase("multiplying by {} so that no term is infinite if that is 0", multiplier)
            reason = phrase("{} and {}", reason, clearing) if reason.phrase else clearing
        if key > 0:
            self._stated.add(_identity(step.result))
        return Explanation(tuple(map(self._in_sympy, sentences)), self._in_sympy(reason))

    def _sentences(self, derivation: Derivation, key: int) -> Iterator[Meaning]:
        """Yield a sentence for each quantity that a line uses and that has no line of its own."""
        step = derivation.choice.steps[key]
        if source := self._search.sources.get(step):
            yield from self._sentences(source, key)
            return
        for operand in step.operands:
            system = operand.data.total_of
            if system not in (None, self._current_system):
                self._current_system = system
                yield phrase("all totals are now taken {}", self._totals[system].per(derivation.choice.units[system]))
            yield from self._sentences_of_operand(derivation, operand)

    def _sentences_of_operand(self, derivation: Derivation, operand: Term) -> Iterator[Meaning]:
        key = operand.value
        if _identity(operand) in self._stated or key in self._catalogue.recognised:
            return
        role = self._meaning(operand.data, False)
        is_total = operand.data.total_of is not None
        # Times in the same states may have several descriptions, but equal counts are so by conservation.
        needs_link = not is_total or operand.data.dimension is not TIME
        if key not in derivation.lines:
            if needs_link and _identity(operand) != _identity(derivation.choice.units[operand.data.total_of]):
                self._stated.add(_identity(operand))
                yield phrase("by the balance of flows, {} is then 1", role)
            return
        step = derivation.choice.steps[key]
        line = derivation.lines[key]
        name = self._expression(self._writer.lines.name(line), derivation) if line.value in self._defined else None
        expression = self._expression(line, derivation)
        if _identity(step.result) not in self._stated:
            yield from self._sentences(derivation, key)
            if not _needs_stating(step):
                return
            self._stated.add(_identity(step.result))
            sentence = phrase("{} gives {} for {}", step.reason, expression, self._meaning(step.result.data, False))
            yield sentence if name in (None, expression) else phrase("{}, which equals {}", sentence, name)
        if needs_link and _identity(operand) not in self._stated:
            self._stated.add(_identity(operand))
            because = "by the balance of flows," if is_total else "note that"
            yield phrase(because + " {} is also {}", name or expression, role)


def _identity(quantity: Term) -> tuple[System | None, Meaning]:
    """Return what tells a quantity from others in a reader's eyes, even if they are equal."""
    return quantity.data.total_of, quantity.data.meaning


def _needs_stating(step: Step) -> bool:
    """Tell whether a step is more than an entry of the kernel, or a product or a complement of what is stated."""
    if not step.reason.phrase or step.reason == FROM_THE_KERNEL:
        return False
    has_branches = any(x.kind is SUM and all(sign > 0 for _, sign in x.items) for x in within([step.formula]))
    return step.is_notable or has_branches or step.result.data.total_of is not None or len(step.operands) > 1
