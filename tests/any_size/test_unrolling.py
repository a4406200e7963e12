"""A sheet for any size, written out at one size."""

import pytest
import sympy

from derive.algebra.atoms import ONE, ZERO, Part, Transform
from derive.algebra.indexed import Index, Indexed, Sum, SurvivalTransform
from derive.errors import NoClosedFormError, TooLargeError
from derive.solvers.symbolic.any_size.unrolling import Unrolling
from derive.solvers.symbolic.sheets import Sheet

n, a, result = sympy.symbols("n a result")
k = Index("k")
PART = Part.called("x", 1)


def x(index):
    return Indexed(PART, sympy.sympify(index))


def written_out(formula, parts, size, most_terms=100):
    sheet = Sheet(parts, {result: formula}, sizes=("n",), ranges={PART: [(ZERO, n)]})
    return Unrolling(sheet, {"n": size}, most_terms).sheet([result]).results[result]


def test_two_special_cases_may_meet_only_if_they_agree():
    parts = {x(1): ONE, x(n): n**2, x(k): ZERO}
    assert written_out(Sum(x(k), k, 0, n), parts, 3) == 10
    assert written_out(x(1), parts, 1) == 1
    with pytest.raises(NoClosedFormError, match="two that differ"):
        written_out(x(1), parts | {x(n): n + 1}, 1)


@pytest.mark.parametrize("step", [0, 1, -1])
def test_a_recursion_without_end_is_refused(step):
    with pytest.raises(NoClosedFormError, match="no end"):
        written_out(x(1), {x(k): x(k + step) + 1}, 3)


def test_the_terms_have_a_limit():
    assert written_out(Sum(k, k, 1, n), {}, 5, most_terms=4) == 15
    with pytest.raises(TooLargeError):
        written_out(Sum(k, k, 1, n), {}, 6, most_terms=4)


def test_a_survival_transform_is_written_in_that_of_the_law():
    assert written_out(SurvivalTransform("g", n * a), {}, 2) == (1 - Transform("g", 0, 2 * a)) / (2 * a)
