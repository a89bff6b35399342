"""Caps, floors and collars: in each period, an option on the floating rate less the strike."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...arrays import Floats
from ..columns import Columns, LegColumns
from ..contracts import Contracts, RateOptions
from ..coupons import Coupons
from ..flows import Flows
from ..leg_terms import LEG_TERMS, read_legs
from ..plausibility import doubt_rates
from ..product import PREMIUM_COLUMNS, Product, TradeTerms, position, premiums, rows_of

_GAINS_FROM_A_RISE = {"cap_rate": 1, "floor_rate": -1}


def _read(held: dict[str, int], columns: Columns) -> TradeTerms:
    """Read caps, floors or collars.

    `held` gives, for each strike's column, whether the long side holds those options (1) or wrote them (-1).
    """
    sign = position(columns)
    legs = read_legs(LegColumns(columns, ""), columns.currency("currency"), sign, floating=True)
    columns.unsupported(legs.resets.compounded, "index", "caps and floors on overnight rates are not supported")
    strikes = {column: columns.rate(column) for column in held}
    for column, strike in strikes.items():
        doubt_rates(legs.source, column, strike, legs.currency, legs.schedule.start)
    if len(strikes) == 2:
        columns.reject(strikes["floor_rate"] > strikes["cap_rate"], "floor_rate", "must not be above `cap_rate`")

    def payoff(coupons: Coupons) -> Contracts:
        rows = rows_of(columns, coupons.trade)
        return Contracts.join(
            [_optionlets(coupons, strikes[column][rows], _GAINS_FROM_A_RISE[column], held[column]) for column in held]
        )

    return TradeTerms(columns, {"float": legs}, payoff, payments=premiums(columns, sign))


def _optionlets(coupons: Coupons, strike: Floats, side: int, held: int) -> Contracts:
    """Return a caplet (`side` 1) or a floorlet (-1) on each coupon.

    Each expires at its fixing, into the coupon less the strike. One that has already fixed is a known flow.
    """
    sign = held * np.sign(coupons.notional)
    excess = replace(coupons, notional=side * np.abs(coupons.notional), rate=coupons.rate - strike)
    amount = sign * np.maximum(excess.notional * excess.accrual * excess.forward, 0)
    unfixed = coupons.uncertain & (sign != 0)
    known = Flows.fixed(coupons.trade, coupons.currency, amount, coupons.payment)[~unfixed]
    underlying = excess[unfixed]
    options = RateOptions(
        underlying.trade,
        underlying.currency,
        underlying.index.fixing,
        sign[unfixed],
        np.zeros(len(underlying), dtype=bool),
    )
    return Contracts(known, options, replace(underlying, trade=np.arange(len(underlying))).flows())


def _product(**held: int) -> Product:
    terms = ("currency", "position", "spread", "index", "fixing_lag", *LEG_TERMS, *PREMIUM_COLUMNS)
    return Product((*held, *terms), partial(_read, held))


PRODUCTS = {"cap": _product(cap_rate=1), "floor": _product(floor_rate=1), "collar": _product(cap_rate=1, floor_rate=-1)}
