"""The syntax of generated Python: with NumPy for arrays, and with `math` for plain floats."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

from derive.codegen.language import Language
from derive.graph.nodes import OPERATORS, Node, ancestors
from derive.graph.routine import Routine
from derive.solvers.runtime.constants import SPECIAL

if TYPE_CHECKING:
    from derive.solvers.compiled.formulas import CompiledFormula
    from derive.solvers.runtime.sparse.chains import _Chain
    from derive.solvers.runtime.time_stepping.gsmp import _Gsmp


class NumpySyntax(Language):
    """The syntax of Python with NumPy. The parameters are arguments of each routine."""

    bound_variable = "variable"
    power = "{}**{}"
    absolute = "np.abs({})"
    remainder = "np.mod({}, 1)"
    functions: ClassVar = {
        **{name: f"np.{name}({{}})" for name in ("abs", "exp", "expm1", "log", "log1p", "sqrt")},
        **{op: f"special.{name}({'{}, {}' if op.startswith('gamma') else '{}'})" for op, name in SPECIAL.items()},
        **{name: f"{{}}.{name}({{}})" for name in ("pdf", "cdf", "sf")},
        "lowest": "{}.support()[0]",
        "median": "{}.ppf(0.5)",
        "highest": "_highest({})",
        "power": "np.power({}, {})",
        "where": "np.where({}, {}, {})",
        "gamma": "_gamma({})",
        "finite": "_finite({})",
        "convolve": "_convolve({}, {}, {})",
        "gap": "_gap({}, {})",
        "laplace": "_laplace({}, {})",
        "known": "_known({}, {}, {}, {})",
        "infinity": "np.inf",
        "unbounded": "np.inf",
        "undefined": "np.nan",
        "pi": "np.pi",
    }

    def __init__(self, names: Mapping[str, str]) -> None:
        super().__init__()
        self.names = names
        #: The module's variable for each sparse chain, and for each generalised semi-Markov process.
        self.chains: dict[_Chain, str] = {}
        self.gsmps: dict[_Gsmp, str] = {}

    def input(self, node: Node) -> str:
        return self.names[node.data[1]]

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression}"

    def assign_results(self, variable: str, step: Node, routine: Routine, operands: Sequence[str]) -> str:
        if step.op == "propagate":
            groups, places = step.data
            shape = f"{list(groups)}, {list(places)}, {routine.matrix_entries[step]}"
            return f"{variable} = _propagate({shape}, [{', '.join(operands)}])"
        if step.op == "renew":
            chain, mode, has_derivatives = step.data
            name = self.chains.setdefault(chain, f"_chain{len(self.chains) + 1}")
            return f"{variable} = _renew({name}, {mode!r}, {has_derivatives}, [{', '.join(operands)}])"
        if step.op in ("age", "march"):
            gsmp, mode = step.data
            name = self.gsmps.setdefault(gsmp, f"_gsmp{len(self.gsmps) + 1}")
            return f"{variable} = _{step.op}({name}, {mode!r}, [{', '.join(operands)}])"
        captured_count = len(routine.bodies[step].inputs) - 1
        captured = ", ".join(operands[:captured_count])
        if step.op == "integrate":
            last = f"{not step.scope}, {step.data.paired}"
        else:
            last = f"[{', '.join(operands[captured_count:])}]"
        return f"{variable} = _{step.op}(_{self.body_name(step, routine)}, [{captured}], {last})"


class PlainFloatSyntax(Language):
    """The syntax of Python for plain floats. `spell` gives the name by which a built-in or a module can be reached."""

    power = "{}**{}"
    chains_comparisons = True
    remainder = "({} % 1)"
    functions: ClassVar = {
        **{name: f"math.{name}({{}})" for name in ("exp", "expm1", "log", "log1p", "sqrt", "gamma", "erfc")},
        "abs": "abs({})",
        "power": "math.pow({}, {})",
        "where": "({1} if {0} else {2})",
        "pi": "math.pi",
        "infinity": "math.inf",
    }

    def __init__(self, spell: Callable[[str], str]) -> None:
        super().__init__()
        self._spellings = {
            op: re.sub("^(math|abs)", lambda name: spell(name[0]), x) for op, x in self.functions.items()
        }

    def assign(self, variable: str, expression: str) -> str:
        return f"{variable} = {expression}"

    def can_print(self, formula: CompiledFormula) -> bool:
        known = {*self.functions, *OPERATORS, "constant", "input", "less", "at_most", "remainder"}
        return all(node.op in known for node in ancestors([formula.value, *formula.conditions]))
