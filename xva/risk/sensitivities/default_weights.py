"""What each netting set's discounted exposure is weighted by in CVA, for the counterparties that a bump moves."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Self

import numpy as np

from ...adjustments.path_sums import default_in_step
from ...arrays import DeviceArray, Integers, namespace
from ...exposure.compiled_book import CompiledBook
from ...kernels.tables import StepTables
from ...models.market import Market
from ...simulation.hazards import Hazards
from ...simulation.layout import Layout
from ...simulation.transition import step_tables
from .steps import restricted


class Creditors:
    """Finds whom a change of some names' credit reaches."""

    def __init__(self, market: Market, compiled: CompiledBook) -> None:
        self._compiled = compiled
        names = compiled.parties.counterparties
        owner = compiled.parties.counterparty_of_set
        self._bank = compiled.hazards.bank if compiled.hazards.first_to_default else None
        self._reach = {name: [k] for k, name in enumerate(names)}
        shocks = dict(zip(compiled.hazards.drivers[len(names) :], compiled.hazards.shock_members, strict=False))
        self._reach |= {name: members.tolist() for name, members in shocks.items()}
        self._reach |= {self._bank.name: list(range(len(names)))} if self._bank else {}
        self._first_set = np.searchsorted(owner, np.arange(len(names) + 1))
        self._shared = [*shocks, *([self._bank.name] if self._bank else [])]

    def weights(self, market: Market, changed: Collection[str]) -> "DefaultWeights | None":
        """Of the counterparties that depend on these names, if there are any."""
        chosen = sorted({k for name in changed for k in self._reach.get(name, ())})
        if not chosen:
            return None
        names = [self._compiled.parties.counterparties[k] for k in chosen]
        own = replace(market, credit={name: market.credit[name] for name in (*names, *self._shared)})
        hazards = Hazards.of(own, names, self._bank, self._compiled.times)
        sets = [np.arange(self._first_set[k], self._first_set[k + 1]) for k in chosen]
        owner = np.repeat(np.arange(len(sets)), list(map(len, sets)))
        return DefaultWeights(np.concatenate(sets), owner, hazards, self._steps(market, own, hazards.simulated))

    def _steps(self, market: Market, own: Market, names: tuple[str, ...]) -> StepTables | None:
        if not names:
            return None
        if market.correlated_factors.isdisjoint(f"credit.{name}" for name in names):
            market = Market(own.base_currency, {own.base_currency: own.rates[own.base_currency]}, credit=own.credit)
        tables = step_tables(market, self._compiled.times, Layout.of(market, names))
        return restricted(tables, np.zeros(len(tables.out_rows), dtype=bool))


@dataclass(frozen=True)
class DefaultWeights:
    sets: Integers
    owner: Integers  # of each set, among the counterparties of `hazards`
    hazards: Hazards
    steps: StepTables | None  # of the intensities that are simulated

    def on(self, xp: ModuleType) -> Self:
        return replace(self, steps=self.steps and StepTables(*map(xp.asarray, self.steps)))

    def along(self, simulated: DeviceArray) -> DeviceArray:
        """[step, set, path or 1]: (1 - R) (S_i-1 - S_i), from the [date, simulated name, path] hazards.

        They are the weights of `cva_by_path`, for all dates at once, as a bump reaches few names.
        """
        xp = namespace(simulated)
        by_driver = self.hazards.driver_hazard(slice(None), simulated)
        hazard = self.hazards.by_counterparty(by_driver)
        weights = default_in_step(xp.exp(-hazard[:-1]), hazard[:-1], hazard[1:])
        weights *= xp.asarray(self.hazards.loss_given_default[:, None], dtype=np.float32)
        if self.hazards.first_to_default:
            bank = xp.exp(-by_driver[:, -1:])
            weights *= (bank[:-1] + bank[1:]) / 2
        return weights if len(self.owner) == hazard.shape[1] else weights[:, xp.asarray(self.owner)]
