"""The names of a model's files and identifiers: distinct, stable, and in the way of nothing standard."""

import re
import subprocess
import sys
import unicodedata

import pytest

import derive
from derive.codegen.names import c_name, folder_name, matlab_name, python_name
from derive.report.sections.displays import model_key
from tests.support import ROOT, model, one_unit, pdflatex

SPELLINGS = folder_name, model_key, python_name, c_name, matlab_name
ALIKE = [
    *("насос", "мотор", "水泵", "电机", "pompe", "pompé", "pompè", "🔧", "🚗", "काम", "कीम", "ﬁn", "fin"),
    *(letter * count + end for letter, count in (("a", 55), ("b", 120), ("泵", 90)) for end in "12"),
]


def unit(name, rate=1):
    return one_unit("fixed(1)", rate, name=name)


@pytest.mark.parametrize("spell", SPELLINGS)
def test_names_stay_distinct(spell):
    assert len(set(map(spell, ALIKE))) == len(ALIKE)
    assert spell(unicodedata.normalize("NFD", "pompé")) == spell("pompé")


def test_the_names_in_the_manual():
    section = (ROOT / "docs" / "outputs.md").read_text(encoding="utf-8").split("## Names")[1].split("##")[0]
    rows = [re.findall(r"\| `([^`]*)`", line) for line in section.splitlines() if line.startswith("| `")]
    assert len(rows) == 5
    for name, *spellings in rows:
        assert [spell(name) for spell in SPELLINGS] == spellings


@pytest.mark.parametrize(
    ("name", "code"), [("2 of 3", "x2_of_3"), ("a.b", "a_b"), ("series", "series"), ("Pump", "Pump"), ("a" * 55,) * 2]
)
def test_plain_names_are_kept(name, code):
    assert (folder_name(name), python_name(name), c_name(name), matlab_name(name)) == (name, code, code, code)


@pytest.mark.needs("gcc")
def test_headers_from_separate_builds_work_together(tmp_path):
    headers = [derive.build(unit(name, 1 / k), tmp_path, to="c,python")[0] for k, name in enumerate(ALIKE, 1)]
    calls = (f'{{ {x.stem}_parameters p = {x.stem}_defaults(); printf("%g ", {x.stem}_mtsf(&p)); }}' for x in headers)
    includes = "".join(f'#include "{header}"\n' for header in headers)
    (tmp_path / "main.c").write_text(f"#include <stdio.h>\n{includes}int main(void) {{ {''.join(calls)} }}", "utf-8")
    subprocess.run(["gcc", "main.c", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run([tmp_path / "a.out"], capture_output=True, check=True).stdout
    assert list(map(int, printed.split())) == list(range(1, len(ALIKE) + 1))


@pytest.mark.parametrize(
    ("first", "second", "to", "cause"),
    [
        ("my-pump", "my_pump", "c", "C prefix, my_pump;"),
        ("my-pump", "my_pump", "matlab", "MATLAB function"),
        ("my pump", "my_pump", "tex", "LaTeX name"),
        ("operator", "operator_", "python", "Python module"),
        ("Pump", "pump", "tex", "ignore case"),
        ("Насос", "насос", "c", "ignore case"),
        ("pump", "pump", "python", "folder, pump;"),
    ],
)
def test_one_build_refuses_a_shared_name(first, second, to, cause, tmp_path):
    with pytest.raises(derive.DeriveError, match=f"'{first}' and '{second}'.*{cause}"):
        derive.build([unit(first), unit(second)], tmp_path, to=to)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_name_shared_only_in_another_format_is_no_why_not_regenerative(tmp_path):
    assert len(derive.build([unit("my-pump"), unit("my_pump")], tmp_path, to="tex")) == 6


def manuscript(folder, models, body):
    for number, built in enumerate(models):
        derive.build(built, folder, to="tex")[1].replace(folder / f"formulas{number}.tex")
    inputs = "".join(rf"\input{{formulas{number}}}" for number in range(len(models)))
    (folder / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{amsmath,amssymb,tikz}}{inputs}\begin{{document}}{body}\end{{document}}"
    )
    pdflatex(folder, "paper")
    return subprocess.run(["pdftotext", folder / "paper.pdf", "-"], capture_output=True, text=True, check=True).stdout


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("pdftotext")
def test_formulas_from_separate_builds_work_together(tmp_path):
    body = " and ".join(rf"\derivevalue{{{model_key(name)}}}{{mtsf}}" for name in ("насос", "мотор"))
    assert "2 and 4" in manuscript(tmp_path, [unit("насос", 0.5), unit("мотор", 0.25), unit("мотор", 0.25)], body)


@pytest.mark.needs("pdflatex")
@pytest.mark.needs("gcc")
def test_a_name_shared_between_builds_stops_the_compiler(tmp_path):
    models = [unit("my pump"), unit("my_pump")]
    with pytest.raises(AssertionError, match="Two models have the name my_pump"):
        manuscript(tmp_path, models, "text")
    (tmp_path / "main.c").write_text("".join(f'#include "{derive.build(x, tmp_path, to="c")[0]}"\n' for x in models))
    compiled = subprocess.run(["gcc", "-c", "main.c"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert "Two models have the prefix my_pump" in compiled.stderr


@pytest.mark.slow
def test_keys_within_a_model_are_distinct_and_as_short_as_they_can_be(tmp_path):
    built = model(
        parameters={"отказ": 1, "износ": 2, "durée": 3, "duree": 4, "coût": 5},
        states={"一": "up", "二": "up", "三": "failed"},
        transitions={"一 -> 二": "отказ", "二 -> 三": "износ", "三 -> 一": "durée + duree + coût"},
        measures={"доход": "time(一)", "ущерб": "time(二)"},
    )
    text = derive.build(built, tmp_path, to="tex")[1].read_text(encoding="utf-8")
    stored = re.findall(r"\\derivestore\{(\w+)\}\{model/([^}]*)\}\{(.*?)\}%", text, re.DOTALL)
    values, formulas = ({key: x for kind, key, x in stored if kind == wanted} for wanted in ("value", "formula"))
    assert (len(values), len({(kind, key) for kind, key, _ in stored})) == (10, len(stored))
    assert (values["duree"], values["cout"]) == ("4", "5")
    measures = [key for key in values if key.startswith("x") and key in formulas]
    assert len({formulas[key] for key in measures}) == len({formulas[f"{key}.kernel"] for key in measures}) == 2
    assert not [key for key in formulas if "+" in key.removesuffix(".root+")]


@pytest.mark.parametrize("name", ["aux", "CON", "Nul", "com1", "LPT9", "COM²", "prn.v2", "aux .1", " con."])
def test_windows_can_write_every_path(name, tmp_path):
    for path in derive.build(unit(name), tmp_path, to="python,c,matlab"):
        stems = {part.split(".")[0].strip().upper() for part in path.relative_to(tmp_path).parts}
        assert not stems & {"AUX", "CON", "NUL", "COM1", "LPT9", "COM²", "PRN"}


@pytest.mark.parametrize("name", ["operator", "platform", "random", "numpy", "class", "µ_pump", "насос"])
@pytest.mark.slow
def test_the_module_can_be_imported_from_its_folder(name, tmp_path):
    (path,) = derive.build(unit(name), tmp_path, to="python")
    assert path.stem not in sys.stdlib_module_names
    script = f"import {path.stem} as m; assert m.mtsf() == 1"
    subprocess.run([sys.executable, "-c", script], cwd=path.parent, check=True)


@pytest.mark.needs("g++")
def test_no_header_hides_one_that_the_standard_headers_include(tmp_path):
    (tmp_path / "main.cc").write_text("".join(f"#include <{x}.h>\n" for x in ("math", "stdlib", "time", "signal")))
    used = subprocess.run(["g++", "-M", "main.cc"], cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    names = re.findall(r"/include/(\w+)\.h", used)
    assert "math" in names
    assert [name for name in [*names, "Math"] if c_name(name) == name] == []


@pytest.mark.parametrize("name", ["Inf", "NaN", "mean", "plot", "table", "varargin", "end_try_catch"])
def test_no_file_hides_a_function_of_matlab(name):
    assert matlab_name(name) == f"{name}_model"
