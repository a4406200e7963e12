"""A separate solver for n machines with one repairer: inclusion and exclusion on the transform, in many digits."""

import mpmath

from benchmarks import families
from tests.support import model


def _with_error_function(x):
    return mpmath.sqrt(mpmath.pi) * mpmath.exp(x**2) * mpmath.erfc(x)


# The transform of each law, and its mean, for a scale of 1.
LAWS = {
    "fixed(R)": (lambda x: mpmath.exp(-x), lambda: 1),
    "uniform(R/2, 2*R)": (lambda x: (mpmath.exp(-x / 2) - mpmath.exp(-2 * x)) / (1.5 * x), lambda: 1.25),
    "gamma(0.5, 1/R)": (lambda x: (1 + x) ** -0.5, lambda: 0.5),
    "gamma(200.5, 256/R)": (lambda x: (1 + x / 256) ** -200.5, lambda: 200.5 / 256),
    "weibull(2, R)": (lambda x: 1 - x / 2 * _with_error_function(x / 2), lambda: mpmath.sqrt(mpmath.pi) / 2),
    "weibull(0.5, R)": (lambda x: _with_error_function(x**-0.5 / 2) * x**-0.5 / 2, lambda: 2),
    "inverse_gaussian(R, 2*R)": (lambda x: mpmath.exp(2 - 2 * mpmath.sqrt(1 + x)), lambda: 1),
}


def shop(n, law, rate, scale=1):
    keys = families.machines(n) | {"parameters": {"lambda": rate, "R": scale}, "clocks": {"g": law}}
    return model(**keys, measures={"idle": "time(S0)", "half": f"time(S{n // 2})", "repairs": "count(g)"})


def _by_working(values):
    """From the integrals of exp(-k rate t), return those of the chance that j of i machines still work."""
    rows = [values]
    for _ in values[1:]:
        rows.append([a - b for a, b in zip(rows[-1], rows[-1][1:], strict=False)])
    return [[mpmath.binomial(i, j) * rows[i - j][j] for j in range(i + 1)] for i in range(len(values))]


def exact_shop(n, law, rate, scale=1, digits=600, kind=float):
    """The measures of `shop`. Periods are named by the machines that work when a repair starts."""
    with mpmath.workdps(digits):
        (transform, mean), rate, scale = LAWS[law], mpmath.mpf(rate), mpmath.mpf(scale)
        values = [mpmath.mpf(1), *(transform(k * rate * scale) for k in range(1, n))]
        ends = _by_working(values)
        stays = _by_working([scale * mean(), *((1 - values[k]) / (k * rate) for k in range(1, n))])
        # From i, the only way up is to i + 1, so flows across each cut give the visits.
        visits, into = {n - 1: mpmath.mpf(1)}, ends[n - 1][:]
        for i in range(n - 2, 0, -1):
            visits[i] = mpmath.fsum(into[:i]) / ends[i][i]
            into = [a + visits[i] * b for a, b in zip(into, ends[i], strict=False)]
        times = [mpmath.fsum(x * stays[i][j] for i, x in visits.items() if j <= i) for j in range(n)]
        idle = ends[n - 1][n - 1] / (n * rate)
        total = idle + mpmath.fsum(times)
        # The time to failure from i is a[i] + b[i] times that from 1, and n is one failure away from n - 1.
        a, b = [0, 0], [0, 1]
        for i in range(1, n):
            a.append((a[i] - mpmath.fsum(stays[i][1:]) - mpmath.fdot(ends[i][1:i], a[2 : i + 1])) / ends[i][i])
            b.append((b[i] - mpmath.fdot(ends[i][1:i], b[2 : i + 1])) / ends[i][i])
        first = (1 / (n * rate) + a[n - 1] - a[n]) / (b[n] - b[n - 1])
        found = {"mtsf": a[n] + b[n] * first, "unavailability": times[0] / total, "idle": idle / total}
        found |= {"half": times[n - n // 2] / total, "repairs": mpmath.fsum(visits.values()) / total}
        return {name: kind(x) for name, x in found.items()}
