"""What saving a file does to its text: encodings, and escapes in double quotes."""

from contextlib import nullcontext
from pathlib import Path

import pytest

import derive
from derive.api.model import explicit_model_of
from derive.readers.files import decode
from tests.support import close, model
from tests.typed import unit, written

COMMANDS = r"\theta \tau \nu \rho \beta \bar{x} \frac{a}{b} \eta \upsilon \underline{x} \alpha \xi \varphi \hat{\tau}_1"


@pytest.mark.parametrize("quote", ['"', '"""', "'"])
@pytest.mark.parametrize("latex", [*COMMANDS.split(), r"\tilde{\nu}", r"x_{\text{a}}", r"\tau\,x"])
def test_latex_is_kept_in_any_quotes(latex, quote, tmp_path):
    text = f"{quote}{latex}{quote}"
    content = unit(f"{{ value = 1, latex = {text}, about = {text} }}", top=f"title = {text}")
    read = explicit_model_of(derive.load(written(tmp_path, content)))
    assert (read.parameters["lambda"].latex, read.parameters["lambda"].about, read.title) == (latex,) * 3


@pytest.mark.parametrize(
    ("typed", "meant"),
    [(r"one\ntwo\tthree", "one\ntwo\tthree"), (r"caf\u00e9 \"A\"", 'café "A"'), (r"\\theta", r"\theta")],
)
def test_true_escapes_keep_their_meaning(typed, meant, tmp_path):
    assert explicit_model_of(derive.load(written(tmp_path, unit(top=f'title = "{typed}"')))).title == meant


def test_an_expression_may_run_over_lines(tmp_path):
    content = unit(parameters="u = 0.995", failure='""lambda +\nu""')
    assert derive.solve(derive.load(written(tmp_path, content)))["mtsf"]() == close(1)


@pytest.mark.parametrize("command", [r"\nu", r"\beta", r"\tau", r"\rho", r"\frac{1}{2}", r"\eta"])
def test_a_command_in_an_expression_is_refused(command, tmp_path):
    content = unit(parameters="u = 1\neta = 1\nau = 1\nho = 1", failure=f"2*{command}")
    with pytest.raises(derive.DeriveError, match=r"m.toml:16: .*without a backslash"):
        derive.load(written(tmp_path, content))


def test_an_unknown_command_does_not_lose_its_letter(tmp_path):
    with pytest.raises(derive.DeriveError, match="single quotes"):
        derive.load(written(tmp_path, unit(r'{ value = 1, latex = "\tfoo" }')))


@pytest.mark.parametrize("name", ["theta", "nu", "rho", "beta", "alpha", "varphi"])
def test_latex_in_a_python_string_that_is_not_raw(name):
    eaten = f"\\{name}".encode().decode("unicode_escape")
    built = model(parameters={"x": {"latex": eaten}}, states={"a": "up", "b": "failed"}, transitions={"a -> b": "x"})
    assert explicit_model_of(built).parameters["x"].latex == f"\\{name}"


FOREIGN = [
    *[("gbk", word) for word in ("水泵的可靠性", "故障", "泵", "λ", "μ1")],
    *[("cp932", word) for word in ("ポンプの信頼性", "故障", "修理", "表", "λ")],
    *[("big5", word) for word in ("可靠度", "故障", "正常", "功能", "λ")],
    *[("euc-kr", word) for word in ("펌프 신뢰도", "고장", "λ")],
    *[("cp1251", word) for word in ("Надёжность насоса", "отказ", "на", "л")],
    *[("cp1253", word) for word in ("αντλία", "λ")],
]


@pytest.mark.parametrize(("encoding", "word"), FOREIGN)
def test_other_encodings_do_no_harm_in_a_comment_or_a_table_title(encoding, word, tmp_path):
    with pytest.warns(derive.DeriveWarning, match="m.toml: is not UTF-8, and is read as (Windows-125[12]|Latin-1)"):
        built = derive.load(written(tmp_path, unit(f"0.005 # {word}").encode(encoding)))
    assert derive.solve(built)["mtsf"]() == close(200)
    table = written(tmp_path, f"{word}\nlambda,mtsf\n0.5,2\n".encode(encoding), "t.csv")
    with pytest.warns(derive.DeriveWarning, match="t.csv: is not UTF-8"):
        assert derive.check(built, table)[0].agrees


@pytest.mark.parametrize(("encoding", "word"), FOREIGN)
def test_other_encodings_get_a_warning_in_a_title_or_a_heading(encoding, word, tmp_path):
    # A letter whose second byte is a backslash breaks the string as well.
    refusal = (
        pytest.raises(derive.DeriveError, match=r"m\.toml:1: ") if b"\\" in word.encode(encoding) else nullcontext()
    )
    with pytest.warns(derive.DeriveWarning, match="m.toml: is not UTF-8"), refusal:
        derive.load(written(tmp_path, unit(top=f'title = "{word}"').encode(encoding)))
    built = derive.load(written(tmp_path, unit("0.005")))
    table = written(tmp_path, f"{word},mtsf\n0.5,2\n".encode(encoding), "t.csv")
    with pytest.warns(derive.DeriveWarning, match="t.csv: is not UTF-8"), pytest.raises(derive.DeriveError):
        derive.check(built, table)


@pytest.mark.parametrize(
    ("encoding", "comment"),
    [
        ("gbk", "修理时间服从一般分布"),
        ("cp932", "修理時間は一般分布に従う。"),
        ("cp1251", "Интенсивность отказов насоса"),
    ],
)
def test_a_comment_in_another_encoding_may_stand_on_every_line(encoding, comment, tmp_path):
    content = unit("0.005").replace("\n", f" # {comment}\n").encode(encoding)
    with pytest.warns(derive.DeriveWarning, match="is not UTF-8"):
        assert derive.solve(derive.load(written(tmp_path, content)))["mtsf"]() == close(200)


WESTERN = [
    *("Pompe à eau", "Größe", "Manutenção", "«\xa0Été\xa0» — l’unité créée", "Käyttöaika ääni", "5 µs ± 2 °C", "ÉTÉ"),
    *("¿Está?", "Þýðing á", "Cost in £k, or £5", "m³·s", "“Standby”…", "Œuvre", "nº 1", "½–¾", "AÇÃO", "æ ø"),
    *("©IEEE 2019", "Pompe N°A", "•Pump", "¼h"),
]
UNICODE = ["失效", "мʼя", "λµ", "שלום", "șă", "«ش»", "λ AÇÃO", "═" * 40, "½–¾ − ≤ ≥"]


@pytest.mark.parametrize("title", WESTERN)
def test_western_text_is_read_with_a_warning(title, tmp_path):
    with pytest.warns(derive.DeriveWarning, match="is not UTF-8, and is read as Windows-1252"):
        built = derive.load(written(tmp_path, unit(top=f'title = "{title}"').encode("cp1252")))
    assert explicit_model_of(built).title == title


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_unicode_is_read_without_a_warning(encoding):
    for word in [*UNICODE, *WESTERN]:
        for text in ("", word, f"# coding: latin-1\n# {word}\n", unit(top=f'title = "{word}"')):
            assert decode(text.encode(encoding), Path("m.toml")) == text


def test_a_mixture_of_encodings_gets_a_warning(tmp_path):
    content = unit(top='title = "café"').encode() + "# café".encode("cp1252")
    with pytest.warns(derive.DeriveWarning, match="is not UTF-8"):
        derive.load(written(tmp_path, content))


def test_bytes_that_are_no_text_are_refused(tmp_path):
    with pytest.raises(derive.DeriveError, match=r"m.toml: is not text in UTF-8, UTF-16 or Windows-1252"):
        derive.load(written(tmp_path, b"\x81\x01\x02" * 99))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_a_short_table_in_utf16_without_a_mark(encoding):
    text = "ปั๊ม\r\nlambda,mtsf\r\n0.39,77.195\r\n0.62,0.299\r\n"
    with pytest.warns(derive.DeriveWarning, match="UTF-16"):
        assert decode(text.encode(encoding), "table.csv") == text.replace("\r", "")
