"""MATLAB for any size."""

from __future__ import annotations

from typing import ClassVar

from derive.codegen.any_size.logarithms import VectorWriter
from derive.codegen.any_size.schedule import Allocate
from derive.codegen.bare.functions import matlab_defaults
from derive.codegen.language import filled, indented
from derive.codegen.matlab import struct_fields
from derive.codegen.names import matlab_name

#: What the opening comment says in a language that has `lg`.
LOGARITHMS = (
    "A part that might not fit a float is kept as its logarithm. To keep all digits, that is a complex number "
    "whose real part is whole, and whose imaginary part is the rest."
)


class MatlabWriter(VectorWriter):
    helpers = "helpers.m"
    formats: ClassVar = {
        **{name: f"{name}({{all}})" for name in ("exp", "log", "sin", "cos", "gamma", "erfc", "floor", "mod")},
        **{name: f"{name}({{}}, {{}})" for name in ("min", "max", "power")},
        "times": ".*",
        "over": "./",
        "whole power": "{}.^{}",
        "!=": "{} ~= {}",
        "and": "{} & {}",
        "or": "{} | {}",
        "not": "~({})",
        "Abs": "abs({})",
        "Pi": "pi",
        "Exp1": "exp(1)",
        "Infinity": "Inf",
        "loggamma": "gammaln({})",
        "GammaHead": "gammainc({1}, {0})",
        "GammaTail": "gammainc({1}, {0}, 'upper')",
        "one minus exp": "(-expm1(-({})))",
        "log one plus": "log1p({})",
        "list": "[{all}]",
        "supplied": "arrayfun({}, {})",
        "integral": "lg_integral({0})",
        "end table": "under_clock({0}, {1}, {3}, {4}, false)",
        "running table": "under_clock({0}, {1}, {3}, {4}, true)",
        "routine": "@({}) {}",
        "each": "arrayfun(@({0}) {1}, {0})",
        "when": "only_if({0}, @(~) {1}, 0, {2})",
        "where": "only_if({0}, @({3}) {1}, {3}, {2})",
        "sum": "sum(terms(@({1}) {0}, {2}, {3}))",
        "element 1": "{}({})",
        "element 2": "{}({}, {})",
        "element 2 in a row": "{}({}, {}).'",
        "element 2 in both": "{0}(sub2ind(size({0}), {1}, {2}))",
        "log of": "lg({})",
        "log value": "unlg({})",
        "log zero": "-Inf",
        "log add": "lg_add({}, {})",
        "log power": "lg_power({}, {})",
        "log sum": "lg_sum(terms(@({1}) {0}, {2}, {3}))",
        "log product": "sum(terms(@({1}) {0}, {2}, {3}))",
        "log exp": "lg_exp({})",
        "log gamma": "lg_exp(gammaln({}))",
        "log Factorial": "lg_exp(gammaln({} + 1))",
        "log Binomial": "lg_binomial({}, {})",
        "comment": "% {}",
        "assign": "{} = {};",
        "array 1": "{} = NaN({}, 1)*1i;",
        "array 2": "{} = NaN({}, {})*1i;",
        "ordinary array 1": "{} = NaN({}, 1);",
        "ordinary array 2": "{} = NaN({}, {});",
        "span": "{0} = ({1}:{2})';",
        "keep": "{0} = {0}({1});",
        "if any": "if ~isempty({})",
        "rising": "for {0} = {1}:{2}",
        "falling": "for {0} = {2}:-1:{1}",
        "if": "if {}",
        "else if": "elseif {}",
        "else": "else",
        **dict.fromkeys(["end if", "end rising", "end falling"], "end"),
    }

    def kind_of_array(self, step: Allocate) -> str:
        """Make an array of logarithms complex from the start, so that no assignment has to convert it."""
        return ("" if step.part in self.logged else "ordinary ") + super().kind_of_array(step)

    def function(self) -> str:
        program = self.program
        names = [self.name(argument.name) for argument in program.arguments]
        defaults = matlab_defaults(names, [argument.value for argument in program.arguments])
        fields = struct_fields([measure.name for measure in program.measures])
        results = [f"'{fields[measure.name]}', {self.names[measure]}" for measure in program.measures]
        body = self.body()
        name = self.own_name(matlab_name(program.name))
        return (
            f"function measures = {name}({filled(names, ', ', '    ', ' ...')})\n"
            + indented(self.notes(LOGARITHMS), "% ")
            + (f"  {filled(defaults, ', ', '  ')}\n" if defaults else "")
            + indented(body, "  ")
            + f"  measures = struct({filled(results, ', ', '    ', ' ...')});\nend\n"
            + "".join(f"\n{source}\n" for source in self.helpers_for(body))
        )
