"""Doubts about terms that can be valued, but are more likely a slip than a trade. Each becomes a flag."""

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..models.market import Market
from .columns import Columns, LegColumns

_LARGEST_SPREAD = 0.05
_LARGEST_GAP_TO_CURVE = 0.1
_LEAST_TELLING_LEVEL = 0.01  # below this, a rate that is a hundredth of the curve's is nothing unusual
_LEVEL_YEARS = 5.0
_LARGEST_VALUE_RATIO = 3.0
_LEAST_TELLING_GAP = 0.2  # in the log of an FX rate; nearer to parity, a rate and its inverse cannot be told apart
_YEARLY_DRIFT = 0.2  # what is added to that for a trade that started a year ago


def doubt_spreads(leg: LegColumns, spreads: Floats) -> None:
    message = f"is over {_LARGEST_SPREAD:.0%}, which is very large for a spread; write its unit, as in 15bp"
    leg.doubt(np.abs(spreads) > _LARGEST_SPREAD, "spread", message)


def doubt_rates(leg: LegColumns, term: str, rates: Floats, currency: Integers, start: Floats) -> None:
    """Compare fixed rates or strikes with the level of their currency's curve."""
    market = leg.columns.reference.market
    levels = [float(market.rates[name].curve.integral(_LEVEL_YEARS)) / _LEVEL_YEARS for name in market.currencies]
    level = np.array([*levels, np.nan])[currency]
    is_far = np.abs(rates - level) > np.maximum(_LARGEST_GAP_TO_CURVE, level)
    leg.doubt(
        is_far, term, f"is over {100 * _LARGEST_GAP_TO_CURVE:.0f} points from its currency's curve; check its unit"
    )
    is_hundredth = (level > _LEAST_TELLING_LEVEL) & (np.abs(100 * rates - level) < level / 2) & (start > -2)
    leg.doubt(is_hundredth, term, "is about a hundredth of its currency's rates; check its unit and input.rate_unit")


def doubt_exchange(
    columns: Columns, column: str, currencies: Integers, amounts: Floats, time: Floats, may_be_off_market: bool = False
) -> None:
    """Compare two amounts, [2, trades], at the forward FX rate for `time`.

    With g the log of the ratio of their values, inverting a spot S changes g by 2 ln S. Swapping the amounts has the
    same effect as inverting both spots.
    """
    market = columns.reference.market
    log_spots = np.log([*map(market.spot, market.currencies), np.nan])[currencies]
    with np.errstate(divide="ignore", invalid="ignore"):
        log_values = np.log(amounts) + log_spots - _log_growth(market, currencies, np.maximum(time, 0))
        gap = log_values[0] - log_values[1]
    gap[~np.isfinite(gap) | (currencies[0] == currencies[1])] = 0
    first, second = 2 * log_spots
    is_large: Mask = np.abs(gap) > np.log(_LARGEST_VALUE_RATIO)
    # In a cross, one spot's inverse is too easily matched by an ordinary move of the other.
    one_inverted = np.where(is_large, np.minimum(np.abs(gap - first), np.abs(gap + second)), np.inf)
    inverted_gap = np.minimum(np.abs(gap - first + second), one_inverted)
    drift = _YEARLY_DRIFT * np.sqrt(np.maximum(-time, 0))
    is_telling = is_large if may_be_off_market else np.abs(gap) > _LEAST_TELLING_GAP + drift
    remedy = f"a spot is the price of one unit of its currency in {market.base_currency}"
    message = f"the two amounts fit the inverse of the market's FX rate: they are swapped, or the spot is; {remedy}"
    columns.doubt(is_telling & (inverted_gap < np.abs(gap) / 4), column, message)
    message = f"one amount is worth over {_LARGEST_VALUE_RATIO:g} times the other; check their units and the spots"
    columns.doubt(is_large, column, message)


def doubt_strikes(columns: Columns, equity: Integers, strikes: Floats) -> None:
    """Flag the strikes that are about a hundred times their share's price, or a hundredth of it."""
    market = columns.reference.market
    spots = np.array([*(market.equities[name].spot for name in market.equity_names), np.nan])[equity]
    with np.errstate(divide="ignore", invalid="ignore"):
        is_hundredfold = np.abs(np.abs(np.log10(strikes / spots)) - 2) < 0.4
    message = "is about a hundred times the share's price, or a hundredth; it may be in cents, or a share of the spot"
    columns.doubt(is_hundredfold, "strike", message)


def _log_growth(market: Market, currencies: Integers, time: Floats) -> Floats:
    """Return -ln P(0, time) on the discount curve of each of the currencies."""
    growth = np.zeros(currencies.shape)
    times = np.broadcast_to(np.nan_to_num(time), currencies.shape)
    for row, name in enumerate(market.currencies):
        if (is_in := currencies == row).any():
            growth[is_in] = market.rates[name].curve.integral(times[is_in])
    return growth
