"""What a model file asks its report to contain: published results, tables, figures and approximations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from derive.algebra.atoms import ONE, Expr
from derive.laws import Law
from derive.model.manuscript import Manuscript
from derive.model.source import Key
from derive.model.state_expressions import Variable


@dataclass(frozen=True)
class Published:
    """Printed results: a table whose cells keep their digits, or a formula for one measure."""

    where: str
    settings: Mapping[str, Expr] = field(default_factory=dict)
    disputed: str = ""
    columns: tuple[str, ...] = ()
    rows: tuple[tuple[Expr | Decimal | None, ...], ...] = ()
    measure: str = ""
    #: The sizes are symbols in it, and it may have sums, products, conditions and parts.
    formula: Expr | None = None
    #: Whether the formula is one in t, for the measure at that time.
    is_in_time: bool = False
    #: Each part of the formula, or each case of a part with indices, with its own formula.
    parts: tuple[tuple[Expr, Expr], ...] = ()
    #: The condition for which the formula is claimed, with each size as a `Variable`, and as the user wrote it.
    when: Expr = ONE
    when_text: str = ""
    #: The sizes that the formula depends on, and that its settings leave free.
    sizes: tuple[str, ...] = ()

    def holds_at(self, sizes: Mapping[str, Expr]) -> bool:
        """Tell whether the formula is claimed at these sizes, or might be if some are not given."""
        return bool(self.when.xreplace({Variable(name): value for name, value in sizes.items()}) != 0)


@dataclass(frozen=True)
class Study:
    """A table or figure for the report: measures over a grid of parameter values, sizes, times or laws."""

    title: str
    #: The values of each axis. Those of a clock are the texts of laws.
    vary: Mapping[str, list[float] | list[str]]
    measures: tuple[str, ...]
    settings: Mapping[str, Expr]
    key: Key
    #: Whether the measures are totals over (0, t].
    accumulated: bool = False
    #: The laws that the clocks in `vary` take, by their texts.
    laws: Mapping[str, Law] = field(default_factory=dict)


@dataclass(frozen=True)
class ReportRequest:
    """The contents of a report that do not follow from the system itself."""

    published: tuple[Published, ...] = ()
    tables: tuple[Study, ...] = ()
    figures: tuple[Study, ...] = ()
    #: The parameters in which the report expands the measures.
    small: tuple[str, ...] = ()
    #: The sizes that stay symbols.
    any: tuple[str, ...] = ()
    manuscript: Manuscript = field(default_factory=Manuscript)
    #: The position in the diagram, as a column and a row, of states that are generated and not listed.
    positions: Mapping[str, tuple[float, float] | None] = field(default_factory=dict)
