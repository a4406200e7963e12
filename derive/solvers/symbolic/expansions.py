"""Expands measures in power series, as some parameters tend to 0 together.

Each entry of the kernel is expanded by `taylor`, and the truncated series are carried through the elimination. A
coefficient counts as 0 if it is 0 at a random point of a finite field.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from fractions import Fraction
from functools import cache, reduce
from operator import add, mul

import sympy

from derive import limits
from derive.algebra.atoms import Expr, Named
from derive.algebra.field import Ratio, factored
from derive.algebra.finite_field import RandomPoint
from derive.algebra.shorten import scaled
from derive.errors import NoClosedFormError, TooLargeError
from derive.graph.layers import Layered, evaluate_in, leaves_of, to_fractions, to_layers
from derive.graph.nodes import Graph, Node, ancestors
from derive.graph.series import Coefficient, ImpreciseError, PowerSeries
from derive.kernel.transforms import with_laws
from derive.laws import Law
from derive.laws.moments import has_moment
from derive.model.measures import Measures
from derive.model.queries import Cutoff, PartialDerivative, Query
from derive.solvers.symbolic.closed_forms import ClosedForms
from derive.solvers.symbolic.sheets import symbols_in
from derive.solvers.symbolic.taylor import Lacking, Taylor, no_series

# Terms are looked for this many orders beyond those asked for, since some may be 0.
_SPARE_ORDERS = 8
# An entry of the kernel cancels one order for each small transition on its path, and a few more.
_MOST_CANCELLED = 4 * limits.STATES_UNDER_A_CLOCK
# The work that multiplying out one coefficient may take.
_MAX_WORK = 10 * limits.REPORT_FRACTION_WORK
# The most terms that a coefficient may have once it is multiplied out.
_MAX_TERMS = 5000
_MOMENT_NAMES = {1: "mean", 2: "second moment", 3: "third moment"}


class Expander:
    """Expands the measures of one level in powers of the `small` parameters.

    The `forms` already have the laws with a small parameter put in. `laws` tell which moments are finite, and
    `coefficient_laws` are put into the coefficients.
    """

    def __init__(
        self,
        forms: ClosedForms,
        measures: Measures,
        small: Collection[Expr],
        laws: Mapping[str, Law],
        coefficient_laws: Mapping[str, Law],
    ) -> None:
        model = forms.model
        self._forms = forms
        self._measures = measures
        self._small = small
        self._coefficient_laws = coefficient_laws
        self._graph = Graph()
        self._point = RandomPoint()
        definitions = {x: model.expand(x) for x in map(sympy.Symbol, model.definitions)}
        #: The model's definitions that are written out, since their names would hide a small parameter.
        self._small_definitions = {name: value for name, value in definitions.items() if value.has(*small)}
        is_finite = cache(lambda clock, order: has_moment(laws[clock], order, model.put_values))
        self._taylor = Taylor(small, is_finite, forms.kernel.matrices)
        self._step_names = (Named("L", "", str(k)) for k in itertools.count(1))
        #: For each function, the terms of its series so far, and the iterator that gives more.
        self._taylor_terms: dict[Expr, tuple[list[Expr], Iterator[Expr]]] = {}
        self._written = cache(self._formula)
        self._series = cache(self._expand)
        self._entry = cache(self._expand_entry)
        self._query = cache(self._expand_query)

    def terms(self, expression: Expr, count: int) -> tuple[list[Layered], Expr]:
        """Return any constant term and `count` more terms, and the expression in a form that loses no digits."""
        expression = expression.xreplace(
            {x: self._by_complement(x) for x in expression.atoms(Query) if x.is_fraction_of_time}
        )
        orders = count
        while True:
            is_last = orders >= count + _SPARE_ORDERS
            try:
                series = self._of_measure(expression, orders)
            except ImpreciseError:
                if is_last:
                    raise no_series("a divisor is 0 to every order that was tried") from None
            else:
                nodes = [x.node for x in series.terms.values()]
                has_constant = bool(nodes) and series.lowest == 0 and not self._has_small(nodes[0])
                wanted = count + 1 if has_constant else count
                if len(nodes) >= wanted or series.known == math.inf or is_last:
                    return [self._written(node) for node in nodes[:wanted]], expression
            orders = min(2 * orders, count + _SPARE_ORDERS)

    def _has_small(self, node: Node) -> bool:
        return any(x.has(*self._small) for x in leaves_of(self._written(node)))

    def _by_complement(self, fraction: Query) -> Expr:
        """Write a fraction of time that tends to 1 as 1 minus its complement, whose first term may be of high order."""
        try:
            series = self._query(fraction, 1)
        except ImpreciseError:
            return fraction
        tends_to_one = series.lowest == 0 and series.terms and series.terms[0].residue == 1
        return 1 - self._measures.complement(fraction) if tends_to_one else fraction

    def _of_measure(self, expression: Expr, orders: int) -> PowerSeries:
        """Return the series of an expression in queries, to so many orders."""
        if expression.has(PartialDerivative, Cutoff):
            formula = self._forms.layered(expression)
            known: dict[Expr, PowerSeries] = {}
            for name, value in (*formula.definitions, (expression, formula.expression)):
                known[name] = self._combined(value.xreplace(self._small_definitions), orders, known)
            return known[expression]
        known = {x: self._query(x, orders) for x in expression.atoms(Query)}
        return self._combined(self._forms.in_unknowns(expression, {}).xreplace(self._small_definitions), orders, known)

    def _combined(self, expression: Expr, orders: int, known: Mapping[Expr, PowerSeries]) -> PowerSeries:
        """Return the series of an expression, given the series of the queries and named steps in it."""
        if expression in known:
            return known[expression]
        if not expression.has(Query, Named):
            return self._entry(expression, orders)
        if series := self._arithmetic(expression, lambda part: self._combined(part, orders, known)):
            return series
        raise no_series("it holds a function of a measure other than a power")

    def _arithmetic(self, expression: Expr, series_of: Callable[[Expr], PowerSeries]) -> PowerSeries | None:
        """Return the series of a sum, a product or an integer power from the series of its parts, or else None."""
        if expression.is_Add:
            return reduce(add, map(series_of, expression.args))
        factors = sympy.Mul.make_args(expression)
        powers = [x.args if x.is_Pow and x.exp.is_Integer else (x, 1) for x in factors]
        if powers == [(expression, 1)]:
            return None
        above = [series_of(base) ** int(n) for base, n in powers if n > 0]
        below = [series_of(base) ** -int(n) for base, n in powers if n <= 0]
        numerator = reduce(mul, above) if above else series_of(sympy.S.One)
        return numerator / reduce(mul, below) if below else numerator

    def _expand_query(self, query: Query, orders: int) -> PowerSeries:
        """Return the series of a query, by carrying the series of the kernel's entries through the elimination."""
        solution = self._forms.node(query)
        if solution.op == "infinity":
            raise NoClosedFormError("it is infinite, so it has no expansion")
        return evaluate_in([solution], lambda leaf: self._entry(leaf.xreplace(self._small_definitions), orders))[0]

    def _expand_entry(self, entry: Expr, orders: int) -> PowerSeries:
        """Expand a kernel entry far enough that so many orders are left once its first terms have cancelled."""
        if not self._point.value(entry):
            return PowerSeries({}, math.inf, orders)
        working_orders = orders
        while working_orders <= _MOST_CANCELLED:
            try:
                series = self._series(entry, working_orders)
                if series.known - series.lowest >= orders:
                    is_monomial = len(series.terms) == 1 and series.known == math.inf
                    known = series.known if is_monomial else series.lowest + orders
                    return PowerSeries.of(series.terms.items(), known, orders)
            except ImpreciseError:
                pass
            working_orders *= 2
        raise no_series("an entry of the kernel falls faster than every power")

    def _expand(self, expression: Expr, orders: int) -> PowerSeries:
        """Return the series of an expression in the parameters, with each function in it expanded to so many orders."""
        if not expression.has(*self._small) or expression.is_Symbol:
            return PowerSeries.of([(int(expression in self._small), self._coefficient(expression))], math.inf, orders)
        if series := self._arithmetic(expression, lambda part: self._series(part, orders)):
            return series
        if expression not in self._taylor_terms:
            self._taylor_terms[expression] = [], self._taylor.coefficients(expression)
        listed, more = self._taylor_terms[expression]
        listed += itertools.islice(more, max(0, orders - len(listed)))
        return PowerSeries.of(enumerate(map(self._coefficient, listed[:orders])), orders, orders)

    def _coefficient(self, value: Expr) -> Coefficient:
        value = with_laws(self._taylor.with_infinite_moments_marked(value), self._coefficient_laws)
        node = self._graph.lift(Fraction(value.p, value.q)) if value.is_Rational else self._graph.input(value)
        return Coefficient(node, self._point.value(value))

    def _formula(self, node: Node) -> Layered:
        """Return a coefficient as a product of polynomials or, if that is longer, as its steps."""
        operations = len(ancestors([node]))
        try:
            (ratio,) = to_fractions([node], _MAX_WORK, _MAX_TERMS)
            product = _factored(ratio)
            formula = Layered((), product)
            is_short = len(ratio) <= limits.REPORT_FRACTION_TERMS or symbols_in(product) <= operations
        except TooLargeError:
            is_short = False
        if not is_short:
            definitions, (value,) = to_layers([node], lambda _: next(self._step_names))
            formula = Layered(tuple(definitions), value)
        if infinite_moments := [x for x in leaves_of(formula) if isinstance(x, Lacking)]:
            order, clock = min((int(x.args[1]), x.args[0].name) for x in infinite_moments)
            moment = _MOMENT_NAMES.get(order, f"moment of order {order}")
            raise NoClosedFormError(f"this expansion needs the {moment} of {clock}, and that of its law is infinite")
        return formula


def _factored(ratio: Ratio) -> Expr:
    """Return a fraction as a number times powers of the factors of its two polynomials."""
    number_above, factors_above = factored(ratio.numerator)
    number_below, factors_below = factored(ratio.denominator)
    powers = [ratio.field.expression(factor) ** n for factor, n in factors_above]
    powers += [ratio.field.expression(factor) ** -n for factor, n in factors_below]
    return scaled(sympy.Rational(number_above, number_below), sympy.Mul(*powers))
