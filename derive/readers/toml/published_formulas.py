"""Reads the formula of a `[[published]]` entry, with its `parts` and its condition `when`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import sympy

from derive.algebra.atoms import ONE, Expr, Part, s, t
from derive.algebra.indexed import Index, Indexed, part_of
from derive.digraphs import reachable
from derive.errors import TextError
from derive.model.names import canonical_name, is_name, quoted
from derive.model.report_request import Published
from derive.model.source import Key
from derive.model.state_expressions import Variable, all_of
from derive.readers.expressions.condition_parser import INTEGER_FUNCTIONS, parse_condition
from derive.readers.expressions.parser import parse
from derive.readers.expressions.result_parser import RESULT_FUNCTIONS, ResultParser, with_indices
from derive.readers.expressions.scope import Scope
from derive.readers.expressions.tokens import tokenize
from derive.readers.toml.reading import Declared, Reading


def _names_in(value: object) -> set[str]:
    """Return the names in the text of a size or a definition, which has been read already."""
    text = value.get("value") if isinstance(value, Mapping) else value
    try:
        tokens = tokenize(str(text), with_relations=True)
    except TextError:
        return set()
    return {canonical_name(token.text) for token in tokens if token.kind == "name"}


def _head(text: str) -> tuple[str, int]:
    """Return the name in a key of `parts`, and the number of its indices."""
    first, *others = tokenize(text)
    rest = others[:-1]
    name = canonical_name(first.text)
    if first.kind != "name" or not is_name(name) or (rest and (rest[0].kind, rest[-1].kind) != ("(", ")")):
        raise TextError('a part is a name, or a name with indices in quotes, such as "x(k)" or "x(0)"')
    depth = commas = 0
    for token in rest:
        depth += (token.kind == "(") - (token.kind == ")")
        commas += token.kind == "," and depth == 1
    return name, commas + bool(rest)


def _indexed_key(text: str, part: Part, scope: Scope) -> Expr:
    """Read a key of `parts` that has indices."""
    parser = ResultParser(text, scope)
    parser.take()
    return Indexed(part, *parser.read_all(ResultParser.indices_of_case))


class FormulaReader:
    """Reads published formulas, in which the sizes stay symbols."""

    def __init__(
        self,
        reading: Reading,
        declared: Mapping[str, Declared],
        measures: Collection[str],
        steady: Scope,
        varying: Scope,
    ) -> None:
        """The `varying` scope is the `steady` one with s, t and the definitions in them."""
        self._reading = reading
        self._sizes = declared["sizes"]
        self._definitions = declared["definitions"]
        self._measures = measures
        # A formula may use t, but nothing that depends on s.
        names = {name: value for name, value in varying.names.items() if not value.xreplace(varying.meanings).has(s)}
        names |= {name: sympy.Symbol(name) for name in (*self._sizes, *measures)}
        functions = {name: read for name, read in RESULT_FUNCTIONS.items() if name not in (*names, *steady.forbidden)}
        self._scope = replace(
            steady, names=names, functions=functions, is_result=True, parser=ResultParser, sizes=frozenset(self._sizes)
        )

    def read(self, key: Key, fields: Mapping[str, Any], entry: Published) -> Published:
        """Return an entry with its formula, the parts that it needs, and the sizes for which it is claimed."""
        reading = self._reading
        scope, parts = self._parts((*key, "parts"), fields.get("parts", {}))
        formula = reading.attempt((*key, "formula"), parse, fields["formula"], scope)
        when, when_text = self._when((*key, "when"), fields.get("when", []))
        if formula is None:
            return entry

        def used_by(part: Expr) -> set[Part]:
            return {used for name, value in parts if part_of(name) == part for used in value.atoms(Part)}

        needed = reachable(formula.atoms(Part), used_by)
        parts = [(name, value) for name, value in parts if part_of(name) in needed]
        whole = sympy.Tuple(formula, *(x for case in parts for x in case))
        names = {symbol.name for symbol in whole.free_symbols if not isinstance(symbol, Index)}
        if entry.measure in names and entry.measure in self._measures:
            reading.report((*key, "formula"), f"is the formula for {entry.measure}, so it cannot use {entry.measure}")
        names |= {size.name for size in when.atoms(Variable)}
        return replace(
            entry,
            formula=formula,
            is_in_time=entry.is_in_time or whole.xreplace(scope.meanings).has(t),
            parts=tuple(parts),
            when=when,
            when_text=when_text,
            sizes=self._free_sizes(names, entry.settings),
        )

    def _free_sizes(self, names: Collection[str], fixed: Collection[str]) -> tuple[str, ...]:
        """Return the sizes that some names depend on, other than those that are `fixed` or follow from others."""

        # The texts are searched, since in a listed diagram the sizes were numbers when they were read.
        def uses(name: str) -> list[str]:
            declaration = self._sizes.get(name) or self._definitions.get(name)
            if name in fixed or not declaration:
                return []
            return [used for used in _names_in(declaration[1]) if used in self._sizes or used in self._definitions]

        reached = reachable(names, uses)
        return tuple(name for name in self._sizes if name in reached and name not in fixed and not uses(name))

    def _when(self, key: Key, value: Any) -> tuple[Expr, str]:
        """Read one condition on the sizes or a list of them, and return it with its text."""
        others = [*self._scope.names, *self._scope.forbidden]
        scope = Scope(
            names={name: Variable(name) for name in self._sizes},
            functions={name: read for name, read in INTEGER_FUNCTIONS.items() if name not in others},
            forbidden=dict.fromkeys(others, "is no size, and only sizes can be used here"),
        )
        texts = self._reading.several(value)
        conditions = [self._reading.attempt(key, parse_condition, text, scope) for text in texts]
        return all_of(ONE if x is None else x for x in conditions), ", ".join(map(str, texts))

    def _parts(self, key: Key, value: Any) -> tuple[Scope, list[tuple[Expr, Expr]]]:
        """Read `parts`. Return the scope that has them, and each case with its formula."""
        reading = self._reading
        table = reading.table(key, value)
        heads = self._heads(key, table)
        scope = self._scope_with(heads)
        cases: dict[Expr, Expr] = {}
        for written, (name, number) in heads.items():
            part = Part.called(name)
            case = reading.attempt((*key, written), _indexed_key, written, part, self._scope) if number else part
            if case is None:
                continue
            if case in cases:
                reading.report((*key, written), "this case is given twice")
            names = {**scope.names, **{index.name: index for index in case.atoms(Index)}}
            formula = reading.attempt((*key, written), parse, table[written], replace(scope, names=names))
            if formula is not None:
                cases[case] = formula
        return scope, list(cases.items())

    def _heads(self, key: Key, table: Collection[str]) -> dict[str, tuple[str, int]]:
        """Return the name and the number of indices for each key of `parts` that has no mistake in those."""
        heads = {}
        numbers: dict[str, int] = {}
        for written in table:
            if not (head := self._reading.attempt((*key, written), _head, written)):
                continue
            name, number = head
            if name in (*self._scope.names, *self._scope.clocks, *self._definitions, "s"):
                self._reading.report((*key, written), f"{quoted(name)} has a meaning already; choose another name")
            elif numbers.setdefault(name, number) != number:
                self._reading.report((*key, written), f"all cases of {name} must have the same number of indices")
            else:
                heads[written] = head
        return heads

    def _scope_with(self, heads: Mapping[str, tuple[str, int]]) -> Scope:
        """Return the scope of a formula that may use some parts."""
        names = dict(self._scope.names)
        functions = dict(self._scope.functions)
        forbidden = dict(self._scope.forbidden)
        for written, (name, number) in heads.items():
            if number:
                usage = f"{name} with {number} {'index' if number == 1 else 'indices'}, as in {written}"
                functions[name] = with_indices(Part.called(name), number, usage)
                forbidden[name] = f"is a part: write {usage}"
            else:
                names[name] = Part.called(name)
                functions.pop(name, None)
        return replace(self._scope, names=names, functions=functions, forbidden=forbidden)
