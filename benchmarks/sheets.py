"""Reads the JSON of `derive show` as another program would, with mpmath and nothing of derive's."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import cache
from types import CodeType
from typing import Any, TypeAlias

import mpmath

DIGITS = 60
FUNCTIONS = {name: getattr(mpmath, name) for name in ("sqrt", "exp", "log", "cos", "sin", "re", "im", "pi")}

#: A table of `parts` and one of `measures`, each of which gives formulas as text.
Sheet: TypeAlias = Mapping[str, Any]
#: The Laplace-Stieltjes transform of a law.
Transform: TypeAlias = Callable[[Any], Any]


def size(sheet: Sheet) -> int:
    """Count the names and numbers of some parts and measures, each left side included. `g.lst` is one name."""
    formulas = [*sheet["parts"].values(), *sheet["measures"].values()]
    return sum(1 + len(re.findall(r"[A-Za-z_][\w.]*|\d+", text)) for text in formulas)


def erlang(stages: int, rate: Any) -> Transform:
    return lambda s: (1 + s / number(rate)) ** -stages


def fixed(time: Any) -> Transform:
    return lambda s: mpmath.exp(-s * number(time))


def number(value: Any) -> Any:
    if isinstance(value, float):
        return mpmath.mpf(repr(value))
    return mpmath.mpf(value.numerator) / value.denominator if hasattr(value, "numerator") else value


@cache
def _compiled(text: str) -> CodeType:
    text = re.sub(r"(\w+)\.lst('*)\(", lambda m: f"_slope('{m[1]}', 0{'+1' * len(m[2])})(", text)
    text = re.sub(r"(\w+)\.(?:mean|moment(\d+))", lambda m: f"_moment('{m[1]}', {m[2] or 1})", text)
    text = re.sub(r"(?<![\w.'])(\d+)(?![\w.])", r"_exact(\1)", text)
    text = re.sub(r"\blambda\b", "lambda_", text).replace("^", "**")
    return compile(text.replace("root(", "_root(lambda s: "), "a formula", "eval")


def _root(polynomial: Transform, position: Any) -> Any:
    coefficients = mpmath.taylor(polynomial, 0, 20, chop=False)
    while abs(coefficients[-1]) < 1e-30:
        coefficients.pop()
    roots = mpmath.polyroots(coefficients[::-1], maxsteps=2000, extraprec=400)
    return sorted(roots, key=lambda z: (-float(z.real), -z.imag))[int(position) - 1]


def read(
    sheet: Sheet,
    values: Mapping[str, Any],
    transforms: Mapping[str, Transform] = {},
    errors: Mapping[str, float] = {},
) -> dict[str, float]:
    """Return the measures, with some relative `errors` in the parts.

    A line that uses a later one, or a part that uses a measure, is an error.
    """
    with mpmath.workdps(DIGITS):
        known = {re.sub("^lambda$", "lambda_", name): number(x) for name, x in values.items()}
        known |= FUNCTIONS | {"_exact": mpmath.mpf, "_root": _root}
        known["_slope"] = lambda clock, n: lambda x: mpmath.diff(transforms[clock], x, int(n))
        known["_moment"] = lambda clock, n: (-1) ** n * mpmath.diff(transforms[clock], 0, int(n))
        for name, text in (*sheet["parts"].items(), *sheet["measures"].items()):
            assert name not in known
            known[name] = eval(_compiled(text), known) * (1 + mpmath.mpf(errors.get(name, 0)))
        found = {name: mpmath.mpc(known[name]) for name in sheet["measures"]}
        assert all(abs(x.imag) <= 1e-30 * (1 + abs(x)) for x in found.values())
        return {name: float(x.real) for name, x in found.items()}
