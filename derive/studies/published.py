"""Checks the numbers and formulas that a paper printed against the model's own solution.

A number agrees if it is right to one unit of its last digit. A formula is compared at a few random points,
and one for any size at several small sizes.
"""

from __future__ import annotations

import contextlib
import math
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from functools import cache
from typing import Any

import sympy

from derive.algebra.atoms import ONE, ZERO, ClockAtom, Expr, t
from derive.driver import resized
from derive.errors import DeriveError, DeriveWarning, MissingValueError, ModelError, TooLargeError, UndefinedError
from derive.laws import BY_NAME, General, Law
from derive.model.explicit import ExplicitModel
from derive.model.measures import Question
from derive.model.queries import PassageMoment, Query
from derive.model.report_request import Published
from derive.planning.planner import Planner
from derive.readers.expressions.unrolling import unrolled
from derive.solution import Solution
from derive.solvers.dispatch import Dispatcher
from derive.solvers.interface import Cost
from derive.studies.trial_sizes import Sizes, trial_sizes

# A formula must agree at this many points.
_POINTS = 5
# At most this many random points are drawn, since the model may be invalid at some.
_ATTEMPTS = 100
# Attempts before this one change every parameter, apart from the first attempt. Later ones change about half of them.
_ATTEMPTS_CHANGING_ALL = 20
# The range of a random value, in percent of the model's value. It leans below 100, so that probabilities stay valid.
_PERCENTS = 30, 130
# A share by which to change a constrained parameter. Any will do that is not a round number.
_STEP = sympy.Rational(17, 100)

# This many digits are computed where that is cheap.
_DIGITS = 30
# The relative difference that is allowed with those digits.
_PRECISE_TOLERANCE = Decimal("1e-27")
# The relative difference that is allowed in floating point.
_FLOAT_TOLERANCE = Decimal("1e-9")
# Twice the error that the inversion of a transform promises.
_INVERSION_TOLERANCE = Decimal("2e-6")
# Twice the error that the solver by supplementary variables promises.
_SUPPLEMENTARY_TOLERANCE = Decimal("2e-6")
# Twice the error that the same solver promises for a value at a given time.
_SUPPLEMENTARY_TOLERANCE_IN_TIME = Decimal("2e-4")
# Our own float may be off by two roundings.
_ROUNDING = Decimal("4e-16")

# An absolute tolerance tells little about a number this close to 0 or 1.
_NEAR_A_BOUND = 1000 * _INVERSION_TOLERANCE
# The parameters are then raised to this power, which brings them all to a similar magnitude.
_LEVELLING_POWER = 0.1
# A function of time is compared from this share of the model's shortest time on.
_EARLY = 0.7
# It is compared up to this multiple of the longest time.
_LATE = 1.9
# The times in that range are tried in this order, the middle first.
_ORDER_OF_TIMES = 2, 0, 4, 1, 3


@dataclass(frozen=True)
class Comparison:
    """One printed number or formula beside our value, at these parameter values and laws."""

    measure: str
    values: Mapping[str, Expr]
    printed: Decimal
    ours: float
    agrees: bool
    laws: Mapping[str, Law]
    #: Whether our value is so close to 0 or 1 that its error could hide a wrong formula.
    is_inconclusive: bool = False
    #: The values of the sizes that a formula leaves free.
    sizes: Mapping[str, Expr] = field(default_factory=dict)


@dataclass(frozen=True)
class Verdict:
    """The comparisons of one published table or formula.

    A formula has one for each choice of its free sizes, at a point where it differs if any.
    """

    entry: Published
    comparisons: tuple[Comparison, ...]

    @property
    def agrees(self) -> bool:
        return all(comparison.agrees for comparison in self.comparisons)

    def sizes_where(self, agrees: bool) -> list[Mapping[str, Expr]]:
        """Return the choices of a formula's free sizes at which it agrees, or those at which it differs."""
        return [comparison.sizes for comparison in self.comparisons if comparison.sizes and comparison.agrees == agrees]

    @property
    def as_expected(self) -> bool:
        """Whether the entry agrees or, if the model file disputes it, differs."""
        return self.agrees != bool(self.entry.disputed)


def check(
    solution: Solution, entries: Sequence[Published], progress: Callable[[float], None] | None = None
) -> list[Verdict]:
    """Return the verdict on each published table or formula."""
    verdicts = []
    for entry in entries:
        try:
            if entry.formula is None:
                comparisons = tuple(_compare_table(solution, entry))
            else:
                comparisons = _compare_formula(solution, entry)
        except MissingValueError:
            raise
        except DeriveError as error:
            raise error.about(f"{solution.model.source.file or solution.model.name}: {entry.where}") from None
        verdicts.append(Verdict(entry, comparisons))
        if progress:
            progress(len(verdicts) / len(entries))
    return verdicts


def _compare_table(solution: Solution, entry: Published) -> Iterator[Comparison]:
    """Compare each printed result in a table with our value at the inputs of its row."""
    inputs = {*solution.model.parameters, *solution.model.sizes, "t"}
    measures = [name for name in entry.columns if name not in inputs]
    solution_at = cache(lambda *sizes: resized(solution, dict(sizes))[0])
    for row in entry.rows:
        # An input's cell is an expression, and a measure's is a decimal.
        cells: dict[str, Any] = {name: cell for name, cell in zip(entry.columns, row, strict=True) if cell is not None}
        values = {name: cell for name, cell in cells.items() if name in inputs}
        given = {**entry.settings, **values}
        sizes = [(name, given.pop(name)) for name in solution.model.sizes if name in given]
        sized = solution_at(*sizes)
        names = [name for name in measures if name in cells]
        if "t" in entry.columns:
            questions = sized.measures.timed_questions(names)
        else:
            questions = sized.measures.questions(names=names)
        for name, value in sized.numbers.values(questions, given).items():
            yield Comparison(name, values, cells[name], value, _within_last_digit(cells[name], value), {})


def _within_last_digit(printed: Decimal, ours: float) -> bool:
    if printed.is_infinite() or math.isinf(ours):
        return float(printed) == ours
    unit = Decimal(1).scaleb(int(printed.as_tuple().exponent))
    return abs(Decimal(ours) - printed) <= unit + abs(printed) * _ROUNDING


def _compare_formula(solution: Solution, entry: Published) -> tuple[Comparison, ...]:
    """Return a comparison of a printed formula with ours for each choice of its free sizes."""
    fixed = {name: value for name, value in entry.settings.items() if name in solution.model.sizes}
    entry = replace(entry, settings={name: value for name, value in entry.settings.items() if name not in fixed})
    if entry.sizes:
        comparisons = _SizesCheck(solution, entry, fixed).comparisons()
    else:
        sized, _ = resized(solution, fixed)
        if not entry.holds_at(sized.model.size_values):
            raise DeriveError(f"its condition {entry.when_text} does not hold, so there is nothing to compare")
        comparisons = [_compare_at_one_size(sized, entry)]
    if all(comparison.agrees and comparison.is_inconclusive for comparison in comparisons):
        cause = (
            f"the formula was compared only to within {_INVERSION_TOLERANCE:.0e}, and the measure stays close to 0 or 1"
        )
        warnings.warn(f"{entry.where}: {cause}", DeriveWarning, stacklevel=2)
    return tuple(comparisons)


class _SizesCheck:
    """Compares one printed formula with our measure at several values of the sizes that it leaves free."""

    def __init__(self, solution: Solution, entry: Published, fixed: Mapping[str, Expr]) -> None:
        self._solution = solution
        self._entry = entry
        self._fixed = fixed
        self._solution_at = cache(self._resized)

    def _named(self, sizes: Sizes) -> dict[str, Expr]:
        return dict(zip(self._entry.sizes, map(sympy.Integer, sizes), strict=True))

    def _resized(self, sizes: Sizes) -> Solution | None:
        """Return the solution at some sizes, or None if they make no sense for the model or fail the condition."""
        try:
            sized, _ = resized(self._solution, {**self._fixed, **self._named(sizes)})
        except MissingValueError:
            raise
        except DeriveError:
            return None
        if _starts_failed(sized.model) and not _starts_failed(self._solution.model):
            return None
        # Only now are the sizes known that follow from others.
        is_claimed = self._entry.holds_at(sized.model.size_values)
        has_measure = self._entry.is_in_time or self._entry.measure in sized.model.measures
        return sized if is_claimed and has_measure else None

    def comparisons(self) -> list[Comparison]:
        entry = self._entry
        values = self._solution.model.size_values
        chosen = trial_sizes(
            own=tuple(int(values[name]) for name in entry.sizes),
            is_claimed=lambda sizes: entry.holds_at({**self._fixed, **self._named(sizes)}),
            is_valid=lambda sizes: self._solution_at(sizes) is not None,
        )
        comparisons = []
        refusals: list[DeriveError] = []
        for sizes in chosen:
            named = self._named(sizes)
            sized = self._solution_at(sizes)
            assert sized
            try:
                comparison = replace(_compare_at_one_size(sized, entry), sizes=named)
            except MissingValueError:
                raise
            except DeriveError as error:
                if 0 in sizes:
                    continue
                refusals.append(error.about(f"with {', '.join(f'{name} = {x}' for name, x in named.items())}"))
                if not isinstance(error, ModelError | TooLargeError | UndefinedError):
                    raise refusals[-1] from None
            else:
                if not (0 in sizes and _is_degenerate(comparison)):
                    comparisons.append(comparison)
        if not comparisons:
            condition = f" and {entry.when_text} holds" if entry.when_text else ""
            raise (
                refusals[0] if refusals else DeriveError(f"no sizes were found at which the model is valid{condition}")
            )
        if too_large := next((error for error in refusals if isinstance(error, TooLargeError)), None):
            warnings.warn(too_large.as_warning(f"{entry.where}: the formula was not compared "), stacklevel=2)
        return comparisons


def _starts_failed(model: ExplicitModel) -> bool:
    return all(model.states[name].status == "failed" for name in model.initial)


def _is_degenerate(comparison: Comparison) -> bool:
    """Tell whether a size of 0 leaves nothing to compare, as it does in a system without units or repairers."""
    return comparison.printed.is_nan() or math.isnan(comparison.ours) or comparison.ours in (0, 1, math.inf)


def _compare_at_one_size(solution: Solution, entry: Published) -> Comparison:
    """Return a comparison at which a printed formula differs from ours, or else one at which it agrees.

    Two different analytic functions rarely agree to many digits at random points, so a few points are enough.
    A formula in g*(·) or means claims to hold for every law, and is also tried with other laws.
    """
    formula = unrolled(entry, solution.model)
    entry = replace(entry, formula=formula)
    generator = random.Random(0)
    agreeing = []
    for dispatcher, laws in _choices_of_laws(solution, solution.model.expand(formula)):
        for comparison in _FormulaCheck(dispatcher, entry, laws).comparisons(generator):
            if not comparison.agrees:
                return comparison
            agreeing.append(comparison)
    return min(agreeing, key=lambda comparison: comparison.is_inconclusive)


class _FormulaCheck:
    """Compares one printed formula with our measure at random points, under one choice of laws."""

    def __init__(self, dispatcher: Dispatcher, entry: Published, laws: Mapping[str, Law]) -> None:
        assert entry.formula is not None
        self._dispatcher = dispatcher
        self._model = dispatcher.process.model
        self._entry = entry
        self._laws = laws
        # Another measure that the formula names stands for our value of it.
        formula = self._model.expand(dispatcher.measures.inlined(entry.formula))
        #: Whether the formula divides by zero at these sizes, whatever the parameters.
        self._lacks_a_value = formula.has(sympy.nan, sympy.zoo)
        self._formula = ZERO if self._lacks_a_value else formula
        questions = dispatcher.measures.questions("at" if entry.is_in_time else "long run", [entry.measure])
        self._question = questions[entry.measure]
        # Any real numbers in the place of t and i will do, to find the names that the formula uses.
        in_real_numbers = self._formula.xreplace({t: _STEP}).xreplace({sympy.I: ONE})
        self._used_names = set(dispatcher.needs([Question(in_real_numbers), self._question]))

    def _times(self, values: Mapping[str, Expr]) -> list[Expr]:
        """Return the times at which to compare a function of time. They span the model's mean times."""
        model = self._model.with_values(values)
        process = self._dispatcher.process
        means = [*(1 / rate for rate in process.rates()), *(timer.law.moment(1) for timer in process.timers())]
        mean_values = (model.value_of(mean) for mean in means if mean is not None)
        scales = [float(mean) for mean in mean_values if mean is not None]
        measure = self._question.expression
        if isinstance(measure, Query) and measure.is_passage:
            scales += self._dispatcher.values([Question(measure.with_moment(PassageMoment.MEAN))], values)
        scales = [scale for scale in scales if 0 < scale < math.inf]
        first = _EARLY * min(scales, default=1.0)
        last = _LATE * max(scales, default=1.0)
        times = (first * (last / first) ** (k / (_POINTS - 1)) for k in range(_POINTS))
        return [sympy.Rational(f"{time:.3g}") for time in times]

    def comparisons(self, generator: random.Random) -> Iterator[Comparison]:
        """Yield the comparisons at random points that meet the model's conditions."""
        entry = self._entry
        points: list[dict[str, Expr]] = []
        was_inconclusive = False
        for attempt in range(_ATTEMPTS):
            is_last_hope = attempt == _ATTEMPTS - 1 and not points
            values = _random_point(self._model, generator, attempt, levelled=was_inconclusive) | dict(entry.settings)
            try:
                if entry.is_in_time:
                    values["t"] = self._times(values)[_ORDER_OF_TIMES[len(points)]]
                comparison = self._at(values)
            except ModelError:
                if is_last_hope:
                    raise
                continue
            # A formula may be 0/0 at the model's own values, and a function of time may hold for some values only.
            may_lack_a_value = not self._lacks_a_value and (attempt == 0 or (entry.is_in_time and not is_last_hope))
            if comparison.printed.is_nan() and not math.isnan(comparison.ours) and may_lack_a_value:
                continue
            yield comparison
            points.append(values)
            was_inconclusive |= comparison.is_inconclusive
            if len(points) == _POINTS:
                break
        free = [name for name in self._model.parameters if name not in entry.settings]
        unchanged = [name for name in free if len({point[name] for point in points}) == 1]
        yield from self._along_constraints(points[0], unchanged)

    def _along_constraints(self, start: dict[str, Expr], unchanged: Sequence[str]) -> Iterator[Comparison]:
        """Yield a comparison at another value of each parameter that no random point could change.

        Random changes break a constraint such as p + q = 1, so these parameters take steps that may keep it.
        """
        for name in unchanged:
            if name not in self._used_names:
                continue
            step = (start[name] or 1) * _STEP
            candidates = [{name: -step}, {name: ONE}]
            for other in unchanged:
                if other != name:
                    candidates += [{name: sign * step, other: -sign * step} for sign in (-1, 1)]
            for changes in candidates:
                with contextlib.suppress(ModelError):
                    yield self._at(start | {changed: start[changed] + change for changed, change in changes.items()})
                    break
            else:
                cause = f"the formula was compared only at {name} = {start[name]}, which the model ties down"
                warnings.warn(f"{self._entry.where}: {cause}", DeriveWarning, stacklevel=2)

    def _at(self, values: Mapping[str, Expr]) -> Comparison:
        """Compare the formula with our measure at one point."""
        formula = self._formula.xreplace({t: values["t"]}) if self._entry.is_in_time else self._formula
        questions = [Question(ZERO if formula.has(sympy.I) else formula), self._question]
        if self._dispatcher.cost(questions) == Cost.EXACT:
            printed, ours = self._dispatcher.digits(questions, values, _DIGITS)
            relative, absolute = _PRECISE_TOLERANCE, Decimal(0)
        else:
            printed, ours = map(Decimal, self._dispatcher.values(questions, values))
            relative, absolute = self._float_tolerances()
        if self._lacks_a_value:
            printed = Decimal("nan")
        elif printed.is_nan() or formula.has(sympy.I):
            printed = _through_complex_numbers(self._model.with_values(values).put_values(formula))
        are_finite = printed.is_finite() and ours.is_finite()
        agrees = printed == ours or (are_finite and abs(printed - ours) <= max(absolute, relative * abs(ours)))
        used = {name: value for name, value in values.items() if name in self._used_names}
        is_inconclusive = bool(absolute) and are_finite and min(abs(ours), abs(1 - ours)) < _NEAR_A_BOUND
        return Comparison(self._entry.measure, used, printed, float(ours), agrees, self._laws, is_inconclusive)

    def _float_tolerances(self) -> tuple[Decimal, Decimal]:
        """Return the relative and the absolute tolerance for our measure, if it is computed in floating point."""
        questions = [self._question, *map(Question, self._formula.atoms(Query))]
        is_exact = all(self._dispatcher.planner.plan(question).is_exact for question in questions)
        if self._entry.is_in_time:
            tolerance = _INVERSION_TOLERANCE if is_exact else _SUPPLEMENTARY_TOLERANCE_IN_TIME
            return tolerance, tolerance
        return (_FLOAT_TOLERANCE if is_exact else _SUPPLEMENTARY_TOLERANCE), Decimal(0)


def _through_complex_numbers(formula: Expr) -> Decimal:
    """Return the value of a formula whose imaginary parts cancel, as those of two conjugate roots do, or else NaN."""
    if not formula.has(ClockAtom):
        number = formula.evalf(2 * _DIGITS)
        if number.is_finite:
            real, imaginary = number.as_real_imag()
            if abs(imaginary) <= abs(real) * sympy.Float(str(_PRECISE_TOLERANCE)):
                return Decimal(str(real))
    return Decimal("nan")


def _choices_of_laws(solution: Solution, formula: Expr) -> Iterator[tuple[Dispatcher, dict[str, Law]]]:
    """Yield the solvers under which to compare a formula, each with the laws that it has in the place of the model's.

    The model's own laws come first, if it has them all. Uniform laws then stand in for the arbitrary ones.
    """
    model = solution.model
    open_clocks = [name for name, clock in model.unlike_clocks.items() if isinstance(clock.law, General)]
    if not open_clocks:
        yield solution.numbers.dispatcher, {}
    named = {atom.clock for atom in formula.atoms(ClockAtom)}
    changed = [
        name
        for name in model.unlike_clocks
        if name in open_clocks or (name in named and solution.formulas.top_level == "general")
    ]
    if changed:
        uniform = BY_NAME["uniform"]
        laws = {name: uniform((sympy.Rational(k + 1, 4), sympy.Integer(2 * k + 3))) for k, name in enumerate(changed)}
        clocks = {
            name: replace(clock, law=laws.get(clock.like or name, clock.law)) for name, clock in model.clocks.items()
        }
        model = replace(model, clocks=clocks, overridden=frozenset())
        yield Dispatcher(Planner(model)), laws


def _random_point(model: ExplicitModel, generator: random.Random, attempt: int, levelled: bool) -> dict[str, Expr]:
    """Return a value for each parameter. If `levelled`, those that change are first brought to a similar magnitude.

    The first attempt has the model's values. Later ones change all of them and, if that keeps failing, only some.
    """
    probability_of_change = 1 if attempt < _ATTEMPTS_CHANGING_ALL else 0.5
    point: dict[str, Expr] = {}
    for name, parameter in model.parameters.items():
        value = parameter.value
        factor = sympy.Rational(generator.randint(*_PERCENTS), 100)
        changes = attempt > 0 and generator.random() < probability_of_change
        if value is None:
            point[name] = factor
        elif changes:
            if levelled and value and value > 0:
                value = sympy.Rational(f"{float(value) ** _LEVELLING_POWER:.3g}")
            point[name] = (value or sympy.S.Half) * factor
        else:
            point[name] = value
    return point
