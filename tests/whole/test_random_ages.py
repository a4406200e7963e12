"""Random diagrams with pauses, restarts, several ages and a random start, against stages and against simulation."""

import math
import random
from itertools import product

import pytest

import derive
from benchmarks.sheets import erlang, read
from derive.errors import MismatchError, NoClosedFormError
from tests.sheets import as_data
from tests.soak import batches, how_many
from tests.stage_solver import StageSolver
from tests.support import model

# Two clocks at once cost much more than one.
CASES = [*product(range(how_many(8, cost=10)), [1]), *product(range(how_many(3, cost=10)), [2])]
SIMULATED = [*product(range(how_many(4, cost=10)), [1]), *product(range(1, how_many(3, cost=40)), [2])]
SIMULATED.append(pytest.param(0, 2, marks=pytest.mark.soak))
OTHER_LAWS = (
    *("fixed({a})", "fixed({a})", "uniform({a}, {a} + 1.3)", "uniform(0, 2*{a})", "weibull(2.5, {a})"),
    *("weibull(0.8, {a})", "lognormal(0, 0.6)", "mixture(0.4, fixed({a}), 0.6, gamma(1.5, 2))"),
)


def random_diagram(seed, at_once):
    """At most so many clocks run in a state. Others may be paused there."""
    draw = random.Random(seed)
    size, names = draw.randint(3, 5), ["g", "h", "k"][: 2 if at_once > 1 else draw.randint(1, 3)]
    moves, paused = [], {name: [] for name in names}
    for state in range(size):
        running = draw.sample(names, draw.choice([0, 1, *[at_once] * 3]))
        for name in (x for x in names if x not in running and draw.random() < 0.6):
            paused[name].append(state)
        labels = [(weight, name) for name in running for weight in draw.choice([[1], [1], [0.25, 0.75]])]
        labels += [(draw.choice([0.2, 0.5, 1.5]), None) for _ in range(draw.randint(0 if running else 1, 2))]
        for k, (weight, name) in enumerate(draw.sample(labels, len(labels))):
            target = (state + 1) % size if k == 0 and draw.random() < 0.9 else draw.randrange(size)
            moves.append((state, target, weight, name, [x for x in names if draw.random() < 0.08]))
    return {
        "statuses": ["up", *(draw.choice(["up", "up", "down"]) for _ in range(size - 2)), "failed"],
        "initial": draw.choice([{0: 1}, {0: 1}, {0: 0.5, draw.randrange(1, size): 0.5}]),
        "clocks": {name: (draw.randint(2, 3), draw.choice([1, 2, 5]), paused[name]) for name in names},
        "moves": moves,
    }


def built(diagram, law):
    transitions = {}
    for source, target, weight, clock, restart in diagram["moves"]:
        label = f"{weight}*{clock}" if clock else str(weight)
        transitions.setdefault(f"S{source} -> S{target}", []).append({"on": label, "restart": restart})
    return model(
        initial={f"S{state}": chance for state, chance in diagram["initial"].items()},
        clocks={
            x: {"law": law(n, r), "paused_in": [f"S{k}" for k in own]} for x, (n, r, own) in diagram["clocks"].items()
        },
        states={f"S{k}": status for k, status in enumerate(diagram["statuses"])},
        transitions=transitions,
        measures={"ends": "count(g)", "ever": "probability_of(failed)", "spread": "variance_time_to(failed)"},
    )


def as_density(stages, rate):
    """derive does not see the stages of this law, and so must use its general methods."""
    return f"density({rate}^{stages}*t^{stages - 1}*exp(-{rate}*t)/{math.factorial(stages - 1)})"


def check(found, errors, expected, rel, floor=0):
    """A value with an estimated error is within that, and the estimate within the promise."""
    for name, value in expected.items():
        if name in errors and math.isfinite(value):
            assert abs(found[name] - value) <= errors[name] + 1e-13, name
            assert errors[name] <= rel * max(abs(value), floor) * 2, name
        else:
            assert found[name] == pytest.approx(value, rel=1e-8, abs=1e-7 * floor + 1e-13), name


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "at_once"), CASES)
@pytest.mark.one_in(3)
def test_erlang_laws_agree_with_their_stages(seed, at_once):
    diagram = random_diagram(seed, at_once)
    solver, time = StageSolver(diagram), 2.5
    up, ends = solver.statuses == "up", solver.rates_of("g")

    def measures(shares):
        return {"availability": shares[up].sum(), "unavailability": shares[~up].sum(), "ends": shares @ ends}

    expected = measures(solver.long_run()) | dict(zip(("ever", "mtsf", "spread"), solver.passage(), strict=True))
    for law in (as_density, "erlang({}, {})".format):
        result = derive.solve(built(diagram, law))
        check(result(), result.errors(), expected, 1e-6)
        at = measures(solver.at(time)) | {"reliability": solver.reliability(time)}
        check(result.at(time), result.errors(at=time), at, 1e-4, floor=1)
        check(result.until(time), result.errors(until=time), measures(solver.until(time)), 1e-4, floor=time)


def check_formulas(seed, compared):
    diagram = random_diagram(seed, 1)
    result, solver = derive.solve(built(diagram, lambda n, rate: f"gamma({n}.5, {rate})")), StageSolver(diagram)
    shares = solver.long_run()
    expected = {
        "mtsf": solver.passage()[1],
        "availability": shares[solver.statuses == "up"].sum(),
        "ends": shares @ solver.rates_of("g"),
    }
    transforms = {clock: erlang(stages, rate) for clock, (stages, rate, _) in diagram["clocks"].items()}
    for name, value in expected.items():
        try:
            sheet = as_data(result.formulas(name))
        except NoClosedFormError as error:
            assert not isinstance(error, MismatchError)
            assert name in result.errors()
            continue
        if sheet["measures"][name] == "inf":
            assert value == math.inf, name
        elif "integral" not in str(sheet):
            assert read(sheet, {}, transforms)[name] == pytest.approx(value, rel=1e-9, abs=1e-13), name
            compared.append(name)


@pytest.mark.slow
@pytest.mark.compares(20)
@pytest.mark.filterwarnings("error::derive.DeriveWarning")
@pytest.mark.parametrize("seeds", batches(12, cost=10), ids=str)
def test_formulas_with_pauses_agree_with_stages(seeds, compared):
    """They are derived with gamma laws that have no stages, and read with the laws that the separate solver has."""
    for seed in seeds:
        check_formulas(seed, compared)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "at_once"), SIMULATED)
@pytest.mark.one_in(2)
def test_other_laws_agree_with_simulation(seed, at_once):
    draw = random.Random(seed)
    times = iter(draw.sample([0.71, 1.13, 1.97, 2.59], 3))
    system = built(random_diagram(seed, at_once), lambda *_: draw.choice(OTHER_LAWS).format(a=next(times)))
    result, compared = derive.solve(system), 0
    for values, when in ((result(), {}), (result.at(3.3), {"at": 3.3}), (result.until(3.3), {"until": 3.3})):
        for name, estimate in derive.simulate(system, seed=seed, confidence=1 - 1e-5, **when).items():
            if not estimate.note:
                compared += 1
                assert estimate.low - 1e-5 <= values[name] <= estimate.high + 1e-5, (name, when)
    assert compared
