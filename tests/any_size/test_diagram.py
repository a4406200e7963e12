"""The diagram for any size: its states and arrows against those expected by hand, and its legibility."""

import itertools

import numpy as np
import pytest

from derive.report.diagram import label_size
from derive.report.html.svg import diagram_svg
from derive.report.layout.geometry import covers, gaps, trace_of
from derive.report.layout.records import LABEL_SIZE, Outline
from derive.report.level_diagram import level_drawing
from derive.report.styles import STYLES
from derive.solvers.symbolic.any_size.sheet import AnySize, Request
from derive.templating import Templates
from tests.any_size.test_random_models import drawn
from tests.support import model


def tables(*events, failed="k == n", sizes=(("n", 4),), **more):
    return {
        "sizes": dict(sizes),
        "parameters": {"a": 0.1, "b": 0.7, "c": 0.5},
        "clocks": {"g": "erlang(2, 1)"},
        "variables": {"k": 0},
        "status": {"failed": failed},
        "events": [dict(zip(("when", "on", "then"), event, strict=True)) for event in events],
    } | more


FAILURE = "k < n", "(n - k)*a", "k = k + 1"
REPAIR = "k > 0", "b", "k = k - 1"
WEAR = tables(("k < n", "a", "k = k + 1"), ("0 < k < n", "b", "k = 0"), ("k == n", "g", "k = 0"))
VACATION = tables(
    FAILURE,
    ("z == 0", "g", "z = (k > 0)"),
    ("z == 1", "b", "k = k - 1, z = (k > 1)"),
    variables={"k": 0, "z": 0},
)


def drawings(keys, style="article"):
    solution = model(**keys)._solution
    derivation = AnySize(
        solution.measures, solution.formulas.symbols.parts, Request(list(keys["sizes"]), ["availability"])
    )
    return [level_drawing(solution, derivation, solved, STYLES[style]) for _, solved in derivation.queries.chains]


def drawing(keys, style="article"):
    (only,) = drawings(keys, style)
    return only


def outline(state):
    return Outline(state.status, (state.width, state.height))


def arrows(figure):
    """Return each arrow as its source, its label and its target, as they appear on the page."""

    def name_at(point):
        for state in figure.states:
            if outline(state).gauge(point[0] - state.centre[0], point[1] - state.centre[1]) < 1.05:
                return state.name
        assert min(abs(complex(*dot) - complex(*point)) for dot in figure.dots) < 10
        return "..."

    return {(name_at(arrow.points[0]), arrow.text, name_at(arrow.tip)) for arrow in figure.arrows}


def test_each_arrow_has_the_rate_of_its_own_level():
    figure = drawing(tables(FAILURE, ("k > 0", "k*b", "k = k - 1")))
    row = ["0", "1", "...", "k - 1", "k", "k + 1", "...", "n - 1", "n"]
    up = ["n*a", "(n - 1)*a", "(n - k + 2)*a", "(n - k + 1)*a", "(n - k)*a", "(n - k - 1)*a", "2*a", "a"]
    down = ["b", "2*b", "(k - 1)*b", "k*b", "(k + 1)*b", "(k + 2)*b", "(n - 1)*b", "n*b"]
    assert arrows(figure) == {*zip(row, up, row[1:], strict=False), *zip(row[1:], down, row, strict=False)}
    assert [x.name for x in figure.states if x.initial] == ["0"]
    assert [x.name for x in figure.states if x.status == "failed"] == ["n"]
    assert [x.name for x in figure.legend] == ["up", "failed", "initial"]


def test_a_phase_has_only_its_own_levels_and_a_clock_keeps_its_loop():
    figure = drawing(VACATION)
    assert "0, 1" not in [x.name for x in figure.states]
    assert arrows(figure) >= {("0, 0", "g.pdf(t)", "0, 0"), ("k, 0", "g.pdf(t)", "k, 1"), ("1, 1", "b", "0, 0")}


def test_jumps_lead_to_their_fixed_level():
    to_start = {(source, label) for source, label, target in arrows(drawing(WEAR)) if target == "0"}
    assert to_start == {("n", "g.pdf(t)"), *((level, "b") for level in ("1", "k - 1", "k", "k + 1", "n - 1"))}


def test_a_threshold_has_its_own_columns():
    figure = drawing(tables(FAILURE, REPAIR, failed="k > n - r", sizes={"n": 5, "r": 2}))
    statuses = {x.name: x.status for x in figure.states}
    assert (statuses["n - r"], statuses["n - r + 1"]) == ("up", "failed")
    assert ("n - r", "r*a", "n - r + 1") in arrows(figure)


def test_a_long_step_from_a_gap_is_not_added_to_a_single_one():
    figure = drawing(tables(FAILURE, REPAIR, ("k < n - 1", "c", "k = k + 2")))
    assert not [label for source, label, _ in arrows(figure) if source == "..." and "c" in label]


def test_independent_groups_show_their_own_status():
    unit = {"count": "n", "needed": 1, "standby": "hot", "fails": "a", "repair": "b"}
    keys = {"sizes": {"n": 2}, "parameters": {"a": 0.1, "b": 1}, "units": {"pump": unit, "fan": unit}}
    figures = drawings(keys | {"system": {"crews": "each", "stops": False}})
    assert [[x.name for x in figure.states if x.status == "failed"] for figure in figures] == [["n"], ["n"]]


def test_the_values_of_the_sizes_do_not_matter():
    assert drawing(VACATION | {"sizes": {"n": 1}}) == drawing(VACATION | {"sizes": {"n": 7}})


def test_labels_that_fit_no_page_give_no_figure():
    rates = {f"rate_of_cause_{k}": 0.1 for k in range(12)}
    assert drawing(tables(("k < n", " + ".join(rates), "k = k + 1"), REPAIR, parameters=rates | {"b": 1})) is None


def test_the_dots_are_drawn():
    figure = drawing(WEAR)
    assert Templates().render("diagram.tex.j2", drawing=figure).count(r"\fill") == 6
    assert diagram_svg(figure, Templates()).count("<circle") == 6


@pytest.mark.parametrize("style", ["article", "ieee"])
@pytest.mark.parametrize(("family", "seed"), [("jumps", 3), ("jumps", 7), ("phases", 0), ("vacations", 3)])
def test_a_figure_fits_the_page_without_overlaps(family, seed, style):
    figure = drawing(drawn(family, seed).tables, style)
    left, _, right, _ = figure.bounds
    assert (right - left) * figure.scale <= (STYLES[style].page if figure.is_wide else STYLES[style].column)
    assert LABEL_SIZE * figure.scale >= 7
    lines = np.concatenate([trace_of([complex(*x) for x in a.points], complex(*a.tip)) for a in figure.arrows])
    labels = [(complex(*a.label_at), np.subtract(label_size(a.latex), 1)) for a in figure.arrows]
    for state in figure.states:
        centre = complex(*state.centre)
        assert outline(state).gauge((lines - centre).real, (lines - centre).imag).min() > 0.95
        assert not any(covers(place, size, centre, outline(state)) for place, size in labels)
    assert all(gaps(place, size, lines).min() >= 0 for place, size in labels)
    assert all(gaps(*first, place, complex(*size)) >= 0 for first, (place, size) in itertools.combinations(labels, 2))
