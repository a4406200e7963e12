"""From a model's raw tables to a checked `Specification`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError
from itertools import chain
from typing import Any

import sympy

from derive import limits
from derive.errors import Problem, TextError, suggest
from derive.formula.atoms import Atom, Expr, MeanTime, TimeIn, s, t
from derive.model import dynamics
from derive.model.calls import StateNames, Steps, measure_functions
from derive.model.clocks import check_pauses, read_clocks, read_initial, with_shared_symbols
from derive.model.exhibits import ResultsReader
from derive.model.grids import known_name
from derive.model.hints import name_hint
from derive.model.mathematics import checked_latex
from derive.model.parser import parse, parse_number
from derive.model.reading import Reading
from derive.model.records import STATUSES, Parameter, Specification, State
from derive.model.scope import TIME_MEASURES, Role, Scope
from derive.model.size import Gauge
from derive.model.source import Key, Source
from derive.model.text import ARROW, canonical_name, is_name, quoted
from derive.model.validation import with_conditions
from derive.walks import by_dependence

FORMAT = 1
KEYS = (
    *("format", "title", "source", "initial", "semi_markov", "parameters", "definitions", "clocks", "states"),
    *("kernel", "transitions", "measures", "published", "tables", "figures", "small"),
)
_NAMED = ("parameters", "definitions", "clocks", "measures")
BUILT_IN_MEASURES = ("mtsf", "availability", "unavailability")
# A message names only this much of a cycle of definitions, to stay short.
_SHOWN_CYCLE = 10


def read_model(
    data: Mapping[str, Any], source: Source, name: str, values: Mapping[str, Any], new_laws: Mapping[str, Any]
) -> tuple[Specification, list[Problem]]:
    """Read a model, with some values and laws replaced. With any problem, the record is incomplete."""
    reader = _ModelReader(data, source)
    return reader.read(name, values, new_laws), reader.problems


class _ModelReader(Reading):
    def __init__(self, data: Mapping[str, Any], source: Source) -> None:
        super().__init__(source)
        self._check_format(data.get("format", FORMAT))
        self.data = self.table((), data, KEYS)
        self.declared = self._declarations()
        self.gauge = Gauge()
        self.meanings: dict[Expr, Expr] = {}

    def _check_format(self, number: Any) -> None:
        if isinstance(number, bool) or not isinstance(number, int) or number < 1:
            self.report(("format",), f"must be a whole number; this release reads format {FORMAT}")
        elif number > FORMAT:
            self.report(("format",), f"this release reads format {FORMAT}; upgrade derive to read this file")
            self.finish()

    def _declarations(self) -> dict[str, dict[str, tuple[Key, Any]]]:
        """Return each section's entries by canonical name. The sections share one set of names."""
        declared: dict[str, dict[str, tuple[Key, Any]]] = {section: {} for section in _NAMED}
        owners: dict[str, Key] = {}
        for section in _NAMED:
            for written, value in self.table((section,), self.data.get(section, {})).items():
                key, name = (section, written), canonical_name(written)
                if not is_name(name):
                    rule = "a name has letters, digits and underscores, and starts with a letter"
                    self.report(key, rule + name_hint(written))
                elif name in ("s", "t"):
                    self.report(key, f"'{name}' is reserved for {'time' if name == 't' else 'the Laplace variable'}")
                elif name in BUILT_IN_MEASURES or (section == "measures" and name in TIME_MEASURES):
                    self.report(key, f"'{name}' is a built-in measure; choose another name")
                elif name in owners:
                    self.report(key, f"is the same name as {quoted(owners[name][1])} in [{owners[name][0]}]")
                else:
                    owners[name], declared[section][name] = key, (key, value)
        return declared

    def read(self, name: str, values: Mapping[str, Any], new_laws: Mapping[str, Any]) -> Specification:
        data = self.data
        parameters, overridden = self._parameters(values)
        definitions = self._definitions()
        states, replaced = StateNames(self._states()), self._replacements("--law", new_laws, "clocks")
        clocks = read_clocks(self, self.declared["clocks"], replaced, self._scope(), states, self._described)
        initial = read_initial(self, data.get("initial"), self._scope(), states)
        if not isinstance(data.get("semi_markov", False), bool):
            self.report(("semi_markov",), "must be true or false, without quotes")
        if ("kernel" in data) == ("transitions" in data):
            self.report(("kernel",) if "kernel" in data else (), "a model needs either [transitions] or [kernel]")
        before = len(self.problems)
        transitions = dynamics.read_transitions(self, data.get("transitions", {}), self._scope(clocks=True), states)
        kernel = dynamics.read_kernel(self, data.get("kernel", {}), self._scope(True, True), states)
        dynamics_read = len(self.problems) == before
        if dynamics_read:
            dynamics.check_beginnings(self, kernel)
        check_pauses(
            self, {x: key for x, (key, _) in self.declared["clocks"].items()}, clocks, transitions, bool(kernel)
        )

        def steps() -> Iterable[tuple[str, str]]:
            return chain(transitions.ends(), ((entry.path[-2], entry.path[-1]) for entry in kernel))

        measures = self._measures(states, steps if dynamics_read else None)
        results = ResultsReader(self, parameters, [*measures, *self.declared["measures"]])
        specification = Specification(
            name=name,
            title=self.text((), data, "title"),
            citation=self.text((), data, "source"),
            initial=initial,
            semi_markov=data.get("semi_markov") is True,
            parameters=parameters,
            definitions=definitions,
            clocks=clocks,
            states=states.states,
            transitions=transitions,
            kernel=tuple(kernel),
            measures=measures,
            published=results.published(data.get("published", []), self._scope(clocks=True), self._scope(True, True)),
            tables=results.studies("tables", data.get("tables", [])),
            figures=results.studies("figures", data.get("figures", [])),
            source=self.source,
            overridden=overridden,
            small=results.parameters("small", data.get("small", [])),
        )
        return with_conditions(with_shared_symbols(specification), self, dynamics_read)

    def _scope(self, clocks: bool = False, variables: bool = False) -> Scope:
        names = {name: sympy.Symbol(name) for section in _NAMED[:2] for name in self.declared[section]}
        forbidden = dict.fromkeys(
            [*self.declared["measures"], *BUILT_IN_MEASURES], "is a measure, and cannot be used here"
        )
        for clock in self.declared["clocks"]:
            usage = f"write {clock}.lst(s), {clock}.pdf(t), {clock}.sf(t) or {clock}.mean"
            forbidden[clock] = f"is a clock: {usage}" if clocks else "is a clock, and cannot be used here"
        if variables:
            names |= {"s": s, "t": t}
        else:
            forbidden |= dict.fromkeys("st", "is reserved, and cannot be used here")
            for symbol, meaning in self.meanings.items():
                if meaning.has(s, t) or (meaning.has(Atom) and not clocks):
                    forbidden[names.pop(symbol.name).name] = "depends on s, t or a clock, so it cannot be used here"
        roles = dict.fromkeys(BUILT_IN_MEASURES, Role.BUILT_IN_MEASURE) | dict.fromkeys(
            self.declared["measures"], Role.MEASURE
        )
        roles |= dict.fromkeys(self.declared["clocks"], Role.CLOCK)
        roles |= {symbol.name: Role.VARYING for symbol, meaning in self.meanings.items() if meaning.has(s, t)}
        timers = frozenset(self.declared["clocks"] if clocks else ())
        return Scope(names, timers, {}, forbidden, self.gauge, roles, self.meanings)

    def _described(self, key: Key, fields: Mapping[str, Any]) -> tuple[str, str]:
        latex = self.attempt((*key, "latex"), checked_latex, self.text(key, fields, "latex"))
        return self.text(key, fields, "about"), latex or ""

    def _replacements(self, option: str, given: Mapping[str, Any], section: str) -> dict[str, tuple[Key, Any]]:
        found: dict[str, tuple[Key, Any]] = {}
        for written, value in given.items():
            key = (f"{option} {written}",)
            if name := self.attempt(key, known_name, str(written), self.declared[section], section[:-1]):
                found[name] = key, value
        return found

    def _parameters(self, values: Mapping[str, Any]) -> tuple[dict[str, Parameter], frozenset[str]]:
        parameters, replaced = {}, self._replacements("--set", values, "parameters")
        reason = "cannot be used in a value, which is a number; put formulas in [definitions]"
        scope = Scope(forbidden={name: reason for section in _NAMED for name in self.declared[section]})
        for name, (key, raw) in self.declared["parameters"].items():
            fields = self.record(key, raw, ("value", "about", "latex"))
            value = None if fields.get("value") is None else self.attempt(key, parse_number, fields["value"], scope)
            if name in replaced:
                value = self.attempt(replaced[name][0], parse_number, replaced[name][1])
            parameters[name] = Parameter(value, *self._described(key, fields))
        return parameters, frozenset(replaced)

    def _in_order(self, section: str, scope: Scope) -> dict[str, Expr]:
        """Read expressions that may use each other, and return each after those that it uses."""
        entries = self.declared[section]
        parsed = {name: self.attempt(key, parse, raw, scope) for name, (key, raw) in entries.items()}
        readable = {name: value for name, value in parsed.items() if value is not None}
        uses = {n: sorted(x.name for x in v.free_symbols if x.name in entries) for n, v in readable.items()}
        try:
            order = by_dependence(uses)
        except CycleError as error:
            cycle = error.args[1][::-1]
            self.report(entries[cycle[0]][0], f"refers to itself: {' uses '.join(cycle[:_SHOWN_CYCLE])}")
            return {}
        # Sizes are measured again, now with the definitions put in.
        self.gauge = Gauge({symbol: self.gauge.known[symbol] for symbol in self.meanings})
        found: dict[str, Expr] = {}
        for name in order:
            is_ready = all(used in found for used in uses[name])
            if is_ready and (size := self.attempt(entries[name][0], self.gauge, readable[name])):
                self.gauge.known[sympy.Symbol(name)], found[name] = size, readable[name]
        return found

    def _definitions(self) -> dict[str, Expr]:
        definitions = self._in_order("definitions", self._scope(True, True))
        scope = self._scope(True, True)
        for name, value in definitions.items():
            key, raw = self.declared["definitions"][name]
            constants = [x for x in value.free_symbols if self.meanings.get(x, x).is_number]
            if any(power.has(*constants) for power in value.atoms(sympy.Pow)):
                # Only now is it known which powers are of constants, and may be too long.
                if (reread := self.attempt(key, parse, raw, scope)) is None:
                    continue
                value = definitions[name] = reread
            meaning = value.xreplace(self.meanings)
            if self.attempt(key, Gauge(), meaning):
                self.meanings[sympy.Symbol(name)] = meaning
        return {name: value for name, value in definitions.items() if sympy.Symbol(name) in self.meanings}

    def _states(self) -> dict[str, State]:
        table, states, spellings = self.table(("states",), self.data.get("states", {})), {}, dict[str, str]()
        if not 0 < len(table) <= limits.STATES:
            self.report(("states",), f"a model needs between 1 and {limits.STATES:,} states")
            self.finish()
        bare = {status: State(status) for status in STATUSES}
        for written, raw in table.items():
            key, name = ("states", written), written.strip()
            states[name] = (type(raw) is str and bare.get(raw)) or self._state(key, raw)
            is_spelled = name.replace("\xa0", " ").isprintable() and (name.isidentifier() or not ARROW.search(name))
            if not (0 < len(name) <= limits.NAME_LENGTH and is_spelled):
                self.report(key, f"a state's name has 1 to {limits.NAME_LENGTH} characters, and no arrow")
            elif spellings.setdefault(canonical_name(name), written) != written:
                self.report(key, f"is the same name as {quoted(spellings[canonical_name(name)])}")
        return states

    def _state(self, key: Key, raw: Any) -> State:
        fields = self.record(key, raw, ("status", "label", "about"))
        status = self.attempt(key, _status, fields.get("status", ""))
        return State(status or "up", self.text(key, fields, "label"), self.text(key, fields, "about"))

    def _measures(self, states: StateNames, steps: Steps | None) -> dict[str, Expr]:
        def having(*statuses: str) -> list[str]:
            return [name for name, state in states.states.items() if state.status in statuses]

        measures: dict[str, Expr] = {"mtsf": MeanTime(*failed)} if (failed := having("failed")) else {}
        measures |= {"availability": TimeIn(*having("up")), "unavailability": TimeIn(*having("down", "failed"))}
        scope = self._scope(clocks=True)
        parameters = {name: sympy.Symbol(name) for name in self.declared["parameters"]}
        scope = replace(
            scope,
            names={**scope.names, **{name: sympy.Symbol(name) for name in (*measures, *self.declared["measures"])}},
            functions=measure_functions(states, steps, scope.clocks, parameters),
            forbidden={**scope.forbidden, "mtsf": "does not exist, since no state is failed"},
        )
        own = self._in_order("measures", scope)
        return measures | {name: own[name] for name in self.declared["measures"] if name in own}


def _status(value: Any) -> str:
    status = canonical_name(value).lower() if isinstance(value, str) else ""
    if status not in STATUSES:
        raise TextError(f"the status must be up, down or failed{suggest(status, STATUSES)}")
    return status
