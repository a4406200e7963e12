"""Says what each parameter does, for the table of notation, where the user has not described the parameter."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import islice
from typing import TypeAlias

from derive.algebra.atoms import Expr
from derive.errors import listed_in_words
from derive.model.queries import Cutoff, PartialDerivative
from derive.printing.escape import escape
from derive.report.sections.phrases import listed
from derive.solution import Solution

# A cell of the table lists no more transitions than this.
_MOST_TRANSITIONS = 4

# Pairs of a source and a target. The dictionary serves as an ordered set.
_Transitions: TypeAlias = dict[tuple[str, str], None]


def parameter_roles(solution: Solution, names: Collection[str]) -> dict[str, str]:
    """Return a phrase for each of the named parameters, such as "rate of S0 -> S1; coefficient in profit"."""
    roles = _Roles(solution, names)
    return {name: roles.phrase(name) for name in names}


class _Roles:
    """The places of a model in which some parameters occur."""

    def __init__(self, solution: Solution, names: Collection[str]) -> None:
        model = solution.model
        symbols = solution.latex.symbols
        self._model = model
        self._printer = solution.latex
        self._names = names
        self._transitions = self._transitions_by_parameter()
        self._in_compound_rates = self._mentioned(
            label.weight
            for label in model.transitions.labels
            if not (label.clock or (label.weight.is_Symbol and label.weight.name in model.parameters))
        )
        self._in_laws: dict[str, set[str]] = {}
        for name, clock in model.unlike_clocks.items():
            description = f"the {escape(clock.about)}" if clock.about else f"${symbols.distribution(name)}(t)$"
            self._in_laws[description] = self._mentioned(clock.law.expressions())
        self._in_measures = {symbols.words(name): self._mentioned([value]) for name, value in model.measures.items()}
        self._in_start = self._mentioned(model.initial.values())
        self._in_dynamics = self._mentioned(solution.measures.dynamic_parameters)

    def _mentioned(self, expressions: Iterable[Expr]) -> set[str]:
        """Return the parameters that some expressions use, directly or through definitions."""
        symbols = (symbol for expression in expressions for symbol in self._model.expand(expression).free_symbols)
        return {symbol.name for symbol in symbols if symbol.name in self._names}

    def _transitions_by_parameter(self) -> dict[str, dict[str, _Transitions]]:
        """Return the transitions of each parameter, by what it enters: "rate", "probability" or "kernel"."""
        transitions = self._model.transitions
        by_parameter: dict[str, dict[str, _Transitions]] = defaultdict(lambda: defaultdict(dict))
        uses_by_label = [
            [(name, "probability" if label.clock else "rate") for name in self._mentioned([label.weight])]
            for label in transitions.labels
        ]
        if any(uses_by_label) and self._model.is_whole:
            for ends, label_number in zip(transitions.ends(), transitions.label_numbers, strict=True):
                for name, kind in uses_by_label[label_number]:
                    by_parameter[name][kind][ends] = None
        for entry in self._model.kernel:
            for name in self._mentioned([entry.value]):
                by_parameter[name]["kernel"][entry.path[-2], entry.path[-1]] = None
        return by_parameter

    def _listed(self, transitions: _Transitions) -> str:
        """List some transitions, or the first few with a count of the others."""
        shown = [self._printer.transition(*ends) for ends in islice(transitions, _MOST_TRANSITIONS)]
        if len(transitions) <= _MOST_TRANSITIONS:
            return listed(shown)
        other_count = len(transitions) - _MOST_TRANSITIONS + 1
        return ", ".join(f"${x}$" for x in shown[:-1]) + f" and {other_count:,} other transitions"

    def phrase(self, name: str) -> str:
        """Say what one parameter does."""
        transitions = self._transitions[name]
        clauses = []
        if transitions["rate"]:
            role = "enters the rate" if name in self._in_compound_rates else "rate"
            clauses.append(f"{role} of {self._listed(transitions['rate'])}")
        if transitions["probability"]:
            clauses.append(f"enters the probability of {self._listed(transitions['probability'])}")
        if transitions["kernel"]:
            clauses.append(f"enters the kernel for {self._listed(transitions['kernel'])}")
        if clocks := [clock for clock, used in self._in_laws.items() if name in used]:
            clauses.append(f"parameter of {listed_in_words(clocks)}")
        if name in self._in_start:
            clauses.append("enters the probabilities of the initial states")
        if not clauses and name in self._in_dynamics:
            clauses.append("enters the rates of the units")
        if measures := [measure for measure, used in self._in_measures.items() if name in used]:
            is_coefficient = not any(
                value.has(PartialDerivative, Cutoff) and name in self._mentioned([value])
                for value in self._model.measures.values()
            )
            clauses.append(f"{'coefficient' if is_coefficient else 'appears'} in {listed_in_words(measures)}")
        return "; ".join(clauses) or "not used"
