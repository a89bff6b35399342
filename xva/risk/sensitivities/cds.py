"""Credit default swaps as they are quoted, with monthly premiums, valued with rates independent of the intensities.

Per unit of notional, to the buyer of protection, over periods from s to e with discount P and survival Q:
    sum (loss - spread (e - s) / 2) (Q(s) - Q(e)) (P(s) + P(e)) / 2 - spread (e - s) Q(e) P(e).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ...arrays import Floats, Integers
from ...dates.clock import SAME_TIME
from ...models.market import Market
from ...models.survival import Survival

_PREMIUMS_A_YEAR = 12


@dataclass(frozen=True)
class CdsSchedule:
    """The periods left, from `times[0]`, of swaps that began today: whole months, then a stub to each maturity."""

    times: Floats
    starts: Integers  # [period], into `times`
    ends: Integers
    covers: Floats  # [maturity, period], 1 or 0

    @classmethod
    def of(cls, maturities: Floats, time: float = 0.0) -> Self:
        whole = np.floor((maturities + SAME_TIME) * _PREMIUMS_A_YEAR).astype(int)
        months = np.arange(whole.max())
        starts = np.maximum(np.append(months, whole) / _PREMIUMS_A_YEAR, time)
        ends = np.append((months + 1) / _PREMIUMS_A_YEAR, maturities)
        covers = np.hstack([months < whole[:, None], np.eye(len(whole))])
        is_left = ends > starts + SAME_TIME
        times = np.unique(np.concatenate([[time], starts[is_left], ends[is_left]]))
        return cls(times, times.searchsorted(starts[is_left]), times.searchsorted(ends[is_left]), covers[:, is_left])

    def legs(self, discount: Floats, survival: Floats) -> tuple[Floats, Floats]:
        """Return the values of 1 paid at default and of a premium of 1 a year, each [maturity, column].

        `discount` and `survival` are [time, column], where a column is a name or a path.
        """
        accruals = self.covers * (self.times[self.ends] - self.times[self.starts])
        survived = survival[self.ends]
        paid = discount[self.ends]
        at_default = (survival[self.starts] - survived) * ((discount[self.starts] + paid) / 2)
        return self.covers @ at_default, accruals @ (at_default / 2 + survived * paid)


@dataclass(frozen=True)
class CdsStrip:
    """Swaps of the same maturities on several names, struck at par in today's `market`."""

    market: Market
    names: Sequence[str]
    drivers: Sequence[Sequence[str]]  # of each name: itself and its common shocks
    maturities: Floats
    loss: float
    schedule: CdsSchedule
    survival: Floats  # [schedule time, name], today
    spreads: Floats  # [maturity, name]

    @classmethod
    def of(cls, market: Market, drivers: Sequence[Sequence[str]], maturities: Floats, loss: float) -> Self:
        schedule = CdsSchedule.of(maturities)
        survival = _survival_today(market, drivers, schedule.times)
        protection, annuity = schedule.legs(_discount(market, schedule.times), survival)
        names = [name_drivers[0] for name_drivers in drivers]
        return cls(market, names, drivers, maturities, loss, schedule, survival, loss * protection / annuity)

    def values(self, market: Market, factors: Sequence[float], names: Sequence[int]) -> Floats:
        """Return today's values for these names, [name, maturity], given the base currency's rate `factors`."""
        survival = self.survival[:, names]
        times = self.schedule.times
        if market.credit is not self.market.credit:
            for column, name in enumerate(names):
                if any(market.credit[driver] is not self.market.credit[driver] for driver in self.drivers[name]):
                    survival[:, column] = _survival_today(market, [self.drivers[name]], times)[:, 0]
        protection, annuity = self.schedule.legs(_discount(market, times, 0.0, factors), survival)
        return (self.loss * protection - self.spreads[:, names] * annuity).T

    def marks(self, time: float, factors: Sequence[Floats], intensity: Mapping[str, np.ndarray]) -> Floats:
        """Return the values at `time` if the name is alive, [name, maturity, path].

        `factors` are those of the base currency's rate, each [path].
        """
        schedule = CdsSchedule.of(self.maturities, time)
        discount = _discount(self.market, schedule.times, time, factors)
        marks = np.empty((len(self.names), len(self.maturities), len(factors[0])))
        for name, survival in enumerate(Survival.of(self.market, self.drivers, schedule.times).curves(intensity)):
            protection, annuity = schedule.legs(discount, survival)
            marks[name] = self.loss * protection - self.spreads[:, name, None] * annuity
        return marks

    def flows(self, times: Floats, discount: np.ndarray, alive: np.ndarray) -> Floats:
        """Return the discounted cash flows on a grid, [name, maturity, path].

        `discount` is [date, path], and `alive` is [name, date, path].

        Each step settles at its end, with half its premium if the name defaults in it. A swap that matures within a
        step takes its share of that step.
        """
        steps = np.diff(times)
        shares = np.clip((self.maturities[:, None] - times[:-1]) / steps, 0, 1)
        before = alive[:, :-1] * discount[1:]
        after = alive[:, 1:] * discount[1:]
        premiums = (shares * steps / 2) @ (before + after)
        return self.loss * shares @ (before - after) - self.spreads.T[:, :, None] * premiums

    def upfronts(self, times: Floats) -> Floats:
        """Return the mean of `flows` and of the mark after them, [name, maturity, 1].

        The swaps are at par, but this is not 0, because settling on a grid shifts the flows.
        """
        schedule = CdsSchedule.of(self.maturities, times[-1])
        on_grid = _survival_today(self.market, self.drivers, times)
        after_grid = _survival_today(self.market, self.drivers, schedule.times)
        protection, annuity = schedule.legs(_discount(self.market, schedule.times), after_grid)
        marks = self.loss * protection - self.spreads * annuity
        return self.flows(times, _discount(self.market, times), on_grid.T[:, :, None]) + marks.T[:, :, None]


def _survival_today(market: Market, drivers: Sequence[Sequence[str]], times: Floats) -> Floats:
    """Return today's survival probabilities, [time, name]."""
    return np.hstack(list(Survival.of(market, drivers, np.append(0.0, times)).curves({})))[1:]


def _discount(market: Market, maturities: Floats, time: float = 0.0, factors: Sequence[Floats | float] = ()) -> Floats:
    """Return the base currency's zero bonds at `time`, [maturity, path or 1]."""
    return market.bonds(market.base_currency, time, maturities, factors)
