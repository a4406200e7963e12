"""Random diagrams on edges: several clocks, bounded laws, times that coincide and weights of 0.

DERIVE_CASES sets how many are tried; `make soak` tries thousands.
"""

import contextlib
import math
import random
from dataclasses import dataclass

import numpy as np
import pytest
import sympy
from sympy.core.function import AppliedUndef

import derive
from derive.api.model import solution_of
from derive.errors import ModelError
from tests.lattice import STEPS, Lattice, extrapolated
from tests.soak import batches, how_many
from tests.support import model, value_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning", "error:.*could not be compared")]
# An exact 0 cannot be told from a faint value where only inversion applies.
pytestmark.append(pytest.mark.filterwarnings("ignore:the value at t = .* is given as 0"))
# Seeds that hold a case which few others do, and then as many as are asked for.
RARE_SEEDS = (424, 429, 497, 1149, 1262, 1565, 1948)
SEEDS = sorted({*RARE_SEEDS, *range(how_many(24))})
BATCHES = [pytest.param(RARE_SEEDS, id="rare"), *batches(12)]
CHOICES = {"T": (0.5, 1, 1, 1.5, 2), "r": (0, 0.5, 1, 1, 2), "p": (0, 0.25, 0.25, 1), "x": (0.5, 1, 1)}


def none(t):
    return 0 * t


def uniform(low, high):
    return lambda t: np.clip((high - t) / (high - low), 0, 1)


# Each law as it is typed, and as the lattice takes it: T is a time, x a width and p a probability.
LAWS = {
    "fixed({T})": lambda time, x, p: (none, {time: 1}),
    "uniform(0, {T})": lambda time, x, p: (uniform(0, time), {}),
    "uniform({T}, {T} + {x})": lambda time, x, p: (uniform(time, time + x), {}),
    "weibull(2, {T})": lambda time, x, p: (lambda t: np.exp(-((t / time) ** 2)), {}),
    "erlang(2, 3/{x})": lambda time, x, p: (lambda t: np.exp(-3 * t / x) * (1 + 3 * t / x), {}),
    "mixture({p}, fixed({T}), 1 - {p}, uniform(0, {x}))": lambda time, x, p: (
        lambda t: (1 - p) * uniform(0, x)(t),
        {time: p},
    ),
    "stages(fixed({T}), uniform(0, {x}))": lambda time, x, p: (uniform(time, time + x), {}),
}


@dataclass
class Case:
    values: dict
    laws: dict
    statuses: list
    moves: list

    @classmethod
    def drawn(cls, chance):
        size, clocks = chance.randint(2, 5), "ghk"[: chance.choice([1, 2, 2, 2, 3])]
        laws = {c: chance.choices(list(LAWS), [5, 2, 4, 2, 1, 1, 1])[0] for c in clocks}
        running = [[c for c in clocks if chance.random() < 0.6] for _ in range(size)]
        moves = []
        for state in range(size):
            causes = [(f"r{chance.randint(0, 2)}", None) for _ in range(chance.choice([0, 1, 1, 2]))]
            causes += [(x, None) for x in ("p*r0", "(1 - p)*r0") if chance.random() < 0.12]
            causes += [(x, c) for c in running[state] for x in chance.choice([["1"], ["1"], ["1"], ["p", "1 - p"]])]
            for weight, clock in causes or ([] if state else [("r0", None)]):
                target = chance.choice([min(state + 1, size - 1), chance.randrange(size), chance.randrange(size)])
                kept = set(running[state]) - {clock}
                runs_on = kept >= set(running[target]) and chance.random() < 0.8
                moves.append((state, target, weight, clock, () if runs_on else tuple(clocks)))
        names = ["r0", "r1", "r2", "p", *(f"{kind}_{c}" for c in clocks for kind in "Txp")]
        statuses = ["up", *(chance.choice(["up", "up", "down", "failed"]) for _ in range(size - 2)), "failed"]
        return cls({name: chance.choice(CHOICES[name[0]]) for name in names}, laws, statuses, moves)

    def model(self):
        transitions = {}
        for source, target, weight, clock, restart in self.moves:
            label = f"({weight})*{clock}" if clock else weight
            transitions.setdefault(f"S{source} -> S{target}", []).append({"on": label, "restart": list(restart)})
        return model(
            parameters=self.values,
            clocks={c: law.format(**{kind: f"{kind}_{c}" for kind in "Txp"}) for c, law in self.laws.items()},
            states={f"S{k}": status for k, status in enumerate(self.statuses)},
            transitions=transitions,
            measures={"chance": "probability_of(failed)"},
        )

    def having(self, *statuses):
        return [k for k, status in enumerate(self.statuses) if status in statuses]

    def lattices(self, absorbing=(), steps=STEPS):
        weights = {"1": 1, "p": self.values["p"], "1 - p": 1 - self.values["p"]}
        weights |= {f"r{k}": self.values[f"r{k}"] for k in range(3)}
        weights |= {"p*r0": weights["p"] * weights["r0"], "(1 - p)*r0": weights["1 - p"] * weights["r0"]}
        moves = [(i, j, weights[weight], clock, restart) for i, j, weight, clock, restart in self.moves]
        clocks = {c: LAWS[law](*(self.values[f"{kind}_{c}"] for kind in "Txp")) for c, law in self.laws.items()}
        return [Lattice(len(self.statuses), moves, clocks, step, absorbing) for step in steps]


def solved(seed):
    """Return a case and its result. Two fixed times that tie are refused, so those are drawn again."""
    chance = random.Random(seed)
    while True:
        case = Case.drawn(chance)
        try:
            return case, derive.solve(case.model()), chance
        except ModelError as error:
            assert "same instant" in str(error)


def assert_near(found, values, tolerance):
    if math.isinf(values[-1]):
        assert found == math.inf
    else:
        expected, error = extrapolated(values)
        assert error < 1e-4 * max(1, expected)
        assert found == pytest.approx(expected, abs=tolerance * max(1, expected) + 3 * error)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.one_in(2)
def test_numbers_and_values_at_a_time_match_the_lattice(seed):
    case, result, chance = solved(seed)
    up, failed = case.having("up"), case.having("failed")
    whole, cut = case.lattices(), case.lattices(failed)
    assert_near(result["availability"](), [np.take(x.long_run(), up).sum() for x in whole], 1e-9)
    means = [x.mean_time(failed) for x in cut]
    if 10 < means[-1] < math.inf:
        # A rare failure hangs on a narrow range of ages, which coarse steps miss.
        means = [x.mean_time(failed) for x in case.lattices(failed, [step / 4 for step in STEPS])]
    assert_near(result["mtsf"](), means, 1e-9)
    assert_near(result["chance"](), [np.take(x.long_run(), failed).sum() for x in cut], 1e-9)
    time = chance.randint(1, 32) / 8
    found = result.at(time)
    assert_near(found["availability"], [x.at(time)[up].sum() for x in whole], 1e-6)
    assert_near(found["reliability"], [1 - x.at(time)[failed].sum() for x in cut], 1e-6)


def is_plain(formula):
    """Tell whether SymPy can evaluate a formula without being told the laws."""
    nested = any(x.function.has(sympy.Integral) or x.limits[1:] for x in formula.atoms(sympy.Integral))
    return not nested and not formula.atoms(AppliedUndef) and not any("." in x.name for x in formula.free_symbols)


def holds(conditions, values):
    return all(
        x.xreplace({sympy.Symbol(name): sympy.Rational(value) for name, value in values.items()}) for x in conditions
    )


@pytest.mark.parametrize(
    "seeds",
    [
        pytest.param(RARE_SEEDS, id="rare", marks=pytest.mark.compares(25)),
        *(pytest.param(seeds, marks=pytest.mark.compares(13)) for seeds in batches(6)),
    ],
    ids=str,
)
def test_a_formula_gives_the_number_wherever_its_conditions_hold(seeds, compared):
    for seed in seeds:
        check_formulas(seed, compared)


def check_formulas(seed, compared):
    case, result, chance = solved(seed)
    for measure in (result[name] for name in ("mtsf", "availability", "chance")):
        # Each of these is compared with its number, and raises if it differs.
        measure.layered("general"), measure.layered("particular"), measure.latex("general")
        layers, conditions = measure.layered("particular"), measure.conditions("particular")
        if len(layers.definitions) > 25:
            continue
        formula = layers.expression
        for name, value in reversed(layers.definitions):
            formula = formula.xreplace({name: value})
        if "take its limit" in measure.latex("particular") or not is_plain(formula):
            continue
        assert holds(conditions, case.values)
        assert value_of(formula, result.model) == pytest.approx(measure(), rel=1e-9, abs=1e-20)
        for _ in range(4):
            # Parameters are positive unless a condition says otherwise, and rates with different names differ.
            values = {name: chance.choice(CHOICES[name[0]]) for name in case.values}
            values = {name: x if name[0] != "r" and x else chance.randint(1, 4095) / 4096 for name, x in values.items()}
            values |= {x.lhs.name: float(x.rhs) for x in conditions if x.is_Equality and x.rhs.is_number}
            with contextlib.suppress(ModelError):
                if holds(conditions, values):
                    assert_gives(formula, result.model.replace(values), measure(**values))
                    compared.append(values)


def assert_gives(formula, built, number):
    """A formula may be 0/0 where two rates are equal, and divides by 0 where the number is infinite."""
    above, below = (value_of(part, built) for part in sympy.fraction(formula))
    if abs(below) > 1e-30:
        assert math.isnan(above) or above / below == pytest.approx(number, rel=1e-9, abs=1e-20), built.parameters
    else:
        assert not abs(above) > 1e-30 or number == math.inf, built.parameters


def quotient(measure, name, value, side, fineness=15):
    """Return a one-sided difference quotient of the third order, or None if the parameter cannot go there."""
    step = side * sympy.Rational(1, 2**fineness)
    try:
        f = [measure(**{name: sympy.Rational(value) + k * step}) for k in range(4)]
    except ModelError:
        return None
    if abs(f[1] - f[0]) > 100 * abs(f[3] - f[1]) + 1e-7 or abs(f[1] - f[0]) > 100 * max(1, abs(f[0])):
        return math.inf
    if abs(f[2] - 2 * f[1] + f[0]) > 0.003 * abs(f[1] - f[0]) + 1e-7 * max(1, abs(f[0])) and fineness < 30:
        return quotient(measure, name, value, side, fineness + 5)
    return (-11 * f[0] + 18 * f[1] - 9 * f[2] + 2 * f[3]) / (6 * float(step))


@pytest.mark.compares(20)
@pytest.mark.parametrize("seeds", BATCHES, ids=str)
def test_derivatives_match_differences_on_each_side(seeds, compared):
    for seed in seeds:
        check_derivatives(seed, compared)


def check_derivatives(seed, compared):
    case, result, chance = solved(seed)
    measure = result["mtsf" if seed % 2 and math.isfinite(result["mtsf"]()) else "availability"]
    solution = solution_of(result.model)
    names = sorted(symbol.name for symbol in solution.measures.dynamic_parameters)
    names = chance.sample(names, min(len(names), 3))
    found = solution.numbers.derivatives.at(solution.measures[measure.name], names, solution.model.values)
    size = max(1, measure())
    for name, entry in found.items():
        is_kink = math.isnan(entry.derivative)
        sides = (entry.left, entry.right) if is_kink else (entry.derivative,) * 2
        for side, slope in zip((-1, 1), sides, strict=True):
            expected = quotient(measure, name, case.values[name], side)
            if expected == math.inf:
                assert math.isinf(slope), (name, side)
            elif expected is not None:
                assert slope == pytest.approx(expected, rel=1e-5, abs=1e-7 * size), (name, side)
                compared.append(name)
        assert not is_kink or None in sides or entry.left != pytest.approx(entry.right, rel=1e-7, abs=1e-10)
