"""Conditions on parameter values, which every evaluator and every emitted program enforces."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeAlias, TypeVar

Relation: TypeAlias = Literal[">= 0", "> 0", "<= 0", "<= 1", "<= limit", "< 1", "= 1", "= 0", "!= 0", "whole"]
Value = TypeVar("Value")

# How far a sum of probabilities may be from 1 in floating point.
TOLERANCE = 1e-10

_PHRASES = {
    ">= 0": "must not be negative",
    "> 0": "must be positive",
    "<= 0": "must be 0",
    "<= 1": "must not exceed 1",
    "<= limit": "must not exceed the limit of {limit:,}",
    "< 1": "must be less than 1",
    "= 1": "must be 1",
    "= 0": "must be 0",
    "!= 0": "must not be 0",
    "whole": "must be a whole number",
}


@dataclass(frozen=True)
class Condition(Generic[Value]):
    """A value, what must hold of it, its name in a message, and the model key that asks for it."""

    value: Value
    relation: Relation
    subject: str
    key: tuple[str | int, ...] = ()
    limit: int = 0
    advice: str = ""

    @property
    def message(self) -> str:
        return f"{self.subject} {_PHRASES[self.relation].format(limit=self.limit)}"

    def holds(self, number: Any) -> Any:
        """Test a number, or each element of an array. NaN meets no condition."""
        match self.relation:
            case ">= 0":
                return number >= 0
            case "> 0":
                return number > 0
            case "<= 0":
                return number <= 0
            case "<= 1":
                return number <= 1 + TOLERANCE
            case "<= limit":
                return number <= self.limit
            case "< 1":
                return number < 1
            case "= 1":
                return abs(number - 1) <= TOLERANCE
            case "= 0":
                return abs(number) <= TOLERANCE
            case "!= 0":
                return abs(number) > 0
            case "whole":
                return number % 1 == 0
