"""Where the CIR drivers of each counterparty are on the paths, and what their correlation with rates does to a CDS."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from xva_cluster._xva.adjustments.survival import Survival
from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.market.credit import riccati
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.market.rates import GaussianRates, decayed_time
from xva_cluster._xva.simulation.hazards import Hazards

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Drivers:
    rows: Integers  # [name, slot], among the simulated intensities; -1 where the slot is empty
    base: GaussianRates  # the base currency's model
    rate_correlation: Floats  # [name, slot, factor], with its factors

    @classmethod
    def of(cls, market: Market, hazards: Hazards, survival: Survival) -> Self:
        row_of = {name: row for row, name in enumerate(hazards.simulated)}
        rates, shape = market.factor_names(market.base_currency), survival.cir.intensity.shape
        rows, correlation = np.full(shape, -1), np.zeros((*shape, len(rates)))
        for name, drivers in enumerate(survival.slots):
            for slot, driver in enumerate(drivers):
                pairs = (frozenset((rate, f"credit.{driver}")) for rate in rates)
                rows[name, slot] = row_of[driver]
                correlation[name, slot] = [market.correlations.get(pair, 0.0) for pair in pairs]
        return cls(rows, market.rates[market.base_currency], correlation)

    def dependence(self, survival: Survival, date: int, lag: int) -> Floats:
        """[name, step]: E[discount to a step's end T, survival to U] / (P Q), U being its end (lag 0) or start (1).

        To first order in the correlation, and with sqrt(intensity) at its mean m as seen today, the logarithm is
        rho sigma_r sigma int_t^U B(T - u) D(U - u) m(u) du.
        """
        schedule = survival.schedule
        ends, until = schedule[date + 1 :, None], schedule[date + 1 - lag : len(schedule) - lag, None]
        logs, linked = np.zeros((len(self.rows), len(ends))), np.nonzero(self.rate_correlation.any(axis=2))
        start, speed, level, volatility = (values[linked][:, None, None] for values in survival.cir)
        length = until - schedule[date]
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
