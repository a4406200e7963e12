"""What a report says is true and fit for a paper, and it says what it leaves out."""

import math
import re

import pytest

import derive
from derive.report.layout import search
from tests.support import ROOT, close, edge, load, model, one_unit


def report_of(built, folder):
    return derive.build(built, folder, to="tex")[0].read_text()


def pump(**keys):
    return one_unit("exponential(2)", rate=0.5, **keys)


@pytest.mark.slow
def test_a_rate_at_a_time_is_not_headed_as_a_total(tmp_path):
    study = {"vary": {"t": [1, 2]}, "measures": ["profit", "availability", "unreliability"]}
    captions = {"profit": {"formula": "availability - 0.6", "latex": "E_p"}}
    report = report_of(pump(measures=captions, tables=[study], figures=[study]), tmp_path)
    assert r"$t$ & $E_p\textrm{ at time }t$ & $A(t)$ & $\bar{R}(t)$" in report
    assert r"ylabel={$E_p\textrm{ at time }t$}" in report
    assert f"${1 - math.exp(-0.5):.6f}$" in report


def test_published_unreliabilities(tmp_path):
    table = {"where": "Table 1", "columns": ["t", "unreliability"], "rows": [[1, "0.3935"]]}
    right, wrong = ({"where": x, "measure": "unreliability", "formula": x} for x in ("1 - exp(-lambda*t)", "lambda*t"))
    built = pump(published=[table, right, wrong])
    assert [verdict.agrees for verdict in derive.check(built)] == [True, True, False]
    (tmp_path / "table.csv").write_text("t,Unreliability\n2,0.6321\n")
    assert [verdict.agrees for verdict in derive.check(built, tmp_path / "table.csv")] == [True]


def test_a_lower_unreliability_is_better():
    keys = {"states": {"U": "up", "F": "failed"}}
    designs = [model(name=f"rate{rate}", transitions={"U -> F": rate}, **keys) for rate in ("1", "2")]
    found = derive.compare(designs, "unreliability", vary={"t": [1]})
    assert (found.merit, found.sweep.values["rate2"][0]) == ("better", close(1 - math.exp(-2)))


@pytest.mark.slow
def test_the_page_plots_the_unreliability_and_names_a_level():
    from tests.web.test_tasks import asked

    assert "unreliability against t" in str(asked("numbers", plot={"measure": "unreliability", "against": "t"}))
    text = (ROOT / "tests" / "edges" / "show_level.toml").read_text()
    assert "own: availability, unavailability." in str(asked("formulas", text, level="general"))


@pytest.mark.slow
def test_no_regeneration_is_spoken_of_where_there_is_none(tmp_path):
    section = report_of(edge("report_cycle"), tmp_path).split(r"\section{Availability")[1].split(r"\section")[0]
    assert "the mean total time" in section
    assert "All totals are now taken in a cycle from $S_{0}$." in section
    assert "regenerat" not in section


@pytest.mark.parametrize("changes", [{"set": {"lambda": 0.25}}, {"law": {"g": "fixed(3)"}}])
@pytest.mark.slow
def test_a_paper_is_compared_at_its_own_values(changes, tmp_path):
    built = pump(published=[{"where": "Table 1", "columns": ["availability"], "rows": [["0.800"]]}])
    sentence = "the comparison is made at the paper's own"
    assert sentence not in report_of(built, tmp_path)
    report = report_of(built.replace(**changes), tmp_path)
    assert sentence in report and "The printed values agree with ours." in report


@pytest.mark.slow
def test_a_paper_that_needs_a_value_of_this_run_says_so(tmp_path):
    built = one_unit("general", published=[{"where": "Table 1", "columns": ["availability"], "rows": [["0.800"]]}])
    assert "may not be the paper's" in report_of(built.replace(law={"g": "fixed(3)"}), tmp_path)


@pytest.mark.slow
def test_a_changed_value_does_not_make_a_shipped_paper_wrong(tmp_path):
    report = report_of(load("series_standby", set={"alpha2": 0.5}), tmp_path)
    assert "The printed values agree with ours." in report.split("Table II, revenue")[1].split(r"\subsection")[0]


@pytest.mark.slow
def test_an_invalid_size_is_left_out_of_a_table(tmp_path):
    with pytest.warns(derive.DeriveWarning, match="one point is left out, with n = 2: the group is failed"):
        table = report_of(load("k_out_of_n", set={"k": 3}), tmp_path).split("number of units.")[-1]
    assert table.startswith(" There is no value for $n = 2$, where the model is not valid.")
    assert re.findall(r"^\$(\d)\$ &", table, re.MULTILINE) == list("34567")


@pytest.mark.slow
def test_invalid_values_are_left_out_of_tables_and_figures(tmp_path):
    def study(**vary):
        return {"title": "Lives", "vary": vary, "measures": ["mtsf"]}

    built = model(
        parameters={"a": 9, "b": 1},
        states={"U": "up", "F": "failed"},
        transitions={"U -> F": "1/(a - b)"},
        tables=[study(a=[0.5, 2, 4], b=[1, 3])],
        figures=[study(b=[4, 5])],
    )
    with pytest.warns(derive.DeriveWarning, match="points are left out"):
        report = report_of(built.replace(set={"a": 3}), tmp_path)
    assert "There is no value for $a = 0.5$ or for $a = 2$, $b = 3$, where the model is not valid." in report
    assert "$2$ & $1$ & $\\textrm{undefined}$ \\\\\n$4$ & $3$ & $1$" in report
    assert "The figure ``Lives'' is left out, since the model is not valid at its values." in report


@pytest.mark.slow
def test_a_paper_has_no_advice_for_the_terminal(tmp_path, monkeypatch):
    drawn, routed = [], search.routed
    monkeypatch.setattr(search, "routed", lambda *arguments: drawn.append(arguments) or routed(*arguments))
    with pytest.warns(derive.DeriveWarning, match="their ages differ") as warned:
        report = report_of(edge("report_advice"), tmp_path)
    assert "No approximation is given for MTSF, availability, unavailability, b and sf: the durations differ" in report
    assert not re.search(r"derive (eval|show|convert|simulate)|restart", report)
    assert not any("restart" in str(x.message) for x in warned)
    # Trying every gap for each layout of this tangle takes 83 drawings, and half a minute.
    assert len(drawn) < 20
