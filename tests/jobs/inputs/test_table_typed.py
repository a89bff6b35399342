import zipfile
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.inputs.options import TableOptions
from xva_cluster._jobs.inputs.table import read_table

KNOWN = ["trade_id", "counterparty", "notional", "fixed_rate", "maturity"]
DAY = (date(2027, 4, 3) - date(1970, 1, 1)).days


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.fixture
def read(tmp_path):
    def read(book, edits=(), **options):
        """`edits` rewrite the XML into forms that Excel saves and openpyxl cannot."""
        path = tmp_path / "trades.xlsx"
        book.save(tmp_path / "draft.xlsx")
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(path, "w") as final:
            for name in draft.namelist():
                content = draft.read(name).replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
                for old, new in edits:
                    content = content.replace(old, new)
                final.writestr(name, content)
        return read_table(path, KNOWN, TableOptions(**options))

    return read


def test_native_cells(read):
    book = workbook(["Book"], KNOWN, [7, "NA", 1.234, 0.0412, date(2027, 4, 3)], [], [7.0, None, "1.234", 2.5, 0.3])
    book.active["D3"].number_format = "0.00%"
    book.active["D5"].number_format = '0.00"%"'
    book.active["A5"].number_format = "000"
    book.active.merge_cells("B3:B5")
    table = read(book, [(b"A1:E5", b"A1:B2")], decimal="comma", rate_unit="percent")
    assert table.rows.tolist() == [3, 5]
    assert table.text("trade_id").to_list() == ["7", "007"]
    assert table.text("counterparty").to_list() == ["NA", "NA"]
    assert table.number("notional").tolist() == [1.234, 1234]
    assert table.rate("fixed_rate").tolist() == [0.0412, 0.025]
    assert_array_equal(table.time("maturity").day, [DAY, np.nan])
    assert_array_equal(table.time("maturity").years, [np.nan, 0.3])
    table.raise_problems()


def test_formulas_errors_and_stray_cells(read):
    book = workbook(["notional"], ["=1+1"], ["=2+2"], ["=3+3"], ['=""'], ["#DIV/0!"], [1, "note"])
    edits = [(b"1+1</f><v/>", b"1+1</f><v>2</v>"), (b"3+3</f><v/>", b"3+3</f><v>0</v>"), (b'"A5"', b'"A5" t="str"')]
    table = read(book, edits)
    assert_array_equal(table.number("notional"), [2, np.nan, np.nan, np.nan, 1])
    with pytest.raises(InputError) as error:
        table.raise_problems()
    formulas, error_cell = error.value.problems
    assert "row 3, notional '=2+2': a formula" in formulas and "row 4 ('=3+3')" in formulas
    assert "row 6, notional '#DIV/0!'" in error_cell and table.unknown_columns == ["(unnamed column 2)"]


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ((b'row r="3"', b'row r="2"'), "row 2: rows or cells are stored out of order"),
        ((b'row r="2"', b'row r="9"'), "row 3: rows or cells are stored out of order"),
        ((b'r="A2"', b'r="C2"'), "row 2: rows or cells are stored out of order"),
        ((b'row r="3"', b'row r="99999999999"'), "rows is over the limit"),
        ((b"<sheet ", b'<sheet r="1" '), "not a readable workbook"),
    ],
)
def test_a_damaged_sheet_is_not_read_in_part(read, edit, message):
    with pytest.raises(InputError, match=message):
        read(workbook(KNOWN[:2], ["T1", "A"], ["T2", "B"]), [edit])


def test_a_zip_of_an_unknown_version(tmp_path):
    workbook(KNOWN).save(path := tmp_path / "trades.xlsx")
    content = bytearray(path.read_bytes())
    content[content.index(b"PK\x01\x02") + 6] = 91
    path.write_bytes(content)
    with pytest.raises(InputError, match="not a readable workbook"):
        read_table(path, KNOWN, TableOptions())


def test_choice_of_sheet(read):
    book = workbook(["counterparty", "rating"])
    book.create_sheet("Live").append(KNOWN)
    book["Live"].append(["A"])
    assert read(book).text("trade_id").to_list() == ["A"]
    book.create_sheet("Old").append(KNOWN)
    with pytest.raises(InputError, match=r"input\.sheet"):
        read(book)
    assert len(read(book, sheet="old")) == 0
    with pytest.raises(InputError, match="the sheets are"):
        read(book, sheet="New")


def test_parquet(tmp_path):
    path = tmp_path / "trades [1].parquet"
    columns = {
        "Trade ID": [7.0, 8.0],
        "counterparty": pl.Series(["NA", None], dtype=pl.Categorical),
        "notional": [Decimal("1.234"), Decimal("5")],
        "fixed_rate": pl.Series([0.0412, np.nan], dtype=pl.Float32),
        "maturity": pl.Series([datetime(2027, 4, 3), None]).dt.replace_time_zone("Europe/Paris"),
        "tags": [[1], None],
        "hash": [b"\xff", b"a"],
    }
    pl.DataFrame(columns).write_parquet(path)
    table = read_table(path, KNOWN, TableOptions(decimal=","))
    assert table.text("trade_id").to_list() == ["7", "8"]
    assert table.text("counterparty").to_list() == ["NA", None]
    assert table.number("notional").tolist() == [1.234, 5]
    assert_array_equal(table.rate("fixed_rate"), [0.0412, np.nan])
    assert_array_equal(table.time("maturity").day, [DAY, np.nan])
    assert table.unknown_columns == ["tags", "hash"]
    with pytest.raises(InputError, match="row 2, fixed_rate 'NaN'"):
        table.raise_problems()


def test_a_parquet_date_out_of_range_is_refused_without_a_backtrace(tmp_path, capfd):
    pl.DataFrame({"maturity": pl.Series([2**31 - 1]).cast(pl.Date)}).write_parquet(path := tmp_path / "trades.parquet")
    with pytest.raises(InputError, match="column 'maturity' holds a value that is no Date"):
        read_table(path, KNOWN, TableOptions())
    assert not capfd.readouterr().err


def test_a_parquet_file_that_aborts_its_decoder_is_refused(capfd):
    """Five damaged bytes make polars ask for 498 GB."""
    with pytest.raises(InputError, match=r"aborts\.parquet: not a readable Parquet file"):
        read_table(Path(__file__).parents[2] / "fuzz/data/aborts.parquet", KNOWN, TableOptions())
    assert not capfd.readouterr().err


@pytest.mark.parametrize("name", ["trades.xlsx", "trades.parquet", "trades.xls"])
def test_file_of_another_format(tmp_path, name):
    (tmp_path / name).write_text("trade_id,notional\nA,1\n")
    with pytest.raises(InputError, match=f"{name}: not a"):
        read_table(tmp_path / name, KNOWN, TableOptions())
