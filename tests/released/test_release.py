"""What a release documented keeps working, and a model file that it read still opens whole."""

import json
import re
from pathlib import Path

import pytest

from tests.released import observe
from tests.soak import soak_unless
from tests.support import ROOT

# The oldest comes first.
RELEASES = [Path(__file__).parent / commit for commit in ("3fce320", "9a69ccc")]
# Both sides are good to 1e-10, except for an inverted transform, the place of an optimum and clocks of different ages.
ROUGH = re.compile(r"standby.toml --(at|until)|optimize|two_sources.toml")
# A command's comment may give the absolute accuracy that the release promised for it, as for values at a time.
PROMISED = re.compile(r"# within (\S+)")
# The release's other scripts, which record their JSON, give the same commands and options.
REPEATED = {"3fce320 README.md", "3fce320 docs/tutorial.md", "3fce320 docs/commands.md"}


def recorded(release, name):
    return json.loads((release / "recorded.json").read_text())[name]


def near(old, place):
    if promised := PROMISED.search(place):
        return pytest.approx(old, rel=0, abs=float(promised[1]))
    return pytest.approx(old, rel=2e-6 if ROUGH.search(place) else 2e-10, abs=0)


def differences(old, new, place=""):
    """Yield each place where something recorded is missing or has changed. A dictionary may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict) and old:
        if old.get("estimate") is not None:
            # Random numbers may change. The width of an interval is some four standard errors.
            wide = {
                key: pytest.approx(old[key], abs=2 * (old["high"] - old["low"])) for key in ("estimate", "low", "high")
            }
            old = old | wide
        if old.get("status") != new.get("status"):
            yield f"{place}: {new.get('error')}"
        for key, value in old.items():
            if key not in new:
                yield f"{place} / {key} is missing"
            else:
                yield from differences(value, bool(new[key]) if key == "note" else new[key], f"{place} / {key}")
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for position, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place} / {position}")
    # C prints a float that happens to be whole as an integer.
    elif new != (near(old, place) if float in (type(old), type(new)) and type(old) in (int, float) else old):
        yield f"{place} was {old!r}, and is {new!r}"


def check(old, new):
    found = list(differences(old, new))
    assert not found, "\n".join(found)


def cases(parts_of, marks):
    return [
        pytest.param(release, name, part, id=f"{release.name} {name}", marks=marks(release, name, part))
        for release in RELEASES
        for name, part in parts_of(release).items()
    ]


def marks_of_a_model(release, name, path):
    """A file that an earlier release has too, or that is still shipped unchanged, is left to the soak."""
    copies = [folder / name for folder in (ROOT, *RELEASES[: RELEASES.index(release)])]
    return soak_unless(not any(x.is_file() and x.read_bytes() == path.read_bytes() for x in copies))


def marks_of_a_script(release, name, commands):
    programs = {line.split()[0] for line in commands} & {"gcc", "octave-cli", "pdflatex"}
    return [
        *map(pytest.mark.needs, programs),
        *soak_unless(not name.endswith("(soak)") and f"{release.name} {name}" not in REPEATED),
    ]


def test_every_release_is_listed():
    assert set(RELEASES) == {path.parent for path in Path(__file__).parent.glob("*/commands.txt")}


@pytest.mark.parametrize(("release", "name", "path"), cases(observe.models_of, marks_of_a_model))
@pytest.mark.slow
def test_a_model_opens_whole(release, name, path, tmp_path):
    check(recorded(release, name), observe.model(path, tmp_path))


@pytest.mark.parametrize(("release", "name", "commands"), cases(observe.scripts_of, marks_of_a_script))
@pytest.mark.slow
def test_commands_and_programs(release, name, commands, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(recorded(release, name), observe.script(release, commands, run))
