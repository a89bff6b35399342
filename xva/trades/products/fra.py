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

_ONE_PERIOD = (2400.0, 0.0, 0.0)  # months, days and years: longer than any FRA, so that its leg has one coupon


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
    """Return the contracts that pay each FRA's settlement, or a known flow where its rate has fixed.

    The settlement N - N (1 + K t) / (1 + L t) is what N now, less a sum at the period's end, is worth on that day. No
    flow pays that, but a cash-settled call and put on the two sums do. The later sum matches today's forward.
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
        in_currency = coupons.currency == row
        curve = market.rates[market.currencies[row]].curve
        owed[in_currency] *= np.exp(
            curve.integral(coupons.end[in_currency]) - curve.integral(coupons.payment[in_currency])
        )
    parts = [Contracts(known)]
    each = np.arange(len(coupons))
    for sign in (1.0, -1.0):
        signs = np.full(len(each), sign)
        cash = np.ones(len(each), dtype=bool)
        at_settlement = Flows.fixed(each, coupons.currency, sign * coupons.notional, coupons.payment)
        at_end = Flows.fixed(each, coupons.currency, -sign * owed, coupons.end)
        options = RateOptions(coupons.trade, coupons.currency, coupons.payment, signs, cash)
        parts.append(Contracts(options=options, underlyings=Flows.join([at_settlement, at_end])))
    return Contracts.join(parts)


_CONVENTIONS = ("index", "fixing_lag", "day_count", "calendar", "business_rule")
_COLUMNS = ("currency", "notional", "direction", "fixed_rate", "start", "maturity", *_CONVENTIONS)
PRODUCTS = {"fra": Product(_COLUMNS, read, delta_only=True)}
