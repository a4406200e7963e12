"""The MATLAB function takes a struct of parameters, and gives values at a time."""

import math

import pytest

import derive
from tests.codegen.test_code import objections_of_matlab, octave
from tests.dense import Chain
from tests.support import close, load, one_unit, standby

pytestmark = pytest.mark.needs("octave-cli")


def fields(built, arguments, names, folder):
    """Return the values of some fields of the result, one after another, and what Octave warned of."""
    (file,) = derive.build(built, folder, to="matlab")
    assert not objections_of_matlab(file)
    script = f"r = {file.stem}({arguments});" + "".join(f"fprintf('%.17g ', r.{name});" for name in names)
    done = octave(script, file.parent)
    return list(map(float, done.stdout.split())), done.stderr


def test_a_struct_gives_parameters_and_later_pairs_win(tmp_path):
    arguments = "struct('lambda', [1; 2], 't', 7), 't', [0 0.1]"
    found, _ = fields(
        one_unit("exponential(3)"), arguments, ["availability", "availability_at", "reliability"], tmp_path
    )
    at = [(3 + rate * math.exp(-(3 + rate) / 10)) / (3 + rate) for rate in (1, 2)]
    assert found == close([0.75, 0.6, 0.75, 0.6, 1, 1, *at, 1, 1, math.exp(-0.1), math.exp(-0.2)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("struct('lamda', 1)", "lamda is not a parameter"),
        ("'t', -1", "t must be finite"),
        ("struct('lambda', {1, 2})", "one struct"),
    ],
)
def test_a_bad_argument_is_named(arguments, message, tmp_path):
    assert message in fields(one_unit("exponential(3)"), arguments, [], tmp_path)[1]


def test_a_law_with_a_density_is_inverted(tmp_path):
    """This density is that of two stages of rate 1/2, which the reader cannot know."""
    moves = [(0, 1, 0.3, None, ()), (1, 0, 1, "g", ()), (1, 2, 0.3, None, ()), (2, 1, 1, "g", ())]
    chain = Chain(0, moves, {"g": (2, 0.5)})
    expected = [chain.time(chain.at(time, failed), [0, 1]) for failed in ([2], []) for time in (1, 20)]
    built = standby("density(t*exp(-t/2)/4)", **{"lambda": 0.3})
    assert fields(built, "'t', [1 20]", ["reliability", "availability_at"], tmp_path)[0] == close(expected, 1e-8)


def test_a_fixed_time_is_inverted(tmp_path):
    """The unit is up at t if n failures, each followed by a repair of length 2, fit in the time t - 2n."""
    times = [1, 2.5, 9]
    expected = [
        sum(math.exp(-(t - 2 * n) / 2) * ((t - 2 * n) / 2) ** n / math.factorial(n) for n in range(int(t / 2) + 1))
        for t in times
    ]
    found, warnings = fields(one_unit("fixed(2)", 0.5), f"'t', {times}", ["availability_at"], tmp_path)
    assert found == close(expected, 1e-6)
    assert "may be off" not in warnings


def test_a_value_at_a_jump_is_not_guessed(tmp_path):
    found, warnings = fields(load("proof_test", set={"lambda": 1e-4}), "'t', 8760", ["unavailability_at"], tmp_path)
    assert math.isnan(found[0])
    assert "may be off" in warnings


def test_the_help_says_which_values_at_a_time_are_missing(tmp_path):
    (file,) = derive.build(load("two_crews"), tmp_path, to="matlab")
    assert "left to the Python module: clocks of different ages" in file.read_text()
