"""C for any size. Its numbers are long doubles, whose further digits make up for what a large logarithm loses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar

import sympy

from derive.algebra.atoms import Expr
from derive.algebra.indexed import Indexed, OverIndex
from derive.codegen.any_size.logarithms import LogWriter
from derive.codegen.any_size.program import Abilities, Program
from derive.codegen.any_size.schedule import Allocate, Assign
from derive.codegen.any_size.terms import Helper
from derive.codegen.any_size.writer import Text
from derive.codegen.bare.functions import c_function_name
from derive.codegen.bare.lines import UnprintableError
from derive.codegen.c import comment_text
from derive.codegen.language import filled, indented

# For each kind of sum or product, its value without terms and the statement that takes in one more.
_TOTALS = {
    "sum": ("0", "{0} += {1};"),
    "log sum": ("-INFINITY", "{0} = lg_add({0}, {1});"),
    "log product": ("0", "{0} += {1};"),
}


def _is_table(value: Expr) -> bool:
    return isinstance(value, Helper) and value.kind.endswith(" table")


class CWriter(LogWriter):
    abilities: ClassVar = Abilities(local_functions=False)
    helpers = "helpers.h"
    formats: ClassVar = {
        **{name: f"{name}l({{}})" for name in ("exp", "log", "sin", "cos", "erfc")},
        "min": "fminl({}, {})",
        "max": "fmaxl({}, {})",
        "whole min": "least({}, {})",
        "whole max": "most({}, {})",
        "floor": "(long)floorl({} + 1e-12)",
        "mod": "modulo({}, {})",
        "power": "powl({}, {})",
        "real": "(long double)({})",
        "and": "{} && {}",
        "or": "{} || {}",
        "not": "!({})",
        "Abs": "fabsl({})",
        "Pi": "3.141592653589793",
        "Exp1": "expl(1)",
        "Infinity": "INFINITY",
        "gamma": "tgammal({})",
        "one minus exp": "(-expm1l(-({})))",
        "log one plus": "log1pl({})",
        "end table": "under_clock({all}, 0)",
        "running table": "under_clock({all}, 1)",
        "entry": "{0}[({2})*({1}) + {3}]",
        "when": "({} ? {} : {})",
        "element 1": "{}[{}]",
        "element 2": "{}[{}][{}]",
        "log of": "logl({})",
        "log value": "expl({})",
        "log zero": "-INFINITY",
        "log add": "lg_add({}, {})",
        "log power": "lg_power({}, {})",
        "log exp": "({})",
        "log gamma": "lgammal({})",
        "log Factorial": "lgammal({} + 1)",
        "log Binomial": "lg_binomial({}, {})",
        "assign": "{} = {};",
        "array 1": "long double *{} = unset({}, 1);",
        "array 2": "long double (*{0})[most({2}, 1)] = unset({1}, {2});",
        "release": "free({});",
        "rising": "for (long {0} = {1}; {0} <= {2}; {0}++) {{",
        "falling": "for (long {0} = {2}; {0} >= {1}; {0}--) {{",
        "if": "if ({}) {{",
        "else if": "}} else if ({}) {{",
        "else": "}} else {{",
        **dict.fromkeys(["end if", "end rising", "end falling"], "}}"),
        "indent": "    ",
    }

    def __init__(self, program: Program, names: Mapping[Expr, str]) -> None:
        super().__init__(program, names)
        # The loops that the statement being printed needs before it, and the conditions that they are under.
        self._before: list[str] = []
        self._conditions: list[str] = []
        self._variables = set(names.values())

    def comment(self, text: str) -> str:
        return f"/* {comment_text(text)} */"

    def guarded(self, condition: Expr, value: Callable[[], str], otherwise: str) -> Text:
        test = self.condition(condition)
        self._conditions.append(test)
        text = value()
        self._conditions.pop()
        return Text(self.spelled("when", test, text, otherwise))

    def over_index(self, operation: str, total: OverIndex, show: Callable[[Expr], str]) -> Text:
        """Return a variable, and put the loop that computes it before the statement."""
        if total.low.has(total.index) or total.high.has(total.index):
            raise UnprintableError("a sum whose index is also in its limits")
        variable = next(x for k in range(1, len(self._variables) + 2) if (x := f"total{k}") not in self._variables)
        self._variables.add(variable)
        empty, step = _TOTALS[operation]
        before, conditions = self._before, self._conditions
        self._before, self._conditions = [], []
        statement = step.format(variable, show(total.term))
        body = [*self._before, statement]
        self._before, self._conditions = before, conditions
        loop = self.block("rising", body, "end rising", *self.limits(total.index, total.low, total.high))
        for test in reversed(conditions):
            loop = self.block("if", loop, "end if", test)
        self._before += [f"long double {variable} = {empty};", *loop]
        return Text(variable)

    def assignment(self, step: Assign) -> list[str]:
        (statement,) = super().assignment(step)
        if not isinstance(step.name, Indexed):
            statement = ("long double *" if _is_table(step.value) else "const long double ") + statement
        before, self._before = self._before, []
        return [*before, statement]

    def function(self) -> str:
        program = self.program
        name = self.own_name(c_function_name(program.name))
        body = self.body()
        helpers = self.helpers_for(body)
        arguments = [
            *(f"double {self.name(x.name)}" for x in program.parameters),
            *(f"long {self.name(x.name)}" for x in program.sizes),
            *(
                ("double (*{})(double)" if x.is_function else "double {}").format(self.name(x.name))
                for x in program.of_laws
            ),
        ]
        read = program.formulas.atoms(sympy.Symbol)
        unused = [f"(void){self.name(x.name)}" for x in program.arguments if sympy.Symbol(x.name) not in read]
        steps = [step for group in program.groups for step in group.steps]
        arrays = [step.part for step in steps if isinstance(step, Allocate)]
        arrays += [step.name for step in steps if isinstance(step, Assign) and _is_table(step.value)]
        values = (f"{self.name(x.name)} = {x.value!r}" for x in program.arguments if x.value is not None)
        notes = self.notes(
            "A part that might not fit a float is kept as its logarithm.", f"The model has {', '.join(values)}."
        )
        measures = filled((self.names[measure] for measure in program.measures), ", ", " " * 8)
        return (
            f"#include <math.h>\n#include <stdlib.h>\n\ntypedef struct {{ double {measures}; }} {name}_measures;\n\n"
            + "".join(f"{source}\n\n" for source in helpers)
            + "/* "
            + "\n   ".join(map(comment_text, notes))
            + " */\n"
            + f"{name}_measures {name}({filled(arguments, ', ', ' ' * 8)})\n{{\n"
            + (f"    {', '.join(unused)};\n" if unused else "")
            + indented([*body, *(self.spelled("release", self.names[array]) for array in arrays)], "    ")
            + f"    {name}_measures measures = {{{measures}}};\n    return measures;\n}}\n"
        )
