"""Digital options, options on the best or worst of several shares, and trades that the user's own function prices."""

from functools import partial

import numpy as np

from ..columns import Columns
from ..contracts import FITTED_METHODS, Payoff
from ..product import PREMIUM_COLUMNS, Product, TradeTerms
from .basket_option import SHARED_COLUMNS, basket_terms, members, side
from .equity_forward import currencies_of, equity_code


def _digital(columns: Columns) -> TradeTerms:
    market = columns.reference.market
    equity = columns.named("equity", partial(equity_code, market))
    weights = (equity[:, None] == np.arange(len(market.equities))).astype(float)
    return basket_terms(columns, Payoff.DIGITAL, currencies_of(columns, equity), weights, side(columns))


def _extreme(payoff: Payoff, columns: Columns) -> TradeTerms:
    """Read calls on the best of several shares, or puts on the worst."""
    currency, weights = members(columns, averaged=False)
    return basket_terms(columns, payoff, currency, weights, 1.0 if payoff == Payoff.MAXIMUM else -1.0)


def _custom(columns: Columns) -> TradeTerms:
    known = columns.reference.pricing.pricers

    def code_of(name: str) -> int:
        if name not in known:
            raise ValueError(f"is not a function in the job's `pricers` file, which has {', '.join(known) or 'none'}")
        return known.index(name)

    pricer = columns.named("pricer", code_of)
    currency, weights = members(columns, averaged=False)
    return basket_terms(columns, Payoff.CUSTOM, currency, weights, 1.0, pricer)


_OF_SEVERAL = ("equities", "weights", *SHARED_COLUMNS, *PREMIUM_COLUMNS)
PRODUCTS = {
    "digital_option": Product(("equity", "option_type", *SHARED_COLUMNS, *PREMIUM_COLUMNS), _digital, FITTED_METHODS),
    "max_call": Product(_OF_SEVERAL, partial(_extreme, Payoff.MAXIMUM), FITTED_METHODS),
    "min_put": Product(_OF_SEVERAL, partial(_extreme, Payoff.MINIMUM), FITTED_METHODS),
    # A pricer gives values and not payoffs, and the other methods learn from payoffs.
    "custom": Product(("equities", "pricer", *SHARED_COLUMNS, *PREMIUM_COLUMNS), _custom, ("gaussian_process",)),
}
