"""Differentiates a sheet line by line, so that each new part is the derivative of a part that has a meaning."""

from __future__ import annotations

from derive.algebra.atoms import Expr, Part
from derive.graph.layers import Layered, layered_derivative
from derive.model.explicit import ExplicitModel
from derive.printing.parts import PartNames, phrase
from derive.solvers.symbolic.sheets import Explanation, Sheet

# In symbols: a derivative that is no longer is written out.
_SHORT_DERIVATIVE = 3
_CHAIN_RULE = Explanation((), phrase("the chain rule"))


def differentiated(model: ExplicitModel, names: PartNames, sheet: Sheet, name: Expr, parameter: Expr) -> Sheet:
    """Return a sheet whose only result, `name`, is the derivative of that result of another."""

    def opened(value: Expr) -> Expr:
        return value.xreplace({x: model.expand(x) for x in value.free_symbols if model.expand(x).has(parameter)})

    lines = sheet.only([name])
    parts = {part: value for part, value in lines.parts.items() if isinstance(part, Part)}
    unused = names.unused("other", lines.spellings)
    meanings = dict(lines.meanings)

    def name_of(part: Expr) -> Expr:
        derivative = next(unused)
        meanings[derivative] = phrase("the derivative of {} with respect to {}", part, parameter)
        return derivative

    formula = Layered(tuple((part, opened(value)) for part, value in parts.items()), opened(lines.results[name]))
    derivative = layered_derivative(formula, parameter, name_of)
    new_parts = {part: value for part, value in derivative.definitions if part not in parts}
    explanations = {**lines.explanations, **dict.fromkeys([*new_parts, name], _CHAIN_RULE)}
    whole = Sheet(parts | new_parts, {name: derivative.expression}, meanings, explanations=explanations)
    shorter = whole.without_parts_up_to(_SHORT_DERIVATIVE, among=new_parts)
    kept = [part for part in shorter.parts if part in new_parts]
    return shorter.replaced(dict(zip(kept, names.unused("other", lines.spellings), strict=False)))
