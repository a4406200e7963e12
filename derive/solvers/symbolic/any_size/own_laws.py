"""Puts a model's own laws into a sheet for any size, as far as they have closed forms."""

from __future__ import annotations

from dataclasses import replace

from derive.algebra.atoms import ONE, ZERO, Expr, Moment, Transform
from derive.kernel.transforms import with_laws
from derive.model.explicit import ExplicitModel
from derive.solvers.symbolic.any_size.closing import with_powers_joined
from derive.solvers.symbolic.sheets import Sheet, with_definitions


def with_own_laws(sheet: Sheet, model: ExplicitModel) -> Sheet:
    """Return a sheet with the model's laws put in. A derivative of any order that has no closed form stays."""
    laws = {name: clock.law for name, clock in model.clocks.items()}

    def explicit(atom: Moment | Transform) -> Expr:
        order = atom.args[1]
        if order.is_Integer:
            return with_laws(atom, laws)
        point, sign = (ZERO, (-ONE) ** order) if isinstance(atom, Moment) else (atom.args[2], ONE)
        derivative = laws[atom.clock].transform_derivative(order, point)
        return atom if derivative is None else sign * derivative

    def line(value: Expr) -> Expr:
        changed = value.replace(lambda x: isinstance(x, Moment | Transform), explicit)
        return changed.replace(lambda x: x.is_Mul, with_powers_joined) if changed != value else value

    parts = {name: line(value) for name, value in sheet.parts.items()}
    results = {name: line(value) for name, value in sheet.results.items()}
    return with_definitions(model, replace(sheet, parts=parts, results=results))
