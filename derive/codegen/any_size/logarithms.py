"""Prints a `Program` for a language with floats alone, which keeps as a logarithm each part that might not fit one."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import ClassVar

import sympy

from derive.algebra.atoms import ONE, Atom, Expr, Part, is_negative_term, t
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed, OverIndex, Product, Sum, part_of
from derive.codegen.any_size.program import Abilities, Program
from derive.codegen.any_size.schedule import Across
from derive.codegen.any_size.terms import Call, Helper, OfTime, Routine
from derive.codegen.any_size.writer import PRODUCT, SUM, Text, Writer
from derive.codegen.bare.lines import UnprintableError
from derive.model.state_expressions import SymbolicOperation, all_of, split_guards

# An ordinary number stays within the range of floats up to this power.
_LOW_POWER = 8


class _Value(Atom):
    """An ordinary number that is found from the logarithm of the argument."""


def _subtracts(total: Expr) -> bool:
    """Tell whether a sum has a negative term. A minus sign before a difference, as in -(k - n) x, may make none."""
    negative = [term for term in total.args if is_negative_term(term)] if total.is_Add else []
    return any(not (term.has(Part) and any(x.is_Add and not x.has(Part) for x in term.args)) for term in negative)


def _may_be_negative(x: Expr) -> bool:
    """Tell whether a factor of a result has a minus sign or a parameter, which may be a negative reward."""
    if x.is_Add or x.is_Mul:
        return any(map(_may_be_negative, x.args))
    if isinstance(x, Sum):
        return _may_be_negative(x.term)
    return is_negative_term(x) or (x.is_Symbol and not isinstance(x, Index))


class LogWriter(Writer):
    """A writer whose formats have the operations on logarithms too, under names that begin with "log"."""

    abilities: ClassVar = Abilities()

    def __init__(self, program: Program, names: Mapping[Expr, str]) -> None:
        super().__init__(program, names)
        #: The lines that are kept as logarithms.
        self.logged: set[Expr] = set()
        for group in program.groups:
            if group.is_recursive or any(map(self.is_wide, group.values.values())):
                self.logged |= set(map(part_of, group.values)) - set(program.measures)

    def is_wide(self, x: Expr) -> bool:
        """Tell whether the value of an expression might not fit a float."""
        if isinstance(x, Product | Factorial | Binomial | sympy.exp | sympy.gamma):
            return True
        if x.is_Pow:
            return not (x.exp.is_Rational and abs(x.exp) <= _LOW_POWER) or self.is_wide(x.base)
        if x.is_Add or x.is_Mul:
            return any(map(self.is_wide, x.args))
        if isinstance(x, Sum | Call | Indexed):
            return self.is_wide(x.args[0])
        if isinstance(x, Routine):
            return self.is_wide(x.args[1])
        return x in self.logged or (isinstance(x, Helper) and x.kind == "integral")

    def _is_direct(self, x: Expr) -> bool:
        """Tell whether a wide factor that stands alone is best computed without its logarithm."""
        return x.is_Add or isinstance(x, Sum | sympy.exp | sympy.gamma) or (x.is_Pow and not self.is_wide(x.base))

    def text(self, x: Expr) -> Text:
        if isinstance(x, _Value):
            return Text(self.spelled("log value", self.logarithm(x.args[0]).text))
        if isinstance(x, Routine) or not self.is_wide(x):
            return super().text(x)
        factors = sympy.Mul.make_args(x)
        wide = [y for y in factors if self.is_wide(y) and not (y.is_Pow and _subtracts(y.base))]
        if not wide or (len(wide) == 1 and self._is_direct(wide[0])):
            return super().text(x)
        ordinary = sympy.Mul(*(y for y in factors if y not in wide))
        signed = next((y for y in wide if (y.is_Add or isinstance(y, Sum)) and _may_be_negative(y)), None)
        if signed is None:
            return self.text(ordinary * _Value(sympy.Mul(*wide)))
        # A sum of either sign has no logarithm, so the other factors go into its terms.
        rest = sympy.Mul(*(y for y in wide if y != signed))
        if isinstance(signed, Sum):
            return self.text(ordinary * Sum(signed.term * rest, signed.index, signed.low, signed.high))
        return self.text(ordinary * sympy.Add(*(term * rest for term in signed.args)))

    def logarithm(self, x: Expr) -> Text:
        """Return the logarithm of an expression that is not negative."""
        if x == ONE:
            return Text("0")
        conditions, factors = split_guards(x)
        if conditions:
            rest = sympy.Mul(*factors)
            return self.guarded(all_of(conditions), lambda: self.logarithm(rest).text, self.spelled("log zero"))
        if not self.is_wide(x) or _subtracts(x):
            return Text(self.spelled("log of", self(x)))
        if x.is_Add:
            terms = (self.logarithm(term).text for term in x.as_ordered_terms())
            return Text(reduce(lambda left, right: self.spelled("log add", left, right), terms))
        if x.is_Mul or (x.is_Pow and x.exp == -1):
            return self._log_product(factors)
        if x.is_Pow:
            return Text(self.spelled("log power", self.logarithm(x.base).text, self(x.exp)))
        if isinstance(x, OverIndex):
            operation = "log sum" if isinstance(x, Sum) else "log product"
            return self.over_index(operation, x, lambda term: self.logarithm(term).text)
        if isinstance(x, Factorial | Binomial | sympy.exp | sympy.gamma):
            return Text(self.spelled(f"log {type(x).__name__}", *map(self, x.args)))
        if isinstance(x, Helper):
            return self.at_each(x, lambda: Writer.text(self, x).text)
        return self.kept_logarithm(x)

    def kept_logarithm(self, line: Expr) -> Text:
        return Writer.text(self, line)

    def _log_product(self, factors: list[Expr]) -> Text:
        ordinary = sympy.Mul(*(x for x in factors if not self.is_wide(x)))
        wide = [x for x in factors if self.is_wide(x)]
        below = [x.base for x in wide if x.is_Pow and x.exp == -1]
        above = [x for x in wide if not (x.is_Pow and x.exp == -1)] + [ordinary] * (ordinary != 1)
        text = " + ".join(self.logarithm(x).text for x in above)
        for divisor in below:
            text += f"{' - ' if text else '-'}{self.logarithm(divisor).within(PRODUCT)}"
        return Text(text, SUM)

    def stored(self, line: Expr, name: Expr | None = None) -> str:
        if isinstance(line, Routine):
            if name is not None:
                return self(line)
            return self.logarithm(line.args[1]).text if self._is_named(line) else self(line.args[1])
        return self.logarithm(line).text if name is not None and part_of(name) in self.logged else self(line)

    def _is_named(self, routine: Routine) -> bool:
        """Tell whether a routine is a line that returns a logarithm."""
        return any(group.values.get(name) == routine for group in self.program.groups for name in self.logged)

    def of_time(self, function: OfTime) -> str:
        if any(value.has(SymbolicOperation, sympy.Min) for value in function.values.values()):
            raise UnprintableError("an integral of a function with kinks")
        with self.across(t):
            terms = (self.logarithm(factor.xreplace(function.values)).text for factor in function.factors)
            return self.spelled("routine", self.names[t], " + ".join(terms))

    def meaning(self, name: Expr) -> str:
        meaning = super().meaning(name)
        return "; ".join(filter(None, ["a logarithm", meaning])) if name in self.logged else meaning


class VectorWriter(LogWriter):
    """A writer for a language that computes whole vectors much faster than loops, and counts from 1."""

    first_index = 1

    def assignments_across(self, step: Across) -> list[str]:
        limits = self.limits(step.variable, step.low, step.high)
        lines = [self.spelled("span", *limits)]
        with self.across(step.variable):
            if step.condition != ONE:
                lines.append(self.spelled("keep", limits[0], self.condition(step.condition)))
            return lines + self.block("if any", self.assignment(step.assignment), "end if", limits[0])

    def _vectors_among(self, positions: tuple[Expr, ...]) -> str:
        """Return the ending of a format's name that tells whether the second of two indices is a vector."""
        first, second = map(self.is_vector, positions)
        return "" if not second else " in both" if first else " in a row"

    def element(self, name: Indexed) -> str:
        if len(name.indices) == 1:
            return super().element(name)
        positions = (self(index + 1) for index in name.indices)
        return self.spelled(f"element 2{self._vectors_among(name.indices)}", self.names[name.part], *positions)

    def entry(self, operands: tuple[Expr, ...]) -> str:
        table, _, *positions = operands
        return self.spelled(f"element 2{self._vectors_among(operands[2:])}", self(table), *map(self, positions))
