"""The report: its steps are right, it compiles cleanly, and users' text stays text."""

import itertools
import re
import shutil
import subprocess
from functools import cache

import numpy as np
import pytest
import sympy

import derive
from benchmarks.families import crew, grid, machines, spares
from derive.algebra.atoms import Applied, Named, Part, coefficients_of, s
from derive.algebra.field import is_zero, unknowns_of
from derive.algebra.indexed import part_of
from derive.api.model import solution_of, with_report_choices
from derive.kernel.transforms import with_laws
from derive.model.queries import Query
from derive.printing.width import width
from derive.report.document import Report
from derive.templating import Templates
from tests.soak import sampled
from tests.support import (
    EXPECTED,
    MODELS,
    VARIED,
    WITH_FORMULAS,
    close,
    load,
    model,
    one_unit,
    path_of,
    pdflatex,
    value_of,
)

AWKWARD = r"& % $ # _ { } \ ^ ~ <a> -- é ő Ω λ"
DEFAULTS = {entry["model"]: entry["values"] for entry in EXPECTED if entry.keys() == {"model", "values"}}


def awkward():
    return model(
        name="two words & more",
        title=AWKWARD,
        source=r"\input{secret} https://example.org/" + "a_very_long_address" * 8,
        parameters={
            "λ": {"value": 1, "about": AWKWARD},
            "durée": 2,
            "mu": 3,
            "p": 0.5,
            "q": 1,
            "N": 1,
            "x_a_b": {"value": 1, "latex": r"\bar{x}^{2}"},
        },
        clocks={"réparation": {"law": "mixture(p, weibull(2, durée), 1 - p, fixed(N))", "about": AWKWARD}},
        states={
            "100% ok": {"status": "up", "label": "50% & $5", "about": AWKWARD},
            "[#2] {é}": "down",
            "Ω_3": "failed",
        },
        transitions={
            "100% ok -> [#2] {é}": "λ*x_a_b^2",
            "[#2] {é} -> Ω_3": "mu*q",
            "[#2] {é} -> 100% ok": "réparation",
            "Ω_3 -> 100% ok": "réparation",
        },
        measures={
            "coût_total": "time(down)*q + count(réparation)",
            "spread": "variance_time_to(failed)",
            "slope": "derivative(mtsf, mu)",
        },
        figures=[
            {"title": AWKWARD, "vary": {"λ": [1e-9, 2e-9, 3e-9]}, "measures": ["availability", "mtsf", "coût_total"]}
        ],
        tables=[
            {"vary": {"t": [0.2, 0.4]}, "measures": ["reliability", "availability", "interval_availability"]},
            {"vary": {"mu": "0:40:1"}, "measures": "mtsf"},
        ],
    )


def long_names():
    keys = crew(3)

    def rename(text):
        return text.replace("lambda", "failure_rate_of_unit_").replace("mu", "repair_rate_of_unit_")

    return model(
        parameters={rename(k): v for k, v in keys["parameters"].items()},
        states=keys["states"],
        transitions={k: rename(v) for k, v in keys["transitions"].items()},
    )


def staged():
    return model(
        parameters={"x": 1, "p": 0.3},
        clocks={"g": "mixture(p, exponential(1), 1 - p, erlang(2, 3))", "h": "uniform(0, 1)"},
        states={"S0": "up", "S1": "up", "S2": "failed", "S3": "down"},
        transitions={"S0 -> S0": "g", "S0 -> S1": "x", "S1 -> S0": "h", "S1 -> S2": "g", "S0 -> S3": "x/10"},
        measures={"chance": "probability_of(S2)"},
    )


def runs_on():
    return model(
        parameters={"x": 1, "y": None},
        clocks={"g": "general", "h": "weibull(2, 1)"},
        states={"S0": "up", "S1": "up", "S2": "failed"},
        transitions={"S0 -> S1": "g", "S0 -> S2": "x + h", "S1 -> S0": "h", "S1 -> S2": "y", "S2 -> S0": "x"},
    )


SHIPPED = {path.stem: lambda path=path: derive.load(path) for path in MODELS}
OTHERS = {
    "crew 4": lambda: model(**crew(4)),
    "grid 3": lambda: model(**grid(3)),
    "machines 5": lambda: model(**machines(5)),
    "machines 15": lambda: model(**machines(15)),
    "spares 300": lambda: model(**spares(300)),
    "awkward": awkward,
    "long names": long_names,
    "staged": staged,
    "runs on": runs_on,
}
UNUSUAL = ("crew 4", "machines 15", "spares 300", "awkward", "long names", "staged", "runs on")
# A model keeps the formulas that were found for it, so the tests share one of each.
BUILT = {name: cache(make) for name, make in (SHIPPED | OTHERS).items()}


@cache
def report_of(built):
    return Report(solution_of(with_report_choices(built, detail="full")), Templates())


def assert_clean(log):
    assert not re.search("undefined|multiply defined|Missing character|Float too large", log)
    assert max(map(float, re.findall(r"Overfull \\[hv]box \(([\d.]+)pt", log)), default=0) <= 2


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("name", sampled(SHIPPED, *VARIED, "series_standby_kernel", "degrading_unit", "two_sources"))
@pytest.mark.slow
@pytest.mark.one_in(3)
def test_shipped_reports_compile_cleanly(name, shipped, tmp_path):
    shutil.copy(shipped(name) / "report.tex", tmp_path)
    assert_clean(pdflatex(tmp_path))


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("name", sampled(OTHERS, *UNUSUAL))
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_other_reports_compile_cleanly(name, tmp_path):
    assert_clean(pdflatex(derive.build(BUILT[name](), tmp_path, to="tex")[0].parent))


class Reader:
    """Follows a full report as a reader would, using only what its equations print."""

    def __init__(self, built):
        self.built, self.solution = built, report_of(built).solution
        self.equations = report_of(built).displays.shown
        self.definitions = {}
        for equation in self.equations:
            if isinstance(equation.name, Named):
                self.definitions.setdefault(equation.name, equation.values[-1])

    def written_out(self, value):
        while names := value.atoms(Named):
            value = value.xreplace({name: self.definitions[name] for name in names})
        return value

    def number(self, value):
        known = {name: sympy.Float(self.number(self.definitions[name]), 30) for name in value.atoms(Named)}
        self.definitions |= known
        value = self.solution.model.expand(value.xreplace(known))
        formulas = self.solution.formulas
        return value_of(formulas.exported(with_laws(value, formulas.kernels.laws)), self.built)


@pytest.mark.parametrize("path", WITH_FORMULAS, ids=lambda path: path.stem)
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_the_displayed_steps_give_the_measures(path):
    reader, expected = Reader(BUILT[path.stem]()), DEFAULTS[path.name]
    found = {}
    for equation in reader.equations:
        if isinstance(equation.name, Query):
            found.setdefault(equation.name, []).append(reader.number(equation.values[-1]))
        elif equation.key.startswith(("sum.", "msum.")):
            assert reader.number(equation.name) == close(reader.number(equation.values[0]), 1e-9), equation.key
    # "The unavailability is 1 - A."
    found.setdefault(
        reader.solution.measures["unavailability"], [1 - x for x in found[reader.solution.measures["availability"]]]
    )
    for name, value in expected.items():
        if name != "unavailability":
            formula = reader.solution.measures[name]
            for way in (0, -1):
                numbers = {query: sympy.Float(values[way]) for query, values in found.items()}
                assert reader.number(formula.xreplace(numbers)) == close(value, 1e-8), name


@pytest.mark.slow
def test_the_steps_of_a_large_model_in_layers():
    built = BUILT["crew 4"]()
    reader = Reader(built)
    limits = {e.key: reader.number(e.values[-1]) for e in reader.equations if e.key.endswith(".limit")}
    assert limits == close({f"{name}.limit": derive.solve(built)[name]() for name in ("mtsf", "availability")}, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["series_standby", "series_standby_kernel", "rest_markov", "warm_cold_interchange", "rejuvenation"]
)
def test_the_denominator_vanishes_and_its_derivative_is_the_one_reported(name):
    reader = Reader(BUILT[name]())
    (transform,) = (e.values[-1] for e in reader.equations if e.key == "availability.D")
    (slope,) = (e.values[-1] for e in reader.equations if e.key == "availability.D0")
    denominator, reported = (reader.solution.model.expand(reader.written_out(x)) for x in (transform, slope))
    differences = [denominator.xreplace({s: sympy.S.Zero}), denominator.diff(s).xreplace({s: sympy.S.Zero}) - reported]
    unknowns = sorted(unknowns_of([*differences, reported]), key=str)
    point = {unknown: sympy.Rational(sympy.prime(k + 5), 1009) for k, unknown in enumerate(unknowns)}
    assert reported.xreplace(point) != 0
    for difference in differences:
        # The largest is too long to multiply out, so it is tested exactly at one generic point.
        assert difference.xreplace(point) == 0 if name.startswith("warm") else is_zero(difference)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series_standby", "rest_markov", "one unit"])
def test_the_printed_functions_of_time_are_the_measures(name):
    built = model(**spares(1)) if name == "one unit" else BUILT[name]()
    reader, time = Reader(built), sympy.Symbol("t")
    for equation in reader.equations:
        if isinstance(equation.name, sympy.Tuple):
            coefficients = [reader.number(x) for x in coefficients_of(equation.values[-1].args[0])]
            roots = sorted(np.roots(coefficients[::-1]), reverse=True)
            reader.definitions |= dict(zip(equation.name.args, map(sympy.Float, roots), strict=True))
    functions = {e.key: e.values[-1] for e in reader.equations if ".in_time" in e.key}
    assert {"mtsf.in_time", "mtsf.in_time.values", "availability.in_time.values"} <= functions.keys()
    for key, value in functions.items():
        applied = {x: reader.definitions[x.args[0]].xreplace({s: x.args[1]}) for x in value.atoms(Applied)}
        expected = derive.solve(built).at(3)["reliability" if key.startswith("mtsf") else "availability"]
        found = reader.number(value.xreplace(applied).xreplace({time: 3}))
        assert found == close(expected, 1e-5 if key.endswith("values") else 1e-10)


@pytest.mark.parametrize("name", sampled(BUILT, *SHIPPED, *UNUSUAL))
@pytest.mark.slow
@pytest.mark.one_in(2)
def test_each_part_is_defined_and_shares_its_letter_with_nothing_else(name):
    reader = Reader(BUILT[name]())
    used = {x for e in reader.equations for value in e.values for x in value.atoms(Part)}
    names = [part_of(e.name) for e in reader.equations if e.name is not None]
    if reader.solution.model.report.any:
        # The unknowns of the balance equations are defined in words.
        names.append(Part.called("P"))
    assert used <= {x for name in names for x in (name.args if isinstance(name, sympy.Tuple) else [name])}
    latex, model = reader.solution.latex, reader.solution.model
    others = [x for x in names if not x.has(Part)] + list(map(sympy.Symbol, [*model.parameters, *model.measures]))
    assert not {x.variant for x in used} & {re.split(r"[_^(]", latex(x))[0] for x in others}


def report_text(built, tmp_path):
    return derive.build(built, tmp_path, to="tex")[0].read_text()


@pytest.mark.slow
def test_sections_for_special_models(shipped):
    markov, correlated = ((shipped(name) / "report.tex").read_text() for name in ("rest_markov", "correlated_rest"))
    assert r"P_{1}'(t) = \lambda P_{0}(t) - a P_{1}(t)" in markov
    assert markov.index(r"a = \eta + \alpha") < markov.index("P_{1}'(t)")
    assert r"\theta & 0 & 0 & 0 & -\theta" in markov
    assert "Downton" in correlated
    assert r"p_{20 \mid x}" in correlated
    assert "Kolmogorov" not in correlated


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
def test_text_prints_as_typed(tmp_path):
    (pdf,) = derive.build(BUILT["awkward"](), tmp_path, to="pdf")
    text = subprocess.run(["pdftotext", pdf, "-"], capture_output=True, text=True, check=True).stdout.replace(
        "\u2126", "Ω"
    )
    for typed in (AWKWARD, r"\input{secret}", "[#2] {é}", "50% & $5"):
        assert typed in text


@pytest.mark.parametrize(
    "latex",
    [
        r"\input{x}",
        r"\write18{x}",
        r"^^5cinput",
        r"a$ \relax $",
        "a % b",
        "{a",
        "a}",
        "a_b_c",
        r"\frac{a}",
        r"\text{\alpha}",
        r"\csname x\endcsname",
    ],
)
def test_a_latex_key_holds_mathematics_only(latex):
    with pytest.raises(derive.DeriveError, match="latex"):
        model(parameters={"x": {"value": 1, "latex": latex}}, states={"a": "up"}, transitions={"a -> a": "x"})


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
def test_several_models_in_one_manuscript(tmp_path):
    built = [BUILT[name]() for name in ("series_standby", "warm_cold_interchange", "awkward")]
    inputs = [path for path in derive.build(built, tmp_path, to="tex") if path.name == "formulas.tex"]
    names = [
        name for path in inputs for name in re.findall(r"\\derivestore\{formula\}\{([^/]*)/([^}]*)\}", path.read_text())
    ]
    assert {
        ("series_standby", "availability"),
        ("series_standby", "p.S2.S3.S1"),
        ("warm_cold_interchange", "mtsf"),
    } <= set(names)
    for number, path in enumerate(inputs):
        shutil.copy(path, tmp_path / f"formulas{number}.tex")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass[twocolumn]{article}\usepackage{amsmath,amssymb,tikz}\input{formulas0}\input{formulas1}\input{formulas2}\begin{document}"
        + "".join(f"\\begin{{equation}}\\deriveformula{{{a}}}{{{b}}}\\end{{equation}}\n" for a, b in names)
        + r"Values \derivevalue{series_standby}{mtsf} and \derivevalue{warm_cold_interchange}{mtsf}."
        + r"\par\noindent\derivediagram{warm_cold_interchange}"
        + r"\par\noindent\derivediagram{two_words___more}\end{document}"
    )
    assert "Overfull \\hbox" not in pdflatex(tmp_path, "paper")
    text = subprocess.run(["pdftotext", tmp_path / "paper.pdf", "-"], capture_output=True, text=True, check=True).stdout
    assert "Values 816.176 and 2027.52" in text


def test_pdf_without_tex(run, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    status, _, error = run("build", path_of("proof_test"), "-o", tmp_path, "--to", "tex,pdf")
    assert (status, list(tmp_path.iterdir())) == (2, [])
    assert "needs pdflatex" in error


@pytest.mark.slow
def test_templates_can_be_overridden(run, tmp_path):
    (tmp_path / "states.tex.j2").write_text("Mine has << state_count >> states.")
    arguments = "build", path_of("proof_test"), "-o", tmp_path / "out", "--templates", tmp_path
    assert run(*arguments)[0] == 0
    report = tmp_path / "out" / "proof_test" / "report.tex"
    assert "Mine has 4 states." in report.read_text()
    (tmp_path / "states.tex.j2").write_text("<< no_such_thing >>")
    status, _, error = run(*arguments)
    assert status == 2
    assert "no_such_thing" in error
    assert "Mine has 4 states." in report.read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["series_standby", "warm_cold_interchange", "crew 4", "awkward"])
def test_labels_in_the_diagram_do_not_overlap(name):
    drawing = report_of(BUILT[name]()).drawing
    boxes = [(*x.centre, x.width, x.height) for x in drawing.states] + [
        (*x.label_at, 9 * width(x.latex), 10) for x in drawing.arrows
    ]
    for (x, y, w, h), (u, v, a, b) in itertools.combinations(boxes, 2):
        assert abs(x - u) >= (w + a) / 2 or abs(y - v) >= (h + b) / 2


@pytest.mark.slow
def test_notebook_display():
    built = load("series_standby")
    result = derive.solve(built)
    for shown, part in (
        (built, r"S_{0} \to S_{1}"),
        (built.kernel, "q_{21}^{(3)*}(s)"),
        (result, "816.176"),
        (result["mtsf"], r"\mathrm{MTSF}"),
    ):
        assert part in shown._repr_latex_()
    assert r"g_{2}^{*}(w)" in result["mtsf"].latex()
    for shown in (result, result["busy"], result.formulas("busy", "visits")):
        assert shown._repr_latex_().count("L &= ") == 1


def test_a_double_integral_with_nothing_between_its_signs():
    printer = solution_of(load("proof_test")).latex
    t, u = sympy.symbols("t t.1")
    assert printer(sympy.Integral(u, (u, 0, t), (t, 0, 1))) == r"\int_{0}^{1} \int_{0}^{t} u\,\mathrm{d}u\,\mathrm{d}t"


@pytest.mark.parametrize("mistake", ["'%q' % 1", "[].pop()", "'{x}'.format()", "1/0"])
def test_any_mistake_in_a_users_template_is_a_clear_error(tmp_path, mistake):
    (tmp_path / "report.tex.j2").write_text(f"<< {mistake} >>")
    with pytest.raises(derive.DeriveError, match=r"template report\.tex\.j2"):
        derive.build(one_unit("fixed(1)"), tmp_path / "out", to="tex", templates=tmp_path)


@pytest.mark.slow
def test_many_laws_with_closed_transforms_are_not_said_to_need_integration(tmp_path):
    count = 21
    built = model(
        clocks={f"g{k}": f"fixed({k + 1})" for k in range(count)},
        states={f"S{k}": "up" if k else "failed" for k in reversed(range(count))},
        transitions={f"S{k} -> S{(k - 1) % count}": f"g{k}" for k in range(count)},
    )
    report = derive.build(built, tmp_path, to="tex")[0].read_text()
    assert "be fixed at" in report
    assert "integrated numerically" not in report
