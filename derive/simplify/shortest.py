"""Searches for a short form of several formulas: builds candidates, and improves the best within a budget of work.

Each formula is first searched alone. Their best forms are then joined and improved together,
and the winners are rebuilt from their exact fractions in their own named parts.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import cache
from typing import TypeAlias

from derive.simplify.cost_model import SYMBOL, CostModel
from derive.simplify.dag import ExpressionDag
from derive.simplify.fractions import expanded_forms
from derive.simplify.lines import printed_cost
from derive.simplify.local_search import LocalSearch, Neighbourhood
from derive.simplify.terms import CALL, SUM, Term, within

#: One way to write each of the formulas.
Candidate: TypeAlias = Sequence[Term]

# This many candidates are kept after each stage.
_BEAM_WIDTH = 4
# A candidate that is this many times as long as the best will not catch up.
_MAX_COST_RATIO = 1.6
# A sum of at most this many symbols is not offered to the next formula.
_SHORT_SUM = 4
# This many sums of one formula are offered to the next.
_SUMS_PASSED_ON = 4
# In symbols. To rebuild longer formulas from their fractions takes all the work that is left, and saves nothing.
_LONGEST_REBUILT = 120

# The share of the budget for searching the formulas one by one.
_ALONE_SHARE = 0.6
# The share of one formula's work that goes into building its candidates.
_CANDIDATES_SHARE = 0.5
# The share of the budget that may be spent by the end of the first joint search.
_JOINT_SHARE = 0.8
# The work allowed beyond the budget, to tidy the winner.
_EXTRA_FOR_WINNER = 8000


class Search:
    """A beam search for a short way to write some formulas together.

    `sums` are likely to recur. Each `work_limit` is a value of `Algebra.work` at which to stop.
    """

    def __init__(self, is_probability: Callable[[Term], bool], sums: Sequence[Term], cost_model: CostModel) -> None:
        self._is_probability = is_probability
        self._sums = list(sums)
        self._cost_model = cost_model
        self._local_search = cache(LocalSearch)

    def shortest(self, plain: Candidate, budget: int) -> ExpressionDag:
        """Return the cheapest DAG of some formulas that about `budget` units of work can find."""
        algebra = plain[0].algebra
        start = algebra.work
        work_limit = start + budget

        ranked = []
        for done, formula in enumerate(plain):
            share = (start + budget * _ALONE_SHARE - algebra.work) / (len(plain) - done)
            ranked.append(self._search_alone(formula, share))
            self._sums += _long_sums(ranked[-1][0])

        joint = list(map(self._dag, itertools.islice(_combinations(ranked), _BEAM_WIDTH**2)))
        best = self._improve(joint, start + int(budget * _JOINT_SHARE), Neighbourhood.RESCALING)

        rebuilt: list[ExpressionDag] = []
        for dag in best[:2]:
            if dag.cost <= _LONGEST_REBUILT * SYMBOL:
                rebuilt += self._rebuild(dag, work_limit)
        best = self._improve([*best, *rebuilt], work_limit, Neighbourhood.RESCALING)

        # Even if the budget is spent, the winner gets some work to open its brackets and to reuse its named parts.
        last_limit = max(work_limit, algebra.work + _EXTRA_FOR_WINNER)
        return self._improve(best[:1], last_limit, Neighbourhood.RECOGNISING)[0]

    def _search_alone(self, formula: Term, budget: float) -> list[Term]:
        """Return the best forms of one formula alone, the cheapest first."""
        start = formula.algebra.work
        from_fraction = self._from_fraction(formula, int(start + budget * _CANDIDATES_SHARE))
        forms = [formula, *_until(int(start + budget * _CANDIDATES_SHARE / 2), from_fraction)]
        dags = self._improve((self._dag([form]) for form in forms), int(start + budget), Neighbourhood.RECOGNISING)
        return [dag.as_terms()[0] for dag in dags]

    def _improve(self, dags: Iterable[ExpressionDag], work_limit: int, widest: Neighbourhood) -> list[ExpressionDag]:
        """Run the local search on the promising DAGs, the cheapest first, and return the best few."""
        promising = _promising(dags)
        for dag in promising:
            self._local_search(dag).run(work_limit, widest)
        return _promising(promising)[:_BEAM_WIDTH]

    def _rebuild(self, dag: ExpressionDag, work_limit: int) -> Iterator[ExpressionDag]:
        """Yield DAGs in which a formula is rebuilt from its fraction, with the simplest named parts as unknowns."""
        results = dag.as_terms()
        heights = _heights_of_parts(dag)
        for max_height in sorted(set(heights.values()) & {1, 2}):
            parts = {value for value, height in heights.items() if height <= max_height}
            for k, result in enumerate(results):
                if dag.algebra.work < work_limit:
                    for form in _until(work_limit, self._from_fraction(result, work_limit, parts)):
                        yield self._dag([*results[:k], form, *results[k + 1 :]])

    def _dag(self, candidate: Candidate) -> ExpressionDag:
        """Return the DAG of a candidate, and count the work of building it."""
        algebra = candidate[0].algebra
        work_before = algebra.work
        dag = ExpressionDag(candidate, self._cost_model)
        # This charge replaces any work that the cost model has counted meanwhile.
        algebra.work = work_before + 2 * len(dag.forms)
        return dag

    def _from_fraction(self, term: Term, work_limit: int, parts: Collection[int] = ()) -> Iterator[Term]:
        return expanded_forms(term, self._is_probability, self._sums, parts, work_limit)


def _until(work_limit: int, forms: Iterable[Term]) -> Iterator[Term]:
    """Yield forms until the algebra's work is beyond the limit. The first form is always yielded."""
    for form in forms:
        yield form
        if form.algebra.work > work_limit:
            return


def _heights_of_parts(dag: ExpressionDag) -> dict[int, int]:
    """Return the height of each shared value that is not a result: 1 if it uses no other such value, 0 for a call."""
    heights: dict[int, int] = {}
    for form in dag.in_order():
        if form.kind is CALL:
            heights[form.value] = 0
        else:
            below = max(heights.get(item.value, 0) for item, _ in form.items)
            heights[form.value] = below if dag.is_unshared(form) else below + 1
    return {value: height for value, height in heights.items() if dag.uses[value] > 1 and value not in dag.roots}


def _long_sums(form: Term) -> list[Term]:
    """Return the longest sums in one formula, which the next may contain too."""
    sums = {x.value: x for x in within([form]) if x.kind is SUM and x.size > _SHORT_SUM}
    return sorted(sums.values(), key=lambda term: -term.size)[:_SUMS_PASSED_ON]


def _promising(dags: Iterable[ExpressionDag]) -> list[ExpressionDag]:
    """Return the distinct DAGs that are not much longer than the best, by rising printed cost."""
    by_cost = sorted(dags, key=lambda dag: dag.cost)
    # Two DAGs of the same cost are most likely the same.
    distinct: dict[int, ExpressionDag] = {}
    for dag in by_cost:
        if dag.cost <= _MAX_COST_RATIO * by_cost[0].cost:
            distinct.setdefault(dag.cost, dag)
    return sorted(distinct.values(), key=printed_cost) if len(distinct) > 1 else list(distinct.values())


def _combinations(ranked: Sequence[Sequence[Term]]) -> Iterator[Candidate]:
    """Yield combinations of one form of each formula: first the best of each, then with one or two others."""
    for runners_up in range(3):
        for places in itertools.combinations(range(len(ranked)), runners_up):
            choices = (candidates[1:] if k in places else candidates[:1] for k, candidates in enumerate(ranked))
            yield from itertools.product(*choices)
