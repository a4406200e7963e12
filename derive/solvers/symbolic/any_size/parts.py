"""The named parts of a derivation for any size, each with its special cases and its general one."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import count
from typing import Literal, TypeAlias

import sympy

from derive.algebra.atoms import ZERO, Expr, Part
from derive.algebra.indexed import Index, Indexed, OverIndex, indices_in
from derive.digraphs import reachable
from derive.printing.parts import Meaning, PartNames
from derive.solvers.symbolic.any_size.inequalities import Region, between, equal, moved, region_of
from derive.solvers.symbolic.any_size.letters import START, K, bound, opened
from derive.solvers.symbolic.any_size.simplifier import Simplifier, at_indices, has_conditions, indicator
from derive.solvers.symbolic.sheets import symbols_in

#: A formula for each of some disjoint regions.
Cases: TypeAlias = Sequence[tuple[Region, Expr]]
#: A formula in the level, as a function of that.
OfLevel: TypeAlias = Callable[[Expr], Expr]
#: A "rate" is a formula in the level that has a value beyond its range too. A "main" part is a step of the argument.
Role: TypeAlias = Literal["rate", "main", "auxiliary"]

# A rate with no more symbols than this gets no name.
_SHORT_RATE = 3
_BY_DEFINITION = Meaning("")


@dataclass(eq=False)
class Definition:
    """A part with no index, with the level as its index, or with the level at a clock's start before that."""

    part: Part
    indices: tuple[Index, ...]
    #: The values of the indices at which the part may be used.
    domain: Region
    meaning: Meaning | None
    role: Role
    #: The value at each tuple of indices that is special, and last the value at `indices` themselves.
    cases: dict[tuple[Expr, ...], Expr] = field(default_factory=dict)
    #: The argument for its formula, as the subject of "gives".
    reason: Meaning = _BY_DEFINITION
    #: Formulas in the parameters and sizes that must not be 0, since it divides by their factors.
    divisors: Sequence[Expr] = ()

    def __call__(self, *indices: Expr) -> Expr:
        """Return the part at some indices. A part at a single level has none, and ignores them."""
        return Indexed(self.part, *indices) if self.indices else self.part

    @property
    def size(self) -> int:
        return sum(symbols_in(self(*key)) + symbols_in(value) for key, value in self.cases.items())

    @property
    def uses(self) -> set[Part]:
        return {part for value in self.cases.values() for part in _parts_used(value)}

    @property
    def special_regions(self) -> list[Region]:
        return [self.region(key) for key in self.cases if key != self.indices]

    def uses_in(self, lines: Iterable[Expr]) -> set[Indexed]:
        """Return the part at each of the indices at which some lines use it."""
        return {x for line in lines for x in line.atoms(Indexed) if x.part == self.part}

    def sort_cases(self) -> None:
        """Put the cases at numbers first, and the general one last."""
        ranks = {key: (key == self.indices, symbols_in(key[-1] + K)) for key in self.cases}
        self.cases = {key: self.cases[key] for key in sorted(ranks, key=ranks.__getitem__)}

    def region(self, key: tuple[Expr, ...]) -> Region:
        """Return the values of the indices to which a case applies, if no other goes before it."""
        return region_of(self.domain, *(equal(x, y) for x, y in zip(self.indices, key, strict=True)))


class Parts:
    """All parts of one sheet. Those `for_code` have no subtraction, and keep each zone's formula to that zone."""

    def __init__(self, names: PartNames, simplify: Simplifier, for_code: bool) -> None:
        self.simplify = simplify
        self.assumptions = simplify.assumptions
        self.for_code = for_code
        self.definitions: dict[Part, Definition] = {}
        self._names = names
        self._numbers = count(1)
        self._indices = count()
        #: For a part that is defined in some zones only, those zones.
        self._zones: dict[Part, list[Region]] = {}

    def declare(
        self,
        family: str,
        indices: tuple[Index, ...],
        domain: Region,
        meaning: Meaning | None = None,
        role: Role = "auxiliary",
    ) -> Definition:
        """Return a new part, which has no cases yet."""
        part = Part.called(self._names.letters[family], next(self._numbers))
        self.definitions[part] = Definition(part, indices, domain, meaning, role)
        return self.definitions[part]

    def scalar(self, family: str, value: Expr, meaning: Meaning | None = None, role: Role = "auxiliary") -> Part:
        """Return the name of a value without indices."""
        for definition in self.definitions.values():
            if definition.cases == {(): value}:
                return definition.part
        definition = self.declare(family, (), (), meaning, role)
        definition.cases[()] = value
        return definition.part

    def special_case(self, definition: Definition, key: tuple[Expr, ...]) -> Part:
        """Return a new name for the value of a part at some indices that have a case of their own."""
        part = Part.called(definition.part.variant, next(self._numbers))
        meaning = definition.meaning and definition.meaning.replaced(dict(zip(definition.indices, key, strict=True)))
        cases: dict[tuple[Expr, ...], Expr] = {(): definition.cases[key]}
        self.definitions[part] = replace(definition, part=part, indices=(), domain=(), meaning=meaning, cases=cases)
        return part

    def of_level(self, family: str, value: Expr, domain: Region, meaning: Meaning | None, role: Role) -> Definition:
        """Return a part that has one formula at all levels of a region."""
        definition = self.declare(family, (K,), domain, meaning, role)
        definition.cases[(K,)] = self.simplify(value, domain)
        return definition

    def rate(self, value: Expr, domain: Region, meaning: Meaning) -> OfLevel:
        """Return a rate as a function of the level, by name unless it is short."""
        if self.for_code or symbols_in(value) <= _SHORT_RATE or value.has(Part):
            return lambda level: value.xreplace({K: level})
        if not value.has(K):
            name = self.scalar("rate", value, meaning, "rate")
            return lambda _: name
        same = next((x for x in self.definitions.values() if x.role == "rate" and x.cases == {(K,): value}), None)
        if same:
            same.domain = self.assumptions.hull([same.domain, domain])
        return same or self.of_level("rate", value, domain, meaning, "rate")

    def sum(self, term: OfLevel, low: Expr, high: Expr, within: Region = ()) -> Expr:
        """Return the sum of a function over the integers from one to another."""
        index = Index(f"term.{next(self._indices)}")
        return self.simplify.sum(term(index), index, low, high, within)

    def define(self, zones_by_part: Mapping[Definition, Cases], everywhere: Region = ()) -> None:
        """Give some parts their cases, from their formulas in zones. They may use each other.

        Code needs a value for each part `everywhere`.
        """
        constants: dict[Expr, Expr] = {}
        for definition, zones in zones_by_part.items():
            self._zones[definition.part] = [zone for zone, _ in zones]
            for zone, value in zones:
                if value.is_Number and (level := self.assumptions.point(zone, K)) is not None:
                    # At other sizes, that level may be in a zone with another formula.
                    others = (other for other, its_value in zones if its_value != value)
                    if all(self.assumptions.excludes(other, equal(K, level)) for other in others):
                        constants[definition(*definition.indices[:-1], level)] = value
        for definition, zones in zones_by_part.items():
            if not definition.indices:
                definition.cases[()] = sympy.Add(*(self._at_its_level(zone, value) for zone, value in zones))
                continue
            if self.for_code:
                definition.domain = region_of(everywhere, (x for x in definition.domain if x.coefficient(START)))
                rest = self.assumptions.difference([definition.domain], [zone for zone, _ in zones])
                zones = [*zones, *((zone, ZERO) for zone in rest)]
            elif zones:
                definition.domain = self.assumptions.hull([zone for zone, _ in zones])
            self._merge(definition, self._adopted(zones, constants))

    def _at_its_level(self, zone: Region, value: Expr) -> Expr:
        """Return the term that one zone adds to the value of a part at a single level."""
        level = self.assumptions.point(zone, K)
        assert level is not None
        return self.simplify(at_indices(indicator(zone) * value, {K: level}))

    def _adopted(self, zones: Cases, constants: Mapping[Expr, Expr]) -> dict[Expr, list[Region]]:
        """Group some zones by formula. A zone takes another's formula if that holds there too."""
        by_width = sorted(zones, key=lambda x: (self.assumptions.point(x[0], K) is not None, -symbols_in(x[1])))
        groups: dict[Expr, list[Region]] = {}
        for zone, value in by_width:
            holding = (x for x in groups if x == value or self._holds_too(x, value, zone, constants))
            groups.setdefault(next(holding, value), []).append(zone)
        return groups

    def _holds_too(self, formula: Expr, own: Expr, zone: Region, constants: Mapping[Expr, Expr]) -> bool:
        """Tell whether a formula has a value in a zone, and equals the zone's own."""
        if self.for_code or not self._is_defined(self.simplify(formula, zone), zone):
            return False
        # Simplifying makes an empty sum 0, and so would hide a divisor of 0 beside it.
        level = self.assumptions.point(zone, K)
        if level is not None and at_indices(self.with_rates(formula), {K: level}).has(sympy.zoo, sympy.nan):
            return False
        first, second = (self.simplify.at_point(self.with_rates(x), zone).xreplace(constants) for x in (formula, own))
        return self.simplify.agree(first, second, zone)

    def _is_defined(self, expression: Expr, region: Region) -> bool:
        """Tell whether an expression uses each part only where that has a value."""
        if isinstance(expression, OverIndex):
            term, index = opened(expression, *(x.slack for x in region))
            return self._is_defined(term, region_of(region, between(expression.low, index, expression.high)))
        if not isinstance(expression, Indexed):
            return all(self._is_defined(x, region) for x in expression.args if x.has(Indexed))
        definition = self.definitions[expression.part]
        zones = self._zones.get(definition.part, [definition.domain])
        allowed = [_region_at(zone, definition.indices, expression.indices) for zone in zones]
        return definition.role == "rate" or not self.assumptions.difference([region], allowed)

    def _merge(self, definition: Definition, groups: Mapping[Expr, Sequence[Region]]) -> None:
        """Give a part a special case for each single level with a formula of its own, and one general case."""
        assumptions = self.assumptions
        general: dict[Expr, list[Region]] = {}
        for value, zones in groups.items():
            is_scattered = value.is_Number or all(assumptions.point(zone, K) is not None for zone in zones)
            for zone in zones:
                level = assumptions.point(zone, K) if is_scattered else None
                key = (*definition.indices[:-1], level or ZERO)
                is_shared = len(groups) == 1 and len(zones) > 1
                if level is None or is_shared or not assumptions.implies(definition.region(key), zone):
                    general.setdefault(value, []).append(zone)
                else:
                    definition.cases[key] = self.simplify.at_point(value, zone)
        definition.sort_cases()
        if not general:
            return
        within = self.assumptions.hull([zone for zones in general.values() for zone in zones])
        if len(general) == 1:
            (value,) = general
        else:
            unions = {value: assumptions.union(zones, within) for value, zones in general.items()}
            value = sympy.Add(*(indicator(region) * value for value, regions in unions.items() for region in regions))
        definition.cases[definition.indices] = value

    def split_off_ends(self, definition: Definition) -> None:
        """Make special cases of the single levels at which alone a part's general case has another formula."""
        general = definition.cases.get(definition.indices)
        if general is None or not definition.indices or not has_conditions(general):
            return
        zones = self.simplify.by_zones(general, self.general_region(definition))
        levels = [self.assumptions.point(zone, K) for zone, _ in zones]
        keys = [(*definition.indices[:-1], K if level is None else level) for level in levels]
        are_whole = all(
            self.assumptions.implies(definition.region(x), y)
            for x, (y, _) in zip(keys, zones, strict=True)
            if x[-1] != K
        )
        if levels.count(None) == 1 and are_whole:
            del definition.cases[definition.indices]
            cases = {key: self.simplify.at_point(value, zone) for key, (zone, value) in zip(keys, zones, strict=True)}
            general = cases.pop(definition.indices)
            definition.cases = cases | definition.cases | {definition.indices: general}
            definition.sort_cases()

    def drop_needless_cases(self, definition: Definition) -> None:
        """Drop each special case of a part in which the general one holds too."""
        general = definition.cases.get(definition.indices)
        for key, value in list(definition.cases.items()) if general is not None else ():
            if key != definition.indices and self._holds_too(general or ZERO, value, definition.region(key), {}):
                del definition.cases[key]

    def general_region(self, definition: Definition) -> Region:
        """Return the values of the indices for the general case, without any special cases at their ends."""
        rest = self.assumptions.difference([definition.domain], definition.special_regions)
        return self.assumptions.hull(rest) if rest else definition.domain

    def region_of_case(self, definition: Definition, key: tuple[Expr, ...]) -> Region:
        return self.general_region(definition) if key == definition.indices else definition.region(key)

    def value_at(self, definition: Definition, indices: Sequence[Expr]) -> Expr:
        """Return a part's value at some indices, with a condition on each of its cases."""
        terms = []
        earlier: list[Region] = []
        for key, value in definition.cases.items():
            applies = region_of(*(equal(x, y) for x, y in zip(definition.indices, key, strict=True)))
            regions = self.assumptions.difference([applies], earlier, definition.domain)
            terms += [indicator(region) * value for region in regions]
            earlier.append(applies)
        return at_indices(sympy.Add(*terms), dict(zip(definition.indices, indices, strict=True)))

    def written_out(self, expression: Expr, definitions: Iterable[Definition]) -> Expr:
        """Return an expression with the values of some parts in their places."""
        chosen = {x.part: x for x in definitions}

        def within(x: Expr) -> Expr:
            part = x.part if isinstance(x, Indexed) else x
            if isinstance(part, Part):
                return self.value_at(chosen[part], x.args[1:] if part != x else ()) if part in chosen else x
            if chosen.keys().isdisjoint(x.atoms(Part)):
                return x
            if isinstance(x, OverIndex):
                term, index = opened(x, *indices_in(expression))
                return bound(type(x), within(term), index, x.low, x.high)
            return x.func(*map(within, x.args))

        return within(expression)

    def with_rates(self, expression: Expr) -> Expr:
        """Return an expression with the named rates written out."""
        return self.written_out(expression, (x for x in self.definitions.values() if x.role == "rate"))

    def in_zone(self, expression: Expr, zone: Region) -> Expr:
        """Simplify an expression in a zone, where a rate that has several formulas may have just one."""
        for use in expression.atoms(Indexed):
            value = self.with_rates(use)
            if has_conditions(value) and not has_conditions(in_zone := self.simplify(value, zone)):
                expression = expression.xreplace({use: in_zone})
        return self.simplify(expression, zone)

    def needed_by(self, expressions: Iterable[Expr]) -> list[Definition]:
        """Return the parts that some expressions use, directly or not, in the order of their declaration."""
        used = (part for x in expressions for part in _parts_used(x))
        needed = set(reachable(filter(self.definitions.__contains__, used), lambda part: self.definitions[part].uses))
        return [x for part, x in self.definitions.items() if part in needed]


@lru_cache(4096)
def _parts_used(expression: Expr) -> frozenset[Part]:
    return frozenset(expression.atoms(Part))


def _region_at(region: Region, indices: Sequence[Index], values: Sequence[Expr]) -> Region:
    """Return a region with values in the places of its indices, all at once."""
    placeholders = [Index(f"placeholder.{number}") for number in range(len(indices))]
    for index, value in (*zip(indices, placeholders, strict=True), *zip(placeholders, values, strict=True)):
        region = moved(region, index, value)
    return region


def parts_in(meaning: Meaning) -> set[Part]:
    """Return the parts that a phrase speaks of."""
    subjects = (x for x in meaning.subjects if isinstance(x, Meaning | sympy.Expr))
    return {part for x in subjects for part in (parts_in(x) if isinstance(x, Meaning) else x.atoms(Part))}
