"""Finds the graph nodes of the measures for generated code, the laws that they need, and their grouping in routines."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from derive import limits
from derive.errors import TooLargeError
from derive.graph.nodes import Node, ancestors
from derive.laws import General
from derive.model.measures import Question, When
from derive.planning.cost import GraphSize
from derive.solution import Solution
from derive.solvers.results import each_on_its_own

# Measures get a routine each, for speed, until that would repeat more operations than this.
_SHARED_ABOVE = 150


def require_scalar(solution: Solution, questions: Collection[Question], language: str) -> None:
    """Refuse questions that the scalar graph cannot answer in code of a tolerable length."""
    most = GraphSize(limits.CODE_OPERATIONS, limits.STATES_UNDER_A_CLOCK)
    # The estimate is only a lower bound, but it comes before the work.
    if cause := solution.planner.why_not_scalar(questions, f"{language} code", most):
        raise TooLargeError(f"{cause}; the Python module solves it")


def scalar_nodes(solution: Solution, language: str) -> dict[str, Node]:
    """Return the long-run measures in the scalar graph, for a language that has no other solver."""

    def nodes(questions: Mapping[str, Question]) -> dict[str, Node]:
        require_scalar(solution, questions.values(), language)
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


def split_passages(solution: Solution, nodes: Mapping[str, Node], when: When) -> list[dict[str, Node]]:
    """Return functions of time in groups, each of which is computed by one routine: the passages, and the others."""
    questions = solution.measures.questions(when)
    passages = {name: node for name, node in nodes.items() if when == "at" and questions[name].has_passage}
    others = {name: node for name, node in nodes.items() if name not in passages}
    return [group for group in (passages, others) if group]


def function_of_time(solution: Solution, measure: str, when: str) -> str:
    """Return what generated code prefers to call a measure at a time, or up to one."""
    return f"{measure}_{when}" if measure in solution.measures.written else measure
