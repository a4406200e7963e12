"""Random models of each structure, against a separate solver, at sizes that the engine's own check never reaches."""

import itertools
import random

import pytest

import derive
from benchmarks.indexed_sheets import Erlang, Reader
from derive.api.formula_text import FormulaListing, FormulaRequest
from tests.any_size.families import FAMILIES, Builder, mixed
from tests.any_size.oracle import Events
from tests.soak import batches, how_many
from tests.support import close, model


def drawn(family, seed):
    builder = Builder(random.Random(f"{family} {seed}"))
    FAMILIES[family](builder)
    return builder


def sizes_to_try(builder):
    """Yield large sizes, with thresholds on both sides of the top, and then small ones."""
    names = list(builder.tables["sizes"])
    large = {"n": (9, 11), "S": (8, 10), "M": (1, 9), "r": (1, 4, 9)}
    small = (1, 2, 3) if len(names) < 3 else (1, 2)
    for values in ([large.get(name, (1, 5, 9, 14)) for name in names], [small] * len(names)):
        points = [dict(zip(names, x, strict=True)) for x in itertools.product(*values)]
        points = [x for x in points if x.get("r", 0) <= x.get("n", 0)]
        yield builder.random.sample(points, min(3, len(points)))


def listing_of(builder):
    return FormulaListing(model(**builder.tables), FormulaRequest(any=list(builder.tables["sizes"])))


def compare_where_claimed(builder, sheet):
    """Compare each formula at the sizes that meet its conditions, and return the number of comparisons."""
    tables = builder.tables
    count = 0
    laws = {name: Erlang(*law) for name, law in builder.laws.items()}
    large, small = sizes_to_try(builder)
    for sizes in large + small:
        reader = Reader(sheet, tables["parameters"] | sizes, laws)
        if names := list(filter(reader.holds, sheet["measures"])):
            oracle = Events(tables, sizes, builder.laws)
            assert {x: reader[x] for x in names} == pytest.approx(
                {x: oracle.measure(x) for x in names}, rel=1e-9, abs=1e-30
            ), sizes
            count += len(names)
    return count


def compare(builder):
    tables = builder.tables
    listing = listing_of(builder)
    assert [str(x) for x in listing.left_out] == []
    sheet = listing.as_data()
    compare_where_claimed(builder, sheet)
    laws = {name: Erlang(*law) for name, law in builder.laws.items()}
    typical = {name: {"n": 12, "S": 9, "r": 4}.get(name, 4) for name in tables["sizes"]}
    reader, oracle = Reader(sheet, tables["parameters"] | typical, laws), Events(tables, typical, builder.laws)
    for name in sheet["measures"]:
        assert reader.holds(name)
        assert reader[name] == close(oracle.measure(name), 1e-9) or abs(reader[name]) < 1e-30 > oracle.measure(name)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(how_many(2, cost=40)))
@pytest.mark.parametrize("family", FAMILIES)
def test_formulas_hold_at_sizes_that_were_not_checked(family, seed):
    compare(drawn(family, seed))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [("one_clock", 2), ("vacations", 3), ("pauses", 14)],
    ids=[
        "a repair that no failure can restart at the top",
        "a passage that ends on either side of a threshold",
        "a breakdown that stops all, and can come when there is no repair",
    ],
)
def test_edge_cases(family, seed):
    compare(drawn(family, seed))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::derive.DeriveWarning")
@pytest.mark.parametrize("seeds", batches(4, cost=10))
def test_a_mixture_of_structures_is_right_or_refused_for_its_structure(seeds):
    count = 0
    for seed in seeds:
        builder = Builder(random.Random(f"mixed {seed}"))
        mixed(builder)
        try:
            listing = listing_of(builder)
        except derive.DeriveError as refusal:
            refusals = [refusal]
        else:
            refusals = listing.left_out
            count += compare_where_claimed(builder, listing.as_data())
        assert not [x for x in refusals if "does not hold" in str(x)], seed
    assert count
