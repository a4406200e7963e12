"""One model with all its stages, each computed when it is first needed."""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import cache, cached_property
from typing import Any, Literal, TypeAlias

import sympy

from derive import limits
from derive.errors import DeriveError, DeriveWarning, MismatchError, ModelError, NoClosedFormError, TooLargeError
from derive.formula.atoms import Atom, Count, Cutoff, Expr, Named, Query, Slope, to_plain_sympy
from derive.formula.graph import Node
from derive.formula.layers import Layered, leaves_of
from derive.formula.provisos import Proviso
from derive.kernel.dynamics import Dynamics
from derive.model.grids import known_name
from derive.model.parser import parse_number
from derive.model.records import Specification
from derive.notation.latex import LatexPrinter
from derive.notation.plain import PlainPrinter
from derive.notation.symbols import Symbols
from derive.numeric.evaluation import Evaluator
from derive.numeric.program import Program
from derive.numeric.slopes import Slopes
from derive.numeric.sums import open_sum_doubts, open_sum_problems
from derive.numeric.transient import Transient
from derive.numeric.vetting import Vetting
from derive.renewal.derivation import Derivation
from derive.renewal.formulas import FOR_READING, ON_REQUEST, Budget, Formulas
from derive.renewal.measures import Measures

Level: TypeAlias = Literal["kernel", "general", "particular"]
When: TypeAlias = Literal["long run", "at", "until"]


class Solution:
    """Constructing it refuses a model that cannot be solved."""

    def __init__(self, model: Specification) -> None:
        #: For callers that may share the solution between threads.
        self.lock = threading.RLock()
        self.dynamics = Dynamics(model)
        self.model = self.dynamics.model
        self.measures = Measures(self.model)
        self.program = Program(self.dynamics, self.measures)
        self.evaluator = Evaluator(self.model, self.program.conditions)
        self.transient = Transient(self.program)
        self.slopes = Slopes(self.program, self.evaluator)
        self._vetting = Vetting(self.program, self.evaluator)
        self._vetted = cache(self._vet)
        if problems := self.evaluator.violations(self.model.values) or open_sum_problems(self.program):
            raise ModelError(problems)
        for doubt in open_sum_doubts(self.program):
            warnings.warn(str(doubt), DeriveWarning, stacklevel=2)
        for name in self.measures.written:
            self._check_measure(name)

    def _check_measure(self, name: str) -> None:
        written = self.dynamics.written
        for clock in sorted({x for query in self.measures[name].atoms(Count) for x in query.names}) if written else ():
            if written and clock in written.uncountable:
                cause = f"this kernel does not show when clock {clock} ends; count its transitions instead"
                raise ModelError([self.model.source.problem(("measures", name), cause)])
        for cutoff in self.measures.written[name].atoms(Cutoff):
            level, parameter = self.measures.inlined(cutoff.args[0]), cutoff.args[1]
            try:
                linear = self.particular.is_linear(level, parameter)
            except (NoClosedFormError, TooLargeError):
                linear = False
            if not linear:
                raise self.measures.not_linear(name, parameter)

    @cached_property
    def labels(self) -> dict[Expr, str]:
        """A name for each query: that of the measure that it is, or that it first occurs in."""
        written = self.measures.written
        found: dict[Expr, str] = {}
        for name, value in written.items():
            if isinstance(value, Query):
                found.setdefault(value, name)
        for name, value in written.items():
            for number, query in enumerate(sorted(value.atoms(Query) - found.keys(), key=str), 1):
                found[query] = f"{name}.{number}"
        return found

    @cached_property
    def general(self) -> Formulas | None:
        kernel = self.dynamics.general
        return Formulas(kernel, self.measures, {}, self.dynamics.held) if kernel else None

    @cached_property
    def particular(self) -> Formulas:
        if self.general and not self.dynamics.has_laws:
            return self.general
        return Formulas(self.dynamics.particular, self.measures, self.dynamics.laws, self.dynamics.held)

    @property
    def most_general(self) -> Formulas:
        return self.general or self.particular

    @property
    def top_level(self) -> Level:
        return "general" if self.general else "particular"

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation(self.most_general.kernel, self.labels)

    @cached_property
    def latex(self) -> LatexPrinter:
        return LatexPrinter(Symbols(self.model, self.labels))

    @cached_property
    def plain(self) -> PlainPrinter:
        return PlainPrinter(self.model)

    def formulas(self, level: Level) -> Formulas:
        if level not in ("general", "particular"):
            raise DeriveError(
                f"the level is kernel, general or particular, and layers have the last two; not {level!r}"
            )
        if level == "general" and self.general is None:
            raise NoClosedFormError(
                "the clocks differ in age, so there is no formula for arbitrary laws; use the particular level"
            )
        return self.most_general if level == "general" else self.particular

    def _name_of(self, expression: Expr) -> str:
        names = (name for name in self.measures.written if self.measures[name] == expression)
        return next(names, None) or self.plain(expression)

    def provisos(self, expression: Expr, formula: Expr | Layered) -> tuple[Proviso, ...]:
        """Return what a formula at any level takes for granted. Refuses one that fails at the model's values."""
        return self._vetted(expression, formula if isinstance(formula, Layered) else Layered((), formula))

    def _vet(self, expression: Expr, formula: Layered) -> tuple[Proviso, ...]:
        if any(isinstance(leaf, Named) for leaf in leaves_of(formula)):
            formula = self.derivation.spelled_out(expression, formula.expression)
        return self._vetting.provisos(formula, expression, self._name_of(expression))

    def formula(self, expression: Expr, level: Level, budget: Budget = ON_REQUEST) -> Expr:
        """Return an expression in queries as a single formula, with the model's abbreviations."""
        if level != "kernel":
            found = self.formulas(level).single(expression, budget)
        elif expression.has(Slope, Cutoff):
            raise NoClosedFormError("this measure needs the rates themselves, so it has no kernel level")
        else:
            found = expression.xreplace({x: self.derivation.kernel_level(x) for x in expression.atoms(Query)})
        self.provisos(expression, found)
        return found

    def layered(self, expression: Expr, level: Level, names: Iterator[Expr] | None = None) -> Layered:
        found = self.formulas(level).layered(expression, names)
        self.provisos(expression, found)
        return found

    def readable(self, expression: Expr, level: Level) -> Expr | None:
        """Return the single formula if there is one and it is short enough to read. One that fails is refused."""
        try:
            if self.most_general.kernel.size > limits.REPORT_ENTRIES:
                return None
            return self.formula(expression, level, FOR_READING)
        except MismatchError:
            raise
        except (TooLargeError, NoClosedFormError):
            return None

    def written_form(self, expression: Expr, level: Level | None, form: str = "best") -> Layered:
        """Return one `fraction`, the `layered` form, or the `best`: a fraction only if it is readable."""
        level = level or self.top_level
        if form == "fraction" or (level == "kernel" and form != "layered"):
            return Layered((), self.formula(expression, level))
        single = self.readable(expression, level) if form == "best" else None
        return self.layered(expression, level) if single is None else Layered((), single)

    def query(self, name: str) -> Expr:
        """Return the one query that a measure is."""
        expression = self.measures[known_name(name, self.measures.written, "measure")]
        if not isinstance(expression, Query):
            raise NoClosedFormError(f"{name} is a formula in other measures, and has no equations of its own")
        return expression

    def exported(self, expression: Expr) -> Expr:
        """Return a formula in ordinary SymPy objects and in the parameters alone."""
        expression = self.model.expand(expression)
        return to_plain_sympy(expression) if expression.has(Atom) else expression

    def nodes(self, when: When, names: Sequence[str] | None = None) -> dict[str, Node]:
        """Return the numeric form of these measures, or of all that exist at that time."""
        if when == "long run":
            return {name: self.program.measure(name) for name in self._known(names, self.measures.written, "measure")}
        found = self.transient.at if when == "at" else self.transient.until
        what = "measure that has a value at a time" if when == "at" else "measure that can be accumulated"
        return {name: found[name] for name in self._known(names, found, what)}

    def timed_nodes(self, names: Sequence[str] | None, accumulated: bool = False) -> dict[str, Node]:
        """Return measures as functions of time. Reliability and interval availability have one meaning only."""
        usual: When = "until" if accumulated else "at"
        if names is None:
            return self.nodes(usual)
        special: dict[str, When] = {"reliability": "at", "interval_availability": "until"}
        return {known: x for name in names for known, x in self.nodes(special.get(name, usual), [name]).items()}

    @staticmethod
    def _known(names: Sequence[str] | None, known: Mapping[str, Any], what: str) -> list[str]:
        return list(known) if names is None else [known_name(name, known, what) for name in names]

    def values(self, nodes: Mapping[str, Node], given: Mapping[str, Any]) -> dict[str, Any]:
        """Evaluate with some values replaced: floats for numbers, arrays for arrays. Refuses what is not a number."""
        values = self.model.values | {name: _as_value(name, value) for name, value in given.items()}
        if all(isinstance(value, sympy.Basic) for value in values.values()):
            results: dict[str, Any] = dict(zip(nodes, self.evaluator.point(list(nodes.values()), values), strict=True))
        else:
            results = dict(zip(nodes, self.evaluator.arrays(list(nodes.values()), values), strict=True))
        for name, value in results.items():
            if self.has_slope(name, nodes[name]):
                results[name] = self.slopes.settled(name, value, values)
            elif value != value if isinstance(value, float) else (value != value).any():
                raise _undefined(name)
        return results

    def has_slope(self, name: str, node: Node) -> bool:
        return name in self.measures.written and self.measures[name].has(Slope) and node is self.program.measure(name)

    def digits(self, nodes: Mapping[str, Node], given: Mapping[str, Any], digits: int) -> dict[str, Decimal]:
        if not 1 <= digits <= limits.DIGITS:
            raise DeriveError(f"the number of digits must be between 1 and {limits.DIGITS}")
        values = self.model.values | {name: _as_value(name, value) for name, value in given.items()}
        results = dict(zip(nodes, self.evaluator.digits(list(nodes.values()), values, digits), strict=True))
        for name, value in results.items():
            if self.has_slope(name, nodes[name]) and self.slopes.is_at_an_edge(name, float(value), values):
                found = self.slopes.settled(name, float(value), values)
                raise DeriveError(f"{name} has no digits here" + ("" if math.isnan(found) else "; leave out --digits"))
            if value.is_nan():
                raise _undefined(name)
        return results

    @cached_property
    def known_values(self) -> dict[str, float]:
        """The measures whose parameters all have values and whose clocks all have laws."""
        nodes, values = self.nodes("long run"), self.model.values
        if not self.evaluator.can_evaluate(list(nodes.values()), values):
            nodes = {name: node for name, node in nodes.items() if self.evaluator.can_evaluate([node], values)}
        found = zip(nodes.items(), self.evaluator.point(list(nodes.values()), values), strict=True)
        return {n: self.slopes.settled(n, x, values) if self.has_slope(n, node) else x for (n, node), x in found}


def _undefined(name: str) -> DeriveError:
    return DeriveError(f"{name} has no value here: it is 0/0, or not real, or needs an integral that does not converge")


def _as_value(name: str, value: Any) -> Any:
    """Return an exact number, an array of floats, or a SciPy distribution."""
    try:
        if hasattr(value, "cdf"):
            from derive.numeric.runtime import _law

            return _law("it", value)
        if (
            isinstance(value, str | int | float | sympy.Basic)
            or getattr(value, "ndim", None) == 0
            or not hasattr(value, "__len__")
        ):
            result = parse_number(value)
        else:
            import numpy

            result = numpy.asarray(value, dtype=float)
            if not numpy.isfinite(result).all():
                raise ValueError("must be finite numbers")
    except (DeriveError, TypeError, ValueError) as error:
        raise DeriveError(f"{name}: {error}") from None
    if name == "t" and (result.min(initial=0) if hasattr(result, "ndim") else result) < 0:
        raise DeriveError("a time must not be negative")
    return result
