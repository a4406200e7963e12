"""The records of a measure's derivation, which the templates read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from derive.printing.width import width
from derive.report.sections.displays import Display, DisplayedResults

# The space between two columns, in ems.
_COLUMN_GAP = 1.2


@dataclass(frozen=True)
class FreeTermTable:
    """The free terms of several measures, as mathematics. Each column begins with its heading."""

    states: Sequence[str]
    columns: Sequence[Sequence[str]]

    def pieces(self, room: float) -> list[list[tuple[str, ...]]]:
        """Return the rows of as many tables as are needed to fit `room` ems. A row of zeros is left out."""
        groups: list[list[Sequence[str]]] = []
        for column in self.columns:
            if groups and sum(max(map(width, x)) + _COLUMN_GAP for x in (self.states, *groups[-1], column)) <= room:
                groups[-1].append(column)
            else:
                groups.append([column])
        return [[row for row in zip(self.states, *group, strict=True) if set(row[1:]) != {"0"}] for group in groups]


@dataclass
class Analysis:
    """The derivation of one query, or of the `members` that share its equations. What does not apply stays empty."""

    kind: str
    name: str
    label: str
    #: The states, transitions or events that the query is about, as a phrase.
    subject: str
    symbol: str
    #: The letters of the unknown function of time, and of the free term of its equations.
    function: str
    free_term: str
    #: The subscript of the numerator N.
    number: str
    #: The section of the report that it belongs to.
    section: str = ""
    members: list[Analysis] = field(default_factory=list)
    #: The function and the free term of any state, the function of the initial state, and the transform of that.
    of_state: str = ""
    free_of_state: str = ""
    of_root: str = ""
    transform: str = ""
    #: Whether the function is a distribution function or a total, and so has a Stieltjes transform.
    is_stieltjes: bool = False
    #: The index of the initial state.
    root: str = ""
    #: An earlier section whose equations have the same kernel, and so the same denominator.
    earlier: Analysis | None = None
    matrices: list[tuple[str, Display]] = field(default_factory=list)
    #: The entries of the kernel that change when paths end in the target set.
    new_entries: Display = field(default_factory=Display)
    #: The renewal equations.
    relations: Display = field(default_factory=Display)
    free_terms: Display = field(default_factory=Display)
    #: The free terms of the members, side by side.
    free_table: FreeTermTable | None = None
    cofactors: Display = field(default_factory=Display)
    cofactors_are_relative: bool = False
    #: The states in the order of their elimination, if the cofactors are relative.
    order: str = ""
    #: N(s), D(s) and their ratio.
    fraction: Display = field(default_factory=Display)
    #: The free terms at s = 0.
    limit_parts: Display = field(default_factory=Display)
    cofactors_at_zero: Display = field(default_factory=Display)
    #: The denominator of the limit: the derivative D'(0), or D(0) for a first passage.
    slope: Display = field(default_factory=Display)
    denominator_number: str = ""
    #: The closed classes of states, where the limit is not one ratio.
    classes: list[str] = field(default_factory=list)
    limit: Display = field(default_factory=Display)
    closed_form: DisplayedResults = field(default_factory=DisplayedResults)
    #: The closed forms of the whole section without their steps, where those would be too many.
    summary: DisplayedResults = field(default_factory=DisplayedResults)
    #: The result for arbitrary laws, where the report's kernel is for the model's own.
    general_form: DisplayedResults = field(default_factory=DisplayedResults)
    #: Whether a query that `lacks_kernel` has a formula for the model's own laws.
    has_particular_form: bool = False
    #: The size of a closed form that is too long to print.
    operations: int = 0
    #: Whether a short report leaves the closed form out.
    is_too_long: bool = False
    is_refused: bool = False
    lacks_kernel: bool = False
    lacks_formula: bool = False
    #: How a quantity that has no equations of its own is found.
    composition: str = ""
    #: What the user says that the measure is.
    about: str = ""
    #: Templates of the first release ask for this, and for `result`.
    layers: Display = field(default_factory=Display)

    @property
    def result(self) -> Display:
        return self.closed_form.whole

    @property
    def is_passage(self) -> bool:
        return self.kind in ("mtsf", "mean", "variance", "probability")
