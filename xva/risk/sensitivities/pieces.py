"""A book in pieces, so that a bump compiles and values only those that it moves."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Integers
from ...models.market import Market
from ...trades.contracts import CASH, Contracts
from .parameters import Bump

# These stand in a piece in place of an equity's index.
_BASKET = -2
_BERMUDAN = -3


class Piece(NamedTuple):
    """A part of a book whose trades depend on the same few factors.

    Without a `pay_currency`, it is one currency's flows and rate options. With one, it is that currency's baskets, or
    the options that exchange one pair of assets.
    """

    currency: int
    equity: int = CASH
    pay_currency: int = -1
    pay_equity: int = CASH

    def __str__(self) -> str:
        return ",".join(map(str, self))

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(*map(int, text.split(",")))

    @classmethod
    def all_of(cls, contracts: Contracts) -> Iterator[Self]:
        yield from map(cls, np.union1d(contracts.flows.currency, contracts.options.currency).tolist())
        yield from (cls(*assets) for assets in np.unique(_assets(contracts), axis=0).tolist())
        yield from (cls(row, _BASKET, row) for row in np.unique(contracts.baskets.currency).tolist())

    @property
    def is_local(self) -> bool:
        """Return whether the piece is worth an FX rate times a function of one currency's rates."""
        return self.pay_currency < 0

    def part_of(self, contracts: Contracts) -> Contracts:
        """Return the contracts that belong to this piece."""
        if self.is_local:
            return contracts.in_currency(self.currency)
        if self.equity == _BASKET:
            return Contracts(baskets=contracts.baskets[contracts.baskets.currency == self.currency])
        exchange_options = contracts.exchange_options[(_assets(contracts) == self).all(axis=1)]
        return Contracts(exchange_options=exchange_options, bermudans=contracts.bermudans)

    def is_moved(self, bump: Bump, market: Market) -> bool:
        """Return whether the bump changes the piece's tables.

        Spots and credit do not, as a rule: they reach the piece only through the paths.
        """
        changes = bump.entries
        name = market.currencies[self.currency]
        if self.is_local:
            projected = (projection.currency for projection in changes.get("projections", {}).values())
            is_drifting = not bump.applied(market).model.has_quanto_drift_of(market.model, name)
            return name in changes.get("rates", {}) or name in projected or is_drifting
        currencies = {name, market.currencies[self.pay_currency], market.base_currency}
        equities = [market.equity_names[k] for k in (self.equity, self.pay_equity) if k >= 0]
        if self.equity == _BASKET:
            equities += market.equity_names
        prices = [("fx", currency) for currency in currencies] + [("equities", equity) for equity in equities]
        if self.pay_equity == _BERMUDAN and equities[0] in changes.get("equities", {}):
            return True  # its draws are centred on the spot
        # An entry that changes while its spot stays has a new volatility or dividend.
        is_reshaped = any(
            changes[section][asset].spot == getattr(market, section)[asset].spot
            for section, asset in prices
            if asset in changes.get(section, {})
        )
        return is_reshaped or "correlations" in changes or not currencies.isdisjoint(changes.get("rates", {}))


def _assets(contracts: Contracts) -> Integers:
    """Return the four fields of each exchange option's `Piece`, [option, field]."""
    options = contracts.exchange_options
    is_bermudan = np.isin(options.trade, contracts.bermudans)
    equity = np.where(is_bermudan, np.maximum(options.receive_equity, options.pay_equity), options.receive_equity)
    return np.column_stack(
        [options.receive_currency, equity, options.pay_currency, np.where(is_bermudan, _BERMUDAN, options.pay_equity)]
    )
