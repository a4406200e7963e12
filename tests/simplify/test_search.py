"""The search on formulas that come from no model."""

import random

import pytest
import sympy

from derive.simplify.conversion import Converter, expression_of
from derive.simplify.cost_model import CostModel
from derive.simplify.lines import named_values
from derive.simplify.shortest import Search
from derive.simplify.terms import unsigned
from derive.solvers.symbolic.sheets import symbols_in

a, b, c, d, e = SYMBOLS = sympy.symbols("a b c d e")


def searched(*formulas):
    """Return the formulas with their parts written out, and their size with them named."""
    convert = Converter({})
    terms = list(map(convert, formulas))
    dag = Search(convert.is_probability, [], CostModel({})).shortest(terms, 20_000)
    names, meanings, size = {}, {}, 0

    def item(term):
        return names[term.value] if term.value in names else expression_of(dag.form(term), item)

    for form in named_values(dag, ()):
        value = expression_of(form, item)
        names[form.value], size = sympy.Dummy(), size + 1 + symbols_in(value)
        meanings[names[form.value]] = value.xreplace(meanings)
    return [sign * item(term).xreplace(meanings) for term, sign in map(unsigned, dag.results)], size


@pytest.mark.parametrize(
    ("formulas", "size"),
    [
        ([sympy.expand((a + b) * (c + d) * (a + e))], 7),
        ([a / (a + b) + b / (a + b) + c], 3),
        ([sympy.expand(1 + a * (2 + b * (3 + c * (4 + d))))], 9),
        ([sympy.cancel(x / (a * b + c * d + e)) for x in (a, c, e)], 15),
        ([sympy.cancel(1 / (a + b) + 1 / (c + d * e))], 8),
    ],
)
def test_what_was_multiplied_out_is_found_again(formulas, size):
    found, shortest = searched(*formulas)
    assert shortest <= size
    assert [sympy.cancel(x - y) for x, y in zip(found, formulas, strict=True)] == [0] * len(formulas)


@pytest.mark.parametrize("seed", range(20))
def test_random_formulas_keep_their_values(seed):
    chance, pool = random.Random(seed), [*SYMBOLS, sympy.Integer(1), sympy.Integer(2), sympy.Rational(3, 4)]
    while len(pool) < 26:
        x, y = chance.sample(pool, 2)
        if sympy.cancel(x - y) != 0:
            pool.append(chance.choice([x + y, x + y, x - y, x * y, x / y, x**2]))
    point = {x: sympy.Rational(chance.randint(1, 10**6), 10**6 + 3) for x in SYMBOLS}
    assert [x.xreplace(point) for x in searched(*pool[-4:])[0]] == [x.xreplace(point) for x in pool[-4:]]
