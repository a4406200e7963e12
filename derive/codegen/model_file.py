"""Writes a model as a TOML file that lists its states and transitions, however the model was declared."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import asdict, replace
from decimal import Decimal

import sympy

from derive.algebra.atoms import ZERO, Expr, Indicator
from derive.codegen.names import distinct_names
from derive.digraphs import by_dependence
from derive.errors import DeriveWarning, listed_in_words
from derive.model.explicit import ExplicitModel
from derive.model.manuscript import Manuscript
from derive.model.names import TIME_MEASURES
from derive.model.queries import Average, Composite, Count, Query, transition_name
from derive.model.records import BUILT_IN_MEASURES, Clock, Parameter, TransitionLabel
from derive.model.report_request import Published, Study
from derive.model.unknowns import Unknowns
from derive.printing.plain import JsonPrinter
from derive.printing.symbols import Symbols
from derive.readers.expressions.unrolling import at_own_sizes
from derive.readers.toml.editing import exact_decimal, toml_lines
from derive.readers.toml.model_reader import FORMAT
from derive.statespace.restarts import Restarts

# More states than this are named by their status.
_MOST_NAMED = 12


def _record(main_key: str, value: object, **others: object) -> object:
    """Return a table of the fields that are given. If only the main field is given, return its value alone."""
    given = {key: other for key, other in others.items() if other}
    if value is None:
        return given
    return {main_key: value, **given} if given else value


def _without_empty(table: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in table.items() if value}


class _Writer:
    """Writes the tables of a model file. Whatever such a file cannot express collects in `left_out`."""

    def __init__(self, model: ExplicitModel) -> None:
        self._model = model
        self.left_out: list[str] = []
        self._printer = JsonPrinter(Unknowns(model), Symbols(model, {}))
        # The clocks and the named events that some measure counts.
        self._counted = {x for value in model.measures.values() for query in value.atoms(Query) for x in query.events}
        self._counted &= {*model.clocks, *(label.event for label in model.transitions.labels)}
        self._by_status: defaultdict[str, list[str]] = defaultdict(list)
        for name, state in model.states.items():
            self._by_status[state.status].append(name)

    def _value(self, value: Expr) -> Decimal | str:
        """Return a value as a decimal if that is exact, and otherwise as a formula."""
        decimal = exact_decimal(value)
        return self._printer(value) if decimal is None else decimal

    def _parameter(self, parameter: Parameter) -> object:
        value = None if parameter.value is None else self._value(parameter.value)
        return _record("value", value, about=parameter.about, latex=parameter.latex)

    def _clock(self, clock: Clock) -> object:
        paused = [name for name in self._model.states if name in clock.paused_in]
        law = None if clock.like else self._printer.law(clock.law)
        timing = {"like": clock.like, "paused_in": paused, "priority": clock.priority}
        return _record("law", law, **timing, about=clock.about, latex=clock.latex)

    def _label(self, label: TransitionLabel) -> object:
        text = self._printer(label.weight * sympy.Symbol(label.clock) if label.clock else label.weight)
        if label.clock and label.weight == 0:
            text = f"0*{label.clock}"
        elif text.startswith("exp("):
            text = f"1*{text}"
        event = label.event if label.event in self._counted or not self._model.generation else ""
        return _record("on", text, restart=sorted(label.restart), event=event)

    def _restarts(self) -> dict[tuple[str, str], frozenset[str]]:
        """Return the clocks that start afresh, for each source and target in a model of units.

        A model of units says once that an interrupted repair starts again. A diagram says so on each transition.
        """
        model = self._model
        restarts: defaultdict[tuple[str, str], frozenset[str]] = defaultdict(frozenset)
        if model.generation and model.generation.groups:
            discards = Restarts(model)
            for clock in model.clocks:
                for transition in discards.interruptions(clock):
                    restarts[transition.source, transition.target] |= {clock}
        return restarts

    def _transitions(self) -> dict[str, object]:
        """Return the table of transitions. Several with the same source and target form a list."""
        transitions = self._model.transitions
        records = list(map(self._label, transitions.labels))
        restarts = self._restarts()
        by_name: defaultdict[str, list[object]] = defaultdict(list)
        for ends, number in zip(transitions.ends(), transitions.label_numbers, strict=True):
            if ends in restarts:
                record = self._label(transitions.labels[number]._replace(restart=restarts[ends]))
            else:
                record = records[number]
            by_name[transition_name(*ends)].append(record)
        return {name: parallel if len(parallel) > 1 else parallel[0] for name, parallel in by_name.items()}

    def _kernel(self) -> dict[str, str]:
        """Return the table of a written kernel. A state that a path enters without regenerating is in parentheses."""
        table = {}
        for entry in self._model.kernel:
            first, *passed, last = entry.path
            path = [first, *(f"({state})" for state in passed), last if entry.regenerates else f"({last})"]
            table[" -> ".join(path)] = self._printer(entry.value)
        return table

    def _query(self, query: Query) -> Expr | None:
        """Return a query as a file of states can spell it, or None if such a file cannot."""
        states = self._model.states
        if isinstance(query, Composite):
            return None
        if isinstance(query, Average):
            return sympy.Add(*(sympy.Rational(weight) * time for time, weight in query.reward_levels.items()))
        if isinstance(query, Count):
            events = [name for name in query.names if name in self._counted or " -> " in name]
            return Count(*events) if events else ZERO
        if not query.names:
            if not query.is_passage:
                return ZERO
            # An empty target set can be spelled only as a status that no state has.
            is_failed_empty = not self._by_status.get("failed") and "failed" not in states
            return type(query)("failed") if is_failed_empty else None
        statuses = [
            status
            for status, members in self._by_status.items()
            if len(members) > _MOST_NAMED and status not in states and query.name_set.issuperset(members)
        ]
        return type(query)(*statuses, *(name for name in query.names if states[name].status not in statuses))

    def _formulas(self, measures: Mapping[str, Expr]) -> dict[str, str]:
        """Return the text of each measure that a file of states can express. The others go to `left_out`."""
        formulas = {}
        lacking = set() if self._by_status.get("failed") else {"mtsf"}
        for name in by_dependence({name: [x.name for x in value.free_symbols] for name, value in measures.items()}):
            value = measures[name]
            spellings = {query: self._query(query) for query in value.atoms(Query)}
            spelled = {query: spelling for query, spelling in spellings.items() if spelling is not None}
            uses_lacking = any(symbol.name in lacking for symbol in value.free_symbols)
            if len(spelled) < len(spellings) or uses_lacking or value.has(Indicator):
                lacking.add(name)
                self.left_out.append(name)
            else:
                formulas[name] = self._printer(value.xreplace(spelled))
        return formulas

    def _measures(self) -> dict[str, object]:
        """Return the table of measures: the captions of the built-in ones, then the user's."""
        model = self._model
        user_measures = {name: value for name, value in model.measures.items() if not model.is_built_in(name)}
        formulas = self._formulas(user_measures)
        captions = {name: caption._asdict() for name, caption in model.captions.items() if any(caption)}
        table = {
            name: _record("formula", None, **fields) for name, fields in captions.items() if model.is_built_in(name)
        }
        for name in user_measures:
            if name in formulas:
                key = f"{name}_" if name in (*BUILT_IN_MEASURES, *TIME_MEASURES) else name
                table[key] = _record("formula", formulas[name], **captions.get(name, {}))
        return table

    def _settings(self, section: str, entry: Published | Study, names: list[str]) -> dict[str, object] | None:
        """Return the key `set` of an entry that uses `names`, or None if the entry must be left out.

        An entry that changes a size has no place in one diagram, nor has one whose measure is left out.
        """
        if {*names, *entry.settings} & {*self._model.sizes, *self.left_out}:
            self.left_out.append(f"an entry of [[{section}]]")
            return None
        return {"set": {name: self._value(value) for name, value in entry.settings.items()}}

    def _report_entries(self) -> Iterator[tuple[str, dict[str, object]]]:
        """Yield each entry of [[tables]], [[figures]] and [[published]], after the name of its section."""
        report = self._model.report
        for section, studies in (("tables", report.tables), ("figures", report.figures)):
            for study in studies:
                if settings := self._settings(section, study, [*study.vary, *study.measures]):
                    # A law is printed anew, since its text may name a size.
                    laws = {text: self._printer.law(law) for text, law in study.laws.items()}
                    vary = {name: [laws[x] if isinstance(x, str) else x for x in xs] for name, xs in study.vary.items()}
                    shown = {"vary": vary, "measures": study.measures, "accumulate": study.accumulated}
                    yield section, {"title": study.title, **settings, **shown}
        for declared in report.published:
            if not (entry := at_own_sizes(declared, self._model)):
                self.left_out.append("an entry of [[published]]")
            elif settings := self._settings("published", entry, [*entry.columns, entry.measure]):
                rows = [[self._value(x) if isinstance(x, sympy.Expr) else str(x) for x in row] for row in entry.rows]
                formula = "" if entry.formula is None else self._printer(entry.formula)
                results = {"columns": entry.columns, "rows": rows, "measure": entry.measure, "formula": formula}
                yield "published", {"where": entry.where, **settings, "disputed": entry.disputed, **results}

    def blocks(self) -> Iterator[list[str]]:
        """Yield the lines of the file, in blocks that blank lines separate."""
        model = self._model
        head = {
            "format": FORMAT,
            "title": model.title,
            "source": model.citation,
            "initial": model.only_start or {name: self._printer(value) for name, value in model.initial.items()},
            "semi_markov": model.semi_markov,
            "small": model.report.small,
        }
        yield list(toml_lines(_without_empty(head)))
        sections: dict[str, Mapping[str, object]] = {
            "parameters": {name: self._parameter(parameter) for name, parameter in model.parameters.items()},
            "definitions": {name: self._printer(value) for name, value in model.definitions.items()},
            "clocks": {name: self._clock(clock) for name, clock in model.clocks.items()},
            "states": {
                name: _record("status", state.status, label=state.label, about=state.about, at=state.at)
                for name, state in model.states.items()
            },
        }
        if model.kernel:
            sections["kernel"] = self._kernel()
        else:
            sections["transitions"] = self._transitions()
        sections["measures"] = self._measures()
        usual = asdict(Manuscript())
        sections["report"] = {key: x for key, x in asdict(model.report.manuscript).items() if x != usual[key]}
        for name, table in sections.items():
            if table or name == "transitions":
                yield [f"[{name}]", *toml_lines(table)]
        for name, entry in self._report_entries():
            yield [f"[[{name}]]", *toml_lines(_without_empty(entry))]


def _with_signed_rates_defined(model: ExplicitModel) -> ExplicitModel:
    """Move each rate of a PRISM model that uses a negative value into a definition.

    A model file refuses a negative part of a plain rate, which PRISM allows. It allows one in a definition.
    """
    if not (model.generation and model.generation.kind == "prism"):
        return model
    symbols = map(sympy.Symbol, [*model.parameters, *model.definitions])
    negative = {x for x in symbols if (model.value_of(x) or 0) < 0}
    transitions = model.transitions
    rates = dict.fromkeys(x.weight for x in transitions.labels if x.weight.free_symbols & negative)
    taken = {*model.parameters, *model.definitions, *model.measures}
    names = distinct_names((f"rate{k + 1}" for k in range(len(rates))), taken.__contains__).values()
    defined = dict(zip(rates, map(sympy.Symbol, names), strict=True))
    labels = [x._replace(weight=defined.get(x.weight, x.weight)) for x in transitions.labels]
    definitions = {**model.definitions, **dict(zip(names, rates, strict=True))}
    return replace(model, definitions=definitions, transitions=replace(transitions, labels=labels))


def plain_model(model: ExplicitModel) -> str:
    """Return the content of a model file with states and transitions, and warn of what it leaves out."""
    writer = _Writer(_with_signed_rates_defined(model))
    text = "\n\n".join(map("\n".join, writer.blocks())) + "\n"
    if writer.left_out:
        cause = f"a file of states cannot express, and leaves out, {listed_in_words(dict.fromkeys(writer.left_out))}"
        warnings.warn(cause, DeriveWarning, stacklevel=2)
    return text
