"""Writes the measures of a model that is too large to search, by eliminating one state at a time.

Nothing is subtracted. Each part is a weight between two states, a mean count or a mean time, and says which.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

from derive.algebra.atoms import Expr
from derive.algebra.elimination import Elimination
from derive.digraphs import closed_classes
from derive.graph.layers import to_layers
from derive.graph.nodes import Node
from derive.model.queries import Query
from derive.printing.parts import Meaning, PartNames, phrase
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.derivations.catalogue import COUNT, PROBABILITY, RATE, TIME, Dimension
from derive.solvers.symbolic.derivations.periods import with_restart
from derive.solvers.symbolic.derivations.wording import END, wording_of
from derive.solvers.symbolic.sheets import Sheet


class _DescribedElimination(Elimination[Node]):
    """The elimination of one system of equations, which records the family and the meaning of what it computes."""

    def __init__(self, forms: ClosedForms, goals: tuple[str, ...], described: dict[Node, tuple[str, Meaning]]) -> None:
        graph = self._graph = forms.graph
        start = forms.kernel.for_means(goals).space.initial
        rows = with_restart({i: row.map(forms.leaf) for i, row in forms.rows(goals).items()}, start, graph.one)
        (states,) = closed_classes(list(rows), lambda state: rows[state].exits)
        self._rows = {state: rows[state] for state in sorted(states)}
        super().__init__({state: row.exits for state, row in self._rows.items()})
        self._described = described
        self._words = wording_of(forms, goals)
        self._state = cache(self._words.state)
        for state in self._rows:
            self._describe_row(state)

        root = min(states, key=lambda state: (state != END, state != start, state))
        for state in self.order(root):
            leaving = graph.total(self.transitions[state].values())
            self._describe_weight(leaving, state, phrase("leaving {} for a state that remains", self._state(state)))
            self.remove(state, leaving)
        self._visits = self.visits(dict.fromkeys(self._rows, graph.zero) | {root: graph.one})
        self._per_time = self._in_rates(root)
        self._per = phrase("until {}", self._words.reaching([END])) if goals else self._unit(root)
        for state, visits in self._visits.items():
            self._describe_visits(visits, state, self._per_time, self._per)
        self.whole = self.total(None, phrase("total time"), "time" if goals else "denominator")

    def _in_rates(self, state: int) -> bool:
        return self._rows[state].in_rates and bool(self._rows[state].stays)

    def _unit(self, state: int) -> Meaning:
        if state == END:
            return phrase("from the start")
        return phrase(
            "per unit of time in {}" if self._in_rates(state) else "for each period from {}", self._state(state)
        )

    def _describe(self, node: Node, dimension: Dimension, per_time: bool, meaning: Meaning) -> None:
        self._described.setdefault(node, ((dimension.per_time if per_time else dimension).value, meaning))

    def _describe_weight(self, node: Node, source: int, event: Meaning) -> None:
        dimension = RATE if self._in_rates(source) else PROBABILITY
        self._describe(node, dimension, False, self._words.local(phrase(f"the {dimension.value} of {{}}", event)))

    def _describe_visits(self, node: Node, state: int, per_time: bool, per: Meaning) -> None:
        what, dimension = ("time in", TIME) if self._in_rates(state) else ("number of periods from", COUNT)
        self._describe(node, dimension, per_time, phrase(f"the mean {what} {{}} {{}}", self._state(state), per))

    def _describe_row(self, state: int) -> None:
        row = self._rows[state]
        for target, weight in row.exits.items():
            self._describe_weight(weight, state, phrase("going from {} to {}", self._state(state), self._state(target)))
        for name, time in row.stays.items():
            meaning = phrase("the mean {} {}", self._words.time_in([name]), self._unit(state))
            self._describe(time, TIME, self._in_rates(state), meaning)
        for name, count in row.events.items():
            meaning = phrase("the mean number of {} {}", self._words.events([name]), self._unit(state))
            self._describe(count, COUNT, self._in_rates(state), meaning)

    def merge(self, source: int, state: int, divisor: Node) -> Node:
        share = super().merge(source, state, divisor)
        before = phrase("{}, until a state that remains is reached", self._unit(source))
        self._describe_visits(share, state, self._in_rates(source), before)
        here, there = self._state(source), self._state(state)
        for target in self.transitions[state].keys() - {source}:
            event = phrase("going from {} to {}, once {} is eliminated", here, self._state(target), there)
            self._describe_weight(self.transitions[source][target], source, event)
        return share

    def total(self, query: Query | None, words: Meaning, family: str = "") -> Node:
        """Return the total of a query, or of all time, in the unit of the visits."""
        graph = self._graph
        terms = [self._visits[i] * graph.total(row.reward_terms(query)) for i, row in self._rows.items()]
        # A partial sum has no meaning, and so no name. Adding one term at a time would then take quadratic time.
        while len(terms) > 1:
            terms = [graph.total(terms[k : k + 2]) for k in range(0, len(terms), 2)]
        (total,) = terms
        meaning = phrase("the mean {} {}", words, self._per)
        if family:
            self._described[total] = family, meaning
        self._describe(total, COUNT if query and query.events else TIME, self._per_time, meaning)
        return total

    def result(self, query: Query, name: Expr) -> Node:
        return self.whole if query.is_passage else self.total(query, self._words.reward(query, name)) / self.whole


def in_layers(forms: ClosedForms, names: PartNames, queries: Mapping[Expr, Query]) -> Sheet:
    """Return a sheet of some mean times and long-run queries that are derivable."""
    described: dict[Node, tuple[str, Meaning]] = {}
    eliminations = cache(lambda goals: _DescribedElimination(forms, goals, described))
    outputs = [eliminations(query.goals).result(query, name) for name, query in queries.items()]
    unused = cache(lambda family: names.unused(family, ()))
    meanings: dict[Expr, Meaning] = {}

    def name_of(node: Node) -> Expr | None:
        if node not in described:
            return None
        family, meaning = described[node]
        name = next(unused(family))
        meanings[name] = meaning
        return name

    definitions, values = to_layers(outputs, name_of)
    return Sheet(dict(definitions), dict(zip(queries, values, strict=True)), meanings)
