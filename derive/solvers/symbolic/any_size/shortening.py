"""Shortens the lines of a derivation for any size: solves and closes what it can, and keeps the names that help."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import TypeAlias, cast

import sympy

from derive.algebra.atoms import ZERO, ClockAtom, Expr, Part
from derive.algebra.indexed import Index, Indexed, OverIndex, Product, Sum, in_transforms, indices_in
from derive.algebra.shorten import tidy
from derive.printing.parts import phrase
from derive.solvers.symbolic.any_size.assumptions import is_count
from derive.solvers.symbolic.any_size.closing import Closer
from derive.solvers.symbolic.any_size.inequalities import Region
from derive.solvers.symbolic.any_size.letters import START, K
from derive.solvers.symbolic.any_size.parts import Definition, Parts
from derive.solvers.symbolic.any_size.recursions import solve_recursion
from derive.solvers.symbolic.any_size.simplifier import conditions_apart, factors_apart
from derive.solvers.symbolic.sheets import symbols_in

#: Rewrites a line, given the region in which that is used.
Change: TypeAlias = Callable[[Expr, Region], Expr]

# A longer expression is not put over one denominator.
_LONGEST_TIDIED = 60
# No name is dropped if a line then grows beyond this.
_LONGEST_LINE = 45
# A step of the argument keeps its name unless that costs more symbols than this.
_WORTH_OF_A_STEP = 8
# A part is not tried without its name if its uses would add more symbols than this, unless they may close a sum.
_MOST_ADDED = 14


@lru_cache(4096)
def tidied(expression: Expr) -> Expr:
    """Return a short form of an expression. What stands under a condition or a sum is tidied by itself."""
    if isinstance(expression, OverIndex):
        return expression.func(tidied(expression.term), *expression.args[1:])
    conditions, rest = factors_apart(expression)
    if conditions:
        return sympy.Mul(*conditions, tidied(rest))
    if not _is_arithmetic(expression):
        return expression
    in_pieces = expression.func(*map(tidied, expression.args))
    leaves = sorted(set(_leaves(in_pieces)), key=sympy.default_sort_key)
    if not in_pieces.has(sympy.Add) or symbols_in(in_pieces) > _LONGEST_TIDIED:
        return in_pieces
    names: dict[Expr, Expr] = {leaf: sympy.Symbol(f"leaf.{number}") for number, leaf in enumerate(leaves)}
    if in_pieces.has(sympy.nan, sympy.zoo):
        return in_pieces
    whole = tidy(in_pieces.xreplace(names), {}).xreplace({name: leaf for leaf, name in names.items()})
    return min(in_pieces, whole, key=symbols_in)


def _is_arithmetic(expression: Expr) -> bool:
    is_count_itself = expression.is_Add and is_count(expression)
    is_operation = expression.is_Add or expression.is_Mul or (expression.is_Pow and expression.exp.is_Integer)
    return bool(is_operation and not is_count_itself and conditions_apart(expression)[0] == 1)


def _leaves(expression: Expr) -> Iterator[Expr]:
    if _is_arithmetic(expression):
        for argument in expression.args:
            yield from _leaves(argument)
    elif not expression.is_Rational:
        yield expression


def _is_piecewise_constant(definition: Definition) -> bool:
    """Tell whether a part depends on its index only through conditions, so that its sums can be closed."""
    terms = (term for value in definition.cases.values() for term in sympy.Add.make_args(value))
    return definition.indices == (K,) and not any(conditions_apart(x)[1].has(K, Indexed, OverIndex) for x in terms)


class Shortening:
    """Shortens some `results`, and the parts that they need, in place."""

    def __init__(
        self,
        parts: Parts,
        results: Mapping[Expr, Expr],
        is_not_one: Callable[[Expr], bool],
        remarks: Mapping[Expr, Expr] = {},
        is_approximate: bool = False,
    ) -> None:
        """The `remarks` are further formulas in the same parts. They follow each change, but decide none.

        An approximation should show its parameters, so it keeps only the names that save much.
        """
        self._is_approximate = is_approximate
        self.results = dict(results)
        self.remarks = dict(remarks)
        #: For each result, the steps of its argument whose names it has come to do without.
        self.steps: dict[Expr, list[Part]] = {name: [] for name in results}
        self._parts = parts
        self._close = Closer(parts, is_not_one)
        self._rewrite(lambda value, _: in_transforms(value))
        self._drop_names(lambda definition: definition.role == "auxiliary")
        self._solve_recursions()
        self._name_single_values()
        self._rewrite_results(self._with_plain_values, None)
        if self._drop_names(self._is_in_a_mutual_recursion):
            self._solve_recursions()
        self._drop_names(_is_piecewise_constant)
        self._name_partial_sums()
        self._rewrite_results(self._shortened, None)
        self._rewrite_results(self._with_plain_values, None)
        self._drop_names(lambda _: True)
        for definition in self._needed:
            parts.drop_needless_cases(definition)
        self._rewrite_parts(self._only_shown, self._shortened, None)
        self._share_equal_parts()

    @property
    def _needed(self) -> list[Definition]:
        return self._parts.needed_by(self.results.values())

    @property
    def _shown(self) -> list[Definition]:
        """The parts of the results, of the remarks and of the steps."""
        steps = (part for parts in self.steps.values() for part in parts)
        return self._parts.needed_by([*self.results.values(), *self.remarks.values(), *steps])

    @property
    def _only_shown(self) -> list[Definition]:
        needed = self._needed
        return [x for x in self._shown if x not in needed]

    @property
    def _size(self) -> int:
        return sum(x.size for x in self._needed) + sum(map(symbols_in, self.results.values()))

    def _shortened(self, value: Expr, region: Region) -> Expr:
        simplify = self._parts.simplify
        return tidied(simplify(self._close(simplify(value, region), region), region))

    def _rewrite(self, change: Change, using: Part | None = None) -> None:
        """Change each line, or each that uses some part."""
        self._rewrite_results(change, using)
        self._rewrite_others(change, using)

    def _rewrite_results(self, change: Change, using: Part | None) -> None:
        self._rewrite_parts(self._needed, change, using)
        self.results = {name: change(x, ()) if not using or x.has(using) else x for name, x in self.results.items()}

    def _rewrite_others(self, change: Change, using: Part | None) -> None:
        self._rewrite_parts(self._only_shown, change, using)
        self.remarks = {name: change(x, ()) if not using or x.has(using) else x for name, x in self.remarks.items()}

    def _rewrite_parts(self, definitions: Iterable[Definition], change: Change, using: Part | None) -> None:
        for definition in definitions:
            definition.cases = {
                key: change(x, self._parts.region_of_case(definition, key)) if not using or x.has(using) else x
                for key, x in definition.cases.items()
            }

    def _with_plain_values(self, value: Expr, region: Region) -> Expr:
        """Write out each use of a part that is just a number, as y(0) = 1 is, or is just another part there."""
        for use in sorted(value.atoms(Indexed), key=sympy.default_sort_key):
            definition = self._parts.definitions[use.part]
            if {*indices_in(use)} <= ({K, START} if len(definition.cases) > 1 else set()):
                its_value = self._parts.simplify(self._parts.written_out(use, [definition]), region)
                is_other_part = isinstance(its_value, Indexed) and its_value.indices == use.indices
                value = value.xreplace({use: its_value}) if its_value.is_Atom or is_other_part else value
        return value

    def _solve_recursions(self) -> None:
        for definition in self._needed:
            self._parts.split_off_ends(definition)
            self._parts.drop_needless_cases(definition)
            solve_recursion(definition, self._parts)
            if set(definition.cases.values()) == {ZERO} and definition in self._needed:
                self._try_without(definition)
        self._share_equal_parts()

    def _is_in_a_mutual_recursion(self, definition: Definition) -> bool:
        return definition in self._parts.needed_by(definition.cases.values())

    def _name_single_values(self) -> None:
        """Replace each part of which just one special case is used by a part without indices."""
        for definition in self._needed:
            uses = definition.uses_in(self._users(definition))
            if len(uses) == 1 and not indices_in(use := uses.pop()) and use.indices in definition.cases:
                names = {use: self._parts.special_case(definition, use.indices)}
                self._rewrite_results(lambda value, _, names=names: value.xreplace(names), definition.part)  # type: ignore[misc]

    def _share_equal_parts(self) -> None:
        """Keep one of any parts that have the same cases, also where those are recursions."""
        needed = self._shown
        same: dict[Expr, Expr] = {x.part: needed[0].part for x in needed}
        while True:
            first: dict[object, Part] = {}
            finer: dict[Expr, Expr] = {}
            for x in needed:
                cases = frozenset((key, value.xreplace(same)) for key, value in x.cases.items())
                finer[x.part] = first.setdefault((same[x.part], cases), x.part)
            if finer == same:
                break
            same = finer
        for definition in needed:
            kept = self._parts.definitions[cast(Part, same[definition.part])]
            if kept is not definition:
                kept.domain = self._parts.assumptions.hull([kept.domain, definition.domain])
        self._rewrite(lambda value, _: value.xreplace(same))
        self.steps = {name: [cast(Part, same[x]) for x in parts] for name, parts in self.steps.items()}

    def _name_partial_sums(self) -> None:
        """Name the sums that differ only in their upper limits, as one part with that limit as its index."""
        needed = self._needed
        lines = [*self.results.values(), *(value for x in needed for value in x.cases.values())]
        totals = {total for line in lines for total in line.atoms(Sum)}
        alone = [x for x in totals if not (x.term.free_symbols - {x.index}) & x.term.atoms(Index)]
        families = Counter(Sum(x.term, x.index, x.low, K) for x in alone if not x.low.has(Index))
        for family in sorted((x for x, uses in families.items() if uses > 1), key=sympy.default_sort_key):
            used = [self._parts.definitions[x.part] for x in family.atoms(Indexed) if x.indices == (family.index,)]
            if not used:
                continue
            domain = self._parts.assumptions.hull([x.domain for x in used])
            part = next((x for x in needed if x.cases == {(K,): family}), None)
            if part is None:
                meaning = phrase("the sum of {} up to level {}", family.term.xreplace({family.index: K}), K)
                part = self._parts.declare("denominator", (K,), domain, meaning)
            part.domain = domain
            names = {x: part(x.high) for x in alone if Sum(x.term, x.index, x.low, K) == family}
            self._rewrite(lambda value, _, names=names: value.xreplace(names))  # type: ignore[misc]
            part.cases = {(K,): family}

    def _drop_names(self, is_candidate: Callable[[Definition], bool]) -> bool:
        """Write out each part whose name does not make the lines shorter. Tell whether there was any."""
        before = self._needed
        has_changed = True
        tried: set[tuple[Part, int]] = set()
        while has_changed:
            has_changed = False
            for definition in filter(is_candidate, self._needed):
                state = definition.part, self._local_size(definition)
                if state not in tried and definition in self._needed and definition.part not in definition.uses:
                    tried.add(state)
                    has_changed |= self._try_without(definition)
        return self._needed != before

    def _users(self, definition: Definition) -> list[Expr]:
        users = (x for x in self._needed if definition.part in x.uses)
        lines = (*self.results.values(), *(value for x in users for value in x.cases.values()))
        return [line for line in lines if line.has(definition.part)]

    def _local_size(self, definition: Definition) -> int:
        return definition.size + sum(map(symbols_in, self._users(definition)))

    def _try_without(self, definition: Definition) -> bool:
        """Write out a part, if the lines then get shorter. Tell whether they did."""
        users = self._users(definition)
        is_total = not definition.indices and definition.cases[()].has(OverIndex)
        if is_total and any(total.has(definition.part) for line in users for total in line.atoms(OverIndex)):
            # Within another sum, a constant would look as if it changed from term to term.
            return False
        uses = sum(line.count(definition.part) for line in users)
        may_close = _is_piecewise_constant(definition) or any(
            x.has(Product) or any(y.exp.has(K) for y in x.atoms(sympy.Pow)) for x in definition.cases.values()
        )
        if (uses - 1) * (definition.size - 3) > _MOST_ADDED and not (may_close or self._is_approximate):
            return False
        before = self._size
        saved = dict(self.results), {x: dict(x.cases) for x in self._needed}
        longest = max(_LONGEST_LINE, *(symbols_in(line) + 2 for line in users))
        grown = []

        def written_out(value: Expr, region: Region) -> Expr:
            grown.append(self._shortened(self._parts.written_out(value, [definition]), region))
            return grown[-1]

        users_of_it = [name for name, x in self.results.items() if definition in self._parts.needed_by([x])]
        self._rewrite_results(written_out, definition.part)
        is_trivial = not any(value.has(OverIndex, Indexed, ClockAtom) for value in definition.cases.values())
        worth = _WORTH_OF_A_STEP if definition.role == "main" and definition.indices and not is_trivial else 0
        is_alias = isinstance(definition.cases.get(()), Indexed)
        if self._is_approximate or is_alias or _is_piecewise_constant(definition):
            worth = -_MOST_ADDED
        if self._size + worth <= before and max(map(symbols_in, grown)) <= longest:
            if definition.role == "main" and definition.indices and set(definition.cases.values()) != {ZERO}:
                for name in users_of_it:
                    self.steps[name].append(definition.part)
            else:
                self._rewrite_others(written_out, definition.part)
            return True
        self.results, cases = saved
        for other, its_cases in cases.items():
            other.cases = its_cases
        return False
