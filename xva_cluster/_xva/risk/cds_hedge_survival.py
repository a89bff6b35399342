"""Each counterparty's survival from a later date, as an exponential of its simulated intensities."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.market.credit import Cir, riccati
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.market.rates import GaussianRates, decayed_time
from xva_cluster._xva.simulation.hazards import Hazards

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Survival:
    """A name's CIR drivers, its own and its shocks', fill its first slots. The other slots hold a CIR that stays 0."""

    schedule: Floats  # [date]: the grid, and any later dates
    curve_hazard: Floats  # [name, date] of the drivers that are curves, and of the others' shifts
    rows: Integers  # [name, slot], among the simulated intensities; -1 where the slot is empty
    cir: Floats  # [4, name, slot]: the four numbers of Cir
    base: GaussianRates
    rate_correlation: Floats  # [name, slot, factor], with the base currency's rate factors

    @classmethod
    def of(cls, market: Market, hazards: Hazards, schedule: Floats) -> Self:
        count = len(hazards.loss_given_default)
        drivers = [[name] for name in hazards.drivers[:count]]
        for shock, members in zip(hazards.drivers[count:], hazards.shock_members, strict=False):
            for member in members:
                drivers[member].append(shock)
        row_of = {name: row for row, name in enumerate(hazards.simulated)}
        shape = count, max(sum(driver in row_of for driver in own) for own in drivers)
        curves, rows, cir = np.zeros((count, len(schedule))), np.full(shape, -1), np.zeros((4, *shape))
        rates = market.factor_names(market.base_currency)
        correlation = np.zeros((*shape, len(rates)))
        for name, own in enumerate(drivers):
            for driver in own:
                if isinstance(model := market.credit[driver].intensity, Cir):
                    slot = (rows[name] >= 0).sum()
                    rows[name, slot], cir[:, name, slot] = row_of[driver], list(vars(model).values())[:4]
                    curves[name] += model.shift_integral(schedule)
                    correlation[name, slot] = [
                        market.correlations.get(frozenset((rate, f"credit.{driver}")), 0.0) for rate in rates
                    ]
                else:
                    curves[name] += model.integral(schedule)
        return cls(schedule, curves, rows, cir, market.rates[market.base_currency], correlation)

    def after(self, date: int) -> tuple[Floats, Floats]:
        """(a [name, later], D [name, slot, later]) with ln Q = a - sum D intensity, from this date on."""
        terms, (_, speed, level, volatility) = self.schedule[date:] - self.schedule[date], self.cir[..., None]
        loading, pull = riccati(speed, volatility, terms)
        return self.curve_hazard[:, date, None] - self.curve_hazard[:, date:] - (level * pull).sum(axis=1), loading

    def rate_factors(self, date: int, lag: int) -> Floats:
        """[name, step]: E[discount to a step's end T, survival to U] / (P Q), U being its end (lag 0) or start (1).

        To first order in the correlation, and with sqrt(intensity) at its mean m as seen today, the logarithm is
        rho sigma_r sigma int_t^U B(T - u) D(U - u) m(u) du.
        """
        ends = self.schedule[date + 1 :, None]
        until, logs = (
            self.schedule[date + 1 - lag : len(self.schedule) - lag, None],
            np.zeros((len(self.rows), len(ends))),
        )
        linked = np.nonzero(self.rate_correlation.any(axis=2))
        start, speed, level, volatility = self.cir[:, *linked, None, None]
        length = until - self.schedule[date]
        times = until - length * (_POINTS + 1) / 2
        decay, b = np.exp(-speed * times), decayed_time(speed, times)
        mean = start * decay + level * speed * b
        variance = volatility**2 * b * (start * decay + level * speed * b / 2)
        root = mean**1.5 / np.sqrt(mean**2 + variance / 4 + 1e-300)  # nearly a gamma variable's
        kernel = riccati(speed, volatility, until - times)[0] * root * volatility * length / 2
        for factor, correlation in zip(self.base.factors, self.rate_correlation[linked].T, strict=True):
            integral = (kernel * factor.loading(ends - times)) @ _WEIGHTS
            np.add.at(logs, linked[0], correlation[:, None] * factor.volatility * integral)
        return np.exp(logs)
