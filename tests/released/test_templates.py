"""A copy of a release's templates still gives C and MATLAB that compute the release's values."""

from functools import partial

import pytest

import derive
from tests.export.test_code import run_c, run_octave
from tests.released.test_release import RELEASES, recorded
from tests.support import close


@pytest.mark.parametrize(
    "runner",
    [
        pytest.param(run_c, marks=pytest.mark.needs("gcc")),
        pytest.param(run_octave, marks=pytest.mark.needs("octave-cli")),
    ],
)
@pytest.mark.parametrize(
    "path", [path for release in RELEASES for path in sorted(release.glob("models/*.toml"))], ids=lambda path: path.stem
)
def test_code_from_a_releases_templates(runner, path, tmp_path, monkeypatch):
    release = path.parent.parent
    monkeypatch.setattr(derive, "build", partial(derive.build, templates=release / "templates"))
    expected = recorded(release, f"models/{path.name}")["values"]
    assert runner(derive.load(path), [(name, {}) for name in expected], tmp_path) == close([*expected.values()], 2e-10)
