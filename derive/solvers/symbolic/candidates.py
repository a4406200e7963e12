"""Solves the renewal equations in several equivalent ways. The search for a short formula starts from the results.

Each way eliminates all states but one reference state, the *root*. The values are terms of `derive.simplify`.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache

from derive.algebra.elimination import Elimination
from derive.digraphs import closed_classes
from derive.kernel.periods import Row
from derive.model.queries import Query
from derive.simplify.shortest import Candidate
from derive.simplify.terms import Algebra, Term


class CandidateBuilder:
    """Solves the equations of one first passage, or of the long run. A passage that ends begins again at `start`.

    The methods `visits`, `means` and `column` are cached versions of `_visits`, `_means` and `_column`.
    """

    def __init__(self, algebra: Algebra, rows: Mapping[int, Row[Term]], start: int) -> None:
        self._algebra = algebra
        self.start = start
        transitions = {i: {j: x for j, x in row.exits.items() if x and j in rows} for i, row in rows.items()}
        #: The sum of each row's exits into the target set.
        self.ended = {i: self._total([x for j, x in row.exits.items() if j not in rows]) for i, row in rows.items()}
        self.is_passage = any(self.ended.values())

        def successors(state: int) -> list[int]:
            return [*transitions[state], start] if self.ended[state] else list(transitions[state])

        classes = closed_classes(list(rows), successors)
        has_one_class = len(classes) == 1 and (start in classes[0] or not self.is_passage)
        #: The states of the one closed class in which the process stays for ever. Empty if there is no such class.
        self.states = sorted(classes[0]) if has_one_class else []
        self.rows = {i: rows[i] for i in self.states}
        self._transitions = {i: transitions[i] for i in self.states}
        #: The sum of each row's exits: a total rate, or 1.
        self.weights = {i: self._total(list(row.exits.values())) for i, row in self.rows.items()}
        self.visits = cache(self._visits)
        self.means = cache(self._means)
        self.column = cache(self._column)
        self._eliminated = cache(self._eliminate)

    def _total(self, terms: Sequence[Term]) -> Term:
        return self._algebra.added([(term, 1) for term in terms])

    def _fraction(self, number: Fraction) -> Term:
        return self._algebra.number(number.numerator) / self._algebra.number(number.denominator)

    def _column(self, query: Query | None) -> dict[int, Term]:
        """Return what a period from each state earns for a query or, with no query, the period's length."""
        return {i: self._total(row.reward_terms(query, self._fraction)) for i, row in self.rows.items()}

    def _eliminate(self, root: int, restarts: bool) -> tuple[Elimination[Term], dict[int, Term]]:
        """Return the equations reduced to the root, and the chance of ending from each state when it was removed.

        If the passage `restarts`, its end is a transition to the start.
        """
        zero = self._algebra.zero
        transitions = {i: dict(row) for i, row in self._transitions.items()}
        if restarts:
            ended = dict.fromkeys(transitions, zero)
            for i, row in transitions.items():
                if self.ended[i]:
                    row[self.start] = row.get(self.start, zero) + self.ended[i]
        else:
            ended = {i: self.ended[i] for i in transitions}
        loops = {i: row.get(i, zero) for i, row in transitions.items()}
        totals = {i: self._total([*row.values(), ended[i]]) for i, row in transitions.items()}
        elimination = Elimination(transitions, [ended], loops)
        for state in elimination.order(root):
            by_sum = self._total([*elimination.transitions[state].values(), ended[state]])
            # Subtracting the returns may be shorter than adding up the exits.
            by_difference = totals[state] - loops[state]
            is_shorter = by_difference.value == by_sum.value and by_difference.size < by_sum.size
            elimination.remove(state, by_difference if is_shorter else by_sum)
        return elimination, ended

    def _visits(self, root: int) -> dict[int, Term]:
        """Return the mean number of periods in each state, per period in the root. A row in rates gives a mean time."""
        direct = dict.fromkeys(self.states, self._algebra.zero) | {root: self._algebra.one}
        return self._eliminated(root, True)[0].visits(direct)

    def gathered(self, root: int, column: Mapping[int, Term]) -> Term:
        """Return the sum of a column over the states, weighted by their visits between two visits to the root."""
        return self._total([self.visits(root)[i] * column[i] for i in self.states])

    def references(self) -> list[int]:
        """Return the states to try as the root, the most promising first: the initial state, then the last one."""
        ends = [x for x in (self.start, *self.states[-1:]) if x in self.states]
        return list(dict.fromkeys([*ends, *self.states]))

    def candidates(self, queries: Sequence[Query]) -> Iterator[Candidate]:
        """Yield the solutions, each with a term for each query. A passage has one query, its mean time."""
        time = self.column(None)
        above = [time] if self.is_passage else list(map(self.column, queries))
        below = {i: self.ended[i] for i in self.states} if self.is_passage else time
        for root in self.references():
            # A ratio of two sums over the visits.
            numerators = [self.gathered(root, column) for column in above]
            divisor = self.gathered(root, below)
            yield [numerator / divisor for numerator in numerators]
            if self.is_passage:
                yield [self.means(root)[self.start]]
                continue
            # The total time can also be written as the longest numerator of a fraction of time, plus the rest.
            if times := [k for k, query in enumerate(queries) if query.is_fraction_of_time]:
                longest = max(times, key=lambda k: numerators[k].size)
                rest = self.gathered(root, {i: time[i] - above[longest][i] for i in self.states})
                whole = self._algebra.total([(numerators[longest], 1), (rest, 1)])
                yield [self._algebra.product([(numerator, 1), (whole, -1)]) for numerator in numerators]
            # The same ratio in nested form, with each column carried through the elimination.
            elimination, _ = self._eliminated(root, True)
            divisor = elimination.forward_substituted(dict(below))[root]
            yield [elimination.forward_substituted(dict(column))[root] / divisor for column in above]

    def excursion(self, root: int) -> tuple[Term, Term]:
        """Return the chance that the passage ends before the root regenerates again, and the mean time until either.

        Both are multiplied by the root's weight.
        """
        elimination, ended = self._eliminated(root, False)
        return ended[root], elimination.forward_substituted(dict(self.column(None)))[root]

    def _means(self, root: int) -> dict[int, Term]:
        """Return the mean time of the passage from each state, by back substitution."""
        elimination, ended = self._eliminated(root, False)
        spent = elimination.forward_substituted(dict(self.column(None)))
        means = {root: spent[root] / ended[root]}
        for pivot in reversed(elimination.pivots):
            onward = [x / pivot.divisor * means[j] for j, x in elimination.transitions[pivot.state].items()]
            means[pivot.state] = self._total([spent[pivot.state] / pivot.divisor, *onward])
        return means
