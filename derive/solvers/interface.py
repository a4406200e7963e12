"""The interface of a numeric solver: the values that it takes, the answers that it gives, and their cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from decimal import Decimal
from enum import IntEnum
from typing import Any, Protocol, TypeAlias, TypeVar

from derive.algebra.atoms import Expr

#: By name: for a parameter or the time t, an exact number or an array of floats; for a clock, a SciPy distribution.
Values: TypeAlias = Mapping[str, Any]
#: An answer: a float if all values are exact numbers, and otherwise an array of floats.
Numeric: TypeAlias = Any
Asked_contra = TypeVar("Asked_contra", contravariant=True)


class Cost(IntEnum):
    """How much work an answer takes, for callers that choose how many digits or points to ask for."""

    #: Any number of digits takes about as long as a float.
    EXACT = 0
    #: Floating point is much faster than more digits.
    FLOATING = 1
    #: The answer needs numeric integrals.
    INTEGRALS = 2
    #: Integrals nest so deeply that a rough answer is much faster.
    DEEP = 3
    #: Each point is a large system of its own.
    SPARSE = 4
    #: Each point is solved by supplementary variables, on a mesh that is refined until some digits settle.
    SUPPLEMENTARY = 5


class NumericSolver(Protocol[Asked_contra]):
    """A numeric solver.

    Its answers are in the order of the questions, with NaN where there is no value. The caller ensures that the values
    meet the model's conditions.
    """

    def needs(self, questions: Sequence[Asked_contra]) -> list[str]:
        """Return the names of the parameters and clocks that must be among the values."""

    def cost(self, questions: Sequence[Asked_contra]) -> Cost:
        """Return the cost of answering the questions at one point."""

    def values(self, questions: Sequence[Asked_contra], values: Values, rough: bool = False) -> list[Numeric]:
        """Return floats if all values are exact, and otherwise arrays. A `rough` answer needs only a few digits."""

    def digits(self, questions: Sequence[Asked_contra], values: Mapping[str, Expr], digits: int) -> list[Decimal]:
        """Return each answer to a number of significant digits, or raise a `DeriveError`."""
