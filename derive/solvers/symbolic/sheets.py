"""The `Sheet`, which holds the formulas of some measures with the named parts that they share.

The functions add parts to a sheet, record why a measure has no formula, and count the symbols of an expression.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import sympy

from derive.algebra.atoms import Expr, Moment, Named, Part, Root, Transform, nameable_in
from derive.algebra.indexed import Indexed, part_of
from derive.algebra.validity import OWN_LAWS, ValidityCondition
from derive.digraphs import reachable
from derive.errors import DeriveError, NoClosedFormError, TooLargeError
from derive.graph.layers import Layered
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.model.state_expressions import COMPARISONS, SymbolicOperation
from derive.printing.parts import Meaning, PartNames

Level: TypeAlias = Literal["kernel", "general", "particular"]


class Explanation(NamedTuple):
    """The way to one line of a sheet, from the lines before it."""

    #: The sentences that state what the line uses and has no line of its own.
    sentences: Sequence[Meaning]
    #: The last step, as the subject of "gives". It is empty if the line is a definition, or has just been stated.
    reason: Meaning


#: What explains a sum of rates, which is only a definition.
RATE_SUM = Explanation((), Meaning("adding the rates"))


@dataclass(frozen=True, eq=False)
class Sheet:
    """The formulas of some measures, which are its `results`, with the named `parts` that they use.

    Each part uses only the parts before it, and a result may also use the results before it. A result is named by the
    symbol of its measure, or by its query if that is only a piece of a measure.

    For any size, a part with indices has a line for each special case and then for the general one, and may be part of
    a recursion.
    """

    parts: Mapping[Expr, Expr] = field(default_factory=dict)
    results: Mapping[Expr, Expr] = field(default_factory=dict)
    meanings: Mapping[Expr, Meaning] = field(default_factory=dict)
    validity_conditions: Mapping[Expr, Sequence[ValidityCondition]] = field(default_factory=dict)
    #: For the parts and results that come from a derivation, their steps.
    explanations: Mapping[Expr, Explanation] = field(default_factory=dict)
    is_approximate: bool = False
    #: The approximations' relative errors at the model's values. NaN stands for no number.
    errors: Mapping[Expr, float] = field(default_factory=dict)
    #: The results that are functions of time.
    in_time: frozenset[Expr] = frozenset()
    #: Functions of time at the model's values, in decimals.
    numeric: Mapping[Expr, Expr] = field(default_factory=dict)
    #: Why some measures are left out.
    refusals: Mapping[str, DeriveError] = field(default_factory=dict)
    levels: Mapping[Expr, Level] = field(default_factory=dict)
    #: The measures that a list of functions of time leaves out, since they have no value at a time.
    timeless: Sequence[str] = ()
    #: The sizes that are symbols.
    sizes: Sequence[str] = ()
    #: For each part with indices, the lowest and highest value of each. Those of the first may depend on the second.
    ranges: Mapping[Expr, Sequence[tuple[Expr, Expr]]] = field(default_factory=dict)
    #: For each general case, the comparisons that say where it applies.
    domains: Mapping[Expr, Sequence[Expr]] = field(default_factory=dict)

    @property
    def left_out(self) -> list[DeriveError]:
        """The refusal of each measure that is left out, with the measure as its subject."""
        timeless = dict.fromkeys(self.timeless, NoClosedFormError("it has no value at a time"))
        return [refusal.about(name) for name, refusal in {**self.refusals, **timeless}.items()]

    @property
    def all_validity_conditions(self) -> list[ValidityCondition]:
        return [condition for name in self.results for condition in self.validity_conditions.get(name, ())]

    def at_level(self, level: Level) -> Sheet:
        """Return the sheet with every result marked as being of one level."""
        return replace(self, levels=dict.fromkeys(self.results, level))

    def with_levels_stated(self) -> Sheet:
        """Make it a condition of each result at the particular level that the laws are the model's own."""
        return self.needing_own_laws([name for name, level in self.levels.items() if level == "particular"])

    def needing_own_laws(self, names: Iterable[Expr]) -> Sheet:
        """Make it a condition of the named results that the laws are the model's own."""
        stated = {name: (OWN_LAWS, *self.validity_conditions.get(name, ())) for name in names}
        return replace(self, validity_conditions={**self.validity_conditions, **stated})

    def replaced(self, replacements: Mapping[Expr, Expr]) -> Sheet:
        """Return the sheet with some names replaced wherever they occur."""
        if not replacements:
            return self
        names = {name: replacements.get(name, name) for name in map(part_of, self.lines)}
        names |= {name: name.xreplace(replacements) for name in self.parts if isinstance(name, Indexed)}
        return replace(
            self,
            domains={names[name]: x for name, x in self.domains.items() if name in names},
            ranges={names[name]: x for name, x in self.ranges.items() if name in names},
            parts={names[name]: x.xreplace(replacements) for name, x in self.parts.items()},
            results={name: x.xreplace(replacements) for name, x in self.results.items()},
            meanings={names[name]: x for name, x in self.meanings.items() if name in names},
            explanations={names[name]: x for name, x in self.explanations.items() if name in names},
            validity_conditions={
                name: [x.replaced(replacements) for x in conditions]
                for name, conditions in self.validity_conditions.items()
            },
        ).reworded(lambda meaning: meaning.replaced(replacements))

    def reworded(self, change: Callable[[Meaning], Meaning]) -> Sheet:
        """Return the sheet with a function applied to each meaning, and to each sentence of its explanations."""
        return replace(
            self,
            meanings={name: change(meaning) for name, meaning in self.meanings.items()},
            explanations={
                name: Explanation(tuple(map(change, sentences)), change(reason))
                for name, (sentences, reason) in self.explanations.items()
            },
        )

    def apart_from(self, other: Sheet, names: PartNames) -> Sheet:
        """Rename the parts, so that a name which another sheet has too stands for the same formula in both.

        An integral's name has one meaning everywhere.
        """
        if not other.parts:
            return self
        taken = set(other.spellings)
        letters = {part.variant for part in other.parts if isinstance(part, Part)}
        equal = {value: part for part, value in other.parts.items() if isinstance(part, Part)}
        renamed: dict[Expr, Expr] = {}
        for part, value in self.parts.items():
            if isinstance(part, Part) and not names.is_function(part):
                if (same := equal.get(value.xreplace(renamed))) is not None:
                    renamed[part] = same
                elif part.variant in letters:
                    new_name = renamed[part] = names.another(part, taken)
                    taken.add(new_name.spelling)
        return self.replaced(renamed)

    def joined(self, other: Sheet, names: PartNames) -> Sheet:
        """Return the lines of this sheet, and then those of another."""
        other = other.apart_from(self, names)
        return replace(
            self,
            parts={**self.parts, **other.parts},
            results={**self.results, **other.results},
            meanings={**other.meanings, **self.meanings},
            explanations={**other.explanations, **self.explanations},
        )

    def numbered(self, names: PartNames) -> Sheet:
        """Number the parts of each letter in their order, without gaps. A letter with one part gets no subscript."""
        distinct = dict.fromkeys(map(part_of, self.parts))
        parts = [part for part in distinct if isinstance(part, Part) and not names.is_function(part)]
        counts = Counter(map(names.family_of, parts))
        unused = {family: names.unused(family, (), alone=count == 1) for family, count in counts.items()}
        new_names = {part: next(unused[names.family_of(part)]) for part in parts}
        return self.replaced({part: new_name for part, new_name in new_names.items() if part != new_name})

    def with_result_as_part(self, result: Expr, name: Expr, meaning: Meaning) -> Sheet:
        """Turn a result that no other line uses into a last part."""
        return replace(
            self,
            parts={**self.parts, name: self.results[result]},
            results={key: value for key, value in self.results.items() if key != result},
            meanings={**self.meanings, name: meaning},
            explanations={name if key == result else key: x for key, x in self.explanations.items()},
        )

    def followed_by(self, other: Sheet, names: PartNames) -> Sheet:
        """Return these results, and then those of another sheet that this one lacks."""
        other = other.apart_from(self, names)
        lines = {name: x for name, x in other.lines.items() if name not in self.lines}
        parts = {**self.parts, **{name: x for name, x in lines.items() if name in other.parts}}
        results = {**self.results, **{name: x for name, x in lines.items() if name in other.results}}
        refusals = {**self.refusals, **other.refusals}
        return Sheet(
            dict(sorted(parts.items(), key=lambda part: not part[0].is_Symbol)),
            results,
            meanings={**other.meanings, **self.meanings},
            explanations={**other.explanations, **self.explanations},
            validity_conditions={**other.validity_conditions, **self.validity_conditions},
            in_time=self.in_time | other.in_time,
            numeric={**other.numeric, **self.numeric},
            refusals={name: x for name, x in refusals.items() if sympy.Symbol(name) not in results},
            levels={**other.levels, **self.levels},
        ).only(results)

    @property
    def spellings(self) -> set[str]:
        """The names of the parts as text, without the model's own definitions."""
        return {name.spelling for name in self.parts if isinstance(name, Part)}

    @cached_property
    def lines(self) -> dict[Expr, Expr]:
        """The parts and then the results."""
        return {**self.parts, **self.results}

    @cached_property
    def _uses(self) -> dict[Expr, list[Expr]]:
        """The names of the lines that each line uses directly.

        The roots of one polynomial are named together, though a formula may need only one of two conjugates.
        """
        cases: dict[Expr, list[Expr]] = {}
        for name in self.lines:
            cases.setdefault(part_of(name), []).append(name)
        uses = {name: [y for x in names_in(value) for y in cases.get(x, ())] for name, value in self.lines.items()}
        polynomials = {name: value.args[0] for name, value in self.parts.items() if isinstance(value, Root)}
        for name, polynomial in polynomials.items():
            uses[name] += [other for other, its in polynomials.items() if its == polynomial]
        return uses

    def needs(self, names: Iterable[Expr]) -> list[Expr]:
        """Return the names of the lines that the named lines use, directly or not, in the order of the sheet."""
        needed = set(reachable((x for name in names for x in self._uses[name]), self._uses.__getitem__))
        return [name for name in self.lines if name in needed]

    def layered(self, name: Expr) -> Layered:
        """Return one result with the definitions that it needs to stand alone."""
        needed = self.needs([name])
        domains = tuple((x, tuple(self.domains[x])) for x in needed if x in self.domains)
        return Layered(tuple((x, self.lines[x]) for x in needed), self.lines[name], domains)

    def written_out(self, names: Collection[Expr]) -> dict[Expr, Expr]:
        """Return some parts, with the others among them put in."""
        values: dict[Expr, Expr] = {}
        for name in filter(names.__contains__, self.parts):
            values[name] = self.parts[name].xreplace(values)
        return values

    @property
    def rate_sums(self) -> list[Expr]:
        """The parts that are sums of rates, which a derivation defines without a step."""
        return [name for name in self.parts if self.explanations.get(name) == RATE_SUM]

    def only(self, names: Collection[Expr]) -> Sheet:
        """Return a sheet of the named results alone. Any other result that they use is written out."""
        needed = self.needs(names)
        results: dict[Expr, Expr] = {}
        others: dict[Expr, Expr] = {}
        for name, value in self.results.items():
            if name in names:
                results[name] = value.xreplace(others)
            elif name in needed:
                others[name] = value.xreplace(others)
        parts = {name: self.parts[name] for name in needed if name in self.parts}
        meanings = {name: meaning for name, meaning in self.meanings.items() if name in parts}
        return replace(self, parts=parts, results=results, meanings=meanings)

    def without_parts_up_to(self, symbols: int, among: Collection[Expr] | None = None) -> Sheet:
        """Write out the parts of at most so many symbols, except the model's definitions, integrals and root sums."""
        written: dict[Expr, Expr] = {}
        for name in self.parts if among is None else among:
            value = self.parts[name].xreplace(written)
            if isinstance(name, Part) and not nameable_in(value) and symbols_in(value) <= symbols:
                written[name] = value
        parts = {name: value for name, value in self.parts.items() if name not in written}
        return replace(self, parts=parts).replaced(written)

    @cached_property
    def size(self) -> int:
        """The count of names and numbers, each left side included."""
        return sum(1 + symbols_in(value) for value in self.lines.values())


@contextmanager
def refusing(name: str, refusals: dict[str, DeriveError] | None) -> Iterator[None]:
    """Record in `refusals` that the named measure has no formula, if the block says so, and go on.

    A list of all measures leaves such a measure out. If `refusals` is None, the error is raised instead.
    """
    try:
        yield
    except (NoClosedFormError, TooLargeError) as error:
        if refusals is None:
            raise
        refusals[name] = error


def first_refusal(refusals: Mapping[str, DeriveError]) -> NoClosedFormError:
    """Return the error to raise when no measure of a list has a formula."""
    first = next(iter(refusals.values()))
    return NoClosedFormError(first.cause, *first.advice).about(first.subject)


def with_definitions(model: ExplicitModel, sheet: Sheet) -> Sheet:
    """Put the model's own definitions that a sheet uses before its parts."""
    if not model.definitions:
        return sheet
    used = set().union(*map(names_in, sheet.lines.values()))
    definitions: dict[Expr, Expr] = {}
    for name, value in reversed(list(model.definitions.items())):
        symbol = sympy.Symbol(name)
        if symbol in used:
            definitions[symbol] = value
            used |= value.free_symbols
    return replace(sheet, parts=dict(reversed(definitions.items())) | dict(sheet.parts))


def with_integrals_named(names: PartNames, sheet: Sheet) -> Sheet:
    """Make a part of each integral, and of each sum over roots."""
    named = {x: names.of(x) for name, value in sheet.lines.items() for x in nameable_in(value) if names.of(x) != name}
    if not named:
        return sheet
    nameables = sorted(named, key=lambda x: (named[x].variant, int(named[x].indices[0])))
    parts = {name: value if named.get(value) == name else value.xreplace(named) for name, value in sheet.parts.items()}
    definitions = {name: value for name, value in parts.items() if name.is_Symbol}
    results = {name: value.xreplace(named) for name, value in sheet.results.items()}
    return replace(sheet, parts=definitions | {named[x]: x for x in nameables} | parts, results=results)


def names_in(expression: Expr) -> set[Expr]:
    """Return the symbols, named quantities and queries in an expression."""
    return expression.atoms(sympy.Symbol, Named, Query)


def symbols_in(expression: Expr) -> int:
    """Return the length of an expression, as the count of the names and numbers that are printed."""
    if expression.is_Rational:
        return 1 if expression.q == 1 else 2
    if expression.is_Atom or isinstance(expression, Named | Query | Moment):
        return 1
    if expression.is_Add:
        return sum(map(symbols_in, expression.args))
    if expression.is_Mul or expression.is_Pow:
        count = 0
        has_numerator = False
        for factor in sympy.Mul.make_args(expression):
            if factor.is_Rational:
                if abs(factor.p) != 1:
                    count += 1
                    has_numerator = True
                if factor.q != 1:
                    count += 1
                continue
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            count += symbols_in(base)
            if abs(exponent) != 1:
                count += 1 if exponent.is_Rational else symbols_in(exponent)
            has_numerator = has_numerator or not exponent.is_negative
        # A product of divisors alone is printed with a 1 above the bar.
        return count if has_numerator else count + 1
    if isinstance(expression, Indexed):
        return 1 + sum(map(symbols_in, expression.indices))
    if isinstance(expression, SymbolicOperation):
        return (expression.kind not in COMPARISONS) + sum(map(symbols_in, expression.operands))
    arguments = expression.args
    if isinstance(expression, Transform):
        arguments = arguments[2:] if arguments[1].is_Integer else arguments[1:]
    return 1 + sum(map(symbols_in, arguments))
