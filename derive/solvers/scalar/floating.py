"""The graph's operations in double precision on NumPy arrays, for `interpreter`. Generated Python uses the same ones.

SciPy is slow to import, so the operations that need it import their modules only when they are called.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from derive.graph.nodes import NEGLIGIBLE, OPERATORS
from derive.solvers.runtime import closed_forms, constants, filon, inversion, known_digits, operations, panels
from derive.solvers.scalar.interpreter import Arithmetic, Function, Value


def _special(name: str, *arguments: ArrayLike) -> Value:
    import scipy.special

    return getattr(scipy.special, name)(*arguments)


def _renew(*arguments: Any) -> Value:
    from derive.solvers.runtime.sparse import chains

    return chains._renew(*arguments)


def _age(*arguments: Any) -> Value:
    from derive.solvers.runtime.supplementary import refinement

    return refinement._age(*arguments)


def _march(*arguments: Any) -> Value:
    from derive.solvers.runtime.time_stepping import marching

    return marching._march(*arguments)


FLOATING = Arithmetic(
    np.float64,
    {
        **OPERATORS,
        "power": np.power,
        "less": operator.lt,
        "negligible": lambda leaving, time: leaving <= NEGLIGIBLE * time,
        "where": np.where,
        "infinity": lambda: np.inf,
        "unbounded": lambda: np.inf,
        "undefined": lambda: np.nan,
        "pi": lambda: np.pi,
        **{name: getattr(np, name) for name in ("abs", "exp", "expm1", "log", "log1p", "sqrt", "cos", "sin")},
        **{op: partial(_special, name) for op, name in constants.SPECIAL.items()},
        "pdf": lambda law, x: law.pdf(x),
        "cdf": lambda law, x: law.cdf(x),
        "sf": lambda law, x: law.sf(x),
        "lowest": lambda law: law.support()[0],
        "median": lambda law: law.ppf(0.5),
        "highest": operations._highest,
        "at_most": operator.le,
        "remainder": lambda x: x % 1,
        "gamma": closed_forms._gamma,
        "trapezoid": closed_forms._trapezoid,
        "finite": operations._finite,
        "gap": operations._gap,
        "convolve": operations._convolve,
        "integrate": operations._integrate,
        "propagate": operations._propagate,
        "tabulate": filon._tabulate,
        "laplace": filon._laplace,
        "invert": inversion._invert,
        "defer": panels._defer,
        "renew": _renew,
        "age": _age,
        "march": _march,
        "known": known_digits._known,
    },
)


def _integrate_roughly(
    integrand: Function, captured: Sequence[Value], _outermost: bool, paired: bool
) -> NDArray[np.inexact]:
    """Integrate with one refinement. That gives a few digits of a nested integral in a fraction of the time."""
    finest = constants._Quadrature.FIRST_STEP / 2
    return operations._integrate(integrand, captured, outermost=False, paired=paired, finest=finest)


ROUGH = Arithmetic(np.float64, {**FLOATING.operations, "integrate": _integrate_roughly})
