"""What the report says about pauses, restarts, like clocks and different ages."""

import pytest

import derive
from tests.kernel.test_pauses import nested
from tests.statespace.test_balance import independent
from tests.support import load, model, pdflatex


def cycling():
    """Rates go round a cycle while the repair runs, and it pauses in one state of that."""
    return model(
        clocks={"g": {"law": "weibull(2, 3)", "paused_in": "off"}},
        states={"ok": "up", "calm": "down", "rough": "down", "off": "down"},
        transitions={"ok -> calm": "0.1", "calm -> rough": "1", "rough -> calm": "2", "rough -> off": "3"}
        | {"off -> rough": "4", "calm -> ok": "g", "rough -> ok": "g"},
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("weather", [r"In $\textrm{wait}$ the repair time is paused", "on its own time scale", r"\frac{c}{s + c}"]),
        ("two_crews", ["local balance", "so this passage has a kernel", "Markov process that has those means"]),
        ("two_sources", ["cuts the time with density $f_{s_{1}}$ short", "supplementary variables", "Estimated error"]),
        ("ageing_pair", ["has the same law and the same symbol", r"1 - F(t)^{2}"]),
    ],
)
def test_each_construction_is_explained(name, phrases, tmp_path):
    text = derive.build(load(name), tmp_path, to="tex")[0].read_text()
    assert [phrase for phrase in phrases if phrase not in text] == []


@pytest.mark.slow
@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize("make", [nested, cycling])
def test_harder_pauses_are_typeset(make, tmp_path):
    assert "Overfull" not in pdflatex(derive.build(make(), tmp_path, to="tex")[0].parent)


@pytest.mark.slow
def test_a_measure_that_is_left_out_has_its_reason(tmp_path):
    with pytest.warns(derive.DeriveWarning, match="mtsf is left out"):
        report = derive.build(independent(*[("gamma(2.5, 1)", "fixed(1)")] * 4), tmp_path, to="tex")[0]
    assert "The MTSF is left out: clocks" in report.read_text()
