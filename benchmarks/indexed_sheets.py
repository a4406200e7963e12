"""Reads the JSON of `derive show --any` as another program would, with mpmath and nothing of derive's."""

from __future__ import annotations

import ast
import math
import operator
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import mpmath

from benchmarks.sheets import DIGITS, Sheet, number

_OPERATORS = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.GtE: operator.ge,
    ast.Gt: operator.gt,
}
_FUNCTIONS = {"Min": min, "Max": max, "binomial": mpmath.binomial, "factorial": mpmath.factorial, "exp": mpmath.exp}
_FUNCTIONS |= {"floor": mpmath.floor, "mod": operator.mod}


def size(sheet: Sheet) -> int:
    """Count the names and numbers of some parts and measures, with their left sides and all indices."""
    lines = [*sheet.get("parts", {}).items(), *sheet["measures"].items()]
    return sum(len(re.findall(r"[A-Za-z_][\w.]*|\d+", f"{name} {text}")) for name, text in lines)


@cache
def _parsed(text: str) -> ast.expr:
    text = re.sub(r"\.lst('+)\(", lambda found: f".slope{len(found[1])}(", text)
    return ast.parse(re.sub(r"\blambda\b", "lambda_", text).replace("^", "**").replace(" = ", " == "), mode="eval").body


class Erlang:
    """An Erlang law, with the functions that a sheet may ask of it."""

    def __init__(self, stages: int, rate: Any) -> None:
        self.stages = stages
        self.rate = rate

    def lst(self, point: Any, order: Any = 0) -> Any:
        rate = number(self.rate)
        return (
            (-1) ** int(order)
            * mpmath.rf(self.stages, order)
            * rate**self.stages
            / (rate + point) ** (self.stages + order)
        )

    def moment(self, order: Any) -> Any:
        return abs(self.lst(0, order))

    def sf(self, time: Any) -> Any:
        return mpmath.gammainc(self.stages, number(self.rate) * time, regularized=True)

    def cdf(self, time: Any) -> Any:
        return 1 - self.sf(time)


class Reader:
    """The values of a sheet at some parameters and sizes."""

    def __init__(self, sheet: Sheet, values: Mapping[str, Any], laws: Mapping[str, Erlang] = {}) -> None:
        self._sheet = sheet
        self._laws = laws
        self._values = {re.sub("^lambda$", "lambda_", name): value for name, value in values.items()}
        self._cases: dict[str, list[tuple[list[ast.expr], ast.expr]]] = {}
        for key, text in (*sheet.get("parts", {}).items(), *sheet["measures"].items()):
            name = _parsed(key)
            head, indices = (name.func, name.args) if isinstance(name, ast.Call) else (name, [])
            self._cases.setdefault(ast.unparse(head), []).append((indices, _parsed(text)))
        self._part = cache(self._new_part)

    def holds(self, measure: str) -> bool:
        """Tell whether a measure's conditions are met."""
        with mpmath.workdps(DIGITS):
            return all(self._value(_parsed(f"[{x}]"), {}) for x in self._sheet["conditions"].get(measure, ()))

    def __getitem__(self, measure: str) -> float:
        with mpmath.workdps(DIGITS):
            return float(self._part(measure))

    def _new_part(self, name: str, *indices: Any) -> Any:
        """Return a part by its special cases, which must agree, or else by its general one."""
        special, general = [], []
        for key, formula in self._cases[name]:
            letters = [x.id if isinstance(x, ast.Name) and x.id not in self._values else "" for x in key]
            bound = {letter: index for letter, index in zip(letters, indices, strict=True) if letter}
            if all(self._value(x, bound) == index for x, index in zip(key, indices, strict=True)):
                (general if len(bound) == len(key) else special).append((formula, bound))
        first, *others = (self._value(*case) for case in special or general)
        assert all(mpmath.almosteq(first, other, 1e-30, 1e-40) for other in others), (name, indices)
        return first

    def _value(self, node: ast.expr, bound: Mapping[str, Any]) -> Any:
        match node:
            case ast.Constant(value):
                return mpmath.mpf(value)
            case ast.Name(name) if name in bound or name in self._values:
                return bound[name] if name in bound else mpmath.mpf(number(self._values[name]))
            case ast.Name(name):
                return mpmath.inf if name == "inf" else self._part(name)
            case ast.UnaryOp(_, operand):
                return -self._value(operand, bound)
            case ast.BinOp(left, ast.Mult() | ast.Div() as sign, right):
                first = self._value(left, bound)
                if first is False:
                    return False
                second = self._value(right, bound)
                return False if second is False else first * second if isinstance(sign, ast.Mult) else first / second
            case ast.BinOp(left, sign, right):
                return _OPERATORS[type(sign)](self._value(left, bound) + 0, self._value(right, bound) + 0)
            case ast.List(conditions):
                return all(self._value(x, bound) for x in conditions)
            case ast.Compare(left, [sign], [right]):
                return bool(_OPERATORS[type(sign)](self._value(left, bound), self._value(right, bound)))
            case ast.Attribute(ast.Name(clock), moment):
                return self._laws[clock].moment(int(moment.removeprefix("moment")) if moment != "mean" else 1)
            case ast.Call(ast.Name("sum" | "product" as kind), [term, ast.Name(index), low, high]):
                indices = range(int(self._value(low, bound)), int(self._value(high, bound)) + 1)
                terms = [self._value(term, {**bound, index: mpmath.mpf(k)}) for k in indices]
                return mpmath.mpf(sum(terms) if kind == "sum" else math.prod(terms))
            case ast.Call(ast.Name("integral"), [term, ast.Name(time), _, _]):
                with mpmath.workdps(15):
                    return mpmath.quad(lambda x: self._value(term, {**bound, time: x}), [0, 1, 10, mpmath.inf])
            case ast.Call(function, arguments):
                return self._call(function, [self._value(x, bound) for x in arguments])
        raise ValueError(ast.unparse(node))

    def _call(self, function: ast.expr, arguments: list[Any]) -> Any:
        if isinstance(function, ast.Attribute):
            law = self._laws[ast.unparse(function.value)]
            if function.attr.startswith("slope"):
                return law.lst(*arguments, int(function.attr.removeprefix("slope")))
            return getattr(law, function.attr)(*arguments)
        name = ast.unparse(function)
        return self._part(name, *arguments) if name in self._cases else _FUNCTIONS[name](*arguments)
