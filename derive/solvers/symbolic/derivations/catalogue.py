"""The quantities of a model, and the steps that give one quantity from others.

Quantities are identified by their *value*, which is the fingerprint of `derive.simplify.terms`. So two quantities that
are always equal share their steps, though each keeps its own meaning.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import TypeAlias

from derive.errors import TooLargeError
from derive.printing.parts import Meaning
from derive.simplify.terms import LEAF, Algebra, Term, rebuilt

#: The target set that tells one system of equations from another. That of the long run is empty.
System: TypeAlias = tuple[str, ...]


class Dimension(Enum):
    """What kind of number a quantity is. Each value is a family of `derive.printing.parts`."""

    PROBABILITY = "probability"
    COUNT = "count"
    TIME = "time"
    RATE = "rate"
    RATIO = "ratio"

    @property
    def per_time(self) -> Dimension:
        """The dimension of a time or a count, per unit of time."""
        return Dimension.RATIO if self is Dimension.TIME else Dimension.RATE


PROBABILITY, COUNT, TIME, RATE, RATIO = Dimension
#: The effort of a step that is not the direct way to its result.
ROUNDABOUT = 2
# In quantities: beyond the first size only the rules that are needed apply, and beyond the second there is no search.
_ROOMY, _LARGEST = 2000, 5000


@dataclass(frozen=True, eq=False)
class Quantity:
    """What a leaf of a step's formula stands for."""

    meaning: Meaning
    dimension: Dimension
    #: The system of equations of which this is a total, if it is one. A total depends on the unit that it is taken in.
    total_of: System | None = None


@dataclass(frozen=True, eq=False)
class Step:
    """One way to get a quantity from others. The `result` and the `operands` are leaves whose data is a `Quantity`."""

    result: Term
    formula: Term
    operands: Sequence[Term]
    reason: Meaning
    #: Whether a reader needs the reason even where the step is only a piece of a line.
    is_notable: bool = False
    #: The value of the total that must be the unit, if the step holds or reads well only in that unit.
    unit: int | None = None
    #: In symbols, what it is worth to do without a step that is roundabout, or that only algebra can check.
    effort: float = 0

    @cached_property
    def keys(self) -> tuple[int, ...]:
        """The values of the operands."""
        return tuple(x.value for x in self.operands)


class PositiveAlgebra(Algebra):
    """An algebra that writes each sum as it is given, since a derivation gives only sums that are positive."""

    def keeps_sign(self, value: int, magnitude: float) -> bool:
        return True


def is_quantity(term: Term) -> bool:
    return isinstance(term.data, Quantity)


def operands_of(formula: Term) -> list[Term]:
    """Return the quantities in a formula, one for each value, from left to right."""
    if not formula.items:
        return [formula] if is_quantity(formula) else []
    return list({x.value: x for item, _ in formula.items for x in operands_of(item)}.values())


class Catalogue:
    """Collects the quantities and the steps of one model."""

    def __init__(self, stiffness: float) -> None:
        #: The ratio of the model's largest typical rate to its least.
        self.stiffness = stiffness
        self.algebra = PositiveAlgebra()
        #: For each value, the first quantity that has it, and all the steps that give it.
        self.quantities: dict[int, Term] = {}
        self.steps: dict[int, list[Step]] = {}
        #: The sums of rates, by value. Wherever one occurs, it is written by its name.
        self.rate_sums: dict[int, Term] = {}
        #: The quantities that are looked for within the kernel's entries, by value.
        self.recognised: dict[int, Term] = {}
        #: For each quantity and each of the model's abbreviations, a formula in earlier ones.
        self.definitions: dict[int, Term] = {}
        #: The values of the parameters that are probabilities, and of their complements.
        self.branch_probabilities: set[int] = set()
        self._formulas: set[tuple[int, int | None, int, frozenset[int]]] = set()

    @property
    def has_room(self) -> bool:
        """Whether there is room for quantities that only offer more choice."""
        return len(self.quantities) < _ROOMY

    def quantity(self, quantity: Quantity, value: int, magnitude: float) -> Term:
        """Return a leaf for a quantity that has no step yet."""
        if len(self.quantities) > _LARGEST:
            raise TooLargeError("the diagram has too many paths to search for a derivation")
        leaf = Term(self.algebra, LEAF, (), value, magnitude, 0)
        leaf.data = quantity
        self.quantities.setdefault(value, leaf)
        self.steps.setdefault(value, [])
        return leaf

    def define(self, quantity: Quantity, formula: Term, reason: Meaning) -> Term:
        """Return a leaf for the quantity that a first step gives or, if the formula is a number, that number."""
        if not formula.items and not is_quantity(formula):
            return formula
        if formula.value not in self.quantities:
            self.definitions.setdefault(formula.value, formula)
        leaf = self.quantity(quantity, formula.value, formula.magnitude)
        self.add(leaf, formula, reason)
        return leaf

    def add(
        self,
        result: Term,
        formula: Term,
        reason: Meaning,
        is_notable: bool = False,
        unit: int | None = None,
        effort: float = 0,
    ) -> None:
        """Record a step, unless it is known, is circular or does not give the result.

        A rule may propose a step that relies on something untrue of this model, such as that branches sum to 1.
        """
        if formula.value != result.value or not is_quantity(result) or result.value in self.rate_sums:
            return
        operands = operands_of(formula)
        key = result.value, unit, formula.size, frozenset(x.value for x in operands)
        if key not in self._formulas and all(x.value != result.value for x in operands):
            self._formulas.add(key)
            self.steps[result.value].append(Step(result, formula, operands, reason, is_notable, unit, effort))

    def total(self, terms: Iterable[Term]) -> Term:
        return self.algebra.total([(term, 1) for term in terms])

    def product(self, *factors: Term, over: Term | None = None) -> Term:
        items = [(factor, 1) for factor in factors]
        return self.algebra.product(items if over is None else [*items, (over, -1)])

    def complement(self, probability: Term) -> Term:
        return self.algebra.total([(self.algebra.one, 1), (probability, -1)])

    def imported(self, term: Term) -> Term:
        """Copy a term of another algebra, with a leaf for each recognised quantity."""
        if term.value in self.recognised:
            return self.recognised[term.value]
        return rebuilt(self.algebra, term, [(self.imported(item), count) for item, count in term.items])
