"""How a measure responds to each parameter."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

from derive.errors import DeriveError, DeriveWarning
from derive.solution import Solution


@dataclass(frozen=True)
class Sensitivity:
    """`elasticity` is the relative change of the measure for a relative change of the parameter."""

    derivative: float
    elasticity: float | None


def sensitivity(solution: Solution, measure: str) -> dict[str, Sensitivity]:
    """Return exact derivatives, the largest elasticity first. A measure that is 0 has no elasticities."""
    ((measure, value),) = solution.values(solution.nodes("long run", [measure]), {}).items()
    if math.isinf(value):
        raise DeriveError(f"{measure} is infinite here, so it has no derivatives")
    values = solution.model.values
    for condition in solution.program.conditions:
        names = [leaf.data[1] for leaf in solution.evaluator.inputs_of([condition.value])]
        if condition.relation in ("= 0", "= 1", "<= 0") and names and solution.evaluator.is_cheap([condition.value]):
            cause = f"{' and '.join(names)} cannot vary freely, so derivatives in them mean little: {condition.message}"
            warnings.warn(cause, DeriveWarning, stacklevel=3)
    nodes = {name: solution.program.derivative(solution.measures[measure], name) for name in values}
    found = {
        name: Sensitivity(slope, slope * float(values[name]) / value + 0.0 if value else None)
        for name, slope in solution.values(nodes, {}).items()
    }
    return dict(sorted(found.items(), key=lambda item: (-abs(item[1].elasticity or 0), -abs(item[1].derivative))))
