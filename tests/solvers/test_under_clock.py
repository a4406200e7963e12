"""What happens to a level under a clock, against the exponential of its generator and against closed forms."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from derive.solvers.runtime.any_size.levels import _under_clock
from derive.solvers.runtime.any_size.log_integrals import _integral
from derive.solvers.runtime.any_size.passages import _density_law, _erlang_law, _fixed_law, _mixed_law, _staged_law
from derive.solvers.runtime.any_size.wide import _wide_range
from tests.support import close

TOTALS = {
    "falling": [4, 3, 2, 1, 0],
    "equal": [2, 2, 2, 2, 0],
    "nearly equal": [2, 2 + 1e-13, 2 - 1e-9, 2, 2],
    "rising": [1, 2, 3, 4, 0],
    "in no order": [2, 5, 1, 7, 3],
    "far apart": [1e3, 1e-9, 1, 1e-9, 0],
    "one level": [3],
}


def generator(onward, total):
    matrix = mpmath.diag([-mpmath.mpf(x) for x in total])
    for k, rate in enumerate(onward[:-1]):
        matrix[k, k + 1] = rate
    return matrix


def for_a_fixed_time(rates, time):
    """Return exp(Q t) and its integral, which are two blocks of a larger exponential."""
    size = rates.rows
    larger = mpmath.zeros(2 * size)
    larger[:size, :size] = rates
    larger[:size, size:] = mpmath.eye(size)
    whole = mpmath.expm(larger * time)
    return whole[:size, :size], whole[:size, size:]


def for_two_stages(rates, rate):
    times = mpmath.inverse(rate * mpmath.eye(rates.rows) - rates)
    return (rate * times) ** 2, times + rate * times**2


def flat(*matrices):
    return [float(x) for matrix in matrices for x in matrix]


@pytest.mark.parametrize("total", TOTALS.values(), ids=TOTALS)
@mpmath.workdps(60)
def test_the_rates_may_be_in_any_order(total):
    onward = [0.75 * rate for rate in total]
    rates = generator(onward, total)
    stages, fixed = for_two_stages(rates, 3), for_a_fixed_time(rates, 0.5)
    by_density = _density_law(lambda t: np.log(9 * t) - 3 * t, [1])
    laws = [
        (_erlang_law(2, 3), stages),
        (by_density, stages),
        (_fixed_law(0.5), fixed),
        (_staged_law(_fixed_law(0.5), by_density), (fixed[0] * stages[0], fixed[1] + fixed[0] * stages[1])),
        (
            _mixed_law((0.5, _fixed_law(0.5)), (0.5, by_density)),
            [(x + y) / 2 for x, y in zip(fixed, stages, strict=True)],
        ),
    ]
    for law, expected in laws:
        assert _under_clock(law, onward, total).ravel() == pytest.approx(flat(*expected), rel=1e-11, abs=1e-50)


@pytest.mark.parametrize("total", [TOTALS["falling"], TOTALS["in no order"]])
@mpmath.workdps(40)
def test_a_pause_is_a_jump_in_the_time_of_the_clock(total):
    onward = [0.5 * rate for rate in total]
    rates = generator(onward, total)
    recovered, paused = for_a_fixed_time(rates, 0.25)
    in_own_time = rates + 2 * (recovered - mpmath.eye(len(total)))
    for law, (end, running) in (
        (_erlang_law(2, 3), for_two_stages(in_own_time, 3)),
        (_fixed_law(1.5), for_a_fixed_time(in_own_time, 1.5)),
    ):
        found = _under_clock(law, onward, total, (2, _fixed_law(0.25))).ravel()
        assert found == pytest.approx(flat(end, running, 2 * running * paused), rel=1e-11, abs=1e-35)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [1e-9, 0.1, 1e3])
def test_a_thousand_machines_fail_by_the_binomial_law(rate):
    """Under an exponential time of rate 1 they fail by the beta-binomial law, here found from its density."""
    n = 1000
    total = rate * np.arange(n, -1, -1)
    fixed = _under_clock(_fixed_law(0.02), total, total)[0]
    smooth = _under_clock(_density_law(lambda t: -t, [1]), total, total)[0]
    with mpmath.workdps(30):
        left = mpmath.exp(-mpmath.mpf(rate) * 0.02)
        for i, j in [(0, 1), (0, 20), (0, n), (500, 503), (10, 990), (n - 2, n), (n, n)]:
            ways = math.comb(n - i, j - i)
            expected = (
                ways * (1 - left) ** (j - i) * left ** (n - j),
                ways * mpmath.beta(n - j + 1 / rate, j - i + 1) / rate,
            )
            assert [fixed[i, j], smooth[i, j]] == pytest.approx(flat(expected), rel=1e-10, abs=1e-290)


def test_a_density_may_have_a_steep_pole_or_a_heavy_tail():
    steep = _under_clock(_density_law(stats.gamma(0.01).logpdf, [0.01]), [2, 0], [2, 0])
    assert steep[0, 0] == close([3**-0.01, 1 - 3**-0.01])
    heavy = _under_clock(_density_law(stats.lomax(1.5).logpdf, [1]), [2, 0], [2, 0])
    assert heavy[1, 0].sum() == close(2)


def test_a_density_whose_mass_is_not_found_is_refused():
    with pytest.raises(ValueError, match="could not be integrated"):
        _density_law(lambda t: -2 * t, [1])


def test_an_integral_may_be_far_below_the_least_float():
    with _wide_range():
        found = _integral(lambda t: 499 * np.log(t) - 1e6 * t, [1]).ln()
    assert float(found) == pytest.approx(float(mpmath.loggamma(500) - 500 * mpmath.log(10**6)), abs=1e-10, rel=0)
