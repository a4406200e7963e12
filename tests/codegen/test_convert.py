"""A converted model has the values of the original, which other tests hold to separate solvers."""

import re
import warnings
from dataclasses import replace

import pytest

import derive
from derive.api.model import explicit_model_of
from derive.readers.expressions.unrolling import at_own_sizes
from tests.support import MODELS, ROOT, WITH_FORMULAS, close, load, model, path_of

SYSTEMS = sorted((ROOT / "tests" / "systems").glob("*.toml"))
RELEASED = sorted((ROOT / "tests" / "released").glob("*/written/*.toml"))


@pytest.mark.parametrize("path", [*WITH_FORMULAS, *SYSTEMS, *RELEASED], ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_model_file_keeps_its_values(path, tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", derive.DeriveWarning)
        original = derive.load(path)
        copy = derive.load(derive.convert(original, tmp_path / "copy.toml"))
    before, after = map(explicit_model_of, (original, copy))
    # Only units have pools of clocks.
    clocks = {name: replace(x, pool="") for name, x in before.clocks.items()}
    assert (after.states, after.parameters, after.clocks) == (before.states, before.parameters, clocks)
    # A file of states has no sizes, so a formula in them is written out.
    published = tuple(at_own_sizes(x, before) if x.sizes else x for x in before.report.published)
    assert (after.title, after.report.published) == (before.title, published)
    assert after.report.figures == before.report.figures
    assert after.generation is None
    assert derive.solve(copy)._solution.numbers.at_model_values.numbers == close(
        derive.solve(original)._solution.numbers.at_model_values.numbers
    )


def in_stages(built):
    """Give each clock an Erlang law of its own."""
    clocks = explicit_model_of(built).unlike_clocks
    return built.replace(law={name: f"erlang(2, {k}/4)" for k, name in enumerate(clocks, 1)})


@pytest.mark.parametrize("path", [x for x in (*MODELS, *SYSTEMS) if "kernel" not in x.stem], ids=lambda path: path.stem)
@pytest.mark.slow
def test_a_prism_file_keeps_its_values(path, tmp_path):
    original = in_stages(derive.load(path))
    text = derive.convert(original, tmp_path / "copy.sm").read_text()
    (tmp_path / "copy.csl").write_text("\n".join(re.findall(r'^//\s+(".*;)$', text, re.MULTILINE)))
    found, expected = (
        derive.solve(derive.load(tmp_path / "copy.sm", props=tmp_path / "copy.csl"))(),
        derive.solve(original)(),
    )
    assert ": -" not in text
    for name in [x.removesuffix("__minus") for x in found if x.endswith("__minus")]:
        found[name] = found.pop(f"{name}__plus") - found.pop(f"{name}__minus")
    assert {"availability", "unavailability"} <= found.keys()
    # A word that PRISM reserves, such as W, gets an underscore.
    assert found == close({name: expected[name if name in expected else name.removesuffix("_")] for name in found})


def test_text_stays_text(tmp_path):
    title = 'A "pump"\nnu \\theta\x7f */ endmodule'
    keys = {
        "parameters": {"rate": "1/3", "P": 2, "é": 1e-20},
        "states": {'a "b"': {"status": "up", "label": title}, "c": "failed"},
    }
    built = model(title=title, transitions={'a "b" -> c': "1*exp(rate) + é", 'c -> a "b"': "log(P)^2/(rate*P)"}, **keys)
    copy = derive.load(derive.convert(built, tmp_path / "copy.toml"))
    assert (explicit_model_of(copy).title, copy.states) == (explicit_model_of(built).title, built.states)
    chain = derive.load(derive.convert(built, tmp_path / "copy.sm"), failed='"failed"')
    assert derive.solve(chain)() == close(derive.solve(built)())


# From the tokens of PRISM's parser.
KEYWORDS = """A C E F G I P R S U W X bool clock const ctmc double dtmc endinit endinvariant endmodule endobservables
endrewards endsystem false filter formula func global init int invariant label max maxmax maxmin mdp min minmax minmin
module nondeterministic observable observables Pmax Pmaxmax Pmaxmin Pmin Pminmax Pminmin pomdp popta prob probabilistic
pta rate rewards Rmax Rmaxmax Rmaxmin Rmin Rminmax Rminmin stochastic system true"""


def names_in_prism(tmp_path, **keys):
    """Return the names that are declared, by kind, and the values of the properties."""
    built = model(states={"a": "up", "b": "failed"}, transitions={"a -> b": "1", "b -> a": "3"}, **keys)
    text = derive.convert(built, tmp_path / "copy.sm").read_text()
    (tmp_path / "copy.csl").write_text("\n".join(re.findall(r'^//\s+(".*;)$', text, re.MULTILINE)))
    values = derive.solve(derive.load(tmp_path / "copy.sm", props=tmp_path / "copy.csl"))()
    kinds = ("const double", "label", "rewards")
    return {kind: re.findall(rf'^{kind} "?(\w+)', text, re.MULTILINE) for kind in kinds}, values


@pytest.mark.parametrize(("section", "value"), [("parameters", 1), ("measures", "time(a)")])
def test_no_name_is_a_keyword_of_prism(tmp_path, section, value):
    keywords = KEYWORDS.split()
    names, values = names_in_prism(tmp_path, **{section: dict.fromkeys(keywords, value)})
    written = {*values, *(name for own in names.values() for name in own)}
    assert written.isdisjoint(keywords)
    assert written >= {f"{name}_" for name in keywords}


def test_no_property_has_the_name_of_a_label_or_of_another(tmp_path):
    measures = {"wait": "mean_time_to(b)", "wait_goal": "probability_of(b)", "up": "time(a)", "deadlock": "time(b)"}
    measures |= {"net": "8*time(a) - 4*time(b)", "net__plus": "2*time(a)"}
    names, values = names_in_prism(tmp_path, measures=measures)
    quoted = [*names["label"], *values, "init", "deadlock"]
    assert (len(set(quoted)), len(set(names["rewards"]))) == (len(quoted), len(names["rewards"]))
    expected = {"wait": 1, "wait_goal": 1, "up_": 0.75, "net__plus_": 6, "net__minus": 1, "net__plus": 1.5}
    assert {name: values[name] for name in expected} == close(expected)


def test_a_prism_rate_with_a_negative_part_is_read_back(tmp_path):
    text = "ctmc const double a = 1; const double b = -0.5; module m x : [0..2]; [] x < 2 -> a + b*x : (x' = x + 1);"
    (file := tmp_path / "m.sm").write_text(f"{text} endmodule")
    copy = derive.load(derive.convert(derive.load(file, failed="x = 2"), tmp_path / "copy.toml"))
    assert derive.solve(copy)["mtsf"]() == close(1 + 2)


@pytest.mark.slow
def test_a_long_list_of_states_is_read_back(tmp_path):
    units = {"a": {"count": 12_000, "needed": 1, "standby": "cold", "fails": 1, "repair": 1}}
    built = model(units=units, measures={"most": "time(a.failed > 1000)"})
    assert derive.solve(derive.load(derive.convert(built, tmp_path / "copy.toml")))["most"]() == close(11_000 / 12_001)


def test_what_is_left_out_is_named(tmp_path):
    with pytest.warns(derive.DeriveWarning, match=r"leaves out, an entry of \[\[tables\]\]"):
        derive.convert(load("k_out_of_n"), tmp_path / "copy.toml")


@pytest.mark.parametrize(
    ("name", "output", "options", "cause"),
    [
        ("weather", "x.sm", [], "that of g is fixed(10)"),
        ("series_standby_kernel", "x.sm", [], "written kernel"),
        ("age_replacement", "x.txt", [], ".toml, .sm or .prism"),
        ("degrading_unit", "x.sm", ["--law", "h=mixture(0.5, exponential(1), 0.5, exponential(2))"], "at random"),
    ],
)
def test_refusals(run, tmp_path, name, output, options, cause):
    status, _, error = run("convert", path_of(name), "-o", tmp_path / output, *options)
    assert (status, cause in error, list(tmp_path.iterdir())) == (2, True, [])


def test_the_model_itself_is_never_replaced(run, tmp_path):
    (file := tmp_path / "m.toml").write_text(text := path_of("k_out_of_n").read_text())
    assert (run("convert", file, "-o", file)[0], file.read_text()) == (2, text)
