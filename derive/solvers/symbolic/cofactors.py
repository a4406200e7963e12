"""Finds the cofactors of a system of renewal equations: as transforms, and at s = 0, simplified by Σp = 1.

Short cofactors are multiplied out. Otherwise the states are eliminated in turn, and each cofactor is taken relative to
that of the initial state. The weight Λ_ij is then the entry q_ij once the states before i and j have been eliminated.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import sympy

from derive import limits
from derive.algebra.atoms import ONE, ZERO, Expr, Named, Place
from derive.algebra.elimination import Elimination
from derive.algebra.shorten import Shortener
from derive.errors import TooLargeError
from derive.graph.layers import to_fractions
from derive.graph.nodes import Graph, Node
from derive.simplify.conversion import Converter, written_out
from derive.simplify.terms import PRIME
from derive.solvers.symbolic.quantities import at_start
from derive.solvers.symbolic.sheets import symbols_in

# The cofactors of so few states need no names.
_FEW_STATES = 3
# In symbols: a weight that is used once, and is no longer, gets no name.
_SHORT_WEIGHT = 3
# In symbols: where the entries are formulas, a weight that is no longer gets no name however often it is used.
_SHORT_FORMULA = 4

#: For each state and each next regenerative state, the kernel's entries that lead there, usually as names.
Transitions = Mapping[int, Mapping[int, Sequence[Expr]]]


@dataclass(frozen=True)
class Cofactors:
    """The cofactors U_i of a system of renewal equations, with the definitions that they use."""

    #: Names with their values, each after the names that it uses.
    definitions: tuple[tuple[Expr, Expr], ...]
    #: The cofactor of each state, or its name.
    of: dict[int, Expr]
    #: The states in the order of their elimination, if the cofactors are relative to that of the initial state.
    order: Sequence[int] = ()

    @property
    def relative(self) -> bool:
        return bool(self.order)

    def written_length(self) -> int:
        """Return how many symbols the cofactors have once every definition is put in."""
        lengths: dict[Expr, int] = {}
        for name, value in self.definitions:
            lengths[name] = sum(lengths.get(x, 1) for x in sympy.preorder_traversal(value) if isinstance(x, Named))
        return sum(lengths.get(value, 1) for value in self.of.values())

    def written_out(self, expression: Expr) -> Expr:
        """Return an expression with every definition put in."""
        expanded: dict[Expr, Expr] = {}
        for name, value in self.definitions:
            expanded[name] = value.xreplace(expanded)
        return expression.xreplace(expanded)


class ProbabilitySums:
    """Shortens formulas in the p_ij of one system, by the fact that those of a state sum to 1."""

    def __init__(self, complete_rows: Iterable[Sequence[Expr]]) -> None:
        self._convert = convert = Converter({})
        for *others, last in complete_rows:
            share = 1 / (1 + len(others))
            convert.magnitudes |= dict.fromkeys(others, share)
            rest = (1 - sum(convert(x).value for x in others)) % PRIME
            convert.known[last] = convert.algebra.applied(last, [], rest, share) if others else convert.algebra.one

    def shortest(self, *forms: Expr) -> Expr:
        """Return the shortest form that is found of some that are equal, and of those the first."""
        return min((written_out(self._convert(form)) for form in forms), key=symbols_in)

    def define(self, name: Expr, value: Expr) -> None:
        """Let later formulas use a name for a value."""
        term = self._convert(value)
        self._convert.known[name] = self._convert.algebra.applied(name, [], term.value, term.magnitude)


class CofactorFinder:
    """Finds the cofactors of one system. Its `tag` tells their names from those of another system's."""

    def __init__(
        self, transitions: Transitions, initial: int, tag: str, place: Callable[[int], Place], most_terms: int
    ) -> None:
        """The cofactors are multiplied out if they then have at most `most_terms` in all."""
        self._most_terms = most_terms
        self._entries = {i: {j: sympy.Add(*names) for j, names in row.items()} for i, row in transitions.items()}
        self._initial = initial
        self._tag = tag
        self._place = place

    def transforms(self) -> Cofactors:
        """Return the cofactors as functions of s."""
        try:
            return self._named(self._multiplied_out(self._entries, has_loops=True), "U*")
        except TooLargeError:
            return self._eliminated(self._entries, "*", None, has_loops=True)

    def relative(self) -> Cofactors:
        """Return the cofactors relative to that of the initial state, for entries that are formulas in s."""
        return self._eliminated(self._entries, "*", ProbabilitySums([]), has_loops=True, unnamed=_SHORT_FORMULA)

    def at_zero(self, transforms: Cofactors, sums: ProbabilitySums, rows_are_complete: bool) -> Cofactors:
        """Return the values of some cofactors at s = 0.

        If `rows_are_complete`, each 1 - p_ii is the sum of the state's other exits, so nothing need be subtracted.
        """
        entries = {i: {j: at_start(x) for j, x in row.items()} for i, row in self._entries.items()}
        if transforms.relative:
            return self._eliminated(entries, "", sums, has_loops=not rows_are_complete)
        forms = [{state: at_start(transforms.written_out(x)) for state, x in transforms.of.items()}]
        if rows_are_complete:
            try:
                forms.insert(0, self._multiplied_out(entries, has_loops=False))
            except (TooLargeError, ZeroDivisionError):
                forms = forms[-1:]
        return self._named({state: sums.shortest(*(form[state] for form in forms)) for state in entries}, "U")

    def _named(self, values: Mapping[int, Expr], kind: str) -> Cofactors:
        """Give a name to each cofactor that is more than one symbol, unless the states are few."""
        names: dict[int, Expr] = {
            state: Named(kind, self._tag, self._place(state))
            for state, value in values.items()
            if len(values) > _FEW_STATES and symbols_in(value) > 1
        }
        return Cofactors(tuple((name, values[state]) for state, name in names.items()), {**values, **names})

    def _multiplied_out(self, entries: Mapping[int, Mapping[int, Expr]], has_loops: bool) -> dict[int, Expr]:
        """Return the cofactors as short forms of their polynomials, or raise `TooLargeError`."""
        graph = Graph()
        # The first name of each entry stands for the whole sum.
        stand_ins = {x: sympy.Add.make_args(x)[0] for row in entries.values() for x in row.values()}
        weights = {i: {j: graph.input(stand_ins[x]) for j, x in row.items()} for i, row in entries.items()}
        loops = {i: row.get(i, graph.zero) for i, row in weights.items()}
        elimination: Elimination[Node] = Elimination(weights, loops=loops)
        for state in elimination.order(self._initial):
            divisor = 1 - loops[state] if has_loops else graph.total(elimination.transitions[state].values())
            elimination.remove(state, divisor)
        visits = elimination.visits(dict.fromkeys(entries, graph.zero) | {self._initial: graph.one})
        determinant = graph.product(pivot.divisor for pivot in elimination.pivots)
        ratios = to_fractions([x * determinant for x in visits.values()], limits.REPORT_FRACTION_WORK, self._most_terms)
        if sum(len(ratio.numerator) for ratio in ratios) > self._most_terms:
            raise TooLargeError("the cofactors are too long to read")
        shorten = Shortener(ratios[0].field, {})
        sums = {name: total for total, name in stand_ins.items()}
        return {state: shorten(ratio).xreplace(sums) for state, ratio in zip(visits, ratios, strict=True)}

    def _eliminated(
        self,
        entries: Mapping[int, Mapping[int, Expr]],
        star: str,
        sums: ProbabilitySums | None,
        has_loops: bool,
        unnamed: int = 1,
    ) -> Cofactors:
        """Return the relative cofactors, from an elimination that names each weight when it is final.

        A weight of at most `unnamed` symbols gets no name, unless it is a fraction.
        """
        lines: dict[Expr, Expr] = {}

        def named(value: Expr, kind: str, *states: int) -> Expr:
            value = sums.shortest(value) if sums else value
            is_fraction = any(x.exp.is_negative for x in value.atoms(sympy.Pow))
            if symbols_in(value) <= (unnamed if kind == "W" and not is_fraction else 1):
                return value
            name = Named(kind + star, self._tag, *map(self._place, states))
            lines[name] = value
            if sums:
                sums.define(name, value)
            return name

        loops = {i: row.get(i, ZERO) for i, row in entries.items()}
        elimination: Elimination[Expr] = Elimination(entries, loops=loops)
        weights = elimination.transitions
        for state in elimination.order(self._initial):
            for i, j in [*((state, j) for j in weights[state]), *((i, state) for i in elimination.sources[state])]:
                weights[i][j] = named(weights[i][j], "W", i, j)
            divisor = 1 - named(loops[state], "W", state, state) if has_loops else sympy.Add(*weights[state].values())
            elimination.remove(state, sums.shortest(divisor) if sums else divisor)
        cofactors = {self._initial: ONE}
        for pivot in reversed(elimination.pivots):
            inflow = sympy.Add(*(cofactors[i] * (share * pivot.divisor) for i, share in pivot.multipliers.items()))
            cofactors[pivot.state] = named(inflow / pivot.divisor, "U", pivot.state)
        order = [pivot.state for pivot in elimination.pivots]
        return Cofactors(_needed(lines, cofactors.values()), cofactors, order)


def _needed(lines: Mapping[Expr, Expr], cofactors: Iterable[Expr]) -> tuple[tuple[Expr, Expr], ...]:
    """Return the lines that some cofactors need, with each short weight that is used once written out."""
    kept = set(cofactors)
    uses = Counter(kept)
    for name, value in reversed(list(lines.items())):
        if uses[name]:
            uses.update(value.atoms(Named))
    written: dict[Expr, Expr] = {}
    needed = []
    for name in filter(uses.get, lines):
        value = lines[name].xreplace(written)
        if name not in kept and uses[name] == 1 and symbols_in(value) <= _SHORT_WEIGHT:
            written[name] = value
        else:
            needed.append((name, value))
    return tuple(needed)
