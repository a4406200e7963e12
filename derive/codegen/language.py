"""Prints routines of the graph as statements: the base class of the Python, C and MATLAB printers.

The text that generated code quotes from a model is made here too: definitions of measures, descriptions and defaults.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

from derive.algebra.conditions import TOLERANCE, Condition
from derive.errors import printable
from derive.graph.nodes import BINDERS, NEGLIGIBLE, SOLVERS, Node
from derive.graph.routine import Routine
from derive.model.records import STATUSES, Caption, Parameter
from derive.solution import Solution
from derive.solvers.scalar.evaluator import checked_schedule

# The precedence of an expression, which decides where it needs brackets.
_LOWEST = 0
_SUM = 1
_PRODUCT = 2
POWER = 3
ATOM = 4
#: An expression, with its precedence.
Text: TypeAlias = tuple[str, int]
# A longer expression gets a variable, so that lines fit a screen.
_LONGEST_EXPRESSION = 70
_LINE_WIDTH = 104
# Only a routine with more steps reuses variables. A short one reads better if no variable changes its meaning.
_REUSED_ABOVE = 200
# A measure may list thousands of states.
_LONGEST_DEFINITION = 300
# What the function that an operation calls is named. The others are integrands.
_BODY_NAMES = {"invert": "transform", "defer": "weights"}
# A variable is named after its operation, or else is a "value".
_STEMS = {
    "add": "sum",
    **dict.fromkeys(["subtract", "gap"], "difference"),
    "multiply": "product",
    "divide": "ratio",
    "abs": "size",
    "power": "power",
    **dict.fromkeys(["exp", "expm1"], "exponential"),
    "convolve": "convolution",
    **dict.fromkeys(["less", "at_most"], "is_less"),
    "negligible": "is_closed",
    "where": "choice",
    **dict.fromkeys(["integrate", "trapezoid"], "integrals"),
    "propagate": "probabilities",
    "tabulate": "table",
    "laplace": "transforms",
    "invert": "inverses",
    "defer": "weights",
    **dict.fromkeys(SOLVERS, "solution"),
}
#: Matches the name of each variable of a routine.
VARIABLE = re.compile(rf"({'|'.join(_STEMS.values())}|value|outer)\d+|variable")
# The operations that have several results.
_WITH_SEVERAL_RESULTS = BINDERS | SOLVERS | {"propagate"}


def variable_stem(node: Node) -> str:
    """Return the word that a node's variable is named by, before its number."""
    return _STEMS.get(node.op, "value")


def indented(lines: Iterable[str], indent: str) -> str:
    """Return some lines of code as one text, with an indent before each that is not empty."""
    return "".join(f"{indent}{line}\n" if line else "\n" for line in lines)


def one_line(text: str) -> str:
    """Return a user's text as one line of printable characters."""
    return " ".join(printable(text).split())


def filled(items: Iterable[str], separator: str, indent: str, ending: str = "") -> str:
    """Join items in lines that fit a screen. Each line but the first has an indent, and each but the last an ending."""
    before, _, after = separator.partition(" ")
    lines: list[str] = []
    for item in items:
        if lines and len(indent + lines[-1] + separator + item) <= _LINE_WIDTH:
            lines[-1] += separator + item
        else:
            lines.append(after + item if lines else item)
    return f"{before}{ending}\n{indent}".join(lines)


def definition_text(solution: Solution, measure: str) -> str:
    """Return a measure's definition. In a long one, a status stands for all its states."""
    model = solution.model
    text = one_line(model.declared.spellings.get(measure, "")) or solution.plain(model.measures[measure])
    if len(text) > _LONGEST_DEFINITION:
        for statuses in (*([status] for status in STATUSES), ["down", "failed"]):
            if names := ", ".join(name for name, state in model.states.items() if state.status in statuses):
                text = text.replace(f"({names})", f"({', '.join(statuses)})")
    return text if len(text) <= _LONGEST_DEFINITION else text[:_LONGEST_DEFINITION].rsplit(" ", 1)[0] + " ..."


def measure_comment(solution: Solution, measure: str) -> str:
    """Return a measure's definition for a comment, with the user's description of the measure."""
    about = one_line(solution.model.captions.get(measure, Caption()).about)
    definition = definition_text(solution, measure)
    return f"{definition} ({about})" if about else definition


def default_value(parameter: Parameter, missing: str) -> str:
    """Return a parameter's value as a literal, or the text `missing` if it has no value."""
    return missing if parameter.value is None else repr(float(parameter.value))


def _literal(number: float) -> str:
    """Return a float as text. A large round number, such as 1e+15, has an exponent."""
    short = f"{number:g}"
    return short if "e" in short and float(short) == number else repr(number)


@dataclass(frozen=True)
class Listing:
    """A routine as text: statements that assign `variables`, and an expression for each output."""

    name: str
    inputs: Sequence[str]
    statements: Sequence[str]
    variables: Sequence[str]
    outputs: Sequence[str]


class Language:
    """Prints routines in one programming language, whose syntax a subclass gives."""

    operators: ClassVar[Mapping[str, str]] = {"add": " + ", "subtract": " - ", "multiply": " * ", "divide": " / "}
    #: A format string for each other operation, which gets its operands in order.
    functions: ClassVar[Mapping[str, str]]
    #: The name of an integrand's own variable, which the templates of C and MATLAB spell too.
    bound_variable: ClassVar[str] = "vy"
    #: A format string for a whole power, if the language has a sign for it.
    power: ClassVar[str] = ""
    #: Whether the language reads a < b < c as two comparisons.
    chains_comparisons: ClassVar[bool] = False
    #: A format string for one of several results.
    item: ClassVar[str] = "{}[{}]"
    first_index: ClassVar[int] = 0
    #: Format strings for the absolute value, and for the remainder of a division by 1.
    absolute: ClassVar[str] = "abs({})"
    remainder: ClassVar[str]
    #: Format strings for a user's copy of an earlier runtime template, which lacks the functions of these operations.
    fallbacks: ClassVar[Mapping[str, str]] = {}

    def __init__(self, runtime: str = "") -> None:
        """`runtime` is the text of the template with the language's helper functions, if it has one."""
        #: In the runtime of the first release, `integrate` takes no argument `paired`.
        self.has_first_runtime = bool(runtime) and "derive_gap" not in runtime
        self._spellings = dict(self.functions)
        if runtime:
            for op, fallback in self.fallbacks.items():
                if any(name not in runtime for name in re.findall(r"derive_\w+", self.functions[op])):
                    self._spellings[op] = fallback
        #: The integrands and other functions that the printed routines call, innermost first.
        self.bodies: list[Listing] = []
        #: The operations that have been printed.
        self.used: set[str] = set()
        self._body_names: dict[Node, str] = {}

    def input(self, node: Node) -> str:
        """Return the expression for a parameter or a law that the caller gives."""
        raise NotImplementedError

    def captured(self, node: Node, position: int) -> str:
        """Return the expression by which an integrand reads a value from the routine around it."""
        return self.input(node) if node.op == "input" else f"outer{position + 1}"

    def assign(self, variable: str, expression: str) -> str:
        raise NotImplementedError

    def assign_results(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        """Return the statement for a step with several results."""
        raise NotImplementedError

    def body_name(self, step: Node, routine: Routine) -> str:
        """Return the name of the function that a step calls. The first call adds that function to `bodies`."""
        if step not in self._body_names:
            body = routine.bodies[step]
            inputs = [self.bound_variable, *(self.captured(node, k) for k, node in enumerate(body.inputs[1:]))]
            listing = self.listing("", body, inputs)
            self._body_names[step] = f"{_BODY_NAMES.get(step.op, 'integrand')}{len(self.bodies) + 1}"
            self.bodies.append(replace(listing, name=self._body_names[step]))
        return self._body_names[step]

    def integration_flags(self, integral: Node) -> str:
        """Return the last arguments of the runtime's `integrate`."""
        outermost = f"{int(not integral.scope)}"
        return outermost if self.has_first_runtime else f"{outermost}, {int(integral.data.paired)}"

    def listing_of_nodes(self, name: str, nodes: Sequence[Node]) -> tuple[Listing, Routine]:
        """Schedule the computation of some nodes, and return it as text and as a routine."""
        routine = checked_schedule(nodes)
        return self.listing(name, routine, [self.input(node) for node in routine.inputs]), routine

    def checks(self, solution: Solution, name: str, operand: str, string: Callable[[str], str]) -> dict[str, object]:
        """Return a template's `checks`, which compute the values in the model's conditions, and `tests` of those.

        `operand` is a format string that goes around each value, and `string` spells a message.
        """
        conditions = solution.numbers.domain.conditions
        listing, _ = self.listing_of_nodes(name, [condition.value for condition in conditions])
        tests = [
            (self._test(condition, operand.format(value)), string(condition.message))
            for condition, value in zip(conditions, listing.outputs, strict=True)
        ]
        return {"checks": listing, "tests": tests}

    def _test(self, condition: Condition[Node], value: str) -> str:
        """Return an expression that is true where the condition holds."""
        near = f" <= {TOLERANCE!r}"
        special = {
            "<= 1": f"{value} - 1{near}",
            "<= limit": f"{value} <= {condition.limit}",
            "= 1": self.absolute.format(f"{value} - 1") + near,
            "= 0": self.absolute.format(value) + near,
            "!= 0": self.absolute.format(value) + " > 0",
            "whole": self.remainder.format(value) + " == 0",
        }
        return special.get(condition.relation, f"{value} {condition.relation}")

    def listing(self, name: str, routine: Routine, inputs: Sequence[str], is_frugal: bool = False) -> Listing:
        """Print a routine. A result that is used once is written in place, and the others get variables.

        In a long or a frugal routine a variable is reused after its last use, as in linear-scan register allocation.
        """
        operands = {step: routine.operands(step) for step in routine.steps}
        uses = Counter([*routine.outputs, *(x for group in operands.values() for x in group)])
        uses_left = uses.copy()
        # The text of each node, with its precedence.
        texts = {node: (text, ATOM) for node, text in zip(routine.inputs, inputs, strict=True)}
        # The nodes whose variables each node's text reads.
        reads: dict[Node, list[Node]] = {node: [] for node in routine.inputs}
        variables: list[str] = []
        counts: Counter[str] = Counter()
        free_variables: defaultdict[str, list[str]] = defaultdict(list)
        may_reuse = is_frugal or len(routine.steps) > _REUSED_ABOVE
        statements: list[str] = []
        for step in routine.steps:
            self.used.add(step.op)
            has_several_results = step.op in _WITH_SEVERAL_RESULTS
            given = [texts[x] for x in operands[step]]
            reads[step] = [source for x in operands[step] for source in reads[x]]
            if not has_several_results:
                text, precedence = self.expression(step, routine, given)
                if not step.args or (uses[step] == 1 and len(text) <= _LONGEST_EXPRESSION):
                    texts[step] = text, precedence
                    continue
            for source in reads[step]:
                uses_left[source] -= 1
                if may_reuse and not uses_left[source]:
                    free_variables[variable_stem(source)].append(texts[source][0])
            stem = variable_stem(step)
            if free_variables[stem]:
                variable = free_variables[stem].pop()
            else:
                counts[stem] += 1
                variable = f"{stem}{counts[stem]}"
                if not has_several_results:
                    variables.append(variable)
            if has_several_results:
                statements.append(self.assign_results(variable, step, routine, [operand for operand, _ in given]))
                reads[step] = []
            else:
                statements.append(self.assign(variable, text))
                reads[step] = [step]
            texts[step] = variable, ATOM
        return Listing(name, inputs, statements, variables, [texts[output][0] for output in routine.outputs])

    def expression(self, step: Node, routine: Routine, operands: Sequence[Text]) -> Text:
        """Return the text and the precedence of a step with one result, given those of its operands."""

        def operand(k: int, precedence: int) -> str:
            return operands[k][0] if operands[k][1] >= precedence else f"({operands[k][0]})"

        if step.op == "constant":
            return _literal(float(step.data)), ATOM if step.data >= 0 else _LOWEST
        if step.op in self.operators:
            # The order of operations is kept, so that every language rounds alike.
            precedence = _SUM if step.op in ("add", "subtract") else _PRODUCT
            # Swapping the operands of a commutative operation may save brackets, and rounds the same.
            first, second = (1, 0) if step.op in ("add", "multiply") and operands[1][1] == precedence else (0, 1)
            if step.op == "multiply" and step.args[second].op == "constant" and operands[first][1] > precedence:
                first, second = second, first
            return operand(first, precedence) + self.operators[step.op] + operand(second, precedence + 1), precedence
        if step.op == "negate":
            # The sign of a product needs no brackets, unless it would meet another sign.
            return f"-{operand(0, ATOM if operands[0][0].startswith('(-') else _PRODUCT)}", _SUM
        if step.op == "less":
            (small, _), (large, _) = operands
            return f"{large} > {small}" if step.args[0].op == "constant" else f"{small} < {large}", _LOWEST
        if step.op == "at_most":
            return f"{operands[0][0]} <= {operands[1][0]}", _LOWEST
        if step.op == "remainder":
            return self.remainder.format(operands[0][0]), ATOM
        if step.op == "negligible":
            bound = "0" if step.args[1] is step.graph.zero else f"{NEGLIGIBLE!r} * {operand(1, ATOM)}"
            return f"{operands[0][0]} <= {bound}", _LOWEST
        if step.op == "item":
            return self.item.format(operands[0][0], routine.position(step) + self.first_index), ATOM
        return self._spellings[step.op].format(*(text for text, _ in operands)), ATOM
