"""A forward rate agreement: the payer of the fixed rate K gets N (L - K) t / (1 + L t) at the period's start."""

from dataclasses import replace
from functools import partial

import numpy as np

from xva_cluster._xva.arrays import Floats
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.clock import Periods
from xva_cluster._xva.trades.columns import Columns, LegColumns
from xva_cluster._xva.trades.contracts import Contracts, RateOptions
from xva_cluster._xva.trades.coupons import Coupons
from xva_cluster._xva.trades.flows import Flows
from xva_cluster._xva.trades.leg_terms import read_legs
from xva_cluster._xva.trades.plausibility import doubt_rates
from xva_cluster._xva.trades.product import Deals, Product, fixed_side, rows_of

_ONE_PERIOD = (2400.0, 0.0, 0.0)


def read(columns: Columns) -> Deals:
    period = Periods(*(np.full(len(columns.trades), part) for part in _ONE_PERIOD))
    legs = read_legs(LegColumns(columns, ""), columns.currency("currency"), -fixed_side(columns), True, period)
    message = "a FRA on an overnight rate is not supported, but can be entered as a swap"
    columns.unsupported(legs.resets.compounded, "index", message)
    strikes = columns.rate("fixed_rate")
    doubt_rates(legs.source, "fixed_rate", strikes, legs.currency, legs.schedule.start)
    legs = replace(legs, in_advance=np.ones(len(legs), dtype=bool))
    return Deals(columns, {"fra": legs}, partial(_settlement, columns, strikes))


def _settlement(columns: Columns, strikes: Floats, coupons: Coupons) -> Contracts:
    """N - N (1 + K t) / (1 + L t) is what N now, less a sum at the period's end, is worth on the day of settlement.

    No flow pays that, but a cash-settled call and put on the two sums do. The later sum matches today's forward.
    """
    market, notional, settles = columns.reference.market, coupons.notional, coupons.payment
    ratio = (1 + strikes[rows_of(columns, coupons.trade)] * coupons.accrual) / (1 + coupons.forward * coupons.accrual)
    unfixed = coupons.uncertain & (settles > SAME_TIME)
    known = Flows.fixed(coupons.trade, coupons.currency, notional * (1 - ratio), settles)[~unfixed]

    coupons, owed = coupons[unfixed], (notional * ratio)[unfixed]
    for row in np.unique(coupons.currency):
        own, curve = coupons.currency == row, market.rates[market.currencies[row]].curve
        owed[own] *= np.exp(curve.integral(coupons.end[own]) - curve.integral(coupons.payment[own]))
    parts, each = [Contracts(known)], np.arange(len(coupons))
    for sign in (1.0, -1.0):
        signs, cash = np.full(len(each), sign), np.ones(len(each), dtype=bool)
        now = Flows.fixed(each, coupons.currency, sign * coupons.notional, coupons.payment)
        later = Flows.fixed(each, coupons.currency, -sign * owed, coupons.end)
        options = RateOptions(coupons.trade, coupons.currency, coupons.payment, signs, cash)
        parts.append(Contracts(options=options, underlyings=Flows.join([now, later])))
    return Contracts.join(parts)


_CONVENTIONS = ("index", "fixing_lag", "day_count", "calendar", "business_rule")
_COLUMNS = ("currency", "notional", "direction", "fixed_rate", "start", "maturity", *_CONVENTIONS)
PRODUCTS = {"fra": Product(_COLUMNS, read, delta_only=True)}
