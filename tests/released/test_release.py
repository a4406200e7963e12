"""What a release documented keeps working, and a model file that it read still opens whole."""

import json
import re
from pathlib import Path

import pytest

from tests.released import observe

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/commands.txt"))
# Both sides are good to 1e-10, except for an inverted transform and the place of an optimum.
ROUGH = re.compile(r"standby.toml --(at|until)|optimize")


def recorded(release, name):
    return json.loads((release / "recorded.json").read_text())[name]


def differences(old, new, place=""):
    """Yield each place where something recorded is missing or has changed. A dictionary may gain keys."""
    if isinstance(old, dict) and isinstance(new, dict) and old:
        if old.get("estimate") is not None:
            # Random numbers may change. The width of an interval is some four standard errors.
            near = {
                key: pytest.approx(old[key], abs=2 * (old["high"] - old["low"])) for key in ("estimate", "low", "high")
            }
            old = old | near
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
    elif new != (pytest.approx(old, rel=2e-6 if ROUGH.search(place) else 2e-10, abs=0) if type(old) is float else old):
        yield f"{place} was {old!r}, and is {new!r}"


def check(old, new):
    found = list(differences(old, new))
    assert not found, "\n".join(found)


def cases(parts_of, marks=lambda part: ()):
    return [
        pytest.param(release, name, part, id=f"{release.name} {name}", marks=marks(part))
        for release in RELEASES
        for name, part in parts_of(release).items()
    ]


def needs(commands):
    return [pytest.mark.needs(x) for x in {line.split()[0] for line in commands} & {"gcc", "octave-cli", "pdflatex"}]


@pytest.mark.parametrize(("release", "name", "path"), cases(observe.models_of))
@pytest.mark.slow
def test_a_model_opens_whole(release, name, path, tmp_path):
    check(recorded(release, name), observe.model(path, tmp_path))


@pytest.mark.parametrize(("release", "name", "commands"), cases(observe.scripts_of, needs))
@pytest.mark.slow
def test_commands_and_programs(release, name, commands, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check(recorded(release, name), observe.script(release, commands, run))
