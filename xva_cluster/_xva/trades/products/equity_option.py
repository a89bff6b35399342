"""A call or put on shares, exercised on one date or on any of several, and settled then."""

from functools import partial

import numpy as np

from xva_cluster._xva.arrays import Floats, Mask, ramps
from xva_cluster._xva.trades.columns import Columns
from xva_cluster._xva.trades.contracts import FITTED_METHODS
from xva_cluster._xva.trades.exchanging import OPTION_TYPES, exchanges
from xva_cluster._xva.trades.exercises import (
    EXERCISE_COLUMNS,
    MOST_DATES,
    REGULAR,
    Exercises,
    is_bermudan,
    mark_dates,
    written_dates,
)
from xva_cluster._xva.trades.product import PREMIUM_COLUMNS, Deals, Product, position, premiums
from xva_cluster._xva.trades.products.equity_forward import SHARE_COLUMNS, shares_and_price


def read(columns: Columns) -> Deals:
    sign, calls = position(columns), columns.choice("option_type", OPTION_TYPES) == OPTION_TYPES["call"]
    (expiry, written), (shares, price) = written_dates(columns, False), shares_and_price(columns)
    is_local = np.append(columns.reference.market.has_local_volatility, False)  # the last, for an unknown equity
    message = "early exercise is not supported on an equity with `local_volatility`"
    mark_dates(columns, columns.unsupported, columns.trades[is_bermudan(columns) & is_local[shares.equity]], message)
    columns[columns.filled(REGULAR)].period(REGULAR)  # its problems must be known before any date is rolled
    options = exchanges(columns.trades, expiry, sign, shares, price, calls, optional=True)
    exercises = partial(_exercises, columns, expiry, written)
    return Deals(columns, payments=premiums(columns, sign), exchanges=options, exercises=exercises)


def _exercises(columns: Columns, expiry: Floats, written: Exercises, sound: Mask) -> Exercises:
    """A frequency rolls back from `expiry`."""
    regular = columns.filled(REGULAR) & sound[columns.trades]
    period, last = columns[regular].period(REGULAR), expiry[regular]
    counts = np.clip(last / period.nominal + 2, 1, MOST_DATES + 1).astype(np.int64)
    row = np.repeat(np.arange(len(last)), counts)
    rolled = Exercises(
        columns.trades[regular][row], columns.reference.clock.advance(last[row], period[row], -ramps(counts))
    )
    return Exercises.join([written[sound[written.trade]], rolled]).remaining(columns)


_COLUMNS = (*SHARE_COLUMNS, "expiry", "option_type", *EXERCISE_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {"equity_option": Product(_COLUMNS, read, FITTED_METHODS)}
