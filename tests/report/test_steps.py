"""The report leads from the renewal equations to each result by steps that a referee can follow."""

import re

import pytest

import derive
from tests.support import ROOT

pytestmark = pytest.mark.slow
PLANT = ROOT / "benchmarks" / "formulas" / "plant.toml"


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    return derive.build(derive.load(PLANT), tmp_path_factory.mktemp("plant"), to="tex")[0].read_text()


def section(report, title):
    return report.split(rf"\section{{{title}")[1].split(r"\section")[0]


def test_no_step_is_left_to_algebra(report):
    assert not re.search("cancelling|computer algebra|follow by putting", report)


def test_the_long_run_measures_have_one_denominator(report):
    assert re.findall(r"= \\frac\{N_\{(\d)\}\(0\)\}\{D_\{2\}'\(0\)\}", report) == list("234567")


def test_the_numerators_are_simplified_by_the_sums_of_probabilities(report):
    # The server is called once in each cycle from S0, since p01 + p02 = 1.
    assert "N_{7}(0) = 1," in section(report, "Availability")


def test_each_part_is_introduced_before_it_is_used(report):
    general = report.split(r"\section{Particular case}")[0].split(r"\section{Transition kernel}")[1]
    # The model's own q is defined in the notation.
    for part in derive.solve(derive.load(PLANT)).formulas().parts.keys() - {"q"}:
        symbol = re.sub(r"(\d+)", r"_{\1}", part)
        first = re.search(rf"(?<![\\\w{{]){re.escape(symbol)}(?![\w_])", general)
        assert re.search(r"(Let \$|We write\n\\begin\{gather\}\n)$", general[: first.start()]), part


def test_a_sum_of_rates_is_named_from_its_first_use(report):
    assert len(re.findall(r"\\lambda_\{1\} \+ \\alpha|\\alpha \+ \\lambda_\{1\}", report)) == 1


def test_the_particular_case_gives_results(report):
    text = section(report, "Particular case").split("The measures become")[1]
    assert r"\theta" in text
    assert not re.search(r"M_\{|[whf]\^\{\*\}", text)
