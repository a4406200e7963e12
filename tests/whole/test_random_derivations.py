"""The formulas of random diagrams: their values, their special cases, their rounding and the kinds of their parts."""

import random
from fractions import Fraction

import pytest

import derive
from benchmarks.robustness import Point, magnification, missed_limits
from tests.dense import Chain
from tests.sheets import as_data
from tests.soak import batches
from tests.support import close, model

pytestmark = pytest.mark.slow
PROBABILITIES = {"p": Fraction(7, 10), "c": Fraction(2, 5)}
RATES = {"lambda": Fraction(3, 10), "alpha": Fraction(1, 2), "beta": Fraction(6, 5)}
MEANS = {"g": Fraction(1), "h": Fraction(3, 5), "w": Fraction(7, 5)}


def random_moves(chance):
    """Return a ring of states with chords, as (source, target, weight, clock). A state has at most one clock."""
    size = chance.randint(4, 9)
    moves = []
    for state in range(size):
        onward = (state + 1) % size
        others = [x for x in range(size) if x not in (state, onward)]
        clock = chance.choice([*MEANS, None]) if state else None
        if clock:
            p = chance.choice([*PROBABILITIES, None])
            ends = [(0, p), (chance.randrange(1, size), f"(1 - {p})")] if p else [(chance.randrange(state), "1")]
            moves += [(state, target, weight, clock) for target, weight in ends]
        if onward or not clock:
            moves.append((state, onward, chance.choice(list(RATES)), None))
        if not clock and chance.random() < 0.6:
            moves.append((state, chance.choice(others), chance.choice(list(RATES)), None))
    return size, moves


def has_divided_differences(moves):
    """Tell whether a clock runs on into a state with another rate, which gives the kernel (g*(a) - g*(b))/(b - a)."""
    clocks = {source: clock for source, _, _, clock in moves if clock}
    rates = {source: weight for source, _, weight, clock in moves if not clock}
    onward = [(i, j) for i, j, _, clock in moves if not clock and i in clocks and clocks[i] == clocks.get(j)]
    return any(rates[i] != rates.get(j, rates[i]) for i, j in onward)


def model_of(size, moves):
    transitions = {}
    for source, target, weight, clock in moves:
        transitions.setdefault(f"S{source} -> S{target}", []).append(f"{weight}*{clock}" if clock else weight)
    clocks = sorted({clock for *_, clock in moves if clock})
    labels = " ".join(weight for _, _, weight, _ in moves).replace("(", " ").replace(")", " ").split()
    return model(
        parameters={name: x for name, x in (PROBABILITIES | RATES).items() if name in labels},
        clocks=dict.fromkeys(clocks, "general"),
        states={f"S{k}": "up" if k < size - 2 else "failed" for k in range(size)},
        transitions=transitions,
        measures={"idle": "time(S0)", "calls": "count(S0 -> S1)"},
    )


def by_stages(size, moves):
    """Return the measures at the test's point, from the Markov chain of the clocks' two stages."""
    weights = {"1": 1} | PROBABILITIES | RATES | {f"(1 - {name})": 1 - x for name, x in PROBABILITIES.items()}
    erlangs = {clock: (2, 2 / mean) for clock, mean in MEANS.items()}
    chain = Chain(0, [(i, j, weights[weight], clock, ()) for i, j, weight, clock in moves], erlangs)
    shares = chain.long_run()
    return {
        "mtsf": chain.passage([size - 2, size - 1])[1],
        "availability": chain.time(shares, range(size - 2)),
        "idle": chain.time(shares, [0]),
        "calls": chain.count(shares, (0, 1)),
    }


# With 70 a cycle never ends at c = 0. With 85 no line uses the probability that sets the scale of the totals.
@pytest.mark.parametrize("seeds", [*batches(5, cost=10), (70, 85)], ids=str)
def test_a_derivation_holds_in_special_cases_and_bears_rounding(seeds):
    for seed in seeds:
        size, moves = random_moves(random.Random(seed))
        built, expected = model_of(size, moves), by_stages(size, moves)
        sheet = as_data(derive.solve(built).formulas(*expected))
        clocks = {clock for *_, clock in moves if clock}
        point = Point(PROBABILITIES | RATES, {name: x for name, x in MEANS.items() if name in clocks})
        assert point.measures(sheet) == close(expected), seed
        assert sheet["meanings"].keys() == sheet["parts"].keys(), seed

        missed = missed_limits(sheet, point, [name for name in PROBABILITIES if name in built.parameters])
        assert not any(missed.values()), (seed, missed)
        # With the parts rounded to four digits, a result is then right to 1 part in 100. Differences in the kernel
        # cancel in any form, by hand too.
        assert has_divided_differences(moves) or magnification(sheet, point) <= 20, seed

        values = point.measures({"parts": {}, "measures": sheet["parts"]})
        assert all(0 < x <= 1 for name, x in values.items() if name.startswith("x")), seed
