"""SymPy's printers of code, with the model's names, a paper's order of terms, and integrals where they exist."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from typing import Any, ClassVar, NamedTuple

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
# An integral in a workbook is accepted if the rule with half of its nodes is this close.
_RULE_TOLERANCE = "1E-9"


class Rule(NamedTuple):
    """The names of three columns of a workbook: a rule's nodes, its weights, and those of its error."""

    nodes: str
    weights: str
    changes: str


#: The rules on (0, ∞) and on (0, 1).
UNBOUNDED_RULE = Rule("nodes", "weights", "changes")
BOUNDED_RULE = Rule("unit_nodes", "unit_weights", "unit_changes")


class FormulaPrinter(CodePrinter):
    """What all languages share. `names` has the identifier of each symbol, and of each function that is an argument."""

    #: A format string for each function that the language's own printer lacks, or gets wrong.
    calls: ClassVar[Mapping[str, str]] = {}
    #: The numerator of a reciprocal.
    one: ClassVar[str] = "1"
    #: A format string for a call of an argument.
    call: ClassVar[str] = "{}({})"
    #: A format string for 1 where a condition holds, and 0 elsewhere. Without it, SymPy's printer decides.
    indicator: ClassVar[str] = ""
    #: Format strings for an integral, which get the variable, the integrand and the limits: in general, for one with
    #: others inside, and for one from 0 to a time, whose integrand may die away long before that time.
    integral: ClassVar[str] = ""
    nested_integral: ClassVar[str] = ""
    integral_to_a_time: ClassVar[str] = ""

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
        if isinstance(expression, sympy.Piecewise) and self.indicator:
            return self.indicator.format(self._print(expression.args[0].args[1]))
        if isinstance(expression, sympy.Integral):
            return self._integral(expression)
        return super()._print(expression, **settings)

    def _integral(self, integral: sympy.Integral) -> str:
        if not self.integral:
            raise UnprintableError.of(integral)
        *inner_limits, (variable, low, high) = integral.limits
        function = sympy.Integral(integral.function, *inner_limits) if inner_limits else integral.function
        form = ""
        if function.has(sympy.Integral):
            form = self.nested_integral
        elif low == 0 and high is not sympy.oo:
            form = self.integral_to_a_time
        return (form or self.integral).format(*map(self._print, (variable, function, low, high)))

    def _as_ordered_terms(self, total: Expr, order: str | None = None) -> list[Expr]:
        """Put a number first and the subtracted terms last, as in 1 + y - x."""
        return sorted(total.as_ordered_terms(), key=lambda term: (is_negative_term(term), not term.is_Number))

    def _print_not_supported(self, term: Expr) -> str:
        raise UnprintableError.of(term)


class PythonPrinter(FormulaPrinter, SciPyPrinter):
    calls: ClassVar = {"Infinity": "numpy.inf", "Pi": "numpy.pi", "StrictLessThan": "{} < {}"}
    indicator = "numpy.where({}, 1, 0)"
    integral = "scipy.integrate.quad(lambda {}: {}, {}, {}, epsabs=0, epsrel=1e-10)[0]"
    integral_to_a_time = (
        "scipy.integrate.quad(lambda {0}: {1}, 0, {3}, epsabs=0, points=({3})*numpy.logspace(-12, -1, 12))[0]"
    )

    def _print_Max(self, extreme: Expr) -> str:
        function = "numpy.maximum" if isinstance(extreme, sympy.Max) else "numpy.minimum"
        return reduce(lambda first, second: f"{function}({first}, {second})", map(self._print, extreme.args))

    _print_Min = _print_Max

    def _print_Rational(self, number: Expr) -> str:
        return f"{number.p}/{number.q}"

    _print_Half = _print_Rational


class MatlabPrinter(FormulaPrinter, OctaveCodePrinter):
    one = "1."
    integral = "integral(@({}) {}, {}, {}, 'AbsTol', 0, 'RelTol', 1e-10)"
    nested_integral = "integral(@({}) {}, {}, {}, 'ArrayValued', true)"


class RPrinter(FormulaPrinter, RCodePrinter):
    calls: ClassVar = {
        "erfc": "(2*pnorm(-sqrt(2)*({})))",
        "lowergamma": "(gamma({0})*pgamma({1}, {0}))",
        "uppergamma": "(gamma({0})*pgamma({1}, {0}, lower.tail = FALSE))",
        "Pi": "pi",
    }
    indicator = "({})"
    integral = "integrate(function({}) {}, {}, {}, rel.tol = 1e-10, abs.tol = 0)$value"
    nested_integral = "integrate(Vectorize(function({}) {}), {}, {})$value"
    integral_to_a_time = (
        "integrate(function({0}) {{{0} <- exp({0}); ifelse({0} > 0, {0}*({1}), 0)}}, -Inf, log({3}), "
        "rel.tol = 1e-10, abs.tol = 0)$value"
    )

    def _print_Max(self, extreme: Expr) -> str:
        return f"p{type(extreme).__name__.lower()}({', '.join(map(self._print, extreme.args))})"

    _print_Min = _print_Max

    def _print_Rational(self, number: Expr) -> str:
        return f"{number.p}/{number.q}"


class CPrinter(FormulaPrinter, C99CodePrinter):
    # Strict C99 has no macros for constants.
    calls: ClassVar = {"Pi": "3.141592653589793", "Exp1": "exp(1)"}
    indicator = "({} ? 1.0 : 0.0)"

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__(names)
        self.math_macros: dict[Expr, str] = {}

    def _print_Integer(self, number: Expr) -> str:
        return str(number.p) if abs(number.p) <= _LARGEST_INTEGER else f"{number.p}.0"


class MathematicaPrinter(FormulaPrinter, MCodePrinter):
    calls: ClassVar = {"lowergamma": "Gamma[{}, 0, {}]"}
    call = "{}[{}]"
    indicator = "Boole[{}]"
    integral = "NIntegrate[{1}, {{{0}, {2}, {3}}}]"

    def _print_Function(self, call: Expr) -> str:
        if type(call).__name__ not in self.known_functions:
            raise UnprintableError.of(call)
        return super()._print_Function(call)


def _without_overflow(call: Expr, variable: Expr) -> Expr:
    """Cap the x in exp(a - b exp(x)), as in Gompertz's law. The whole is 0 long before exp(x) overflows."""
    growths = [growth for growth in call.args[0].atoms(sympy.exp) if growth.has(variable)]
    if len(growths) != 1:
        return call
    (growth,) = growths
    unknown = sympy.Dummy()
    if call.args[0].xreplace({growth: unknown}).diff(unknown).has(unknown, variable):
        return call
    return call.xreplace({growth: sympy.exp(sympy.Function("capped")(growth.args[0]))})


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
        # MIN would not take the nodes of a rule one by one.
        "capped": "(({0}<600)*({0})+({0}>=600)*600)",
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
    indicator = "IF({},1,0)"

    def _integral(self, integral: sympy.Integral) -> str:
        """Print the integral of a product from 0, by the workbook's rule. It has no value unless the rule has settled.

        In a sum, a narrow peak could hide between the nodes, beside a term that the rule gets right.
        """
        (variable, low, high), *others = integral.limits
        function = integral.function
        calls = function.atoms(sympy.exp, sympy.erfc)
        outside_calls = function.xreplace({call: sympy.Function("f")(variable) for call in calls if call.has(variable)})
        has_sum = any(total.has(variable) for total in outside_calls.atoms(sympy.Add))
        # The last three would not take the nodes one by one.
        if others or low != 0 or has_sum or function.has(sympy.Integral, sympy.Max, sympy.Min, sympy.Piecewise):
            raise UnprintableError("an integral that is nested, or is not of a plain product")
        is_bounded = high is not sympy.oo
        rule = BOUNDED_RULE if is_bounded else UNBOUNDED_RULE
        scale = f"({self._print(high)})*" if is_bounded else ""
        function = function.xreplace({call: _without_overflow(call, variable) for call in function.atoms(sympy.exp)})
        values = SpreadsheetPrinter({**self.names, variable.name: f"({scale}{rule.nodes})"})(function)
        total, change = (f"SUMPRODUCT({weights}*({values}))" for weights in (rule.weights, rule.changes))
        return f"({scale}IF(ABS({change})<{_RULE_TOLERANCE}*ABS({total}),{total},NA()))"

    def _print_Pow(self, power: Expr) -> str:
        # A spreadsheet reads -x^2 as (-x)^2, so its sign for powers is avoided.
        if power.exp == sympy.S.Half:
            return f"SQRT({self._print(power.base)})"
        return f"POWER({self._print(power.base)},{self._print(power.exp)})"

    def _print_Max(self, extreme: Expr) -> str:
        return f"{type(extreme).__name__.upper()}({','.join(map(self._print, extreme.args))})"

    _print_Min = _print_Max

    def _print_Function(self, call: Expr) -> str:
        raise UnprintableError.of(call)

    def _print_Infinity(self, _: Expr) -> str:
        raise UnprintableError("an infinite value")
