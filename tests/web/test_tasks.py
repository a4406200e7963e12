"""What the workers answer. The pump's availability is mu/(lambda + mu), and its MTSF 1/lambda."""

import base64
import html
import io
import json
import math
import re
import tomllib
import warnings
import zipfile

import pytest

import derive
from derive.api.formats import FORMATS
from derive.errors import DeriveError
from derive.report.styles import STYLES
from derive.solvers.numbers import Numbers
from derive.web.markup import pane
from derive.web.tasks import answers_to
from derive.web.wording import PAGE
from tests.soak import sampled
from tests.support import ROOT, VARIED, WITH_FORMULAS, close, path_of
from tests.web.conftest import PUMP

UNITS = (ROOT / "templates" / "starter.toml").read_text(encoding="utf-8")
PRISM = "ctmc\nconst double a = 2;\nmodule m\n x : [0..1];\n [] x=0 -> a : (x'=1);\n [] x=1 -> 6 : (x'=0);\nendmodule\n"


def asked(task, text=PUMP, name="m.toml", **order):
    found = {}
    for answer in answers_to({"task": task, "name": name, "text": text, **order}, lambda share: None):
        found |= {**answer, **answer.get("panes", {})}
    return found


def values(text=PUMP, **order):
    rows = re.findall(r'data-measure="(\w+)".*?class="value">([^<]*)', asked("numbers", text, **order)["values"], re.S)
    return dict(rows)


def downloaded(kind, text=PUMP, **order):
    found = asked("download", text, format=kind, **order)
    return found["file"], base64.b64decode(found["content"])


def curve(text=PUMP, trials=(), **plot):
    rows = downloaded("plot.csv", text, plot=plot, trials=dict(trials))[1].decode().splitlines()[1:]
    return [tuple(map(float, row.split(","))) for row in rows]


def stops(text):
    found = re.findall(r"""data-name="(\w+)".*?data-stops='(.*?)'""", asked("numbers", text, is_new=True)["controls"])
    return {name: json.loads(x) for name, x in found}


def test_a_trial_holds_until_its_value_in_the_text_changes():
    trials = {"lambda": ["1/8", "0.01"], "gone": ["1", "2"]}
    assert values(trials=trials) == {"mtsf": "8", "availability": "0.8", "unavailability": "0.2"}
    assert values(PUMP.replace("0.01", "0.5"), trials=trials)["mtsf"] == "2"
    assert values(trials={"lambda": ["0", "0.01"]})["mtsf"] == "∞"
    for value, cause in (("-1", "negative"), ("0,5", "lambda")):
        with pytest.raises(DeriveError, match=cause):
            values(trials={"lambda": [value, "0.01"]})


def test_a_parameter_without_a_value_can_be_tried():
    text = PUMP.replace("value = 0.5, ", "")
    assert (values(text)["availability"], values(text)["mtsf"]) == ("none", "100")
    assert values(text, trials={"mu": ["0.09", ""]})["availability"] == "0.9"
    assert "value = 0.09" in asked("keep", text, trials={"mu": ["0.09", ""]})["text"]


def test_a_size_that_is_tried_changes_the_diagram_and_the_formulas():
    trials = {"n": ["1", "2"]}
    assert values(UNITS, trials=trials)["availability"] == f"{100 / 104:.8g}"
    assert asked("diagram", UNITS, trials=trials)["diagram"].count("data-state") == 2
    assert r"\mathrm{MTSF} = \frac{1}{\lambda}" in asked("formulas", UNITS, trials=trials)["formulas"]


def test_the_formulas_are_those_of_the_case_that_is_tried():
    text = PUMP.replace('= "lambda"', '= "g"\n"good -> good" = "h"').replace("lambda = 0.01", "T = 4")
    text += '[clocks]\ng = "fixed(5)"\nh = { law = "fixed(T)" }\n'
    text = text.replace('"good -> good" = "h"', '"good -> good" = { on = "h", restart = ["g"] }')
    assert r"\infty" in copies(text)["mtsf"][0]
    assert values(text, trials={"T": ["6", "4"]})["mtsf"] == "5"
    assert r"\infty" not in copies(text, trials={"T": ["6", "4"]})["mtsf"][0].partition("int")[0]


def test_a_warning_about_a_numbers_accuracy_is_shown(monkeypatch):
    def doubtful(self, *arguments):
        warnings.warn("an integral has not settled", RuntimeWarning, stacklevel=2)
        return settled(self, *arguments)

    settled = Numbers._settled
    monkeypatch.setattr(Numbers, "_settled", doubtful)
    found = asked("numbers")
    assert all("has not settled" in found[name] for name in ("values", "plot"))


def test_notes_on_what_a_newcomer_leaves_out():
    assert "mu needs a value" in asked("numbers", PUMP.replace("value = 0.5, ", ""))["values"]
    assert "No arrow leaves bad" in asked("numbers", PUMP.replace('"bad -> good" = "mu"', ""))["values"]
    assert "note" not in asked("numbers")["values"]
    assert "not valid at 20 of 41" in asked("numbers", plot={"against": "mu", "start": "-1", "end": "1"})["plot"]
    assert "Open has models" in asked("numbers", " ")["problems"][0]["message"]
    assert "CS: " in asked("diagram", UNITS)["diagram"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "plot"),
    [
        (PUMP, {}),
        (PUMP, {"against": "mu", "start": "1e-4", "end": "1"}),
        (PUMP, {"against": "mu", "start": "1/3", "end": "1"}),
        (PUMP, {"measure": "mtsf", "against": "t"}),
        (UNITS, {"against": "n"}),
    ],
)
def test_a_plot_is_added_to_the_report(text, plot, tmp_path):
    (tmp_path / "m.toml").write_text(changed := asked("figure", text, plot=plot)["text"], encoding="utf-8")
    latex = derive.build(derive.load(tmp_path / "m.toml"), tmp_path, to="tex")[0].read_text(encoding="utf-8")
    drawn = [float(x) for x in re.findall(r"\((.*?),", re.search("coordinates {(.*?)}", latex)[1])]
    assert changed.startswith(text)
    assert drawn == close([x for x, _ in curve(text, **plot)][:: 1 if text is UNITS else 2], 1e-7)


def test_a_slider_has_the_value_and_only_valid_others():
    text = PUMP.replace('= "mu"', '= "(1 - p)*mu"').replace("lambda = 0.01", 'lambda = "1/300"\np = 0.995')
    found = stops(text)
    assert ("1/300" in found["lambda"], "0.995" in found["p"]) == (True, True)
    assert (found["mu"][0], found["mu"][-1], found["p"][0], found["p"][-1]) == ("0.05", "5", "0", "1")
    assert stops(UNITS)["n"] == list("1234567")


def test_trials_are_written_into_the_text():
    trials = {"lambda": ["1/50", "0.01"], "mu": ["2e-3", "0.5"]}
    text = PUMP.replace("lambda =", "λ =")
    assert asked("keep", text, trials=trials)["text"] == text.replace("0.01", '"1/50"').replace("0.5", "0.002")
    with pytest.raises(DeriveError, match="negative"):
        asked("keep", trials={"mu": ["-1", "0.5"]})


def test_plots_against_a_parameter_a_size_and_time():
    points = curve(trials={"mu": ["0.25", "0.5"]})
    assert (points[0][0], points[-1][0]) == (0.005, 0.02)
    assert [y for _, y in points] == close([0.25 / (0.25 + x) for x, _ in points])
    points = curve(measure="mtsf", against="t", end="200")
    assert [y for _, y in points] == close([math.exp(-x / 100) for x, _ in points])
    points = curve(measure="unavailability", against="t", start="1", end="9", accumulated="on")
    assert [y for _, y in points] == close([(x + math.expm1(-0.51 * x) / 0.51) / 51 for x, _ in points], 1e-7)
    # With no pump at all the model is not valid.
    points = curve(UNITS, measure="mtsf", against="n", start="0", end="2")
    assert points == [(1, close(100)), (2, close(100 * (1 + 1 / (1 - (0.5 / 0.51) ** 2))))]


@pytest.mark.parametrize(
    ("plot", "cause"),
    [
        ({"measure": "reliability", "against": "mu"}, "plot it against t"),
        ({"against": "mu", "start": "3", "end": "2"}, "lies above its start"),
        ({"against": "mu", "start": "-3", "end": "-2"}, "negative"),
        ({"against": "t", "start": "-3"}, "negative"),
    ],
)
def test_a_plot_that_cannot_be_drawn_leaves_the_values(plot, cause):
    found = asked("numbers", plot=plot)
    assert (cause in found["plot"], "0.98039216" in found["values"]) == (True, True)


def test_mistakes_and_warnings_have_their_places():
    line = '"bad -> good" = "nu"'
    (problem,) = asked("numbers", PUMP.replace('= "mu"', '= "nu"'))["problems"]
    assert (problem["line"], line[problem["start"] : problem["end"]], problem["severity"]) == (13, "nu", "error")
    # A letter beyond the basic plane counts twice in a browser.
    text = PUMP.replace('"mu"', '"nu"').replace("bad ->", "😀 ->").replace("-> bad", "-> 😀").replace("bad =", '"😀" =')
    assert asked("numbers", text)["problems"][0]["start"] == len('"xx -> good" = "')
    found = asked("numbers", PUMP.replace("[states]", "nu = 1\n[states]"), is_new=True)
    assert [(x["line"], x["severity"]) for x in found["problems"]] == [(6, "warning")]
    assert found["is_valid"]


def test_advice_speaks_of_the_page():
    (problem,) = asked("numbers", PUMP + '[measures]\nm = "availability(3)"')["problems"]
    assert problem["message"].endswith("against time, and the Parameters pane tries other values")
    fixed = PUMP.replace('= "mu"', '= "g"') + '[clocks]\ng = "fixed(1/mu)"'
    assert "The Plot pane gives values" in asked("formulas", fixed, level="time")["formulas"]
    with pytest.raises(DeriveError) as refusal:
        downloaded("states.sm", fixed)
    assert 'try g = "erlang(...)" under [clocks]' in refusal.value.worded(PAGE)


def copies(text, level="general", **order):
    found = asked("formulas", text, level=level, **order)["formulas"]
    rows = re.findall(r'data-formula="(\w+)".*?data-copy="(.*?)".*?data-copy="(.*?)"', found, re.S)
    return {name: tuple(map(html.unescape, texts)) for name, *texts in rows}


@pytest.mark.slow
def test_a_copied_formula_brings_its_parts():
    latex, mathml = copies(path_of("series_standby").read_text(encoding="utf-8"))["mtsf"]
    assert r"w &= \omega_{1} + \omega_{2}" in latex
    assert mathml.startswith('<math xmlns="http://www.w3.org/1998/Math/MathML" display="block">')
    assert re.sub(r"<.*?>|\s", "", mathml).endswith("wherew=ω1+ω2x=ω2(1\N{MINUS SIGN}g2\N{ASTERISK OPERATOR}(w))w")


@pytest.mark.slow
@pytest.mark.parametrize("level", ["general", "particular", "kernel", "time"])
def test_the_pane_shows_every_line_that_a_copy_needs(level):
    found = asked("formulas", path_of("correlated_rest").read_text(encoding="utf-8"), level=level)["formulas"]
    copied = map(html.unescape, re.findall(r'id="latex-[^"]*" data-copy="(.*?)"', found, re.S))
    lines = [re.sub(r"\\(begin|end){aligned}|\\text{where}\\quad|&", "", x).strip().split(", \\\\\n") for x in copied]
    shown = {" ".join(own[0].split()) for own in lines}
    assert {" ".join(x.split()) for own in lines for x in own} == shown


@pytest.mark.slow
def test_each_level_has_its_own_formulas():
    text = UNITS.replace("[sizes]", 'small = ["lambda"]\n[sizes]')
    marks = {"general": r"g^{*}(\lambda)", "particular": r"\mu", "kernel": "p_{1", "small": r"\approx"}
    for level, mark in marks.items():
        assert mark in copies(text, level)["mtsf"][0], level
    assert r"\mathrm{e}^{-\lambda t}" in copies(PUMP, "time")["reliability"][0]
    assert "small = [" in asked("formulas", level="small")["formulas"]


def test_formulas_are_not_taken_from_before_an_edit_that_changes_them():
    before = copies(PUMP)
    assert copies(PUMP.replace("# kept", "")) == before
    assert copies(PUMP.replace('= "lambda"', '= "2*lambda"'))["mtsf"][0] == r"\mathrm{MTSF} = \frac{1}{2 \lambda}"
    assert "mtsf" not in copies(PUMP.replace('"failed"', '"down"'))


def places(text):
    return {name: x["at"] for name, x in tomllib.loads(text)["states"].items()}


@pytest.mark.parametrize(("text", "first", "second"), [(PUMP, "good", "bad"), (UNITS, "S0", "S1")])
def test_a_moved_state_goes_where_it_is_put_and_the_others_stay(text, first, second):
    lowered = asked("move", text, state=second, steps=[0, 1])["text"]
    before = places(lowered)
    assert (before[first], before[second]) == ([0, 0], [1, 1])
    assert re.findall("#.*", lowered) == re.findall("#.*", text)
    assert values(lowered) == values(text)
    assert places(asked("move", lowered, state=second, steps=[0.4, 0.9])["text"]) == before | {second: [1.5, 2]}
    swapped = asked("move", lowered, state=second, steps=[-0.9, -1.2])["text"]
    assert places(swapped) == before | {first: [1, 1], second: [0, 0]}
    assert asked("move", text, state=second, dragged=[4, 4])["text"] == text


def test_a_prism_model_is_shown_but_not_rewritten():
    order = {"name": "m.sm", "failed": "x=1"}
    assert values(PRISM, **order)["availability"] == "0.75"
    assert "tabindex" not in asked("diagram", PRISM, **order)["diagram"]
    assert asked("numbers", PRISM.replace("-> 6", "-> b"), **order)["problems"][0]["line"] == 6
    with pytest.raises(DeriveError, match="does not edit a PRISM file"):
        asked("keep", PRISM, trials={"a": ["3", "2"]}, **order)


def test_every_format_and_style_is_offered():
    page = pane("page", token="", examples={}, folder="", has_tex=True, prism_suffixes=[])
    assert set(FORMATS) <= set(re.findall(r'data-format="(.*?)"', page))
    assert re.findall("<option>(.*?)<", page) == list(STYLES)


@pytest.mark.slow
def test_a_download_is_what_a_build_writes_with_the_trials(tmp_path):
    (tmp_path / "m.toml").write_text(PUMP)
    tried = derive.load(tmp_path / "m.toml", {"mu": 2})
    built = derive.build(tried, tmp_path, style="ieee") + derive.build(tried, tmp_path, to="c,matlab,html")
    order, files = {"trials": {"mu": ["2", "0.5"]}, "style": "ieee"}, {}
    with zipfile.ZipFile(io.BytesIO(downloaded("tex", **order)[1])) as archive:
        files |= {name: archive.read(name) for name in archive.namelist()}
    files |= dict(downloaded(kind, **order) for kind in ("python", "c", "matlab", "html"))
    assert files == {path.name.replace("report.html", "m.html"): path.read_bytes() for path in built}
    assert downloaded("plot.png")[1].startswith(b"\x89PNG")
    assert b"ctmc" in downloaded("states.sm")[1]


@pytest.mark.slow
@pytest.mark.parametrize("path", sampled(WITH_FORMULAS, *VARIED, "series_standby_kernel"))
@pytest.mark.one_in(2)
def test_every_example_fills_the_panes_and_can_be_dragged(path):
    text = path.read_text(encoding="utf-8")
    assert "<polyline" in asked("numbers", text, is_new=True)["plot"]
    assert not re.search(r"<mtext>[^<]*\\", asked("formulas", text)["formulas"])
    state = html.unescape(re.search('data-state="(.*?)"', asked("diagram", text)["diagram"])[1])
    moved = asked("move", text, state=state, steps=[0, -1])["text"]
    assert (moved != text, values(moved)) == (True, values(text))


def test_the_snippets_of_the_help_make_models():
    common, units, states, more = map(html.unescape, re.findall("<pre>(.*?)</pre>", pane("help"), re.S))
    for own in (units, states):
        assert float(values("\n".join([common, own, more]))["profit"]) > 0
