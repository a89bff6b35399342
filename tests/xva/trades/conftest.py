"""One dual-curve market with a history of fixings, for the engine and for QuantLib."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest
import QuantLib as ql

from tests.support import books, quantlib
from xva_cluster._xva.dates.clock import Clock
from xva_cluster._xva.dates.conventions import index_conventions
from xva_cluster._xva.models.curves import StepCurve
from xva_cluster._xva.models.market import Equity, Projection
from xva_cluster._xva.models.rates import HullWhite
from xva_cluster._xva.pricing.book import present_values

_DISCOUNT_LEVELS = {"EUR": 0.02, "USD": 0.04, "GBP": 0.035}
_INDEX_LEVELS = {"EUR-EURIBOR-3M": 0.022, "EUR-EURIBOR-6M": 0.025, "USD-LIBOR-3M": 0.043, "USD-SOFR": 0.039}
_UNDECLARED = ["EUR-ESTR", "GBP-SONIA", "GBP-LIBOR-6M"]


def _curve(level):
    return StepCurve.from_zero_rates(
        np.array([200, 1100, 3500, 11000]) / 365, level + np.array([0, 0.004, 0.01, 0.008])
    )


class World:
    def __init__(self, as_of=date(2025, 1, 15), rate_volatility=0.01, knows_today=False):
        self.as_of = as_of
        self.today = ql.Date.from_date(as_of)
        ql.Settings.instance().evaluationDate = self.today
        ql.IndexManager.instance().clearHistories()
        rates = {name: HullWhite(_curve(level), 0.04, rate_volatility) for name, level in _DISCOUNT_LEVELS.items()}
        self.market = replace(
            books.market_of(rates, {"USD": (0.9, 0.12), "GBP": (1.2, 0.08)}, correlations={"fx.USD fx.GBP": 0.4}),
            projections={name: Projection(name[:3], _curve(level)) for name, level in _INDEX_LEVELS.items()},
            equities={"ACME": Equity("USD", 120.0, 0.3, 0.02), "ZETA": Equity("EUR", 40.0, 0.2)},
        )
        self.discount = {name: quantlib.curve_of(model.curve, as_of) for name, model in rates.items()}
        self.indices = {}
        self.fixings = {}
        random = np.random.default_rng(1)
        for name in [*_INDEX_LEVELS, *_UNDECLARED]:
            curve = self.market.projections.get(name, rates[name[:3]]).curve
            index = self.indices[name] = index_conventions(name).index.clone(quantlib.curve_of(curve, as_of))
            days = [as_of - timedelta(back) for back in range(0 if knows_today else 1, 600)]
            days = [day for day in days if index.isValidFixingDate(ql.Date.from_date(day))]
            self.fixings[name] = dict(zip(days, random.uniform(0.01, 0.05, len(days)), strict=True))
            index.addFixings([ql.Date.from_date(day) for day in days], list(self.fixings[name].values()))

    def contracts(self, trades):
        return books.contracts_of(trades, self.market, Clock(self.as_of), self.fixings)

    def npvs(self, trades):
        return present_values(self.market, self.contracts(trades), len(trades), False)

    def leg_value(self, leg, currency):
        return self.market.spot(currency) * ql.CashFlows.npv(leg, self.discount[currency], False)


@pytest.fixture
def world_of():
    with ql.SavedSettings():
        yield World
    ql.IndexManager.instance().clearHistories()


@pytest.fixture
def world(world_of):
    return world_of()
