"""Writes the differential equations and boundary conditions of the supplementary variable method, and their transforms.

Clocks that run together are of one age, and share one variable. A clock that can be paused has a variable of its own.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy

from derive.algebra.atoms import ONE, Expr, s
from derive.kernel.forms import EntryFormatter
from derive.printing.layout import Equation
from derive.printing.scripts import Letter
from derive.printing.width import width
from derive.report.sections.displays import Display, Displays, safe_key
from derive.statespace.states import START, StateSpace

#: The roles of the supplementary variables' letters, in the order in which they are given out.
AGE_ROLES = ("age", "second age", "third age")
# The share of a line that the bracket of a term may take, since a line cannot break inside it.
_BRACKET_SHARE = 0.7


def age_variables(space: StateSpace) -> dict[int, int]:
    """Return the number of each timer's supplementary variable. Timers that differ in age never share one."""
    live = [space.live(state) for state in space.reached]
    numbers: dict[int, int] = {}
    # A timer that is paused in more states is older, and gets the earlier letter.
    for timer in sorted(set().union(*live), key=lambda k: (-sum(k in x for x in space.paused), k)):
        beside = {numbers.get(other) for timers in live if timer in timers for other in timers if space.has_pauses}
        numbers[timer] = min(set(range(len(beside) + 1)) - beside)
    return numbers


class _Inflow(NamedTuple):
    """The form of a term on a right side. Terms of one form are written with a bracket."""

    weight: Expr
    #: The hazard rate, if the end of a clock causes the transition.
    hazard: str
    #: The variables that are integrated out.
    integrated: tuple[str, ...]


class DifferentialEquations:
    """Lays out the equations of one state space: in time or, if `transformed`, as Laplace transforms."""

    def __init__(self, space: StateSpace, displays: Displays, forms: EntryFormatter, transformed: bool) -> None:
        self._space = space
        self._displays = displays
        self._printer = displays.printer
        self._symbols = displays.printer.symbols
        self._tidy = forms.tidy
        self._transformed = transformed
        self._numbers = age_variables(space)
        self._states = [state for state in space.reached if space.origins[state] != START]
        is_random = space.origins[space.initial] == START
        choices = space.transitions[space.initial] if is_random else []
        #: The probability of each initial state.
        self.initial = {j: label.weight for j, label in choices} if is_random else {space.initial: ONE}

    def variables(self, timers: Iterable[int]) -> tuple[str, ...]:
        """Return the letters of some timers' ages."""
        return tuple(self._symbols.letter(AGE_ROLES[k]) for k in sorted({self._numbers[x] for x in timers}))

    def _probability(self, index: str, ages: Sequence[str] = ()) -> str:
        """Return a state's density in some ages or, with none, its probability."""
        arguments = ", ".join([*ages, "s" if self._transformed else "t"])
        return Letter(self._symbols.letter("state")).at(index, "*" * self._transformed) + f"({arguments})"

    def _index(self, state: int) -> str:
        return self._symbols.index(self._space.place(state))

    def _hazard(self, timer: int) -> str:
        return f"{self._symbols.hazard(self._space.timers[timer].symbol)}({self.variables([timer])[0]})"

    def _operator(self, state: int) -> str:
        """Return what multiplies a state's density or probability on the left side of its equation."""
        space = self._space
        ages = self.variables(space.running[state])
        leaving = (x for j, x in space.transitions[state] if j != state or x.kept != space.live(state))
        rate = self._tidy(sympy.Add(*(label.weight for label in leaving if label.timer is None)))
        sign = r"\partial" if space.live(state) else r"\mathrm{d}"
        terms = [rf"\frac{{\partial}}{{\partial {age}}}" for age in ages]
        terms.insert(0, self._printer(s) if self._transformed else rf"\frac{{{sign}}}{{{sign} t}}")
        terms += [self._printer(rate)] if rate != 0 else []
        hazards = [self._hazard(timer) for timer in sorted(space.running[state])]
        terms += (x if hazards.count(x) == 1 else f"{hazards.count(x)} {x}" for x in dict.fromkeys(hazards))
        return terms[0] if len(terms) == 1 else self._printer.bracket(" + ".join(terms))

    def _inflows(self, state: int, at_boundary: bool) -> Iterator[str]:
        """Yield the terms that flow into a state: those that start a clock there, or else the others."""
        space = self._space
        sources: dict[_Inflow, list[str]] = {}
        for source in self._states:
            for target, label in space.transitions[source]:
                is_idle = target == source and label.timer is None and label.kept == space.live(source)
                kept = self.variables(label.kept)
                if target != state or is_idle or at_boundary != (kept != self.variables(space.live(state))):
                    continue
                ages = self.variables(space.live(source))
                if label.timer is None and not kept:
                    ages = ()
                hazard = "" if label.timer is None else self._hazard(label.timer)
                form = _Inflow(label.weight, hazard, tuple(x for x in ages if x not in kept))
                sources.setdefault(form, []).append(self._probability(self._index(source), ages))
        for form, functions in sources.items():
            count = max(1, int(_BRACKET_SHARE * self._displays.line // width(f"+ {max(functions, key=width)}")))
            yield from (self._term(form, functions[k : k + count]) for k in range(0, len(functions), count))

    def _term(self, form: _Inflow, functions: Sequence[str]) -> str:
        total = functions[0] if len(functions) == 1 else rf"\bigl[{' + '.join(functions)}\bigr]"
        text = f"{form.hazard} {total}".strip()
        for age in form.integrated:
            text = rf"\int_{{0}}^{{\infty}} {text}\,\mathrm{{d}}{age}"
        return self._times(form.weight, text)

    def _times(self, weight: Expr, text: str) -> str:
        """Return a rate or a probability times some LaTeX."""
        return text if weight == 1 else f"{self._printer.product([self._tidy(weight)], alone=False)} {text}"

    def _start(self, state: int, at_boundary: bool) -> list[str]:
        """Return the term that the initial condition adds to an equation, if it adds one."""
        if state not in self.initial or at_boundary != bool(self._space.live(state)):
            return []
        if self._transformed:
            return [self._printer(self._tidy(self.initial[state]))]
        return [self._times(self.initial[state], f"{self._symbols.letter('delta')}(t)")] if at_boundary else []

    def _equation(self, kind: str, state: int, left: str, terms: Sequence[str]) -> Equation:
        """Lay out an equation that may break after its left side too."""
        first, *others = terms or ["0"]
        key = self._displays.unique(safe_key(kind, "transformed" * self._transformed, self._space.place(state).name))
        pieces = [left, f"= {first}", *(f"+ {term}" for term in others)]
        return self._displays.layout.text_equation(key, "", pieces, relation="")

    def equations(self) -> Display:
        """Display the equation of each state. States whose equations have one form and no inflow share a line."""
        groups: dict[tuple[str, tuple[str, ...], tuple[str, ...], int | None], list[int]] = {}
        for state in self._states:
            terms = (*self._start(state, at_boundary=False), *self._inflows(state, at_boundary=False))
            ages = self.variables(self._space.live(state))
            groups.setdefault((self._operator(state), ages, terms, state if terms else None), []).append(state)
        equations = []
        for (operator, ages, terms, _), states in groups.items():
            index = self._index(states[0]) if len(states) == 1 else self._symbols.letter("j")
            if len(states) > 1:
                terms = (rf"0, \quad {index} = {', '.join(map(self._index, states))}",)
            equations.append(
                self._equation("equation", states[0], f"{operator} {self._probability(index, ages)}", terms)
            )
        return self._displays.lines(equations)

    def boundary_conditions(self) -> Display:
        """Display the density of each state at the age 0 of its running clock."""
        space = self._space
        equations = []
        for state in self._states:
            if space.running[state]:
                running = self.variables(space.running[state])
                ages = ["0" if age in running else age for age in self.variables(space.live(state))]
                terms = [*self._start(state, at_boundary=True), *self._inflows(state, at_boundary=True)]
                equations.append(self._equation("boundary", state, self._probability(self._index(state), ages), terms))
        return self._displays.packed([equations])

    def initial_conditions(self) -> Mapping[str, str]:
        """Return the probability at time 0 of each initial state in which no clock runs, after its symbol."""
        letter = Letter(self._symbols.letter("state"))
        without_clocks = {state: x for state, x in self.initial.items() if not self._space.live(state)}
        return {f"{letter.at(self._index(state))}(0)": self._printer.inline(x) for state, x in without_clocks.items()}
