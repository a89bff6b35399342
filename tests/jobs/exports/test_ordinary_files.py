"""Files as desks export them give the clean file's values, with no setting and no flag."""

import shutil
import time
import zipfile
from datetime import date
from pathlib import Path

import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from tests.support.exports import (
    COLUMNS,
    assert_clean,
    load,
    messages,
    refusal,
    rows_from,
    rows_of,
    save_csv,
    save_workbook,
    trade,
    values,
)

DATA = Path(__file__).parents[2] / "data"
HEADER, *TRADES = rows_of()
DESK_HEADERS = {
    "trade_id": "Deal ID",
    "counterparty": "Cpty",
    "currency": "Ccy",
    "notional": "Notional Amount",
    "direction": "Pay/Rec",
    "start": "Start Date",
    "maturity": "End Date (yyyy-mm-dd)",
    "fixed_frequency": "Fixed Freq",
    "float_frequency": "Flt Pay Freq",
    "fixed_day_count": "Fixed Leg DCC",
    "index": "Floating Rate Option",
    "product": "Trade Type",
}
GROUPED = [
    [*HEADER[:5], "Fixed leg", "", "", "Floating leg", "", "", "start", "maturity", "calendar"],
    [*[""] * 5, "Rate", "Freq", "Day count", "Freq", "Spread", "Index", "", "", ""],
    *([row[k] for k in (0, 1, 2, 3, 4, 5, 8, 11, 9, 10, 12, 6, 7, 13)] for row in TRADES),
]
IN_UNITS = rows_of(
    {"notional": ["10", "0.5", "2.5"], "fixed_rate": ["2.65", "3.7", "2.4"], "spread": ["15", "25", "0"]}
)
FORMS = {
    "desk headers": rows_of(headers=DESK_HEADERS),
    "proven by their cells": rows_of({"direction": ["Pay", "Rec", "Rec"]}, {"index": "Benchmark", "direction": "Side"}),
    "multiples": rows_of({"notional": ["10m", "500k", "0.0025 bn"]}),
    "currency signs": rows_of({"notional": ["€10,000,000.00", "US$ 500,000.00", "2.5MM EUR"]}),
    "accounting": rows_of(
        {"notional": [" 10,000,000.00 ", "500,000.00", "2,500,000.00"], "spread": [0.0015, "25bp", " - "]}
    ),
    "payers in brackets": rows_of({"notional": ["(10,000,000)", "500,000", "2,500,000"]}),
    "receivers negative": rows_of({"notional": ["10000000", "-500000", "-2500000"]}),
    "units in headers": [
        [{"notional": "Notional (m)", "fixed_rate": "Fixed Rate %", "spread": "spread_bps"}.get(n, n) for n in HEADER],
        *IN_UNITS[1:],
    ],
    "a row of units": [HEADER, ["", "", "", "m", "", "%", "", "", "", "", "bp"], *IN_UNITS[1:]],
    "rulers": [HEADER, ["", "", "", "-"], TRADES[0], ["-----"] * 15, *TRADES[1:]],
    "two header rows": GROUPED,
    "serial dates": rows_of({"start": [46205, 46280.0, 46237.75]}),
    "two-digit years": rows_of(
        {"start": ["02/07/26", "15/09/26", "03/08/26"], "maturity": ["02/07/33", "15/09/31", "03/08/36"]}
    ),
    "other languages' months": rows_of({"start": ["02-juil-26", "15. Sep 2026", "03-ago-26"]}),
    "desk words": rows_of(
        {
            "direction": ["Pay", "R", "Pay Float"],
            "fixed_frequency": ["A", "S", "Ann"],
            "float_frequency": ["S/A", "Q", "semi"],
            "product": ["IRS", "OIS", "Interest Rate Swap"],
        }
    ),
    "desk indices": rows_of({"index": ["6M EURIBOR", "SOFR OIS", "€STR"]}),
    "ISDA 2006 indices": rows_of({"index": ["EUR-EURIBOR-Reuters", "USD-SOFR-COMPOUND", "EUR-EuroSTR-COMPOUND"]}),
    "ISDA 2021 indices": rows_of({"index": ["EUR-EURIBOR", "USD-SOFR-OIS Compound", "EUR-EuroSTR-OIS Compound"]}),
    "Bloomberg indices": rows_of({"index": ["EUR006M Index", "SOFRRATE Index", "ESTRON"]}),
    "placeholders": rows_of(
        {"expiry": ["N/A", "-", "#N/A"], "first_date": ["NULL", "n/a", ""], "premium": [0, "0.00", ""]}
    ),
    "totals": [HEADER, TRADES[0], ["", "Müller AG Total", "", "10000000"], *TRADES[1:], ["Grand Total", "", "", "13m"]],
    "a bare sum": [HEADER, *TRADES, [], ["", "", "", "13,000,000"]],
    "pages": [HEADER, TRADES[0], HEADER, *TRADES[1:], [], ["Generated 30/06/2026 18:05", " by batch"], ["3 rows"]],
    "harmless columns": rows_of(
        {
            "Trade Date": ["2026-06-30"] * 3,
            "Location": ["London", "New York", "Paris"],
            "Rating": ["A", "B", "A"],
            "Confirmed": ["Y", "N", "Y"],
            "Status": ["Live", "Verified", "live"],
            "Master Agreement": ["ISDA 1", "ISDA 2", "ISDA 2"],
            "Barrier": ["", "0", "N/A"],
            "End Date": COLUMNS["maturity"],
        }
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_csv_export(tmp_path, form):
    assert_clean(load(tmp_path, FORMS[form]))


@pytest.mark.parametrize("form", ["desk headers", "two header rows", "totals", "placeholders", "serial dates"])
def test_the_same_in_a_workbook(tmp_path, form):
    save_workbook(tmp_path / "t.xlsx", {"Trades": [[cell or None for cell in row] for row in FORMS[form]]})
    assert_clean(load(tmp_path, trades="t.xlsx"))


def test_german_excel(tmp_path):
    cells = {
        "notional": ["10.000.000,00 €", "500.000,00 $", "2.500.000,00 €"],
        "fixed_rate": ["2,65%", "3,70%", "2,40%"],
        "start": ["02.07.2026", "15.09.2026", "03.08.2026"],
    }
    save_csv(tmp_path / "t.csv", rows_of(cells), ";", "cp1252")
    assert_clean(load(tmp_path))


@pytest.mark.parametrize(("header", "unit"), [("fixed_rate", "%"), ("Fixed rate \uff08%\uff09", "")])
@pytest.mark.parametrize("mark", ".,")
def test_a_percentage_with_three_decimals_shows_its_decimal_mark(tmp_path, header, unit, mark):
    rates = [f"2{mark}650{unit}", f"3{mark}700{unit}", f"2{mark}400{unit}"]
    save_csv(tmp_path / "t.csv", rows_of({"fixed_rate": rates}, {"fixed_rate": header}), ";")
    assert_clean(load(tmp_path))


def test_an_old_workbook(tmp_path):
    shutil.copy(DATA / "three_swaps.xls", tmp_path)
    assert_clean(load(tmp_path, trades="three_swaps.xls"))


def test_serial_dates_count_from_the_workbooks_own_origin(tmp_path):
    rows = rows_of({"start": [46205 - 1462, 46280 - 1462, date(2026, 8, 3)]})
    save_workbook(tmp_path / "t.xlsx", {"Trades": rows}, CALENDAR_MAC_1904)
    assert_clean(load(tmp_path, trades="t.xlsx"))


def test_notes_beside_a_table_are_no_trades(tmp_path):
    rows = [HEADER, [*TRADES[0], None, "check with MO"], *TRADES[1:], [*[None] * 17, "ask Monday"]]
    save_workbook(tmp_path / "t.xlsx", {"Trades": rows})
    assert_clean(load(tmp_path, trades="t.xlsx"))


def test_sheets_are_joined_if_they_are_named_for_their_trades_or_by_the_job(tmp_path):
    euros = [HEADER, TRADES[0], TRADES[2]]
    dollars = [HEADER, TRADES[1]]
    save_workbook(tmp_path / "t.xlsx", {"EUR": euros, "USD": dollars, "Ratings": [["counterparty", "rating"]]})
    assert_clean(load(tmp_path, trades="t.xlsx"))
    save_workbook(tmp_path / "t.xlsx", {"Live": euros, "Pipeline": dollars})
    assert "name one or several with input.sheet" in refusal(tmp_path, trades="t.xlsx")
    assert_clean(load(tmp_path, trades="t.xlsx", input={"sheet": ["Live", "pipeline"]}))
    save_workbook(tmp_path / "t.xlsx", {"Live": euros, "Old": [HEADER, TRADES[0]]})
    message = refusal(tmp_path, trades="t.xlsx", input={"sheet": ["Live", "Old"]})
    assert "sheet 'Old', row 2, trade_id 'T1': is also in t.xlsx, sheet 'Live'" in message


def test_one_strike_column_and_one_side_column_serve_every_product(tmp_path):
    terms = {"currency": "EUR", "notional": 1e7, "start": "2026-10-02", "index": "EURIBOR 6M"}
    cap = terms | {"product": "cap", "maturity": "2030-10-02", "frequency": "6M"}
    fra = terms | {"product": "fra", "maturity": "2027-04-02", "fixed_rate": "1%"}
    forward = {"product": "fx_forward", "buy_currency": "USD", "buy_amount": 1e6, "sell_currency": "EUR"}
    forward |= {"sell_amount": 8e5, "maturity": "2027-06-30"}
    ours = rows_from(cap | {"position": "short", "cap_rate": "2.5%"}, fra | {"direction": "pay_fixed"}, forward)
    theirs = rows_from(
        cap | {"Buy/Sell": "Sell", "Strike (%)": 2.5}, fra | {"Buy/Sell": "Buy"}, forward | {"currency": "USD"}
    )
    theirs[0][theirs[0].index("currency")] = "Ccy"
    loaded = load(tmp_path / "theirs", theirs)
    assert values(loaded) == values(load(tmp_path / "ours", ours)) and messages(loaded) == []


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (rows_of({"notional": ["-10m", "-500k", "2.5m"]}), "row 2, notional '-10m': must be positive"),
        (rows_of({"notional": ["€10m", "€500k", "€2.5m"]}), "row 3, notional '€500k': is in €"),
        (rows_of(headers={"notional": "Notional (EUR)"}), "row 3, Notional (EUR) '500000': is in EUR"),
        (rows_of({"notional": ["10MM", "500M", "2.5MM"]}), "an M may mean thousands"),
        (rows_of({"spread": ["15bp", "#N/A", "0"]}), "row 3, spread '#N/A': a spreadsheet error"),
        (rows_of({"fixed_rate": ["2.65%", "N/A", "2.4%"]}), "row 3, fixed_rate: is empty"),
        (rows_of({"direction": ["Buy", "Sell", "Sell"]}), "expected pay_fixed or receive_fixed"),
        (rows_of({"start": ["02/07/26", "15/09/26", "03/08/26"]}), "input.date_order"),
        (rows_of({"Client": ["a", "b", "c"]}, {"counterparty": "Cpty"}), "could each be counterparty"),
        ([HEADER, ["", "", "", "N/A"], *TRADES], "row 2, trade_id: is empty"),
        ([HEADER, *TRADES, ["T4", "ACME"]], "row 5, currency: is empty"),
        ([HEADER, *TRADES, ["", "", "", "7000000"]], "row 5, trade_id: is empty"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(tmp_path, rows, cause):
    assert cause in refusal(tmp_path, rows)


def test_a_trade_with_a_firm_called_total_is_no_total(tmp_path):
    credit = {"Total": {"model": "curve", "hazard_rates": 0.01, "recovery": 0.4}}
    wide = trade(0, counterparty="Total", trade_id="Total 1") | dict.fromkeys(map("Desk {}".format, range(30)), "")
    assert list(values(load(tmp_path, rows_from(wide), market={"credit": credit}))) == ["Total 1"]


@pytest.mark.parametrize(
    ("part", "tag", "filling", "count"),
    [
        ("xl/styles.xml", b"</cellXfs>", b"<xf/>", 20_000_000),
        ("xl/styles.xml", b"</cellXfs>", b"<xf/>", 700_000),
        ("xl/worksheets/sheet1.xml", b"</sheetData>", b"<row><c/></row>", 5_000_000),
    ],
)
def test_a_small_workbook_that_unpacks_to_a_huge_one_is_refused_at_once(tmp_path, part, tag, filling, count):
    save_workbook(tmp_path / "draft.xlsx", {"Trades": rows_of()})
    with zipfile.ZipFile(tmp_path / "draft.xlsx") as draft, zipfile.ZipFile(tmp_path / "t.xlsx", "w", 8) as final:
        for name in draft.namelist():
            final.writestr(name, draft.read(name).replace(tag, filling * count * (name == part) + tag))
    started = time.process_time()
    assert "over the limit" in refusal(tmp_path, trades="t.xlsx")
    assert time.process_time() - started < 2
