"""Reads the tables of a model file, section by section, into a `Model`.

Parameters, sizes, definitions and measures are read here. This module also builds the scope of each expression.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from graphlib import CycleError
from typing import Any

import sympy

from derive import limits
from derive.advice import Argument
from derive.algebra.atoms import ONE, Atom, Expr, s, t
from derive.digraphs import by_dependence
from derive.errors import Problem
from derive.model.complexity import ComplexityCheck
from derive.model.declared import Document, ListedStates, Model
from derive.model.names import TIME_MEASURES, canonical_name, is_name, known_name, quoted
from derive.model.records import BUILT_IN_MEASURES, Caption, Parameter
from derive.model.report_request import ReportRequest
from derive.model.source import Key, Source
from derive.model.state_expressions import Size, at_sizes, variables_in
from derive.readers.expressions.condition_parser import INTEGER_FUNCTIONS, ConditionParser, parse_integer
from derive.readers.expressions.hints import name_hint
from derive.readers.expressions.latex_check import checked_latex
from derive.readers.expressions.measure_calls import parameter_functions
from derive.readers.expressions.parser import parse, parse_number
from derive.readers.expressions.scope import Role, Scope
from derive.readers.toml.clocks import read_clocks
from derive.readers.toml.events import EventsReader
from derive.readers.toml.manuscript import read_manuscript
from derive.readers.toml.positions import holds_only_positions, read_positions
from derive.readers.toml.reading import Declared, Reading
from derive.readers.toml.report_sections import ReportReader
from derive.readers.toml.states import read_listed_states
from derive.readers.toml.systems import RulesReader, SystemReading
from derive.readers.toml.units import UnitsReader

#: The newest version of the file format that this release reads.
FORMAT = 1
#: All that may stand at the top level of a model file.
KEYS = (
    *("format", "title", "source", "initial", "semi_markov", "parameters", "definitions", "clocks", "states"),
    *("kernel", "transitions", "measures", "published", "tables", "figures", "small", "any", "report"),
    *("sizes", *EventsReader.sections, *UnitsReader.sections),
)
# The sections whose keys declare names.
_NAMING_SECTIONS = ("parameters", "definitions", "clocks", "measures", "sizes")
_BUILT_IN_SPELLINGS = {"mtsf": "mean_time_to(failed)", "availability": "time(up)", "unavailability": "time(not up)"}
_KEYS_OF_LISTED_STATES = ("states", "transitions", "kernel", "initial")
# A message names only this much of a cycle of definitions, to stay short.
_SHOWN_CYCLE = 10
# This many states can be listed within the usual limit on an expression's length.
_STATES_IN_AN_EXPRESSION = 1000


def read_model(document: Document, tables: Mapping[str, Any]) -> tuple[Model, list[Problem]]:
    """Read a model, with the document's replacements of values and laws. With any problem, the model is incomplete."""
    reader = _ModelReader(tables, document.source)
    return reader.read(document), reader.problems


def _is_own_size(name: str, size: Expr) -> bool:
    return bool(size.is_Integer or (isinstance(size, Size) and size.args[0].name == name))


class _ModelReader(Reading):
    """Reads the sections of one model file, each after the sections whose names it may use."""

    def __init__(self, data: Mapping[str, Any], source: Source) -> None:
        super().__init__(source)
        self._check_format(data.get("format", FORMAT))
        self.data = self.table((), data, KEYS)
        self.captions: dict[str, Caption] = {}
        self.declared = self._declarations()
        self.complexity_check = ComplexityCheck()
        #: What each definition stands for, in parameters alone and at the sizes' values.
        self.meanings: dict[Expr, Expr] = {}
        #: What each size stands for: a `Size` in a system that is given by rules, and otherwise its value.
        self.sizes: dict[str, Expr] = {}
        #: The definitions that are integers, in terms of the sizes.
        self.integer_definitions: dict[str, Expr] = {}
        #: What the names stand for whose values depend on the state.
        self.variables: dict[str, Expr] = {}
        self.rules = self._rules_reader()

    def _rules_reader(self) -> RulesReader | None:
        """Return the reader of the rules from which the states follow, or None if the states are listed."""
        readers = [reader for reader in (UnitsReader, EventsReader) if self.data.keys() & reader.sections]
        if not readers:
            return None
        chosen, *others = readers
        section = next(name for name in chosen.sections if name in self.data)
        conflicting = [*_KEYS_OF_LISTED_STATES, *(name for reader in others for name in reader.sections)]
        for name in conflicting:
            if name not in self.data or (name == "states" and holds_only_positions(self.data[name])):
                continue
            ways = "[states] and [transitions], or [variables] and [[events]], or [units] and [system]"
            cause = f"cannot stand beside [{section}]: a model has {ways}"
            self.report((name,), "the start is given by the variables or units" if name == "initial" else cause)
            self.finish()
        return chosen(self, self.data, self.declared)

    def _check_format(self, number: Any) -> None:
        if isinstance(number, bool) or not isinstance(number, int) or number < 1:
            self.report(("format",), f"must be a whole number; this release reads format {FORMAT}")
        elif number > FORMAT:
            self.report(("format",), f"this release reads format {FORMAT}; upgrade derive to read this file")
            self.finish()

    def _declarations(self) -> dict[str, dict[str, tuple[Key, Any]]]:
        """Return each section's entries by canonical name. The sections share one set of names."""
        declared: dict[str, dict[str, tuple[Key, Any]]] = {section: {} for section in _NAMING_SECTIONS}
        owners: dict[str, Key] = {}
        for section in _NAMING_SECTIONS:
            for written, value in self.table((section,), self.data.get(section, {})).items():
                key = (section, written)
                name = canonical_name(written)
                if section == "measures" and isinstance(value, Mapping):
                    fields = self.table(key, value, ("formula", "about", "latex"))
                    self.captions[name] = self._caption(key, fields)
                    if "formula" not in fields:
                        if name not in BUILT_IN_MEASURES:
                            self.report(key, f'needs its formula, as in {written} = {{ formula = "time(up)" }}')
                        continue
                    value = fields["formula"]
                if not is_name(name):
                    rule = "a name has letters, digits and underscores, and starts with a letter"
                    self.report(key, rule + name_hint(written))
                elif name == "t" or (name == "s" and (section != "sizes" or "kernel" in self.data)):
                    self.report(key, f"'{name}' is reserved for {'time' if name == 't' else 'the Laplace variable'}")
                elif name in BUILT_IN_MEASURES or (section == "measures" and name in TIME_MEASURES):
                    self.report(key, f"'{name}' is a built-in measure; choose another name")
                elif name in owners:
                    self.report(key, f"is the same name as {quoted(owners[name][1])} in [{owners[name][0]}]")
                else:
                    owners[name] = key
                    declared[section][name] = (key, value)
        return declared

    def read(self, document: Document) -> Model:
        data = self.data
        new_values = self._replacements(Argument.VALUE, document.values, "parameters", "sizes")
        parameters = self._parameters(new_values)
        sizes = self._read_sizes(new_values)
        if self.rules:
            self.rules.declare(self._size_scope())
            self.variables |= self.rules.variables
        definitions = self._without_variables(self._definitions())
        new_laws = self._replacements(Argument.LAW, document.laws, "clocks")
        clocks = read_clocks(self, self.declared["clocks"], new_laws, self._scope(), self._caption)
        if not isinstance(data.get("semi_markov", False), bool):
            self.report(("semi_markov",), "must be true or false, without quotes")
        if self.rules:
            system = self.rules.read(clocks, self._with_variables(self._scope(clocks=True)))
            positions = read_positions(self, data.get("states", {}))
        else:
            system = read_listed_states(self, data, self.declared["clocks"], clocks, self._scope)
            positions = {}
        measures = self._measures(system)
        spellings = {name: str(raw) for name, (_, raw) in self.declared["measures"].items()}
        return Model(
            document=document,
            name=document.name,
            source=self.source,
            title=self.text((), data, "title"),
            citation=self.text((), data, "source"),
            parameters=parameters,
            overridden=frozenset(new_values.keys() & parameters),
            sizes=sizes,
            definitions=definitions,
            clocks=system.clocks,
            semi_markov=data.get("semi_markov") is True,
            system=system.system,
            measures=measures,
            selections=tuple(system.selections),
            spellings=_BUILT_IN_SPELLINGS | spellings if self.rules else {},
            captions={name: caption for name, caption in self.captions.items() if name in measures},
            report=replace(self._report_request(parameters, measures), positions=positions),
            warnings=system.warnings,
            dependent_sizes=frozenset(name for name, size in self.sizes.items() if not _is_own_size(name, size)),
        )

    def _report_request(self, parameters: Collection[str], measures: Collection[str]) -> ReportRequest:
        data = self.data
        reader = ReportReader(self, parameters, self.sizes, [*measures, *self.declared["measures"]], self._scope())
        steady_scope = self._scope(clocks=True)
        varying_scope = self._scope(clocks=True, in_s_and_t=True)
        return ReportRequest(
            published=reader.published(data.get("published", []), self.declared, steady_scope, varying_scope),
            tables=reader.studies("tables", data.get("tables", [])),
            figures=reader.studies("figures", data.get("figures", [])),
            small=reader.parameters("small", data.get("small", [])),
            any=reader.sizes("any", data.get("any", [])),
            manuscript=read_manuscript(self, data.get("report", {}), [*measures, *self.declared["measures"]]),
        )

    def _scope(self, clocks: bool = False, in_s_and_t: bool = False) -> Scope:
        """Return the scope of the parameters, definitions and sizes, and optionally of the clocks and of s and t."""
        names = {name: sympy.Symbol(name) for name in (*self.declared["parameters"], *self.declared["definitions"])}
        forbidden = dict.fromkeys(
            [*self.declared["measures"], *BUILT_IN_MEASURES], "is a measure, and cannot be used here"
        )
        for clock in self.declared["clocks"]:
            usage = f"write {clock}.lst(s), {clock}.pdf(t), {clock}.sf(t) or {clock}.mean"
            forbidden[clock] = f"is a clock: {usage}" if clocks else "is a clock, and cannot be used here"
        for name in self.variables:
            names.pop(name, None)
            forbidden[name] = f"depends on the state, so it belongs in a rate, a condition or average({name})"
        if in_s_and_t:
            names |= {"s": s, "t": t}
        else:
            forbidden |= dict.fromkeys("st", "is reserved, and cannot be used here")
            for symbol, meaning in self.meanings.items():
                if meaning.has(s, t) or (meaning.has(Atom) and not clocks):
                    del names[symbol.name]
                    forbidden[symbol.name] = "depends on s, t or a clock, so it cannot be used here"
        sizes = {name: at_sizes(size) for name, size in self.sizes.items()}
        return Scope(
            names=names | sizes,
            clocks=frozenset(self.declared["clocks"] if clocks else ()),
            forbidden=forbidden,
            complexity_check=self.complexity_check,
            roles=self._roles(),
            meanings=self.meanings,
        )

    def _roles(self) -> dict[str, Role]:
        roles = dict.fromkeys(BUILT_IN_MEASURES, Role.BUILT_IN_MEASURE)
        roles |= dict.fromkeys(self.declared["measures"], Role.MEASURE)
        roles |= dict.fromkeys(self.declared["clocks"], Role.CLOCK)
        roles |= {symbol.name: Role.VARYING for symbol, meaning in self.meanings.items() if meaning.has(s, t)}
        return roles

    def _with_size_symbols(self, scope: Scope) -> Scope:
        """Return a scope in which the sizes of a system of rules stay symbols, in the place of their values."""
        return replace(scope, names={**scope.names, **self.sizes}, has_sizes=bool(self.rules and self.sizes))

    def _with_variables(self, scope: Scope) -> Scope:
        """Add the state variables to a scope. A definition that is an integer can then shape the diagram."""
        names = {**scope.names, **self.integer_definitions, **self.variables}
        functions = {name: read for name, read in INTEGER_FUNCTIONS.items() if name not in names}
        return self._with_size_symbols(replace(scope, names=names, functions=functions, parser=ConditionParser))

    def _size_scope(self) -> Scope:
        """Return the scope of an expression in integers and the sizes read so far."""
        cause = "cannot be used here, where only whole numbers and earlier sizes can"
        forbidden = {name: cause for section in _NAMING_SECTIONS for name in self.declared[section]}
        return self._with_size_symbols(Scope(functions=INTEGER_FUNCTIONS, forbidden=forbidden, parser=ConditionParser))

    def _read_sizes(self, replaced: Declared) -> dict[str, Parameter]:
        """Read `[sizes]`, and enter each size in `self.sizes` for the expressions that follow."""
        sizes = {}
        for name, (key, raw) in self.declared["sizes"].items():
            fields = self.record(key, raw, ("value", "about", "latex"))
            formula = self.attempt(key, parse_integer, fields.get("value"), self._size_scope())
            if name in replaced:
                new_key, new_value = replaced[name]
                formula = self.attempt(new_key, parse_integer, new_value, Scope())
            formula = ONE if formula is None else formula
            # A size that follows from earlier ones is its formula in those.
            self.sizes[name] = Size(name, formula) if self.rules and formula.is_Integer else formula
            sizes[name] = Parameter(at_sizes(formula), *self._caption(key, fields))
        return sizes

    def _caption(self, key: Key, fields: Mapping[str, Any]) -> Caption:
        """Read the description and the LaTeX symbol of a named thing."""
        latex = self.attempt((*key, "latex"), checked_latex, self.text(key, fields, "latex"))
        return Caption(self.text(key, fields, "about"), latex or "")

    def _replacements(self, argument: Argument, given: Mapping[str, Any], *sections: str) -> Declared:
        """Return the values or laws given for this run, by the names that they replace in some sections."""
        known = [name for section in sections for name in self.declared[section]]
        noun = sections[0].removesuffix("s")
        replacements: dict[str, tuple[Key, Any]] = {}
        for written, value in given.items():
            key = (argument, str(written))
            if name := self.attempt(key, known_name, str(written), known, noun):
                replacements[name] = key, value
        return replacements

    def _parameters(self, replaced: Declared) -> dict[str, Parameter]:
        parameters = {}
        reason = "cannot be used in a value, which is a number; put formulas in [definitions]"
        scope = Scope(forbidden={name: reason for section in _NAMING_SECTIONS for name in self.declared[section]})
        for name, (key, raw) in self.declared["parameters"].items():
            fields = self.record(key, raw, ("value", "about", "latex"))
            value = None if fields.get("value") is None else self.attempt(key, parse_number, fields["value"], scope)
            if name in replaced:
                new_key, new_value = replaced[name]
                value = self.attempt(new_key, parse_number, new_value)
            parameters[name] = Parameter(value, *self._caption(key, fields))
        return parameters

    def _in_order(self, section: str, scope_at: Callable[[Key], Scope]) -> dict[str, Expr]:
        """Read expressions that may use each other, and return each after those that it uses."""
        entries = self.declared[section]
        parsed = {name: self.attempt(key, parse, raw, scope_at(key)) for name, (key, raw) in entries.items()}
        readable = {name: value for name, value in parsed.items() if value is not None}
        uses = {
            name: sorted(symbol.name for symbol in value.free_symbols if symbol.name in entries)
            for name, value in readable.items()
        }
        try:
            order = by_dependence(uses)
        except CycleError as error:
            cycle = error.args[1][::-1]
            self.report(entries[cycle[0]][0], f"refers to itself: {' uses '.join(cycle[:_SHOWN_CYCLE])}")
            return {}
        # The complexity of each expression is measured again, now with the definitions put in.
        self.complexity_check = ComplexityCheck(
            {symbol: self.complexity_check.known[symbol] for symbol in self.meanings}
        )
        accepted: dict[str, Expr] = {}
        for name in order:
            if not all(used in accepted for used in uses[name]):
                continue
            key, _ = entries[name]
            if complexity := self.attempt(key, self.complexity_check, at_sizes(readable[name])):
                self.complexity_check.known[sympy.Symbol(name)] = complexity
                accepted[name] = readable[name]
        return accepted

    def _definition_scope(self) -> Scope:
        scope = self._scope(clocks=True, in_s_and_t=True)
        return self._with_variables(scope) if self.rules else scope

    def _definitions(self) -> dict[str, Expr]:
        """Read `[definitions]`, and fill in `meanings` and `integer_definitions`."""
        scope = self._definition_scope()
        definitions = self._in_order("definitions", lambda _key: scope)
        # This scope sees the meanings as they are added below.
        scope = self._definition_scope()
        in_sizes: dict[Expr, Expr] = {}
        for name, value in definitions.items():
            key, raw = self.declared["definitions"][name]
            constants = [symbol for symbol in value.free_symbols if self.meanings.get(symbol, symbol).is_number]
            if any(power.has(*constants) for power in value.atoms(sympy.Pow)):
                # Only now is it known which powers are of constants, and may be too long.
                second_reading = self.attempt(key, parse, raw, scope)
                if second_reading is None:
                    continue
                value = definitions[name] = second_reading
            meaning = at_sizes(value).xreplace(self.meanings)
            if self.attempt(key, ComplexityCheck(), meaning):
                self.meanings[sympy.Symbol(name)] = meaning
                in_sizes[sympy.Symbol(name)] = value.xreplace(in_sizes)
                if meaning.is_Integer:
                    # A parameter may drop out at these sizes alone, as in (n - 1)*lambda.
                    formula = in_sizes[sympy.Symbol(name)]
                    self.integer_definitions[name] = meaning if formula.free_symbols else formula
        return {name: value for name, value in definitions.items() if sympy.Symbol(name) in self.meanings}

    def _without_variables(self, definitions: Mapping[str, Expr]) -> dict[str, Expr]:
        """Return the definitions that do not depend on the state. The others are written out wherever they are used."""
        written_out: dict[Expr, Expr] = {}
        constant = {}
        for name, value in definitions.items():
            symbol = sympy.Symbol(name)
            meaning = value.xreplace(written_out)
            if variables_in(at_sizes(meaning)):
                self.variables[name] = written_out[symbol] = meaning
                if self.meanings.pop(symbol).has(s, t):
                    self.report(self.declared["definitions"][name][0], "uses a variable, so it cannot use s or t")
                continue
            constant[name] = value
            if name in self.integer_definitions:
                written_out[symbol] = self.integer_definitions[name]
        return constant

    def _measures(self, system: SystemReading) -> dict[str, Expr]:
        """Read `[measures]`, and return the built-in measures followed by the user's own."""
        declared = self.declared["measures"]
        scope = self._with_size_symbols(self._scope(clocks=True))
        parameters = {name: sympy.Symbol(name) for name in self.declared["parameters"]}
        state_count = len(system.system.states) if isinstance(system.system, ListedStates) else 0
        common = replace(
            scope,
            names={**scope.names, **{name: sympy.Symbol(name) for name in (*system.built_in_measures, *declared)}},
            forbidden={**scope.forbidden, "mtsf": "does not exist, since no state is failed"},
            parser=ConditionParser if self.rules else None,
            spare_length=limits.EXPRESSION_LENGTH * (state_count // _STATES_IN_AN_EXPRESSION),
        )

        def scope_at(key: Key) -> Scope:
            functions = {**system.functions(key), **parameter_functions(parameters)}
            if "average" in scope.names:
                functions.pop("average", None)
            return replace(common, functions=functions)

        measures = self._in_order("measures", scope_at)
        return {**system.built_in_measures, **{name: measures[name] for name in declared if name in measures}}
