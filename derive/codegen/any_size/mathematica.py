"""Mathematica for any size. Its numbers of a set precision have a wide range."""

from __future__ import annotations

import re
from typing import ClassVar

from derive.algebra.atoms import Expr, t
from derive.algebra.indexed import part_of
from derive.codegen.any_size.program import Abilities
from derive.codegen.any_size.terms import Helper, OfTime, Routine
from derive.codegen.any_size.writer import PRODUCT, Writer
from derive.codegen.bare.functions import mathematica_comment, mathematica_name, mathematica_number
from derive.codegen.language import filled, indented
from derive.codegen.names import identifier

_DIGITS = 50


class MathematicaWriter(Writer):
    abilities: ClassVar = Abilities(wide_numbers=True)
    first_index = 1
    helpers = "helpers.wl"
    formats: ClassVar = {
        **{x: f"{x.title()}[{{all}}]" for x in ("exp", "log", "sin", "cos", "gamma", "erfc", "floor", "mod")},
        **{x: f"{x.title()}[{{all}}]" for x in ("min", "max", "Abs", "Factorial", "Binomial")},
        "power": "raised[{}, {}]",
        "whole power": "{}^{}",
        "and": "{} && {}",
        "or": "{} || {}",
        "not": "!({})",
        "Pi": "Pi",
        "Exp1": "E",
        "Infinity": "Infinity",
        "loggamma": "LogGamma[{}]",
        "GammaHead": "GammaRegularized[{}, 0, {}]",
        "GammaTail": "GammaRegularized[{}, {}]",
        "one minus exp": "(1 - Exp[-({})])",
        "log one plus": "Log[1 + {}]",
        "list": "{{{all}}}",
        "call": "{}[{}]",
        "supplied": f"SetPrecision[{{}}[{{}}], {_DIGITS}]",
        "integral": "overTime[{}, {}]",
        "end table": "underClock[{0}, {1}, {3}, {4}, False]",
        "running table": "underClock[{0}, {1}, {3}, {4}, True]",
        "entry": "{0}[[{2}, {3}]]",
        "routine": "Function[{}, {}]",
        "when": "If[{}, {}, {}]",
        "sum": "Total[Table[{0}, {{{1}, {2}, {3}}}]]",
        "product": "Apply[Times, Table[{0}, {{{1}, {2}, {3}}}]]",
        "element 1": "{}[[{}]]",
        "element 2": "{}[[{}, {}]]",
        "assign": "{} = {};",
        "array 1": "{} = Table[Indeterminate, {{{}}}];",
        "array 2": "{} = Table[Indeterminate, {{{}}}, {{{}}}];",
        **dict.fromkeys(["rising", "falling"], "Do["),
        "end rising": ", {{{0}, {1}, {2}}}];",
        "end falling": ", {{{0}, {2}, {1}, -1}}];",
        "if": "Which[{},",
        "else if": ", {},",
        "else": ", True,",
        "end if": "];",
    }

    @classmethod
    def is_reserved(cls, name: str) -> bool:
        """Keep the arguments from the names of the helpers' own variables, which their values would replace."""
        sources = re.sub(r"\(\*.*?\*\)", "", " ".join(cls.helper_sources().values()))
        return name in re.findall(r"\b[a-z]\w+", sources)

    def integer(self, number: int) -> str:
        return str(number)

    def comment(self, text: str) -> str:
        return mathematica_comment(text)

    def stored(self, line: Expr, name: Expr | None = None) -> str:
        """Return a value as a number of the set precision, since exact ones would grow ever longer."""
        if isinstance(line, Routine):
            return self(line.args[1] if name is None else line)
        return self(line) if line.is_Rational or isinstance(line, Helper) else f"N[{self(line)}, {_DIGITS}]"

    def of_time(self, function: OfTime) -> str:
        factors = (self.text(factor.xreplace(function.values)).within(PRODUCT) for factor in function.factors)
        return self.spelled("routine", self.names[t], "*".join(factors))

    def function(self) -> str:
        program = self.program
        # An argument cannot be assigned to, so each parameter's precise value has another name.
        given = {x.name: self.name(x.name) for x in program.arguments}
        for parameter in program.parameters:
            given[parameter.name] += "$given"
        # A default is taken only after all arguments that have none.
        ordered = sorted(program.arguments, key=lambda argument: argument.value is not None)
        arguments = [
            f"{given[x.name]}_" + ("" if x.value is None else f" : {mathematica_number(x.value)}") for x in ordered
        ]
        body = self.body()
        helpers = self.helpers_for(body)
        variables = [f"{self.name(x.name)} = SetPrecision[{given[x.name]}, {_DIGITS}]" for x in program.parameters]
        variables += dict.fromkeys(self.names[part_of(name)] for group in program.groups for name in group.values)
        variables += [name for name, source in self.helper_sources().items() if source in helpers]
        results = [f'"{measure.name}" -> N[{self.names[measure]}, 16]' for measure in program.measures]
        return (
            indented(map(self.comment, self.notes()), "")
            + f"{mathematica_name(identifier(program.name))}[{filled(arguments, ', ', '    ')}] :=\n"
            + f" Module[{{{filled(variables, ', ', '    ')}}},\n"
            + indented((line for source in helpers for line in source.splitlines()), "  ")
            + f"  Block[{{$MinPrecision = {_DIGITS}, $MaxPrecision = {_DIGITS}}},\n"
            + indented(body, "   ")
            + "  ];\n"
            + f"  <|{filled(results, ', ', '    ')}|>]\n"
        )
