"""Prints compiled formulas as a reader of the report would expect them: a line for each part, with its meaning."""

from __future__ import annotations

import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from derive.codegen.language import ATOM, POWER, Language, Text, one_line, variable_stem
from derive.graph.nodes import BINDERS, Node
from derive.graph.routine import schedule
from derive.solution import Solution
from derive.solvers.compiled.formulas import CompiledFormula

# Arithmetic of at most this many characters is repeated, as in a paper, and gets no name of its own.
_LONGEST_REPEATED = 18
_COMMENT_WIDTH = 104


class Line(NamedTuple):
    """One assignment, with the meaning of its variable if it has one."""

    name: str
    statement: str
    meaning: str
    #: Whether the statement declares its variable itself, where the language needs that.
    is_declaration: bool = False

    @property
    def sentence(self) -> list[str]:
        """The meaning as a comment of its own, in lines."""
        return textwrap.wrap(f"{self.name} is {self.meaning}.", _COMMENT_WIDTH)


@dataclass(frozen=True)
class FormulaListing:
    """Some formulas as text: their lines and values, and then their conditions with the lines that only those need."""

    lines: Sequence[Line]
    values: Sequence[str]
    error_lines: Sequence[Line]
    conditions: Sequence[str]
    #: The parameters and laws that the lines and conditions read.
    inputs: Sequence[str]


class _Writer:
    """Gives names to some nodes of a routine, and collects the lines that assign them."""

    def __init__(
        self,
        language: Language,
        outputs: Sequence[Node],
        labels: Mapping[Node, tuple[str, str]],
        inputs: Mapping[str, str],
        is_reserved: Callable[[str], bool],
    ) -> None:
        self._language = language
        self.routine = schedule(outputs)
        self._labels = labels
        self._is_reserved = is_reserved
        self._taken = {*inputs.values(), *(name for name, _ in labels.values())}
        self._assigned = set(inputs.values())
        self._texts: dict[Node, Text] = {node: (inputs[node.data[1]], ATOM) for node in self.routine.inputs}
        self._uses = Counter(outputs)
        for step in self.routine.steps:
            self._uses.update(set(self.routine.operands(step)) if self._power(step) else self.routine.operands(step))
        self.lines: list[Line] = []
        #: What a value with no label is called, if not after its operation.
        self.stem = ""

    def _power(self, node: Node) -> tuple[Node, int] | None:
        """Return the base and the exponent of a product of equal factors, if the language has a sign for powers."""
        if node.op != "multiply" or not self._language.power:
            return None
        base, other = node.args
        if base is other:
            return base, 2
        lower = None if other in self._labels else self._power(other)
        return (base, lower[1] + 1) if lower and lower[0] is base else None

    def text(self, node: Node) -> Text:
        """Return the expression for a node, after adding the lines that it needs."""
        if node not in self._texts:
            self._texts[node] = self._printed(node)
        return self._texts[node]

    def _printed(self, node: Node) -> Text:
        language = self._language
        language.used.add(node.op)
        if power := self._power(node):
            base, precedence = self.text(power[0])
            text = language.power.format(base if precedence == ATOM else f"({base})", power[1]), POWER
        else:
            operands = [self.text(operand) for operand in self.routine.operands(node)]
            if node.op in BINDERS or node.op == "propagate":
                name = self._new_name(node)
                statement = language.assign_results(name, node, self.routine, [operand for operand, _ in operands])
                self.lines.append(Line(name, statement, "", is_declaration=True))
                return name, ATOM
            text = language.expression(node, self.routine, operands)
        is_cheap = node.op == "item" or (text[1] != ATOM and len(text[0]) <= _LONGEST_REPEATED)
        if node not in self._labels and (self._uses[node] == 1 or is_cheap or not node.args):
            return text
        name = self._new_name(node)
        self.lines.append(Line(name, language.assign(name, text[0]), self._labels.get(node, ("", ""))[1]))
        return name, ATOM

    def _new_name(self, node: Node) -> str:
        if node in self._labels:
            name = self._labels[node][0]
            while name in self._assigned or self._is_reserved(name):
                name += "_"
        else:
            stem = (self.stem if node.op != "abs" else "") or variable_stem(node)
            names = (f"{stem}{number}" for number in range(1, len(self._taken) + 2))
            name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        self._assigned.add(name)
        return name

    def conditions(self, tests: Iterable[Node]) -> list[str]:
        """Return each condition. Two on the same value are chained, if the language allows that."""
        printed: list[str] = []
        previous = None
        for test in tests:
            small, large = (self.text(side)[0] for side in test.args)
            sign = "<" if test.op == "less" else "<="
            if self._language.chains_comparisons and test.args[0] is previous:
                printed[-1] += f" {sign} {large}"
            else:
                printed.append(f"{small} {sign} {large}")
            previous = None if test.args[1].op == "constant" else test.args[1]
        return printed


def formula_listing(
    solution: Solution,
    language: Language,
    formulas: Sequence[CompiledFormula],
    inputs: Mapping[str, str],
    is_reserved: Callable[[str], bool],
    spell: Callable[[str], str] = str,
    tests_ranges: bool = True,
) -> FormulaListing:
    """Print some formulas, which share their parts. `inputs` has the variable of each parameter and law.

    Unless it `tests_ranges`, the listing leaves the range of each parameter to its caller.
    """
    labels = {}
    for formula in formulas:
        for node, (name, meaning) in formula.labels.items():
            if node not in labels:
                labels[node] = spell(name), one_line(meaning.worded(solution.plain.subject)) if meaning else ""
    tests = list(
        dict.fromkeys(
            test for formula in formulas for test in (formula.all_conditions if tests_ranges else formula.conditions)
        )
    )
    results = [formula.value for formula in formulas]
    needed = set(schedule(results).steps)
    labels = {node: label for node, label in labels.items() if node in needed and node.args}
    writer = _Writer(language, [*results, *tests], labels, inputs, is_reserved)
    for node in labels:
        if node not in results:
            writer.text(node)
    values = [writer.text(result)[0] for result in results]
    lines, writer.lines = writer.lines, []
    writer.stem = "error"
    conditions = writer.conditions(tests)
    return FormulaListing(lines, values, writer.lines, conditions, [node.data[1] for node in writer.routine.inputs])
