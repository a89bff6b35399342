import math

import pytest

from tests.support.jobs import write_job, xva
from xva_cluster._jobs.commands.cashflows import statement
from xva_cluster._jobs.loading import load_job
from xva_cluster._xva.pricing.book import present_values

LIFE = {"currency": "USD", "notional": 1e6, "start": "2025-07-15", "maturity": "2027-07-15"}
FIXED = {"direction": "pay_fixed", "fixed_rate": "4%"}
PREMIUM = {"position": "long", "premium": 100, "premium_currency": "EUR", "premium_date": "1M"}
AMOUNTS = {"buy_currency": "USD", "buy_amount": 100, "sell_currency": "EUR", "sell_amount": 90}
SEASONED = {"currency": "EUR", "start": "2024-11-04", "calendar": "TARGET", "index": "EURIBOR6M", "spread": "10bp"}
TRADES = {
    "swap": LIFE | FIXED | SEASONED | {"fixed_frequency": "1Y", "float_frequency": "6M", "fixed_day_count": "30/360"},
    "legs": LIFE
    | {"frequency": "1Y", "receive_index": "SOFR", "spread": "1%", "exchange": "both", "final_notional": 4e5},
    "fra": LIFE | FIXED,
    "collar": LIFE | PREMIUM | {"frequency": "6M", "cap_rate": "5%", "floor_rate": "3%"},
    "fx_forward": AMOUNTS | {"maturity": "1Y"},
    "fx_option": AMOUNTS | PREMIUM | {"expiry": "1Y"},
    "equity_forward": {"equity": "ACME", "quantity": 5, "strike": 90, "position": "short", "maturity": "1Y"},
    "basket_option": PREMIUM
    | {"equities": "ACME", "average": "geometric", "quantity": 5, "strike": 90, "option_type": "put", "expiry": "1Y"},
    "swaption": LIFE | FIXED | {"frequency": "1Y", "expiry": "6M", "position": "long", "settlement": "physical"},
}


@pytest.fixture
def job(tmp_path):
    trades = [{"trade_id": f"T-{name}", "counterparty": "A", "product": name} | own for name, own in TRADES.items()]
    header = list(dict.fromkeys(column for trade in trades for column in trade))
    rows = [",".join(str(trade.get(column, "")) for column in header) for trade in trades]
    (tmp_path / "fixings.csv").write_text("index,date,rate\nEUR-EURIBOR-6M,2024-10-31,2.9%\n")
    equities = {"ACME": {"currency": "USD", "spot": 100, "volatility": 0.2}}
    return write_job(tmp_path, rows, ",".join(header), fixings="fixings.csv", market__equities=equities)


def test_the_lines_add_up_to_the_value_in_the_book(job):
    loaded = load_job(job)
    values = present_values(loaded.market, loaded.trades.rows.contracts(loaded.market), len(TRADES), False)
    for name, value in zip(TRADES, values, strict=True):
        listed = statement(loaded, f"T-{name}")
        assert listed.value == pytest.approx(value, rel=1e-10)
        if name == "swaption":
            assert "if exercised" in listed.notes[-1] and sum(line.value for line in listed.lines) < value
        else:
            assert sum(line.value for line in listed.lines) == pytest.approx(value, rel=1e-10)


@pytest.mark.parametrize("name", ["swap", "legs"])
def test_a_coupons_amount_is_notional_times_accrual_times_rate(job, name):
    coupons = [line for line in statement(load_job(job), f"T-{name}").lines if not math.isnan(line.rate)]
    assert coupons
    assert [line.amount for line in coupons] == pytest.approx([c.notional * c.accrual * c.rate for c in coupons])


def test_the_command_shows_known_and_forward_coupons(job, capsys):
    assert xva("cashflows", job, "T-swap", "--set", "market.rates.EUR.zero_rates=0") == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    known = "float EUR 2024-11-04 2025-05-05 2024-10-31 2025-05-05 1,000,000.00 0.505556 3.00000% known"
    assert f"{known} 15,166.67 15,166.67" in lines
    assert "fixed EUR 2024-11-04 2025-11-04 2025-11-04 -1,000,000.00 1.000000 4.00000% known" in lines[1]
    assert sum("0.10000% forward" in line for line in lines) == 5


def test_an_unknown_id_suggests_near_ones(job, capsys):
    assert xva("cashflows", job, "t-colar") == 2
    assert "no trade 't-colar'; did you mean T-collar" in capsys.readouterr().err
