"""Diagrams with a hub: frames around the states that share an arrow, and stars. They are measured from the TikZ."""

import io
import itertools
import random
import re
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.image import imread

from derive.api.model import solution_of
from derive.printing.width import width
from derive.report.diagram import drawing_of
from derive.report.html.svg import diagram_svg
from derive.report.layout import search
from derive.report.rendering import diagram_picture
from derive.report.styles import ARTICLE
from derive.templating import Templates
from tests.report.test_layout import Picture, points_in
from tests.support import model

LEGEND_TEXT = "from each state inside"


def system(rates, at=None):
    """A model with the given rate from state number a to state number b, and the given places."""
    at = at or {}
    numbers = sorted({k for pair in rates for k in pair})
    return model(
        parameters=dict.fromkeys(rates.values(), 1),
        states={f"S{k}": {"status": "up", **({"at": list(at[k])} if k in at else {})} for k in numbers},
        transitions={f"S{a} -> S{b}": rate for (a, b), rate in rates.items()},
    )


def both_ways(pairs):
    return dict.fromkeys(pairs, "lambda") | {(b, a): "mu" for a, b in pairs}


def chain(size):
    return both_ways(list(itertools.pairwise(range(size))))


def hub(sources, target, rate="gamma"):
    return {(k, target): rate for k in sources} | {(target, 0): "nu"}


def grid(rows, columns):
    across = [(k, k + 1) for k in range(rows * columns) if (k + 1) % columns]
    return both_ways(across + [(k, k + columns) for k in range((rows - 1) * columns)])


def star(leaves, common_return=False):
    out = {(0, k): f"lambda{k}" for k in range(1, leaves + 1)}
    return out | {(k, 0): "mu" if common_return else f"mu{k}" for k in range(1, leaves + 1)}


# Two subsystems in series, with a switch and a catastrophe, and one repair from every failure.
WORKING = (0, 1, 2, 4, 6, 7)
COPULA = (
    both_ways([(0, 1), (1, 2), (0, 4), (1, 6), (2, 7)])
    | {(2, 3): "alpha", (3, 0): "nu"}
    | hub((4, 6, 7), 5, "beta")
    | hub(WORKING, 8, "gamma")
    | hub(WORKING, 9, "delta")
)


class FramedPicture(Picture):
    def __init__(self, built, style="article"):
        super().__init__(built, style)
        # Each frame as its lower left and upper right corner. The last rectangle is the legend's.
        self.frames = [points_in(x) for x in re.findall(r"\\draw\[.*rounded corners.*", self.text)[:-1]]

    def members(self, frame):
        return {name for name, centre in self.centres.items() if depth(frame, centre) > 0}

    def sources(self, start):
        if state := self.state_at(start, 2):
            return {state}
        # A rounded corner lies up to 2.1 pt inside the rectangle.
        (frame,) = (x for x in self.frames if -0.2 < depth(x, start) < 2.3)
        return self.members(frame)

    def assert_shows(self, rates):
        """Each transition is drawn once with its label, and no frame can be misread."""
        drawn = Counter(
            (source, self.state_at(line[-1], 2), arrow.text)
            for line, arrow in zip(self.lines, self.drawing.arrows, strict=True)
            for source in self.sources(line[0])
        )
        assert drawn == Counter((f"S{a}", f"S{b}", rate) for (a, b), rate in rates.items())
        assert (LEGEND_TEXT in self.text) == bool(self.frames)
        boxes = [(complex(*x.centre), x.width + 12, x.height + 12) for x in self.drawing.states]
        boxes += [(complex(*x.label_at), 9 * width(x.latex), 9) for x in self.drawing.arrows]
        for frame, (centre, across, height) in itertools.product(self.frames, boxes):
            corners = (centre + complex(x * across, y * height) / 2 for x in (-1, 1) for y in (-1, 1))
            assert len({depth(frame, corner) > 0 for corner in corners}) == 1
        for first, second in itertools.combinations(self.frames, 2):
            is_nested = any(all(depth(a, z) > 0 for z in b) for a, b in ((first, second), (second, first)))
            gaps = second[0] - first[1], first[0] - second[1]
            assert is_nested or any(max(gap.real, gap.imag) > 0 for gap in gaps)
        for line, other in itertools.permutations(self.lines, 2):
            assert self.state_at(line[0], 2) or abs(other - line[0]).min() > 5
        self.assert_nothing_is_hidden()


def depth(frame, z):
    """How far a point lies inside a rectangle."""
    low, high = z - frame[0], frame[1] - z
    return min(low.real, low.imag, high.real, high.imag)


def names(numbers):
    return {f"S{k}" for k in numbers}


@pytest.mark.parametrize("style", ["article", "ieee"])
def test_hubs_with_the_same_sources_share_a_frame(style):
    picture = FramedPicture(system(COPULA), style)
    picture.assert_shows(COPULA)
    assert [picture.members(x) for x in picture.frames].count(names(WORKING)) == 1
    assert (picture.crossings, picture.drawing.is_wide) == (0, False)
    assert picture.least_type >= 7


@pytest.mark.parametrize("rates", [chain(24) | hub(range(24), 24), grid(4, 5) | hub(range(20), 20)])
@pytest.mark.slow
def test_a_chain_or_a_grid_in_a_frame_keeps_its_shape(rates):
    picture = FramedPicture(system(rates))
    picture.assert_shows(rates)
    steps = [picture.centres[f"S{a}"] - picture.centres[f"S{b}"] for (a, b), rate in rates.items() if rate == "mu"]
    assert all(z.real * z.imag == 0 for z in steps)
    assert (len(picture.frames), picture.crossings, picture.scale) == (1, 0, 1)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (range(16), range(4), [range(4), range(16)]),
        (range(8), range(8, 16), [range(8), range(8, 16)]),
        (range(12), range(8, 16), [range(8, 12), range(12, 16), range(12)]),
    ],
    ids=["nested", "disjoint", "overlapping"],
)
@pytest.mark.slow
def test_two_hubs_with_different_sources(first, second, expected):
    rates = grid(4, 4) | hub(first, 16) | hub(second, 17, "delta")
    picture = FramedPicture(system(rates))
    picture.assert_shows(rates)
    assert sorted(sorted(picture.members(x)) for x in picture.frames) == sorted(sorted(names(x)) for x in expected)


def test_an_arrow_with_another_label_stays_single():
    rates = grid(3, 3) | hub(range(9), 9) | {(8, 9): "delta"}
    FramedPicture(system(rates)).assert_shows(rates)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_random_diagrams_with_hubs(seed):
    chance, size = random.Random(seed), 9 + seed
    rates = both_ways([(chance.randrange(max(0, k - 3), k), k) for k in range(1, size)])
    sources = chance.sample(range(size), size - 2)
    rates |= hub(sources, size) | hub(sources[: chance.choice([5, size])], size + 1, "delta")
    picture = FramedPicture(system(rates))
    picture.assert_shows(rates)
    assert picture.crossings <= 1


def test_a_small_diagram_without_a_fault_has_no_frame():
    solution = solution_of(system(chain(6) | hub(range(6), 6)))
    assert drawing_of(solution, ARTICLE) == drawing_of(solution, ARTICLE, with_frames=False)


@pytest.mark.slow
def test_without_frames_each_arrow_is_drawn():
    drawing = drawing_of(solution_of(system(COPULA)), ARTICLE, with_frames=False)
    assert (drawing.frames, len(drawing.arrows)) == ([], len(COPULA))
    assert LEGEND_TEXT not in [item.name for item in drawing.legend]


@pytest.mark.filterwarnings("ignore:in the diagram")
@pytest.mark.parametrize(("place", "frame_count"), [((-1, 0), 1), ((1, 3), 1), ((0.5, 0.5), 0), ((2.2, 0.5), 0)])
@pytest.mark.slow
def test_given_places_get_a_frame_only_if_it_holds_no_other_state(place, frame_count):
    rates = grid(3, 3) | hub(range(9), 9)
    picture = FramedPicture(system(rates, {k: (k % 3, k // 3) for k in range(9)} | {9: place}))
    assert len(picture.frames) == frame_count
    assert len(picture.lines) == len(rates) - 8 * frame_count


def test_free_states_go_around_a_frame_with_given_places():
    picture = FramedPicture(system(COPULA, {0: (2, 0), 1: (1, 0), 2: (0, 0)}))
    picture.assert_shows(COPULA)
    first, second, third = (picture.centres[f"S{k}"] for k in range(3))
    assert first.imag == second.imag == third.imag
    assert first.real > second.real > third.real
    assert picture.frames


@pytest.mark.parametrize("rates", [COPULA, star(24)], ids=["frames", "star"])
@pytest.mark.slow
def test_a_diagram_keeps_its_form_when_its_places_are_written_down(rates):
    free = FramedPicture(system(rates))
    places = {int(name[1:]): (z.real, z.imag) for name, z in free.drawing.cells.items()}
    assert FramedPicture(system(rates, places)).text == free.text


@pytest.mark.parametrize(
    "rates",
    [star(24), star(24, common_return=True), chain(24) | {(k, 24): f"gamma{k}" for k in range(24)} | {(24, 0): "nu"}],
    ids=["different labels", "one return label", "a chain around the centre"],
)
@pytest.mark.slow
def test_a_star_is_a_ring_and_needs_no_annealing(rates, monkeypatch):
    monkeypatch.delattr(search, "annealed")
    picture = FramedPicture(system(rates))
    picture.assert_shows(rates)
    assert (picture.frames, picture.crossings) == ([], 0)
    assert picture.least_type >= 8


@pytest.mark.slow
def test_svg_and_png_show_the_frames():
    drawing = drawing_of(solution_of(system(COPULA)), ARTICLE)
    svg = ElementTree.fromstring(diagram_svg(drawing, Templates()))
    drawn = [[float(x.get(key)) for key in ("x", "y", "width", "height")] for x in svg.iterfind("{*}rect")]
    wanted = [[x.corners[3][0], -x.corners[3][1], x.width, x.height] for x in drawing.frames]
    assert drawn[:-1] == wanted != []

    pixels = imread(io.BytesIO(diagram_picture(drawing)))[:, :, 0]
    left, _, right, top = drawing.bounds
    per_point = pixels.shape[1] / (right - left)
    for frame in drawing.frames:
        x, y = frame.corners[3]
        columns = np.arange(x + frame.radius, x + frame.width - frame.radius) - left
        assert (pixels[round((top - y) * per_point), (columns * per_point).astype(int)] < 0.9).all()
