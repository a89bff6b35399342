"""Inputs that could pass for something else are valued rightly, refused with the cause, or flagged."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest
import QuantLib as ql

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
    save_workbook,
    trade,
    values,
)
from tests.support.jobs import xva
from xva_cluster import open_run, run_job
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.dates import conventions

pytestmark = pytest.mark.usefixtures("no_report")
QUOTED = {"model": "hull_white", "mean_reversion": 0.03, "volatility": 0.008}
QUOTED |= {"swap_rates": {"1Y": "3.9%", "5Y": "3.7%", "10Y": "3.9%"}}
XCCY = {"product": "xccy_swap", "start": "2026-07-02", "maturity": "2036-07-02", "frequency": "3M"}
XCCY |= {"receive_currency": "EUR", "receive_notional": 85e6, "pay_currency": "USD", "pay_notional": 1e8}
FORWARD = {"product": "fx_forward", "buy_currency": "USD", "buy_amount": 1e7, "sell_currency": "EUR"}
FORWARD |= {"sell_amount": 8.4e6, "maturity": "2027-06-30"}


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        (trade(0, fixed_frequency="7Y", float_frequency="7Y"), "float_frequency '7Y': a period of over a year"),
        (trade(0, float_frequency="At maturity"), "as in a zero-coupon swap"),
        (trade(0, notional="", notionals="10e6;8e6;6e6"), "use `fixed_notionals` and `float_notionals`"),
        (XCCY | {"spread": "-25bp"}, "does not say which leg; use `receive_spread` or `pay_spread`"),
        (trade(0, index="EUR-CMS-10Y"), "a swap rate (CMS) is not supported"),
        (trade(0, index="EUSA10 Curncy"), "a swap rate (CMS) is not supported"),
        (trade(0, index="EUR-HICPxT"), "an inflation index is not supported"),
        (trade(1, index="USD-SOFR Average"), "an averaged rate is not supported"),
        (trade(1, index="SGD-SORA-COMPOUND"), "looks like an overnight rate"),
        (trade(0, index="EUR OIS"), "looks like an overnight rate"),
    ],
)
def test_terms_that_are_wrong_under_any_meaning_are_refused(tmp_path, terms, cause):
    assert cause in refusal(tmp_path, rows_from(terms))


@pytest.mark.parametrize(
    ("terms", "keys", "cause"),
    [
        (trade(0, float_frequency="3M"), {}, "has another tenor than the leg's periods"),
        (trade(0, float_frequency="1Y"), {}, "has another tenor than the leg's periods"),
        (trade(0, float_frequency="7Y", index=""), {}, "fixes once for a period of over a year"),
        (trade(0, final_notional=2e6), {}, "each leg steps at its own frequency"),
        (trade(0, fixed_day_count="", day_count="30/360"), {}, "applies to the floating leg too"),
        (trade(0, index="EURIBRO 6M"), {}, "is neither a standard index nor under market.indices"),
        (trade(1, index="SOFR 3M"), {}, "is taken for a term rate, but may be an overnight one"),
        (trade(0, spread=0.15), {}, "very large for a spread"),
        (trade(0, spread=3), {"input": {"rate_unit": "percent"}}, "may be in basis points"),
        (trade(0, fixed_rate=0.2), {}, "10 points from its currency's curve"),
        (trade(0, fixed_rate=0.0265), {"input": {"rate_unit": "percent"}}, "about a hundredth of its currency's rates"),
        (FORWARD | {"buy_amount": 8.4e6, "sell_amount": 1e7}, {}, "they are swapped, or the spot is"),
        (FORWARD | {"sell_amount": 8400}, {}, "one amount is worth over 3 times the other"),
        (XCCY, {"market": {"fx": {"USD": {"spot": 1.17, "volatility": 0.1}}}}, "fit the inverse of the market's FX"),
        (trade(0, Status="Pending"), {}, "is not a known status, so the trade is valued"),
        (trade(0, spread="", Aufschlag=0.0015), {}, "column 'Aufschlag': is not used, but it may hold rates"),
    ],
)
def test_terms_that_may_be_meant_are_kept_and_flagged(tmp_path, terms, keys, cause):
    loaded = load(tmp_path, rows_from(terms), **keys)
    (message,) = messages(loaded)
    assert cause in message and list(values(loaded)) == ["T1"]


def test_a_default_day_count_that_is_not_the_curves_is_flagged(tmp_path):
    swap = trade(1, fixed_rate="3.9%", start="2026-07-02", maturity="2036-07-02", calendar="US-SOFR", spread="")
    swap |= {"fixed_frequency": "1Y", "float_frequency": "1Y", "notional": 1e8}
    rates = JOB["market"]["rates"] | {"USD": QUOTED}
    loaded = load(tmp_path, rows_from(swap | {"fixed_day_count": ""}, swap), market={"rates": rates})
    (flag,) = loaded.flags
    assert flag["trades"] == ["T1"] and "the USD curve's swaps are quoted ACT/360" in flag["message"]
    assert values(loaded)["T2"] == pytest.approx(0, abs=1) and values(loaded)["T1"] < -3e5


def test_a_tenor_after_a_dated_start_is_the_trades_length(tmp_path):
    loaded = load(tmp_path, rows_of({"maturity": ["7Y", "5Y", "10Y"]}))
    assert list(values(loaded).values()) == pytest.approx(NPVS, abs=0.5)
    assert "counted from the `start` date" in messages(loaded)[0]


def test_a_spot_quoted_as_on_a_screen_is_flagged(tmp_path):
    market = {"rates": JOB["market"]["rates"] | {"JPY": JOB["market"]["rates"]["EUR"]}}
    for spot, expected in ((180, 1), (1 / 180, 0)):
        market["fx"] = JOB["market"]["fx"] | {"JPY": {"spot": spot, "volatility": 0.1}}
        found = messages(load(tmp_path, rows_of(), market=market))
        assert ["market.fx.JPY.spot is 180, which looks inverted" in message for message in found] == [True] * expected


@pytest.mark.parametrize(("rate", "is_flagged"), [("2.1%", False), ("21%", True), ("0.021%", True)])
def test_a_fixing_far_from_its_curve_is_flagged(tmp_path, rate, is_flagged):
    old = ["EURIBOR 6M", "2021-06-01", "-0.5%"], ["EURIBOR 6M", "2026-01-05", "30%"]
    save_csv(tmp_path / "f.csv", [["Index", "Fixing Date", "Fixing"], *old, ["EUR006M", "2026-03-31", rate]])
    found = messages(load(tmp_path, rows_from(trade(0, start="2026-04-02")), fixings="f.csv"))
    assert ["far from its curve's 2.00%" in message for message in found] == [True] * is_flagged


def test_dates_half_swapped_by_excel(tmp_path):
    rows = rows_of({"maturity": [date(2033, 2, 7), "15/09/2031", date(2036, 3, 8)]})
    save_workbook(tmp_path / "t.xlsx", {"Trades": rows})
    assert "row 2, maturity '2033-02-07': may have its day and month swapped" in refusal(tmp_path, trades="t.xlsx")
    assert load(tmp_path, rows).flags[0]["trades"] == ["T1", "T3"]
    sound = rows_of({"maturity": ["02/07/2033", date(2031, 9, 15), "03/08/2036"]})
    save_workbook(tmp_path / "t.xlsx", {"Trades": sound})
    assert_clean(load(tmp_path, trades="t.xlsx", input={"date_order": "dmy"}))


@pytest.mark.parametrize(
    ("header", "cells", "cause"),
    [
        ("Basis", ["30/360", "ACT/360", "A/365"], "day counts"),
        ("Underlying", ["EURIBOR6M", "SOFR", "ESTR"], "indices"),
        ("Centres", ["EUTA", "USNY", "EUTA+GBLO"], "calendars"),
        ("Adj", ["MF", "F", "MF"], "business-day rules"),
        ("Periode", ["6M", "Q", "annual"], "tenors or frequencies"),
        ("Marge", ["15bp", "25bp", ""], "rates or spreads"),
        ("Marge (bp)", [15, 25, 0], "rates or spreads"),
        ("Prolongeable", ["non", "oui", "non"], "yes and no"),
        ("ETO", ["", "15/09/2028", ""], "future dates"),
        ("Lifecycle", ["Live", "Cancelled", "Live"], "statuses"),
        ("Master Agreement", ["M1", "A1", "A2"], "agreements"),
        ("Doc", ["ISDA 2002", "ISDA 2002", "ISDA 1992"], "agreements"),
    ],
)
def test_a_column_whose_cells_are_terms_needs_a_mapping_or_an_ignore(tmp_path, header, cells, cause):
    rows = rows_of({header: cells})
    assert f"column {header!r}: unknown, and it holds {cause}" in refusal(tmp_path, rows)
    assert_clean(load(tmp_path, rows, input={"ignore_columns": [header]}))


@pytest.mark.parametrize(
    ("header", "cells"), [("mtm", ["no", "yes", ""]), ("observation_shift", [0, 5, ""]), ("lockout_days", ["", 2, 0])]
)
def test_a_column_for_a_feature_that_we_lack_marks_its_trades(tmp_path, header, cells):
    rows = rows_of({header: cells})
    assert f"row 3, {header}: is a term that is not supported" in refusal(tmp_path, rows)
    loaded = load(tmp_path, rows, input={"skip_unsupported": True})
    assert list(values(loaded)) == ["T1", "T3"] and loaded.trades.skipped == {"T2": f"{header} {cells[1]}"}


@pytest.mark.parametrize(
    ("name", "standard"),
    [
        ("Euribor 3 months", "EUR-EURIBOR-3M"),
        ("12M Euribor", "EUR-EURIBOR-12M"),
        ("US0003M Index", "USD-LIBOR-3M"),
        ("3M USD LIBOR", "USD-LIBOR-3M"),
        ("AUD-BBR-BBSW 3M", "AUD-BBSW-3M"),
        ("GBP-SONIA-COMPOUND", "GBP-SONIA"),
        ("GBP-WMBA-SONIA-COMPOUND", "GBP-SONIA"),
        ("SONIO/N Index", "GBP-SONIA"),
        ("CHF-SARON-OIS-COMPOUND", "CHF-SARON"),
        ("JPY-TONA-OIS Compound", "JPY-TONAR"),
        ("CAD-CORRA-OIS-COMPOUND", "CAD-CORRA"),
        ("USD-Federal Funds-H.15-OIS-COMPOUND", "USD-FedFunds"),
        ("Compounded SOFR", "USD-SOFR"),
        ("SOFR O/N", "USD-SOFR"),
        ("CME Term SOFR 3M", None),
        ("SOFR 30D Average", None),
        ("USD-Federal Funds-H.15", None),
        ("EURIBOR 3M Compounded", None),
    ],
)
def test_index_spellings(name, standard):
    assert getattr(conventions.index_conventions(name), "name", None) == standard


def test_the_users_own_values_catch_what_no_guard_does(tmp_path, capsys):
    # The second trade is entered the wrong way round, and the third has no value.
    rows = rows_of({"direction": ["Pay", "Pay", "Rec"], "Our MTM": ["186,900.00", "(7,940.10)", "N/A"]})
    assert "name it as input.reference_npv" in " ".join(load(tmp_path, rows).notes)
    job = save_job(tmp_path, rows, input={"reference_npv": "our mtm"})
    assert xva("check", job, "--strict") == 3
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0, "--strict") == 3
    assert capsys.readouterr().out.count("T2 7,940 against -7,940. Most agree but for the sign") == 2
    run = open_run(tmp_path / "run")
    assert [flag["trades"] for flag in run.summary["flags"]] == [["T2"]]
    assert run.summary["reconciliation"] == pytest.approx(
        {"compared": 2, "not_compared": 1, "outliers": 1, "difference": 15_440}, abs=1
    )
    assert run.table("reconciliation")["outlier"].tolist() == [False, True, False]
    assert "input.reference_npv: no trade file has such a column" in refusal(tmp_path, input={"reference_npv": "PV"})


def test_a_wrong_day_count_is_outside_the_default_tolerance(tmp_path):
    rows = rows_of({"fixed_day_count": ["ACT/360", "ACT/360", "ACT/365F"], "NPV": NPVS})
    run = run_job(save_job(tmp_path, rows, input={"reference_npv": "NPV"}), tmp_path / "run", workers=0)
    assert [flag["trades"] for flag in run.summary["flags"]] == [["T1"]]


def test_strict_fails_on_flags_and_not_on_notes(tmp_path):
    job = save_job(tmp_path, rows_of({"Book": ["a", "b", "c"]}, {"currency": "Ccy"}))
    assert xva("run", job, "--out", tmp_path / "run", "--workers", 0, "--strict") == 0
    assert open_run(tmp_path / "run").summary["notes"]
    save_csv(tmp_path / "new.csv", rows_from(trade(0, trade_id="N", spread=0.15)))
    quote = "what-if", tmp_path / "run", tmp_path / "new.csv", "--out", tmp_path / "quote"
    assert (xva(*quote), xva(*quote, "--strict")) == (0, 3)
    assert [flag["trades"] for flag in open_run(tmp_path / "quote").summary["flags"]] == [["N"]]


NETTING = """<NettingSetDefinitions><NettingSet><NettingSetId>ACME</NettingSetId><CSADetails>
<CSACurrency>EUR</CSACurrency><ThresholdPay>1000000</ThresholdPay><ThresholdReceive>2000000</ThresholdReceive>
</CSADetails></NettingSet></NettingSetDefinitions>"""


def test_a_csa_in_the_job_amends_the_netting_files_or_is_flagged_for_what_it_drops(tmp_path):
    def with_csa(**csa):
        return load(tmp_path, rows_from(trade(1)), netting_file="n.xml", netting_sets={"ACME": {"csa": csa}})

    (tmp_path / "n.xml").write_text(NETTING)
    replaced = with_csa(mpor_flows="unpaid", threshold_pay=5)
    assert replaced.book.csas[0].threshold_receive == 0
    assert "for ACME, threshold_receive 2,000,000. To change only" in messages(replaced)[0]
    assert messages(with_csa(threshold_pay=5, threshold_receive=0)) == []
    amended = with_csa(mpor_flows="unpaid", amend=True)
    csa = amended.book.csas[0]
    assert (csa.threshold_receive, csa.threshold_pay, csa.flows_unpaid, amended.flags) == (2e6, 1e6, True, [])

    assert xva("run", tmp_path / "job.yaml", "--out", tmp_path / "run", "--workers", 0) == 0
    with_csa(mpor_flows="unpaid", amend=True, threshold_pay=0)
    assert xva("run", tmp_path / "job.yaml", "--out", tmp_path / "run", "--workers", 0) == 2
    assert "no CSA to amend" in refusal(tmp_path, netting_sets={"ACME": {"csa": {"amend": True}}})


def test_threads_do_not_share_quantlibs_date(tmp_path):
    credit = {name: {"model": "curve", "cds_spreads": "90bp", "recovery": 0.4} for name in JOB["market"]["credit"]}
    market = {"rates": {"EUR": QUOTED, "USD": QUOTED}, "credit": credit}
    jobs = [save_job(tmp_path / day, rows_of(), market, as_of=day) for day in ("2026-06-30", "2025-11-14")]

    def figures(job):
        loaded = load_job(job)
        return values(loaded), loaded.market.credit["ACME"].intensity.integral(5.0)

    alone = list(map(figures, jobs))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(figures, jobs * 12)) == alone * 12


def test_runs_in_two_threads_give_the_numbers_of_each_alone(tmp_path):
    keys = {"pathwise": True, "training": {"updates": 2}, "validation": {"twin": {"times": []}}}
    keys["simulation"] = {"paths": 256, "step": "2Y"}
    jobs = [save_job(tmp_path / day, rows_of(), as_of=day, **keys) for day in ("2026-06-30", "2025-11-14")]

    def figures(job, name):
        run = run_job(job, job.parent / name, workers=0)
        return run.summary["portfolio"], run.cva("2Y", run.states("2Y", 2)).to_numpy().tolist()

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(figures, jobs, ["together"] * 2)) == [figures(job, "alone") for job in jobs]


def test_the_callers_quantlib_settings_neither_change_nor_count(tmp_path):
    job = save_job(tmp_path, rows_of(), {"rates": {"EUR": QUOTED, "USD": QUOTED}})
    settings = ql.Settings.instance()
    with ql.SavedSettings():
        settings.resetEvaluationDate()
        expected = values(load_job(job))
        changes = []
        curve = ql.FlatForward(0, ql.NullCalendar(), 0.0, ql.Actual360())
        curve.discount(0.0)
        observer = ql.Observer(lambda: changes.append(True))
        observer.registerWith(curve)
        settings.resetEvaluationDate()
        assert changes == [], "the date was left fixed at today's"

        settings.evaluationDate = ql.Date(3, 2, 2020)
        settings.enforcesTodaysHistoricFixings = settings.includeReferenceDateEvents = True
        assert values(load_job(job)) == expected
        assert settings.evaluationDate == ql.Date(3, 2, 2020)
        assert settings.enforcesTodaysHistoricFixings and settings.includeReferenceDateEvents
