"""The SymPy function `root(p, k)`: the k-th root of a polynomial in s, by falling real and then imaginary part.

It equals the plain `Function` of that name, and can also be evaluated, differentiated and printed.
"""

from __future__ import annotations

import math
from typing import Any

import sympy
from sympy.core.function import AppliedUndef, UndefinedFunction

_VARIABLE = sympy.Symbol("s")
# The steps that the search for the roots may take. Stiff rates need many more than SymPy's default.
_MOST_STEPS = 2000


def _evaluated(call: Any, bits: int) -> sympy.Expr | None:
    polynomial, number = call.args
    if polynomial.free_symbols != {_VARIABLE}:
        return None
    digits = math.ceil(bits * math.log10(2))
    roots = sympy.Poly(polynomial.evalf(2 * digits), _VARIABLE).nroots(2 * digits, _MOST_STEPS)
    # Conjugate roots have the same real part only up to rounding.
    return sorted(roots, key=lambda root: (-sympy.re(root).evalf(digits), -sympy.im(root)))[int(number) - 1]


def _derivative(call: Any, symbol: sympy.Expr) -> sympy.Expr:
    """Differentiate p(root) = 0 implicitly."""
    polynomial: sympy.Expr = call.args[0]
    return (-polynomial.diff(symbol) / polynomial.diff(_VARIABLE)).xreplace({_VARIABLE: call})


def _latex(call: Any, printer: Any, exp: str = "") -> str:
    polynomial, number = map(printer._print, call.args)
    power = f"^{{{exp}}}" if exp else ""
    return rf"\operatorname{{root}}_{{{number}}}{power}\left({polynomial}\right)"


def _numpy_code(call: Any, printer: Any) -> str:
    coefficients = ", ".join(map(printer._print, sympy.Poly(call.args[0], _VARIABLE).all_coeffs()))
    roots = f"{printer._module_format('numpy.roots')}([{coefficients}])"
    return f"sorted({roots}, key=lambda z: (-z.real, -z.imag))[{call.args[1] - 1}]"


root = UndefinedFunction(
    "root",
    (AppliedUndef,),
    {"_eval_evalf": _evaluated, "_eval_derivative": _derivative, "_latex": _latex, "_numpycode": _numpy_code},
)
