"""Users' names, labels and remarks as they are set, and the field's letters beside them."""

import pytest

import derive
from derive.api.model import solution_of
from derive.printing.escape import escape, unescaped
from derive.printing.inline_math import remark_spans
from derive.printing.labels import as_running_text, label_spans
from tests.report.test_report import report_text
from tests.support import load, model, standby


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("O_1, F_wr2", r"$\mathrm{O}_{1}$, $\mathrm{F}_{\mathrm{wr2}}$"),
        ("O, FUr; 3 CS", "O, FUr; 3 CS"),
        ("S1'", r"$\mathrm{S}_{1}'$"),
        ("S2_10", r"$\mathrm{S}_{2,10}$"),
        ("lambda_1 and λ2", r"$\lambda_{1}$ and $\lambda_{2}$"),
        ("no_spare_left", "no spare left"),
        ("k = 1, ill = 0", "$k$ = 1, ill = 0"),
        ("50% & $5 _", r"50\% \& \$5 \_"),
    ],
)
def test_a_label(label, expected):
    assert as_running_text(label_spans(label)) == expected


@pytest.mark.parametrize(
    ("remark", "expected"),
    [
        ("At omega1 = 1e-3, in S2.", r"At $\omega_{1} = 1 \times 10^{-3}$, in $S_{2}$."),
        ("It has (1 - g2.lst(w))^2/g1.mean.", "It has $(1 - g_{2}^{*}(w))^{2} / K_{1}$."),
        ("exp(-w*t)^(n + 1) is it", r"$\exp(-w \, t)^{n + 1}$ is it"),
        ("g2*(w) in q01*(s), not p02*(1 - p21)", r"$g_{2}^{*}(w)$ in $q_{01}^{*}(s)$, not $p_{02} \, (1 - p_{21})$"),
        ("D2'(0) or g1*'(0), as w -> 0", r"$D_{2}^{\prime}(0)$ or $g_{1}^{*\prime}(0)$, as $w \to 0$"),
        ("[1 - p01]*2 + w^2omega1", r"$[1 - p_{01}] \cdot 2 + w^{2} \, \omega_{1}$"),
        ("Table A1 of the B737, w.r.t. the 2nd", "Table A1 of the B737, w.r.t. the 2nd"),
        ("Equations 28-32, i.e. a profit and/or I.", "Equations 28-32, i.e. a profit and/or I."),
        (r"Use $\bar{G}_2(t)$, at $5 or $6.", r"Use $\bar{G}_2(t)$, at \$5 or \$6."),
        (r"$\input{x}$", r"\$\textbackslash{}input\{x\}\$"),
        ("(" * 500 + "w", "(" * 500 + "$w$"),
    ],
)
def test_a_remark(remark, expected):
    spans = remark_spans(remark, solution_of(load("series_standby")).latex.symbols)
    assert as_running_text(spans).replace(r"\hspace{0pt}", "") == expected


def test_escaping_can_be_undone():
    text = r"""& % $ # _ { } \ ^ ~ <a> [b] * ` " ' -- é ǎ λ ≤ Жук"""
    assert unescaped(escape(text)) == text


@pytest.mark.parametrize(
    ("names", "letters"),
    [
        (["p", "q", "mu", "m", "N", "D"], r"p q \mu m N D"),
        (["p1", "q2", "mu_a", "mu7"], r"p q \mu m N D"),
        (["mu1"], r"p q \nu m N D"),
        (["p01", "q_ij"], r"P k \mu m N D"),
        (["m2", "D1"], r"p q \mu n N \Delta"),
    ],
)
def test_the_fields_letters_yield_only_to_the_same_symbol(names, letters):
    symbols = solution_of(standby("exponential(1)", "1", "1", **dict.fromkeys(names, 1))).latex.symbols
    assert [symbols.letter(x) for x in ("p", "q", "mu", "m", "N", "D")] == letters.split()


@pytest.mark.slow
def test_a_paper_with_p_q_and_mu_keeps_the_fields_notation(tmp_path):
    text = report_text(load("warm_cold_interchange"), tmp_path)
    assert r"a_{1} = \alpha + \beta" in text
    assert r"p_{01} = 1 - h^{*}(a_{1})" in text
    assert all(x in text for x in (r"q_{01}(t) =", r"\mu_{0} ="))


def described(**measures):
    return model(
        parameters={"x": 1, "y": 2, "p": 0.5, "a": 3, "c": 4},
        clocks={"g": {"law": "fixed(a)", "about": "repair time"}},
        states={"S0": "up", "S1": "up", "S1'": "failed"},
        transitions={"S0 -> S1": "x", "S1 -> S1'": "x", "S1' -> S0": "2*y", "S1 -> S0": "p*g", "S1 -> S1": "(1 - p)*g"},
        measures={"net_gain": "c*availability"} | measures,
    )


@pytest.mark.slow
def test_the_notation_says_what_each_parameter_drives(tmp_path):
    text = report_text(described(), tmp_path)
    for row in (
        r"$x$ & rate of $S_{0} \to S_{1}$ and $S_{1} \to S_{1}'$ &",
        r"$y$ & enters the rate of $S_{1}' \to S_{0}$ &",
        r"$p$ & enters the probability of $S_{1} \to S_{0}$ and $S_{1} \to S_{1}$ &",
        "$a$ & parameter of the repair time &",
        "$c$ & coefficient in net gain &",
        r"\textrm{net gain} = c A",
    ):
        assert row in text


@pytest.mark.slow
def test_a_measure_has_its_description_and_symbol_also_once_converted(tmp_path):
    built = described(
        availability={"latex": "A_0"},
        busy={"formula": "time(S1, S1')", "about": "busy period of the crew", "latex": "B_0"},
        profit={"formula": "c*availability - busy", "about": "The expected profit.", "latex": "P_0"},
    )
    for own in (built, derive.load(derive.convert(built, tmp_path / "again.toml"))):
        text = report_text(own, tmp_path)
        for part in (
            "P_0 = c A_0 - B_0",
            "The expected profit is",
            "The busy period of the crew, $B_0$,",
            "$B_{i}(t)$",
        ):
            assert part in text
    assert "(busy period of the crew)" in derive.build(built, tmp_path, to="python")[0].read_text()
    assert r"\mathrm{net~gain}" in derive.solve(built)._repr_latex_()
    assert "P_0 &= c A_0" in derive.solve(built)["profit"].latex()


@pytest.mark.parametrize(
    ("measures", "cause"),
    [
        ({"f": {"about": "it"}}, "needs its formula"),
        ({"f": {"formula": "1", "latex": r"\input{x}"}}, "not allowed"),
        ({"f": {"formula": "1", "abuot": "it"}}, "did you mean 'about'"),
        ({"availability": {"formula": "1"}}, "built-in"),
    ],
)
def test_a_measure_that_is_refused(measures, cause):
    with pytest.raises(derive.DeriveError, match=cause):
        described(**measures)


def test_two_symbols_of_the_users_never_look_alike():
    built = model(
        parameters={"A0": 1},
        clocks={"g": "general", "h": {"law": "general", "latex": "g"}},
        states={"S0": "up", "S1": "failed"},
        transitions={"S0 -> S1": "g", "S1 -> S0": "h"},
        measures={"availability": {"latex": "A_0"}},
    )
    symbols = solution_of(built).latex.symbols
    assert (symbols.name("A0"), symbols.name("availability"), symbols.density("h")) == ("A_{0}", r"\mathcal{A}", "h")


def test_two_states_never_look_alike():
    built = model(states={"no_spare": "up", "no spare": "up"}, transitions={"no_spare -> no spare": "1"})
    assert len(set(map(solution_of(built).latex.symbols.state, built.states))) == 2
