"""A forward rate agreement: the payer of the fixed rate K gets N (L - K) t / (1 + L t) at the period's start."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ...dates.clock import SAME_TIME, Periods
from ..columns import Columns, LegColumns
from ..contracts import Contracts, RateOptions
from ..coupons import Coupons
from ..flows import Flows
from ..leg_terms import read_legs
from ..plausibility import doubt_rates
from ..product import Product, TradeTerms, fixed_side, rows_of

_ONE_PERIOD = (2400.0, 0.0, 0.0)


def read(columns: Columns) -> TradeTerms:
    period = Periods(*(np.full(len(columns.trades), part) for part in _ONE_PERIOD))
    legs = read_legs(LegColumns(columns, ""), columns.currency("currency"), -fixed_side(columns), True, period)
    message = "a FRA on an overnight rate is not supported, but can be entered as a swap"
    columns.unsupported(legs.resets.compounded, "index", message)
    strikes = columns.rate("fixed_rate")
    doubt_rates(legs.source, "fixed_rate", strikes, legs.currency, legs.schedule.start)
    legs = replace(legs, in_advance=np.ones(len(legs), dtype=bool))
    return TradeTerms(columns, {"fra": legs}, partial(_settlement, columns, strikes))


def _settlement(columns: Columns, strikes: Floats, coupons: Coupons) -> Contracts:
    """N - N (1 + K t) / (1 + L t) is what N now, less a sum at the period's end, is worth on the day of settlement.

    No flow pays that, but a cash-settled call and put on the two sums do. The later sum matches today's forward.
    """
    market = columns.reference.market
    notional = coupons.notional
    settles = coupons.payment
    ratio = (1 + strikes[rows_of(columns, coupons.trade)] * coupons.accrual) / (1 + coupons.forward * coupons.accrual)
    unfixed = coupons.uncertain & (settles > SAME_TIME)
    known = Flows.fixed(coupons.trade, coupons.currency, notional * (1 - ratio), settles)[~unfixed]

    coupons = coupons[unfixed]
    owed = (notional * ratio)[unfixed]
    for row in np.unique(coupons.currency):
        own = coupons.currency == row
        curve = market.rates[market.currencies[row]].curve
        owed[own] *= np.exp(curve.integral(coupons.end[own]) - curve.integral(coupons.payment[own]))
    parts = [Contracts(known)]
    each = np.arange(len(coupons))
    for sign in (1.0, -1.0):
        signs = np.full(len(each), sign)
        cash = np.ones(len(each), dtype=bool)
        now = Flows.fixed(each, coupons.currency, sign * coupons.notional, coupons.payment)
        later = Flows.fixed(each, coupons.currency, -sign * owed, coupons.end)
        options = RateOptions(coupons.trade, coupons.currency, coupons.payment, signs, cash)
        parts.append(Contracts(options=options, underlyings=Flows.join([now, later])))
    return Contracts.join(parts)


_CONVENTIONS = ("index", "fixing_lag", "day_count", "calendar", "business_rule")
_COLUMNS = ("currency", "notional", "direction", "fixed_rate", "start", "maturity", *_CONVENTIONS)
PRODUCTS = {"fra": Product(_COLUMNS, read, delta_only=True)}
