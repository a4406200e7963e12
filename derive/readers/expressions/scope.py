"""The scope of an expression: the names and functions that it may use, and what each name stands for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

from derive.algebra.atoms import Expr
from derive.model.complexity import ComplexityCheck

if TYPE_CHECKING:
    from derive.readers.expressions.parser import Parser


class Role(Enum):
    """What a name denotes, for the hint that is given when the name is wrongly called as a function."""

    BUILT_IN_MEASURE = auto()
    MEASURE = auto()
    CLOCK = auto()
    #: A definition in s or t.
    VARYING = auto()


@dataclass(frozen=True)
class Scope:
    """What an expression may mention, and why it may not mention the rest of the model."""

    names: Mapping[str, Expr] = field(default_factory=dict)
    #: The clocks whose properties may be used, as in g.mean.
    clocks: frozenset[str] = frozenset()
    #: Each function is given an instance of the scope's `parser`, and reads its own arguments.
    functions: Mapping[str, Callable[[Any], Expr]] = field(default_factory=dict)
    #: The model's other names, each with the reason why it cannot be used here.
    forbidden: Mapping[str, str] = field(default_factory=dict)
    #: Measures the complexity of expressions, and refuses those that are too large.
    complexity_check: ComplexityCheck = field(default_factory=ComplexityCheck)
    roles: Mapping[str, Role] = field(default_factory=dict)
    #: What the definitions stand for, as far as they have been read.
    meanings: Mapping[Expr, Expr] = field(default_factory=dict)
    #: Whether the expression labels a transition, where a clock is written by its name alone.
    is_label: bool = False
    #: Whether the expression is a published result, which may use derivatives of transforms and higher moments.
    is_result: bool = False
    #: Characters beyond the usual limit, for the lists of states of a large model.
    spare_length: int = 0
    #: Whether some names stand for a `Size`, so that expressions must also be checked at the sizes' values.
    has_sizes: bool = False
    #: The names of the sizes, in a published result.
    sizes: frozenset[str] = frozenset()
    #: The subclass that reads the expression, if the language has conditions.
    parser: type[Parser] | None = None
