"""A call or put on shares, exercised on one date or on any of several, and settled then."""

from functools import partial

import numpy as np

from ...arrays import Floats, Mask, ramps
from ..columns import Columns
from ..contracts import FITTED_METHODS, OPTION_TYPES, exchange_options
from ..exercises import EXERCISE_COLUMNS, MOST_DATES, REGULAR, Exercises, is_bermudan, mark_dates, written_dates
from ..product import PREMIUM_COLUMNS, Product, TradeTerms, position, premiums
from .equity_forward import SHARE_COLUMNS, shares_and_price


def read(columns: Columns) -> TradeTerms:
    sign = position(columns)
    calls = columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"]
    expiry, written = written_dates(columns, expiry_may_be_first=False)
    shares, price = shares_and_price(columns)
    is_local = np.append(columns.reference.market.has_local_volatility, False)  # the last, for an unknown equity
    message = "early exercise is not supported on an equity with `local_volatility`"
    mark_dates(columns, columns.unsupported, columns.trades[is_bermudan(columns) & is_local[shares.equity]], message)
    columns[columns.filled(REGULAR)].period(REGULAR)  # its problems must be known before any date is rolled
    options = exchange_options(columns.trades, expiry, sign, shares, price, calls, optional=True)
    exercises = partial(_exercises, columns, expiry, written)
    return TradeTerms(columns, payments=premiums(columns, sign), exchange_options=options, exercises=exercises)


def _exercises(columns: Columns, expiry: Floats, written: Exercises, sound: Mask) -> Exercises:
    """Return the remaining exercise dates of the `sound` trades. A frequency rolls back from `expiry`."""
    regular = columns.filled(REGULAR) & sound[columns.trades]
    period = columns[regular].period(REGULAR)
    last = expiry[regular]
    counts = np.clip(last / period.nominal + 2, 1, MOST_DATES + 1).astype(np.int64)
    row = np.repeat(np.arange(len(last)), counts)
    rolled = Exercises(
        columns.trades[regular][row], columns.reference.clock.advance(last[row], period[row], -ramps(counts))
    )
    return Exercises.join([written[sound[written.trade]], rolled]).remaining(columns)


_COLUMNS = (*SHARE_COLUMNS, "expiry", "option_type", *EXERCISE_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {"equity_option": Product(_COLUMNS, read, FITTED_METHODS)}
