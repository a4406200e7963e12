"""Inverts the Laplace transform of a measure by partial fractions, to a sum of exponentials in real form.

The transform must be a fraction in s, as it is when every law consists of exponential stages. A parameter is *pinned*
when it is replaced by a number or by a formula in the others. The result then states that as a condition.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import sympy

from derive import limits
from derive.advice import Remedy
from derive.algebra.atoms import (
    ROOT,
    ZERO,
    Applied,
    ClockAtom,
    Expr,
    ImaginaryPart,
    InOrder,
    Part,
    RealPart,
    Root,
    s,
    t,
)
from derive.algebra.field import Field, Polynomial, Ratio, factored
from derive.algebra.inverse_laplace import Pole, Univariate, poles
from derive.algebra.validity import ValidityCondition, below, differs_from_zero, held_at
from derive.errors import DeriveError, NoClosedFormError, TooLargeError
from derive.laws.catalogue import has_exponential_stages
from derive.model.explicit import ExplicitModel
from derive.model.queries import Query
from derive.printing.parts import PartNames
from derive.solvers.symbolic.closed_forms import Budget, ClosedForms
from derive.solvers.symbolic.root_values import repeated_roots_at

# The budget for a transform in symbols. Beyond it, the coefficients are given at the model's values.
_SYMBOLIC_BUDGET = Budget(4 * limits.REPORT_FRACTION_WORK, 5 * limits.REPORT_FRACTION_TERMS)
# The budget for a transform at the model's values.
_NUMERIC_BUDGET = Budget(limits.FRACTION_WORK, 2 * limits.ROOTS_IN_TIME + 2)
# A transform at the model's values that has more terms than this is inverted to decimals.
_MAX_EXACT_TERMS = 10
_TOO_LARGE = "its closed form in time is too large to write out"

#: A weighted sum of queries, as the weight of each. The key None stands for the constant 1.
_Weights: TypeAlias = Mapping[Query | None, Expr]


@dataclass
class Inverter:
    """Inverts the transforms of some measures, and collects the coefficients and named parts that the results use."""

    forms: ClosedForms
    names: PartNames
    #: Whether to try for coefficients in the parameters, before putting in the model's values.
    in_symbols: bool = True
    #: The highest degree of a denominator that is inverted.
    most_roots: int = limits.ROOTS_IN_TIME
    #: The coefficient that each dummy symbol of the results stands for. The caller shortens these.
    coefficients: dict[Expr, Expr] = field(default_factory=dict)
    #: The definitions of the named roots, frequencies and residues.
    parts: dict[Expr, Expr] = field(default_factory=dict)
    #: Whether the latest function is a long one in numbers alone, which reads better in decimals.
    prefers_decimals: bool = False
    #: For the coefficients of each factor of a denominator, the names of its roots, or the name of its frequency.
    _roots: dict[tuple[Expr, ...], list[Expr]] = field(default_factory=dict)

    @property
    def _model(self) -> ExplicitModel:
        return self.forms.model

    def function(self, weights: _Weights) -> tuple[Expr, list[ValidityCondition]]:
        """Return a weighted sum of queries as a function of time, and the conditions under which the formula holds."""
        self.prefers_decimals = False
        transform = None
        if self.in_symbols:
            with contextlib.suppress(TooLargeError):
                pins, transform = self._with_equal_roots_merged(weights)
        if transform is None:
            pins = self._parameter_values()
            transform = self._transform(weights, pins, _NUMERIC_BUDGET)
            self.prefers_decimals = len(transform) > _MAX_EXACT_TERMS
        conditions = held_at(pins)
        terms: list[Expr] = []
        if transform:
            ring = Univariate(transform.field, s)
            for pole in poles(transform, ring):
                terms += self._terms_of_pole(pole, ring, conditions)
        return InOrder(*terms), conditions

    def _parameter_values(self) -> dict[Expr, Expr]:
        """Return the values of the parameters that occur in the kernel or in the laws."""
        entries = [x for row in self.forms.kernel.rows().values() for x in row.values()]
        arguments = [x for law in self.forms.laws.values() for x in law.expressions()]
        return self._values_in([*entries, *arguments])

    def _numbers_of_stages(self) -> dict[Expr, Expr]:
        """Return the values of the parameters that say how many stages a law has."""
        transforms = (law.transform(s) for law in self.forms.laws.values())
        powers = (power for transform in transforms if transform is not None for power in transform.atoms(sympy.Pow))
        return self._values_in([power.exp for power in powers])

    def _values_in(self, expressions: Sequence[Expr]) -> dict[Expr, Expr]:
        """Return the value of each parameter that has one and occurs in some expressions."""
        model = self._model
        symbols = model.parameter_symbols(model.expand(sympy.Tuple(*expressions)), having_values=True)
        return {x: model.put_values(x) for x in symbols}

    def _transform(self, weights: _Weights, pins: Mapping[Expr, Expr], budget: Budget) -> Ratio:
        """Return the Laplace transform of a weighted sum of queries as one fraction, with the `pins` put in."""

        def pinned(entry: Expr) -> Expr:
            if pins:
                entry = self._with_pins(self._model.expand(entry), pins)
            if entry.has(s) and any(leaf.has(s) for leaf in Field([entry]).unknowns if leaf != s):
                raise self._why_no_fraction(entry)
            return entry

        def transform_of(query: Query | None) -> Expr:
            return 1 / s if query is None else self.forms.transform(query, budget, pinned).expression()

        try:
            terms = [pinned(weight) * transform_of(query) for query, weight in weights.items()]
            fractions = Field([*terms, s], budget.work)
            transform = sum(map(fractions, terms), fractions.zero)
        except TooLargeError:
            transform = None
        if transform is None or transform.denominator.degrees()[fractions.unknowns.index(s)] > self.most_roots:
            raise TooLargeError(_TOO_LARGE, Remedy.EVALUATE_AT_A_TIME)
        return transform

    def _with_pins(self, entry: Expr, pins: Mapping[Expr, Expr]) -> Expr:
        """Put the pins into a kernel entry. A divided difference whose rates they make equal is cancelled first."""
        pinned = entry.xreplace(pins)
        if pinned.has(sympy.nan, sympy.zoo):
            in_stages = entry.xreplace(self._numbers_of_stages())
            pinned = Field([in_stages], limits.FRACTION_WORK)(in_stages).expression().xreplace(pins)
        if pinned.has(sympy.nan, sympy.zoo):
            raise self._why_no_fraction(entry)
        return pinned

    def _why_no_fraction(self, entry: Expr) -> DeriveError:
        """Return the error for a kernel entry that is not a fraction in s.

        Either a law does not consist of exponential stages, or it has so many that its transform is not written out.
        """
        model = self._model
        clocks_in_entry = {atom.clock for atom in entry.atoms(ClockAtom)}
        culprits = [
            name for name, x in model.unlike_clocks.items() if not has_exponential_stages(x.law, model.put_values)
        ]
        if clocks_in_entry:
            culprits = [name for name in culprits if name in clocks_in_entry]
        if not culprits and (clocks_in_entry or not model.kernel):
            return TooLargeError(_TOO_LARGE, Remedy.EVALUATE_AT_A_TIME)
        can_name_one = culprits and (clocks_in_entry or len(culprits) == 1)
        culprit = f"that of {culprits[0]} does" if can_name_one else "one of them does"
        return NoClosedFormError(
            f"a closed form in time needs laws that consist of exponential stages, and {culprit} not",
            Remedy.EVALUATE_AT_A_TIME,
        )

    def _with_equal_roots_merged(self, weights: _Weights) -> tuple[dict[Expr, Expr], Ratio]:
        """Return the pins and the transform in symbols.

        Where different roots are equal at the model's values, a parameter is pinned so that they are one repeated root.
        """
        pins = self._numbers_of_stages()
        while True:
            transform = self._transform(weights, pins, _SYMBOLIC_BUDGET)
            tie = self._tie_between_roots(transform)
            if tie is None:
                return pins, transform
            pin = self._solve_for_a_parameter(tie, transform.field)
            if not pin:
                raise TooLargeError("the tie is linear in no parameter")
            pins = {x: value.xreplace(pin) for x, value in pins.items()} | pin

    def _tie_between_roots(self, transform: Ratio) -> Polynomial | None:
        """Return a polynomial in the parameters that is 0 at the model's values because two roots meet, or None.

        It is a factor of the resultant of two factors of the denominator, or of one factor and its derivative.
        """
        fractions = transform.field
        s_index = fractions.unknowns.index(s)
        factors = [factor for factor, _ in factored(transform.denominator)[1] if factor.degrees()[s_index]]
        values = {
            unknown: self._model.put_values(unknown)
            for k, unknown in enumerate(fractions.unknowns)
            if unknown != s and any(factor.degrees()[k] for factor in factors)
        }
        if not all(x.is_Rational for x in values.values()):
            return None

        def at_values(polynomial: Polynomial) -> Expr:
            return fractions.expression(polynomial).xreplace(values)

        in_s_alone = Field([s])
        numeric = [in_s_alone(at_values(factor)).numerator for factor in factors]
        for i, j in itertools.combinations_with_replacement(range(len(factors)), 2):
            if not numeric[i].gcd(numeric[j] if i != j else numeric[i].derivative(0)).is_constant():
                if len(factors[i]) * len(factors[j]) > limits.REPORT_FRACTION_TERMS:
                    raise TooLargeError("the tie is too long to state")
                resultant = factors[i].resultant(factors[j] if i != j else factors[i].derivative(s_index), s_index)
                return min((x for x, _ in factored(resultant)[1] if at_values(x) == 0), key=len)
        return None

    def _solve_for_a_parameter(self, tie: Polynomial, fractions: Field) -> dict[Expr, Expr]:
        """Solve tie = 0 for the last parameter in which it is linear. The result is empty if there is none."""
        expression = self._model.expand(fractions.expression(tie))
        for symbol in reversed(self._model.parameter_symbols(expression)):
            derivative = expression.diff(symbol)
            if not derivative.has(symbol) and self._model.value_of(derivative) != 0:
                return {symbol: -expression.xreplace({symbol: ZERO}) / derivative}
        return {}

    def _dummy(self, coefficient: Ratio) -> Expr:
        """Return the dummy symbol that stands for a coefficient, up to its sign. A rational number needs none."""
        expression = coefficient.expression()
        if expression.is_Rational:
            return expression
        for sign in (1, -1):
            for dummy, known in self.coefficients.items():
                if known == (coefficient if sign > 0 else -coefficient).expression():
                    return sign * dummy
        dummy = sympy.Dummy()
        self.coefficients[dummy] = expression
        return dummy

    def _new_part(self, family: str, value: Expr, variable: str = "") -> Expr:
        """Define a part, which may be a function of a variable, and return its name."""
        taken = {x.spelling for x in self.parts if isinstance(x, Part)}
        name = next(self.names.unused(family, taken))
        part = Part.called(name.variant, name.indices[0], variable)
        self.parts[part] = value
        return part

    def _polynomial(self, coefficients: Sequence[Ratio], variable: Expr) -> Expr:
        """Return a polynomial with dummies for its coefficients, which are given from the constant one up."""
        terms = [self._dummy(x) * variable**k for k, x in enumerate(coefficients) if x]
        return InOrder(*terms[::-1]) if variable != ROOT else sympy.Add(*terms)

    def _terms_of_pole(self, pole: Pole, ring: Univariate, conditions: list[ValidityCondition]) -> Iterator[Expr]:
        """Yield the terms in time that one irreducible factor of the denominator gives, and add to the `conditions`."""
        factor = ring.coefficients(pole.factor)
        degree = len(factor) - 1
        for power, weight in enumerate(pole.weights):
            if degree > 2:
                terms = self._invert_over_roots(factor, weight, ring, conditions) if weight else []
            elif not (remainder := ring.coefficients(ring.remainder(weight, pole.factor))):
                terms = []
            elif degree == 1:
                terms = [self._dummy(remainder[0]) * sympy.exp(sympy.Mul(-1, self._dummy(factor[0]), t))]
            else:
                terms = [self._invert_quadratic(factor, [*remainder, ring.field.zero], conditions)]
            yield from (t**power * term for term in terms)

    def _invert_quadratic(
        self, factor: Sequence[Ratio], weight: Sequence[Ratio], conditions: list[ValidityCondition]
    ) -> Expr:
        """Return the inverse of (u + v s)/(s² + b s + c), and add to the `conditions`.

        It is a damped cosine and sine if the roots are complex at the model's values, and otherwise two exponentials.
        """
        c, b, _ = factor
        u, v = weight[:2]
        number = c.field.number
        discriminant = b * b - number(4) * c
        key = c.expression(), b.expression()
        discriminant_value = self._model.value_of(discriminant.expression())
        # The roots are -decay ± √(decay² - product).
        decay = self._dummy(b / number(2))
        product = self._dummy(c)

        if discriminant_value is not None and discriminant_value < 0:
            if key not in self._roots:
                self._roots[key] = [self._new_part("frequency", sympy.sqrt(product - decay**2))]
            (frequency,) = self._roots[key]
            if discriminant.expression().free_symbols:
                conditions.append(ValidityCondition((below(decay**2, product),)))
            cosine = self._dummy(v) * sympy.cos(frequency * t)
            sine = self._dummy(u - v * b / number(2)) / frequency * sympy.sin(frequency * t)
            return sympy.exp(sympy.Mul(-1, decay, t)) * InOrder(*(x for x in (cosine, sine) if x != 0))

        if key not in self._roots:
            radical = sympy.sqrt(decay**2 - product)
            self._roots[key] = [self._new_part("pole", InOrder(-decay, sign * radical)) for sign in (1, -1)]
        first, second = self._roots[key]
        may_vanish = len({x > 0 for x in discriminant.numerator.coeffs()}) > 1
        if may_vanish:
            conditions.append(ValidityCondition((differs_from_zero(first - second),)))
        # Since the roots add up to -b, u + v r is also (u - v b) - v r', where r' is the other root.
        shifted = u - v * b
        if len(shifted) < len(u):
            numerators = [self._dummy(shifted) - self._dummy(v) * other for other in (second, first)]
        else:
            numerators = [self._dummy(u) + self._dummy(v) * root for root in (first, second)]
        return (numerators[0] * sympy.exp(first * t) - numerators[1] * sympy.exp(second * t)) / (first - second)

    def _invert_over_roots(
        self, factor: Sequence[Ratio], weight: Ratio, ring: Univariate, conditions: list[ValidityCondition]
    ) -> list[Expr]:
        """Return the terms for a factor of degree 3 or more, one for each named root, and add to the `conditions`.

        Two roots that are complex conjugates at the model's values give one term, in real form.
        """
        key = tuple(x.expression() for x in factor)
        if key not in self._roots:
            polynomial = self._polynomial(factor, ROOT)
            self._roots[key] = [self._new_part("pole", Root(polynomial, k)) for k in range(1, len(factor))]
        residue_function = self._residue_function(factor, weight, ring)
        numeric = self._model.put_values(sympy.Add(*(x * ROOT**k for k, x in enumerate(key))))
        # Where a parameter has no value, all the roots are written as real ones are.
        root_values = repeated_roots_at(numeric) if numeric.free_symbols == {ROOT} else [ZERO] * len(key)
        terms = []
        for root, value in zip(self._roots[key], root_values, strict=False):
            residue = Applied(residue_function, root)
            imaginary_value = value.as_real_imag()[1]
            if imaginary_value == 0:
                terms.append(residue * sympy.exp(root * t))
            elif imaginary_value > 0:
                frequency = ImaginaryPart(root)
                wave = RealPart(residue) * sympy.cos(frequency * t) - ImaginaryPart(residue) * sympy.sin(frequency * t)
                terms.append(2 * sympy.exp(RealPart(root) * t) * wave)
                if any(x.free_symbols for x in key):
                    conditions.append(ValidityCondition((below(ZERO, frequency),)))
        return terms

    def _residue_function(self, factor: Sequence[Ratio], weight: Ratio, ring: Univariate) -> Expr:
        """Define weight(s)/factor'(s), which is the residue at each root of the factor, and return its name."""
        numerator = ring.coefficients(ring.field.of(weight.numerator))
        denominator = ring.coefficients(ring.field.of(weight.denominator))
        falling = reversed(list(enumerate(factor)))
        derivative = InOrder(*(k * self._dummy(x) * s ** (k - 1) for k, x in falling if k and x))
        leading = denominator[-1]
        numerator = [x / leading for x in numerator]
        denominator = [x / leading for x in denominator]
        residue = self._polynomial(numerator, s) / (self._polynomial(denominator, s) * derivative)
        return self._new_part("weight", residue, "s")
