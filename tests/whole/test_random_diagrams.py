"""Random diagrams against a dense solver, against simulation, and against themselves in disguise."""

from dataclasses import dataclass, replace
from fractions import Fraction

import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from sympy.core.function import AppliedUndef

import derive
from benchmarks.sheets import erlang, read
from derive.api.model import solution_of
from derive.errors import TooLargeError
from tests.dense import Chain
from tests.sheets import as_data
from tests.soak import how_many
from tests.support import both_ways, close, model, value_of

pytestmark = pytest.mark.slow
ORDINARY = [Fraction(1, 2), Fraction(1), Fraction(1), Fraction(3, 2), Fraction(2)]
EXTREME = [Fraction(1, 10**12), Fraction(1, 10**6), Fraction(1), 1 + Fraction(1, 10**9), Fraction(1000), Fraction(0)]


@dataclass(frozen=True)
class Case:
    statuses: tuple
    moves: tuple
    erlangs: dict
    semi_markov: bool

    @property
    def failed(self):
        return [k for k, status in enumerate(self.statuses) if status == "failed"]

    def model(self, law="erlang({stages}, {rate})", name="S{}".format, order=sorted):
        parameters = {f"m_{clock}": rate for clock, (_, rate) in self.erlangs.items()}
        rates, transitions = {}, {}
        for source, target, weight, clock, restart in self.moves:
            label = f"{weight}*{clock}" if clock else rates.setdefault(weight, f"r{len(rates)}")
            transitions.setdefault(f"{name(source)} -> {name(target)}", []).append(
                {"on": label, "restart": list(restart)}
            )
        laws = law if isinstance(law, dict) else dict.fromkeys(self.erlangs, law)
        measures = {f"in{k}": f"time({name(k)})" for k in range(len(self.statuses))}
        measures |= {"first": f"count({name(self.moves[0][0])} -> {name(self.moves[0][1])})", "ends": "count(g)"}
        measures |= {"chance": "probability_of(failed)", "spread": "variance_time_to(failed)"}
        return model(
            initial=name(0),
            semi_markov=self.semi_markov,
            parameters=parameters | {symbol: rate for rate, symbol in rates.items()},
            clocks={c: laws[c].format(stages=k, rate=f"m_{c}") for c, (k, _) in self.erlangs.items()},
            states={name(k): self.statuses[k] for k in order(range(len(self.statuses)))},
            transitions=transitions,
            measures=measures,
        )

    def expected(self):
        chain = Chain(0, self.moves, self.erlangs, self.semi_markov)
        weights, (chance, mean, variance) = chain.long_run(), chain.passage(self.failed)
        found = {f"in{k}": chain.time(weights, [k]) for k in range(len(self.statuses))}
        found |= {"first": chain.count(weights, self.moves[0][:2]), "ends": chain.count(weights, "g")}
        return found | {"chance": chance if chance > 1e-300 else 0.0, "mtsf": mean, "spread": variance}


@st.composite
def cases(draw, rates=ORDINARY, clocks=("g", "h"), most=5):
    size = draw(st.integers(2, most))
    states, positive = st.integers(0, size - 1), [rate for rate in rates if rate]
    restarts = st.sampled_from([(), (), (), *((clock,) for clock in clocks), clocks])
    moves = [(k, k + 1, draw(st.sampled_from(rates)), None, draw(restarts)) for k in range(size - 1)]
    moves += draw(st.lists(st.tuples(states, states, st.sampled_from(rates), st.none(), restarts), max_size=size))
    for state in range(size):
        for clock in clocks:
            shares = draw(st.sampled_from([(), (1,), (1,), (Fraction(1, 4), Fraction(3, 4))]))
            moves += [(state, draw(states), share, clock, draw(restarts)) for share in shares]
    statuses = ("up", *(draw(st.sampled_from(["up", "up", "down", "failed"])) for _ in range(size - 2)), "failed")
    erlangs = {clock: (draw(st.integers(1, 3)), draw(st.sampled_from(positive))) for clock in clocks}
    return Case(statuses, tuple(moves), erlangs, draw(st.sampled_from([False, False, False, True])))


def check_numbers(case, with_formulas):
    expected = case.expected()
    for found in both_ways(case.model(), expected, with_formulas):
        assert found == close(expected)
        assert sum(value for name, value in found.items() if name.startswith("in")) == close(1)


@settings(max_examples=how_many(40, cost=10))
@given(cases(EXTREME))
def test_numbers_match_the_dense_solution(case):
    check_numbers(case, with_formulas=False)


@settings(max_examples=how_many(8, cost=20))
@given(cases(EXTREME, clocks=("g",), most=4))
def test_the_fast_formulas_of_a_module_match_the_dense_solution(case):
    check_numbers(case, with_formulas=True)


@settings(max_examples=how_many(20, cost=10))
@given(cases(EXTREME, clocks=("g",)))
def test_integration_matches_the_dense_solution(case):
    """A shape that is written as a density is integrated numerically, instead of being split into stages."""
    stages = case.erlangs["g"][0]
    case = replace(case, erlangs={"g": (stages, Fraction(3, 2))})
    expected = case.expected()
    built = case.model(f"density(m_g^{stages} * t^{stages - 1} * exp(-m_g*t)/{sympy.factorial(stages - 1)})")
    assert derive.solve(built)() == close(derive.solve(built)() | expected)


def with_a_kernel(built):
    """Clocks of different ages have tests of their own."""
    assume(not solution_of(built).process.why_not_regenerative)
    return built


def in_quadrature(case):
    """Return the model with its Erlang laws as gamma laws of a symbolic shape, which are integrated."""
    return case.model("gamma({stages} + 1e-14, {rate})")


@pytest.mark.compares(15)
@settings(max_examples=how_many(20, cost=10))
@given(cases(most=4))
def test_races_by_quadrature_match_the_dense_solution(compared, case):
    result = derive.solve(with_a_kernel(in_quadrature(case)))
    expected = case.expected()
    del expected["spread"]
    assert {name: result[name]() for name in expected} == close(expected)
    compared.append(case)


@pytest.mark.compares(75)
@settings(max_examples=how_many(20, cost=10))
@given(cases(most=4))
def test_closed_forms_match_the_dense_solution(compared, case):
    built, expected = case.model(), case.expected()
    # Parameters of equal value stand for one rate, so only the clocks' rates can make a formula 0/0.
    result = derive.solve(built)
    for name in ("mtsf", "in0", "ends", "chance", "spread"):
        try:
            formula = result[name].particular
        except TooLargeError:
            continue
        assert value_of(formula, built) == close(expected[name]), name
        compared.append(name)


@pytest.mark.compares(50)
@settings(max_examples=how_many(10, cost=10))
@given(
    cases(most=4),
    st.sampled_from(["fixed(1/{rate})", "uniform(1/(2*{rate}), 2/{rate})"]),
    st.sampled_from(["uniform(0.3, 1.1)", "fixed(0.77)", "erlang(2, 3)"]),
)
def test_fixed_and_uniform_laws_match_simulation(compared, case, first, second):
    built = with_a_kernel(case.model({"g": first, "h": second}))
    exact = derive.solve(built)()
    estimates = derive.simulate(built, runs=2000, confidence=1 - 1e-6)
    assert any(entry.estimate is not None for entry in estimates.values())
    for name, entry in estimates.items():
        if entry.estimate is not None:
            assert entry.low - 1e-9 <= exact[name] <= entry.high + 1e-9, name
            compared.append(name)


@settings(max_examples=how_many(15, cost=10))
@given(cases(clocks=("g",)), st.sampled_from(["fixed(1/{rate})", "weibull(1.5, 1/{rate})", "uniform(0, 1/{rate})"]))
def test_names_order_and_the_unit_of_time_change_nothing_else(case, law):
    built = case.model(law)
    plain = derive.solve(built)()
    renamed = case.model(law, name=lambda k: f"état {9 - k}", order=lambda states: reversed(states))
    assert derive.solve(renamed)() == close(plain)
    faster = derive.solve(built)(**{name: 3600 * value for name, value in built.parameters.items()})
    dimensions = {"mtsf": -1, "spread": -2, "first": 1, "ends": 1}
    assert faster == pytest.approx(
        {name: x * 3600 ** dimensions.get(name, 0) for name, x in plain.items()}, rel=1e-10, abs=1e-300
    )


@settings(max_examples=how_many(12, cost=10))
@given(cases(clocks=("g",), most=4), st.sampled_from([0, 0.01, 1.5, 20]))
def test_inversion_matches_the_matrix_exponential(case, time):
    chain = Chain(0, case.moves, case.erlangs, case.semi_markov)
    found = derive.solve(in_quadrature(case)).at(time)
    alive = [k for k in range(len(case.statuses)) if k not in case.failed]
    assert found["in0"] == pytest.approx(chain.time(chain.at(time), [0]), abs=1e-8)
    assert found["ends"] == pytest.approx(chain.count(chain.at(time), "g"), abs=1e-8)
    assert found["reliability"] == pytest.approx(chain.time(chain.at(time, case.failed), alive), abs=1e-8)


CLOSED_LAWS = [
    "fixed({rate})",
    "uniform({rate}/3, 2*{rate})",
    "weibull(2, {rate})",
    "lindley({rate})",
    "gamma(1.5, {rate})",
]


@pytest.mark.compares(3)
@settings(max_examples=how_many(6, cost=20))
@given(
    cases(most=3), st.sampled_from(CLOSED_LAWS), st.sampled_from(["fixed(0.77)", "weibull(2, 3)", "uniform(0.3, 1.1)"])
)
def test_every_model_builds_and_its_particular_formula_gives_its_value(tmp_path_factory, compared, case, first, second):
    built = with_a_kernel(case.model({"g": first, "h": second}))
    measure = derive.solve(built)["in0"]
    derive.build(built, tmp_path_factory.mktemp("out"), to="tex,python,c,matlab")
    try:
        formula = measure.particular
    except TooLargeError:
        assume(False)
    nested = any(x.function.has(sympy.Integral) or x.limits[1:] for x in formula.atoms(sympy.Integral))
    if not formula.atoms(AppliedUndef) and not nested:
        assert value_of(formula, built) == pytest.approx(measure(), rel=1e-9, abs=1e-25)
        compared.append(case)


@pytest.mark.compares(6)
@given(cases(clocks=("g",), most=4))
@settings(max_examples=how_many(10, cost=10))
def test_short_forms_for_arbitrary_laws(compared, case):
    """They are derived with a fixed time, and read with the law that the separate solver has."""
    sheet = as_data(derive.solve(case.model("fixed(1/{rate})")).formulas())
    assume("cannot happen" not in str(sheet) and "limit" not in str(sheet) and "inf" not in str(sheet))
    found, expected = read(sheet, case.model().parameters, {"g": erlang(*case.erlangs["g"])}), case.expected()
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9, abs=1e-30)
    compared.append(case)


@given(cases(most=3))
@settings(max_examples=how_many(8, cost=10))
def test_closed_forms_in_time(case):
    built, chain = case.model(), Chain(0, case.moves, case.erlangs, case.semi_markov)
    sheet = as_data(derive.solve(built).formulas("reliability", "in0", "ends", in_time=True))
    whole, cut = chain.at(0.7), chain.at(0.7, case.failed)
    expected = [1 - chain.time(cut, case.failed), chain.time(whole, [0]), chain.count(whole, "g")]
    assert list(read(sheet, built.parameters | {"t": 0.7}).values()) == pytest.approx(expected, abs=1e-11)


@pytest.mark.compares(6)
@given(cases(clocks=("g",), most=4))
@settings(max_examples=how_many(10, cost=10))
def test_two_terms_of_an_expansion(compared, case):
    """With the first rate a millionth of its size, they leave an error near 1e-12."""
    rate = case.moves[0][2]
    sheet = as_data(derive.solve(case.model()).formulas(small="r0", order=2))
    assume("conditions" not in sheet)
    moves = tuple(
        (i, j, x / 10**6 if x == rate and not clock else x, clock, *rest) for i, j, x, clock, *rest in case.moves
    )
    found = read(sheet, case.model().parameters | {"r0": rate / 10**6}, {"g": erlang(*case.erlangs["g"])})
    expected = {name: x for name, x in replace(case, moves=moves).expected().items() if name in found}
    assert len(expected) >= len(case.statuses)
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-8, abs=1e-300)
    compared.append(case)
