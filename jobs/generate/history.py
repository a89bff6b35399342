"""An invented past that ends at today's market. Old trades were struck on it, and the fixings come from it."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.dates.conventions import index_conventions

from .currencies import Currency
from .dates import AS_OF, HISTORY_DAYS, dates_of

_MEMORY_YEARS = 4.0  # keeps old rates within about 1.5 annual volatilities of today's
_FIXING_DAYS = 400  # the longest floating period is a year


class History:
    """Daily paths of each currency's rate level and FX spot, drawn backward from today.

    A `currency` is a position in `currencies`. `days` count from today, and must be 0 or negative.
    """

    def __init__(self, currencies: Sequence[Currency], random: np.random.Generator) -> None:
        self._currencies = currencies
        decay = np.exp(-np.arange(HISTORY_DAYS) / 365 / _MEMORY_YEARS)
        shocks = random.standard_normal((len(currencies), 2, HISTORY_DAYS)) / np.sqrt(365)
        shocks[..., 0] = 0
        walks = np.cumsum(shocks / decay, axis=-1) * decay  # Ornstein-Uhlenbeck, backward from today
        self._rate_moves = walks[:, 0] * [[currency.volatility] for currency in currencies]
        moves = np.exp(walks[:, 1] * [[currency.fx_volatility] for currency in currencies])
        self._spots = moves * [[currency.spot] for currency in currencies]

    def rate_move(self, currency: int, days: Integers) -> Floats:
        """Return how far the whole curve lay above today's on these days."""
        return self._rate_moves[currency, -days]

    def spot(self, currency: int, days: Integers) -> Floats:
        return self._spots[currency, -days]

    def fixings(self) -> pl.DataFrame:
        """Return the table of each index's recent fixings, up to today."""
        return pl.concat(self._fixings(row, currency) for row, currency in enumerate(self._currencies))

    def _fixings(self, row: int, currency: Currency) -> pl.DataFrame:
        import QuantLib as ql

        index = index_conventions(currency.float_index)
        today = ql.DateParser.parseISO(str(AS_OF))
        assert index is not None
        days = np.array([day - today for day in index.calendar.businessDayList(today - _FIXING_DAYS, today)])
        rates = currency.short_rate + currency.basis + self.rate_move(row, days)
        return pl.DataFrame({"index": currency.float_index, "date": dates_of(days), "rate": rates.round(5)})
