"""The formulas as numeric programs: right to 1e-10 wherever they are used, and used wherever that is so."""

import random
from fractions import Fraction

import numpy as np
import pytest
import sympy

import derive
from derive.api.model import solution_of
from derive.errors import UndefinedError
from tests.dense import Chain
from tests.soak import batches
from tests.support import close, load, model, module_of, standby
from tests.whole.test_random_derivations import random_moves

RATES = ("lambda", "alpha", "beta")
PROBABILITIES = ("p", "c")
# The speed of each clock.
SPEEDS = {"g": "mu", "h": "nu", "w": "rho"}
LAWS = ("fixed(1/{})", "uniform(1/{0}, 3/{0})", "erlang(2, {})", "exponential({})", "erlang(3, {})")


def model_of(size, moves, laws, values):
    transitions = {}
    for source, target, weight, clock in moves:
        transitions.setdefault(f"S{source} -> S{target}", []).append(f"{weight}*{clock}" if clock else weight)
    return model(
        parameters=values,
        clocks={clock: laws[clock].format(SPEEDS[clock]) for *_, clock in moves if clock},
        states={f"S{k}": "up" if k < size - 2 else "failed" for k in range(size)},
        transitions=transitions,
        measures={"idle": "time(S0)", "calls": "count(S0 -> S1)"},
    )


def usual_values(chance):
    """Return a model's own values. Its failures are up to 100,000 times as slow as its clocks."""
    stiffness = 10 ** chance.uniform(-5, 0)
    rates = {name: stiffness * chance.uniform(0.2, 1) for name in RATES}
    return rates | {name: chance.uniform(0.2, 0.9) for name in (*SPEEDS.values(), *PROBABILITIES)}


def hard_point(chance, values):
    """Return a point with rates from 1e-12 to 1e3, some of them equal, nearly equal or 0."""
    reach = chance.choice([0.3, 1, 2, 4, 15])
    point = dict(values)
    for name in (*RATES, *SPEEDS.values()):
        point[name] = float(np.clip(values[name] * 10 ** chance.uniform(-reach, reach), 1e-12, 1e3))
    first, second = chance.sample([*RATES, *RATES[:2], "mu"], 2)
    match chance.choice(["plain", "plain", "tie", "near tie", "zero", "extreme probability"]):
        case "tie":
            point[first] = point[second]
        case "near tie":
            point[first] = point[second] * (1 + 10 ** chance.uniform(-15, -1))
        case "zero":
            point[chance.choice([*RATES, *PROBABILITIES])] = 0.0
        case "extreme probability":
            small = 10 ** chance.uniform(-17, -1)
            point[chance.choice(PROBABILITIES)] = chance.choice([small, 1 - small])
    return point


def in_fractions(size, moves, point):
    """Return the measures from the Markov chain of the clocks' two stages, in exact arithmetic."""
    exact = {name: Fraction(value) for name, value in point.items()}
    weights = {"1": 1} | exact | {f"(1 - {name})": 1 - exact[name] for name in PROBABILITIES}
    erlangs = {clock: (2, exact[speed]) for clock, speed in SPEEDS.items()}
    chain = Chain(0, [(i, j, weights[weight], clock, ()) for i, j, weight, clock in moves], erlangs)
    shares = chain.long_run()
    return {
        "mtsf": chain.passage([size - 2, size - 1])[1],
        "availability": chain.time(shares, range(size - 2)),
        "unavailability": chain.time(shares, [size - 2, size - 1]),
        "idle": chain.time(shares, [0]),
        "calls": chain.count(shares, (0, 1)),
    }


def in_balls(built, point):
    """Return the measures from the renewal equations in ball arithmetic, which use no formula."""
    solution = solution_of(built)
    exact = {name: sympy.Rational(value) for name, value in point.items()}
    return solution.numbers.digits(solution.measures.questions(), exact, 14)


def is_by_formula(module, measure, point):
    """Tell at which points a module takes a measure from its formula."""
    size = np.size(point[0])
    _, doubtful = module._by_formula(getattr(module, f"_formula_for_{measure}"), point, module._LOWEST, size)
    return ~np.isin(np.arange(size), doubtful)


@pytest.mark.slow
@pytest.mark.compares(500)
@pytest.mark.parametrize("seeds", batches(4, cost=10), ids=str)
@pytest.mark.parametrize("is_erlang", [True, False])
def test_the_fast_path_agrees_with_exact_arithmetic(is_erlang, seeds, compared):
    for seed in seeds:
        chance = random.Random(seed)
        size, moves = random_moves(chance)
        laws = {clock: "erlang(2, {})" if is_erlang else chance.choice(LAWS) for clock in SPEEDS}
        values = usual_values(chance)
        built = model_of(size, moves, laws, values)
        module = module_of(built)
        points = [hard_point(chance, values) for _ in range(60)]
        exact = [in_fractions(size, moves, x) if is_erlang else in_balls(built, x) for x in points]
        columns = [np.array([point[name] for point in points]) for name in values]
        for measure in exact[0]:
            expected = close([float(x[measure]) for x in exact]) 
            function = getattr(module, measure)
            assert [function(*point.values()) for point in points] == expected, (seed, measure)
            assert list(function(*columns)) == expected, (seed, measure)
            if hasattr(module, f"_formula_for_{measure}"):
                compared += list(np.flatnonzero(is_by_formula(module, measure, columns)))
