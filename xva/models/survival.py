"""A name's survival from a later date, given its simulated intensities. Every CDS is valued on it.

A name's drivers are the intensities by which it can default. Its survival probability is the product of theirs, and a
CIR driver's is the bond formula of Cox, Ingersoll and Ross (1985).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from ..arrays import Floats
from .credit import Cir, riccati
from .factors import hull_white_b
from .market import Market


def drivers_of(market: Market, names: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """Return each name's drivers: the name itself, and then its common shocks."""
    shocks = defaultdict(list)
    for shock, credit in market.credit.items():
        for member in dict.fromkeys(credit.members):
            shocks[member].append(shock)
    return {name: (name, *shocks[name]) for name in names}


class CirSlots(NamedTuple):
    """The parameters of `Cir`, each [name, slot]."""

    intensity: Floats
    mean_reversion: Floats
    long_run: Floats
    volatility: Floats

    def diffusion(self, intensity: Floats | float) -> Floats:
        """Return the coefficients of dW, volatility sqrt(y), where the drivers y have these values."""
        return self.volatility * np.sqrt(intensity)

    def survival_diffusion(self, chosen: tuple[np.ndarray, ...], times: Floats, until: Floats) -> Floats:
        """Return sigma D(until - u) E[sqrt(y(u))] at the times u [step, point], as [chosen slot, step, point].

        It is the coefficient of -dW(u) in the log of survival to `until`, with sqrt(y) at its mean as seen today.
        """
        start, speed, level, volatility = (values[chosen][:, None, None] for values in self)
        decay = np.exp(-speed * times)
        b = hull_white_b(speed, times)
        mean = start * decay + level * speed * b
        variance = volatility**2 * b * (start * decay + level * speed * b / 2)
        root = mean**1.5 / np.sqrt(mean**2 + variance / 4 + 1e-300)  # E sqrt(y), nearly that of a gamma variable
        return riccati(speed, volatility, until - times)[0] * root * volatility


@dataclass(frozen=True)
class Survival:
    """Some names' probabilities Q(t, T) of survival from one date of a schedule to a later one.

        ln Q(t, T) = a - sum_d D_d y_d(t)

    The sum is over the name's CIR drivers y, without their shifts. Those fill the name's first slots, and its other
    slots hold a CIR process that stays at 0.
    """

    schedule: Floats  # [date], in years from today
    curve_hazard: Floats  # [name, date] of the drivers that are curves, and of the others' shifts
    slots: Sequence[Sequence[str]]  # each name's CIR drivers
    cir: CirSlots

    @classmethod
    def of(cls, market: Market, drivers: Sequence[Sequence[str]], schedule: Floats) -> Self:
        """Build the survival probabilities of the names that have these drivers, one sequence for each name."""
        slots = [
            [driver for driver in name_drivers if isinstance(market.credit[driver].intensity, Cir)]
            for name_drivers in drivers
        ]
        curves = np.zeros((len(drivers), len(schedule)))
        cir = np.zeros((len(CirSlots._fields), len(drivers), max(map(len, slots))))
        for name, name_drivers in enumerate(drivers):
            for driver in name_drivers:
                model = market.credit[driver].intensity
                if isinstance(model, Cir):
                    cir[:, name, slots[name].index(driver)] = [getattr(model, key) for key in CirSlots._fields]
                    curves[name] += model.shift_integral(schedule)
                else:
                    curves[name] += model.integral(schedule)
        return cls(schedule, curves, slots, CirSlots(*cir))

    def after(self, date: int) -> tuple[Floats, Floats]:
        """Return a [name, later date] and D [name, slot, later date], from this date to itself and each later one."""
        _, speed, level, volatility = (values[..., None] for values in self.cir)
        loading, pull = riccati(speed, volatility, self.schedule[date:] - self.schedule[date])
        return self.curve_hazard[:, date, None] - self.curve_hazard[:, date:] - (level * pull).sum(axis=1), loading

    def curves(self, intensities: Mapping[str, np.ndarray]) -> Iterator[Floats]:
        """Yield each name's Q [date, path or 1] from the first date.

        A driver that `intensities` lacks takes today's value.
        """
        for drivers, today, level, loadings in zip(self.slots, self.cir.intensity, *self.after(0), strict=True):
            exponent = level[:, None]
            for slot, driver in enumerate(drivers):
                exponent = exponent - loadings[slot, :, None] * intensities.get(driver, today[slot])
            yield np.exp(exponent)
