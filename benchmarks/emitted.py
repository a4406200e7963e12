"""The generated Python and C, beside `sympy.lambdify` of the printed formula and the bare formula in C."""

from __future__ import annotations

import ctypes
import math
import runpy
import statistics
import subprocess
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy

import derive
from benchmarks.builds import MODELS
from derive.api.model import solution_of
from derive.solvers.symbolic.naming import dimensions_of

PAPER_SIZE = ("copula", "line", "plant", "standby")
POINTS = 1_000_000
# Where the formula has an integral. `quad` is timed on some of these.
INTEGRAL_POINTS = 10_000
QUAD_POINTS = 300
C_POINTS = 1000
STIFF_POINTS = 200, 10  # Without an integral, and with one.
ROUNDS = 5
# The laws that replace the second repair time of series_standby, for more formulas with an integral.
LAWS = {"Weibull": "weibull(2, 1/alpha2)", "lognormal": "lognormal(-log(alpha2), 0.8)"}
# The measures whose printed formula has too few digits even at the model's own values. Each has a row of its own.
ALWAYS_CAREFUL = {("proof_test", "unavailability")}

_C_LOOP = """
#include "{header}"
#define APART __attribute__((noinline))
typedef {prefix}_parameters parameters;
APART double generated(const parameters *given) {{ return {prefix}_{measure}(given); }}
APART double bare(const parameters *given) {{ {statements} }}
void run(int is_bare, long count, const parameters *points, double *out) {{
    for (int round = 0; round < 200; round++)
        for (long k = 0; k < count; k++) out[k] = is_bare ? bare(points + k) : generated(points + k);
}}
"""


def cases() -> Iterator[tuple[str, derive.Model]]:
    """Yield each shipped model with a closed form, the models of a paper's size, and two with other laws."""
    for path in sorted(MODELS.glob("*.toml")):
        if path.stem != "two_sources":
            yield path.stem, derive.load(path)
    for name in PAPER_SIZE:
        yield name, derive.load(Path(__file__).parent / "formulas" / f"{name}.toml")
    for name, law in LAWS.items():
        yield f"series_standby, {name}", derive.load(MODELS / "series_standby.toml", law={"g2": law})


def _ratio(ours: Callable[[], Any], theirs: Callable[[], Any]) -> float:
    """Return the ratio of two best times, which are taken in turn."""
    times = [[timeit.timeit(work, number=1, timer=time.process_time) for work in (ours, theirs)] for _ in range(ROUNDS)]
    mine, other = np.min(times, axis=0)
    return mine / other


def _moved(model: derive.Model, count: int, move: Callable[[str, float], Any]) -> list[Any]:
    """Return an array for each parameter. A value is moved wherever the model allows the new one."""
    domain = solution_of(model).numbers.domain
    points = {name: np.full(count, float(value)) for name, value in model.parameters.items()}
    for name, value in model.parameters.items():
        moved = move(name, float(value)) + np.zeros(count)
        points[name] = np.where(domain.admits(points | {name: moved}), moved, points[name])
    return list(points.values())


def usual_points(model: derive.Model, count: int) -> list[Any]:
    """Return points at which each parameter is between half and twice the model's value."""
    random = np.random.default_rng(0)
    return _moved(model, count, lambda _, value: value * random.uniform(0.5, 2, count))


def stiff_points(model: derive.Model, count: int) -> list[Any]:
    """Return points at which each rate is between 1e-12 and 1e3."""
    random = np.random.default_rng(0)
    dimensions = dimensions_of(solution_of(model).model)

    def move(name: str, value: float) -> Any:
        return 10 ** random.uniform(-12, 3, count) if dimensions.get(sympy.Symbol(name)) == -1 else value

    return _moved(model, count, move)


@dataclass(eq=False)
class Rivals:
    """One measure of a model: the generated function, and the printed formula."""

    model: derive.Model
    measure: str
    function: Callable[..., Any]
    #: The lines of the printed formula, the last of which is the measure.
    lines: Sequence[tuple[sympy.Symbol, sympy.Expr]]

    def __post_init__(self) -> None:
        written: dict[sympy.Expr, sympy.Expr] = {}
        for name, value in self.lines:
            written[name] = formula = value.xreplace(written)
        self.has_integral = formula.has(sympy.Integral)
        modules = "scipy" if formula.has(sympy.Integral, sympy.gamma, sympy.loggamma) else "numpy"
        self.lambdified = sympy.lambdify(sympy.symbols(list(self.model.parameters)), formula, modules, cse=True)

    def at_one_point(self) -> float:
        values = ", ".join(repr(float(value)) for value in self.model.parameters.values())
        calls = 30 if self.has_integral else 3000
        ours, theirs = (timeit.Timer(f"f({values})", globals={"f": f}) for f in (self.function, self.lambdified))
        return _ratio(lambda: ours.timeit(calls), lambda: theirs.timeit(calls))

    def on_arrays(self, points: Sequence[Any]) -> float:
        rival = np.vectorize(self.lambdified) if self.has_integral else self.lambdified
        fewer = [x[:QUAD_POINTS] for x in points] if self.has_integral else points
        # The bare formula may lose most of its digits, so this only shows that both compute the same measure.
        assert np.median(np.abs(rival(*fewer) / self.function(*fewer) - 1)) < 1e-4, (self.model.name, self.measure)
        return _ratio(lambda: self.function(*points), lambda: rival(*fewer)) * len(fewer[0]) / len(points[0])

    def in_c(self, header: Path, points: Sequence[Any]) -> float:
        fields = {name: sympy.Symbol(f"v[{k}]") for k, name in enumerate(sympy.symbols(list(self.model.parameters)))}
        fields |= {name: sympy.Symbol(f"line{k}") for k, (name, _) in enumerate(self.lines)}
        lines = [f"const double {fields[name]} = {sympy.ccode(x.xreplace(fields))};" for name, x in self.lines]
        statements = f"const double *v = (const double *)given; {' '.join(lines)} return line{len(lines) - 1};"
        source = header.with_name(f"{self.measure}_{id(self)}.c")
        source.write_text(
            _C_LOOP.format(header=header, prefix=header.stem, measure=self.measure, statements=statements)
        )
        library = source.with_suffix(".so")
        subprocess.run(
            ["gcc", "-O2", "-shared", "-fPIC", "-fno-semantic-interposition", source, "-o", library, "-lm"], check=True
        )
        run = ctypes.CDLL(str(library)).run
        rows = np.ascontiguousarray(np.transpose([x[:C_POINTS] for x in points]))
        out = np.empty(C_POINTS)
        count = ctypes.c_long(C_POINTS)
        ratio = _ratio(lambda: run(0, count, rows.ctypes, out.ctypes), lambda: run(1, count, rows.ctypes, out.ctypes))
        run(0, count, rows.ctypes, out.ctypes)
        np.testing.assert_allclose(out, self.function(*rows.T), rtol=2e-10)
        return ratio

    def worst_errors(self) -> tuple[float, float]:
        """Return the largest relative error of each side on stiff points, against ball arithmetic."""
        solution = solution_of(self.model)
        question = solution.measures.questions(names=[self.measure])
        errors = []
        for point in zip(*stiff_points(self.model, STIFF_POINTS[self.has_integral]), strict=True):
            given = dict(zip(self.model.parameters, map(sympy.Rational, point), strict=True))
            exact = float(solution.numbers.digits(question, given, 15)[self.measure])
            if 1e-250 < abs(exact) < 1e250:
                with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                    errors.append([abs(f(*point) / exact - 1) for f in (self.function, self.lambdified)])
        ours, theirs = np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max(axis=0)
        return ours, theirs


def rivals_of(model: derive.Model, module: dict[str, Any]) -> Iterator[Rivals]:
    """Yield each measure whose printed formula is not a constant."""
    sheet = derive.solve(model).formulas(level="particular")
    lines = [(sympy.Symbol(name), value) for name, value in (sheet.parts | sheet.measures).items()]
    for measure, formula in sheet.measures.items():
        needed = {sympy.Symbol(measure)}
        for name, value in reversed(lines):
            if name in needed:
                needed |= value.free_symbols
        if formula.free_symbols:
            yield Rivals(model, measure, module[measure], [line for line in lines if line[0] in needed])


def _span(ratios: Sequence[float], digits: int = 1) -> str:
    low, high = (f"{x:.{digits}f}" for x in (min(ratios, default=0), max(ratios, default=0)))
    return "" if not ratios else low if low == high else f"{low} to {high}"


def _row(name: str, measures: Sequence[Rivals], header: Path) -> tuple[str, list[float]]:
    """Return the row of some measures of one model, and their ratios on a million points."""
    closed = [x for x in measures if not x.has_integral]
    points = usual_points(measures[0].model, POINTS if closed else INTEGRAL_POINTS)
    arrays = [x.on_arrays(points) for x in closed]
    fewer = [values[:INTEGRAL_POINTS] for values in points]
    errors = np.max([x.worst_errors() for x in measures[:3]], axis=0)
    cells = [
        _span([x.at_one_point() for x in measures]),
        _span(arrays),
        _span([1 / x.on_arrays(fewer) for x in measures if x.has_integral], 0),
        _span([x.in_c(header, points) for x in closed]),
        *("no value" if math.isinf(error) else f"{error:.0e}" for error in errors),
    ]
    return f"| {name} | {' | '.join(cells)} |", arrays


def table(folder: Path) -> Iterator[str]:
    yield "| model | one point | a million points | with an integral: times as fast | C | worst error | lambdify's |"
    yield "| --- | --- | --- | --- | --- | --- | --- |"
    means = []
    for number, (name, model) in enumerate(cases()):
        module, header = derive.build(model, folder / str(number), to="python,c")
        measures = list(rivals_of(model, runpy.run_path(str(module))))
        apart = [x for x in measures if (name, x.measure) in ALWAYS_CAREFUL]
        row, ratios = _row(name, [x for x in measures if x not in apart], header)
        yield row
        for rivals in apart:
            row, more = _row(f"{name}, {rivals.measure}", [rivals], header)
            ratios += more
            yield row
        if ratios:
            means.append(statistics.geometric_mean(ratios))
    yield f"| geometric mean of all | | {statistics.geometric_mean(means):.2f} | | | | |"
