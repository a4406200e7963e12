"""SymPy's printers of code, with the model's names, a paper's order of terms, and integrals where they exist."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import sympy
from sympy.printing.c import C99CodePrinter
from sympy.printing.codeprinter import CodePrinter
from sympy.printing.mathematica import MCodePrinter
from sympy.printing.numpy import SciPyPrinter
from sympy.printing.octave import OctaveCodePrinter
from sympy.printing.precedence import PRECEDENCE
from sympy.printing.rcode import RCodePrinter

from derive.algebra.atoms import Expr, is_negative_term
from derive.codegen.bare.lines import UnprintableError

# A larger whole number may not fit a language's integers.
_LARGEST_INTEGER = 2**31 - 1


class FormulaPrinter(CodePrinter):
    """What all languages share. `names` has the identifier of each symbol, and of each function that is an argument."""

    #: A format string for each function that the language's own printer lacks, or gets wrong.
    calls: ClassVar[Mapping[str, str]] = {}
    #: The numerator of a reciprocal.
    one: ClassVar[str] = "1"
    #: A format string for a call of an argument.
    call: ClassVar[str] = "{}({})"
    #: Format strings for an integral, and for one with others inside. They get the variable, integrand and limits.
    integrals: ClassVar[tuple[str, ...]] = ()

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__({"strict": True})
        self.names = names

    def __call__(self, expression: Expr) -> str:
        if expression.has(sympy.I, sympy.re, sympy.im):
            raise UnprintableError("complex numbers")
        try:
            return self._print(expression)
        except NotImplementedError:
            raise UnprintableError("a function that is not elementary") from None

    def _print(self, expression: Any, **settings: Any) -> str:
        if isinstance(expression, sympy.Symbol):
            return self.names[expression.name]
        name = type(expression).__name__
        if name in ("root", "RootSum", "expm"):
            raise UnprintableError("a matrix exponential" if name == "expm" else "the roots of a polynomial")
        if name in self.calls:
            return self.calls[name].format(*map(self._print, expression.args))
        if "." in name:
            if not self.call:
                raise UnprintableError(f"{name}, a function of an arbitrary law")
            return self.call.format(self.names[name], self._print(expression.args[0]))
        if isinstance(expression, sympy.Pow) and expression.exp == -1:
            return f"{self.one}/{self.parenthesize(expression.base, PRECEDENCE['Mul'])}"
        if isinstance(expression, sympy.Integral):
            return self._integral(expression)
        return super()._print(expression, **settings)

    def _integral(self, integral: sympy.Integral) -> str:
        if not self.integrals:
            raise UnprintableError.of(integral)
        *inner_limits, (variable, low, high) = integral.limits
        function = sympy.Integral(integral.function, *inner_limits) if inner_limits else integral.function
        form = self.integrals[-1 if function.has(sympy.Integral) else 0]
        return form.format(*map(self._print, (variable, function, low, high)))

    def _as_ordered_terms(self, total: Expr, order: str | None = None) -> list[Expr]:
        """Put a number first and the subtracted terms last, as in 1 + y - x."""
        return sorted(total.as_ordered_terms(), key=lambda term: (is_negative_term(term), not term.is_Number))

    def _print_not_supported(self, term: Expr) -> str:
        raise UnprintableError.of(term)


class PythonPrinter(FormulaPrinter, SciPyPrinter):
    calls: ClassVar = {"Infinity": "numpy.inf"}
    integrals = ("scipy.integrate.quad(lambda {}: {}, {}, {}, epsabs=0, epsrel=1e-10)[0]",)

    def _print_Rational(self, number: Expr) -> str:
        return f"{number.p}/{number.q}"

    _print_Half = _print_Rational


class MatlabPrinter(FormulaPrinter, OctaveCodePrinter):
    one = "1."
    integrals = (
        "integral(@({}) {}, {}, {}, 'AbsTol', 0, 'RelTol', 1e-10)",
        "integral(@({}) {}, {}, {}, 'ArrayValued', true)",
    )


class RPrinter(FormulaPrinter, RCodePrinter):
    calls: ClassVar = {
        "erfc": "(2*pnorm(-sqrt(2)*({})))",
        "lowergamma": "(gamma({0})*pgamma({1}, {0}))",
        "uppergamma": "(gamma({0})*pgamma({1}, {0}, lower.tail = FALSE))",
        "Pi": "pi",
    }
    integrals = (
        "integrate(function({}) {}, {}, {}, rel.tol = 1e-10, abs.tol = 0)$value",
        "integrate(Vectorize(function({}) {}), {}, {})$value",
    )

    def _print_Max(self, extreme: Expr) -> str:
        return f"p{type(extreme).__name__.lower()}({', '.join(map(self._print, extreme.args))})"

    _print_Min = _print_Max

    def _print_Piecewise(self, indicator: Expr) -> str:
        return f"({self._print(indicator.args[0].args[1])})"

    def _print_Rational(self, number: Expr) -> str:
        return f"{number.p}/{number.q}"


class CPrinter(FormulaPrinter, C99CodePrinter):
    # Strict C99 has no macros for constants.
    calls: ClassVar = {"Pi": "3.141592653589793", "Exp1": "exp(1)"}

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__(names)
        self.math_macros: dict[Expr, str] = {}

    def _print_Integer(self, number: Expr) -> str:
        return str(number.p) if abs(number.p) <= _LARGEST_INTEGER else f"{number.p}.0"

    def _print_Piecewise(self, indicator: Expr) -> str:
        return f"({self._print(indicator.args[0].args[1])} ? 1.0 : 0.0)"


class MathematicaPrinter(FormulaPrinter, MCodePrinter):
    calls: ClassVar = {"lowergamma": "Gamma[{}, 0, {}]"}
    call = "{}[{}]"
    integrals = ("NIntegrate[{1}, {{{0}, {2}, {3}}}]",)

    def _print_Piecewise(self, indicator: Expr) -> str:
        return f"Boole[{self._print(indicator.args[0].args[1])}]"

    def _print_Function(self, call: Expr) -> str:
        if type(call).__name__ not in self.known_functions:
            raise UnprintableError.of(call)
        return super()._print_Function(call)


class SpreadsheetPrinter(FormulaPrinter):
    """Prints the formula of a cell, with functions that Excel 2007 and LibreOffice have. The names are other cells."""

    calls: ClassVar = {
        "exp": "EXP({})",
        "log": "LN({})",
        "cos": "COS({})",
        "sin": "SIN({})",
        "erfc": "(2*NORMSDIST(-SQRT(2)*({})))",
        "gamma": "EXP(GAMMALN({}))",
        "lowergamma": "(EXP(GAMMALN({0}))*GAMMADIST({1},{0},1,TRUE))",
        "uppergamma": "(EXP(GAMMALN({0}))*(1-GAMMADIST({1},{0},1,TRUE)))",
        "Pi": "PI()",
        "Exp1": "EXP(1)",
        "StrictLessThan": "{}<{}",
        "LessThan": "{}<={}",
        "StrictGreaterThan": "{}>{}",
        "GreaterThan": "{}>={}",
        "Equality": "{}={}",
        "Unequality": "{}<>{}",
    }
    call = ""

    def _print_Pow(self, power: Expr) -> str:
        # A spreadsheet reads -x^2 as (-x)^2, so its sign for powers is avoided.
        if power.exp == sympy.S.Half:
            return f"SQRT({self._print(power.base)})"
        return f"POWER({self._print(power.base)},{self._print(power.exp)})"

    def _print_Max(self, extreme: Expr) -> str:
        return f"{type(extreme).__name__.upper()}({','.join(map(self._print, extreme.args))})"

    _print_Min = _print_Max

    def _print_Piecewise(self, indicator: Expr) -> str:
        return f"IF({self._print(indicator.args[0].args[1])},1,0)"

    def _print_Function(self, call: Expr) -> str:
        raise UnprintableError.of(call)

    def _print_Infinity(self, _: Expr) -> str:
        raise UnprintableError("an infinite value")
