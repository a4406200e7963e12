"""Finds the graph nodes of the measures for generated code, the laws that they need, and their grouping in routines."""

from __future__ import annotations

from collections.abc import Mapping

from derive import limits
from derive.errors import TooLargeError
from derive.graph.nodes import Node, ancestors
from derive.laws import General
from derive.model.measures import Question
from derive.planning.cost import GraphSize
from derive.solution import Solution
from derive.solvers.results import each_on_its_own

# Measures get a routine each, for speed, until that would repeat more operations than this.
_SHARED_ABOVE = 150


def scalar_nodes(solution: Solution, language: str) -> dict[str, Node]:
    """Return the long-run measures in the scalar graph, for a language that has no other solver."""
    most = GraphSize(limits.CODE_OPERATIONS, limits.STATES_UNDER_A_CLOCK)

    def nodes(questions: Mapping[str, Question]) -> dict[str, Node]:
        # The estimate is only a lower bound, but it comes before the work.
        if cause := solution.planner.why_not_scalar(questions.values(), f"{language} code", most):
            raise TooLargeError(f"{cause}; the Python module solves it")
        return {name: solution.numbers.dispatcher.program.node(question) for name, question in questions.items()}

    return each_on_its_own(solution.measures.questions(), nodes)[0]


def general_clocks(solution: Solution, nodes: Mapping[str, Node]) -> list[str]:
    """Return the clocks whose laws the caller must supply."""
    used = {node.data[1] for node in ancestors(nodes.values()) if node.op == "input" and node.data[0] == "law"}
    return [name for name, clock in solution.model.clocks.items() if isinstance(clock.law, General) and name in used]


def measure_groups(solution: Solution, nodes: Mapping[str, Node]) -> list[dict[str, Node]]:
    """Return the measures in groups, each of which is computed by one routine."""
    if "availability" not in nodes or len(ancestors([nodes["availability"]])) <= _SHARED_ABOVE:
        return [{name: node} for name, node in nodes.items()]
    # Passages and derivatives have much work of their own, which the others should not wait for.
    questions = solution.measures.questions()
    separate = [name for name in nodes if questions[name].has_passage or questions[name].has_derivative]
    shared = {name: node for name, node in nodes.items() if name not in separate}
    return [*({name: nodes[name]} for name in separate), shared]
