"""Intensities and cumulative hazards, from curves and simulated processes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import DeviceArray, Floats, Integers, namespace
from ..models.credit import Cir
from ..models.market import Market


@dataclass(frozen=True)
class Bank:
    """The bank as a name that can default."""

    name: str
    loss_given_default: float
    first_to_default: bool = False  # whether CVA and DVA count a default only while the other party is alive


def credit_drivers(market: Market, counterparties: Sequence[str], bank: Bank | None) -> tuple[str, ...]:
    """Return the names of the intensities that a run needs: the counterparties', their shocks' and the bank's."""
    traded = set(counterparties)
    shocks = sorted(name for name, credit in market.credit.items() if traded.intersection(credit.members))
    return (*counterparties, *shocks, *([bank.name] if bank else []))


@dataclass(frozen=True)
class Hazards:
    """The intensities and cumulative hazards of a run's credit drivers, in the order of `credit_drivers`.

    Curves are the same on every path, so only the CIR drivers, `simulated`, are generated and stored. A shifted CIR
    driver is its simulated part plus a curve, the shift. Results are [date, row, path], and their last axis has length
    1 where nothing is simulated.
    """

    drivers: tuple[str, ...]
    loss_given_default: Floats  # [counterparty]
    shock_members: tuple[Integers, ...]  # the counterparties in each shock; the shocks follow them among the drivers
    simulated: tuple[str, ...]
    simulated_drivers: Integers
    curve_intensity: Floats  # [date, driver]; for the simulated, their shift or 0
    curve_hazard: Floats
    bank: Bank | None
    has_shifts: bool = False

    @property
    def first_to_default(self) -> bool:
        return self.bank is not None and self.bank.first_to_default

    @classmethod
    def of(cls, market: Market, counterparties: Sequence[str], bank: Bank | None, times: Floats) -> Self:
        drivers = credit_drivers(market, counterparties, bank)
        intensity, hazard = np.zeros((2, len(times), len(drivers)))
        simulated = []
        for k, name in enumerate(drivers):
            model = market.credit[name].intensity
            if isinstance(model, Cir):
                simulated.append(k)
                # At the last date the shift may already be the next pillar's, which nothing has checked.
                intensity[:, k] = model.shift(times).clip(min=0)
                hazard[:, k] = model.shift_integral(times)
            else:
                intensity[:, k] = model.rate(times)
                hazard[:, k] = model.integral(times)
        groups = [market.credit[name].members for name in drivers]
        return cls(
            drivers,
            np.array([1 - market.credit[name].recovery for name in counterparties]),
            tuple(np.flatnonzero(np.isin(counterparties, members)) for members in groups if members),
            tuple(drivers[k] for k in simulated),
            np.array(simulated, dtype=np.int64),
            intensity,
            hazard,
            bank,
            any(market.credit[name].is_shifted for name in drivers),
        )

    def driver_intensity(self, dates: slice, simulated: DeviceArray) -> DeviceArray:
        """Return every driver's intensity at these dates, given those of the simulated drivers."""
        return self._merge(self.curve_intensity[dates], simulated)

    def driver_hazard(self, dates: slice, simulated: DeviceArray) -> DeviceArray:
        """Return every driver's cumulative hazard at these dates, given those of the simulated drivers."""
        return self._merge(self.curve_hazard[dates], simulated)

    def bank_hazard(self, date: int, simulated: DeviceArray) -> DeviceArray:
        """Return the cumulative hazard [1, path] of the bank, the last driver, from a date's [simulated name, path]."""
        curve = namespace(simulated).asarray(self.curve_hazard[date, -1:, None], dtype=np.float32)
        return simulated[-1:] + curve if self.drivers[-1:] == self.simulated[-1:] else curve

    def by_counterparty(self, by_driver: DeviceArray) -> DeviceArray:
        """Return each counterparty's intensity, or hazard, which is its driver's plus those of its common shocks."""
        count = len(self.loss_given_default)
        total = by_driver[:, :count].copy() if self.shock_members else by_driver[:, :count]
        for shock, members in enumerate(self.shock_members, count):
            total[:, namespace(total).asarray(members)] += by_driver[:, shock : shock + 1]
        return total

    def _merge(self, curves: Floats, simulated: DeviceArray) -> DeviceArray:
        """Return [date, driver, path] from the curves [date, driver] and the simulated drivers' values."""
        is_all_simulated = len(self.simulated) == len(self.drivers)
        if is_all_simulated and not self.has_shifts:
            return simulated
        xp = namespace(simulated)
        merged = xp.asarray(curves[:, :, None], dtype=np.float32)
        if is_all_simulated:
            return simulated + merged
        if self.simulated:
            merged = xp.broadcast_to(merged, (*merged.shape[:2], simulated.shape[-1])).copy()
            rows = xp.asarray(self.simulated_drivers)
            merged[:, rows] = simulated + merged[:, rows, :1] if self.has_shifts else simulated
        return merged
