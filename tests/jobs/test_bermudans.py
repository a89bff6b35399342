"""Bermudan options from files: their dates, what is refused, and whole runs."""

from datetime import date

import numpy as np
import pytest

from tests.support import ore_xml
from tests.support.jobs import write_job, write_trades
from xva_cluster import run_job
from xva_cluster._cluster.pool import InProcessPool
from xva_cluster._jobs.commands.cashflows import statement
from xva_cluster._jobs.config.grid_flags import grid_flags
from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.loading import load_job
from xva_cluster._jobs.progress import Stage
from xva_cluster._jobs.runs.folder import RunFolder
from xva_cluster._jobs.stages.context import RunContext
from xva_cluster._jobs.stages.exercise import exercise_errors

pytestmark = pytest.mark.usefixtures("no_report")
SWAPTION = {"product": "swaption", "currency": "USD", "notional": 1e6, "direction": "pay_fixed", "fixed_rate": "4%"}
SWAPTION |= {"start": "2025-05-31", "maturity": "2028-05-31", "fixed_frequency": "1Y", "float_frequency": "6M"}
SWAPTION |= {"position": "long", "settlement": "physical"}
YEARLY = SWAPTION | {"expiry": "2025-05-28", "exercise_frequency": "1Y"}
PUT = {"product": "equity_option", "equity": "X", "quantity": 1000, "strike": 100, "position": "long"}
PUT |= {"option_type": "put", "expiry": "2026-03-20"}
QUARTERLY = PUT | {"exercise_frequency": "3M"}
SHARE = {"currency": "USD", "spot": 100, "volatility": 0.2}
PLAIN = {"pathwise": False, "training": None, "validation": None, "market__equities": {"X": SHARE}}


def load(folder, trades, **changes):
    return load_job(write_trades(folder, trades, **PLAIN | changes))


def dates_of(loaded):
    contracts = loaded.trades.rows.contracts(loaded.market)
    return [loaded.clock.describe(time) for time in (*contracts.options.expiry, *contracts.exchange_options.expiry)]


@pytest.mark.parametrize(
    ("trade", "expected"),
    [
        # The periods start on 30 May 2025, 29 May 2026 and 31 May 2027.
        (YEARLY | {"calendar": "TARGET"}, ["2025-05-28", "2026-05-27", "2027-05-29"]),
        (YEARLY | {"exercise_frequency": "2Y"}, ["2025-05-28", "2027-05-28"]),
        (
            YEARLY | {"start": "2023-05-31", "expiry": "2024-05-31", "maturity": "2027-05-31"},
            ["2025-05-31", "2026-05-31"],
        ),
        (QUARTERLY, ["2025-03-20", "2025-06-20", "2025-09-20", "2025-12-20", "2026-03-20"]),
        (
            PUT | {"exercise_dates": "2024-12-20; 2025-01-15|6M;1;20/03/2026;"},
            ["2025-07-15", "2026-01-15", "2026-03-20"],
        ),
        (PUT | {"expiry": "", "exercise_dates": "03/04/2025;13/04/2025"}, ["2025-04-03", "2025-04-13"]),
    ],
)
def test_the_exercise_dates(tmp_path, trade, expected):
    assert dates_of(load(tmp_path, [trade])) == expected


@pytest.mark.parametrize(
    ("trade", "message"),
    [
        (YEARLY | {"exercise_dates": "2025-05-28"}, "exercise_frequency '1Y': `exercise_dates` already gives"),
        (YEARLY | {"exercise_frequency": "6M"}, "exercise_frequency '6M': must be a whole number of the fixed leg's"),
        (YEARLY | {"exercise_frequency": "soon"}, "exercise_frequency 'soon'"),
        (YEARLY | {"expiry": "2025-06-02"}, "expiry '2025-06-02': is the first exercise date"),
        (YEARLY | {"expiry": "2028-05-31"}, "expiry '2028-05-31': is the first exercise date"),
        (YEARLY | {"expiry": ""}, "expiry: is empty"),
        (SWAPTION | {"exercise_dates": "2025-05-31;2026-06-01"}, "legs' next periods start at different times"),
        (SWAPTION | {"exercise_dates": "2025-05-31;2027-06-01"}, "after the start of a leg's last period"),
        (SWAPTION | {"exercise_dates": "2026-05-31;2025-05-31"}, "must be later than the one before"),
        (SWAPTION | {"exercise_dates": "2025-05-31 2026-05-31"}, "exercise_dates .*semicolons between several"),
        (SWAPTION | {"exercise_dates": "2025-05-31;;2026-05-31"}, "exercise_dates"),
        (SWAPTION | {"exercise_dates": "03/04/2025;03/04/2026"}, "input.date_order"),
        (PUT | {"exercise_dates": "3M;6M"}, "expiry '2026-03-20': is not the last of `exercise_dates`"),
        (PUT | {"exercise_frequency": "1D"}, "more than the limit of 400"),
        (PUT | {"exercise_frequency": "4"}, "could be years, months or payments a year"),
    ],
)
def test_what_is_refused(tmp_path, trade, message):
    with pytest.raises(InputError, match=message) as raised:
        load(tmp_path, [YEARLY, trade, QUARTERLY])
    assert len(raised.value.problems) == 1 and "row 3" in raised.value.problems[0]


@pytest.mark.parametrize(
    "trade", [SWAPTION | {"exercise_dates": "2023-05-31;2024-05-31"}, QUARTERLY | {"expiry": "2024-12-20"}]
)
def test_an_expired_option_is_listed_and_left_out(tmp_path, trade):
    trades = load(tmp_path, [YEARLY, trade, QUARTERLY]).trades
    assert trades.ids.to_list() == ["T0", "T2"]
    assert "the option has expired" in trades.skipped["T1"]


def test_local_volatility_is_refused(tmp_path):
    local = {"times": [1], "prices": [80, 120], "volatilities": [[0.25, 0.18]]}
    with pytest.raises(InputError, match="early exercise is not supported on an equity with `local_volatility`"):
        load(tmp_path, [QUARTERLY], market__equities={"X": {"currency": "USD", "spot": 100, "local_volatility": local}})


def test_the_statement_lists_the_dates_and_the_options_value(tmp_path):
    loaded = load(tmp_path, [YEARLY | {"start": "2024-05-31"}, QUARTERLY])
    swaption = statement(loaded, "T0")
    put = statement(loaded, "T1")
    assert [swaption.value, put.lines[0].value] == pytest.approx(loaded.trades.checked.npv)
    assert len(swaption.lines) == 9 and "on 2025-05-28, 2026-05-28, 2027-05-28." in swaption.notes[-1]


def load_xml(folder, *legs, **terms):
    job = write_job(folder, trades="p.xml", **PLAIN)
    ore_xml.write_portfolio(folder / "p.xml", ore_xml.trade("B", *ore_xml.swaption(*legs, Style="Bermudan", **terms)))
    return load_job(job)


def test_ore_dates_and_schedules(tmp_path):
    days = [str(date(year, 3, 25)) for year in range(2026, 2031)]
    rules = {"StartDate": days[0], "EndDate": days[-1], "Tenor": "1Y", "Calendar": "NullCalendar", "Convention": "U"}
    listed = load_xml(tmp_path, ExerciseDates={"ExerciseDate": days[::-1]})
    rolled = load_xml(tmp_path, ExerciseDates=None, ExerciseSchedule={"Rules": rules})
    assert dates_of(listed) == dates_of(rolled) == days[:-1]


@pytest.mark.parametrize(
    ("terms", "feature"),
    [
        ({"NoticePeriod": "5D"}, "NoticePeriod"),
        ({"ExerciseFees": {"ExerciseFee": 100}}, "ExerciseFees"),
        ({"MidCouponExercise": "true"}, "MidCouponExercise"),
        ({"Settlement": "Cash", "SettlementMethod": "CollateralizedCashPrice", "PayOffAtExpiry": 1}, "PayOffAtExpiry"),
        ({"ExerciseDates": {"ExerciseDate": ["2026-03-25", "2026-09-25"]}}, "next periods start at different times"),
        ({"ExerciseDates": None}, "needs either ExerciseDates or an ExerciseSchedule"),
    ],
)
def test_ore_features_are_refused_by_name(tmp_path, terms, feature):
    with pytest.raises(InputError, match=feature):
        load_xml(tmp_path, **terms)


def test_the_error_report_flags_a_boundary_that_is_no_plane(tmp_path):
    """At rates about 0, a put is exercised only where the share is low and rates are high."""
    bent = QUARTERLY | {"equity": "Y", "expiry": "5Y", "exercise_frequency": "1Y"}
    shares = {"X": SHARE, "Y": SHARE | {"currency": "EUR"}}
    trades = [bent, PUT, YEARLY | {"position": "short"}, QUARTERLY]
    loaded = load(tmp_path, trades, market__equities=shares, market__rates__EUR__zero_rates=0)
    work = RunContext.of(loaded, RunFolder(tmp_path / "run"))
    with InProcessPool() as pool:
        pool.share(work)
        found = exercise_errors(pool, work, loaded, Stage(lambda *_: None, []))
    table = found.tables["exercise"].set_index("trade_id")
    assert table["fitted"].to_numpy() == pytest.approx(np.abs(loaded.trades.checked.npv[[0, 2, 3]]))
    assert (table["gap"][1:] < 1e-3).all() and table["exercise_dates"].tolist() == [5, 3, 5]
    assert [flag["value"] for flag in found.flags] == [table["gap"]["T0"]]
    assert found.summary["exercise"]["worst_trade"] == "T0"


BOOK = [YEARLY, QUARTERLY, YEARLY | {"counterparty": "B", "settlement": "cash"}, QUARTERLY | {"counterparty": "B"}]
RUN = PLAIN | {"simulation": {"paths": 512, "step": "6M", "steps": 4}}
CSA = {"netting_sets": {"B": {"csa": {"threshold_receive": 5000, "mpor_days": 30, "mpor_flows": "unpaid"}}}}


def test_a_scenario_is_the_run_of_the_shocked_job_and_a_csa_lowers_cva(tmp_path):
    shock = {"up": {"shift": {"market.rates.USD.zero_rates.5Y": 0.01}}}
    run = run_job(write_trades(tmp_path, BOOK, scenarios=shock, **RUN | CSA), tmp_path / "run", workers=0)
    job = write_trades(tmp_path, BOOK, market__rates__USD__zero_rates={"5Y": 0.05}, **RUN)
    shocked = run_job(job, tmp_path / "shocked", workers=0).summary["counterparties"]
    found = run.summary["scenarios"]["up"]["counterparties"]
    assert found["A"]["cva"]["value"] == pytest.approx(shocked["A"]["cva"]["value"], rel=1e-5)
    assert 0 < found["B"]["cva"]["value"] < 0.7 * shocked["B"]["cva"]["value"]


def test_partial_revaluation_is_the_benchmark_bump(tmp_path):
    bumped = ["market.rates.USD.volatility", "market.fx.USD.spot", "market.equities.X.spot"]
    job = write_trades(tmp_path, BOOK, metrics=["sensitivities"], sensitivities={"parameters": bumped}, **RUN | CSA)
    partial, rerun = (
        run_job(job, tmp_path / name, workers=0, overrides=overrides).table("sensitivities")
        for name, overrides in (("partial", {}), ("rerun", {"sensitivities.method": "benchmark"}))
    )
    assert (partial["value"] != 0).all() and ((partial["value"] - rerun["value"]).abs() < 0.02 * rerun["stderr"]).all()


def test_schedule_margin_ends_with_a_cash_exercise(tmp_path):
    """It is 15% of 100,000 dollars while the put lives, and deep in the money it is exercised on its first date."""
    sets = {name: {"csa": {"mpor_days": 14, "initial_margin": {"method": "schedule"}}} for name in "AB"}
    trades = [QUARTERLY | {"quantity": 500, "strike": 200}, PUT | {"quantity": 500, "strike": 200, "counterparty": "B"}]
    job = write_trades(tmp_path, trades, netting_sets=sets, **RUN | {"simulation": {"paths": 256, "step": "6M"}})
    received = run_job(job, tmp_path / "run", workers=0).paths()["received"].values
    assert received[0] == pytest.approx(13_500) and not received[1, 0].any() and received[1, 1].all()


def test_schedule_margin_counts_a_live_option_that_is_worth_nothing(tmp_path):
    sets = {"A": {"csa": {"initial_margin": {"method": "schedule"}}}}
    job = write_trades(
        tmp_path, [QUARTERLY | {"strike": 5}], netting_sets=sets, **RUN | {"simulation": {"paths": 256, "step": "6M"}}
    )
    paths = run_job(job, tmp_path / "run", workers=0).paths()
    assert not paths["value"].values[2].any()
    np.testing.assert_allclose(paths["received"].values[2], 0.15 * 5000 * paths["fx"].values[2], rtol=1e-5)


def test_long_steps_draw_a_flag_where_exercise_ends_the_exposure(tmp_path):
    def noted(trade, step):
        flags = grid_flags(load(tmp_path, [trade], simulation__step=step))
        return any("settles at exercise" in flag["message"] for flag in flags)

    assert noted(QUARTERLY, "3M") and noted(YEARLY | {"settlement": "cash"}, "3M")
    assert not (noted(QUARTERLY, "1M") or noted(YEARLY, "3M") or noted(PUT, "3M"))


def test_a_foreign_payoff_that_is_unpaid_moves_with_its_currency_however_it_is_valued(tmp_path):
    """The put is so deep in the money that it is a payment of dollars, two days into the margin period."""
    put = PUT | {"strike": 10_000, "expiry": "2025-07-17"}
    trades = [put, put | {"expiry": "", "exercise_dates": "2025-07-17;2026-07-17"}]
    trades.append(
        {key: put[key] for key in put.keys() - {"equity", "option_type"}} | {"product": "min_put", "equities": "X"}
    )
    sets = {name: {"counterparty": "A", "csa": {"mpor_flows": "unpaid"}} for name in "XYZ"}
    settings = PLAIN | {"simulation": {"paths": 4096, "step": "6M", "steps": 2}, "valuation__paths": 1024}
    job = write_trades(
        tmp_path,
        [own | {"netting_set": name} for own, name in zip(trades, sets, strict=True)],
        netting_sets=sets,
        **settings,
    )
    paths = run_job(job, tmp_path / "run", workers=0).paths().isel(time=1)
    deviations = (paths["exposure"].values / paths["value"].values).std(axis=1)
    np.testing.assert_allclose(deviations, 0.1 * (14 / 365) ** 0.5, rtol=4 / (2 * 4096) ** 0.5)
