"""Searches for a short form of several formulas: builds candidates, and improves the best within a budget of work.

Each group of results is first searched alone. The best candidates of the groups are then joined and improved together,
and the winners are rebuilt from their exact fractions in their own named parts.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import TypeAlias

from derive.simplify.coordinates import Coordinates, PolynomialFraction, Substitution, TooLongError
from derive.simplify.cost_model import SYMBOL, CostModel
from derive.simplify.dag import ExpressionDag
from derive.simplify.lines import printed_cost
from derive.simplify.local_search import LocalSearch, Neighbourhood
from derive.simplify.splitting import Splitter
from derive.simplify.terms import CALL, LEAF, PRODUCT, SUM, Term, factors_in, flattened, unsigned, within

#: One way to write each result of a group.
Candidate: TypeAlias = Sequence[Term]

# Formulas with more unknowns are not multiplied out.
_MAX_UNKNOWNS = 24
# This many results are tried as the base, of which the other results are multiples.
_BASES_TRIED = 2
# This many candidates are kept after each stage.
_BEAM_WIDTH = 4
# A candidate that is this many times as long as the best will not catch up.
_MAX_COST_RATIO = 1.6
# A sum of at most this many symbols is not offered to the next group.
_SHORT_SUM = 4
# This many sums of one group are offered to the next.
_SUMS_PASSED_ON = 4
# In symbols. To rebuild longer formulas from their fractions takes all the work that is left, and saves nothing.
_LONGEST_REBUILT = 120

# The share of the budget for searching the groups one by one.
_GROUPS_SHARE = 0.6
# The share of one group's work that goes into building its candidates.
_CANDIDATES_SHARE = 0.5
# The share of the budget that may be spent by the end of the first joint search.
_JOINT_SHARE = 0.8
# The work allowed beyond a limit, to complete a candidate from its fraction.
_EXTRA_FOR_SPLITTING = 3000
# The work allowed beyond the budget, to tidy the winner.
_EXTRA_FOR_WINNER = 8000


@dataclass(frozen=True)
class Group:
    """Results that come from the same equations, with the candidates that the search starts from."""

    #: The results as the elimination of states gives them, without simplification.
    plain: Candidate
    #: The results as they were last written.
    earlier: Candidate
    #: Other ways to write the results, which may be built lazily.
    candidates: Iterable[Candidate] = ()
    #: Gives the results multiplied out by another method, for when `plain` is too long to multiply out.
    fractions: Callable[[], Candidate] = tuple


class Search:
    """A beam search for a short way to write some formulas together.

    `sums` are likely to recur, as exit rates do. `meaningful_parts` may be brought in where they shorten a formula.
    Each `work_limit` is a value of `Algebra.work` at which to stop.
    """

    def __init__(
        self,
        is_probability: Callable[[Term], bool],
        sums: Sequence[Term],
        cost_model: CostModel,
        meaningful_parts: Sequence[Term] = (),
    ) -> None:
        self._is_probability = is_probability
        self._sums = list(sums)
        self._cost_model = cost_model
        self._local_search = cache(lambda dag: LocalSearch(dag, meaningful_parts))

    def simplified(self, term: Term) -> Term:
        """Return a small term rebuilt from its exact fraction if that makes it shorter, and otherwise the term."""
        (rebuilt,) = next(self._from_fractions([term], term.algebra.work), [term])
        return rebuilt if rebuilt.size < term.size else term

    def shortest(self, groups: Sequence[Group], budget: int) -> ExpressionDag:
        """Return the cheapest DAG of the results of all the groups that about `budget` units of work can find."""
        algebra = groups[0].plain[0].algebra
        start = algebra.work
        work_limit = start + budget

        ranked = []
        for done, group in enumerate(groups):
            share = (start + budget * _GROUPS_SHARE - algebra.work) / (len(groups) - done)
            ranked.append(self._search_group(group, share))
            self._sums += _long_sums(ranked[-1][0])

        joint = list(map(self._dag, itertools.islice(_combinations(ranked), _BEAM_WIDTH**2)))
        best = self._improve(joint, start + int(budget * _JOINT_SHARE), Neighbourhood.INTRODUCING)

        group_sizes = [len(group.plain) for group in groups]
        rebuilt: list[ExpressionDag] = []
        for dag in best[:2]:
            if dag.cost <= _LONGEST_REBUILT * SYMBOL:
                rebuilt += self._rebuild(dag, group_sizes, work_limit)
        best = self._improve([*best, *rebuilt], work_limit, Neighbourhood.INTRODUCING)

        # Even if the budget is spent, the winner gets some work to open its brackets and to reuse its named parts.
        last_limit = max(work_limit, algebra.work + _EXTRA_FOR_WINNER)
        return self._improve(best[:1], last_limit, Neighbourhood.RECOGNISING)[0]

    def _search_group(self, group: Group, budget: float) -> list[Candidate]:
        """Return the best candidates of one group alone, the cheapest first."""
        start = group.plain[0].algebra.work
        dags = self._candidates(group, int(start + budget * _CANDIDATES_SHARE))
        return [dag.as_terms() for dag in self._improve(dags, int(start + budget), Neighbourhood.RECOGNISING)]

    def _candidates(self, group: Group, work_limit: int) -> list[ExpressionDag]:
        """Return the DAGs that the search of one group starts from.

        A candidate that relies on probabilities summing to 1 is left out if that does not hold identically.
        """
        halfway = (group.plain[0].algebra.work + work_limit) // 2
        from_fractions = list(_until(halfway, self._from_fractions(group.plain, work_limit)))
        if not from_fractions:
            from_fractions = list(_until(halfway, self._from_fractions(group.fractions(), work_limit)))
        candidates = [group.earlier, group.plain, *from_fractions]
        with contextlib.suppress(ZeroDivisionError):
            candidates.extend(_until(work_limit, group.candidates))
        values = [term.value for term in group.plain]
        return [self._dag(candidate) for candidate in candidates if [term.value for term in candidate] == values]

    def _improve(self, dags: Iterable[ExpressionDag], work_limit: int, widest: Neighbourhood) -> list[ExpressionDag]:
        """Run the local search on the promising DAGs, the cheapest first, and return the best few."""
        promising = _promising(dags)
        for dag in promising:
            self._local_search(dag).run(work_limit, widest)
        return _promising(promising)[:_BEAM_WIDTH]

    def _rebuild(self, dag: ExpressionDag, group_sizes: Sequence[int], work_limit: int) -> Iterator[ExpressionDag]:
        """Yield DAGs in which a group is rebuilt from its fractions, with the simplest named parts as unknowns."""
        algebra = dag.algebra
        results = dag.as_terms()
        heights = _heights_of_parts(dag)
        ends = itertools.accumulate(group_sizes)
        spans = [slice(end - size, end) for end, size in zip(ends, group_sizes, strict=True)]
        for max_height in sorted(set(heights.values()) & {1, 2}):
            parts = {value for value, height in heights.items() if height <= max_height}
            for span in spans:
                if algebra.work < work_limit:
                    for candidate in _until(work_limit, self._from_fractions(results[span], work_limit, parts)):
                        yield self._dag([*results[: span.start], *candidate, *results[span.stop :]])
            # The reciprocal of a named ratio may give shorter formulas. All the groups must then use the reciprocal.
            ratios = {value for value in parts if _is_ratio(dag.forms[value])}
            if max_height == 1 and ratios and algebra.work < work_limit:
                inverted: list[Term] = []
                for span in spans:
                    candidates = list(self._from_fractions(results[span], work_limit, parts, ratios))
                    inverted += min(candidates or [results[span]], key=lambda candidate: self._dag(candidate).cost)
                yield self._dag(inverted)

    def _dag(self, candidate: Candidate) -> ExpressionDag:
        """Return the DAG of a candidate, and count the work of building it."""
        algebra = candidate[0].algebra
        work_before = algebra.work
        dag = ExpressionDag(candidate, self._cost_model)
        # This charge replaces any work that the cost model has counted meanwhile.
        algebra.work = work_before + 2 * len(dag.forms)
        return dag

    def _from_fractions(
        self, terms: Candidate, work_limit: int, parts: Collection[int] = (), inverted: Collection[int] = ()
    ) -> Iterator[Candidate]:
        """Yield candidates built from the exact fractions of some terms, in the variables with fewest monomials first.

        The values in `parts` count as unknowns. For the values in `inverted`, the variable is the reciprocal.
        """

        def is_unknown(term: Term) -> bool:
            return term.kind in (LEAF, CALL) or term.value in parts

        unknowns = list({x.value: x for x in within(terms, is_unknown) if is_unknown(x)}.values())
        if not 0 < len(unknowns) <= _MAX_UNKNOWNS:
            return
        probabilities = [k for k, x in enumerate(unknowns) if self._is_probability(x)]
        reciprocals = {k: Substitution.RECIPROCAL for k, x in enumerate(unknowns) if x.value in inverted}
        coordinates = Coordinates(unknowns, probabilities, reciprocals)
        try:
            fractions = list(map(coordinates.fraction, terms))
        except TooLongError:
            return
        choices = [] if parts else list(coordinates.changes_of_variables(fractions))
        choices.append((coordinates, fractions))
        choices.sort(key=lambda choice: sum(len(polynomial) for fraction in choice[1] for polynomial in fraction))
        streams = [
            _split_fractions(Splitter(variables, work_limit + _EXTRA_FOR_SPLITTING), in_variables, self._sums)
            for variables, in_variables in choices
        ]
        yield from _round_robin(streams)


def _until(work_limit: int, candidates: Iterable[Candidate]) -> Iterator[Candidate]:
    """Yield candidates until the algebra's work is beyond the limit. The first candidate is always yielded."""
    for candidate in candidates:
        yield candidate
        if candidate[0].algebra.work > work_limit:
            return


def _round_robin(streams: list[Iterator[Candidate]]) -> Iterator[Candidate]:
    """Yield one candidate from each stream in turn, until all are exhausted. The list serves as the queue."""
    for stream in streams:
        candidate = next(stream, None)
        if candidate is not None:
            streams.append(stream)
            yield candidate


def _is_ratio(form: Term) -> bool:
    return form.kind is PRODUCT and min(k for _, k in form.items) < 0 < max(k for _, k in form.items)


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


def _long_sums(candidate: Candidate) -> list[Term]:
    """Return the longest sums in one group's results, which the next group may contain too."""
    sums = {x.value: x for x in within(candidate) if x.kind is SUM and x.size > _SHORT_SUM}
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


def _combinations(ranked: Sequence[Sequence[Candidate]]) -> Iterator[Candidate]:
    """Yield combinations of one candidate from each group: first the best of each, then with one or two others."""
    for runners_up in range(3):
        for places in itertools.combinations(range(len(ranked)), runners_up):
            choices = (candidates[1:] if k in places else candidates[:1] for k, candidates in enumerate(ranked))
            for candidates in itertools.product(*choices):
                yield [term for candidate in candidates for term in candidate]


def _split_fractions(
    splitter: Splitter, fractions: Sequence[PolynomialFraction], sums: Sequence[Term]
) -> Iterator[Candidate]:
    """Yield candidates for some fractions: as multiples of one of them (the base), or over a common denominator."""
    for total in sums:
        with contextlib.suppress(TooLongError):
            splitter.add_known(total)
    nonzero = [k for k, (numerator, _) in enumerate(fractions) if not numerator.is_zero()]
    ratio_lengths: dict[tuple[int, int], float] = {}
    for j, k in itertools.combinations(nonzero, 2):
        ratio_lengths[j, k] = ratio_lengths[k, j] = splitter.estimated_length(*_ratio(fractions[j], fractions[k]))
    lengths = {k: splitter.estimated_length(*fractions[k]) for k in nonzero}
    bases = sorted(nonzero, key=lambda j: lengths[j] + sum(ratio_lengths.get((k, j), 0) for k in nonzero))
    with contextlib.suppress(TooLongError, ZeroDivisionError):
        for rank, base in enumerate(bases[:_BASES_TRIED]):
            multiples = [k for k in nonzero if k != base and ratio_lengths[k, base] < lengths[k]]
            yield _as_multiples(splitter, fractions, base, multiples)
            if rank == 0 and len(nonzero) > 1:
                yield _over_common_denominator(splitter, fractions)


def _ratio(first: PolynomialFraction, second: PolynomialFraction) -> PolynomialFraction:
    """Return the first fraction divided by the second, in lowest terms."""
    numerator = first[0] * second[1]
    denominator = first[1] * second[0]
    common = numerator.gcd(denominator)
    return numerator / common, denominator / common


def _as_multiples(
    splitter: Splitter, fractions: Sequence[PolynomialFraction], base: int, multiples: Sequence[int]
) -> Candidate:
    """Write the fractions at the positions in `multiples` as a ratio times the base, and the others by themselves."""
    ratios = {k: splitter.term(*_ratio(fractions[k], fractions[base])) for k in multiples}
    for ratio in ratios.values():
        for factor, _ in factors_in(unsigned(ratio)[0]):
            if factor.kind is SUM:
                splitter.add_known(factor)
    terms = {k: splitter.term(*fractions[k]) for k in (base, *range(len(fractions))) if k not in ratios}
    algebra = terms[base].algebra
    for k, ratio in ratios.items():
        terms[k] = algebra.product(flattened([(ratio, 1), (terms[base], 1)], PRODUCT))
    return [terms[k] for k in range(len(fractions))]


def _over_common_denominator(splitter: Splitter, fractions: Sequence[PolynomialFraction]) -> Candidate:
    """Write each fraction, or else its complement, over the common denominator.

    The numerators are written first, so that the denominator can be made of them.
    """
    common = reduce(lambda a, b: a * (b / a.gcd(b)), (denominator for _, denominator in fractions))
    unit = common / common
    numerators = []
    for numerator, denominator in fractions:
        expanded = numerator * (common / denominator)
        is_complement = 0 < len(common - expanded) < len(expanded) - 1
        term = splitter.term(common - expanded if is_complement else expanded, unit)
        splitter.add_known(term)
        numerators.append((term, is_complement))
    divisor = splitter.term(common, unit)
    algebra = divisor.algebra
    shares = [(algebra.multiplied([(term, 1), (divisor, -1)]), is_complement) for term, is_complement in numerators]
    return [algebra.total([(algebra.one, 1), (x, -1)]) if is_complement else x for x, is_complement in shares]
