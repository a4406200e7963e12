"""The numeric value of a composite query, from the values of its submodels' measures."""

from __future__ import annotations

from collections.abc import Callable

from derive.algebra.atoms import Expr
from derive.graph.calculus import substitute
from derive.graph.nodes import Node
from derive.graph.quadrature import integrate
from derive.model.decomposition import SubmodelMeasure
from derive.model.measures import Question, When
from derive.model.queries import Query
from derive.planning.planner import Planner
from derive.solvers.scalar.expectations import Expectations


def combined_node(
    query: Query, when: When, planner: Planner, expectations: Expectations, solve: Callable[[Planner, Question], Node]
) -> Node:
    """Return the node of a composite query. `solve` gives the node of a question about a submodel."""
    (split,) = planner.plan(Question(query, when)).splits
    if split.refusal:
        raise split.refusal
    graph = expectations.graph
    time = expectations.parameter("t")
    combination = planner.model.decomposition.combination_of(query)

    def leaf(part: Expr) -> Node:
        if not isinstance(part, SubmodelMeasure):
            return expectations.translate(part)
        node = solve(*planner.delegated(part, when))
        return substitute([node], {time: expectations.translate(part.time)})[0] if part.is_timed else node

    value = combination.value(leaf)
    if combination.infinite_with is not None:
        value = graph.where(graph.less(leaf(combination.infinite_with), graph.infinity), value, graph.infinity)
    if query.is_fraction_of_time:
        value = graph.minimum(value, graph.one)
    if when != "average":
        return value
    return integrate(lambda u, _: substitute([value], {time: u * time}), graph.zero, graph.one, ())[0]
