"""Writes a model whose laws have exponential stages as a PRISM ctmc, with its measures as PRISM properties."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from itertools import groupby

import sympy

from derive.advice import Advice, Remedy
from derive.algebra.atoms import ZERO, Atom, Expr, is_negative_term, s, t
from derive.codegen.language import one_line
from derive.codegen.names import distinct_names
from derive.errors import DeriveError, DeriveWarning, listed_in_words
from derive.model.explicit import ExplicitModel
from derive.model.measures import Measures
from derive.model.queries import DiagramQuery, PassageMoment, Query
from derive.model.records import STATUSES
from derive.planning.process import counts_of_stages
from derive.statespace.building import state_space
from derive.statespace.stages import in_stages, with_laws_changed
from derive.statespace.states import START, StateSpace

# The keywords of PRISM, PRISM-games and Storm. They cannot be names, not even in quotes.
_KEYWORDS = (
    "A array bool C ceil clock const csg ctmc ctmdp double dtmc E endinit endinvariant endmodule endobservables "
    "endplayer endrewards endsystem enum F false filter floor formula func G global I idtmc imdp init int invariant "
    "ipomdp label log lts ma max maxmax maxmin mdp min minmax minmin mod module nondeterministic observable "
    "observables of P player Pmax Pmaxmax Pmaxmin Pmin Pminmax Pminmin pomdp popta pow prob probabilistic pta R rate "
    "rewards Rmax Rmaxmax Rmaxmin Rmin Rminmax Rminmin round S smg stochastic struct system tptg true U W X"
)
# PRISM's whole numbers have 32 bits.
_LARGEST_INT = 2**31 - 1
# A longer list of conditions is bracketed in halves, for recursive parsers.
_LONGEST_LIST = 16


def _markov_chain(model: ExplicitModel) -> StateSpace:
    """Return a model's states with every law split into exponential stages, or refuse the model."""
    if model.kernel:
        raise DeriveError("a written kernel has no rates, so it has no PRISM form; give the model [transitions]")
    space = state_space(model)
    counts = counts_of_stages(space, model)

    def with_counts(argument: Expr) -> Expr:
        expanded = model.expand(argument)
        return expanded.xreplace(counts) if expanded.has(*counts) else argument

    space = with_laws_changed(space, lambda law: law.map(with_counts))
    space = in_stages(space, only_exponential=True)
    if timers := sorted({k for state in space.reached for k in space.running[state]}):
        clock, law = space.timers[timers[0]][:2]
        raise DeriveError(
            f"PRISM needs laws made of exponential stages, but that of {clock} is {law}",
            Advice(Remedy.GIVE_LAW_WITH_STAGES, clock),
        )
    if space.origins[space.initial] == START:
        raise DeriveError("PRISM starts in one state, but this model chooses its first state or stage at random")
    return space


def _identifiers(names: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
    """Map names to PRISM identifiers that are neither keywords nor `taken`."""
    in_ascii = partial(re.sub, r"[^A-Za-z0-9_]", lambda x: f"u{ord(x[0]):x}")
    return distinct_names(names, {*_KEYWORDS.split(), *taken}.__contains__, in_ascii)


def _disjunction(conditions: Sequence[str]) -> str:
    if len(conditions) <= _LONGEST_LIST:
        return " | ".join(conditions) or "false"
    half = len(conditions) // 2
    return f"({_disjunction(conditions[:half])}) | ({_disjunction(conditions[half:])})"


def _state_condition(numbers: Iterable[int]) -> str:
    """Return the condition that `s` is one of some increasing numbers. Consecutive numbers form a range."""
    runs = ([x for _, x in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]))
    return _disjunction([f"s>={run[0]} & s<={run[-1]}" if len(run) > 1 else f"s={run[0]}" for run in runs])


class _ChainWriter:
    """Writes the blocks of a PRISM file. The measures that have no PRISM property collect in `left_out`."""

    def __init__(self, model: ExplicitModel) -> None:
        self._model = model
        self._space = _markov_chain(model)
        self._numbers = {state: k for k, state in enumerate(self._space.reached)}
        self.left_out: list[str] = []
        self._text = cache(self._uncached_text)
        self._names = _identifiers([*model.parameters, *model.definitions], ["s", "chain"])
        # Labels and properties share their names, and rewards are named after their properties.
        self._quoted_names = {*STATUSES, "time", "deadlock"}
        self._property_names = _identifiers(model.measures, self._quoted_names)
        self._quoted_names.update(self._property_names.values())

    def _new_quoted_name(self, preferred: str) -> str:
        """Reserve a name for a label, a reward structure or a property."""
        name = _identifiers([preferred], self._quoted_names)[preferred]
        self._quoted_names.add(name)
        return name

    def _uncached_text(self, value: Expr) -> str:
        """Return an expression in PRISM's syntax."""
        if value.is_Symbol:
            return self._names[value.name]
        if value.is_Rational and max(abs(value.p), value.q) <= _LARGEST_INT:
            if value.q == 1:
                return str(value.p)
            is_decimal = 10**15 % value.q == 0
            return repr(float(value)) if is_decimal else f"({value.p}.0/{value.q})"
        if value.is_number:
            return repr(float(value))
        if value.is_Add:
            signed = (f"- {self._text(-x)}" if is_negative_term(x) else f"+ {self._text(x)}" for x in value.args)
            return f"({' '.join(signed).removeprefix('+ ')})"
        if value.is_Mul:
            return "*".join(map(self._text, value.args))
        if value.is_Pow:
            if value.exp == -1 and not value.base.is_Mul:
                return f"(1/{self._text(value.base)})"
            return f"pow({self._text(value.base)}, {self._text(value.exp)})"
        argument = self._text(value.args[0])
        return f"pow({math.e!r}, {argument})" if isinstance(value, sympy.exp) else f"log({argument}, {math.e!r})"

    def _in_states(self, names: Iterable[str]) -> str:
        """Return the condition that the chain is in any stage of the named states."""
        chosen = set(names)
        return _state_condition(k for state, k in self._numbers.items() if self._space.origin(state) in chosen)

    def _commands(self) -> Iterator[str]:
        """Yield a line for each state. A state that nothing leaves gets a comment and no command."""
        for state, number in self._numbers.items():
            updates = " + ".join(
                f"{self._text(label.weight)} : (s'={self._numbers[target]})"
                for target, label in self._space.transitions[state]
            )
            command = f"[] s={number} -> {updates}; " if updates else ""
            name = self._space.place(state).spelled(":")
            description = self._model.states[self._space.origin(state)].label
            yield f"  {command}// {one_line(f'{name} {description}')}"

    def _reward_items(self, expression: Expr) -> Iterator[tuple[str, Expr]]:
        """Yield conditions with their rewards. A count is earned as its rate, which has the same mean."""
        space = self._space
        queries = sorted(expression.atoms(Query), key=str)
        yield "true", expression.xreplace(dict.fromkeys(queries, ZERO))
        for query in queries:
            unknown = sympy.Dummy()
            factor = expression.xreplace({query: unknown}).diff(unknown)
            if query.events:
                for state, number in self._numbers.items():
                    rates = (
                        label.weight
                        for target, label in space.transitions[state]
                        for event in space.events(state, target, label)
                        if event in query.name_set
                    )
                    yield f"s={number}", factor * sympy.Add(*rates)
            else:
                for time, weight in query.reward_levels.items():
                    yield self._in_states(time.names), factor * sympy.Rational(weight)

    def _rewards(self, name: str, expression: Expr) -> Iterator[tuple[str, list[str]]]:
        """Yield the property and the reward structure of a long-run measure.

        PRISM has no negative rewards, so a measure with costs is the difference of two properties.
        """
        gains: list[str] = []
        costs: list[str] = []
        for condition, amount in self._reward_items(expression):
            if amount == 0:
                continue
            value = self._model.value_of(amount)
            is_cost = is_negative_term(amount) if value is None else bool(value < 0)
            if is_cost:
                costs.append(f"  {condition} : {self._text(-amount)};")
            else:
                gains.append(f"  {condition} : {self._text(amount)};")
        if costs:
            structures = {self._new_quoted_name(f"{name}__plus"): gains, self._new_quoted_name(f"{name}__minus"): costs}
        else:
            structures = {name: gains}
        for title, items in structures.items():
            lines = [f'rewards "{title}"', *(items or ["  true : 0;"]), "endrewards"]
            yield f'"{title}": R{{"{title}"}}=? [ S ];', lines

    def _properties(self) -> Iterator[tuple[str, list[str]]]:
        """Yield the property of each measure that PRISM can express, and the labels or rewards that it needs."""
        measures = Measures(self._model)
        linear = measures.accumulable()
        for measure, name in self._property_names.items():
            value = measures[measure]
            if isinstance(value, Query) and value.moment in (PassageMoment.MEAN, PassageMoment.PROBABILITY):
                goal = "failed" if self._model.is_built_in(measure) else self._new_quoted_name(f"{name}_goal")
                operator = "P" if value.is_probability else 'R{"time"}'
                labels = [] if goal == "failed" else [f'label "{goal}" = {self._in_states(value.names)};']
                yield f'"{name}": {operator}=? [ F "{goal}" ];', labels
            elif measure in linear and all(isinstance(x, DiagramQuery) for x in self._model.expand(value).atoms(Atom)):
                yield from self._rewards(name, value)
            else:
                self.left_out.append(measure)

    def _constants(self) -> Iterator[str]:
        """Yield a constant for each parameter, and for each definition that depends on parameters alone."""
        model = self._model
        values = {name: parameter.value for name, parameter in model.parameters.items()}
        values |= {name: value for name, value in model.definitions.items() if not model.expand(value).has(Atom, s, t)}
        for name, value in values.items():
            assignment = "" if value is None else f" = {self._text(value)}"
            yield f"const double {self._names[name]}{assignment};"

    def _status_labels(self) -> Iterator[str]:
        for status in STATUSES:
            names = (name for name, state in self._model.states.items() if state.status == status)
            yield f'label "{status}" = {self._in_states(names)};'

    def blocks(self) -> Iterator[list[str]]:
        """Yield the lines of the file, in blocks that blank lines separate."""
        model = self._model
        properties = list(self._properties()) if model.measures else []
        heading = [f"// {one_line(model.title or model.name)}", "// Its measures are these properties:"]
        yield heading + [f"//   {text}" for text, _ in properties]
        yield ["ctmc"]
        yield list(self._constants())
        variable = f"  s : [0..{max(1, len(self._numbers) - 1)}] init {self._numbers[self._space.initial]};"
        yield ["module chain", variable, *self._commands(), "endmodule"]
        yield list(self._status_labels())
        yield ['rewards "time"', "  true : 1;", "endrewards"]
        yield from (lines for _, lines in properties)


def prism_chain(model: ExplicitModel) -> str:
    """Return the content of a model's PRISM file, and warn of the measures that it leaves out."""
    writer = _ChainWriter(model)
    text = "\n\n".join("\n".join(lines) for lines in writer.blocks() if lines) + "\n"
    if writer.left_out:
        warnings.warn(f"no property is written for {listed_in_words(writer.left_out)}", DeriveWarning, stacklevel=2)
    return text
