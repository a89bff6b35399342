"""A book: contracts, and who they are with."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Integers
from .contracts import Baskets, Contracts
from .csa import Csa


@dataclass(frozen=True)
class Parties:
    """The counterparties and their netting sets. Sets are ordered by counterparty, so that each one's are adjacent."""

    counterparties: tuple[str, ...]
    netting_sets: tuple[str, ...]
    counterparty_of_set: Integers


@dataclass(frozen=True)
class BookSummary:
    """All that the paths and the stages must know of a book, short of its contracts."""

    parties: Parties
    set_of_trade: Integers
    last_payments: Floats  # [trade]
    observations: Floats  # see Contracts.observations
    csas: Mapping[int, Csa] = field(default_factory=dict)  # by position of the netting set
    observed_equities: tuple[str, ...] = ()  # those whose past prices matter, by name
    fitted: Baskets = field(default_factory=Baskets.none)  # the options that no formula values

    @cached_property
    def maturities(self) -> Floats:
        """The time of each netting set's last payment."""
        ends = np.zeros(len(self.parties.netting_sets))
        np.maximum.at(ends, self.set_of_trade, self.last_payments)
        return ends

    @property
    def margin_sets(self) -> list[int]:
        """The positions of the netting sets that have initial margin."""
        return sorted(position for position, csa in self.csas.items() if csa.initial_margin)

    def trades_in(self, sets: range) -> Integers:
        return np.flatnonzero((self.set_of_trade >= sets.start) & (self.set_of_trade < sets.stop))

    def part(self, sets: range) -> "BookSummary":
        """Return the summary of these netting sets alone."""
        trades = self.trades_in(sets)
        owners = self.parties.counterparty_of_set[sets.start : sets.stop]
        names = self.parties.counterparties[owners[0] : owners[-1] + 1]
        fitted = self.fitted[np.isin(self.fitted.trade, trades)]
        return BookSummary(
            Parties(names, self.parties.netting_sets[sets.start : sets.stop], owners - owners[0]),
            self.set_of_trade[trades] - sets.start,
            self.last_payments[trades],
            self.observations,
            {position - sets.start: csa for position, csa in self.csas.items() if position in sets},
            self.observed_equities,
            replace(fitted, trade=np.searchsorted(trades, fitted.trade)),
        )


@dataclass(frozen=True)
class Book:
    """All the trades' contracts, with the netting set of each trade and the CSA of each set that has one."""

    parties: Parties
    set_of_trade: Integers
    contracts: Contracts
    csas: Mapping[int, Csa] = field(default_factory=dict)  # by position of the netting set

    def book_summary(self, equities: Sequence[str] = ()) -> BookSummary:
        """Summarise the book. One with Bermudan options on shares needs the names of the market's `equities`."""
        ends = self.contracts.last_payments(len(self.set_of_trade))
        observed = self.contracts.observed_equities(equities)
        return BookSummary(self.parties, self.set_of_trade, ends, self.contracts.observations(), self.csas, observed)
