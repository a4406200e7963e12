"""PRISM files of our own, against chains written out by hand."""

import math
import pickle

import numpy as np
import pytest
import sympy

import derive
from benchmarks.large import CLUSTER, prism_cluster
from tests.markov import Markov
from tests.support import both_ways, close, json_of

WORKSHOP = """ctmc
const int N;
const double wear = 0.3;
const double quick = 2*wear;
const bool careful = true;
global lost : [0..2];
formula short = a < N;

module first
  a : [0..N] init N;
  [] a > 0 -> a*wear : (a' = a - 1) + (a = 1 ? 0.05 : 0) : (lost' = min(2, lost + 1));
  [mend_a] short -> 1 : (a' = a + 1) + 0.5 : true;
endmodule
module second = first [a = b, wear = quick, mend_a = mend_b] endmodule
module crew
  tired : bool;
  [mend_a] !tired -> 2 : (tired' = careful);
  [mend_a] tired -> 0.5 : true;
  [mend_b] true -> (tired ? 1 : 3) : (tired' = false);
endmodule

label "out" = a = 0 & b = 0;
rewards "cost"
  true : 2*N - a - b;
  tired : -wear;
  [mend_a] a = 0 : 5;
  [] true : 0.25;
endrewards
rewards true : 1; endrewards
"""


def workshop(n):
    def moves(state):
        a, b, lost, tired = state
        yield (a - 1, b, lost, tired), a * 0.3, "alone"
        yield (a, b - 1, lost, tired), b * 0.6, "alone"
        yield (a, b, min(2, lost + 1), tired), 0.05 * ((a == 1) + (b == 1)), "alone"
        for step, rate in ((1, 1), (0, 0.5)):
            yield (a + step, b, lost, True), (a < n) * rate * (0.5 if tired else 2), "dear" * (a == 0)
            yield (a, b + step, lost, False), (b < n) * rate * (1 if tired else 3), ""

    return Markov((n, n, 0, False), moves)


@pytest.fixture
def read(tmp_path):
    def load(text, properties="", **options):
        (tmp_path / "m.sm").write_text(text)
        (tmp_path / "p.csl").write_text(properties)
        return derive.load(tmp_path / "m.sm", props=tmp_path / "p.csl", **options)

    return load


def expected_properties(n, time):
    chain = workshop(n)

    def out(state):
        return state[0] == state[1] == 0

    def whole(state):
        return state[2] == 0

    def ends(state):
        return out(state) or not whole(state)

    goal, held = chain.vector(out), chain.vector(lambda x: 2 * n - x[0] - x[1] - 0.3 * x[3])
    cost = held + 5 * chain.rates_of("dear") + 0.25 * chain.rates_of("alone")
    survivors = chain.at(time, lambda x: not whole(x))[0] * chain.vector(whole)
    return {
        'S=? [ "out" ]': chain.limit()[0] @ goal,
        'P=? [ F "out" ]': 1,
        'P=? [ lost = 0 U "out" ]': chain.limit(ends)[0] @ goal,
        'P=? [ F<=T "out" ]': chain.at(time, out)[0] @ goal,
        'P=? [ lost = 0 U<=(2*T) "out" ]': chain.at(2 * time, ends)[0] @ goal,
        'P=? [ F[T,T] "out" ]': chain.at(time)[0] @ goal,
        'P=? [ lost = 0 U[T,T] "out" ]': survivors @ goal,
        'P=? [ lost = 0 U>=T "out" ]': survivors @ chain.limit(ends) @ goal,
        'P=? [ lost = 0 U[T,3] "out" ]': survivors @ chain.at(3 - time, ends) @ goal,
        'P=? [ "out" U>=T "init" ]': float(time == 0),
        'R{"cost"}=? [ S ]': chain.limit()[0] @ cost,
        'R=? [ F "out" ]': chain.gathered(out, cost),
        'R{2}=? [ F "out" ]': chain.gathered(out),
        'R=? [ F lost = 1 & "out" ]': math.inf,
        'R=? [ F "init" ]': 0,
        "R=? [ I=T ]": chain.at(time)[0] @ held,
        "R=? [ C<=T ]": chain.until(time) @ cost,
    }


@pytest.mark.parametrize(("n", "time"), [(1, 0), (1, 1.5), (1, 3), pytest.param(5, 2, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_every_form_of_property(read, n, time):
    expected = expected_properties(n, time)
    built = read(WORKSHOP, "const double T;\n" + "\n".join(expected), set={"N": n, "T": time})
    for found in both_ways(built, with_formulas=time == 1.5):
        assert dict(zip(expected, found.values(), strict=True)) == pytest.approx(expected, rel=1e-8, abs=1e-14)


@pytest.mark.slow
def test_properties_are_simulated(read):
    expected = expected_properties(1, 1.5)
    built = read(WORKSHOP, "const double T = 1.5;\n" + "\n".join(expected), set={"N": 1})
    for (text, value), found in zip(expected.items(), derive.simulate(built, confidence=0.9999).values(), strict=True):
        assert found.low <= value <= found.high, text


@pytest.mark.parametrize("n", [1, pytest.param(5, marks=pytest.mark.slow)])
def test_slopes_of_a_property_with_a_time_bound(read, n):
    built = read(WORKSHOP, 'const double T; "risk": P=? [ F<=T "out" ]', set={"N": n, "T": 2})
    chain = workshop(n)

    def out(state):
        return state[0] == state[1] == 0

    slope = chain.at(2, out)[0] @ chain.generator(out) @ chain.vector(out)
    assert derive.sensitivity(built, "risk")["T"].derivative == close(slope, 1e-7)


PAIR = """ctmc
const double lambda = 0.01; const double mu;
module pair
  k : [0..2];
  [] k < 2 -> (2 - k)*lambda : (k' = k + 1);
  [] k = 1 -> mu : (k' = 0);
endmodule
rewards k = 1 : 1; endrewards
"""


def test_doubles_stay_symbols_and_a_deadlock_is_never_left(read):
    built = read(PAIR, '"dead": S=? [ "deadlock" ]; "worn": R=? [ F k = 2 ]', failed="k = 2")
    rate, mu, result = sympy.Symbol("lambda"), sympy.Symbol("mu"), derive.solve(pickle.loads(pickle.dumps(built)))
    assert sympy.cancel(result["mtsf"].general - (3 * rate + mu) / (2 * rate**2)) == 0
    assert result["worn"].general == 1 / rate
    assert (result["dead"](mu=1), result["availability"](mu=1)) == (1, 0)
    with pytest.raises(derive.DeriveError, match=r"m.sm:2: mu: has no value; give one, as in set=."):
        result["mtsf"]()


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("22/7 + x", 22 / 7 + 3),
        ("-2^2 + 2^x^2 - 1 - 2", 4 + 512 - 3),
        ("2^3^2 + 2^-1^2 + (2^3)^2 + min(x) + max(x/2)", 512 + 2 + 64 + 3 + 1.5),
        ("floor(x/2) + 10*ceil(x/2) + 100*round(x/2) + 1000*round(-x/2)", 1 + 20 + 200 - 1000),
        ("floor(x/49*49) + mod(-x, 5) + func(max, 1, x, 2)", 3 + 2 + 3),
        ("pow(x, 2) + log(8, x - 1) + min(x/2, 7)", 9 + 3 + 1.5),
        ("x = 3 ? 1 : x = 4 ? 2 : 3", 1),
        ("x != 3 & 1/(x - 3) > 0 | !x = 4 ? 1 : 2", 1),
        ("x > 3 ? 1/(x - 3) : 4", 4),
        ("(x = 1 => x = 2 => false) & (x > 4 <=> x < 2) & (true = x >= 3) ? 1 : 0", 1),
        ("x < half*8 ? half : 0", 0.5),
    ],
)
def test_expressions(read, expression, value):
    text = (
        f"ctmc const double half = 1/2; module m x : [0..4] init 3; endmodule rewards true : {expression}; endrewards"
    )
    assert derive.solve(read(text, '"r": R=? [ S ]'))["r"]() == close(value)


@pytest.mark.parametrize(
    ("cover", "expected"), [(1, [100, 0, math.inf]), (0.5, [math.inf] * 3), (0, [math.inf, math.inf, 0])]
)
@pytest.mark.slow
def test_a_reward_is_infinite_just_where_the_values_let_its_goal_be_missed(read, cover, expected):
    text = """ctmc const double c; module m x : [0..3];
    [] x = 0 -> c : (x' = 1) + (1 - c) : (x' = 3); [] x = 1 -> (x' = 2); endmodule
    rewards x = 1 : 100; endrewards rewards true : 0; endrewards"""
    built = read(text, "R=? [ F x = 2 ]; R{2}=? [ F x = 2 ]; R=? [ F x = 3 ]", set={"c": cover})
    assert [list(x.values()) for x in both_ways(built)] == [close(expected)] * 2
    assert [float(x) for x in derive.solve(built).formulas().measures.values()] == expected
    found = derive.simulate(built, confidence=0.9999)["property1"]
    assert found.low <= expected[0] <= found.high


def test_a_rate_of_zero_makes_a_deadlock(read):
    text = "ctmc const double r = 2; module m x : [0..3]; [] true -> r*(3 - x) : (x' = x + 1); endmodule"
    assert derive.solve(read(text + " rewards true : 1; endrewards", 'R=? [ F "deadlock" ]'))["property1"]() == close(
        11 / 12
    )


def test_a_constant_called_t_is_varied_by_that_name(run, tmp_path):
    (file := tmp_path / "m.sm").write_text("ctmc const t; module m x : [0..t]; [] x < t -> (x' = x + 1); endmodule")
    rows = json_of(run, "sweep", file, "--failed", "x = t", "--vary", "t=1:2", "--measure", "mtsf")
    assert rows == [{"t_": 1, "mtsf": 1}, {"t_": 2, "mtsf": 2}]


def test_a_double_that_shapes_the_states_is_a_size(read):
    text = "ctmc const double p = 0.25; const double q = 2*p;"
    text += "module m x : [0..9]; [] x < 8*q -> p : (x' = x + 1); endmodule"
    built = read(text, '"time": S=? [ x = 4 ]')
    assert (built.sizes, built.parameters) == ({"p": sympy.Rational(1, 4)}, {})
    assert derive.sweep(built, {"p": [0.25, 0.5]}).values["time"].tolist() == [1, 0]


def test_renamings_are_made_at_once_and_after_formulas(read):
    text = """ctmc formula ahead = x > y;
    module a x : [0..2]; [] !ahead & x < 2 -> 1 : (x' = x + 1); endmodule
    module b = a [x = y, y = x] endmodule
    init x = 0 & y < 1 endinit"""
    assert len(read(text, "S=? [ x = y ]").states) == 7


def mtsf_of(read, declarations, commands, **values):
    """That of a module whose variable x starts at 0, and fails at 2."""
    text = f"ctmc {declarations} module m x : [0..3]; {commands} endmodule"
    return [x["mtsf"] for x in both_ways(read(text, failed="x = 2", set=values))]


@pytest.mark.parametrize(
    ("rate", "renaming", "rates"),
    [
        ("max(1, 2)", "max = min", (2, 1)),
        ("func(floor, 1.5) + 4*ceil(1.5)", "floor = ceil, ceil = floor", (9, 6)),
        ("larger", "max = pow", (3, 8)),
    ],
)
def test_functions_are_renamed(read, rate, renaming, rates):
    text = f"""ctmc formula larger = max(2, 3); module a x : bool; [] !x -> {rate} : (x' = true); endmodule
    module b = a [x = y, {renaming}] endmodule"""
    assert derive.solve(read(text, "P=? [ !x U y ]"))["property1"]() == close(rates[1] / sum(rates))


@pytest.mark.parametrize(
    ("rate", "a", "b", "expected"),
    [("a + b*x", 1, -0.5, 1 + 2), ("a*b*(x + 1)", -1, -0.5, 2 + 1), ("a + 3*b*x", 0.75, -0.25, math.inf)],
)
def test_only_the_whole_rate_must_not_be_negative(read, rate, a, b, expected):
    parts = "const double a; const double b;", f"[] x < 2 -> {rate} : (x' = x + 1);"
    assert mtsf_of(read, *parts, a=a, b=b) == close([expected] * 2)
    with pytest.raises(derive.DeriveError, match="must not be negative"):
        mtsf_of(read, *parts, a=1, b=-2)


@pytest.mark.parametrize("kind", ["int", "double"])
@pytest.mark.parametrize(
    "command",
    [
        "[] T > 0 & x = 1 -> 1/T : (x' = 0);",
        "[] x = 1 & T > 0 -> often : (x' = 0);",
        "[] T > 0 & mod(x, T) = 0 -> (x' = 0);",
        "[] !(T = 0 | x/T < 1) & (T != 0 => mod(4, T) = 1) -> (x' = 0);",
        "[] T > 0 -> log(T, 2) + pow(T, -1) + (T - 1)^0.5 + log(x, T + 1) : (x' = mod(x + 1, T));",
        "[] x = 3 -> often : (x' = floor(1/T));",
        "[] x = 1 -> (x = 3 ? 1/T : 0) : (x' = 0);",
        "[go] true -> 1/T : (x' = 0); endmodule module other [go] T > 0 -> true;",
    ],
)
def test_a_false_guard_switches_the_rest_off(read, kind, command):
    constants = f"const {kind} T = 0; const double often = 1/T;"
    assert mtsf_of(read, constants, f"[] x < 2 -> 4 : (x' = x + 1); {command}") == close([0.5] * 2)


def test_a_false_guard_switches_a_reward_off(read):
    text = f"{PAIR} const int T = 0; rewards T > 0 : 1/T; [] k > 2 : 1/T; k = 1 : 3; endrewards"
    assert derive.solve(read(text, "R{2}=? [ F k = 2 ]"))["property1"](mu=1) == close(300)


def test_a_constant_that_nothing_needs_may_lack_a_value(read):
    unused = """const int N; const int M = 2*N; const bool b; const double z; const double w = z/N;
    const double v = 2*z; const int K = floor(z); formula f = M; label "l" = b;
    rewards true : v; endrewards"""
    assert mtsf_of(read, unused, "[] x < 2 -> 4 : (x' = x + 1);") == close([0.5] * 2)
    with pytest.raises(derive.DeriveError, match="N: has no value"):
        mtsf_of(read, unused, "[] x < f -> 4 : (x' = x + 1);")


def test_brackets_may_stand_around_a_path_or_a_property(read):
    built = read(PAIR, "R=? [ (F k = 2) ] R=? [ ((F (k = 2))) ]\n(P=? [ (((k < 2) U (k = 2))) ])", set={"mu": 1})
    assert list(derive.solve(built)().values()) == close([100, 100, 1])


@pytest.mark.parametrize(
    ("span", "condition", "start"),
    [
        ("[0..100]", "x + y + z = 0", (0, 0, 0)),
        ("[0..1000000000]", "x + y + z > 2999999999", (10**9,) * 3),
        ("int", "x = y + 1 & y = 2*z & z = -5000000", (-9_999_999, -(10**7), -5_000_000)),
        ("[-999..999]", "(x - 7)^2 + pow(y + 3, 2) + z*z < 1", (7, -3, 0)),
        ("[2..999]", "x*y*z = 1001 & x < y & !(z <= y)", (7, 11, 13)),
        ("[0..999]", "mod(x + 1, 1000) = 0 & pow(2, y) = 8 & (z > 5 ? 0 : z/49*49) = 5", (999, 3, 5)),
        ("[1..999]", "max(x, y) = 1 & (1/(z - 500) = 1/4 | log(z, 2) > 10)", (1, 1, 504)),
    ],
)
def test_the_one_initial_state_is_found_in_large_ranges(read, span, condition, start):
    text = f"ctmc module m x : {span}; y : {span}; z : {span}; endmodule init {condition} endinit"
    assert derive.solve(read(text, "S=? [ x = {} & y = {} & z = {} ]".format(*start)))["property1"]() == 1


@pytest.mark.slow
def test_the_initial_state_of_many_variables(read):
    names = [f"x{k}" for k in range(40)]
    text = f"ctmc module m {' '.join(f'{x} : [0..9];' for x in names)} endmodule init {' + '.join(names)} {{}} endinit"
    assert derive.solve(read(text.format("= 360"), "S=? [ x17 = 9 ]"))["property1"]() == 1
    with pytest.raises(derive.DeriveError, match="several do"):
        read(text.format("< 2"))


def test_names_that_mean_something_else_here(read):
    text = "ctmc const double s = 2; module m x : bool; [] !x -> s : (x' = true); [] x -> 1 : (x' = false); endmodule"
    names = 'const double t; "availability": P=? [ F<=t x ]; "unavailability": S=? [ !x ]; "s_": S=? [ x ]'
    built = read(text, names, set={"t": 1})
    expected = {"availability": 1 - math.exp(-2), "unavailability": 1 / 3, "s_": 2 / 3}
    assert both_ways(built) == [close(expected)] * 2
    assert derive.solve(built).formulas().measures["unavailability"] == 1 / (1 + sympy.Symbol("s__"))
    best = derive.optimize(built, {"t_": (1, 2)}, maximize="availability")
    assert (best.parameters, best.value) == ({"t_": 2}, close(1 - math.exp(-4)))


@pytest.mark.parametrize("n", [2, 4, pytest.param(16, marks=pytest.mark.slow)])
def test_the_cluster(read, n):
    built = read(prism_cluster("1/500"), set={"N": n}, failed='"failed"')
    assert derive.solve(built)["unavailability"]() == close(CLUSTER[n])


def test_a_size_with_no_value_is_swept(run, tmp_path):
    (file := tmp_path / "m.prism").write_text(WORKSHOP)
    rows = json_of(run, "sweep", file, "--failed", '"out"', "--vary", "N=1:2", "--measure", "mtsf")
    assert [x["mtsf"] for x in rows] == close([workshop(n).gathered(lambda x: not np.any(x[:2])) for n in (1, 2)])
    assert "m.prism:2: N: has no value; give one with --set N=" in run("eval", file, "--failed", '"out"')[2]
    assert "give --props FILE, or --failed" in run("eval", file, "--set", "N=1")[2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("P=? [ G k < 2 ]", r"G \(globally\)"),
        ("P=? [ X k = 1 ]", r"X \(next\)"),
        ("P=? [ k = 0 W k = 1 ]", r"W \(weak until\)"),
        ("P=? [ k = 0 R k = 1 ]", r"R \(release\)"),
        ("P>0.5 [ F k = 2 ]", "P operator with a threshold"),
        ("S=? [ P>0.5 [ F k = 2 ] ]", "nested P operator"),
        ("P=? [ F F k = 2 ]", "LTL"),
        ("P=? [ !(F k = 1) ]", "LTL"),
        ("P=? [ G\n k = 1 ]", "globally"),
        ('P=? [ F^{rew{"a"}<=1} k = 1 ]', "bound on a reward"),
        ('"b": 1 - "a"', "no operator"),
        ("P=? [ F k = ];", "unexpected ']'"),
        ("Pmax=? [ F k = 2 ]", "operator Pmax"),
        ("filter(max, P=? [ F k = 2 ], k = 1)", r"filter\(...\)"),
        ("P=? [ F k = 2 {k = 1} ]", "filter in braces"),
        ("R=? [ C ]", "total reward C"),
        ("1 - S=? [ k = 2 ]", "expression around an operator"),
        ('R{"a"}/{"b"}=? [ S ]', "ratio of rewards"),
        ("S=? [ k = 1 ]\n / S=? [ k = 2 ]", "expression around an operator"),
        ('S=? [ "first" ]', "another property"),
    ],
)
def test_other_properties_are_left_out_with_their_reason(read, text, cause):
    """The pair ends with both units failed, after one visit or more to k = 1."""
    with pytest.warns(derive.DeriveWarning, match=rf"p.csl:2: \w+ is left out: .*{cause}") as warned:
        built = read(PAIR, f'"first": S=? [ k = 0 ]\n{text} // ]\nR=? [ F k = 2 ]', set={"mu": 1})
    assert len(warned) == 1
    assert derive.solve(built)() == close({"first": 0, "property3": 100})


@pytest.mark.slow
def test_what_is_left_out_is_named_by_every_command(run, tmp_path):
    (file := tmp_path / "m.sm").write_text(PAIR)
    unread = 'const int K; "g": P=? [ G<=K k < 2 ] /* ; */\n' + "P>0.5 [ F k = 2 ] " * 30
    (props := tmp_path / "p.csl").write_text(unread + '"worn": R=? [ F k = 2 ]')
    for command in (["eval"], ["show", "worn"], ["simulate"], ["build", "-o", tmp_path, "--to", "python"]):
        status, _, error = run(command[0], file, *command[1:], "--props", props, "--set", "mu=1")
        assert (status, "p.csl:1: g is left out: the operator G" in error) == (0, True)
        assert "property30 and property31 are left out: a P operator with a threshold" in error
    props.write_text(unread)
    status, _, error = run("eval", file, "--props", props)
    assert (status, "p.csl:1: the operator G (globally) is not supported" in error) == (2, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("P=? [ F k = 2\nS=? [ k = 1 ]", "unexpected 'S'"),
        ("const double T\nS=? [ k = 1 ]", "';' missing"),
        ("P=? [ F<=(1/0) k = 2 ]", "time has no value"),
        ('R{"gain"}=? [ S ]', "no rewards 'gain'"),
        ('S=? [ "none" ]', "'none' is not a label"),
        ("S=? [ k ]", "a number, where a condition is needed"),
        ("P=? [ F<=k k = 2 ]", "time cannot depend on a variable"),
        ("P=? [ F[2,1] k = 2 ]", "interval must not be negative"),
    ],
)
def test_a_mistake_among_the_properties_is_refused_at_its_line(read, text, cause):
    line = 1 + len(text.splitlines())
    with pytest.raises(derive.DeriveError, match=f"p.csl:{line}: .*{cause}"):
        read(PAIR, f"S=? [ k = 0 ];\n{text}\n")


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("ctmc", "dtmc", 1, "model type dtmc"),
        ("ctmc", "", 1, "must be declared a ctmc"),
        ("k : [0..2];", "k : clock;", 4, "type clock"),
        ("endmodule", "endmodule system pair endsystem", 7, "system ... endsystem"),
        ("endmodule", "endmodule init k < 2 endinit", 7, "exactly one state"),
        ("endmodule", "endmodule module twin = pair [mu = lambda] endmodule", 4, "must rename every variable"),
        ("endmodule", "endmodule module m [] true -> (k' = 0); endmodule", 7, "neither a variable of this module"),
        ("-> mu", "-> sqrt(mu)", 6, "function sqrt"),
        ("-> mu", "-> pow(3)", 6, "takes two arguments"),
        ("k = 1 : 1", "[mend] k = 1 : 1", 8, "no command has the action mend"),
        ("-> mu", "-> nu", 6, "'nu' is not declared; did you mean 'mu'"),
        ("(k' = 0)", "(k' = 3)", 6, "in the state k = 1: this makes k 3, which is outside its range of 0 to 2"),
        ("(k' = 0);", "(k' = 0)", 7, "';' missing"),
        ("k : [0..2];", "k : [0..2] init 5;", 4, "outside its range"),
        ("= 0.01", "= 2*lambda", 2, "refers to itself"),
        ("-> mu", "-> 1/0", 6, "in the state k = 1: the rate has no meaning: it divides by zero"),
        ("[] k = 1", "[] k = 1 & mod(k, 0) = 0", 6, "in the state k = 1: the condition has no value"),
        ("(k' = 0)", "(k' = mod(3, 0))", 6, "in the state k = 1: this gives k no value"),
        ("endmodule", "endmodule init k > 2 endinit", 7, "exactly one state meets it, but none does"),
        ("-> mu", "-> 1 + 3*lambda - 2*k", 6, "must not be negative, but it is -0.97"),
        ("= 0.01", "= -1", 5, "must not be negative"),
        ("= 0.01", "= 9^(9^9)", 2, "exponent exceeds"),
    ],
)
def test_other_models_are_refused_at_their_line(read, old, new, line, cause):
    with pytest.raises(derive.DeriveError, match=f"m.sm:{line}: .*{cause}"):
        read(PAIR.replace(old, new, 1), "S=? [ k = 0 ]")
