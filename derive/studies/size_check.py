"""Compares formulas for any size with the ordinary solver, and finds the sizes for which they hold.

A derivation may assume more of the sizes than its result needs. So each condition is relaxed for as long as the
comparison agrees on its edge.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import sympy

from derive import driver
from derive.algebra.atoms import Expr
from derive.algebra.validity import ValidityCondition
from derive.errors import DeriveError, DeriveWarning, MismatchError, ModelError, NoClosedFormError, TooLargeError
from derive.graph.layers import Layered
from derive.laws import Exponential, General
from derive.model.explicit import ExplicitModel
from derive.solution import Solution
from derive.solvers.symbolic.any_size.inequalities import Inequality, Region, region_of
from derive.solvers.symbolic.any_size.sheet import AnySize
from derive.solvers.symbolic.any_size.unrolling import Unrolling
from derive.solvers.symbolic.cross_check import Finding
from derive.studies.sample_sizes import Point, SizeSampler

_MOST_TERMS = 20_000
# So many points of a group are tried, since the model may be invalid at some.
_ATTEMPTS = 3
# A leading term is tried with the small parameters divided by this, and may then be off by this share.
_SHRINKING = 10**8
_LARGEST_SHARE = 1e-3
_MOST_POINTS = 16
# A relation between sizes that has been relaxed beyond this has passed all thresholds.
_MOST_SLACK = 3
_MOST_POINTS_ON_AN_EDGE = 4


def shown(point: Point) -> str:
    return ", ".join(f"{name} = {value}" for name, value in point.items())


def _is_pointless(model: ExplicitModel) -> bool:
    """Tell whether a system has become trivial, as without any units: it cannot fail, or is failed from the start."""
    statuses = [state.status for state in model.states.values()]
    never_fails = "mtsf" in model.measures and "failed" not in statuses
    return model.is_whole and (len(statuses) == 1 or statuses[0] == "failed" or never_fails)


class SizeCheck:
    """The comparisons of one derivation."""

    def __init__(self, solution: Solution, derivation: AnySize) -> None:
        self._model = model = solution.model
        self._derivation = derivation
        self._sampler = SizeSampler(derivation.sheet)
        self._solutions: dict[tuple[object, ...], Solution | None] = {}
        self._unrollings: dict[tuple[object, ...], Unrolling] = {}
        #: The sizes at which a formula has been confirmed.
        self.compared_at: list[Point] = []
        #: The conditions that exclude sizes at which the model is valid and not trivial.
        self.restrictions: set[Inequality] = set()
        #: The results whose conditions the model's own sizes do not meet.
        self.for_other_sizes: list[str] = []
        missing = (name for name, parameter in model.parameters.items() if parameter.value is None)
        self._values = {name: f"1/{7 + 4 * number}" for number, name in enumerate(missing)}
        # Erlang laws keep the numbers quick and exact, and show what is true of exponential ones only.
        laws = {name: clock.law.simplest() for name, clock in model.unlike_clocks.items()}
        needs_own = "particular" in derivation.sheet.levels.values()
        replaced = (name for name, law in laws.items() if not (needs_own and isinstance(law, Exponential)))
        self._laws = {name: f"erlang(2, {11 + 6 * number}/7)" for number, name in enumerate(replaced)}

    def _solution(self, point: Point, laws: Mapping[str, str], changes: Mapping[str, str] = {}) -> Solution | None:
        """Return the ordinary solution at some sizes, or None if the model is invalid there."""
        key = *point.values(), *laws, *changes.items()
        if key not in self._solutions:
            document = self._model.declared.document
            values = {**document.values, **self._values, **changes, **point}
            try:
                changed = replace(document, values=values, laws={**document.laws, **laws})
                self._solutions[key] = driver.solve(driver.expand(*driver.read(changed)))
            except (ModelError, TooLargeError):
                self._solutions[key] = None
        return self._solutions[key]

    @cached_property
    def _unrelated_values(self) -> dict[str, str]:
        """Slightly smaller values of as many parameters as the model allows, so that no two are equal by chance."""
        changes: dict[str, str] = {}
        point = self.compared_at[0]
        values = {name: x for name, x in self._model.values.items() if name in self._model.parameters and x != 0}
        each = {name: str(x * (1 - sympy.Rational(1, 23 + 6 * k))) for k, (name, x) in enumerate(values.items())}
        if self._solution(point, self._laws, each):
            return each
        for name, value in each.items():
            if self._solution(point, self._laws, changes | {name: value}):
                changes[name] = value
        return changes

    def _unrolling(self, point: Point, solution: Solution) -> Unrolling:
        key = *point.values(), *solution.model.values.values()
        if key not in self._unrollings:
            sheet, for_code = self._derivation.sheet, self._derivation.request.for_code
            self._unrollings[key] = Unrolling(sheet, point, _MOST_TERMS, solution.model.put_values, for_code)
        return self._unrollings[key]

    def _compare(self, name: Expr, point: Point, solution: Solution) -> Finding:
        if name.name not in solution.measures.written:
            return Finding("no number")
        try:
            formula = self._unrolling(point, solution).sheet([name]).layered(name)
        except TooLargeError:
            return Finding("no number")
        except NoClosedFormError:
            return Finding("differs")
        if any(x.has(sympy.nan, sympy.zoo) for x in (formula.expression, *dict(formula.definitions).values())):
            return Finding("differs")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeriveWarning)
            if self._derivation.request.small:
                return self._compare_in_the_limit(name, formula, solution)
            return solution.formulas.cross_check.compare(formula, solution.measures[name.name])

    def _compare_in_the_limit(self, name: Expr, formula: Layered, solution: Solution) -> Finding:
        """Compare a leading term with what the number has beyond its constant, at very small parameters."""
        small = self._derivation.request.small
        values = {x: value / _SHRINKING if x in small else value for x, value in solution.model.values.items()}
        constant = self._derivation.letters(self._derivation.answers[name.name][0].constant)
        constant = constant.xreplace({sympy.Symbol(x): value for x, value in solution.model.size_values.items()})
        measure = solution.measures[name.name]
        whole, without_term = (
            solution.formulas.cross_check.gap(x, measure, values) for x in (formula, Layered((), constant))
        )
        if whole.outcome != "differs":
            return whole
        return Finding("agrees" if abs(whole.gap) <= _LARGEST_SHARE * abs(without_term.gap) else "differs")

    def _findings(
        self, name: Expr, region: Sequence[Inequality], edge: Inequality | None = None
    ) -> Iterator[tuple[Point, Finding]]:
        """Yield the findings at some points of a region, where the model is valid and has a number."""
        most = _MOST_POINTS_ON_AN_EDGE if edge else _MOST_POINTS
        # On an edge the comparison is the only evidence, and equal values would hide a formula with the wrong rate.
        changes = self._unrelated_values if edge else {}
        for group in itertools.islice(self._sampler.points(region, edge), most):
            for point in group[:_ATTEMPTS]:
                if solution := self._solution(point, self._laws, changes):
                    is_pointless = edge and _is_pointless(solution.model)
                    finding = Finding("differs") if is_pointless else self._compare(name, point, solution)
                    if finding.outcome in ("agrees", "differs"):
                        yield point, finding
                    break

    def conditions(self, name: Expr) -> list[ValidityCondition]:
        """Return the conditions under which a result holds, or raise `MismatchError`."""
        region = self._derivation.region
        findings = list(self._findings(name, region))
        if not findings:
            raise NoClosedFormError("its formula could not be compared with a number at any small size")
        typical = findings[-1][0]
        if self._laws and not self._derivation.request.small and (own := self._with_own_laws(typical)):
            findings.append((typical, self._compare(name, typical, own)))
        for point, finding in findings:
            if finding.outcome == "differs":
                raise MismatchError(f"the formula that was derived does not hold at {shown(point)}")
        self._note(findings)
        region = self._widened(name, region)
        own_sizes = {size: int(value) for size, value in self._model.size_values.items()}
        if any(x.slack_at(own_sizes) < 0 for x in region):
            self.for_other_sizes.append(name.name)
        return [self._derivation.as_condition(region), *self._on_parameters(name, findings)]

    def _note(self, findings: Sequence[tuple[Point, Finding]]) -> None:
        for point, _ in findings:
            if point not in self.compared_at:
                self.compared_at.append(point)

    def _with_own_laws(self, point: Point) -> Solution | None:
        """Return the solution with the model's own laws, if it has them all and its numbers are exact."""
        if any(isinstance(clock.law, General) for clock in self._model.clocks.values()):
            return None
        solution = self._solution(point, {})
        try:
            return solution if solution and all(plan.is_exact for plan in solution.plans().values()) else None
        except DeriveError:
            return None

    def _widened(self, name: Expr, region: Region) -> Region:
        """Relax each condition in turn, for as long as the result holds on its edge."""
        given = [x for x in self._derivation.system.given() if x.terms]
        conditions = list(region_of(region, given))
        for position, assumed in enumerate(list(conditions)):
            while True:
                edge = conditions[position].relaxed(1)
                if len(edge.terms) > 1 and edge.constant > max(0, assumed.constant) + _MOST_SLACK:
                    # A bound such as m <= n + 6, where the sizes to try run out, would suggest a meaning that it lacks.
                    conditions[position] = assumed.relaxed(max(0, -assumed.constant))
                    break
                wider = [edge if k == position else x for k, x in enumerate(conditions)]
                findings = list(self._findings(name, wider, edge))
                if not findings or any(x.outcome != "agrees" or x.validity_conditions for _, x in findings):
                    if any(not self._is_trivial(point) for point, _ in findings):
                        self.restrictions.add(conditions[position])
                    break
                self._note(findings)
                conditions = wider
        return region_of(conditions)

    def _is_trivial(self, point: Point) -> bool:
        solution = self._solution(point, self._laws, self._unrelated_values)
        return solution is None or 0 in point.values() or _is_pointless(solution.model)

    def _on_parameters(self, name: Expr, findings: Sequence[tuple[Point, Finding]]) -> list[ValidityCondition]:
        """Return what the ordinary equations assume at the largest sizes compared, and where the formula is 0/0."""
        conditions = [x for _, finding in findings for x in finding.validity_conditions]
        assumed = []
        for point, _ in findings[-2:]:
            solution = self._solution(point, self._laws)
            assert solution
            assumed.append(solution.formulas.assumptions(solution.measures[name.name]))
        conditions += [x for x in assumed[0] if x in assumed[-1] and x.transition is None]
        return list(dict.fromkeys(conditions))

    def require_same_laws(self) -> None:
        """Refuse to put in a law whose arguments have a size, since reading puts in its value."""
        laws = {name: clock.law for name, clock in self._model.declared.clocks.items()}
        for solution in filter(
            None, (self._solution(point, {}) for point in self.compared_at[:2] + self.compared_at[-2:])
        ):
            for name, clock in solution.model.declared.clocks.items():
                if clock.law != laws[name]:
                    raise NoClosedFormError(f"the law of {name} depends on a size, so it can only be left arbitrary")
