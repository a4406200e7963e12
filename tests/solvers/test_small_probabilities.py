"""Probabilities at a time, relative to their own size."""

import math
import random
import re
from itertools import product

import mpmath
import numpy as np
import pytest
from flint import arb, arb_mat, ctx
from scipy.integrate import quad
from scipy.stats import gamma, lognorm, uniform, weibull_min

import derive
from tests.soak import how_many
from tests.support import ROOT, close, edge, json_of, model, module_of, one_unit, only_sparse, standby

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.slow
def test_just_after_a_test(run):
    times, expected = [43800, 43801, 43810], [6.7686118e-10, 4.6606742e-10, 1.6633111e-11]
    assert derive.solve(edge("after_a_test"))["unavailability"].at(times) == close(expected, 1e-7)
    assert module_of(edge("after_a_test")).unavailability_at(times) == close(expected, 1e-7)
    assert "unavailability  1.6633111e-11\n" in run("eval", ROOT / "tests/edges/after_a_test.toml", "--at", 43810)[1]


@pytest.mark.slow
def test_the_loss_of_an_array_of_disks(run):
    """Two of the other disks must fail within a rebuild, at the rate 6λ·5λ·4λ·2²/2 from the second hour or so."""
    found = json_of(run, "eval", ROOT / "tests/edges/raid6.toml", "--at", 26280)
    assert found["unreliability"] == close(240e-18 * 26280, 1e-4)
    assert 1 - found["reliability"] == close(6.307e-12, 1e-4)
    assert module_of(edge("raid6")).unreliability(26280) == close(found["unreliability"], 1e-6)


def test_outages_on_a_schedule_that_pauses():
    assert derive.solve(edge("four_outages")).until(300)["unavailability"] == close(40)


class Channels:
    """Like channels that fail hidden from both tests, hidden from the partial one, or openly. One crew repairs."""

    def __init__(self, seed):
        chance = random.Random(seed)
        self.count, self.stages = chance.choice([1, 2, 2, 3]), chance.choice([1, 2, 3])
        self.rates = [float(f"{10 ** chance.uniform(-9, -4):.2g}") for _ in range(3)]
        self.pace = float(f"{10 ** chance.uniform(-1.5, 2):.2g}")
        self.interval, self.ratio = chance.choice([168, 730, 2190]), chance.choice([1, 2, 3])
        self.tests = chance.randrange(6, 40) if self.stages > 1 else chance.randrange(10, 3000)
        self.offsets = [0, *(10 ** chance.uniform(-3, 1.5) / self.pace for _ in range(2)), self.interval - 1]
        self.offsets = [min(offset, self.interval / 2) if k < 3 else offset for k, offset in enumerate(self.offsets)]

    def model(self):
        """A density is not known to have stages, so the repair is followed by its age."""
        k, mu = self.stages, self.pace
        repair = f"density({mu}^{k}*t^{k - 1}*exp(-{mu}*t)/{math.factorial(k - 1)})" if k > 1 else f"exponential({mu})"
        kinds, good = ("deep", "hidden", "known"), f"({self.count} - deep - hidden - known)"
        events = [{"on": f"{good}*{x}", "then": f"{y} = {y} + 1"} for x, y in zip(self.rates, kinds, strict=True)]
        return model(
            clocks={"partial": f"fixed({self.interval})", "full": f"fixed({self.ratio * self.interval})", "g": repair},
            variables=dict.fromkeys(kinds, 0),
            status={"failed": f"{good} == 0"},
            events=[
                *events,
                {"when": "known > 0", "on": "g", "then": "known = known - 1"},
                {"on": "partial", "then": "known = known + hidden, hidden = 0"},
                {"on": "full", "then": "known = known + hidden + deep, hidden = 0, deep = 0"},
            ],
        )

    def chances_of_failure(self, is_absorbing):
        """Follow the chain of the repair's stages in ball arithmetic."""
        states = product(*[range(self.count + 1)] * 3, range(self.stages))
        states = [x for x in states if sum(x[:3]) <= self.count and (x[2] or not x[3])]
        size, place = len(states), states.index
        rates, partial, full = (arb_mat(size, size) for _ in range(3))
        for i, (deep, hidden, known, stage) in enumerate(states):
            good, moves = self.count - deep - hidden - known, []
            if is_absorbing and not good:
                partial[i, i] = full[i, i] = 1
                continue
            partial[i, place((deep, 0, known + hidden, stage))] = full[
                i, place((0, 0, known + hidden + deep, stage))
            ] = 1
            if good:
                later = (deep + 1, hidden, known), (deep, hidden + 1, known), (deep, hidden, known + 1)
                moves += [((*x, stage), good * arb(rate)) for x, rate in zip(later, self.rates, strict=True)]
            if known:
                moves.append(((deep, hidden, known - (stage + 1) // self.stages, (stage + 1) % self.stages), self.pace))
            for target, rate in moves:
                rates[i, place(target)] += rate
                rates[i, i] -= rate
        between = (rates * self.interval).exp()
        cycle = (between * partial) ** (self.ratio - 1) * between * full
        start = cycle ** (self.tests // self.ratio) * (between * partial) ** (self.tests % self.ratio)
        ends = [start * (rates * arb(time - self.tests * self.interval)).exp() for time in self.times()]
        return [float(sum(end[0, k] for k, x in enumerate(states) if sum(x[:3]) == self.count)) for end in ends]

    def times(self):
        return [self.tests * self.interval + float(offset) for offset in self.offsets]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(how_many(3, cost=10)))
def test_stiff_systems_with_periodic_tests_at_late_times(seed, monkeypatch):
    monkeypatch.setattr(ctx, "prec", 400)
    system = Channels(seed)
    found = derive.solve(system.model()).at(system.times())
    assert found["unavailability"] == close(system.chances_of_failure(is_absorbing=False), 1e-6)
    assert found["unreliability"] == close(system.chances_of_failure(is_absorbing=True), 1e-6)


REPAIRS = {
    "fixed(8)": None,
    "uniform(4, 12)": uniform(4, 8),
    "weibull(2, 8)": weibull_min(2, scale=8),
    "gamma(0.6, 0.5)": gamma(0.6, scale=2),
    "lognormal(1, 0.4)": lognorm(0.4, scale=math.e),
}


@pytest.mark.parametrize("law", [pytest.param(x, marks=[pytest.mark.slow] * (x != "fixed(8)")) for x in REPAIRS])
def test_a_hidden_failure_with_any_law_of_repair(law):
    """A repair begins only at a test, and is over long before the next."""
    rate, interval, tests, repair = 1e-9, 730, 12, REPAIRS[law]

    def failed_again(time):
        if not repair:
            return -math.expm1(-rate * max(0, time - 8))
        points = [x for x in (1, 4, 12, 40) if x < time] or None
        return quad(lambda u: repair.cdf(u) * rate * math.exp(-rate * (time - u)), 0, time, points=points, epsabs=0)[0]

    def unavailability(found, time):
        unfinished = repair.sf(time) if repair else time < 8
        return found * (unfinished + failed_again(time)) - (1 - found) * math.expm1(-rate * time)

    chance = 0
    for _ in range(tests):
        chance = unavailability(chance, interval)
    built = model(
        clocks={"test": f"fixed({interval})", "g": law},
        states={"U": "up", "H": "failed", "R": "failed"},
        transitions={"U -> H": str(rate), "U -> U": "test", "H -> R": "test", "R -> R": "test", "R -> U": "g"},
    )
    offsets = np.array([0, 1e-3, 5, 8, 11, 30, 700])
    expected = [unavailability(chance, offset) for offset in offsets]
    assert derive.solve(built)["unavailability"].at(tests * interval + offsets) == close(expected, 1e-6)


@pytest.mark.parametrize("time", [1e-3, 0.5, 30])
def test_both_ends_of_a_life(time):
    built = model(clocks={"f": "weibull(2, 4)"}, states={"a": "up", "b": "failed"}, transitions={"a -> b": "f"})
    found, exposure = derive.solve(built).at(time), (time / 4) ** 2
    assert [found["reliability"], found["unreliability"]] == close([math.exp(-exposure), -math.expm1(-exposure)], 1e-6)


def test_a_rare_failure_before_a_certain_one():
    built = model(
        clocks={"f": "fixed(100)", "g": "weibull(2, 1000)"},
        states={"a": "up", "b": "failed"},
        transitions={"a -> b": "f + 1e-14", "b -> a": "g"},
    )
    assert derive.solve(built).at(99)["unreliability"] == close(99e-14, 1e-6)


@pytest.mark.parametrize("time", [1e-3, 5, 1e5])
def test_the_unreliability_of_a_standby_pair(time):
    with mpmath.workdps(60):
        rate = mpmath.mpf("1e-9")

        def transform(s):
            repaired = (2 / (2 + s + rate)) ** 2.5
            return (rate / (s + rate)) ** 2 * (1 - repaired) / (1 - rate / (s + rate) * repaired) / s

        expected = float(mpmath.invertlaplace(transform, time, method="talbot"))
    assert derive.solve(standby("gamma(2.5, 2)", **{"lambda": 1e-9})).at(time)["unreliability"] == close(expected, 1e-6)


@pytest.mark.parametrize("size", [3, 200])
def test_the_unreliability_of_a_chain_that_may_start_failed(size, monkeypatch):
    only_sparse(monkeypatch)
    built = model(
        initial={"S0": "1 - 1e-30", f"S{size}": "1e-30"},
        states={f"S{k}": "up" if k < size else "failed" for k in range(size + 1)},
        transitions={f"S{k} -> S{k + 1}": 1 for k in range(size)},
    )
    times = np.array([0, 1e-9, 0.4]) * size
    assert derive.solve(built).at(times)["unreliability"] == close(gamma(size).cdf(times) + 1e-30)


def test_a_late_tail_that_only_inversion_reaches_keeps_its_known_digits():
    built = model(clocks={"g": "gamma(2.5, 1)"}, states={"a": "up", "b": "failed"}, kernel={"a -> b": "g.pdf(t)"})
    result = derive.solve(built)
    assert result["availability"].at(8) == close(gamma(2.5).sf(8), 1e-6)
    with pytest.warns(RuntimeWarning, match="at t = 24 may be off by") as warned:
        found = result["availability"].at(24)
    error = float(re.search(r"off by (\S+),", str(warned[0].message))[1])
    assert abs(found - gamma(2.5).sf(24)) < error < found
    assert found == round(found, -math.floor(math.log10(error)))
    with pytest.warns(RuntimeWarning, match="given as 0"):
        assert result["availability"].at(60) == 0


@pytest.mark.slow
def test_a_small_value_from_the_densities_of_ages():
    """Two ages are unknown at once. No repair can end by t = 1, so both units have just to fail."""
    built = model(
        clocks={"g": "uniform(4, 5)", "h": "uniform(4, 6)"},
        states={"UU": "up", "DU": "up", "UD": "up", "DD": "failed"},
        transitions={"UU -> DU": "1e-6", "UU -> UD": "2e-6", "DU -> DD": "2e-6", "UD -> DD": "1e-6"}
        | {"DU -> UU": "g", "DD -> UD": "g", "UD -> UU": "h", "DD -> DU": "h"},
    )
    result = derive.solve(built)
    found, error = result["unavailability"].at(1), result.errors(at=1)["unavailability"]
    assert abs(found - math.expm1(-1e-6) * math.expm1(-2e-6)) <= error <= 1e-6 * found


@pytest.mark.parametrize("own", ["measure", "parameter"])
def test_a_users_own_unreliability_keeps_its_meaning(own):
    built = one_unit("exponential(1)", measures={"unreliability": "2*unavailability"})
    if own == "parameter":
        built = standby("exponential(1)", "unreliability", "unreliability", unreliability=1)
    assert derive.solve(built).at(50).get("unreliability") == (close(1) if own == "measure" else None)


def test_the_unreliability_in_a_sweep_and_a_simulation():
    built = one_unit("fixed(1)", 0.5)
    assert derive.sweep(built, {"t": [1, 2]}, ["unreliability"]).values["unreliability"] == close(
        [-math.expm1(-0.5), -math.expm1(-1)], 1e-6
    )
    assert "unreliability" not in derive.sweep(built, {"t": [1]}).columns
    estimate = derive.simulate(built, at=2, runs=2000, confidence=0.999)["unreliability"]
    assert estimate.low < -math.expm1(-1) < estimate.high


@pytest.mark.slow
def test_staggered_channels_with_a_crew_each():
    """Both repairs could run at once, but hardly ever do. The channels are independent, so their chances multiply."""

    def system(names):
        events = [{"when": "begun == 0", "on": "offset", "then": "begun = 1"}]
        for x in names:
            events += [
                {"when": f"{x} == 0", "on": "1e-7", "then": f"{x} = 1"},
                {"when": f"begun == 1 or {int(x == 'a')} == 1", "on": f"test_{x}", "then": f"{x} = min(2*{x}, 2)"},
                {"when": f"{x} == 2", "on": f"repair_{x}", "then": f"{x} = 0"},
            ]
        laws = {"test": "fixed(730)", "repair": "weibull(2, 8)"}
        return model(
            clocks={"offset": "fixed(365)"} | {f"{kind}_{x}": law for kind, law in laws.items() for x in names},
            variables=dict.fromkeys(["begun", *names], 0),
            status={"failed": " and ".join(f"{x} > 0" for x in names)},
            events=events,
        )

    times = 730 * 6 + np.array([1, 25, 400])
    first, second, both = (derive.solve(system(x))["unavailability"].at(times) for x in ("a", "b", "ab"))
    assert both == close(first * second, 1e-6)


def test_a_time_within_rounding_of_a_test_does_not_disturb_the_others():
    built = model(
        clocks={"test": "fixed(100)", "f": "weibull(2, 1e5)"},
        states={"U": "up", "H": "failed", "R": "failed"},
        transitions={"U -> H": "f", "U -> U": {"on": "test", "restart": "f"}, "H -> R": "test", "R -> U": "f"}
        | {"R -> R": "test"},
    )
    times = np.array([100 - 5e-11, 100.5])
    assert derive.solve(built)["unavailability"].at(times) == close([1e-6, 1e-6 + 2.5e-11], 1e-6)


def test_a_very_long_fixed_time_does_not_blur_short_ones():
    built = model(
        clocks={"never": "fixed(1e10)", "g": "fixed(8)", "h": "fixed(8.001)"},
        states={"U": "up", "D": "failed", "X": "failed"},
        transitions={"U -> D": "g", "D -> U": "h", "U -> X": "never"},
    )
    assert derive.solve(built)["unavailability"].at([16.0005, 16.0015]) == close([1, 0])
