"""Chooses the subexpressions that are printed on named lines of their own, and gives the cost of the printed form."""

from __future__ import annotations

from collections.abc import Collection

from derive.simplify.cost_model import NAME, SYMBOL
from derive.simplify.dag import ExpressionDag
from derive.simplify.terms import CALL, PRODUCT, Term

# A line with more symbols cannot be read at a glance.
_MAX_LINE_SYMBOLS = 22
# The most levels of fractions within fractions on one line.
_MAX_NESTING = 2
# A part with fewer symbols is not named to shorten a line.
_MIN_PART_SYMBOLS = 4


def named_values(dag: ExpressionDag, always: Collection[int]) -> list[Term]:
    """Return the forms that get a name, each after the forms that it uses.

    These are the results, the values in `always`, the values that are cheaper to name than to repeat, and the parts
    without which a line would be too long or too deeply nested.
    """
    named: set[int] = set()
    sizes: dict[int, int] = {}
    depths: dict[int, int] = {}

    def size(term: Term) -> int:
        return 1 if term.value in named else sizes.get(term.value, 1)

    def depth(term: Term) -> int:
        return 0 if term.value in named else depths.get(term.value, 0)

    def line_size(form: Term) -> int:
        return 1 + form.own_size + sum(size(item) - 1 for item, _ in form.items)

    order = dag.in_order()
    for form in order:
        value = form.value
        items = [item for item, _ in form.items]
        is_fraction = form.kind is PRODUCT and any(count < 0 and x.value > 1 for x, count in form.items)
        adds_a_level = is_fraction or form.kind is CALL
        if adds_a_level:
            named.update(item.value for item in items if depth(item) >= _MAX_NESTING)
        while (symbols := line_size(form)) > _MAX_LINE_SYMBOLS:
            longest = max(items, key=size)
            if size(longest) < _MIN_PART_SYMBOLS:
                break
            named.add(longest.value)
        sizes[value] = symbols

        inner_depth = max(map(depth, items))
        # A call counts as a level only if it has a fraction inside.
        is_deeper = is_fraction or (form.kind is CALL and inner_depth > 0)
        depths[value] = inner_depth + 1 if is_deeper else inner_depth

        cost_of_repeats = (dag.uses[value] - 1) * (symbols - 1) * SYMBOL
        is_worth_a_name = cost_of_repeats != 0 and cost_of_repeats >= dag.cost_model.prices.get(value, NAME)
        if value in always or value in dag.roots or is_worth_a_name:
            named.add(value)
    return [form for form in order if form.value in named]


def printed_cost(dag: ExpressionDag) -> int:
    """Return the cost of a DAG as it is printed.

    This adds the names that only keep a line short and shallow, and a penalty for each result that may be 0/0.
    """
    penalties: dict[int, int] = {}
    for form in dag.in_order():
        penalty = max(penalties.get(item.value, 0) for item, _ in form.items)
        for item, count in form.items:
            if count < 0 and form.kind is PRODUCT:
                penalty = max(penalty, dag.cost_model.divisor_penalty(item))
        penalties[form.value] = penalty
    forced_names = sum(map(dag.is_unshared, named_values(dag, ())))
    return dag.cost + NAME * forced_names + sum(penalties.get(root, 0) for root in dag.roots)
