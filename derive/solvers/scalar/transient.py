"""Transient analysis: builds the nodes of measures at a time t, and of measures accumulated up to t.

A Markov chain takes a matrix exponential. Other processes have two methods: inversion of the Laplace transform, and
time stepping of the renewal equations. One is run first, and the other only where the first has too large an error.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

from derive import limits
from derive.algebra.atoms import Expr
from derive.algebra.vectors import summed
from derive.errors import TooLargeError
from derive.graph.calculus import propagated_error
from derive.graph.nodes import Binding, Node, ancestors
from derive.graph.rate_matrix import RateMatrixGraph
from derive.graph.translate import Translator
from derive.kernel.periods import Row
from derive.kernel.reduction import Reduction
from derive.laws.durations import Duration, LaplaceVariable
from derive.model.measures import Measures, When
from derive.model.queries import DiagramQuery, MeanTime, PassageMoment, Probability, Query, rewards_among
from derive.planning.process import Process
from derive.solvers.runtime.constants import _AIMED_SHARE, _NOT_SMALL, _TINY
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.scalar.rows import numeric_rows
from derive.solvers.supplementary.assembly import GsmpSystem, is_scheduled

# Inversion may spend this many operations on samples of the transform.
_OPERATIONS = 2**28
# It is allowed this many samples, however much they cost.
_FEWEST_SAMPLES = 2**11
# This many samples are enough for a smooth function.
_ENOUGH_SAMPLES = 2**14
# It takes no more than this many, however cheap they are.
_MOST_SAMPLES = 2**22
# The operations that a node counts as. Other nodes count as one.
_COSTS = {"integrate": 2**15, "propagate": 2**12, "laplace": 2**7}
# Laws are tabulated up to this many times t: inversion damps what lies beyond by exp(-32).
_HORIZON = 6
# At t = 0 the transform is taken at s = 1e30 and beyond.
_HORIZON_AT_THE_START = Fraction(1, 10**28)
# A transform has no new features at frequencies above this many times the process's own rates.
_BANDWIDTH = 50
# A law may be narrower than its mean by this factor, and still pass for a kink.
_SHARPNESS = 20
# A chain of n states oscillates at most n/π times as fast as it decays, and exp(-8π) is negligible.
_OSCILLATION_PER_STATE = 8
# A probability is taken from its complement if the complement is below this.
_NEAR_ONE = Fraction(1, 100)
# So many fractions of time get a complement for that purpose.
_MOST_COMPLEMENTS = 10


class WithError(NamedTuple):
    """A value and its estimated error. The error is None if the method keeps every digit, or warns by itself."""

    value: Node
    error: Node | None = None


def _cost(node: Node) -> int:
    """Return the operations that a node adds to one sample of a transform."""
    if node.op != "renew":
        return _COSTS.get(node.op, 1)
    # A large system is allowed enough samples for a smooth function, however long they take.
    chain = node.data[0]
    return min(_OPERATIONS // _ENOUGH_SAMPLES, 4 * int(chain.entries.size))


class Transient:
    """Builds the nodes of measures as functions of the parameter t.

    In the methods, `targets` are the states that end a first passage, if there are any. A value that is `averaged` is
    the mean from 0 to t.
    """

    #: The error that is promised for a value that is not small.
    absolute_error = Fraction(1, 10**6)

    def __init__(self, process: Process, measures: Measures, expectations: Expectations, may_step: bool = True) -> None:
        self._may_step = may_step
        self.process = process
        self.measures = measures
        self.graph = expectations.graph
        self.time = expectations.parameter("t")
        self._expectations = expectations
        self._laplace_variable = self.graph.node("bound", data=0)
        self._rows = cache(lambda targets: numeric_rows(process, targets, LaplaceVariable(self.graph.zero)))
        self._rewards = cache(self._all_rewards)
        self._passage = cache(self._passage_probabilities)

    def node(self, expression: Expr, when: When, combine: Callable[[Query, When], Node]) -> Node:
        """Return the node of a measure at t, or accumulated up to t. `combine` gives the node of a composite query."""
        errors: dict[Node, Node] = {}

        def leaf(part: Expr) -> Node:
            if not isinstance(part, Query):
                return self._expectations.translate(part)
            if not isinstance(part, DiagramQuery):
                return combine(part, "at" if when == "at" else "average")
            if part.is_passage:
                lasting, ended = self._passage(part.goals)
                value, error = ended if part.is_probability else lasting
            else:
                value, error = self._rewards(when != "at")[part]
            if error and value.op != "constant":
                errors[value] = error
            return value

        value = Translator(self.graph, leaf)(self.measures.with_complements(expression))
        factor = self.time if when == "until" else self.graph.one
        if not errors:
            return factor * value
        error = propagated_error(value, errors)
        allowed = self._allowed_error(value)
        return self.graph.node("known", factor * value, factor * error, self.time, factor * allowed)

    def _allowed_error(self, value: Node) -> Node:
        """Return the absolute error that needs no warning, apart from the relative error that every value may have."""
        graph = self.graph
        size = graph.node("abs", value)
        is_small = graph.less(size, graph.lift(Fraction(_NOT_SMALL)))
        return graph.where(is_small, graph.zero, graph.maximum(size, graph.one) * self.absolute_error)

    def _passage_probabilities(self, targets: tuple[str, ...]) -> tuple[WithError, WithError]:
        """Return the probabilities that a passage has not ended by t, and that it has."""
        if self.process.model.starts_in(targets):
            return WithError(self.graph.zero), WithError(self.graph.one)
        if not targets:
            return WithError(self.graph.one), WithError(self.graph.zero)
        lasting, ended = self._estimates(targets, [MeanTime(*targets), Probability(*targets)], averaged=False)
        return self._probability(lasting, ended), self._probability(ended, None)

    def _all_rewards(self, averaged: bool) -> dict[Query, WithError]:
        """Return the reward queries of all measures, which share one matrix exponential or one inversion."""
        measures = self.measures
        questions = measures.questions("until" if averaged else "at").values()
        used = {x for question in questions for x in measures.with_complements(question.expression).atoms(Query)}
        queries = sorted(rewards_among(used), key=str)
        fractions = [query for query in rewards_among(measures.owners) if query.is_fraction_of_time and query in used]
        complements = {query: measures.complement(query) for query in fractions[:_MOST_COMPLEMENTS]}
        asked = list(dict.fromkeys([*queries, *complements.values()]))
        estimates = dict(zip(asked, self._estimates((), asked, averaged), strict=True))

        def answer(query: Query) -> WithError:
            if not query.is_fraction_of_time:
                return estimates[query]
            return self._probability(estimates[query], estimates[complements[query]] if query in complements else None)

        return {query: answer(query) for query in queries}

    def _probability(self, estimate: WithError, complement: WithError | None) -> WithError:
        """Return a probability, held between 0 and 1. One near 1 is taken from its complement, for accuracy."""
        graph = self.graph
        if complement:
            is_near_one = graph.less(complement.value, graph.lift(_NEAR_ONE))
            estimate = self._where(is_near_one, complement._replace(value=1 - complement.value), estimate)
        fraction = graph.minimum(graph.maximum(graph.zero, estimate.value), graph.one)
        return estimate._replace(value=fraction)

    def _where(self, condition: Node, then: WithError, otherwise: WithError) -> WithError:
        """Choose between two estimates by a condition. The result has an error only if both have one."""
        error = None
        if then.error and otherwise.error:
            error = self.graph.where(condition, then.error, otherwise.error)
        return WithError(self.graph.where(condition, then.value, otherwise.value), error)

    def _estimates(self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool) -> list[WithError]:
        """Return an estimate of each query, by the method that suits the process. Other solvers override this."""
        initial, rows = self._rows(targets)
        if len(rows) > limits.DENSE_MATRIX_STATES or not all(row.in_rates for row in rows.values()):
            return self._with_clocks(targets, queries, averaged)
        total = self.graph.total
        shares = self._by_matrix_exponential(initial, rows, averaged)
        ended = shares.pop(None, self.graph.zero)

        def value(query: Query) -> Node:
            return total(share * total(rows[i].reward_terms(query)) for i, share in shares.items() if i is not None)

        return [WithError(ended if query.moment is PassageMoment.PROBABILITY else value(query)) for query in queries]

    def _by_matrix_exponential(
        self, initial: int, rows: Mapping[int, Row[Node]], averaged: bool
    ) -> dict[int | None, Node]:
        """Return the probability of each state of a Markov chain, and under None that of having left them all.

        A state that takes no time chooses where to start.
        """
        graph = self.graph
        states: list[int | None] = [state for state, row in rows.items() if row.stays]
        if any(target not in rows for row in rows.values() for target in row.exits):
            states.append(None)
        place = {state: k for k, state in enumerate(states)}

        def exits(state: int) -> dict[int, Node]:
            pairs = rows[state].exits.items()
            return summed((place[j if j in rows else None], rate) for j, rate in pairs if j != state)

        rates = {(place[i], j): rate for i in states if i is not None for j, rate in exits(i).items()}
        block = RateMatrixGraph(rates, [graph.zero] * len(states))
        start = {place[initial]: graph.one} if initial in place else exits(initial)
        if not averaged:
            return {states[k]: probability for k, probability in block.at(start, self.time).items()}
        times_spent = block.accumulated(start, self.time, graph.zero)
        has_begun = graph.less(graph.zero, self.time)
        return {
            states[k]: graph.where(has_begun, spent / self.time, start.get(k, graph.zero))
            for k, spent in times_spent.items()
        }

    def _with_clocks(self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool) -> list[WithError]:
        """Estimate the queries by inversion and, where the process allows it, also by time stepping."""
        process = self.process

        def by_inversion(time: Node) -> list[WithError]:
            return self._by_inversion(targets, queries, averaged, time)

        if (
            not self._may_step
            or process.written
            or process.part(targets).is_markov
            or len(process.space.origins) > limits.STATES_WITH_AGES
        ):
            return by_inversion(self.time)
        try:
            system = self._gsmp_system(targets, queries)
        except TooLargeError:
            return by_inversion(self.time)

        def by_stepping(time: Node) -> list[WithError]:
            return self._gsmp_estimates(system, "march", queries, averaged, time)

        first, second = (by_stepping, by_inversion) if is_scheduled(system.space) else (by_inversion, by_stepping)
        return self._improved(first(self.time), second, Fraction(_AIMED_SHARE), Fraction(_TINY))

    def _improved(
        self,
        estimates: Sequence[WithError],
        other_method: Callable[[Node], list[WithError]],
        relative: Fraction,
        absolute: Fraction,
    ) -> list[WithError]:
        """Where an error exceeds the tolerances, try another method, and take the estimate with the smaller error."""
        graph = self.graph
        # A method does nothing where its time is undefined.
        time = graph.where(self._all_within(estimates, relative, absolute), graph.undefined, self.time)
        improved = []
        for first, second in zip(estimates, other_method(time), strict=True):
            assert first.error
            assert second.error
            has_value = graph.less(-graph.one, graph.node("abs", first.value))
            is_better = graph.where(has_value, graph.less(second.error, first.error), graph.one)
            improved.append(self._where(is_better, second, first))
        return improved

    def _all_within(self, estimates: Sequence[WithError], relative: Fraction, absolute: Fraction) -> Node:
        """Return whether every error is below the sum of a relative and an absolute tolerance."""
        graph = self.graph
        tests = (graph.less(x.error, graph.node("abs", x.value) * relative + absolute) for x in estimates if x.error)
        return reduce(graph.both, tests, graph.one)

    def _gsmp_system(self, targets: tuple[str, ...], queries: Sequence[Query]) -> GsmpSystem:
        return GsmpSystem(self.process.in_ages(targets), queries, self._expectations, self.measures.label)

    @staticmethod
    def _gsmp_estimates(
        system: GsmpSystem, op: str, queries: Sequence[Query], averaged: bool, *operands: Node
    ) -> list[WithError]:
        """Estimate the queries by the operation `march` or `age`. The last of the operands is the time."""
        solved = system.solved(op, "average" if averaged else "at", *operands)
        return [WithError(system.read(solved, query), system.read(solved, query, is_error=True)) for query in queries]

    def _by_inversion(
        self, targets: tuple[str, ...], queries: Sequence[Query], averaged: bool, time: Node
    ) -> list[WithError]:
        """Estimate the queries by inverting their Laplace transforms. `time` is t, or undefined to skip a point."""
        graph = self.graph
        s = self._laplace_variable
        has_begun = graph.less(graph.zero, self.time)
        with graph.inside(s):
            shift = LaplaceVariable(s, graph.where(has_begun, _HORIZON * self.time, graph.lift(_HORIZON_AT_THE_START)))
            totals, equations = self._transforms(targets, queries, shift)
        divisor = graph.where(has_begun, s * self.time, graph.one) if averaged else graph.one
        # What a passage gives for its end is the transform of a density.
        transforms = [
            total / (s if query.moment is PassageMoment.PROBABILITY else divisor)
            for total, query in zip(totals, queries, strict=True)
        ]
        sample_cost = 1 + sum(_cost(node) for node in ancestors(transforms) if node.scope & s.scope)
        most_samples = max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, _OPERATIONS // sample_cost))
        durations = list(map(self._expectations.duration, self.process.part(targets).timers()))
        delays = dict.fromkeys(kink for duration in durations for kink in duration.kinks if kink is not graph.zero)
        frequency = self._highest_frequency(self.process.part(targets), durations, equations, has_delays=bool(delays))

        distinct = dict.fromkeys(transform for transform in transforms if transform is not graph.zero)
        count = len(distinct)
        operands = time, graph.lift(most_samples), frequency, graph.lift(count), *delays
        inverted = graph.node("invert", *distinct, *operands, data=Binding(s, count))
        # The outputs are the values, and then their errors.
        inverses = {
            transform: WithError(graph.item(inverted, k), graph.item(inverted, count + k))
            for k, transform in enumerate(distinct)
        }
        return [inverses.get(transform, WithError(graph.zero, graph.zero)) for transform in transforms]

    def _transforms(
        self, targets: tuple[str, ...], queries: Sequence[Query], shift: LaplaceVariable
    ) -> tuple[list[Node], int]:
        """Return the Laplace transform of each query, and the number of renewal equations."""
        initial, rows = numeric_rows(self.process, targets, shift)
        reduced = Reduction(self.graph, initial, rows, guarded=False, s=shift.value, discounts=True)
        if targets:
            return [reduced.expected_total(None), reduced.chance_of_ending()], len(rows)
        return [reduced.expected_total(query) for query in queries], len(rows)

    def _highest_frequency(
        self, part: Process, durations: Sequence[Duration], equations: int, has_delays: bool
    ) -> Node:
        """Return a frequency above which a transform has only the tails of its features at lower frequencies."""
        graph = self.graph
        if not all(duration.marks for duration in durations):
            return graph.infinity
        rates = graph.total(map(self._expectations.translate, part.rates()))
        rates_of_laws = graph.total(1 / peak for duration in durations for peak in dict.fromkeys(duration.peaks))
        if has_delays:
            return _BANDWIDTH * (rates + rates_of_laws * _SHARPNESS)
        # With no fixed delay, a fast rate matters at late times only as the oscillation of a cycle of states.
        oscillation = graph.infinity if self.process.written else _OSCILLATION_PER_STATE * equations / self.time
        return _BANDWIDTH * rates_of_laws + graph.minimum(2 * rates, oscillation)
