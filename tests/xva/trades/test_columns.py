"""No column is read and then passed over, and names are found in their usual spellings."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books
from xva_cluster._jobs.config.trades.contracts import read_contracts
from xva_cluster._xva.dates import conventions
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.models.market import Equity, Projection
from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.flows import Flows
from xva_cluster._xva.trades.products import PRODUCTS
from xva_cluster._xva.trades.reference import Pricing

# Each term's usual value and another. The dates make every rule matter: the 31st of May 2025 is a Saturday.
LEG = {
    "notional": (100, 200),
    "start": (date(2025, 5, 31), date(2025, 6, 20)),
    "maturity": (date(2030, 11, 30), date(2029, 1, 10)),
    "frequency": ("3M", "6M"),
    "calendar": ("TARGET", "UK"),
    "business_rule": (None, "following"),
    "termination_rule": (None, "following"),
    "day_count": (None, "30E/360"),
    "payment_rule": (None, "preceding"),
    "payment_calendar": (None, "none"),
    "payment_lag": (None, 2),
    "end_of_month": (None, "yes"),
    "stub": (None, "short_first"),
    "first_date": (None, date(2025, 7, 10)),
    "last_date": (None, date(2028, 7, 10)),
    "notionals": (None, "100;50"),
    "final_notional": (None, 50),
    "spread": (0.005, 0.01),
    "index": ("GBP-ONE", "GBP-TWO"),
    "fixing_lag": (None, 3),
    "compounded": (None, "yes"),
    "exchange": (None, "final"),
    "rate": (None, 0.02),
}
OTHER = {
    "currency": ("GBP", "USD"),
    "direction": ("pay_fixed", "receive_fixed"),
    "fixed_rate": (0.03, 0.04),
    "expiry": (date(2025, 4, 1), date(2025, 3, 3)),
    "position": ("long", "short"),
    "settlement": ("cash", "physical"),
    "premium": (1, 2),
    "premium_currency": ("EUR", "USD"),
    "premium_date": ("1M", "2M"),
    "cap_rate": (0.05, 0.06),
    "floor_rate": (0.03, 0.02),
    "buy_currency": ("USD", "GBP"),
    "buy_amount": (100, 110),
    "sell_currency": ("EUR", "GBP"),
    "sell_amount": (90, 80),
    "option_type": ("call", "put"),
    "equity": ("ACME", "ZETA"),
    "quantity": (1, 2),
    "strike": (50, 60),
    "exercise_frequency": (None, "6M"),
    "exercise_dates": (None, "2025-03-03;2025-04-01"),
    "equities": ("ACME;BETA", "BETA;ACME"),
    "weights": ("0.7;0.3", "0.4;0.6"),
    "average": ("geometric", "arithmetic"),
    "pricer": ("one", "two"),
}
# What a term needs beside it to have an effect.
SETTINGS = {
    "payment_rule": {"business_rule": "unadjusted"},
    "payment_calendar": {"business_rule": "unadjusted", "payment_rule": "following"},
    "end_of_month": {"start": date(2025, 6, 30)},
    "stub": {"start": date(2025, 7, 10)},
    "exercise_frequency": {"expiry": date(2026, 5, 27), "strike": 90, "option_type": "put"},
    "exercise_dates": {"strike": 90, "option_type": "put"},
    "calendar": {"start": date(2025, 5, 5)},
}
# These only confirm what another column says, or would leave a leg unnamed, so a change is refused.
CHECKED = {("equity_forward", "currency"), ("equity_option", "currency"), ("basis_swap", "spread")}
CHECKED |= {(product, "currency") for product in ("basket_option", "digital_option", "max_call", "min_put", "custom")}


def term_of(column):
    return column if column in OTHER else re.sub("^(fixed|float|receive|pay)_", "", column)


def trade_pair(product, column):
    """Two trades that differ in that column."""
    term = term_of(column)
    values = LEG | OTHER
    own = [name for name in PRODUCTS[product].columns if name in values and (product, name) not in CHECKED]
    usual = {"product": product} | {name: values[name][0] for name in own}
    if product != "fra":
        usual |= {name: value for name, value in SETTINGS.get(term, {}).items() if name in PRODUCTS[product].columns}
    elif term in ("calendar", "fixing_lag"):
        usual |= {"start": date(2025, 5, 5) if term == "calendar" else date(2025, 1, 17)}
    if product in ("basis_swap", "legs", "xccy_swap"):
        usual |= (
            {"receive_termination_rule": "nearest"} if term != "termination_rule" else {"receive_stub": "short_last"}
        )
        usual |= {"receive_spread": 0.02} | ({"pay_spread": 0.03} if column != "spread" else {})
        usual |= {"pay_notional": 90} if term == "index" else {}
        usual |= {"pay_day_count": "ACT/360"} if term != "day_count" else {"pay_final_notional": 70}
    if product in ("legs", "xccy_swap"):
        usual |= {"pay_currency": "JPY", "pay_index": "JPY-ONE"}
    if column == "pay_index" and product != "basis_swap":
        return usual, usual | {column: "JPY-TWO"}
    if column in ("currency", "receive_currency", "pay_currency"):
        usual |= {"currency": "USD", "index": None} | ({"pay_currency": "JPY"} if "pay_currency" in usual else {})
        return usual, usual | {column: "EUR"} | ({"pay_index": None} if column == "pay_currency" else {})
    if (product, column) == ("swaption", "exercise_dates"):
        return usual, usual | {column: "2025-04-01;2026-05-27"}
    if (product, column) == ("swaption", "exercise_frequency"):
        return usual | {"expiry": date(2025, 5, 27)}, usual | {"expiry": date(2025, 5, 27), column: "6M"}
    if (product, column) == ("custom", "equities"):
        return usual, usual | {column: "BETA"}
    if term == "rate":
        return usual, usual | {column: 0.02} | {column.replace("rate", name): None for name in ("index", "spread")}
    if term == "notionals":
        return usual, usual | {column: values[term][1]} | ({"notional": None} if column == term else {})
    return usual, usual | {column: values[term][1]}


@pytest.mark.parametrize("product", PRODUCTS)
def test_every_column_changes_the_contracts(product):
    rates = {name: books.hull_white(0.02 + k / 100) for k, name in enumerate(["EUR", "USD", "GBP", "JPY"])}
    market = books.market_of(rates, {"USD": (0.9, 0.1), "GBP": (1.2, 0.1), "JPY": (0.006, 0.1)})
    equities = {"ACME": Equity("USD", 55.0, 0.3), "BETA": Equity("USD", 45.0, 0.2), "ZETA": Equity("EUR", 40.0, 0.2)}
    market = replace(market, equities=equities)
    curves = {"ONE": books.hull_white(0.045).curve, "TWO": books.hull_white(0.05).curve}
    projections = {f"{c}-{name}": Projection(c, curve) for c in ("GBP", "JPY") for name, curve in curves.items()}
    market = replace(market, projections=projections)
    columns = [column for column in PRODUCTS[product].columns if (product, column) not in CHECKED]
    trades = [trade for column in columns for trade in trade_pair(product, column)]
    reference = books.reference_of(market, Clock(date(2025, 1, 15)), {"GBP-ONE": {date(2025, 1, 14): 0.01}})
    reference.pricing = Pricing(pricers=("one", "two"))
    contracts = read_contracts(books.table_of(trades), np.ones(len(trades), dtype=bool), reference)
    # Today's value does not show when a rate is set.
    options = contracts.options
    count = len(trades)
    underlyings = replace(contracts.underlyings, trade=options.trade[contracts.underlyings.trade])
    flows = Flows.join([contracts.flows, underlyings])
    timing = np.bincount(flows.trade, np.nan_to_num(flows.fixing) + flows.payment + flows.compounded, count)
    # Nor does it hold the options whose values are fitted.
    own = contracts.baskets[contracts.baskets.is_fitted]
    terms = own.quantity + own.strike + own.side / 3 + own.payoff + own.pricer + own.weights[:, :1].sum(axis=1)
    values = present_values(market, contracts, count, False)
    results = np.stack([values, contracts.last_payments(count), timing, np.bincount(own.trade, terms, count)])
    changes = np.abs(results[:, ::2] - results[:, 1::2]).max(axis=0)
    assert [column for column, change in zip(columns, changes, strict=True) if not change > 1e-9] == []


@pytest.mark.parametrize(
    ("spellings", "standard"),
    [
        (["EURIBOR6M", "Euribor 6m", "eur_euribor_6M"], "EUR-EURIBOR-6M"),
        (["EURIBOR-1Y"], "EUR-EURIBOR-12M"),
        (["€STR", "EUR-ESTER", "estr"], "EUR-ESTR"),
        (["SARON", "CHF-SARON-1D"], "CHF-SARON"),
        (["USD Libor 3M"], "USD-LIBOR-3M"),
        (["LIBOR-3M", "EURIBOR", "USD-SOFR-3M", "USD-EURIBOR-3M"], None),
    ],
)
def test_index_spellings(spellings, standard):
    assert {getattr(conventions.index_conventions(name), "name", None) for name in spellings} == {standard}


@pytest.mark.parametrize("name", ["TARGET,UK", "London + EUR", "JoinHolidays(TARGET, UK settlement)"])
def test_a_joint_calendar_has_the_holidays_of_both(name):
    days = [ql.Date(day, 5, 2025) for day in (1, 2, 5)]
    assert [conventions.calendar(name).isBusinessDay(day) for day in days] == [False, True, False]
