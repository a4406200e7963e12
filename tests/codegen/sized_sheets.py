"""Sheets for any size that are written by hand, each with its model and with values from a separate method."""

import mpmath
import sympy

from derive.algebra.atoms import ALL_TIME, Cdf, Moment, Part, Survival, Transform, t
from derive.algebra.indexed import Binomial, Factorial, Index, Indexed, Product, Sum, SurvivalTransform, UnderClock
from derive.algebra.validity import ValidityCondition, at_most
from derive.api.model import solution_of
from derive.model.state_expressions import SymbolicOperation, compared
from derive.printing.parts import Meaning
from derive.solvers.symbolic.sheets import Sheet
from tests.support import model

n, R, rate, mu, eta, cost = sympy.symbols("n R lambda mu eta cost")
i, j, k = map(Index, "ijk")
ZERO, ONE = sympy.S.Zero, sympy.S.One
PARAMETERS = {"lambda": 0.1, "mu": 0.7, "eta": 0.3, "cost": -2}


def indexed(letter):
    return lambda *indices: Indexed(Part.called(letter), *indices)


a, c, x, G, X = map(indexed, "acxGX")


def solution(law="exponential(1)"):
    """Only the names and the laws of this model matter."""
    built = model(
        sizes={"n": 4, "R": 2},
        parameters=PARAMETERS,
        clocks={"g": law},
        states={"up": "up", "down": "failed"},
        transitions={"up -> down": "lambda", "down -> up": "g"},
    )
    return solution_of(built)


def sheet(parts, results, ranges, sizes=("n",), level="particular"):
    results = {sympy.Symbol(name): value for name, value in results.items()}
    return Sheet(
        parts,
        results,
        meanings={Part.called("x"): Meaning("the weight of level {}", (k,))},
        validity_conditions=dict.fromkeys(results, (ValidityCondition((at_most(sympy.Integer(2), n),)),)),
        sizes=sizes,
        ranges={Part.called(letter): limits for letter, limits in ranges.items()},
    ).at_level(level)


def crews():
    """n machines and R repairers, with growing sums and products."""
    parts = {
        a(k): (n - k) * rate,
        x(k): Product(a(i - 1) / (SymbolicOperation("min", i, R) * mu), i, 1, k),
        X(k): Sum(x(i), i, 0, k),
    }
    results = {
        "mtsf": Sum(X(k) / (a(k) * x(k)), k, 0, n - 1),
        "unavailability": x(n) / X(n),
        "profit": Sum((cost * k + compared(k, "<", n) / (n - k)) * x(k), k, 0, n) / Sum(x(k), k, 0, n),
    }
    return sheet(parts, results, {"a": [(ZERO, n - 1)], "x": [(ZERO, n)], "X": [(ZERO, n)]}, ("n", "R"))


@mpmath.workdps(40)
def of_crews(rate, n, R):
    rate, repair = mpmath.mpf(rate), mpmath.mpf(PARAMETERS["mu"])
    weights, steps = [mpmath.mpf(1)], [0]
    for k in range(n):
        steps.append((1 + min(k, R) * repair * steps[-1]) / ((n - k) * rate))
        weights.append(weights[-1] * (n - k) * rate / (min(k + 1, R) * repair))
    reward = sum(
        x * (PARAMETERS["cost"] * k + (mpmath.mpf(1) / (n - k) if k < n else 0)) for k, x in enumerate(weights)
    )
    return [float(x) for x in (sum(steps), weights[n] / sum(weights), reward / sum(weights))]


def takacs(level="particular"):
    """Takács's formula for n machines and one repairer."""
    odds = i * rate * SurvivalTransform("g", i * rate) / Transform("g", 0, i * rate)
    total = Part.called("B")
    parts = {x(k): Product(odds, i, 1, k), total: Sum(Binomial(n - 1, k) * x(k), k, 0, n - 1)}
    load = n * rate * Moment("g", 1) * total
    results = {"idle": 1 / (1 + load), "working": n * total / (1 + load)}
    return sheet(parts, results, {"x": [(ZERO, n - 1)]}, level=level)


def machines(pauses=(), step=1):
    """The same system by the balance of its levels after each repair. With the step -1, the level counts downwards."""

    def under(kind):
        if step == 1:
            return UnderClock("g", kind, (k, (n - k) * rate, (n - k) * rate), (ONE, n, ONE), pauses, i, j)
        return UnderClock("g", kind, (k, k * rate, k * rate), (ZERO, n - 1, -ONE), pauses, i, j)

    e, r, p = map(indexed, "erp")
    ranges = [(ONE, j), (ONE, n)] if step == 1 else [(j, n - 1), (ZERO, n - 1)]

    def at(part, first, last):
        return part(first, last) if step == 1 else part(n - first, n - last)

    parts = {
        e(i, j): under("end"),
        r(i, j): under("running"),
        p(i, j): under("paused 0") if pauses else ZERO,
        c(i, n): at(e, i, n),
        c(i, k): c(i, k + 1) + at(e, i, k),
        x(1): ONE,
        x(k): Sum(x(i) * c(i, k + 1), i, 1, k - 1) / at(e, k, k),
        X(k): Sum(x(i) * (at(r, i, k) + at(p, i, k)), i, 1, SymbolicOperation("min", k, n - 1)),
    }
    rest = at(e, 1, 1) / (n * rate)
    whole = rest + Sum(X(k), k, 1, n)
    results = {"idle": rest / whole, "working": (n * rest + Sum((n - k) * X(k), k, 1, n)) / whole}
    others = {"c": [(ONE, k - 1), (2 * ONE, n)], "x": [(ONE, n - 1)], "X": [(ONE, n)]}
    return sheet(parts, results, {**dict.fromkeys("erp", ranges), **others})


@mpmath.workdps(60)
def of_machines(transform, mean, rate, n):
    rate = mpmath.mpf(rate)
    term = total = mpmath.mpf(1)
    for k in range(1, n):
        term *= (1 / transform(k * rate) - 1) * (n - k) / k
        total += term
    idle = 1 / (1 + n * rate * mean * total)
    return [float(idle), float(n * total * idle)]


def voting(level="particular"):
    """The mean time until fewer than R of n units are left."""
    survival = Sum(Binomial(n, k) * Survival("g", t) ** k * Cdf("g", t) ** (n - k), k, R, n)
    return sheet({}, {"mtsf": sympy.Integral(survival, ALL_TIME)}, {}, ("n", "R"), level)


def tangled():
    """Parts that depend on each other downwards, with special cases, unlike ranges and other letters for the index."""
    parts = {
        c(i, n): rate * i,
        c(i, i): G(i + 1) + 2,
        c(0, k): Factorial(k),
        c(i, k): compared(i + 1, "<", k) * c(i, k + 1) * G(k + 1) / (k - i - 1) + mu,
        G(n): ONE,
        G(R): 1 / (1 + G(R + 1)),
        G(j): 1 / (1 + Sum(c(k, j), k, 0, j) + Sum(G(k), k, j + 1, n)),
        X(0): ONE,
        X(k): rate * Sum(G(i), i, k, n) + Product(c(i, i), i, 1, SymbolicOperation("floor", k / 2)),
    }
    results = {"total": Sum(X(k) * compared(SymbolicOperation("mod", k, 2), "==", 0), k, 0, n) + Sum(c(1, k), k, 1, n)}
    return sheet(parts, results, {"c": [(ZERO, k), (ONE, n)], "G": [(ONE, n)], "X": [(ZERO, n)]}, ("n", "R"))


def of_tangled(rate, n, R):
    """The definitions as they stand, by recursion."""

    def c(i, k):
        if k == n:
            return rate * i
        if i in (k, 0):
            return G(i + 1) + 2 if i == k else mpmath.factorial(k)
        return (c(i, k + 1) * G(k + 1) / (k - i - 1) if i + 1 < k else 0) + PARAMETERS["mu"]

    def G(j):
        if j in (n, R):
            return 1 if j == n else 1 / (1 + G(R + 1))
        return 1 / (1 + sum(c(k, j) for k in range(j + 1)) + sum(map(G, range(j + 1, n + 1))))

    def X(k):
        return rate * sum(map(G, range(k, n + 1))) + mpmath.fprod(c(i, i) for i in range(1, k // 2 + 1)) if k else 1

    return [float(sum(map(X, range(0, n + 1, 2))) + sum(c(1, k) for k in range(1, n + 1)))]
