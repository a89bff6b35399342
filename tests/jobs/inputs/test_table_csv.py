import csv
import io
import random
from datetime import date

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pydantic import ValidationError

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs import grid
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.table import read_table

KNOWN = ["trade_id", "counterparty", "notional", "fixed_rate", "start", "maturity"]
CLEAN = """\
trade_id,counterparty,notional,fixed_rate,maturity
007,Société Générale,1500000.5,0.0412,2027-04-03
null,NA,1234,-0.001,2030-01-17
"""
EUROPEAN = """\
Trade ID;Counterparty;NOTIONAL;Fixed rate (%);maturity
007;Société\u00a0Générale;1.500.000,5;4,12;03.04.2027
null;NA;1.234;\u22120,1;17.01.2030
"""
AMERICAN = """\
TradeId, counterparty, notional, fixed-rate, maturity
="007", "Socie\u0301te\u0301 Générale", "1,500,000.50", 4.12%, 4/3/2027
null, NA, "1,234", (10bp), 1/17/2030
"""
NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trades.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, KNOWN, TableOptions(**options))

    return read


def problems(table):
    with pytest.raises(InputError) as error:
        table.raise_problems()
    return error.value.problems


def day(*parts):
    return (date(*parts) - date(1970, 1, 1)).days


SAVED = {
    "clean": CLEAN,
    "european": EUROPEAN,
    "american": AMERICAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "cp1252": CLEAN.encode("cp1252"),
    "unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "title": "Book, as of today\nCounterparty,all\n\n" + CLEAN,
    "padding": CLEAN.replace("\n", ",,\n,,,\n  \n"),
    "no final newline": CLEAN.strip(),
}


@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_clean_result(read, form):
    table = read(SAVED[form])
    assert table.text("trade_id").to_list() == ["007", "null"]
    assert table.text("counterparty").to_list() == ["Société Générale", "NA"]
    assert table.number("notional").tolist() == [1500000.5, 1234]
    assert table.rate("fixed_rate").tolist() == [0.0412, -0.001]
    assert table.time("maturity").day.tolist() == [day(2027, 4, 3), day(2030, 1, 17)]
    assert table.unknown_columns == []
    table.raise_problems()


@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_reads_back_what_the_csv_module_writes(read, quoting):
    rng = random.Random(1)
    rows = [[f"T{n}"] + ["".join(rng.choices('ab,;" \n', k=rng.randrange(5))) for _ in KNOWN[1:]] for n in range(300)]
    text = io.StringIO()
    csv.writer(text, quoting=quoting).writerows([KNOWN, *rows])
    table = read(text.getvalue())
    for position, column in enumerate(KNOWN):
        assert table.text(column).to_list() == [row[position].strip() or None for row in rows]


def test_rows_are_lines_of_the_file(read):
    table = read('Title\n\ntrade_id,notional,Desk Note\nA,1,"two\nlines"\n\nB,abc,5" pipe\n')
    assert (table.rows.tolist(), table.columns, table.unknown_columns) == ([4, 7], KNOWN[0:3:2], ["Desk Note"])
    assert_array_equal(table.number("notional"), [1, NAN])
    assert problems(table) == ("trades.csv, row 7, notional 'abc': not a finite number",)


@pytest.mark.parametrize(("content", "length"), [("trade_id,notional\n", 0), ("trade_id,notional\nA\nB,\n", 2)])
@pytest.mark.parametrize("column", ["notional", "start"])
def test_empty_and_absent_columns(read, content, length, column):
    table = read(content)
    assert table.filled(column).tolist() == [False] * length
    assert table.text(column).to_list() == [None] * length
    for values in (table.number(column), table.rate(column), *vars(table.time(column)).values()):
        assert_array_equal(values, [NAN] * length)
    table.raise_problems()


@pytest.mark.parametrize(
    "cell", ["NaN", "inf", "1e999", "n/a", "#N/A", "5%", "1 2", "1,0000", "1.2.3", "-(5)", "(-5)", "10x", "-"]
)
def test_junk_is_a_problem(read, cell):
    table = read(f'notional,fixed_rate,start\n"{cell}",0.02,0.5\n')
    assert np.isnan(table.number("notional")).all()
    (problem,) = problems(table)
    assert problem.startswith(f"trades.csv, row 2, notional '{cell}': ")


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("notional,start\n1.234,1", {}, 1.234),
        ('notional,tags\n1.234,"1,2"', {}, 1.234),
        ('notional,start\n"1,234",1', {}, None),
        ('notional,start\n"1,234",0.5', {}, 1234),
        ("notional;start\n1.234;1", {}, None),
        ("notional;start\n1.234;0,5", {}, 1234),
        ("notional;other\n1,234;0,5", {}, 1.234),
        ("notional;start;maturity\n1.234;0,5;0.5", {}, None),
        ("notional;start\n1.234;1", {"decimal": "comma"}, 1234),
        ("notional;start\n1.234;1", {"decimal": "."}, 1.234),
        ("notional;start\n1.5;1", {"decimal": ","}, None),
        ("notional;start\n1'234'000;1", {}, 1234000),
    ],
)
def test_decimal_mark(read, content, options, value):
    table = read(content, **options)
    assert_array_equal(table.number("notional"), [value or NAN])
    if value is None:
        assert "input.decimal" in problems(table)[0]


@pytest.mark.parametrize(
    ("cells", "unit", "values"),
    [
        ("2.5 0.5 0.1 0", None, [NAN, NAN, NAN, 0]),
        ("0.5 0.75", None, [NAN, NAN]),
        ("2.5% 0.1 0.03", None, [0.025, NAN, 0.03]),
        ("0.12 0.03", None, [0.12, 0.03]),
        ("2.5 0.5 3% 25bp", "percent", [0.025, 0.005, 0.03, 0.0025]),
        ("0.45 3%", "decimal", [0.45, 0.03]),
    ],
)
def test_rate_unit(read, cells, unit, values):
    table = read("\n".join(["fixed_rate", *cells.split()]), rate_unit=unit)
    assert_array_equal(table.rate("fixed_rate"), values)
    if np.isnan(values).any():
        (problem,) = problems(table)
        assert "input.rate_unit" in problem and table.findings()[0].count == np.isnan(values).sum()


def test_kinds_of_time(read):
    table = read("start\n20270403\n1Y6M\n2W\nQuarterly\n0.3\n2030\n20271303\nsoon\n")
    times = table.time("start")
    assert_array_equal(times.day, [day(2027, 4, 3)] + [NAN] * 7)
    assert_array_equal(times.months, [NAN, 18, 0, 3] + [NAN] * 4)
    assert_array_equal(times.days, [NAN, 0, 14, 0] + [NAN] * 4)
    assert_array_equal(times.years, [NAN] * 4 + [0.3] + [NAN] * 3)
    year, impossible, junk = problems(table)
    assert "over 100 years" in year and "no such date" in impossible and "not a date" in junk


@pytest.mark.parametrize(
    ("row", "order", "value"),
    [
        ("03/04/2027,,", None, NAN),
        ("03/04/2027,,25/01/2025", None, day(2027, 4, 3)),
        ("03/04/2027,1/25/2025 09:30,", None, day(2027, 3, 4)),
        ("03/04/2027,1/25/2025,25/1/2025", None, NAN),
        ("03/04/27,25/01/17,", None, NAN),
        ("03/04/27,,", "dmy", day(2027, 4, 3)),
        ("25/04/2027,,", "mdy", NAN),
    ],
)
def test_date_order(read, row, order, value):
    table = read(f"start,maturity,booked\n{row}\n", date_order=order)
    assert_array_equal(table.time("start").day, [value])
    if np.isnan(value):
        assert "input.date_order" in problems(table)[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("trade_id,notional,Trade ID\nA,1,B\n", "row 1: columns 1 .* and 3 .* same name"),
        ("trade_id,notional\nA,1,000\n", r"row 2 \('A'\): data beyond"),
        ("trade_id,notional\n,,x\n", "row 2: data beyond"),
        ('trade_id,notional\n"A,1\nB,2\n', "row 2 .* does not close"),
        ('trade_id,notional\n"A,1\nB",2\n', "row 2 .* takes in the rows below"),
        ("A,1,0.02\ntrade_id,notional,fixed_rate\nB,2,0.03\n", "row 1: 'A' looks like a record"),
        ("trade_id,counterparty\nA,#REF!\n", "row 2, counterparty '#REF!': a spreadsheet error"),
        ("a,b\n1,2\n", "no header"),
        ("\ufeff\n", "is empty"),
        (b"PK\x03\x04", "not text"),
        ("counterparty\nФинляндия\n".encode("cp1251"), "line 2: .*input.encoding"),
        ("counterparty\né\n".encode() + b"\xe9\n", "line 3: .*input.encoding"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).raise_problems()


def test_encoding_setting(read):
    assert read("counterparty\nФинляндия\n".encode("cp1251"), encoding="cp1251").text("counterparty")[0] == "Финляндия"


@pytest.mark.parametrize("name", ["base64", "idna", "punycode", "unicode_escape", "UTF7", "undefined", "a\0"])
def test_a_codec_that_is_no_character_set_is_refused(name):
    with pytest.raises(ValidationError, match="not a known text encoding"):
        TableOptions(encoding=name)


def test_lists_of_numbers_and_of_times_are_written_alike(read):
    table = read("notional,start,fixed_rate (%)\n300; 200|100;,1Y; 2Y|3Y;,1;2\n")
    assert [own.tolist() for own in table.number_lists("notional")] == [[3], [300, 200, 100]]
    assert table.time_lists("start")[1].months.tolist() == [12, 24, 36]
    table.raise_problems()
    table.number_lists("fixed_rate")
    assert "expected a plain number, not %" in problems(table)[0]


def test_problems_come_in_row_order_once_per_cell(read):
    table = read("trade_id,notional\n,1\nB,x\n")
    table.complain(~(table.number("notional") > 0), "notional", "must be positive")
    table.complain(~table.filled("trade_id"), "trade_id", "required")
    assert problems(table) == (
        "trades.csv, row 2, trade_id: required",
        "trades.csv, row 3, notional 'x': not a finite number",
    )


def test_many_problems_are_counted(read):
    table = read("notional\n" + "x\n" * 50_000)
    table.number("notional")
    (problem,) = problems(table)
    assert "50,000 in all" in problem


def test_row_limit(read, monkeypatch):
    monkeypatch.setattr(grid, "MOST_ROWS", 1)
    with pytest.raises(InputError, match="2 rows is over the limit"):
        read(CLEAN)
