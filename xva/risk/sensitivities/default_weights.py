"""The weights of each netting set's discounted exposure in CVA, for the counterparties that a bump moves."""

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


class CreditDependence:
    """The counterparties whose CVA depends on each name: a counterparty, a common shock or the bank."""

    def __init__(self, market: Market, compiled: CompiledBook) -> None:
        self._compiled = compiled
        names = compiled.parties.counterparties
        owner = compiled.parties.counterparty_of_set
        self._bank = compiled.hazards.bank if compiled.hazards.first_to_default else None
        self._reach = {name: [k] for k, name in enumerate(names)}
        shocks = dict(zip(compiled.hazards.drivers[len(names) :], compiled.hazards.shock_members, strict=False))
        self._reach |= {name: members.tolist() for name, members in shocks.items()}
        self._shared = list(shocks)
        if self._bank:
            self._reach[self._bank.name] = list(range(len(names)))
            self._shared.append(self._bank.name)
        self._first_set = np.searchsorted(owner, np.arange(len(names) + 1))

    def weights(self, market: Market, changed: Collection[str]) -> "DefaultWeights | None":
        """Return the weights of the counterparties that depend on the `changed` names, or None if there are none."""
        chosen = sorted({k for name in changed for k in self._reach.get(name, ())})
        if not chosen:
            return None
        names = [self._compiled.parties.counterparties[k] for k in chosen]
        narrowed = replace(market, credit={name: market.credit[name] for name in (*names, *self._shared)})
        hazards = Hazards.of(narrowed, names, self._bank, self._compiled.times)
        sets = [np.arange(self._first_set[k], self._first_set[k + 1]) for k in chosen]
        owner = np.repeat(np.arange(len(sets)), list(map(len, sets)))
        return DefaultWeights(np.concatenate(sets), owner, hazards, self._steps(market, narrowed, hazards.simulated))

    def _steps(self, market: Market, narrowed: Market, names: tuple[str, ...]) -> StepTables | None:
        """Return tables that step only these names' intensities. `narrowed` is `market` without unrelated names."""
        if not names:
            return None
        if market.correlated_factors.isdisjoint(f"credit.{name}" for name in names):
            market = Market(
                narrowed.base_currency,
                {narrowed.base_currency: narrowed.rates[narrowed.base_currency]},
                credit=narrowed.credit,
            )
        tables = step_tables(market, self._compiled.times, Layout.of(market, names))
        return restricted(tables, np.zeros(len(tables.out_rows), dtype=bool))


@dataclass(frozen=True)
class DefaultWeights:
    """The credit of some netting sets' counterparties, from which their default weights follow along paths."""

    sets: Integers
    owner: Integers  # of each set, among the counterparties of `hazards`
    hazards: Hazards
    steps: StepTables | None  # of the intensities that are simulated

    def on(self, xp: ModuleType) -> Self:
        """Return a copy whose step tables are on the device of `xp`."""
        return replace(self, steps=self.steps and StepTables(*map(xp.asarray, self.steps)))

    def along(self, simulated: DeviceArray) -> DeviceArray:
        """Return (1 - R) (S_i-1 - S_i), [step, set, path or 1], from the hazards [date, simulated name, path].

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
