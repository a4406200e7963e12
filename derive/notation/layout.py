"""Fits equations to the page: long sums break before a sign, and what cannot break gets a name."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from derive.formula.atoms import Expr, Named, dummy_time, s, t
from derive.formula.layers import Layered
from derive.formula.provisos import Proviso
from derive.notation.latex import LatexPrinter
from derive.notation.printer import factors_of
from derive.notation.width import width

# In ems: the text width of the report, less the indentation and an equation number.
LINE = 36.0
# In ems too: a sign with its spaces, the left side of a named part, and a sum too short to be worth a name.
_SIGN, _PART_NAME, _SHORT_SUM, _SPACES_IN_A_CLAUSE = 1.5, 6, 5, 2
# A longer sum, or a product of more factors that is too wide, is split in two.
_MOST_LINES, _FEW_FACTORS = 8, 3
# No race that can be derived has more inner integrals.
_TIMES = {t, *map(dummy_time, range(1, 10))}


@dataclass(frozen=True)
class Equation:
    """`left = right = ...` as lines of LaTeX, with the formulas that it shows and a key to find it by."""

    key: str
    left: str
    lines: tuple[str, ...]
    name: Expr | None = None
    values: tuple[Expr, ...] = ()
    #: The width, where it cannot be estimated from the text.
    size: float = 0

    @property
    def width(self) -> float:
        return self.size or width(self.left) + max(map(width, self.lines))

    def aligned(self) -> str:
        return self.left + r" \\ ".join(f" &{line}" for line in self.lines)

    def __str__(self) -> str:
        if len(self.lines) == 1:
            return f"{self.left} {self.lines[0]}"
        return rf"\begin{{aligned}}[b] {self.aligned()} \end{{aligned}}"


def text_equation(key: str, left: str, terms: Sequence[str], relation: str = "=") -> Equation:
    """Lay out a sum whose terms are already LaTeX."""
    return Equation(key, left, tuple(_packed([f"{relation} {terms[0]}", *terms[1:]], LINE - width(left))))


def _packed(terms: Sequence[str], room: float) -> list[str]:
    lines, used = [terms[0]], width(terms[0])
    for term in terms[1:]:
        if used + width(term) > room:
            lines.append(rf"\quad {{}}{term}")
            used = 1 + width(term)
        else:
            lines[-1] += f" {term}"
            used += width(term)
    return lines


class Layout:
    """Lays out the equations of one document, in which each named part is defined once."""

    def __init__(self, printer: LatexPrinter) -> None:
        self.printer = printer
        self._names: dict[Expr, Expr] = {}
        self.numbers = {kind: itertools.count(1) for kind in ("part", "integral")}

    def equations(
        self, key: str, name: Expr | str, *values: Expr, left: str = "", provisos: Sequence[Proviso] = ()
    ) -> list[Equation]:
        """Return `name = value = ...`, after the definitions of any parts that it needs."""
        left = left or (name if isinstance(name, str) else self.printer(name))
        room, before, lines, shown = max(LINE / 2, LINE - width(left) - _SIGN), list[Equation](), list[str](), []
        for value in dict.fromkeys(values):
            value = self._with_integrals_named(value, before, keep=_shows_its_integral(name, value))
            value = self._fitted(value, room, before)
            terms = self.printer.signed_terms(value)
            packed = _packed([f"= {terms[0]}", *terms[1:]], room + _SIGN)
            if len(packed) == 1 and lines and len(lines) == 1 and width(lines[0]) + width(packed[0]) <= room + _SIGN:
                lines[0] += f" {packed[0]}"
            else:
                lines += packed
            shown.append(value)
        for k, proviso in enumerate(provisos):
            clause = rf"\quad \text{{{'and' if k else 'if'} }} {self.printer.proviso(proviso)}"
            # The estimate of a width passes over spaces, of which a clause has several.
            if not k and width(lines[-1] + clause) + _SPACES_IN_A_CLAUSE <= room:
                lines[-1] += f" {clause}"
            else:
                lines.append(clause)
        return [*before, Equation(key, left, tuple(lines), None if isinstance(name, str) else name, tuple(shown))]

    def layered(self, name: str, formula: Layered, provisos: Sequence[Proviso] = ()) -> list[Equation]:
        """Return the definitions of a layered formula, and then its own equation."""
        parts = [equation for part, value in formula.definitions for equation in self.equations("", part, value)]
        return parts + self.equations("", sympy.Symbol(name), formula.expression, provisos=provisos)

    def _name(self, kind: str, value: Expr, before: list[Equation]) -> Expr:
        if value not in self._names:
            whole = value
            varies = value.has(s) or any(x.kind.endswith("*") or x.variant == "of s" for x in value.atoms(Named))
            if kind == "part" and value.is_Add:
                value = self._fitted(value, LINE - _PART_NAME, before)
            number = str(next(self.numbers[kind]))
            self._names[whole] = name = Named(kind, "of s" if varies else "", number)
            before += self.equations(f"{kind}.{number}", name, value)
            return name
        return self._names[value]

    def _with_integrals_named(self, value: Expr, before: list[Equation], keep: bool) -> Expr:
        wholes = [] if keep else [x for x in value.atoms(sympy.Integral) if not x.free_symbols & _TIMES]
        return value.xreplace({x: self._name("integral", x, before) for x in sorted(wholes, key=self.printer)})

    def _fitted(self, value: Expr, room: float, before: list[Equation]) -> Expr:
        """Name parts until each term fits on a line, and the sum on a few."""
        if width(self.printer(value)) <= room:
            return value
        if not value.is_Add:
            return self._narrowed(value, room, before)
        terms = [
            (-1 if negative else 1, self._narrowed(term, room - _SIGN, before))
            for negative, term in self.printer.terms(value)
        ]
        total = sympy.Add(*(sign * term for sign, term in terms))
        if len(_packed(self.printer.signed_terms(total), room)) <= _MOST_LINES:
            return total
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return sympy.Add(*(self._name("part", sympy.Add(*(sign * x for sign, x in half)), before) for half in halves))

    def _narrowed(self, term: Expr, room: float, before: list[Equation]) -> Expr:
        while width(self.printer(term)) > room:
            _, above, below = factors_of(term)
            side = max(above, below, key=lambda factors: sum(width(self.printer(x)) for x in factors))
            factors = sorted(side, key=lambda x: (width(self.printer(x)), self.printer(x)))
            movable = [x for x in factors if not x.free_symbols & _TIMES]
            sums = [x.base if x.is_Pow else x for x in movable if (x.base if x.is_Pow else x).is_Add]
            if sums and width(self.printer(sums[-1])) > _SHORT_SUM:
                term = term.xreplace({sums[-1]: self._name("part", sums[-1], before)})
            elif len(movable) > _FEW_FACTORS:
                part = sympy.Mul(*movable[: len(movable) // 2 + 1])
                name = self._name("part", part, before)
                term = term * (name / part if side is above else part / name)
            else:
                return self._opened(term, room, before)
        return term

    def _opened(self, term: Expr, room: float, before: list[Equation]) -> Expr:
        """A long bracket that depends on time cannot be named, but can be multiplied out."""
        factors = sympy.Mul.make_args(term)
        sums = [x for x in factors if x.is_Add]
        if not sums or term.is_Add:
            return term
        longest = max(sums, key=lambda x: width(self.printer(x)))
        return sympy.Add(*(self._narrowed(part * (term / longest), room, before) for part in longest.args))


def _shows_its_integral(name: Expr | str, value: Expr) -> bool:
    """A kernel entry that is a multiple of one integral is clearer without a name for it."""
    if not isinstance(name, Named):
        return False
    holders = [factor for factor in sympy.Mul.make_args(value) if factor.has(sympy.Integral)]
    return name.kind == "p|x" or (len(holders) == 1 and isinstance(holders[0], sympy.Integral))


def one_display(equations: Sequence[Equation]) -> str:
    """Return an equation and then its parts, as one piece of mathematics."""
    *parts, main = equations
    if not parts and len(main.lines) == 1:
        return str(main)
    rows = [main.aligned(), *(part.aligned() for part in parts)]
    if parts:
        rows[1] = r"\text{where}\quad " + rows[1]
    return "\\begin{aligned}\n" + ", \\\\\n".join(rows) + "\n\\end{aligned}"


def for_notebook(rows: Sequence[str]) -> str:
    """Return aligned rows as display mathematics for MathJax, which knows no text commands."""
    body = re.sub(r"\\text(rm|it)\{", r"\\math\1{", r" \\ ".join(rows))
    body = body.replace(r"\hspace{0pt}", "").replace(r"\ensuremath", "")
    return rf"$$\begin{{aligned}} {body} \end{{aligned}}$$"
