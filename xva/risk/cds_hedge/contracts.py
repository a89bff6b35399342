"""One CDS on each counterparty, valued on the paths.

It settles on the grid, as the credit loss does. At a step's end it pays `payout` if the name defaulted in the step,
and costs the step's premium, or half of it after a default. With P the path's bonds and Q its survival curve,

    g = sum_j P_j [payout (Q_j-1 - Q_j) - spread dt_j (Q_j-1 + Q_j) / 2]

This is Mekkaoui 2024, eq. (7.11), in discrete time. The gains have a mean of 0 over every step, which is not so for
the monthly premiums of `sensitivities.cds`.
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
_LATER_STEP = 0.25  # the longest step of the schedule beyond the grid, in years
_TILE_VALUES = 2**17  # keeps a tile of survival curves in cache


@dataclass(frozen=True)
class CirDrivers:
    """Where each counterparty's CIR drivers are on the paths, and how they are correlated with the base rate.

    A name's drivers are its own intensity and those of its common shocks. Each one that is CIR takes a slot.
    """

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
        """Return E[discount to T times survival to U] / (P Q), [name, step], for the steps after `date`.

        T is the step's end. U is its end if `lag` is 0, and its start if `lag` is 1.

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


class CdsValuation(NamedTuple):
    """The value and risks of each name's CDS at one date, per unit of notional, given that the name is alive.

    All the tensors are float64.
    """

    value: Tensor  # [name, path]
    slopes: Tensor  # [name, slot, path]: the value's derivative in each CIR driver
    jump: Tensor  # [name, path]: the gain if the name defaults in the coming step
    intensity: Tensor  # [name, path], expected over that step


@dataclass(frozen=True)
class CdsContracts:
    """The terms of the CDS on each counterparty, and the models that value it."""

    survival: Survival  # its schedule is the grid, and any later dates
    drivers: CirDrivers
    payout: Floats  # [name]
    spread: Floats
    maturity: Integers  # [name]: a date of the schedule
    last_exposed: Integers  # the first date of the grid by which the name's trades have ended

    @classmethod
    def of(
        cls, market: Market, compiled: CompiledBook, ends: Floats, payout: Floats, spread: Floats, maturity: Floats
    ) -> Self:
        """Build the CDS from each name's terms. `ends` are the netting sets' maturities.

        A NaN asks for the default: the loss given default for `payout`, par for `spread`, and the end of the name's
        last trade for `maturity`.
        """
        times = compiled.times
        last = np.zeros(len(payout))
        np.maximum.at(last, compiled.parties.counterparty_of_set, np.minimum(ends, times[-1]))
        maturity = np.where(np.isnan(maturity), last, maturity)
        beyond = np.unique(maturity[maturity > times[-1] + SAME_TIME])
        steps = math.ceil((beyond.max(initial=times[-1]) - times[-1]) / _LATER_STEP)
        schedule = np.union1d(np.append(times, times[-1] + _LATER_STEP * np.arange(1, steps)), beyond)
        maturity_date = np.searchsorted(schedule, maturity - SAME_TIME).clip(min=1)
        last_exposed = np.searchsorted(schedule, last - SAME_TIME).clip(min=1)
        payout = np.where(np.isnan(payout), compiled.hazards.loss_given_default, payout)
        survival = Survival.of(market, list(drivers_of(market, compiled.parties.counterparties).values()), schedule)
        drivers = CirDrivers.of(market, compiled.hazards, survival)
        no_premium = cls(survival, drivers, payout, np.zeros_like(payout), maturity_date, last_exposed)
        protection = no_premium.today().value[:, 0].numpy()
        annuity = protection - replace(no_premium, spread=np.ones_like(payout)).today().value[:, 0].numpy()
        return replace(no_premium, spread=np.where(np.isnan(spread), protection / annuity, spread))

    def today(self) -> CdsValuation:
        factors = torch.zeros(len(self.drivers.base.factors), 1)
        return self.quote(0, factors, torch.tensor(self.survival.cir.intensity[..., None]))

    def premiums(self, date: int) -> Floats:
        """Return the premium for the whole step that starts at this date, [name]."""
        return self.spread * np.diff(self.survival.schedule[date : date + 2])

    def quote(self, date: int, factors: Tensor, intensities: Tensor) -> CdsValuation:
        """Value the CDS from the base currency's rate factors [factor, path] and the CIR drivers [name, slot, path]."""
        survival = self.survival
        drivers = self.drivers
        tensor = intensities.new_tensor
        value = intensities.new_zeros(len(self.payout), factors.shape[1])
        slopes = torch.zeros_like(intensities)
        if date >= self.maturity.max():
            return CdsValuation(value, slopes, value, value)
        schedule = survival.schedule[date:]
        logs, loadings = survival.after(date)
        level, loading = map(tensor, drivers.base.log_bond(schedule[0], schedule[1:, None]))
        bonds = (level - dot(loading, factors)).exp_()
        running = np.arange(date, len(survival.schedule) - 1) < self.maturity[:, None]
        half_premium = self.spread[:, None] * np.diff(schedule) / 2
        # g = sum_j P_j (opening_j Q_j-1 - closing_j Q_j), the Q now being only their parts that depend on the path.
        at_start = drivers.dependence(survival, date, lag=1)
        at_end = drivers.dependence(survival, date, lag=0)
        opening = tensor((self.payout[:, None] - half_premium) * running * at_start * np.exp(logs[:, :-1]))
        closing = tensor((self.payout[:, None] + half_premium) * running * at_end * np.exp(logs[:, 1:]))
        # This is the value for a name with no CIR driver. The loop below overwrites it for the others.
        torch.mm(opening - closing, bonds, out=value)
        log_slopes = tensor(-loadings)
        weights = torch.cat(
            [log_slopes.new_ones(len(log_slopes), 1, len(schedule)), log_slopes], dim=1
        )  # of g and of its slopes
        opening = opening[:, None] * weights[..., :-1]
        closing = closing[:, None] * weights[..., 1:]
        simulated = tensor(np.flatnonzero((drivers.rows >= 0).any(axis=1) & running[:, 0])).long()
        for tile in spans(len(simulated), _TILE_VALUES // bonds.numel(), bonds):
            names = simulated[tile]
            alive = (log_slopes[names].mT @ intensities[names]).exp_()
            value_and_slopes = opening[names] @ (alive[:, :-1] * bonds) - closing[names] @ alive[:, 1:].mul_(bonds)
            value[names] = value_and_slopes[:, 0]
            slopes[names] = value_and_slopes[:, 1:]
        jump = tensor((self.payout[:, None] - half_premium[:, :1]) * running[:, :1]) * bonds[0] - value
        hazard = -(tensor(logs[:, 1:2]) + (log_slopes[..., 1:2] * intensities).sum(dim=1))
        return CdsValuation(value, slopes, jump, hazard / (schedule[1] - schedule[0]))
