"""Measures at a time and over an interval: by matrix exponential for a Markov model, otherwise by inversion."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property

from derive.formula.atoms import Expr, MeanTime, Query, TimeIn
from derive.formula.block import Block
from derive.formula.graph import Node, ancestors
from derive.formula.translate import Translator
from derive.kernel.diagram import START
from derive.kernel.record import Row
from derive.laws.durations import Duration, Shift
from derive.numeric.program import Program
from derive.renewal.elimination import Elimination
from derive.renewal.queries import reward_of

_LARGEST_MATRIX = 150
# Inversion may spend this many operations on samples of the transform. Most steps count as one.
_OPERATIONS, _FEWEST_SAMPLES, _MOST_SAMPLES = 2**28, 2**11, 2**22
_COSTS = {"integrate": 2**15, "propagate": 2**12, "laplace": 2**7}
# Laws are tabulated up to this many times t: inversion damps what lies beyond by exp(-32).
_HORIZON = 6
# At t = 0 the transform is taken at s = 1e30 and beyond.
_HORIZON_AT_THE_START = Fraction(1, 10**28)
# A process has shown all it has at this many times its own rate. A law may be narrower than its mean by
# the other factor and still pass for a kink.
_SETTLING, _SHARPNESS = 50, 20
# A chain of n states swings at most n/π times as fast as it decays, and exp(-25) is nothing.
_RING = 8

Reward = Callable[[Row[Node]], Node]


class Transient:
    """The time-dependent measures of a program, as functions of the input `time`."""

    def __init__(self, program: Program) -> None:
        self.program, self.graph, self.measures = program, program.graph, program.measures
        self.time = self.graph.input(("parameter", "t"))
        self._variable = self.graph.node("bound", data=0)

    @cached_property
    def at(self) -> dict[str, Node]:
        """Reliability, and each measure built on `time` and `count`, at the time."""
        return self._reliability() | self._measures(self.measures.at_a_time(), averaged=False)

    @cached_property
    def until(self) -> dict[str, Node]:
        """Measures accumulated up to the time, and the interval availability."""
        averages = self._measures(self.measures.over_an_interval(), averaged=True)
        return {name: self.time * value for name, value in averages.items()} | {
            "interval_availability": averages["availability"]
        }

    def _reliability(self) -> dict[str, Node]:
        mtsf = self.measures["mtsf"] if "mtsf" in self.measures.written else None
        if not isinstance(mtsf, MeanTime):
            return {}
        if self.program.model.initial in mtsf.names:
            return {"reliability": self.graph.zero}
        return {
            "reliability": self._fraction(self._values(frozenset(mtsf.names), [reward_of(None, self.graph)], False)[0])
        }

    def _fraction(self, value: Node) -> Node:
        return self.graph.minimum(self.graph.maximum(value, self.graph.zero), self.graph.one)

    def _measures(self, names: Sequence[str], averaged: bool) -> dict[str, Node]:
        expressions = {name: self.measures.with_complements(self.measures[name]) for name in names}
        queries = sorted(set().union(*(expression.atoms(Query) for expression in expressions.values())), key=str)
        values = self._values(frozenset(), [reward_of(query, self.graph) for query in queries], averaged)
        known = {q: self._fraction(x) if isinstance(q, TimeIn) else x for q, x in zip(queries, values, strict=True)}

        def leaf(expression: Expr) -> Node:
            return known.get(expression) or self.program.numbers.translate(expression)

        translate = Translator(self.graph, leaf)
        return {name: translate(expression) for name, expression in expressions.items()}

    def _values(self, targets: frozenset[str], rewards: Sequence[Reward], averaged: bool) -> list[Node]:
        initial, rows = self.program.equations(targets, self.graph.zero)
        if len(rows) <= _LARGEST_MATRIX and all(row.in_rates for row in rows.values()):
            return self._by_matrix(initial, rows, rewards, averaged)
        return self._by_inversion(targets, rewards, averaged)

    def _by_matrix(
        self, initial: str, rows: Mapping[str, Row[Node]], rewards: Sequence[Reward], averaged: bool
    ) -> list[Node]:
        graph, states = self.graph, [state for state in rows if state != START]
        place = {state: k for k, state in enumerate(states)}
        moves = {(place[i], place[j]): x for i in states for j, x in rows[i].exits.items() if j in place and j != i}
        block = Block(moves, [graph.total(x for j, x in rows[i].exits.items() if j not in place) for i in states])
        start = {place[j]: p for j, p in rows[START].exits.items()} if initial == START else {place[initial]: graph.one}
        if averaged:
            spent, begun = block.accumulated(start, self.time, graph.zero), graph.less(graph.zero, self.time)
            shares = {k: graph.where(begun, x / self.time, start.get(k, graph.zero)) for k, x in spent.items()}
        else:
            shares = block.at(start, self.time)
        return [graph.total(share * reward(rows[states[k]]) for k, share in shares.items()) for reward in rewards]

    def _by_inversion(self, targets: frozenset[str], rewards: Sequence[Reward], averaged: bool) -> list[Node]:
        graph, s, dynamics = self.graph, self._variable, self.program.dynamics
        begun = graph.less(graph.zero, self.time)
        with graph.inside(s):
            equations = dynamics.numeric_rows(
                targets,
                dynamics.numbers(Shift(s, graph.where(begun, _HORIZON * self.time, graph.lift(_HORIZON_AT_THE_START)))),
            )
            reduced = Elimination(graph, *equations, guarded=False, s=s, discounts=True)
        divisor = graph.where(begun, s * self.time, graph.one) if averaged else graph.one
        transforms = [reduced.expected_total(reward) / divisor for reward in rewards]
        steps = [node for node in ancestors(transforms) if node.scope & s.scope]
        costs = (_COSTS.get(node.op, 1) for node in steps)
        most = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, _OPERATIONS // (1 + sum(costs))))
        durations = [self.program.numbers.duration(clock) for clock in dynamics.timed_clocks()]
        delays = dict.fromkeys(kink for duration in durations for kink in duration.kinks if kink is not graph.zero)
        fastest = self._fastest(durations, len(equations[1]), has_delays=bool(delays))
        return graph.bind("invert", s, transforms, [self.time, graph.lift(most), fastest, *delays])

    def _fastest(self, durations: Sequence[Duration], size: int, has_delays: bool) -> Node:
        """Return a frequency above which the function has only what reaches up from lower ones."""
        graph = self.graph
        if not all(duration.peaks or duration.kinks for duration in durations):
            return graph.infinity
        rates = graph.total(map(self.program.numbers.translate, self.program.dynamics.rates()))
        by_laws = graph.total(1 / peak for duration in durations for peak in dict.fromkeys(duration.peaks))
        if has_delays:
            return _SETTLING * (rates + by_laws * _SHARPNESS)
        # With no delay to set it off, a fast rate shows late only as the swing of a ring of states.
        ring = _RING * size / self.time if not self.program.dynamics.written else graph.infinity
        return _SETTLING * by_laws + graph.minimum(2 * rates, ring)
