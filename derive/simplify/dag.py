"""A directed acyclic graph (DAG) of formulas with shared subexpressions, which applies rewrites that lower its cost."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

from derive.digraphs import reachable
from derive.simplify.cost_model import NAME, SYMBOL, CostModel
from derive.simplify.terms import CALL, PRODUCT, SUM, Items, Kind, Term, unsigned

#: One step of the local search: new forms for some values of a DAG, to be adopted together.
Move: TypeAlias = Sequence[Term]
# A result starts with this count of uses, which is so high that it is never dropped or written out in place.
_RESULT_USES = 1000
# A result that other formulas use needs a second name, as a part. Each such use costs this much more.
_USE_OF_A_RESULT = 70


class ExpressionDag:
    """Several formulas (the *results*), with one form (way of writing) for each value that occurs in them.

    The items of a form only point to values: each item is written as its own entry in `forms` says. A value that is
    used more than once is *shared*, and is charged for a name. Numbers and leaves have no entry.
    """

    def __init__(self, results: Sequence[Term], cost_model: CostModel) -> None:
        self.results = results
        self.cost_model = cost_model
        self.algebra = results[0].algebra
        self.forms: dict[int, Term] = {}
        #: The reference count of each value in `forms`.
        self.uses: dict[int, int] = {}
        root_terms = {unsigned(x)[0].value: unsigned(x)[0] for x in results}
        #: The values of the results without their signs, as an ordered set.
        self.roots = dict.fromkeys(root_terms)
        change = _Change(self)
        for term in root_terms.values():
            change.add_reference(term)
            if term.items:
                change.add_uses(term.value, _RESULT_USES - 1)
        self.cost = 0
        self._commit(change)

    def form(self, term: Term) -> Term:
        """Return the form in which this DAG writes the value of a term."""
        return self.forms.get(term.value, term)

    def sharing_cost(self, term: Term, uses: int) -> int:
        """Return the cost of using a term so many times: the price of a name, unless repeating the term is cheaper."""
        if uses < 2:
            return 0
        if uses >= _RESULT_USES:
            return NAME if uses == _RESULT_USES else 2 * NAME + _USE_OF_A_RESULT * (uses - _RESULT_USES)
        price = self.cost_model.prices.get(term.value, NAME)
        if uses > 3 or term.own_size > 2 or any(item.items for item, _ in term.items):
            return price
        return min(price, (uses - 1) * term.own_size * SYMBOL)

    def is_unshared(self, term: Term) -> bool:
        """Tell whether the value of a term is used at most once, or is a number or a leaf."""
        return self.uses.get(term.value, 0) < 2

    def flat_items(self, term: Term, kind: Kind) -> Items:
        """Return the terms or the factors of a value, with the brackets of unshared items opened."""
        form = self.form(term)
        if form.kind is not kind:
            return [(form, 1)]
        flat: list[tuple[Term, int]] = []
        for item, count in form.items:
            inner = self.form(item)
            if inner.kind is kind and self.is_unshared(inner):
                flat += [(x, count * k) for x, k in self.flat_items(inner, kind)]
            else:
                flat.append((inner, count))
        return flat

    def unshared_factors(self, term: Term) -> Items:
        """Return the factors of a term. A shared term is not split, and is one factor."""
        return self.flat_items(term, PRODUCT) if self.is_unshared(term) else [(term, 1)]

    def in_order(self) -> list[Term]:
        """Return the forms in topological order: each form after the forms that it uses."""
        order = _topological_order(self.forms, self.roots)
        assert order is not None
        return order

    @cached_property
    def parents(self) -> dict[int, list[int]]:
        """For each value, the values whose forms have it as an item."""
        parents: dict[int, list[int]] = {}
        for value, form in self.forms.items():
            for item, _ in form.items:
                parents.setdefault(item.value, []).append(value)
        return parents

    def dependants(self, value: int) -> set[int]:
        """Return a value and all the values that are written with it. A new form of the value may use none of them."""
        return set(reachable([value], lambda x: self.parents.get(x, ())))

    def improve(self, moves: Iterable[Move]) -> list[int]:
        """Make the move that saves most without making a cycle. Return the values whose form or uses have changed."""
        changes = []
        for move in filter(self._adds_no_unknown, moves):
            change = _Change(self)
            for form in move:
                change.rewrite(form)
            self.algebra.work += 2 + len(change.uses)
            if change.cost < 0:
                changes.append(change)
        for change in sorted(changes, key=lambda change: change.cost):
            self.algebra.work += len(self.forms) // 2
            if _topological_order(self.forms | change.forms, [*change.rewritten, *self.roots]) is not None:
                touched = [x for x, uses in change.uses.items() if x in change.forms or uses != self.uses.get(x)]
                self._commit(change)
                return touched
        return []

    def _adds_no_unknown(self, move: Move) -> bool:
        """Tell whether each new form has only unknowns that the old form has.

        An unknown that cancels, such as a repair time in a mean time to failure, misleads and may even be infinite.
        """
        return not any(x.support & ~self.form(unsigned(x)[0]).support for x in move)

    def _commit(self, change: _Change) -> None:
        self.cost += change.cost
        self.__dict__.pop("parents", None)
        for value, uses in change.uses.items():
            if uses:
                self.uses[value] = uses
                if value in change.forms:
                    self.forms[value] = change.forms[value]
            elif value in self.uses:
                del self.uses[value], self.forms[value]

    def as_terms(self) -> list[Term]:
        """Return the results as terms whose items are the chosen forms, so that another DAG can start from them."""
        copies: dict[int, Term] = {}
        for form in self.in_order():
            items = [(copies.get(item.value, item), count) for item, count in form.items]
            copy = Term(self.algebra, form.kind, items, form.value, form.magnitude, form.own_size)
            copy.data = form.data
            if form.kind is CALL:
                copy.support |= form.support
            copies[form.value] = copy
        return [self.algebra.signed(copies.get(x.value, x), sign) for x, sign in map(unsigned, self.results)]


class _Change:
    """A trial change of a DAG: the forms and reference counts that would differ, and the difference in cost."""

    __slots__ = ("_cost_of", "_dag", "cost", "forms", "rewritten", "uses")

    def __init__(self, dag: ExpressionDag) -> None:
        self._dag = dag
        self._cost_of = dag.cost_model.cost
        self.cost = 0
        self.forms: dict[int, Term] = {}
        self.uses: dict[int, int] = {}
        self.rewritten: list[int] = []

    def _uses(self, value: int) -> int:
        return self.uses[value] if value in self.uses else self._dag.uses.get(value, 0)

    def add_uses(self, value: int, step: int) -> int:
        """Add to the reference count of a value, and return the new count."""
        before = self._uses(value)
        after = self.uses[value] = before + step
        if before > 1 or after > 1:
            dag = self._dag
            form = self.forms[value] if value in self.forms else dag.forms[value]
            self.cost += dag.sharing_cost(form, after) - dag.sharing_cost(form, before)
        return after

    def add_reference(self, term: Term) -> None:
        """Count one more use of a term's value. If the value is new to the DAG, the term becomes its form."""
        if not term.items:
            return
        if self._uses(term.value):
            self.add_uses(term.value, 1)
            return
        for item, _ in term.items:
            self.add_reference(item)
        if self._uses(term.value):
            # The term contains a shorter form of its own value, which is kept in its place.
            self.add_uses(term.value, 1)
            self._release_items(term)
        else:
            self.forms[term.value] = term
            self.uses[term.value] = 1
            self.cost += self._cost_of(term)

    def _release_items(self, form: Term) -> None:
        """Count one use fewer of each item of a form, and drop the values that are then unused."""
        for item, _ in form.items:
            value = item.value
            if item.items and self._uses(value) and not self.add_uses(value, -1):
                unused = self.forms[value] if value in self.forms else self._dag.forms[value]
                self.cost -= self._cost_of(unused)
                self._release_items(unused)

    def rewrite(self, form: Term) -> None:
        """Replace the form of a value, if the DAG uses that value."""
        form = unsigned(form)[0]
        uses = self._uses(form.value)
        if not uses or form.kind not in (SUM, PRODUCT, CALL):
            return
        dag = self._dag
        old = self.forms[form.value] if form.value in self.forms else dag.forms[form.value]
        self.forms[form.value] = form
        self.uses[form.value] = uses
        self.cost += self._cost_of(form) - self._cost_of(old)
        self.cost += dag.sharing_cost(form, uses) - dag.sharing_cost(old, uses)
        self.rewritten.append(form.value)
        for item, _ in form.items:
            self.add_reference(item)
        self._release_items(old)


def _topological_order(forms: Mapping[int, Term], starts: Iterable[int]) -> list[Term] | None:
    """Return the forms that some values need, each after the forms that it uses, or None if there is a cycle."""
    order = []
    is_done: dict[int, bool] = {}
    pending = [(value, False) for value in reversed(list(starts)) if value in forms]
    while pending:
        value, has_items_done = pending.pop()
        if has_items_done:
            is_done[value] = True
            order.append(forms[value])
        elif value not in is_done:
            is_done[value] = False
            pending.append((value, True))
            pending += [(item.value, False) for item, _ in reversed(forms[value].items) if item.items]
        elif not is_done[value]:
            return None
    return order
