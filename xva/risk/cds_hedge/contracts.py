"""Where the CIR drivers of each counterparty are on the paths, and what their correlation with rates does to a CDS.

One CDS on each counterparty, valued on the paths.

It settles on the grid, as the credit loss does. At a step's end it pays `payout` if the name defaulted in the step,
and costs the step's premium, or half of it after a default. With P the path's bonds and Q its survival curve,

    g = sum_j P_j [payout (Q_j-1 - Q_j) - spread dt_j (Q_j-1 + Q_j) / 2]

The gains then have a mean of 0 step by step, which those of `sensitivities.cds`, with its monthly premiums, have not.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...arrays import Floats, Integers
from ...dates.clock import SAME_TIME
from ...exposure.compiled_book import CompiledBook
from ...learning.tensors import spans
from ...models.market import Market
from ...models.rates import GaussianRates, dot
from ...models.survival import Survival, drivers_of
from ...simulation.hazards import Hazards

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)


@dataclass(frozen=True)
class Drivers:
    rows: Integers  # [name, slot], among the simulated intensities; -1 where the slot is empty
    base: GaussianRates  # the base currency's model
    rate_correlation: Floats  # [name, slot, factor], with its factors

    @classmethod
    def of(cls, market: Market, hazards: Hazards, survival: Survival) -> Self:
        row_of = {name: row for row, name in enumerate(hazards.simulated)}
        rates = market.model.factor_rows(market.base_currency)
        linked = market.model.credit_correlations(hazards.simulated)
        shape = survival.cir.intensity.shape
        rows = np.full(shape, -1)
        correlation = np.zeros((*shape, len(rates)))
        for name, drivers in enumerate(survival.slots):
            for slot, driver in enumerate(drivers):
                rows[name, slot] = row_of[driver]
                if driver in linked:
                    correlation[name, slot] = linked[driver][rates]
        return cls(rows, market.rates[market.base_currency], correlation)

    def dependence(self, survival: Survival, date: int, lag: int) -> Floats:
        """[name, step]: E[discount to a step's end T, survival to U] / (P Q), U being its end (lag 0) or start (1).

        To first order in the correlation, and with sqrt(intensity) at its mean m as seen today, the logarithm is
        rho int_t^U sigma_r(u) B(u, T) sigma D(U - u) m(u) du.
        """
        schedule = survival.schedule
        ends = schedule[date + 1 :, None]
        until = schedule[date + 1 - lag : len(schedule) - lag, None]
        logs = np.zeros((len(self.rows), len(ends)))
        linked = np.nonzero(self.rate_correlation.any(axis=2))
        length = until - schedule[date]
        times = until - length * (_POINTS + 1) / 2
        kernel = survival.cir.survival_diffusion(linked, times, until) * length / 2
        for factor, correlation in zip(self.base.factors, self.rate_correlation[linked].T, strict=True):
            bond_diffusion = factor.rms_volatility(times, times) * factor.loading(times, ends)
            np.add.at(logs, linked[0], correlation[:, None] * ((kernel * bond_diffusion) @ _WEIGHTS))
        return np.exp(logs)


_LATER_STEP = 0.25  # years, at most, beyond the grid
_TILE_VALUES = 2**17  # keeps a tile of survival curves in cache


class Quote(NamedTuple):
    """Per unit of notional, for a name that is alive, in float64."""

    value: Tensor  # [name, path]
    slopes: Tensor  # [name, slot, path], in each CIR driver
    jump: Tensor  # [name, path]: the gain if the name defaults in the coming step
    intensity: Tensor  # [name, path], expected over that step


@dataclass(frozen=True)
class Contracts:
    survival: Survival  # its schedule is the grid, and any later dates
    drivers: Drivers
    payout: Floats  # [name]
    spread: Floats
    maturity: Integers  # dates of the schedule
    last_exposed: Integers  # the first date of the grid by which the name's trades have ended

    @classmethod
    def of(
        cls, market: Market, compiled: CompiledBook, ends: Floats, payout: Floats, spread: Floats, maturity: Floats
    ) -> Self:
        """`ends` are the netting sets' maturities. NaN stands for the loss given default, par, and the last trade's."""
        times = compiled.times
        last = np.zeros(len(payout))
        np.maximum.at(last, compiled.parties.counterparty_of_set, np.minimum(ends, times[-1]))
        maturity = np.where(np.isnan(maturity), last, maturity)
        beyond = np.unique(maturity[maturity > times[-1] + SAME_TIME])
        steps = math.ceil((beyond.max(initial=times[-1]) - times[-1]) / _LATER_STEP)
        schedule = np.union1d(np.append(times, times[-1] + _LATER_STEP * np.arange(1, steps)), beyond)
        dates = (np.searchsorted(schedule, own - SAME_TIME).clip(min=1) for own in (maturity, last))
        payout = np.where(np.isnan(payout), compiled.hazards.loss_given_default, payout)
        survival = Survival.of(market, list(drivers_of(market, compiled.parties.counterparties).values()), schedule)
        free = cls(survival, Drivers.of(market, compiled.hazards, survival), payout, np.zeros_like(payout), *dates)
        protection = free.today().value[:, 0].numpy()
        annuity = protection - replace(free, spread=np.ones_like(payout)).today().value[:, 0].numpy()
        return replace(free, spread=np.where(np.isnan(spread), protection / annuity, spread))

    def today(self) -> Quote:
        factors = torch.zeros(len(self.drivers.base.factors), 1)
        return self.quote(0, factors, torch.tensor(self.survival.cir.intensity[..., None]))

    def premiums(self, date: int) -> Floats:
        """[name], for the whole step that starts at this date."""
        return self.spread * np.diff(self.survival.schedule[date : date + 2])

    def quote(self, date: int, factors: Tensor, intensities: Tensor) -> Quote:
        """From the base currency's rate factors [factor, path] and the CIR drivers [name, slot, path]."""
        survival = self.survival
        drivers = self.drivers
        tensor = intensities.new_tensor
        value = intensities.new_zeros(len(self.payout), factors.shape[1])
        slopes = torch.zeros_like(intensities)
        if date >= self.maturity.max():
            return Quote(value, slopes, value, value)
        schedule = survival.schedule[date:]
        logs, loadings = survival.after(date)
        level, loading = map(tensor, drivers.base.log_bond(schedule[0], schedule[1:, None]))
        bonds = (level - dot(loading, factors)).exp_()
        running = np.arange(date, len(survival.schedule) - 1) < self.maturity[:, None]
        half = self.spread[:, None] * np.diff(schedule) / 2
        # g = sum_j P_j (opening_j Q_j-1 - closing_j Q_j), the Q now being only their parts that depend on the path.
        at_start, at_end = (drivers.dependence(survival, date, lag) for lag in (1, 0))
        opening = tensor((self.payout[:, None] - half) * running * at_start * np.exp(logs[:, :-1]))
        closing = tensor((self.payout[:, None] + half) * running * at_end * np.exp(logs[:, 1:]))
        torch.mm(opening - closing, bonds, out=value)
        falls = tensor(-loadings)
        weights = torch.cat([falls.new_ones(len(falls), 1, len(schedule)), falls], dim=1)  # of g and of its slopes
        opening = opening[:, None] * weights[..., :-1]
        closing = closing[:, None] * weights[..., 1:]
        simulated = tensor(np.flatnonzero((drivers.rows >= 0).any(axis=1) & running[:, 0])).long()
        for tile in spans(len(simulated), _TILE_VALUES // bonds.numel(), bonds):
            names = simulated[tile]
            alive = (falls[names].mT @ intensities[names]).exp_()
            both = opening[names] @ (alive[:, :-1] * bonds) - closing[names] @ alive[:, 1:].mul_(bonds)
            value[names] = both[:, 0]
            slopes[names] = both[:, 1:]
        jump = tensor((self.payout[:, None] - half[:, :1]) * running[:, :1]) * bonds[0] - value
        hazard = -(tensor(logs[:, 1:2]) + (falls[..., 1:2] * intensities).sum(dim=1))
        return Quote(value, slopes, jump, hazard / (schedule[1] - schedule[0]))
