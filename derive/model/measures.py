"""Turns a model's measures into questions for the solvers: in the long run, at a time, or accumulated up to a time.

`Measures` also writes each measure out in queries, names those queries, and solves each `cutoff` of a parameter that
no query depends on.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import sympy

from derive.advice import Remedy
from derive.algebra.atoms import ClockAtom, Expr
from derive.algebra.field import is_zero
from derive.algebra.shorten import tidy
from derive.digraphs import by_dependence, reachable
from derive.errors import DeriveError, ModelError, NoClosedFormError
from derive.model.explicit import ExplicitModel
from derive.model.names import known_name
from derive.model.queries import (
    Composite,
    Count,
    Cutoff,
    MeanTime,
    PartialDerivative,
    Passage,
    Probability,
    Query,
    Reward,
    Share,
    TimeIn,
    is_composite,
    rewards_among,
)
from derive.model.unknowns import Unknowns

#: When a measure is asked for: in the long run, at a time t, accumulated until t, or accumulated and divided by t.
When: TypeAlias = Literal["long run", "at", "until", "average"]
Time = TypeVar("Time")


def when_asked(at: Time, until: Time) -> tuple[When, Time]:
    """Return which of these times was given, if any, and that time."""
    if at is not None and until is not None:
        raise DeriveError("ask at a time or until a time, not both: they use the same names for different quantities")
    if at is not None:
        return "at", at
    if until is not None:
        return "until", until
    return "long run", until


class Question(NamedTuple):
    """What a solver is asked for: the value of an expression in queries, or its derivative.

    Asked at a time, the mean time of a passage stands for the chance that it has not happened yet, and its
    probability for the chance that it has.
    """

    expression: Expr
    when: When = "long run"
    #: The parameter of the derivative, if that is asked for.
    parameter: str = ""
    #: The side from which the derivative is taken: the left (-1), the right (1) or both (0).
    side: int = 0
    #: Asks for an estimate of the value's error instead.
    is_error: bool = False

    @property
    def has_passage(self) -> bool:
        return self.expression.has(Passage)

    @property
    def has_derivative(self) -> bool:
        return self.expression.has(PartialDerivative)


class Measures:
    """The measures of a model. Indexing by name gives a measure with the other measures written out in queries."""

    def __init__(self, model: ExplicitModel) -> None:
        if not model.measures:
            raise DeriveError("a PRISM model has no measures of its own", Remedy.GIVE_PROPERTIES)
        self.model = model
        #: Each measure with the names of other measures, as the user gave them.
        self.written: dict[str, Expr] = {}
        self._inlined: dict[Expr, Expr] = {}
        self._complements: dict[Query, Query] = {}
        #: The other measures that each measure mentions.
        self._uses = {
            name: [symbol.name for symbol in value.free_symbols if symbol.name in model.measures]
            for name, value in model.measures.items()
        }
        #: The names of the measures, each after those that it uses.
        self.in_order = by_dependence(self._uses)
        for name in self.in_order:
            self.written[name] = self._without_cutoffs(name, model.measures[name])
            self._inlined[sympy.Symbol(name)] = self.inlined(self.written[name])
        self.written = {name: self.written[name] for name in model.measures}

    def inlined(self, expression: Expr) -> Expr:
        """Write out the measures that an expression names."""
        return expression.xreplace(self._inlined)

    def __getitem__(self, name: str) -> Expr:
        return self._inlined[sympy.Symbol(name)]

    @cached_property
    def owners(self) -> dict[Query, str]:
        """The measure that owns each query: one that is just that query, or else the first in which it occurs."""
        owners: dict[Query, str] = {}
        for name, value in sorted(self.written.items(), key=lambda item: not isinstance(item[1], Query)):
            owners |= dict.fromkeys(sorted(value.atoms(Query) - owners.keys(), key=str), name)
        return owners

    @cached_property
    def labels(self) -> dict[Query, str]:
        """A name for each query: its owner's, with a number if it is only a part of that."""
        numbers = {name: itertools.count(1) for name in self.written}
        return {
            query: name if self.written[name] == query else f"{name}.{next(numbers[name])}"
            for query, name in self.owners.items()
        }

    def label(self, query: Query) -> str:
        """Return what a message calls a query."""
        return self.owners.get(query, "a measure")

    @cached_property
    def long_run_queries(self) -> list[Query]:
        """The long-run queries that the measures need, with the complements that stand in for some of them."""
        rewritten = (query for name in self.written for query in self.with_complements(self[name]).atoms(TimeIn))
        return list(dict.fromkeys([*rewards_among(self.owners), *sorted(rewritten, key=str)]))

    def is_basic(self, name: str) -> bool:
        """Tell whether a measure has equations of its own, as against being a formula in other measures."""
        return name != self.model.complement_name and self.written[name].has(Query)

    def is_compound(self, name: str) -> bool:
        """Tell whether a measure is a formula in queries of its own."""
        return self.written[name].has(Query) and not isinstance(self.written[name], Query)

    def query(self, name: str) -> Query:
        """Return the one query that a measure is."""
        expression = self.on_whole_diagram(self[known_name(name, self.written, "measure")])
        if is_composite(expression):
            raise NoClosedFormError(f"{name} is composed from several diagrams, and has no equations of its own")
        if not isinstance(expression, Query):
            raise NoClosedFormError(f"{name} is a formula in other measures, and has no equations of its own")
        return expression

    def questions(self, when: When = "long run", names: Sequence[str] | None = None) -> dict[str, Question]:
        """Return the questions for the named measures, or for all measures that exist at that time."""
        if when == "long run":
            noun = "measure"
            questions = {name: Question(self[name]) for name in self.written}
        elif when == "at":
            noun = "measure that has a value at a time"
            questions = {name: Question(self[name], when) for name in self.at_a_time()}
            questions = self._reliability_questions() | questions
        else:
            noun = "measure that can be accumulated"
            questions = {name: Question(self.on_whole_diagram(self[name]), when) for name in self.accumulable()}
            if self.model.has_statuses:
                questions["interval_availability"] = Question(self.on_whole_diagram(self["availability"]), "average")
        if names is None:
            return questions
        chosen = (known_name(name, questions, noun) for name in names)
        return {name: questions[name] for name in chosen}

    def _reliability_questions(self) -> dict[str, Question]:
        """Return the reliability and, unless the user has given that name to something else, the unreliability."""
        model = self.model
        if not (model.has_statuses and "mtsf" in self.written):
            return {}
        mtsf = self["mtsf"]
        if not isinstance(mtsf, MeanTime):
            return {}
        questions = {"reliability": Question(mtsf, "at")}
        declared_names = self.written, model.parameters, model.sizes, model.definitions, model.clocks
        if not any("unreliability" in names for names in declared_names):
            questions["unreliability"] = Question(Probability(*mtsf.args), "at")
        return questions

    def on_whole_diagram(self, expression: Expr) -> Expr:
        """Write an expression in the queries of the model's own diagram, as far as that has all states."""
        return self.model.decomposition.on_whole_diagram(expression)

    def timed_questions(self, names: Sequence[str] | None, accumulated: bool = False) -> dict[str, Question]:
        """Return the questions for measures as functions of time: at each time, or `accumulated` until it.

        A built-in function of time, such as the reliability, has one meaning only.
        """
        usual: When = "until" if accumulated else "at"
        if names is None:
            # Programs read these as columns, so the unreliability comes only by name.
            return {
                name: question
                for name, question in self.questions(usual).items()
                if not isinstance(question.expression, Probability)
            }
        special: dict[str, When] = dict.fromkeys(["reliability", *self._reliability_questions()], "at")
        special["interval_availability"] = "until"
        questions: dict[str, Question] = {}
        for name in names:
            questions |= self.questions(special.get(name, usual), [name])
        return questions

    @cached_property
    def law_parameters(self) -> set[Expr]:
        """The parameters that the clocks' laws depend on."""
        expressions = (x for clock in self.model.clocks.values() for x in clock.law.expressions())
        return set().union(*(self.model.expand(x).free_symbols for x in expressions))

    @cached_property
    def dynamic_parameters(self) -> set[Expr]:
        """The parameters that a query depends on, as against those that only the measures mention."""
        expressions = {*self.model.dynamics(), *self.model.decomposition.expressions()}
        return self.law_parameters.union(*(self.model.expand(x).free_symbols for x in expressions))

    def _without_cutoffs(self, name: str, expression: Expr) -> Expr:
        """Replace each `cutoff` by its solution, where no query depends on its parameter, as for a cost."""

        def solved(level: Expr, parameter: Expr) -> Expr:
            if parameter in self.dynamic_parameters and self.inlined(level).has(Query, ClockAtom):
                return Cutoff(level, parameter)
            opened = self.opened(level, parameter)
            if any(atom.has(parameter) for atom in opened.atoms(PartialDerivative, Cutoff)):
                return Cutoff(level, parameter)
            derivative = opened.diff(parameter)
            if is_zero(derivative) or not is_zero(derivative.diff(parameter)):
                raise self.not_linear(name, parameter)
            return tidy(parameter - opened / derivative, Unknowns(self.model).abbreviations)

        return expression.replace(Cutoff, solved) if expression.has(Cutoff) else expression

    def opened(self, expression: Expr, parameter: Expr) -> Expr:
        """Write out the measures and definitions that depend on a parameter."""
        meanings = {**self.model.definitions, **self.written}
        while True:
            dependent = {
                symbol: meanings[symbol.name]
                for symbol in expression.free_symbols - {parameter}
                if self.model.expand(self.inlined(symbol)).has(parameter)
            }
            if not dependent:
                return expression
            expression = expression.xreplace(dependent)

    def not_linear(self, name: str, parameter: Expr) -> ModelError:
        """Return the error for a `cutoff` whose expression is not linear in its parameter."""
        cause = f"cutoff needs a measure that is linear in {parameter}"
        return ModelError([self.model.source.problem(("measures", name), cause).advising(Remedy.SEARCH_CUTOFF)])

    def check_counts(self, uncountable: set[str]) -> None:
        """Refuse a measure that counts the ends of a clock which a written kernel does not show."""
        for name in self.written:
            counted = {event for query in self[name].atoms(Count) for event in query.names}
            if clocks := uncountable & counted:
                cause = f"this kernel does not show when clock {min(clocks)} ends; count its transitions instead"
                raise ModelError([self.model.source.problem(("measures", name), cause)])

    def at_a_time(self) -> list[str]:
        """Return the measures that have a value at a time: those built on `time`, `count` and `average` alone."""
        return [name for name in self.written if self[name].has(Reward, Composite) and not self._is_timeless(name)]

    def _is_timeless(self, name: str) -> bool:
        """Tell whether a measure uses anything that has no value at a time, such as a passage or a derivative."""
        used = reachable([name], self._uses.__getitem__)
        if not self.model.decomposition.holds_in_time(self[name]):
            return True
        return any(self.model.measures[x].has(Passage, Cutoff, PartialDerivative) for x in used)

    def accumulable(self) -> list[str]:
        """Return the measures that can be accumulated: those with a value at a time that are linear in queries."""
        return [name for name in self.at_a_time() if _degree(self[name]) == 1]

    def with_complements(self, expression: Expr) -> Expr:
        """Write 1 - time(some states) as time(the others), which avoids the loss of digits in a subtraction."""

        def rewritten(total: Expr) -> Expr:
            for term in total.args:
                for fraction in term.atoms(TimeIn, Share):
                    weight = -term / fraction
                    if weight in total.args:
                        return total - term - weight + weight * self.complement(fraction)
            return total

        return expression.replace(lambda part: part.is_Add, rewritten) if expression.has(TimeIn, Share) else expression

    def complement(self, fraction: Query) -> Query:
        """Return the query for the rest of the time, given one for a fraction of time."""
        if isinstance(fraction, Share):
            return Share(*reversed(fraction.names))
        if fraction not in self._complements:
            chosen = fraction.name_set
            self._complements[fraction] = TimeIn(*(state for state in self.model.states if state not in chosen))
        return self._complements[fraction]


def _degree(expression: Expr) -> int:
    """Return 0 or 1 for an expression of that degree in the queries, and more for any other."""
    if isinstance(expression, Query):
        return 1
    degrees = [_degree(arg) for arg in expression.args] or [0]
    if expression.is_Add:
        return max(degrees)
    if expression.is_Mul:
        return sum(degrees)
    return 2 * max(degrees)
