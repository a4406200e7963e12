"""Random parameter points around a model's own values, at which the forms of a formula are compared."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from derive.algebra.conditions import Condition
from derive.graph.nodes import Node, ancestors
from derive.graph.rounding.errors import Samples
from derive.graph.routine import schedule
from derive.solvers.scalar.floating import ROUGH
from derive.solvers.scalar.interpreter import interpret

if TYPE_CHECKING:
    from numpy.typing import NDArray

# How many points there are of each kind, and the factor by which each of their parameters may differ from the model's.
_NEAR = 64, 4
_FAR = 192, 1000
# A parameter that has no value starts between these. One that is 0 stays so at some points, and else starts small.
_STAND_INS = 0.05, 0.3


class _UnitExponential:
    """Stands in for a law that the caller will give."""

    def pdf(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        return np.exp(-time)

    sf = pdf

    def cdf(self, time: NDArray[np.float64]) -> NDArray[np.float64]:
        return -np.expm1(-time)

    def ppf(self, share: float) -> float:
        return float(-np.log1p(-share))

    def support(self) -> tuple[float, float]:
        return 0, np.inf


class _Values:
    """The value of each node at some points, computed when it is first asked for."""

    def __init__(self, parameters: Mapping[Node, NDArray[np.float64]]) -> None:
        self._known: dict[Node, Any] = dict(parameters)

    def __call__(self, node: Node) -> NDArray[np.float64]:
        if node not in self._known:
            for step in ancestors([node], self._operands):
                self._known[step] = self._computed(step)
        return np.broadcast_to(self._known[node], _NEAR[0] + _FAR[0])

    def _operands(self, node: Node) -> list[Node]:
        return [] if node.op == "item" else [operand for operand in node.args if operand not in self._known]

    def _computed(self, step: Node) -> Any:
        if step.op == "constant":
            return ROUGH.constant(step.data)
        if step.op == "input":
            return _UnitExponential()
        if step.op == "item":
            routine = schedule([step])
            return interpret(routine, ROUGH)(*(self._known.get(x, _UnitExponential()) for x in routine.inputs))[0]
        return ROUGH.operations[step.op](*(self._known[operand] for operand in step.args))


def samples_around(values: Mapping[Node, float | None], conditions: Sequence[Condition[Node]]) -> Samples:
    """Return seeded points that meet some conditions. The first is the given one.

    One parameter is moved at a time, and stays where the move would break one more condition.
    """
    random = np.random.default_rng(0)
    reach = np.repeat([_NEAR[1], _FAR[1]], [_NEAR[0], _FAR[0]]).astype(float)
    reach[0] = 1
    least = min([_STAND_INS[0], *(value for value in values.values() if value and value > 0)])
    starts = {x: random.uniform(*_STAND_INS) if value is None else value or least for x, value in values.items()}
    points = {x: np.full(len(reach), start) for x, start in starts.items()}
    readers: dict[Node, list[Condition[Node]]] = {parameter: [] for parameter in points}
    for condition in conditions:
        for parameter in readers.keys() & set(ancestors([condition.value])):
            readers[parameter].append(condition)

    def breaches(parameter: Node, tried: NDArray[np.float64]) -> NDArray[np.int64]:
        at = _Values(points | {parameter: tried})
        counts = np.zeros(len(tried), np.int64)
        for condition in readers[parameter]:
            counts += ~condition.holds(at(condition.value))
        return counts

    for parameter, start in points.items():
        factors = reach ** random.uniform(-1, 1, len(reach))
        moved = start * factors
        if 0 < start[0] < 1:
            # It may be a probability, so some of the far points come close to 1.
            moved[_NEAR[0] :: 4] = 1 - ((1 - start) * np.minimum(factors, 1 / factors))[_NEAR[0] :: 4]
        if values[parameter] == 0:
            start[: _NEAR[0] : 2] = moved[: _NEAR[0] : 2] = 0
        points[parameter] = np.where(breaches(parameter, moved) <= breaches(parameter, start), moved, start)
    return Samples(_Values(points), _NEAR[0])
