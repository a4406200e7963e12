"""Python for any size. The parts are decimals with a wide range, and functions of time are NumPy's logarithms."""

from __future__ import annotations

import keyword
import re
from collections.abc import Iterable, Mapping
from typing import ClassVar

import sympy

from derive.algebra.atoms import Expr, t
from derive.algebra.indexed import part_of
from derive.codegen.any_size.logarithms import LogWriter
from derive.codegen.any_size.program import Abilities, Program
from derive.codegen.any_size.terms import Call, OfTime, Routine
from derive.codegen.any_size.writer import Text, Writer
from derive.codegen.language import filled, indented
from derive.codegen.names import python_name
from derive.codegen.runtime_source import helpers_in, runtime_for

_SYNTAX = {
    "and": "{} and {}",
    "or": "{} or {}",
    "not": "not ({})",
    "mod": "(({}) % ({}))",
    "list": "[{all}]",
    "whole power": "{}**{}",
    "element 1": "{}[{}]",
    "element 2": "{}[{}][{}]",
}
# The imports that the copied runtime leaves to the code around it.
_IMPORTS = {
    r"\bwarnings\.": "import warnings",
    r"\bAny\b": "from typing import Any",
    r"\bnp\.": "import numpy as np",
    r"\bspecial\.": "from scipy import special",
}


class _FunctionOfTime(LogWriter):
    """Prints the logarithm of a function of time, for an array of times."""

    formats: ClassVar = {
        **_SYNTAX,
        **{name: f"np.{name}({{}})" for name in ("exp", "log", "sin", "cos", "floor")},
        **{name: f"{{}}.{name}({{}})" for name in ("pdf", "cdf", "sf")},
        "and": "({}) & ({})",
        "or": "({}) | ({})",
        "min": "np.minimum({}, {})",
        "max": "np.maximum({}, {})",
        "whole min": "min({}, {})",
        "whole max": "max({}, {})",
        "whole power": "np.float64({})**{}",
        "power": "np.float64({})**({})",
        "Abs": "np.abs({})",
        "Pi": "np.pi",
        "Exp1": "np.e",
        "gamma": "special.gamma({})",
        "loggamma": "special.gammaln({})",
        "erfc": "special.erfc({})",
        "GammaHead": "special.gammainc({}, {})",
        "GammaTail": "special.gammaincc({}, {})",
        "one minus exp": "(-np.expm1(-({})))",
        "when": "np.where({}, {}, {})",
        "routine": "lambda {}: {}",
        "area before": "_areas({}, {}, {})[0]",
        "area beyond": "_areas({}, {}, {})[1]",
        "stages ended": "_stages_by({}, {})[0]",
        "stages left": "_stages_by({}, {})[1]",
        "sum": "np.sum([{0} for {1} in range({2}, {4})], 0)",
        "log of": "np.log({})",
        "log value": "np.exp({})",
        "log zero": "-np.inf",
        "log add": "np.logaddexp({}, {})",
        "log power": "_log_power({}, {})",
        "log sum": "_log_sum([{0} for {1} in range({2}, {4})])",
        "log product": "np.sum([{0} for {1} in range({2}, {4})], 0)",
        "log exp": "({})",
        "log gamma": "special.gammaln({})",
        "log Factorial": "special.gammaln({} + 1)",
        "log Binomial": "float(_log(_binomial({}, {})))",
    }

    def __init__(self, program: Program, names: Mapping[Expr, str]) -> None:
        super().__init__(program, names)
        lines = {part_of(name) for group in program.groups for name in group.values}
        numbers = (x for x in (*program.parameters, *program.of_laws) if not x.is_function)
        self._decimals = lines | {sympy.Symbol(x.name) for x in numbers}

    def text(self, x: Expr) -> Text:
        if isinstance(x, Call) or part_of(x) in self._decimals:
            return Text(f"float({Writer.text(self, x).text})")
        return super().text(x)

    def kept_logarithm(self, line: Expr) -> Text:
        return Text(f"float(_log({Writer.text(self, line).text}))")

    def of_time(self, function: OfTime) -> str:
        logarithm = " + ".join(self.logarithm(factor).text for factor in function.factors)
        if function.values:
            names = ", ".join(self.names[name] for name in function.values)
            logarithm = f"(lambda {names}: {logarithm})({', '.join(map(self, function.values.values()))})"
        return f"lambda {self.names[t]}: {logarithm}"

    def with_decimal(self, variable: Expr) -> None:
        self._decimals.add(variable)


class PythonWriter(Writer):
    abilities: ClassVar = Abilities(runtime=True, wide_numbers=True)
    formats: ClassVar = {
        **_SYNTAX,
        **{name: f"{name}({{}}, {{}})" for name in ("min", "max")},
        **{name: f"_{name.lower()}({{all}})" for name in ("exp", "log", "floor", "power", "Factorial", "Binomial")},
        **{name: f"_{name.replace(' ', '_')}({{all}})" for name in ("one minus exp", "log one plus", "integral")},
        **{f"{kind} law": f"_{kind}_law({{all}})" for kind in ("erlang", "fixed", "density", "mixed", "staged")},
        "real": "_wide({})",
        "zero": "_ZERO",
        "Abs": "_wide({}).copy_abs()",
        "Pi": "_wide(np.pi)",
        "Exp1": "_exp(1)",
        "Infinity": "_wide(np.inf)",
        "gamma": "_exp(_wide(special.gammaln(float({}))))",
        "erfc": "_wide(special.erfc(float({})))",
        "supplied": "_wide({}(float({})))",
        "marks": "*{0}.support(), {0}.ppf(0.5)",
        "pair": "({}, {})",
        "under clock": "_wide_lists(_under_clock({all}))",
        "entry": "{}[{}][{}][{}]",
        "routine": "_remembered(lambda {}: {})",
        "when": "({1} if {0} else {2})",
        "sum": "_sum({0} for {1} in range({2}, {4}))",
        "product": "_product({0} for {1} in range({2}, {4}))",
        "array 1": "{} = _unset({})",
        "array 2": "{} = _unset_rows({}, {})",
        "rising": "for {0} in range({1}, {3}):",
        "falling": "for {0} in range({2}, {4}, -1):",
        "if": "if {}:",
        "else if": "elif {}:",
        "else": "else:",
        "indent": "    ",
    }

    def __init__(self, program: Program, names: Mapping[Expr, str]) -> None:
        super().__init__(program, names)
        self._in_time = _FunctionOfTime(program, names)
        for group in program.groups:
            for value in group.values.values():
                if isinstance(value, Routine):
                    self._in_time.with_decimal(value.args[0])

    @classmethod
    def is_reserved(cls, name: str) -> bool:
        is_used = name in ("np", "special", "range", "min", "max", "float", "ValueError", "_wide_range", "_size")
        is_helper = name.startswith("_") and (super().is_reserved(name) or _FunctionOfTime.is_reserved(name))
        return keyword.iskeyword(name) or is_used or is_helper

    def integer(self, number: int) -> str:
        return str(number)

    def of_time(self, function: OfTime) -> str:
        return self._in_time.of_time(function)

    def computation(self, result: str, checks_parameters: bool) -> list[str]:
        """Return the statements of a function, which check the sizes and end by returning a result."""
        program = self.program
        requirements = [x for x in program.requirements if x.is_of_sizes or checks_parameters]
        read = sympy.Tuple(program.formulas, *(x.condition for x in requirements)).atoms(sympy.Symbol)
        numbers = [x for x in (*program.parameters, *program.of_laws) if not x.is_function]
        lines = [f"{self.name(x.name)} = _wide({self.name(x.name)})" for x in numbers if sympy.Symbol(x.name) in read]
        for requirement in requirements:
            refusal = f"raise ValueError({f'the formulas hold only if {requirement.text}'!r})"
            lines += self.block("if", [refusal], "", self.spelled("not", self.condition(requirement.condition)))
        sizes = [f"{self.name(x.name)} = _size({x.name!r}, {self.name(x.name)})" for x in program.sizes]
        return [*sizes, "with _wide_range():", *(f"    {line}" for line in lines + self.body()), f"return {result}"]

    def function(self) -> str:
        program = self.program
        arguments = [f"{self.name(x.name)}={x.value!r}" for x in (*program.parameters, *program.sizes)]
        if program.of_laws:
            arguments += ["*", *(self.name(x.name) for x in program.of_laws)]
        results = filled((f'"{x.name}": float({self.names[x]})' for x in program.measures), ", ", " " * 8)
        body = self.computation(f"{{{results}}}", checks_parameters=False)
        name = python_name(program.name)
        name += "_" * self.is_reserved(name)
        imports, runtime = runtime_for(helpers_in(body), [name])
        notes = self.notes("The parts are decimals, which neither overflow nor underflow.")
        # The first two lines of a file may declare its encoding, so no comment of the user's stands there.
        docstring = "\n    ".join(line.replace("\\", "\\\\").replace('"', '\\"') for line in notes)
        function = f'def {name}({filled(arguments, ", ", " " * 8)}):\n    """{docstring}\n    """\n'
        text = "".join([function, indented(body, "    "), *_spaced(runtime)])
        imports += [statement for use, statement in _IMPORTS.items() if re.search(use, "".join(body + runtime))]
        return "\n".join(sorted(imports, key=_import_order)) + "\n\n\n" + text


def _import_order(statement: str) -> tuple[bool, bool, bool, str]:
    return "scipy" in statement, "numpy" in statement, statement.startswith("from"), statement


def _spaced(definitions: Iterable[str]) -> Iterable[str]:
    """Yield definitions with blank lines around each function and class."""
    follows_a_block = True
    for source in definitions:
        is_block = source.startswith(("def ", "class ", "@"))
        yield ("\n\n" if is_block or follows_a_block else "") + source + "\n"
        follows_a_block = is_block
