"""A system with a slip in its units, events or PRISM text gives a result or a DeriveError."""

import random
import re
import warnings

import pytest

import derive
from derive import limits
from tests.readers.test_prism import WORKSHOP, expected_properties
from tests.soak import how_many
from tests.support import path_of

CASES = how_many(25)
SPARE = "0 1 -1 0.5 ( ) , < == not and min( time( average( -> k g t s true ? : ; mod( pow( / * ^ up a.failed"


def mutated(text, rng):
    """Half of the slips change a number or a sign into another, which usually still parses."""
    if rng.random() < 0.5:
        found = rng.choice(list(re.finditer(r"\b\d+\b|(?<= )[-+*<>](?= )", text)))
        return text[: found.start()] + rng.choice("0123" if found[0].isdigit() else "-+*/<>") + text[found.end() :]
    pieces = re.findall(r"\w+(?:\.\w+)?|[<>=!-]+|\s+|.", text)
    places = [k for k, x in enumerate(pieces) if x.strip() and x != '"']
    for place in rng.sample(places, rng.choice([1, 1, 2])):
        other = rng.choice([*SPARE.split(), pieces[rng.choice(places)], pieces[rng.choice(places)]])
        pieces[place] = rng.choice(["", other, other, f"{pieces[place]} {other} "])
    return "".join(pieces)


@pytest.mark.parametrize("name", ["k_out_of_n", "degrading_unit", "model", "properties"])
@pytest.mark.slow
def test_no_slip_crashes(name, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "STATES", 300)
    rng, solved = random.Random(0), 0
    properties = "const double T = 1;\n" + "\n".join(expected_properties(1, 1))
    for _ in range(CASES):
        if name in ("model", "properties"):
            file, options = tmp_path / "m.sm", {"set": {"N": 1}, "props": tmp_path / "p.csl"}
            file.write_text(mutated(WORKSHOP, rng) if name == "model" else WORKSHOP)
            options["props"].write_text(properties if name == "model" else mutated(properties, rng))
        else:
            file, options = tmp_path / "m.toml", {}
            head, clocks, rest = path_of(name).read_text().partition("[clocks]")
            file.write_text(head + clocks + mutated(rest, rng))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                solved += bool(derive.solve(derive.load(file, **options))())
            except derive.DeriveError as error:
                assert str(error)
    assert solved
