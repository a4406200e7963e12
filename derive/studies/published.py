"""Compares printed numbers and formulas with ours."""

from __future__ import annotations

import contextlib
import math
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import sympy

from derive.errors import DeriveError, DeriveWarning, MissingValueError, ModelError
from derive.formula.atoms import ClockAtom, Expr
from derive.formula.graph import Node
from derive.laws import BY_NAME, General, Law
from derive.model.records import Published
from derive.solution import Solution

_TRIALS = 5
_DIGITS = 30


@dataclass(frozen=True)
class Comparison:
    """One printed number or formula beside our value, at these parameter values and laws."""

    measure: str
    values: Mapping[str, Expr]
    printed: Decimal
    ours: float
    agrees: bool
    laws: Mapping[str, Law]


@dataclass(frozen=True)
class Verdict:
    """An entry's comparisons. For a formula there is one: a point where it differs, if there is any."""

    entry: Published
    comparisons: tuple[Comparison, ...]

    @property
    def agrees(self) -> bool:
        return all(comparison.agrees for comparison in self.comparisons)

    @property
    def as_expected(self) -> bool:
        return self.agrees != bool(self.entry.disputed)


def check(
    solution: Solution, entries: Sequence[Published], progress: Callable[[float], None] | None = None
) -> list[Verdict]:
    verdicts = []
    for entry in entries:
        try:
            found = [_formula(solution, entry)] if entry.formula is not None else list(_table(solution, entry))
        except MissingValueError:
            raise
        except DeriveError as error:
            raise DeriveError(f"{solution.model.source.file or solution.model.name}: {entry.where}: {error}") from None
        verdicts.append(Verdict(entry, tuple(found)))
        if progress:
            progress(len(verdicts) / len(entries))
    return verdicts


def _table(solution: Solution, entry: Published) -> Iterator[Comparison]:
    inputs = {*solution.model.parameters, "t"}
    measures = [name for name in entry.columns if name not in inputs]
    nodes = solution.timed_nodes(measures) if "t" in entry.columns else solution.nodes("long run", measures)
    for row in entry.rows:
        cells = {name: cell for name, cell in zip(entry.columns, row, strict=True) if cell is not None}
        values = {name: cell for name, cell in cells.items() if name in inputs}
        ours = solution.values({name: x for name, x in nodes.items() if name in cells}, {**entry.settings, **values})
        for name, value in ours.items():
            yield Comparison(name, values, cells[name], value, _within_last_digit(cells[name], value), {})


def _within_last_digit(printed: Decimal, ours: float) -> bool:
    if printed.is_infinite() or math.isinf(ours):
        return float(printed) == ours
    unit = Decimal(1).scaleb(int(printed.as_tuple().exponent))
    return abs(Decimal(ours) - printed) <= unit + abs(printed) * Decimal("4e-16")


def _formula(solution: Solution, entry: Published) -> Comparison:
    """Two different analytic functions do not agree to many digits at random points, so a few points decide.

    A formula in g*(·) or means claims to hold for every law, and is also tried with other laws.
    """
    assert entry.formula is not None
    generator, found = random.Random(0), []
    for variant, laws in _variants(solution, solution.model.expand(entry.formula)):
        for comparison in _Trials(variant, entry, laws).comparisons(generator):
            if not comparison.agrees:
                return comparison
            found.append(comparison)
    return found[0]


class _Trials:
    """The points at which one formula is compared with ours, under one choice of laws."""

    def __init__(self, solution: Solution, entry: Published, laws: Mapping[str, Law]) -> None:
        self.solution, self.entry, self.laws = solution, entry, laws
        self.nodes = [solution.program.expression(entry.formula), solution.program.measure(entry.measure)]
        self.used = {leaf.data[1] for leaf in solution.evaluator.inputs_of(self.nodes)}

    def comparisons(self, generator: random.Random) -> Iterator[Comparison]:
        points: list[dict[str, Expr]] = []
        for attempt in range(100):
            values = _random_point(self.solution, generator, attempt) | dict(self.entry.settings)
            try:
                comparison = self._at(values)
            except ModelError:
                if attempt == 99 and not points:
                    raise
                continue
            if comparison.printed.is_nan() and not math.isnan(comparison.ours) and not attempt:
                continue
            yield comparison
            points.append(values)
            if len(points) == _TRIALS:
                break
        free = [name for name in self.solution.model.parameters if name not in self.entry.settings]
        yield from self._with_ties(points[0], [x for x in free if len({point[x] for point in points}) == 1])

    def _with_ties(self, start: dict[str, Expr], unmoved: Sequence[str]) -> Iterator[Comparison]:
        """Random moves break a condition such as p + q = 1, so these parameters take steps that may keep it."""
        for name in (name for name in unmoved if name in self.used):
            step = (start[name] or 1) * sympy.Rational(17, 100)
            moves = [{name: -step}, {name: 1}]
            moves += [{name: way * step, other: -way * step} for other in unmoved if other != name for way in (-1, 1)]
            for move in moves:
                with contextlib.suppress(ModelError):
                    yield self._at(start | {moved: start[moved] + change for moved, change in move.items()})
                    break
            else:
                cause = f"the formula was compared only at {name} = {start[name]}, which the model ties down"
                warnings.warn(f"{self.entry.where}: {cause}", DeriveWarning, stacklevel=2)

    def _at(self, values: Mapping[str, Expr]) -> Comparison:
        printed, ours, tolerance = _both(self.solution, self.nodes, values)
        agrees = printed == ours or (
            printed.is_finite() and ours.is_finite() and abs(printed - ours) <= tolerance * abs(ours)
        )
        used = {name: value for name, value in values.items() if name in self.used}
        return Comparison(self.entry.measure, used, printed, float(ours), agrees, self.laws)


def _both(solution: Solution, nodes: Sequence[Node], values: Mapping[str, Expr]) -> tuple[Decimal, Decimal, Decimal]:
    if solution.evaluator.is_cheap(nodes):
        printed, ours = solution.evaluator.digits(nodes, values, _DIGITS)
        return printed, ours, Decimal(10) ** (3 - _DIGITS)
    printed, ours = map(Decimal, solution.evaluator.point(nodes, values))
    return printed, ours, Decimal("1e-9")


def _variants(solution: Solution, formula: Expr) -> Iterator[tuple[Solution, dict[str, Law]]]:
    model = solution.model
    open_clocks = [name for name, clock in model.clocks.items() if isinstance(clock.law, General)]
    if not open_clocks:
        yield solution, {}
    named = {atom.clock for atom in formula.atoms(ClockAtom)}
    changed = [name for name in model.clocks if name in open_clocks or (name in named and solution.general)]
    if changed:
        laws = {
            name: BY_NAME["uniform"]((sympy.Rational(k + 1, 4), sympy.Integer(2 * k + 3)))
            for k, name in enumerate(changed)
        }
        clocks = {name: replace(clock, law=laws.get(name, clock.law)) for name, clock in model.clocks.items()}
        yield Solution(replace(model, clocks=clocks, overridden=frozenset(), pinned={})), laws


def _random_point(solution: Solution, generator: random.Random, attempt: int) -> dict[str, Expr]:
    """Start at the model's values; then move all of them and, if that keeps breaking conditions, only some."""
    point = {}
    for name, parameter in solution.model.parameters.items():
        value, factor = parameter.value, sympy.Rational(generator.randint(30, 130), 100)
        moves = attempt and generator.random() < (1 if attempt < 20 else 0.5)
        point[name] = factor if value is None else (value or sympy.S.Half) * factor if moves else value
    return point
