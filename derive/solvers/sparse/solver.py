"""Builds the measures of a large model as a graph, in which each system of equations is one operation on arrays."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from derive.graph.calculus import differentiate, substitute
from derive.graph.nodes import Graph, Node
from derive.kernel.periods import Row
from derive.laws.durations import LaplaceVariable
from derive.model.measures import Measures
from derive.model.queries import PassageMoment, Query, rewards_among
from derive.planning.planner import Planner
from derive.planning.process import Process
from derive.solvers.runtime.sparse.frontal import _ENDED, _TIME
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.scalar.program import Combiner, Program
from derive.solvers.scalar.rows import numeric_rows
from derive.solvers.scalar.transient import Transient, WithError
from derive.solvers.sparse.assembly import FIRST_QUERY, Assembled, Assembler

# A derivative needs the complement of a fraction of time. This many complements get a column in advance, and any other
# complement gets a chain of its own.
_MOST_COMPLEMENTS = 10


class _Systems:
    """Assembles each chain once. The long run has a column for each query of the model, so one solution gives all."""

    def __init__(self, process: Process, measures: Measures, expectations: Expectations) -> None:
        self._process = process
        self._expectations = expectations
        self.graph = expectations.graph
        rewards = rewards_among(measures.owners)[:_MOST_COMPLEMENTS]
        complements = (measures.complement(query) for query in rewards if query.is_fraction_of_time)
        self._queries = tuple(dict.fromkeys([*measures.long_run_queries, *complements]))
        self._assembled: dict[tuple[object, ...], Assembled] = {}

    def columns(self, goals: tuple[str, ...], queries: Sequence[Query]) -> tuple[Query, ...]:
        """Return the queries that have a column in the chain that answers these. A passage has none."""
        return () if goals else tuple(dict.fromkeys([*self._queries, *queries]))

    def assembled(
        self, goals: tuple[str, ...], queries: tuple[Query, ...], shift: LaplaceVariable, aged: bool
    ) -> Assembled:
        """Return the chain with these goals and columns. A variance needs it `aged`: with rows weighted by time."""

        def scalar_rows(starts: Collection[int]) -> tuple[Mapping[int, Row[Node]], Mapping[int, Row[Node]]]:
            _, rows = numeric_rows(self._process, goals, shift, starts)
            return rows, self._aged_rows(goals, starts) if aged else {}

        key = (goals, queries, shift.oscillates)
        # Only the scalar solver's rows depend on `aged`.
        key_with_scalar_rows = (*key, aged)
        system = self._assembled.get(key) or self._assembled.get(key_with_scalar_rows)
        if system is None:
            assembler = Assembler(self._process.part(goals), goals, queries, self._expectations)
            system = assembler.assembled(scalar_rows, shift.oscillates)
            self._assembled[key_with_scalar_rows if system.has_scalar_rows else key] = system
        return system

    def _aged_rows(self, goals: tuple[str, ...], starts: Collection[int]) -> dict[int, Row[Node]]:
        """Return rows in which each entry is weighted by its time. That is minus its transform's derivative at 0."""
        s = self.graph.input("s")
        _, rows = numeric_rows(self._process, goals, LaplaceVariable(s), starts)
        entries = [entry for row in rows.values() for entry in row.values()]
        derivatives = dict(zip(entries, substitute(differentiate(entries, s), {s: self.graph.zero}), strict=True))
        aged = {}
        for state, row in rows.items():
            if row.in_rates:
                aged[state] = Row({state: self.graph.total(row.stays.values())}, {}, {})
            else:
                aged[state] = row.map(lambda entry: -derivatives[entry])
        return aged

    def solved(self, system: Assembled, mode: str, *more_operands: Node) -> Node:
        """Return the node of the operation `renew`, which solves a chain."""
        return self.graph.node("renew", *system.operands, *more_operands, data=(system.chain, mode, False))


class _SparseTransient(Transient):
    """Values in time from the sparse solver: directly for a Markov chain, and otherwise through transforms."""

    def __init__(self, process: Process, measures: Measures, expectations: Expectations, systems: _Systems) -> None:
        super().__init__(process, measures, expectations)
        self._systems = systems

    def _read(
        self,
        targets: tuple[str, ...],
        queries: Sequence[Query],
        shift: LaplaceVariable,
        mode: str,
        *more_operands: Node,
    ) -> tuple[list[Node], int]:
        """Solve a chain in one mode. Return the value of each query, and the number of equations."""
        columns = self._systems.columns(targets, queries)
        system = self._systems.assembled(targets, columns, shift, aged=False)
        node = self._systems.solved(system, mode, *more_operands)
        if targets:
            places = [_ENDED if query.is_probability else _TIME for query in queries]
        else:
            places = [FIRST_QUERY + columns.index(query) for query in queries]
        return [self.graph.item(node, place) for place in places], system.chain.size

    def _estimates(self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool) -> list[WithError]:
        if not self.process.part(targets).is_markov:
            return self._with_clocks(targets, queries, averaged)
        no_shift = LaplaceVariable(self.graph.zero)
        values, _ = self._read(targets, queries, no_shift, "average" if averaged else "at", self.time)
        if targets:
            # The probability of having ended is that of starting in a target, plus t times the mean rate of ending.
            initial = (x for name, x in self.process.model.initial.items() if name in queries[1].name_set)
            (_, rate), _ = self._read(targets, queries, no_shift, "average", self.time)
            values[1] = self.graph.total(map(self._expectations.translate, initial)) + rate * self.time
        return list(map(WithError, values))

    def _transforms(
        self, targets: tuple[str, ...], queries: Sequence[Query], shift: LaplaceVariable
    ) -> tuple[list[Node], int]:
        assert shift.horizon
        return self._read(targets, queries, shift, "transform", shift.horizon, shift.value)


class SparseProgram(Program):
    """The sparse solver: builds nodes in which each system of equations is one `renew` operation."""

    def __init__(self, planner: Planner, graph: Graph, combine: Combiner, process: Process | None = None) -> None:
        super().__init__(planner, graph, combine, process)
        self._systems = _Systems(self.process, self.measures, self.expectations)
        self._transient = _SparseTransient(self.process, self.measures, self.expectations, self._systems)

    def answer(self, query: Query) -> Node:
        graph = self.graph
        if query.is_passage and self.process.model.starts_in(query.name_set):
            return graph.one if query.is_probability else graph.zero
        if query.is_passage and not query.goals:
            return graph.zero if query.is_probability else graph.infinity
        is_variance = query.moment is PassageMoment.VARIANCE
        columns = self._systems.columns(query.goals, [query])
        system = self._systems.assembled(query.goals, columns, LaplaceVariable(graph.zero), is_variance)
        node = self._systems.solved(system, "variance" if is_variance else "limits")
        # The outputs of a passage are in the order of its moments.
        value = graph.item(node, FIRST_QUERY + columns.index(query) if query.moment is None else int(query.moment))
        return graph.minimum(value, graph.one) if query.is_probability else value
