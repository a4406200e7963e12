"""A copy of a release's templates still gives a report, and C and MATLAB that compute the release's values."""

import shutil
from functools import partial

import pytest

import derive
from tests.codegen.test_code import run_c, run_octave
from tests.released.test_release import RELEASES, recorded
from tests.report.test_report import BUILT, assert_clean
from tests.soak import paired, soak_unless
from tests.support import close, load, pdflatex

# The soak tries the other models too.
USUAL = ("series_standby", "correlated_rest", "age_replacement", "weather")
PATTERNS = (
    *("preamble", "report", "macros", "results", "states", "diagram"),
    *("kernel", "measures", "notation", "formulas", "parts", "*"),
)


@pytest.mark.parametrize(
    "runner",
    [
        pytest.param(run_c, marks=pytest.mark.needs("gcc")),
        pytest.param(run_octave, marks=pytest.mark.needs("octave-cli")),
    ],
)
@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=f"{release.name} {path.stem}", marks=soak_unless(path.stem in USUAL))
        for release in RELEASES
        for path in sorted(release.glob("models/*.toml"))
        # Its clocks differ in age, so it has no C or MATLAB.
        if path.stem != "two_sources"
    ],
)
def test_code_from_a_releases_templates(runner, path, tmp_path, monkeypatch):
    release = path.parent.parent
    monkeypatch.setattr(derive, "build", partial(derive.build, templates=release / "templates"))
    expected = recorded(release, f"models/{path.name}")["values"]
    assert runner(derive.load(path), [(name, {}) for name in expected], tmp_path) == close([*expected.values()], 2e-10)


@pytest.mark.needs("pdflatex")
@pytest.mark.parametrize(
    ("release", "pattern"),
    paired(RELEASES, PATTERNS, (RELEASES[0], "preamble"), *((release, "*") for release in RELEASES)),
    ids=lambda value: getattr(value, "name", value),
)
@pytest.mark.slow
def test_a_report_from_one_or_all_of_a_releases_templates(release, pattern, tmp_path):
    # The first release lacks some templates, and its preamble then stands in.
    for path in list(release.glob(f"templates/{pattern}.tex.j2")) or [release / "templates" / "preamble.tex.j2"]:
        shutil.copy(path, tmp_path)
    report, *_ = derive.build(BUILT["series_standby"](), tmp_path / "out", to="tex,docx", templates=tmp_path)
    assert_clean(pdflatex(report.parent))


def test_a_style_does_not_silently_yield_to_an_older_preamble(tmp_path):
    with pytest.warns(derive.DeriveWarning, match="sets the class"):
        derive.build(load("weather"), tmp_path, to="tex", templates=RELEASES[0] / "templates", style="ieee")
