"""Relative errors as multiples of condition numbers, and what else is known of a value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from derive.graph.nodes import Node

Floats: TypeAlias = NDArray[np.float64]

#: Errors are relative, and in units of the rounding of one operation.
UNIT = 2.0**-53
#: Magnitudes are powers of ten. Every value lies within this one and its reciprocal.
FLOAT_MAGNITUDE = 300
# A typical sample is above this share of the samples, which leaves out those beside a tie.
_TYPICAL_SHARE = 0.8


class Samples(NamedTuple):
    """Points at which a formula is tried. The first `near` of them are of the kind that users will ask for."""

    #: Returns the value of a node at each point.
    values: Callable[[Node], Floats]
    near: int

    def typical(self, values: Floats | float) -> float:
        """Return a high value of a quantity at the near points."""
        if isinstance(values, float | int):
            return values
        return float(np.sort(np.nan_to_num(values[: self.near], nan=np.inf))[int(_TYPICAL_SHARE * self.near)])


@dataclass(frozen=True, eq=False)
class ConditionNumber:
    """The quantity `factor` |numerator/divisor|, which the program computes or tests at each point."""

    factor: Error
    numerator: Node
    divisor: Node
    samples: Floats


#: An error: the multiple of each condition number, and under None a constant.
Error: TypeAlias = "Mapping[ConditionNumber | None, float]"


@dataclass(frozen=True)
class Bound:
    """What is known of a value wherever the conditions hold."""

    error: Error
    #: 1 if the value is not negative, -1 if it is not positive, and 0 if that is not known.
    sign: int
    #: The least and the greatest magnitude of the value, unless it is 0.
    low: float
    high: float
    may_vanish: bool = False


def combined(*terms: tuple[float, Error], plus: float = 0) -> Error:
    """Return a weighted sum of errors, with some more roundings."""
    total: dict[ConditionNumber | None, float] = {None: plus}
    for weight, error in terms:
        for number, multiple in error.items():
            total[number] = total.get(number, 0) + weight * multiple
    return total


def larger_of(first: Error, second: Error) -> Error:
    """Return an error that is at least as large as each of two."""
    return {number: max(first.get(number, 0), second.get(number, 0)) for number in {**first, **second}}


def at_samples(error: Error) -> Floats | float:
    total: Floats | float = 0.0
    for number, multiple in error.items():
        total = total + multiple * (number.samples if number else 1)
    return total
