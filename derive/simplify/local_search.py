"""Shortens a DAG of formulas by local search: tries rewrites (*moves*) until none lowers the cost, or a budget ends.

This is variable neighbourhood descent. The costly kinds of move wait until the cheap kinds have nothing left to do,
and each saving sends the search back to the cheapest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from typing import TypeAlias

from derive.simplify.dag import ExpressionDag, Move
from derive.simplify.recognition import Recogniser
from derive.simplify.rewrites import Rewriter
from derive.simplify.terms import CALL, Term

#: A function that yields the moves of one kind for a form.
_Rule: TypeAlias = Callable[[Term], Iterator[Move]]


class Neighbourhood(IntEnum):
    """The kinds of move, from the cheapest to the most costly."""

    #: Open brackets, share common items, and take out common factors.
    REGROUPING = 0
    #: Write a value with other values that the DAG already has.
    RECOGNISING = 1
    #: Move a factor into a sum, or out of it, wherever the sum is used.
    RESCALING = 2


class LocalSearch:
    """Improves one DAG in place, and can be resumed."""

    def __init__(self, dag: ExpressionDag) -> None:
        self._dag = dag
        self._recogniser = Recogniser(dag)
        rewriter = Rewriter(dag)
        #: For each neighbourhood, and each of its rules, the values where the rule has been tried since
        #: anything near them changed.
        self._tried: list[dict[_Rule, set[int]]] = [
            {rewriter.open_brackets: set(), rewriter.share_items: set(), rewriter.regroup: set()},
            {self._recogniser.recognise: set()},
            {rewriter.rescale: set()},
        ]

    def run(self, work_limit: int, widest: Neighbourhood) -> None:
        """Make moves up to the `widest` kind, until none saves anything or the algebra's work reaches the limit."""
        neighbourhood = 0
        while neighbourhood <= widest and self._dag.algebra.work < work_limit:
            cost_before = self._dag.cost
            if neighbourhood == Neighbourhood.RECOGNISING:
                self._recogniser.refresh()
            self._apply_rules(self._tried[neighbourhood], work_limit)
            neighbourhood = 0 if self._dag.cost < cost_before else neighbourhood + 1

    def _apply_rules(self, rules: Mapping[_Rule, set[int]], work_limit: int) -> None:
        """Try each rule once on each sum and product where it has not been tried."""
        dag = self._dag
        dag.algebra.work += len(dag.forms)
        for value in [form.value for form in dag.in_order() if form.kind is not CALL]:
            for rule, tried in rules.items():
                if value in dag.forms and value not in tried and dag.algebra.work < work_limit:
                    tried.add(value)
                    self._retry_near(dag.improve(rule(dag.forms[value])))

    def _retry_near(self, changed: list[int]) -> None:
        """Let every rule be tried again on the changed values, their parents, their grandparents and their items."""
        if not changed:
            return
        parents = self._dag.parents
        forms = self._dag.forms
        near = {*changed, *(x for value in changed for x in parents.get(value, ()))}
        near |= {x for value in near for x in parents.get(value, ())}
        near |= {item.value for value in changed if value in forms for item, _ in forms[value].items}
        for rules in self._tried:
            for tried in rules.values():
                tried.difference_update(near)
