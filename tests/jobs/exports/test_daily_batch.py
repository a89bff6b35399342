"""What changes from one day to the next does not stop a batch."""

import pytest

from tests.support.exports import (
    JOB,
    NPVS,
    assert_clean,
    load,
    messages,
    refusal,
    rows_from,
    rows_of,
    save_csv,
    save_job,
    trade,
    values,
)
from xva_cluster import run_job
from xva_cluster._jobs.config.trades import rows as trade_rows
from xva_cluster._jobs.config.trades import summary as trade_summary

pytestmark = pytest.mark.usefixtures("no_report")
FORWARD = {
    "product": "fx_forward",
    "buy_currency": "USD",
    "buy_amount": 1e7,
    "sell_currency": "EUR",
    "sell_amount": 85e5,
}
OPTION = FORWARD | {"product": "fx_option", "position": "long", "expiry": "2026-06-29"}
FIXED_LEG = {"product": "legs", "receive_currency": "EUR", "receive_notional": 1e6, "receive_rate": "3%"}
FIXED_LEG |= {"receive_frequency": "1Y", "start": "2025-06-29", "maturity": "2026-06-29", "calendar": "TARGET"}
SWAPTION = trade(0, product="swaption", position="long", settlement="physical", expiry="2026-06-29")
CAP = {"product": "cap", "currency": "USD", "notional": 1e6, "position": "long", "cap_rate": "4%", "index": "SOFR"}
CAP |= {"start": "2026-09-15", "maturity": "2028-09-15", "frequency": "3M"}
BAD_CDS = {"model": "curve", "recovery": 0.4, "cds_spreads": {"1Y": "900bp", "3Y": "250bp"}}


@pytest.mark.parametrize("batch", [40_000, 2])
def test_trades_that_have_ended_are_listed_and_change_no_figure(tmp_path, monkeypatch, batch):
    for module in (trade_rows, trade_summary):
        monkeypatch.setattr(module, "BATCH_TRADES", batch)
    bermudan = SWAPTION | {
        "start": "2023-07-03",
        "maturity": "2026-07-03",
        "expiry": "2023-06-29",
        "settlement": "cash",
    }
    ended = {
        "forward": FORWARD | {"maturity": "2026-06-29"},
        "option": OPTION,
        "leg": FIXED_LEG,
        "bermudan": bermudan | {"exercise_frequency": "1Y"},
        "cancelled": trade(1, Status="Cancelled", notional="void"),
    }
    gone = [terms | {"trade_id": name} for name, terms in ended.items()]
    live = [trade(k, trade_id=f"T{k + 1}") for k in range(3)]
    live += [FIXED_LEG | {"trade_id": "lagged", "payment_lag": 2}]
    mixed = run_job(save_job(tmp_path / "a", rows_from(*gone[:3], *live, *gone[3:])), tmp_path / "a/run", workers=0)
    clean = run_job(save_job(tmp_path / "b", rows_from(*live)), tmp_path / "b/run", workers=0)
    assert mixed.summary["portfolio"] == clean.summary["portfolio"] and mixed.table("npv").equals(clean.table("npv"))
    assert mixed.summary["skipped"].keys() == ended.keys() and mixed.summary["flags"] == []
    assert mixed.table("npv")["npv"].tolist() == pytest.approx([*NPVS, 30_000], abs=100)
    assert any("left out, 5 in all" in note for note in mixed.summary["notes"])


def test_an_amended_trade_may_keep_its_id(tmp_path):
    loaded = load(tmp_path, rows_from(trade(0, Status="Cancelled"), trade(0, trade_id="T1", Status="Live")))
    assert list(values(loaded)) == ["T1"] and loaded.trades.skipped == {"T1 (row 2)": "its status is Cancelled"}


def test_what_an_ended_trade_may_leave_behind_is_not_lost_silently(tmp_path):
    assert "if it was exercised, enter its swap" in messages(load(tmp_path, rows_from(trade(0), SWAPTION)))[0]
    premium = {"premium": 1000, "premium_currency": "EUR", "premium_date": "2026-07-15"}
    assert "premium_date '2026-07-15': is still to come" in refusal(tmp_path, rows_from(trade(0), OPTION | premium))
    assert "must be after `start`" in refusal(tmp_path, rows_from(trade(0), trade(0, maturity="2023-07-02")))
    assert "no trade is left to value; check `as_of`" in refusal(tmp_path, rows_of(), as_of="2046-06-30")
    assert "Most of the trades" in messages(load(tmp_path, rows_from(trade(0), OPTION, OPTION)))[0]


def test_unsupported_features_are_skipped_on_request_but_bad_data_never(tmp_path):
    features = [CAP, trade(1, fixing_lag=5), trade(0, index="EUR-CMS-10Y"), trade(0, float_frequency="7Y")]
    rows = rows_from(trade(0), *features, trade(2))
    message = refusal(tmp_path, rows)
    assert message.count("or set input.skip_unsupported") == 4 and message.endswith("skip_unsupported: true")
    loaded = load(tmp_path, rows, input={"skip_unsupported": True})
    assert values(loaded) == pytest.approx({"T1": NPVS[0], "T6": NPVS[2]}, abs=0.5)
    assert loaded.trades.skipped["T2"] == "caps and floors on overnight rates are not supported"
    bad = rows_from(trade(0), CAP | {"start": "soon"})
    assert "row 3, start 'soon'" in refusal(tmp_path, bad, input={"skip_unsupported": True})


def test_all_missing_fixings_are_named_at_once(tmp_path):
    days = [f"2026-06-{day}" for day in (15, 16, 18, 22, 23, 24, 25)]
    save_csv(tmp_path / "f.csv", [["index", "date", "rate"], *(["SOFR", day, "3.6%"] for day in days)])
    trades = [trade(1, start="2026-06-15"), trade(2, start="2026-05-04")]
    trades += [trade(0, start=start) for start in ("2026-04-02", "2026-05-15")]
    assert refusal(tmp_path, rows_from(*trades), fixings="f.csv").splitlines()[-3:] == [
        "f.csv: lacks the fixing of EUR-ESTR on 2026-05-04 to 2026-06-29 (41 days)",
        "f.csv: lacks the fixing of EUR-EURIBOR-6M on 2026-03-31, 2026-05-13",
        "f.csv: lacks the fixing of USD-SOFR on 2026-06-17, 2026-06-26, 2026-06-29",
    ]


@pytest.mark.parametrize(
    ("section", "name", "entry", "user"),
    [
        ("credit", "OTHER", BAD_CDS, {"counterparty": "OTHER"}),
        ("credit", "OTHER", BAD_CDS | {"cds_spreads": {"5Y": "#N/A"}}, {"counterparty": "OTHER"}),
        ("indices", "EUR-EURIBOR-3M", {"currency": "EUR", "zero_rates": {"1Y": 2.1}}, {"index": "3M Euribor"}),
        ("rates", "GBP", JOB["market"]["rates"]["EUR"] | {"zero_rates": {"2020-01-01": 0.04}}, {"currency": "GBP"}),
    ],
)
def test_a_bad_curve_stops_only_a_job_that_uses_it(tmp_path, section, name, entry, user):
    market = {section: JOB["market"].get(section, {}) | {name: entry}}
    if section == "rates":
        market["fx"] = JOB["market"]["fx"] | {name: {"spot": 1.2, "volatility": 0.1}}
        market["correlations"] = [["fx.GBP", "fx.USD", 0.4]]
    loaded = load(tmp_path, rows_of(), market=market, scenarios="standard")
    assert_clean(loaded)
    assert any("nothing uses is left out: job.yaml, line" in note and name in note for note in loaded.notes)
    assert f"market.{section}.{name}." in refusal(tmp_path, rows_from(trade(0, **user)), market=market)
