"""Compiles each measure's printed formula to nodes, with the conditions under which it holds and keeps its digits."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import sympy

from derive.algebra.atoms import Expr, Part
from derive.algebra.validity import ValidityCondition
from derive.errors import NoClosedFormError
from derive.graph.nodes import OPERATORS, Graph, Node, ancestors
from derive.graph.rounding.bounds import ErrorBound
from derive.graph.rounding.errors import Samples
from derive.graph.translate import Translator
from derive.laws import General
from derive.laws.durations import LaplaceVariable
from derive.solvers.compiled.integrals import Integrals
from derive.solvers.compiled.interior import interior_tests, is_elementary, is_zero, range_tests
from derive.solvers.compiled.samples import samples_around
from derive.solvers.compiled.translation import FormulaTranslator, Label
from derive.solvers.point_warnings import without_point_warnings
from derive.solvers.runtime.constants import _PARAMETER_LIMIT
from derive.solvers.scalar.domain import domain_of
from derive.solvers.scalar.expectations import Expectations
from derive.solvers.symbolic.formulas import Formulas
from derive.solvers.symbolic.sheets import Sheet

# The printed formula is the fastest. These are tried in turn, as the factor by which a difference may multiply the
# error before it is rewritten.
_TOLERATED = math.inf, 1000, 20
# A form will do if its conditions hold at this share of the points near the model's values.
_ENOUGH = 0.97
# The model's own point counts for this share of them.
_OWN_POINT = 0.2
# A rewritten formula is taken only if it gains this share of the points.
_CLEAR_GAIN = 0.03
# Where the printed formula usually holds, a rewritten one may take this multiple of its work.
_LITTLE_MORE = 1.15
# In arithmetic operations.
_WORK_OF_A_FUNCTION = 4


class Coverage(NamedTuple):
    """The share of the samples at which a formula's conditions hold: near the model's values, and far from them."""

    near: float
    far: float


@dataclass(frozen=True)
class CompiledFormula:
    """A measure's formula as nodes. Its value is good to 1e-10 at each point where all conditions hold."""

    value: Node
    #: The lowest value and the limit of each parameter.
    ranges: Mapping[Node, tuple[float, float]]
    #: The other conditions. With the ranges, they imply those of the model's domain.
    conditions: Sequence[Node]
    #: The parts and the measures that the formula uses, in the order of the sheet, and then some other values.
    labels: Mapping[Node, Label]
    coverage: Coverage

    @property
    def is_usually_valid(self) -> bool:
        return self.coverage.near >= _ENOUGH

    @property
    def lowest(self) -> dict[str, float]:
        """The lowest value of each parameter, by name."""
        return {parameter.data[1]: lowest for parameter, (lowest, _) in self.ranges.items()}

    @property
    def all_conditions(self) -> list[Node]:
        """The tests of the ranges, and then the other conditions."""
        return [*range_tests(self.ranges), *self.conditions]

    def is_better_than(self, other: CompiledFormula) -> bool:
        """Tell whether a formula should replace another.

        Near the model's values any clear gain counts. Far from them it must cost little time, and lose no part.
        """
        if not other.is_usually_valid:
            return self.coverage.near > other.coverage.near + _CLEAR_GAIN
        gains = self.is_usually_valid and self.coverage.far > other.coverage.far + _CLEAR_GAIN
        return gains and self._work() <= _LITTLE_MORE * other._work() and self._names() >= other._names()

    def _work(self) -> int:
        steps = (node for node in ancestors([self.value, *self.conditions]) if node.args and not node.scope)
        return sum(1 if node.op in OPERATORS or node.op == "less" else _WORK_OF_A_FUNCTION for node in steps)

    def _names(self) -> set[str]:
        return {self.labels[node].name for node in ancestors([self.value]) if node in self.labels}


class _ExactGraph(Graph):
    """A graph in which no difference is rounded to 0, since the conditions keep each away from 0."""

    def gap(self, a: Node, b: Node) -> Node:
        return self.subtract(a, b)

    def subtract(self, a: Node, b: Node) -> Node:
        # The complement of a complement needs no subtraction.
        return b.args[1] if b.op == "subtract" and b.args[0] is a else super().subtract(a, b)


class Compiler:
    """Compiles the results of a sheet of a model's formulas with its own laws put in."""

    def __init__(self, formulas: Formulas, sheet: Sheet) -> None:
        self._formulas = formulas
        self._model = formulas.model
        self._measures = formulas.measures
        self._sheet = sheet
        self._graph = _ExactGraph()
        laws = {**formulas.kernels.laws, **formulas.kernels.general.built_in}
        self._expectations = Expectations(self._model, laws, LaplaceVariable(self._graph.zero))
        self._integrals = Integrals(self._expectations)
        self._domain = domain_of(formulas.planner.constrained_processes(), self._expectations).conditions
        # A formula may use p + q = 1, which holds only up to rounding.
        self._are_inputs_rounded = any(x.relation == "= 1" and is_elementary(x.value) for x in self._domain)
        self._parameters = {name: self._expectations.parameter(name) for name in self._model.parameters}
        self._lines = {sympy.Symbol(name): value for name, value in self._model.definitions.items()} | sheet.lines
        self._translator = cache(self._new_translator)

    @cached_property
    def _ranges(self) -> dict[Node, tuple[float, float]]:
        """The lowest value and the limit of each parameter. Formulas assume positive ones.

        A cost may be 0, and so may what is 0 in the model, since the formulas were derived to hold there too.
        An argument of a law that the law does not constrain, such as the mu of a lognormal law, may be negative.
        """
        measures = self._measures
        constrained = set(ancestors(condition.value for condition in self._domain))
        in_rates = {x for value in self._model.dynamics() for x in self._model.expand(value).free_symbols}
        ranges = {}
        for name, node in self._parameters.items():
            symbol = sympy.Symbol(name)
            if symbol not in measures.dynamic_parameters:
                lowest = 0.0 if self._model.values.get(name, sympy.S.Zero) >= 0 else -_PARAMETER_LIMIT
            elif self._model.values.get(name) == 0 and (node in constrained or symbol in in_rates):
                lowest = 0.0
            elif node in constrained or symbol in in_rates or symbol not in measures.law_parameters:
                lowest = 1 / _PARAMETER_LIMIT
            else:
                lowest = -_PARAMETER_LIMIT
            ranges[node] = lowest, _PARAMETER_LIMIT
        return ranges

    @cached_property
    def _samples(self) -> Samples:
        values = self._model.values
        starts = {node: float(values[name]) if name in values else None for name, node in self._parameters.items()}
        return samples_around(starts, [condition for condition in self._domain if is_elementary(condition.value)])

    @cached_property
    def _interior(self) -> list[Node]:
        return interior_tests(self._ranges, self._domain, lambda node: self._samples.values(node)[0] == 0)

    def _new_translator(self, tolerated: float) -> FormulaTranslator:
        errors = ErrorBound(self._graph, self._samples, self._ranges, self._integrals.arguments, rounded=False)
        return FormulaTranslator(
            self._lines, self._expectations.translate, self._integrals, self._samples, errors, tolerated
        )

    def compiled(self, name: str) -> CompiledFormula:
        """Return a measure in the form that is fastest among those that keep their digits near the model's values."""
        with np.errstate(all="ignore"), without_point_warnings():
            printed, *rewritten = _TOLERATED
            best = self._in_one_form(sympy.Symbol(name), self._translator(printed))
            for tolerated in rewritten:
                if best.is_usually_valid and tolerated != rewritten[-1]:
                    continue
                with contextlib.suppress(NoClosedFormError, RecursionError):
                    formula = self._in_one_form(sympy.Symbol(name), self._translator(tolerated))
                    best = formula if formula.is_better_than(best) else best
        return best

    def _coverage(self, conditions: Sequence[Node]) -> Coverage:
        samples = self._samples
        holds = np.ones_like(samples.values(self._graph.one), bool)
        for condition in filter(is_elementary, conditions):
            holds &= samples.values(condition).astype(bool)
        near = (1 - _OWN_POINT) * holds[: samples.near].mean() + _OWN_POINT * holds[0]
        return Coverage(float(near), float(holds[samples.near :].mean()))

    def _in_one_form(self, result: Expr, translate: FormulaTranslator) -> CompiledFormula:
        sheet = self._sheet
        names = [*sheet.needs([result]), result]
        # One line at a time, so that the recursion stays shallow.
        nodes = {name: translate(name) for name in names}
        # A line may have another written out in it, so the conditions of the measure's equations are asked for too.
        stated = [*self._formulas.assumptions(self._measures[result.name])]
        stated += [condition for name in names for condition in sheet.validity_conditions.get(name, ())]
        bound = ErrorBound(
            self._graph, self._samples, self._ranges, self._integrals.arguments, self._are_inputs_rounded
        )
        tests = [
            test for condition in dict.fromkeys(stated) for test in self._validity_tests(condition, translate, bound)
        ]
        tests += bound.conditions(nodes[result])

        labels = {}
        for name, node in nodes.items():
            if isinstance(name, Part | sympy.Symbol):
                spelling = name.spelling if isinstance(name, Part) else name.name
                labels[node] = Label(spelling, sheet.meanings.get(name))
        labels |= {node: label for node, label in translate.labels.items() if node not in labels}
        conditions = [test for test in dict.fromkeys([*self._interior, *tests]) if test is not self._graph.one]
        if self._graph.zero in conditions:
            raise NoClosedFormError("its conditions hold nowhere")
        return CompiledFormula(nodes[result], self._ranges, conditions, labels, self._coverage(conditions))

    def _validity_tests(self, stated: ValidityCondition, translate: Translator, bound: ErrorBound) -> Iterator[Node]:
        """Yield the tests of a validity condition, or leave them to the error bound.

        A condition that the parameters do not decide is refused.
        """
        laws = [clock.law for clock in self._model.clocks.values()]
        are_laws_fixed = not self._measures.law_parameters and not any(isinstance(law, General) for law in laws)
        if not stated.relations and (stated.transition or stated.instant) and not are_laws_fixed:
            raise NoClosedFormError("whether its formula holds depends on the laws")
        for relation in stated.relations:
            left, right = translate(relation.lhs), translate(relation.rhs)
            margin = right - left if "<" in relation.rel_op else left - right
            if relation.rel_op == "==":
                yield is_zero(margin)
                continue
            bound.require_apart(margin)
            if relation.rel_op != "!=":
                bound.require_positive(margin)
