"""Breaks LaTeX equations into lines that fit the page, and aligns several equations in one display.

A sum breaks before a sign. A subexpression that is still too wide gets a name, and an equation that defines it.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import sympy

from derive.algebra.atoms import TIMES, Expr, Named, OverRoots, Part, nameable_in, s, t
from derive.algebra.indexed import Indexed, OverIndex, indices_in
from derive.algebra.validity import ValidityCondition
from derive.graph.layers import Layered
from derive.model.state_expressions import is_condition
from derive.printing.latex import LatexPrinter
from derive.printing.printer import factors_of, merged_roots
from derive.printing.width import width

#: The text width of the report, less the indentation and an equation number. All widths here are in ems.
LINE = 36.0
# The width of a sign with its spaces.
_SIGN = 1.5
# A sum that is no wider than this is not worth a name.
_SHORT_SUM = 5
# The width of the spaces in a validity condition, which `width` does not count.
_SPACES_IN_A_CONDITION = 2
# A sum that takes more lines is split in two.
_MAX_LINES = 8
# A product that is too wide is split in two if it has more factors than this.
_FEW_FACTORS = 3


@dataclass(frozen=True)
class Equation:
    """`left = right = ...` as lines of LaTeX, with the formulas that it shows and a key to find it by."""

    key: str
    left: str
    #: The right side. The first line begins with the relation.
    lines: tuple[str, ...]
    #: The expression on the left side, unless that was given as LaTeX.
    name: Expr | None = None
    #: The expressions on the right side, as they are shown.
    values: tuple[Expr, ...] = ()
    #: The width, where it cannot be estimated from the text.
    size: float = 0

    @property
    def width(self) -> float:
        return self.size or width(self.left) + max(map(width, self.lines))

    def aligned(self) -> str:
        """Return the equation as rows of an `aligned` environment."""
        return self.left + r" \\ ".join(f" &{line}" for line in self.lines)

    def __str__(self) -> str:
        if len(self.lines) == 1:
            return f"{self.left} {self.lines[0]}"
        return rf"\begin{{aligned}}[b] {self.aligned()} \end{{aligned}}"


def _wrap(terms: Sequence[str], room: float) -> list[str]:
    """Fill lines greedily with the signed terms of a sum. Each line after the first is indented."""
    lines = [terms[0]]
    used = width(terms[0])
    for term in terms[1:]:
        if used + width(term) > room:
            lines.append(rf"\quad {{}}{term}")
            used = 1 + width(term)
        else:
            lines[-1] += f" {term}"
            used += width(term)
    return lines


class Layout:
    """Lays out the equations of one document, in which each named part is defined once.

    In the private methods, `room` is the width that is free. A method that names a part appends the equations that
    define it to the list `preceding`.
    """

    def __init__(self, printer: LatexPrinter, line: float = LINE) -> None:
        self.printer = printer
        self.line = line
        self._names = printer.symbols.parts
        self._defined: set[Expr] = set()

    def text_equation(self, key: str, left: str, terms: Sequence[str], relation: str = "=") -> Equation:
        """Lay out a sum whose terms are already LaTeX."""
        return Equation(key, left, tuple(_wrap([f"{relation} {terms[0]}", *terms[1:]], self.line - width(left))))

    def equations(
        self,
        key: str,
        name: Expr | str,
        *values: Expr,
        left: str = "",
        validity_conditions: Sequence[ValidityCondition] = (),
        relation: str = "=",
    ) -> list[Equation]:
        """Return the equation `name = value = ...`, after the definitions of any parts that it needs."""
        if not left:
            left = name if isinstance(name, str) else self.printer(name)
        room = max(self.line / 2, self.line - width(left) - _SIGN)
        preceding: list[Equation] = []
        lines: list[str] = []
        shown = []
        for value in dict.fromkeys(values):
            preceding += self.definitions(self.printer.root_definitions(value))
            if not _shows_its_integral(name, value):
                value = self._name_integrals(value, preceding)
            value = self._fit(value, room, preceding)
            terms = self.printer.signed_terms(value)
            new_lines = _wrap([f"{relation} {terms[0]}", *terms[1:]], room + _SIGN)
            if len(lines) == len(new_lines) == 1 and width(lines[0]) + width(new_lines[0]) <= room + _SIGN:
                lines[0] += f" {new_lines[0]}"
            else:
                lines += new_lines
            shown.append(value)
        for k, condition in enumerate(validity_conditions):
            conjunction = "and" if k else "if"
            clause = rf"\quad \text{{{conjunction} }} {self.printer.validity_condition(condition)}"
            if k == 0 and width(lines[-1] + clause) + _SPACES_IN_A_CONDITION <= room:
                lines[-1] += f" {clause}"
            else:
                lines.append(clause)
        return [*preceding, Equation(key, left, tuple(lines), None if isinstance(name, str) else name, tuple(shown))]

    def with_domain(self, equation: Equation, comparisons: Sequence[Expr]) -> Equation:
        """Return an equation that ends in the values of its indices, for which it holds."""
        if not comparisons:
            return equation
        clause = self.printer.comparisons(comparisons)
        *first, last = equation.lines
        fits = width(equation.left + last + clause) + _SPACES_IN_A_CONDITION + _SIGN <= self.line
        ending = [rf"{last}, \quad {clause}"] if fits else [f"{last},", rf"\quad {clause}"]
        return replace(equation, lines=(*first, *ending))

    def definitions(
        self, parts: Iterable[tuple[Expr, Expr]], domains: Mapping[Expr, Sequence[Expr]] = {}
    ) -> list[Equation]:
        """Return the equations of those parts that have not been defined yet, each with any of the `domains`."""
        equations = []
        for name, value in merged_roots(parts):
            if name not in self._defined:
                self._defined.add(name)
                *pieces, equation = self.equations(key_of_part(name), name, value)
                equations += [*pieces, self.with_domain(equation, domains.get(name, ()))]
        return equations

    def forget(self, names: Iterable[Expr]) -> None:
        """Allow some parts to be defined again, since their values change in the particular case."""
        self._defined -= set(names)

    def layered(
        self,
        left: Expr | str,
        formula: Layered,
        validity_conditions: Sequence[ValidityCondition] = (),
        relation: str = "=",
    ) -> tuple[list[Equation], list[Equation]]:
        """Return the equation of a formula, in a list of one, and the equations of its parts."""
        parts = self.definitions(formula.definitions, dict(formula.domains))
        *more_parts, main = self.equations(
            "", left, formula.expression, validity_conditions=validity_conditions, relation=relation
        )
        return [main], parts + more_parts

    def _name_integrals(self, value: Expr, preceding: list[Equation]) -> Expr:
        """Return an expression with names for its integrals and its sums over roots."""
        names = {x: self._names.of(x) for x in nameable_in(value)}
        parts = [(name, definition) for definition, name in names.items()]
        preceding += self.definitions(sorted(parts, key=lambda part: int(part[0].indices[0])))
        return value.xreplace(names)

    def _name_piece(self, piece: Expr, preceding: list[Equation]) -> Expr:
        """Return a name for a piece of a formula. The name shows the variable, s or t, that the piece depends on."""
        variables = {x.name for x in piece.free_symbols & {s, t}} | {x.indices[1] for x in piece.atoms(Part)}
        if any(x.kind.endswith("*") for x in piece.atoms(Named)):
            variables.add("s")
        name: Expr = self._names.piece(piece, next((x for x in "st" if x in variables), ""))
        if indices := indices_in(piece):
            name = Indexed(name, *indices)
        preceding += self.definitions([(name, piece)])
        return name

    def _width(self, expression: Expr) -> float:
        return width(self.printer(expression))

    def _fit(self, value: Expr, room: float, preceding: list[Equation]) -> Expr:
        """Name pieces of an expression until each term fits on a line, and the whole sum on a few lines."""
        if self._width(value) <= room:
            return value
        if not value.is_Add:
            return self._fit_term(value, room, preceding)
        terms = []
        for is_negative, term in self.printer.terms(value):
            fitted = self._fit_term(term, room - _SIGN, preceding)
            # A term that was multiplied out has become several.
            pieces = [term] if fitted == term else sympy.Add.make_args(fitted)
            sign = -1 if is_negative else 1
            terms += [sign * piece for piece in pieces]
        total = value.func(*terms)
        if len(_wrap(self.printer.signed_terms(total), room)) <= _MAX_LINES:
            return total
        middle = len(terms) // 2
        return sympy.Add(*(self._name_piece(sympy.Add(*half), preceding) for half in (terms[:middle], terms[middle:])))

    def _fit_term(self, term: Expr, room: float, preceding: list[Equation]) -> Expr:
        """Name sums or groups of factors on the wider side of a term's fraction bar, until the term fits on a line."""
        while self._width(term) > room:
            coefficient, above, below = factors_of(term)
            side = max(above, below, key=lambda factors: sum(map(self._width, factors)))
            by_width = sorted(side, key=lambda x: (self._width(x), self.printer(x)))
            # A condition stays in its term, where it also covers the factors that have no value.
            nameable = [x for x in by_width if not (x.free_symbols & TIMES or is_condition(x))]
            bases = (x.base if x.is_Pow else x for x in nameable)
            sums = [x for x in bases if x.is_Add]
            over_index = [x.term for x in nameable if isinstance(x, OverIndex) and self._width(x.term) > _SHORT_SUM]
            if over_index and not (sums and self._width(sums[-1]) > self._width(over_index[-1])):
                term = term.xreplace({over_index[-1]: self._name_piece(over_index[-1], preceding)})
            elif sums and self._width(sums[-1]) > _SHORT_SUM:
                term = term.xreplace({sums[-1]: self._name_piece(sums[-1], preceding)})
            elif len(nameable) > _FEW_FACTORS:
                chosen = nameable[: len(nameable) // 2 + 1]
                # Dividing by the piece would not cancel powers whose exponents are symbols.
                side[:] = [self._name_piece(sympy.Mul(*chosen), preceding), *(x for x in side if x not in chosen)]
                term = coefficient * sympy.Mul(*above) / sympy.Mul(*below)
            else:
                return self._multiply_out(term, room, preceding)
        return term

    def _multiply_out(self, term: Expr, room: float, preceding: list[Equation]) -> Expr:
        """Multiply out the widest bracket of a term. This is for brackets that depend on time, and so get no name."""
        sums = [x for x in sympy.Mul.make_args(term) if x.is_Add]
        if not sums or term.is_Add:
            return term
        widest = max(sums, key=self._width)
        return sympy.Add(*(self._fit_term(part * (term / widest), room, preceding) for part in widest.args))


def _shows_its_integral(name: Expr | str, value: Expr) -> bool:
    """Tell whether an equation keeps its integrals or sums over roots in place, without names for them.

    It does if it defines the name of that integral or sum, or a kernel entry that is a multiple of one integral.
    """
    if not isinstance(name, Named):
        return False
    if isinstance(name, Part):
        return isinstance(value, sympy.Integral | OverRoots)
    if value.has(OverRoots):
        return False
    with_integrals = [factor for factor in sympy.Mul.make_args(value) if factor.has(sympy.Integral)]
    return name.kind == "p|x" or (len(with_integrals) == 1 and isinstance(with_integrals[0], sympy.Integral))


def key_of_part(name: Expr) -> str:
    """Return the key of the equation that defines a part or a tuple of parts, or "" for any other name."""
    first = name.args[0] if isinstance(name, sympy.Tuple | Indexed) else name
    if not isinstance(first, Part):
        return ""
    variable = first.indices[1]
    return f"part.{first.spelling}.{variable}" if variable else f"part.{first.spelling}"


def aligned_rows(results: Sequence[Equation], parts: Sequence[Equation] = ()) -> list[str]:
    """Return the rows of an `aligned` environment: the results, and then the parts after the word "where"."""
    rows = [equation.aligned() for equation in (*results, *parts)]
    if parts:
        rows[len(results)] = r"\text{where}\quad " + rows[len(results)]
    return rows


def one_display(results: Sequence[Equation], parts: Sequence[Equation]) -> str:
    """Return some equations and then their parts, as one piece of mathematics."""
    if not parts and len(results) == 1 and len(results[0].lines) == 1:
        return str(results[0])
    return "\\begin{aligned}\n" + ", \\\\\n".join(aligned_rows(results, parts)) + "\n\\end{aligned}"


def for_notebook(rows: Sequence[str]) -> str:
    """Return aligned rows as display mathematics for MathJax, which knows no text commands."""
    spaced = re.sub(r"\\text(?:rm|it)\{[^{}]*", lambda text: text[0].replace(" ", "~"), r" \\ ".join(rows))
    body = re.sub(r"\\text(rm|it)\{", r"\\math\1{", spaced)
    body = body.replace(r"\hspace{0pt}", "").replace(r"\ensuremath", "")
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"
