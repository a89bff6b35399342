"""Adjustments that are plain sums along each path: CVA, DVA, FCA, FBA and MVA.

D is the discount factor and S a survival probability, both from the first date; C is the counterparty and B the
bank. E is the exposure: the value or, under a CSA, the close-out value less collateral and initial margin. E_i is that
of the step that ends at date i, from `Paths.sampled`. Results are [set, path], in base currency.

docs/methods/adjustments.md gives these sums, and docs/methods/time.md the two rules for integrating over time.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import DeviceArray, Floats, namespace
from ..exposure.compiled_book import CompiledBook
from ..exposure.paths import Paths
from ..kernels.device import expm1


class PathSum(ABC):
    """An adjustment of this kind is the mean of a discounted sum along each path, so it needs no learning."""

    @abstractmethod
    def along_paths(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        """Return the sum, [set, path], discounted to the first date of `paths`."""

    def at_default(self, compiled: CompiledBook, paths: Paths) -> DeviceArray | float:
        """Return what the sum becomes where the counterparty defaults at the first date."""
        return 0.0


class CreditEvent(NamedTuple):
    """In one step, one of the `defaulting` credit drivers defaults and all the `surviving` ones survive."""

    defaulting: tuple[str, ...]
    surviving: tuple[str, ...]

    @property
    def drivers(self) -> tuple[str, ...]:
        return self.defaulting + self.surviving


class ExposureSum(PathSum):
    """This sum has the form sum_i rate_i P(event in step i) D_i (sign E_i)+.

    Wrong-way risk by drift adjustment and the deep solver apply to any sum of that form.
    """

    sign: int  # 1 for what the counterparty owes, and -1 for what the bank owes

    @abstractmethod
    def event(self, counterparty: tuple[str, ...], bank: tuple[str, ...], first_to_default: bool) -> CreditEvent:
        """Return the event that weights a step, given the credit drivers of the two parties."""

    @abstractmethod
    def rates(self, compiled: CompiledBook) -> Floats:
        """Return the rates, in any shape that broadcasts to [counterparty, step]."""

    def exposed_book(self, compiled: CompiledBook) -> CompiledBook:
        """Return the book whose `exposure` is E."""
        return compiled


class CvaSum(ExposureSum):
    """CVA is the expected loss from the counterparty's default."""

    sign = 1

    def along_paths(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        return cva_by_path(compiled, paths)

    def at_default(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        return instant_loss(compiled, paths)

    def event(self, counterparty: tuple[str, ...], bank: tuple[str, ...], first_to_default: bool) -> CreditEvent:
        return CreditEvent(defaulting=counterparty, surviving=bank if first_to_default else ())

    def rates(self, compiled: CompiledBook) -> Floats:
        return compiled.hazards.loss_given_default[:, None]


class DvaSum(ExposureSum):
    """DVA is the counterparty's expected loss from the bank's default."""

    sign = -1

    def along_paths(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        return dva_by_path(compiled, paths)

    def event(self, counterparty: tuple[str, ...], bank: tuple[str, ...], first_to_default: bool) -> CreditEvent:
        return CreditEvent(defaulting=bank, surviving=counterparty if first_to_default else ())

    def rates(self, compiled: CompiledBook) -> Floats:
        assert compiled.hazards.bank is not None
        return np.array(compiled.hazards.bank.loss_given_default)


@dataclass(frozen=True)
class FundingSum(ExposureSum):
    """This is FCA with `sign` 1 and the borrowing spread, and FBA with -1 and the lending spread."""

    spread: float
    sign: int

    def along_paths(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        return funding_by_path(compiled, paths, self.spread, self.sign)

    def event(self, counterparty: tuple[str, ...], bank: tuple[str, ...], first_to_default: bool) -> CreditEvent:
        return CreditEvent(defaulting=(), surviving=counterparty + bank)

    def rates(self, compiled: CompiledBook) -> Floats:
        return funding_accruals(compiled, self.spread)

    def exposed_book(self, compiled: CompiledBook) -> CompiledBook:
        """Return the book without initial margin, which is segregated and so funds nothing."""
        return replace(compiled, margin=None)


class MvaSum(PathSum):
    """MVA is the expected cost of funding the initial margin that the bank posts."""

    def along_paths(self, compiled: CompiledBook, paths: Paths) -> DeviceArray:
        return mva_by_path(compiled, paths)


def cva_by_path(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return CVA's sum, (1 - R_C) sum_i D_i E_i+ (S_C,i-1 - S_C,i): Crépey et al. 2024, eq. (9), with recovery."""
    defaults = counterparty_defaults(compiled, paths)
    return _weighted_sum(compiled, paths, defaults, 1) * loss_given_default(compiled, paths)


def instant_loss(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return the loss from a default at the first date, (1 - R_C) E+."""
    exposure = compiled.exposure(paths, 0)
    return namespace(exposure).maximum(exposure, 0) * loss_given_default(compiled, paths)


def dva_by_path(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return DVA's sum, (1 - R_B) sum_i D_i (-E_i)+ (S_B,i-1 - S_B,i)."""
    assert compiled.hazards.bank is not None
    counterparty, bank = _hazards(compiled, paths)
    defaults = _defaults(bank, counterparty if compiled.hazards.bank.first_to_default else None)
    return _weighted_sum(compiled, paths, defaults, -1) * compiled.hazards.bank.loss_given_default


def funding_by_path(compiled: CompiledBook, paths: Paths, spread: float, sign: int) -> DeviceArray:
    """Return the sum of FCA (`sign` 1) or FBA (`sign` -1), sum_i S_C S_B D_i (sign E_i)+ accrual_i.

    The accurate rule takes the mean of the survival at the step's two ends, and the end-of-step rule that at its start.
    """
    assert compiled.hazards.bank is not None
    counterparty, bank = _hazards(compiled, paths)
    xp = namespace(paths.value)
    survivals = (xp.exp(-theirs - ours) for theirs, ours in zip(counterparty, bank, strict=True))
    if compiled.is_accurate:
        survivals = ((before + after) / 2 for before, after in pairwise(survivals))
    weights = (
        alive * accrual for accrual, alive in zip(funding_accruals(compiled, spread).tolist(), survivals, strict=False)
    )
    # Initial margin is segregated, so it funds nothing.
    return _weighted_sum(replace(compiled, margin=None), paths, weights, sign)


def mva_by_path(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return MVA's sum, int spread D S_C (margin posted) dt: Saadeddine 2022, eq. (1.67).

    The end-of-step rule integrates by the trapezoid rule, and the accurate rule takes the margin at the sampled times.
    """
    xp = namespace(paths.value)
    total = xp.zeros(paths.value.shape[1:], dtype=np.float32)
    if compiled.margin:
        assert compiled.margin.settings.spread is not None
        flat_spread, bank_loss = compiled.margin.settings.spread
        sets = xp.asarray(compiled.margin.sets)
        counterparty, bank = _hazards(compiled, paths)
        first_hazard = next(_hazards(compiled, paths)[0])[sets]
        survivals = (xp.exp(first_hazard - hazard[sets]) for hazard in counterparty)
        posted = paths.sampled.posted
        steps = zip(np.diff(compiled.times[paths.dates]).tolist(), pairwise(bank), pairwise(survivals), strict=True)
        for date, (dt, (bank_before, bank_after), (before, after)) in enumerate(steps, 1):
            opening = date if compiled.is_accurate else date - 1
            held = before * paths.discount[opening] * posted[opening] + after * paths.discount[date] * posted[date]
            total[sets] += ((bank_after - bank_before) * bank_loss + flat_spread * dt) / 2 * held
    return total / paths.discount[0]


def counterparty_defaults(compiled: CompiledBook, paths: Paths) -> Iterator[DeviceArray]:
    """Yield the probability, [set, path], that the counterparty defaults in each step."""
    counterparty, bank = _hazards(compiled, paths)
    return _defaults(counterparty, bank if compiled.hazards.first_to_default else None)


def default_in_step(survival: DeviceArray | float, before: DeviceArray, after: DeviceArray) -> DeviceArray:
    """Return S_i-1 - S_i, from S_i-1 and the cumulative hazards at the step's ends, in any one shape.

    Subtracting two survival probabilities near 1 would lose most of float32's digits.
    """
    default = expm1(namespace(before).ascontiguousarray(before - after))
    default *= -survival
    return default


def funding_accruals(compiled: CompiledBook, spread: float) -> Floats:
    """Return the spread's cost on 1 borrowed over each step, as [step].

    That is spread dt or, under the end-of-step rule, ORE's (exp(spread dt) - 1) P(0, t_i-1) / P(0, t_i).
    """
    if compiled.is_accurate:
        return spread * np.diff(compiled.times)
    return np.expm1(spread * np.diff(compiled.times)) * compiled.base_discount[:-1] / compiled.base_discount[1:]


def loss_given_default(compiled: CompiledBook, paths: Paths) -> DeviceArray:
    """Return 1 - R_C as [set, 1], on the device of the paths."""
    return namespace(paths.value).asarray(
        compiled.hazards.loss_given_default[compiled.parties.counterparty_of_set, None]
    )


def _hazards(compiled: CompiledBook, paths: Paths) -> tuple[Iterator[DeviceArray], Iterator[DeviceArray]]:
    """Return two iterators of cumulative hazards by date: the counterparties' [set, path], and any bank's [1, path]."""
    hazards = compiled.hazards
    owner = compiled.parties.counterparty_of_set
    dates = range(paths.dates.start, paths.dates.stop)
    rows = slice(None) if len(owner) == len(compiled.parties.counterparties) else namespace(paths.value).asarray(owner)
    by_driver = (hazards.driver_hazard(slice(date, date + 1), paths.at(date).hazard) for date in dates)
    return (
        (hazards.by_counterparty(drivers)[0][rows] for drivers in by_driver),
        (hazards.bank_hazard(date, paths.hazard[date - dates.start]) for date in dates),
    )


def _defaults(hazard: Iterator[DeviceArray], rival: Iterator[DeviceArray] | None) -> Iterator[DeviceArray]:
    """Yield S_i-1 - S_i for each step, from a party's cumulative hazards by date.

    Where only the first default counts, `rival` has the other party's hazards, and each probability is multiplied by
    that party's mean survival over the step.
    """
    survival = 1.0
    rival_survival = 1.0
    rival_start = next(rival) if rival else None
    for before, after in pairwise(hazard):
        default = default_in_step(survival, before, after)
        survival = survival - default
        if rival:
            earlier = rival_survival
            rival_survival = namespace(default).exp(rival_start - next(rival))
            default = default * ((earlier + rival_survival) / 2)
        yield default


def _weighted_sum(compiled: CompiledBook, paths: Paths, weights: Iterable[DeviceArray], sign: int) -> DeviceArray:
    """Return sum_i weight_i D_i (sign E_i)+, given one weight for each step."""
    xp = namespace(paths.value)
    total = xp.zeros(paths.value.shape[1:], dtype=np.float32)
    sampled = paths.sampled
    for date, weight in enumerate(weights, 1):
        exposure = compiled.exposure(sampled, date)
        amount = xp.maximum(exposure if sign > 0 else -exposure, 0)
        amount *= paths.discount[date]
        amount *= weight
        total += amount
    return total / paths.discount[0]
