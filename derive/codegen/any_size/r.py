"""R for any size."""

from __future__ import annotations

from typing import ClassVar

from derive.codegen.any_size.logarithms import VectorWriter
from derive.codegen.any_size.matlab import LOGARITHMS
from derive.codegen.bare.functions import r_name
from derive.codegen.language import filled, indented


class RWriter(VectorWriter):
    helpers = "helpers.R"
    formats: ClassVar = {
        **{name: f"{name}({{}})" for name in ("exp", "log", "sin", "cos", "gamma", "floor")},
        **{name: f"p{name}({{}}, {{}})" for name in ("min", "max")},
        "mod": "(({}) %% ({}))",
        "power": "(({})^({}))",
        "whole power": "{}^{}",
        "and": "{} & {}",
        "or": "{} | {}",
        "not": "!({})",
        "Abs": "abs({})",
        "Pi": "pi",
        "Exp1": "exp(1)",
        "Infinity": "Inf",
        "loggamma": "lgamma({})",
        "erfc": "(2*pnorm(-sqrt(2)*({})))",
        "GammaHead": "pgamma({1}, {0})",
        "GammaTail": "pgamma({1}, {0}, lower.tail = FALSE)",
        "one minus exp": "(-expm1(-({})))",
        "log one plus": "log1p({})",
        "list": "list({all})",
        "supplied": "sapply({1}, {0})",
        "integral": "lg_integral({0})",
        "end table": "under_clock({0}, {1}, {3}, {4}, FALSE)",
        "running table": "under_clock({0}, {1}, {3}, {4}, TRUE)",
        "routine": "function({}) {}",
        "each": "sapply({0}, function({0}) {1})",
        "when": "(if ({}) {} else {})",
        "where": "only_if({0}, function({3}) {1}, {3}, {2})",
        "sum": "sum(terms(function({1}) {0}, {2}, {3}))",
        "element 1": "{}[{}]",
        **dict.fromkeys(["element 2", "element 2 in a row"], "{}[{}, {}]"),
        "element 2 in both": "{}[cbind({}, {})]",
        "log of": "lg({})",
        "log value": "unlg({})",
        "log zero": "-Inf",
        "log add": "lg_add({}, {})",
        "log power": "lg_power({}, {})",
        "log sum": "lg_sum(terms(function({1}) {0}, {2}, {3}))",
        "log product": "sum(terms(function({1}) {0}, {2}, {3}))",
        "log exp": "lg_exp({})",
        "log gamma": "lg_exp(lgamma({}))",
        "log Factorial": "lg_exp(lfactorial({}))",
        "log Binomial": "lg_exp(lchoose({}, {}))",
        "assign": "{} <- {}",
        "array 1": "{} <- rep(NaN, max({}, 0))",
        "array 2": "{} <- matrix(NaN, max({}, 0), max({}, 0))",
        "span": "{0} <- span({1}, {2})",
        "keep": "{0} <- {0}[{1}]",
        "if any": "if (length({})) {{",
        "rising": "for ({0} in span({1}, {2})) {{",
        "falling": "for ({0} in rev(span({1}, {2}))) {{",
        "if": "if ({}) {{",
        "else if": "}} else if ({}) {{",
        "else": "}} else {{",
        **dict.fromkeys(["end if", "end rising", "end falling"], "}}"),
    }

    def function(self) -> str:
        program = self.program
        arguments = [self.name(x.name) + ("" if x.value is None else f" = {x.value!r}") for x in program.arguments]
        results = [f'"{measure.name}" = {self.names[measure]}' for measure in program.measures]
        body = self.body()
        helpers = [line for source in self.helpers_for(body) for line in source.splitlines()]
        name = self.own_name(r_name(program.name))
        return (
            f"{name} <- function({filled(arguments, ', ', '    ')}) {{\n"
            + indented(self.notes(LOGARITHMS), "  # ")
            + indented([*helpers, ""] if helpers else [], "  ")
            + indented(body, "  ")
            + f"  list({filled(results, ', ', '    ')})\n}}\n"
        )
