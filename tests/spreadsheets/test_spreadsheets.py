"""Tables of printed results, as CSV files and as workbooks."""

import datetime
import io
import zipfile

import pytest

import derive
from tests.support import load, path_of
from tests.typed import repacked, workbook, written

TABLE = "lambda,mtsf,not_failed\n0.1,80.417,0.9877\n0.2,42.014,0.9767\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TABLE.encode(encoding) for encoding in ("utf-8-sig", "utf-16")),
        TABLE.replace(",", ";").replace(".", ","),
        TABLE.replace(",", "\t").replace("\n", "\r\n"),
        "Table 1: effect of λ, the rest rate\n\n" + TABLE.replace("\n", ",\n,,,\n"),
        TABLE.replace("lambda,mtsf,not_failed", " λ , MTSF ,Not failed"),
        TABLE.replace("0.9877", "98.77%").replace("80.417", "8.0417×10¹") + "0.3,,\n",
        "lambda,mtsf,not_failed\n" + '"0,1","80,417","0,9877"\n"0,2","42,014","0,9767"\n',
    ],
)
def test_ordinary_tables_give_the_same_result(content, tmp_path):
    (verdict,) = derive.check(load("rest_markov"), written(tmp_path, content, "t.csv"))
    assert [(str(x.printed), x.agrees) for x in verdict.comparisons] == [
        (x, True) for x in ("80.417", "0.9877", "42.014", "0.9767")
    ]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (TABLE.replace("mtsf", "mttf"), "t.csv:1: .*did you mean 'mtsf'"),
        (TABLE.replace("42.014", "n/a"), "t.csv:3: 'n/a' is not a number"),
        (TABLE.replace(".", ","), "t.csv:2: .*more cells"),
        ("lambda;mtsf\n1;11,291\n", "t.csv:2: .*decimals or thousands"),
        (TABLE.replace("0.2,", "#DIV/0!,"), "t.csv:3: "),
        ("lambda,mtsf\n", "between 1 and"),
        ("", "empty"),
    ],
)
def test_a_table_that_cannot_be_read(content, cause, tmp_path):
    with pytest.raises(derive.DeriveError, match=cause):
        derive.check(load("rest_markov"), written(tmp_path, content, "t.csv"))


def test_a_column_of_remarks_is_passed_over_with_a_warning(tmp_path):
    table = written(tmp_path, "lambda,mtsf,remark\n0.1,80.417,good\n", "t.csv")
    with pytest.warns(derive.DeriveWarning, match="'remark' is not compared"):
        assert derive.check(load("rest_markov"), table)[0].agrees


def compared(tmp_path, content, name="t.xlsx"):
    """Return each comparison as (lambda, the printed digits, whether they agree)."""
    verdicts = derive.check(load("rest_markov"), written(tmp_path, content, name))
    return [(float(x.values["lambda"]), str(x.printed), x.agrees) for v in verdicts for x in v.comparisons]


def test_a_raised_dot_in_a_table_is_a_decimal_point(tmp_path):
    found = compared(tmp_path, "lambda,mtsf\n0·1,80·417\n0·2,4·2×10¹\n2·5,\n1·10^-1,8·10^1\n", "t.csv")
    assert found == [(0.1, "80.417", True), (0.2, "42", True), (0.1, "8E+1", True)]


@pytest.mark.parametrize("row", ["5.10^-3,1", "5×10-3,1", "0.1,5.10^-3"])
def test_a_power_of_ten_in_a_table_gets_its_spelling(row, tmp_path):
    with pytest.raises(derive.DeriveError, match=r"t.csv:2: .*5e-3"):
        compared(tmp_path, f"lambda,mtsf\n{row}\n", "t.csv")


@pytest.mark.parametrize(
    ("cell", "printed"),
    [
        ((0.958, "0.0000"), "0.9580"),
        ((0.958, "0.00%"), "0.9580"),
        ((0.958, "0%"), "0.96"),
        (0.958, "0.958"),
        ((0.958, "0.000E+00"), "0.9580"),
        ((12345.6, "0.0E+00"), "1.2E+4"),
        ((12345.6, "##0.0E+0"), "1.23E+4"),
        ((0.95, "0.0###"), "0.95"),
        ((0.9, "0.00#"), "0.90"),
        ((0.125, "0.00"), "0.13"),
        ((0.5, "#.000"), "0.500"),
        ((1234.5, "#,##0.00"), "1234.50"),
        ((1234.5, "0.0,"), "1.2E+3"),
        ((80.4, '0.00 "h 0.0"'), "80.40"),
        ((95.8, '0.0"%"'), "0.958"),
        ((-2.5, "0.0;[Red](0.000)"), "-2.500"),
        ((0, "0.0;;0.000"), "0.000"),
        ((-2.5, ";0.000;0.0"), "-2.500"),
        ((0, "0.000"), "0.000"),
        (80, "80"),
        ((2.5, '_-[$€-407]* #,##0.00_-;-0.0;"-"??'), "2.50"),
        ((0.001, "[<0.01]0.0E+00;0.00"), "0.0010"),
        (1 / 3, "0.3333333333"),
        (0.1 + 0.2, "0.3"),
        ((0.75, "# ?/?"), "0.75"),
        ((0.25, "@"), "0.25"),
        (11.291, "11.291"),
        ("0.9580", "0.9580"),
        ("0,9580", "0.9580"),
        (" 95.80 % ", "0.9580"),
        ("9.580×10⁻¹", "0.9580"),
    ],
)
def test_a_cell_has_the_digits_that_it_shows(cell, printed, tmp_path):
    assert compared(tmp_path, workbook(A=[["lambda", "mtsf"], [0.1, cell]]))[0][1] == printed


def test_the_digits_shown_decide_the_verdict(run, tmp_path):
    for number_format, status in (("0.0", 0), ("0.000", 1)):
        table = written(tmp_path, workbook(A=[["λ", "MTSF"], [0.1, (80.4, number_format)]]), "t.xlsx")
        assert run("check", path_of("rest_markov"), "--table", table)[0] == status


ROWS = [["lambda", "mtsf"], [0.1, 80.417], [0.2, 42.014]]
FORMULA = workbook(A=[*ROWS[:2], ["=A2*2", "=42.014"]])


def with_saved_values(name, data):
    data = data.replace(b"A2*2</f><v />", b"A2*2</f><v>0.2</v>").replace(b"A2*2</f><v></v>", b"A2*2</f><v>0.2</v>")
    return data.replace(b"<v />", b"<v>42.014</v>").replace(b"<v></v>", b"<v>42.014</v>")


@pytest.mark.parametrize(
    "content",
    [
        workbook(A=ROWS),
        workbook(["A1:C1"], A=[["Table 1"], [], *([None, *row] for row in ROWS)]),
        workbook(["A1:A2", "B1:B2"], A=[ROWS[0], [], *ROWS[1:]]),
        workbook(["A1:A2", "B1:C1"], A=[["lambda", "Results"], [None, "mtsf", "availability"], *ROWS[1:]]),
        workbook(["A2:A3"], A=[ROWS[0], [0.1], [None, 80.417], ROWS[2]]),
        workbook(A=[ROWS[0], [(0.1, "0"), 80.417], ["1/5", "42,014"], ["0,3", "–"]]),
        workbook(empty=[], A=ROWS[:2], hidden=[ROWS[0], [1, 1]], B=ROWS[::2]),
        repacked(FORMULA, with_saved_values),
        repacked(
            workbook(A=ROWS),
            lambda _, x: x.replace(b"</sheetData>", b'<row r="1048576"><c r="XFD1048576"/></row></sheetData>'),
        ),
    ],
    ids=["plain", "title", "tall header", "two-tier header", "merged value", "text", "sheets", "formulas", "far cell"],
)
@pytest.mark.filterwarnings("error::derive.DeriveWarning")
def test_ordinary_workbooks_give_the_same_result(content, tmp_path):
    assert compared(tmp_path, content) == [(0.1, "80.417", True), (0.2, "42.014", True)]


def test_a_sheet_of_notes_is_passed_over_with_a_warning(tmp_path):
    content = workbook(Notes=[["mtsf", "mean time to system failure"]], Results=ROWS)
    with pytest.warns(derive.DeriveWarning, match="sheet 'Notes' is not compared"):
        (verdict,) = derive.check(load("rest_markov"), written(tmp_path, content, "t.xlsx"))
    assert (verdict.entry.where, verdict.agrees) == ("t.xlsx, sheet Results", True)


def zipped(name, data):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, data)
    return content.getvalue()


ALL_MERGED = b'</sheetData><mergeCells><mergeCell ref="C1:XFD1048576"/></mergeCells>'


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (FORMULA, "sheet 'A', cell A3: the formula has no saved value"),
        (workbook(A=[*ROWS, [0.3, "#DIV/0!"]]), "cell B4: '#DIV/0!' is a spreadsheet's error"),
        (workbook(A=[*ROWS, [datetime.date(2020, 5, 1), 1]]), "cell A4: the cell holds a date"),
        (workbook(A=[*ROWS, [0.3, True]]), "cell B4: 'True' is not a number"),
        (workbook(A=[*ROWS, [0.3, 1, 7]]), "cell C1: the header '' names no"),
        (workbook(A=[["lambda", "mttf"], *ROWS[1:]]), "cell B1: .*did you mean 'mtsf'"),
        (workbook(A=[ROWS[0], *[ROWS[1]] * 2001]), "between 1 and 2,000 rows"),
        (workbook(A=[]), "is empty"),
        (workbook(A=ROWS)[:900], "is damaged"),
        (repacked(workbook(A=ROWS), lambda name, x: x[:-20] if "sheet1" in name else x), "is damaged"),
        (repacked(workbook(A=ROWS), lambda _, x: x.replace(b"</sheetData>", ALL_MERGED)), "limit of 50,000 merged"),
        (zipped("xl/workbook.xml", " " * 11_000_000), "unpacks to more than the limit"),
        (zipped("content.xml", ""), r"\.ods.*save it as \.xlsx or CSV"),
        (b"\xd0\xcf\x11\xe0" + bytes(500), r"old \.xls.*save it as \.xlsx or CSV"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_workbook_that_cannot_be_read(content, cause, tmp_path):
    with pytest.raises(derive.DeriveError, match=f"t.xlsx: .*{cause}"):
        compared(tmp_path, content)
