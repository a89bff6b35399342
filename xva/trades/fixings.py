"""An index's published rates."""

from dataclasses import dataclass, field

import numpy as np

from ..arrays import Floats, Integers


@dataclass(frozen=True)
class Fixings:
    """The past rates of one index, by day."""

    days: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # since 1970-01-01, increasing
    rates: Floats = field(default_factory=lambda: np.zeros(0))

    def on(self, days: Integers) -> Floats:
        """Return the rate of each day, or NaN where there is none."""
        place = np.searchsorted(self.days, days)
        found = np.searchsorted(self.days, days, side="right") > place
        return np.where(found, np.append(self.rates, np.nan)[place], np.nan)

    def compound(self, start: Integers, end: Integers, business_days: Integers, year: float) -> tuple[Floats, Integers]:
        """Return the growth from each start to its later end, and the first day from the start on that lacks a rate.

        The growth is the product of 1 + rate * days / year, where a rate holds until the next business day. It is NaN
        where a rate that it needs is lacking.
        """
        first, last = (np.searchsorted(business_days, days, side="right") - 1 for days in (start, end - 1))
        rates = self.on(business_days)
        lacking = np.append(np.flatnonzero(np.isnan(rates)), len(rates) - 1)
        next_lacking = lacking[np.searchsorted(lacking, first)]
        daily = np.nan_to_num(rates) / year
        log_growth = np.cumsum(np.log1p(daily[:-1] * np.diff(business_days)))
        head = 1 + daily[first] * (np.minimum(business_days[first + 1], end) - start)
        rest = np.exp(log_growth[last - 1] - log_growth[first]) * (1 + daily[last] * (end - business_days[last]))
        growth = head * np.where(last > first, rest, 1.0)
        return np.where(next_lacking > last, growth, np.nan), business_days[next_lacking]
