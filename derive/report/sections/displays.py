"""Lays out and numbers the equations of a report, makes their keys and LaTeX labels, and stores their formulas."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import sympy

from derive.algebra.atoms import ClockAtom, Expr, Named, Part
from derive.algebra.indexed import part_of
from derive.algebra.validity import ValidityCondition
from derive.codegen.names import DIGEST_LENGTH, ascii_name, digest, identifier
from derive.graph.layers import Layered
from derive.printing.labels import capitalised
from derive.printing.latex import LatexPrinter
from derive.printing.layout import Equation, Layout
from derive.printing.parts import Meaning, Noun, phrase
from derive.printing.width import width
from derive.solvers.symbolic.sheets import Explanation, Sheet, symbols_in

_DIGEST = re.compile(rf"-u[0-9a-f]{{{DIGEST_LENGTH}}}")
_AFTER_A_DISPLAY = re.compile(r"(\\\])([.,])")
# In ems: the comma and \qquad between two equations on one line.
_GAP = 2.5
# In ems: what a line gains where it has no number, as most lines of a short document have none.
_NUMBER = 2
# In a short document: the symbols that one display of results may have, and the parts whose meanings it may list.
_MOST_SYMBOLS = 400
_MOST_MEANINGS = 10
# The share of a line that a formula within a sentence may take.
_WIDEST_IN_TEXT = 0.7
# In ems: how far a line may reach into the margin.
_OVERHANG = 0.5
# The kinds of `Named` quantity that have another spelling in a key.
_KINDS_IN_KEYS = {"q*": "qs", "cycle": "m", "p|x": "px", "U*": "Us", "W*": "Ws", "b*": "bs", "psi*": "psis"}
# An argument of more characters is given once.
_LONGEST_REPEATED = 100
_AS_BEFORE = Explanation((), phrase("the same argument as above"))
_CITATION = re.compile(r"\\eqref\{([^{}]*)\}")


def with_ending(latex: str, punctuation: str) -> str:
    """Put a comma or a full stop at the end of an equation's last line."""
    formula, end, _ = latex.partition(r" \end{aligned}")
    return formula + punctuation + end


@dataclass(frozen=True)
class NumberedLine:
    """The part of a display that has one equation number."""

    label: str
    latex: str
    #: Too wide in spite of all breaking, so it must be scaled down.
    oversize: bool

    def ending(self, punctuation: str) -> str:
        """Return the formula with a comma or a full stop after it."""
        return with_ending(self.latex, punctuation)


@dataclass(frozen=True)
class Display:
    """Equations that are displayed together. An empty display is false."""

    rows: tuple[NumberedLine, ...] = ()
    #: Whether all the rows are cited by the number of the last.
    has_one_number: bool = False

    def __bool__(self) -> bool:
        return bool(self.rows)

    def __add__(self, other: Display) -> Display:
        return Display(self.rows + other.rows, self.has_one_number or other.has_one_number)

    @property
    def last(self) -> str:
        """A reference to the last equation."""
        return rf"\eqref{{{self.rows[-1].label}}}"

    @property
    def ref(self) -> str:
        """A reference to all the equations."""
        if self.has_one_number:
            return self.last
        return "--".join(rf"\eqref{{{row.label}}}" for row in dict.fromkeys((self.rows[0], self.rows[-1])))


class StoredFormula(NamedTuple):
    """A formula for `formulas.tex`, as it was before it was fitted to the page."""

    left: str
    formula: Layered
    validity_conditions: Sequence[ValidityCondition] = ()
    relation: str = "="


class DisplayedStep(NamedTuple):
    """One line of a derivation, after the sentences that lead to it. The last sentence ends in the display."""

    text: str
    display: Display


@dataclass(frozen=True)
class DisplayedResults:
    """The displays of some results and of their parts that were not defined earlier, with the parts' meanings."""

    equations: Display = Display()
    parts: Display = Display()
    meanings: Sequence[str] = ()
    #: The same equations in the order of their derivation, if each has its reason.
    steps: Sequence[DisplayedStep] = ()
    #: Whether some results or parts are left out, since they have been shown with the same formulas.
    has_omissions: bool = False

    @property
    def whole(self) -> Display:
        """The results and their parts as one display."""
        return self.equations + self.parts


def safe_key(*parts: str) -> str:
    """Join names into a key that LaTeX takes in a label or a command name. A non-ASCII name gets a digest."""
    return ".".join(
        re.sub(r"[^A-Za-z0-9_.-]", "_", part) if part.isascii() else f"{ascii_name(part)}-u{digest(part)}"
        for part in parts
        if part
    )


def shortest_keys(keys: Iterable[str]) -> dict[str, str]:
    """Drop the digests from each key that is distinct without them."""
    short = {key: _DIGEST.sub("", key) for key in keys}
    uses = Counter(short.values())
    return {key: plain if uses[plain] == 1 else key for key, plain in short.items()}


def model_key(name: str) -> str:
    """Return the key of a model. Its hash is kept, so that the keys of two models in one paper cannot collide."""
    return safe_key(name) if name.isascii() else identifier(name)


def key_of(name: Named) -> str:
    """Return a key such as `p.S2.S3.S1`, with the states in the order that they are visited."""
    indices = [place.spelled("-") for place in name.places] or name.indices
    path = [indices[0], *indices[2:], indices[1]] if name.kind in ("q", "q*", "p", "m", "p|x") else indices
    return safe_key(_KINDS_IN_KEYS.get(name.kind, name.kind), name.variant, *path)


class Displays:
    """Lays out and numbers the equations of one document. Its methods must be called in the order of the document."""

    def __init__(self, printer: LatexPrinter, model_name: str, line: float, is_short: bool = False) -> None:
        """A document that `is_short` says each thing once, and numbers only its results and what it cites."""
        self.printer = printer
        self.is_short = is_short
        self.layout = Layout(printer, line)
        #: The width of a line, in ems.
        self.line = line
        #: Every equation that has been displayed.
        self.shown: list[Equation] = []
        #: The formulas for `formulas.tex`, by key.
        self.formulas: dict[str, StoredFormula] = {}
        self._prefix = model_key(model_name)
        self._keys: set[str] = set()
        #: The sums of rates that the kernel has named, written out.
        self._rate_sums: dict[Expr, Expr] = {}
        #: The latest formula that was shown for each part and result of a sheet.
        self._stated: dict[Expr, Expr] = {}
        self._result_labels: set[str] = set()
        #: The arguments that have been given for parts with indices.
        self._reasons: set[Meaning] = set()

    @property
    def validity_conditions(self) -> list[ValidityCondition]:
        return [condition for stored in self.formulas.values() for condition in stored.validity_conditions]

    @property
    def parts(self) -> set[Part]:
        """The parts that have been displayed."""
        return {part for equation in self.shown if equation.name is not None for part in equation.name.atoms(Part)}

    def unique(self, key: str) -> str:
        """Reserve a key, with plus signs added if it is taken."""
        while key in self._keys:
            key += "+"
        self._keys.add(key)
        return key

    def equation(
        self,
        key: str,
        name: Expr | str,
        *values: Expr,
        left: str = "",
        validity_conditions: Sequence[ValidityCondition] = (),
    ) -> list[Equation]:
        """Lay out `name = value = ...`, and store the last value. Any pieces that are split off come first."""
        key = self.unique(key)
        equations = self.layout.equations(key, name, *values, left=left, validity_conditions=validity_conditions)
        alone = Layered((), values[-1].xreplace(self._rate_sums))
        self.formulas[key] = StoredFormula(equations[-1].left, alone, validity_conditions)
        return equations

    def results(
        self, sheet: Sheet, shown: Mapping[Expr, tuple[str, Expr | str]], redefined: Collection[Expr] = ()
    ) -> DisplayedResults:
        """Lay out some results of a sheet, with the parts that no earlier display has defined.

        `shown` gives the key and the left side of each result. The parts in `redefined` are defined again. A short
        document then leaves out each of those parts, and each result, whose formula it has shown already.
        """
        layout = self.layout
        relation = r"\approx" if sheet.is_approximate else "="
        # The model's own definitions are in the notation.
        needed = [x for x in sheet.needs(shown) if x in sheet.parts and not x.is_Symbol]
        repeated = {x for x in sheet.lines if self.is_short and self._stated.get(x) == sheet.lines[x]}
        layout.forget(x for x in redefined if x not in repeated)
        has_omissions = any(x in repeated for x in (*shown, *redefined))
        shown = {x: pair for x, pair in shown.items() if x not in repeated or sheet.validity_conditions.get(x)}
        self._stated |= {x: sheet.lines[x] for x in (*needed, *shown)}
        parts = layout.definitions(((x, sheet.parts[x]) for x in needed), sheet.domains)
        parts = [replace(x, key=self.unique(x.key)) for x in parts]
        # The equations up to the line of each part or result. Those before it are pieces that did not fit on it.
        groups: dict[Expr, list[Equation]] = {}
        pending: list[Equation] = []
        for equation in parts:
            pending.append(equation)
            if equation.name is not None and equation.name in sheet.parts:
                groups[equation.name] = pending
                pending = []
        results = []
        for name, (key, left) in shown.items():
            key = self.unique(key)
            conditions = sheet.validity_conditions.get(name, ())
            *pieces, result = layout.equations(
                key, left, sheet.results[name], validity_conditions=conditions, relation=relation
            )
            self.formulas[key] = StoredFormula(result.left, sheet.layered(name), conditions, relation)
            pieces = [replace(x, key=self.unique(x.key)) for x in pieces]
            parts += pieces
            results.append(result)
            groups[name] = [*pending, *pieces, result]
            pending = []
        meanings = self._meanings(sheet, [x for x in groups if x not in redefined])
        if not shown or not all(name in sheet.explanations for name in shown):
            if self.is_short and len(meanings) > _MOST_MEANINGS:
                meanings = []
            of_results = self.packed([results]) if self.is_short else self.lines(results)
            return DisplayedResults(self.as_result(of_results), self.block([parts]), meanings, (), has_omissions)
        steps = [DisplayedStep(self._lead_in(sheet, name), self.lines(equations)) for name, equations in groups.items()]
        rows = {row.label: row for step in steps for row in step.display.rows}
        of_results, of_parts = (Display(tuple(rows[self._label(x)] for x in group)) for group in (results, parts))
        return DisplayedResults(self.as_result(of_results), of_parts, meanings, steps)

    def cases(self, sheet: Sheet, names: Collection[Expr]) -> list[DisplayedStep]:
        """Lay out the parts that some lines for any size are the first to need, each with all its cases."""
        by_part: dict[Expr, list[Expr]] = {}
        for name in (x for x in sheet.needs(names) if x in sheet.parts and not x.is_Symbol):
            by_part.setdefault(part_of(name), []).append(name)
        steps = []
        last_reason = None
        for cases in by_part.values():
            if equations := self.layout.definitions(((x, sheet.parts[x]) for x in cases), sheet.domains):
                equations = [replace(x, key=self.unique(x.key)) for x in equations]
                reason = sheet.explanations.get(cases[-1], Explanation((), phrase(""))).reason
                is_repeated = reason in self._reasons and len(reason.phrase) > _LONGEST_REPEATED
                if is_repeated or (reason.phrase and reason == last_reason):
                    sheet = replace(sheet, explanations={**sheet.explanations, cases[-1]: _AS_BEFORE})
                self._reasons.add(reason)
                last_reason = reason if reason.phrase else last_reason
                steps.append(DisplayedStep(self._lead_in(sheet, cases[-1]), self.block([equations])))
        return steps

    def is_too_long(self, sheet: Sheet, names: Collection[Expr]) -> bool:
        """Tell whether some results, with the parts that they would add, are too long for a short document."""
        new = (x for x in (*sheet.needs(names), *names) if self._stated.get(x) != sheet.lines[x])
        return self.is_short and sum(1 + symbols_in(sheet.lines[name]) for name in new) > _MOST_SYMBOLS

    def steps_in(self, sheet: Sheet, names: Collection[Expr]) -> int:
        """Count the steps that lead to some results of a sheet, from what has been shown."""
        new = (x for x in (*sheet.needs(names), *names) if x in sheet.explanations and x not in self._stated)
        return sum(1 + len(sheet.explanations[name].sentences) for name in new)

    def as_result(self, display: Display) -> Display:
        """Record that the rows of a display are results, which have numbers even if nothing cites them."""
        self._result_labels |= {row.label for row in display.rows}
        return display

    def numbered(self, latex: str) -> str:
        """Return a rendered document in which, if it is short, only results and cited equations keep their numbers."""
        if not self.is_short:
            return latex
        kept = self._result_labels | set(_CITATION.findall(latex))
        label = re.compile(rf"\\label\{{(eq:{re.escape(self._prefix)}:[^{{}}]*)\}}")
        return label.sub(lambda match: match[0] if match[1] in kept else r"\notag", latex)

    def rate_sums(self, sheet: Sheet) -> DisplayedResults:
        """Define a sheet's sums of rates, so that all later equations may use them."""
        self._rate_sums = sheet.written_out(sheet.rate_sums)
        self._stated |= {name: sheet.parts[name] for name in self._rate_sums}
        parts = self.layout.definitions((x, sheet.parts[x]) for x in self._rate_sums)
        parts = [replace(x, key=self.unique(x.key)) for x in parts]
        return DisplayedResults(parts=self.block([parts]), meanings=self._meanings(sheet, self._rate_sums))

    def _meanings(self, sheet: Sheet, names: Iterable[Expr]) -> list[str]:
        printer = self.printer
        return [f"${printer(x)}$ is {sheet.meanings[x].worded(printer.subject)}" for x in names if x in sheet.meanings]

    def _lead_in(self, sheet: Sheet, name: Expr) -> str:
        """Return the sentences before the line of a part or a result. The last one ends in that line."""
        sentences, reason = sheet.explanations.get(name, Explanation((), phrase("")))
        clauses = list(sentences)
        if name in sheet.meanings:
            clauses.append(phrase("let {} be {}", name, sheet.meanings[name]))
        if reason.phrase:
            clauses.append(phrase("{} gives", reason))
        elif name not in sheet.meanings:
            clauses.append(phrase("let" if name in sheet.parts else "so"))
        text = ".\n".join(capitalised(clause.worded(self._in_a_sentence)) for clause in clauses)
        text = _AFTER_A_DISPLAY.sub(r"\2\1", text)
        return text + ":" if name in sheet.meanings and not reason.phrase else text

    def _in_a_sentence(self, subject: Noun) -> str:
        """Print a subject of a sentence. A formula that is too wide for running text is displayed without a number."""
        text = self.printer.in_text.subject(subject)
        if not isinstance(subject, sympy.Expr) or width(text) <= _WIDEST_IN_TEXT * self.line:
            return text
        equation = self.layout.text_equation("", "", self.printer.signed_terms(subject), relation="")
        formula = rf"\derivefit{{{equation}}}" if equation.width > self.line else str(equation)
        return rf"\[{formula}\]"

    def _label(self, equation: Equation) -> str:
        return f"eq:{self._prefix}:{equation.key}"

    def definition(self, name: Named, *values: Expr, left: str = "") -> list[Equation]:
        """Lay out an equation whose key follows from the name that it defines."""
        return self.equation(key_of(name), name, *values, left=left)

    def definitions(self, pairs: Iterable[tuple[Expr, Expr]]) -> list[Equation]:
        return [equation for name, value in pairs for equation in self.definition(cast(Named, name), value)]

    def chains(self, definitions: Iterable[tuple[str, Named, Expr]]) -> list[Equation]:
        """Lay out definitions, each with its left side. Equal ones make one chain, beside others of its form."""
        forms: dict[Expr, dict[Expr, list[tuple[str, Named]]]] = {}
        for left, name, value in definitions:
            form = value.replace(lambda x: isinstance(x, ClockAtom), lambda x: x.func("", *x.args[1:]))
            forms.setdefault(form, {}).setdefault(value, []).append((left, name))
        equations = []
        for value, names in (item for values in forms.values() for item in values.items()):
            room = max(self.line / 2, self.line - width(f"= {self.printer(value)}"))
            count = max(1, int(room // max(width(f"{left} =") for left, _ in names)))
            for chain in (names[k : k + count] for k in range(0, len(names), count)):
                equations += self.definition(chain[0][1], value, left=" = ".join(left for left, _ in chain))
        # The parts that the definitions need come after all of them.
        return sorted(equations, key=lambda x: x.name is not None and x.name.has(Part))

    def packed(self, groups: Iterable[Sequence[Equation]]) -> Display:
        """Number the equations as `block` does, but let those of different groups share a line too."""
        return self.block([[equation for group in groups for equation in group]])

    def block(self, groups: Iterable[Sequence[Equation]]) -> Display:
        """Number the equations. Short ones of the same group share a line."""
        rows: list[NumberedLine] = []
        room = self.line + _NUMBER * self.is_short
        for group in groups:
            used = room
            for equation in group:
                self.shown.append(equation)
                size = equation.width if len(equation.lines) == 1 else room
                if used + _GAP + size <= room:
                    rows[-1] = NumberedLine(rows[-1].label, rf"{rows[-1].latex}, \qquad {equation}", False)
                    used += _GAP + size
                else:
                    is_wide = equation.width > self.line + _OVERHANG
                    rows.append(NumberedLine(self._label(equation), str(equation), is_wide))
                    used = size
        return Display(tuple(rows), has_one_number=self.is_short)

    def lines(self, *groups: Sequence[Equation]) -> Display:
        """Number the equations, one to a line."""
        return self.block([equation] for group in groups for equation in group)
