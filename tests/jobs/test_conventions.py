"""Trade and fixings files as a user writes them: what is refused, skipped and noted."""

import subprocess
import sys
import time

import numpy as np
import pytest

from tests.support.jobs import HEADER, SWAPS, write_job
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job

SWAP = dict(zip(HEADER.split(","), SWAPS[0].split(","), strict=True))
SEASONED = SWAP | {"start": "2024-11-04", "index": "EURIBOR3M", "calendar": "TARGET"}
OIS = SEASONED | {"start": "2025-01-10", "index": "ESTR"}
PARTY = {"trade_id": "X", "counterparty": "A"}
LIFE = PARTY | {"currency": "EUR", "notional": 100, "start": "1Y", "maturity": "3Y"}
CAP = LIFE | {"product": "cap", "frequency": "6M", "cap_rate": "3%", "position": "long"}
FRA = LIFE | {"product": "fra", "direction": "pay_fixed", "fixed_rate": "2%"}
LEG = LIFE | {"product": "legs", "frequency": "1Y", "pay_rate": "2%"}
SWAPTION = SWAP | {"product": "swaption", "expiry": "2025-01-30", "position": "long", "settlement": "cash"}
SHARES = PARTY | {"product": "equity_forward", "equity": "ACME", "quantity": 5, "strike": 90, "position": "long"}
SHARES |= {"maturity": "1Y"}
BASKET = PARTY | {"product": "basket_option", "equities": "ACME", "average": "geometric", "quantity": 5, "strike": 90}
BASKET |= {"position": "long", "option_type": "put", "expiry": "1Y"}
CDS = {"trade_id": "C1", "counterparty": "NOBODY", "product": "cds", "maturity": "five years", "notional": "-1"}
EQUITIES = {"market__equities": {"ACME": {"currency": "USD", "spot": 100, "volatility": 0.2}}}
CURVE = {"market__indices": {"EUR-EURIBOR-3M": {"currency": "EUR", "zero_rates": 0.025}}}


def contracts(loaded):
    return loaded.trades.rows.contracts(loaded.market)


def load(folder, *trades, fixings=None, **changes):
    header = list(dict.fromkeys(column for trade in trades for column in trade))
    rows = [",".join(str(trade.get(column, "")) for column in header) for trade in trades]
    if fixings is not None:
        (folder / "fixings.csv").write_text(fixings)
        changes["fixings"] = "fixings.csv"
    return load_job(write_job(folder, rows, ",".join(header), **EQUITIES | changes))


def history(*rows):
    return {"fixings": "\n".join(["index,date,rate", *rows])}


CASES = [
    (SWAP | {"calendar": "TARGTE"}, {}, ["row 2, calendar 'TARGTE'", "nearest known are TARGET"]),
    (SWAP | {"fixed_day_count": "ACT/ACT ICMA"}, {}, ["fixed_day_count", "unknown day count"]),
    (SWAP | {"business_rule": "MF"}, {}, ["business_rule", "needs a `calendar`"]),
    (SWAP | {"payment_lag": 2}, {}, ["payment_lag", "needs a `calendar`"]),
    (SWAP | {"fixing_lag": 2}, {}, ["fixing_lag", "needs a `calendar` or a standard `index`"]),
    (SEASONED | {"payment_lag": "-2"}, {}, ["payment_lag '-2'", "from 0 to 30"]),
    (SWAP | {"stub": "front"}, {}, ["stub 'front'", "short_first"]),
    (SWAP | {"stub": "long_last", "last_date": "2027-01-04"}, {}, ["stub", "`last_date` already sets"]),
    (SWAP | {"first_date": "2031-01-01"}, {}, ["first_date", "between `start` and `maturity`"]),
    (SWAP | {"maturity": "2199-12-31"}, {}, ["maturity", "years 1902 to 2198"]),
    (SWAP | {"calendar": "UK", "maturity": 2.3}, {}, ["maturity '2.3'", "needs dates"]),
    (LEG | {"day_count": "30/360"}, {"as_of": None}, ["start", "set the job's `as_of`"]),
    (LEG | {"calendar": "UK", "start": "2025-03-01", "maturity": "2025-03-02"}, {}, ["maturity", "business days"]),
    (SWAP | {"notionals": "5;4"}, {}, ["notionals", "the place of `notional`"]),
    (SWAP | {"fixed_notionals": "5;4;3;2"}, {}, ["fixed_notionals", "more amounts than the leg has periods"]),
    (SWAP | {"fixed_notionals": "5;;3"}, {}, ["fixed_notionals", "semicolons"]),
    (SWAP | {"fixed_notionals": '"300,200,100"'}, {}, ["fixed_notionals", "one number or several"]),
    (SWAP | {"fixed_notionals": "5;-3"}, {}, ["fixed_notionals", "from 0"]),
    (SWAP | {"final_notional": 5, "maturity": "1Y"}, {}, ["final_notional", "only one period"]),
    (SWAP | {"index": "SOFR"}, {}, ["index 'SOFR'", "a USD index"]),
    (SWAP, CURVE, ["row 2, index", "market.indices (EUR-EURIBOR-3M)"]),
    (SWAP | {"index": "EURIBOR6M"}, CURVE, ["index 'EURIBOR6M'", "market.indices (EUR-EURIBOR-3M)"]),
    (SEASONED | {"compounded": "yes"}, {}, ["compounded", "term index"]),
    (OIS | {"fixing_lag": 2}, {}, ["fixing_lag", "look-back"]),
    (SEASONED, {}, ["row 2, index", "EUR-EURIBOR-3M on 2024-10-31", "`fixings`"]),
    (SEASONED, history("EURIBOR3M,2024-11-04,3%"), ["EUR-EURIBOR-3M on 2024-10-31"]),
    (SEASONED, history("EURIBOR6M,2024-10-31,3%"), ["fixings.csv: lacks", "EUR-EURIBOR-3M"]),
    (OIS, history("ESTR,2025-01-10,3%", "ESTR,2025-01-14,3%"), ["EUR-ESTR on 2025-01-13"]),
    (OIS | {"calendar": "none", "start": "2025-01-12"}, history("ESTR,2025-01-13,3%"), ["EUR-ESTR on 2025-01-10"]),
    (SWAP, history("ESTR,2025-01-10,3%", "EUR-ESTR,2025-01-10,2%"), ["fixings.csv, row 2", "row 3", "different rate"]),
    (SWAP, history("ESTR,2025-01-10,2.9"), ["fixings.csv, row 2, rate", "input.rate_unit"]),
    (SWAP, history("ESTR,1M,3%", ",2025-01-10,"), ["row 2, date", "row 3, index", "row 3, rate"]),
    (SWAP, {"fixings": "index,date,level\nESTR,2025-01-10,3%"}, ["fixings.csv", "no rate column"]),
    (SWAPTION | {"expiry": "2025-01-14"}, {}, ["no trade is left", "has expired"]),
    (SWAPTION | {"expiry": "2025-02-04"}, {}, ["expiry", "after the swap's start"]),
    (SWAPTION | {"premium": 5}, {}, ["premium_currency", "premium_date"]),
    (CAP | {"index": "ESTR"}, {}, ["index", "overnight rates are not supported"]),
    (CAP | {"product": "collar", "floor_rate": "4%"}, {}, ["floor_rate", "above `cap_rate`"]),
    (CAP | {"floor_rate": "1%"}, {}, ["floor_rate", "no such term"]),
    (FRA | {"index": "ESTR"}, {}, ["index", "entered as a swap"]),
    (FRA | {"start": "2025-01-14"}, {}, ["no trade is left", "has matured"]),
    (LEG | {"pay_rate": ""}, {}, ["product", "has no leg"]),
    (LEG | {"pay_index": "ESTR"}, {}, ["pay_index", "clear one"]),
    (LEG | {"spread": "1bp"}, {}, ["spread", "no floating leg"]),
    (LIFE | {"product": "basis_swap", "frequency": "3M", "spread": "1bp"}, {}, ["spread", "which leg"]),
    (SHARES | {"equity": "ACNE"}, {}, ["equity 'ACNE'", "market.equities", "did you mean ACME"]),
    (BASKET | {"equities": "ACME; ACNE"}, {}, ["'ACNE' is unknown", "did you mean ACME"]),
    (BASKET | {"equities": "ACME;ACME"}, {}, ["equities", "twice"]),
    (BASKET | {"weights": "0.5;0.5"}, {}, ["weights", "one weight for each"]),
    (BASKET | {"weights": "2"}, {}, ["weights", "add up to 1"]),
    (BASKET | {"weights": "half"}, {}, ["weights 'half'"]),
    (SHARES | {"currency": "EUR"}, {}, ["currency 'EUR'", "not the equity's"]),
    (CDS, {}, ["product 'cds'", "input.skip_unsupported"]),
    (CDS, {"input__skip_unsupported": True}, ["product 'cds'", "unknown product"]),
]


@pytest.mark.parametrize(("trade", "changes", "expected"), CASES, ids=[" ".join(case[2])[:50] for case in CASES])
def test_a_refusal_names_the_cell_and_the_cause(tmp_path, trade, changes, expected):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, trade, **changes)
    assert all(part in str(refusal.value) for part in expected), refusal.value


def test_bad_cells_and_missing_fixings_are_reported_together(tmp_path):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, SEASONED, CAP | {"maturity": "soon"}, OIS | {"trade_id": "O"})
    *cells, overnight, term = refusal.value.problems
    assert [problem.split(", ")[1] for problem in cells] == ["row 2", "row 3", "row 4"]
    assert "EUR-ESTR on 2025-01-10" in overnight and "EUR-EURIBOR-3M on 2024-10-31" in term


def test_unknown_products_are_skipped_on_request_but_bad_data_is_not(tmp_path):
    trades = (loaded := load(tmp_path, CDS, SHARES, SWAP, input__skip_unsupported=True)).trades
    assert trades.ids.to_list() == ["X", "A1"] and trades.skipped == {"C1": "the product cds"}
    assert trades.products == {"swap": 1, "equity_forward": 1} and trades.parties.counterparties == ("A",)
    assert contracts(loaded).exchange_options.trade.tolist() == [0] and set(contracts(loaded).flows.trade) == {1}
    with pytest.raises(InputError, match="row 3, notional"):
        load(tmp_path, CDS, SWAP | {"notional": "lots"}, input__skip_unsupported=True)


def test_an_index_on_the_discount_curve_is_noted(tmp_path):
    own = CAP | {"currency": "USD", "index": "HOUSE"}
    notes = load(
        tmp_path, SWAP | {"index": "Euribor 3M"}, SWAP | {"trade_id": "O", "index": "€STR"}, own, **CURVE
    ).notes
    assert notes == [
        "Not under market.indices, so projected on the discount curve: EUR-ESTR, HOUSE.",
        "Not standard indices, so given their legs' conventions: HOUSE.",
    ]


def test_a_known_column_can_be_ignored(tmp_path):
    assert (
        "not used: Exchange" in load(tmp_path, SWAP | {"Exchange": "LCH"}, input__ignore_columns=["exchange"]).notes[0]
    )


def test_a_fixings_file_as_a_spreadsheet_saves_it(tmp_path):
    clean = contracts(load(tmp_path, SEASONED, **history("EUR-EURIBOR-3M,2024-10-31,0.03062"))).flows
    saved = "Rates\n\nIndex;Date;Rate (%)\nEuribor 3M;31.10.2024;3,062\nEuribor 3M;31.10.2024;3,062\nX;01.11.2024;0,5\n"
    np.testing.assert_array_equal(contracts(load(tmp_path, SEASONED, fixings=saved)).flows.amount, clean.amount)


def test_a_list_of_notionals_follows_the_files_decimal_mark(tmp_path):
    rows = ["X,A,legs,EUR,1Y,3Y,1Y,1%,1.000;500"]
    header = "trade_id,counterparty,product,currency,start,maturity,frequency,receive_rate,notionals"
    for mark, expected in (("point", [0.01, 5]), ("comma", [10, 5])):
        flows = contracts(load_job(write_job(tmp_path, rows, header, input__decimal=mark))).flows
        np.testing.assert_allclose(flows.amount, expected)


def test_too_many_coupons_are_refused_at_once(tmp_path):
    daily = SWAP | {"maturity": "99Y", "fixed_frequency": "1D", "float_frequency": "1D"}
    started = time.process_time()
    with pytest.raises(InputError, match="over the limit of 100,000,000"):
        load(tmp_path, *(daily | {"trade_id": k} for k in range(1500)))
    assert time.process_time() - started < 5


def test_a_plain_book_does_not_import_quantlib(tmp_path):
    script = (
        "import sys, pathlib, xva_cluster._jobs.loading as l; "
        "l.load_job(pathlib.Path(sys.argv[1])); print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, write_job(tmp_path)], capture_output=True, text=True, check=True
    )
    assert "QuantLib" not in done.stdout.split()
