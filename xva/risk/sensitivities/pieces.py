"""A book in pieces, so that a bump compiles and values only those that it moves."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from ...arrays import Integers
from ...models.market import Market
from ...trades.contracts import CASH, Contracts
from .parameters import Bump

_BASKET = -2
_BERMUDAN = -3  # in place of an equity


class Piece(NamedTuple):
    """One currency's flows and rate options or, with a `pay_currency`, its baskets or the exchanges of two assets."""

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
        """Whether it is worth an FX rate times a function of one currency's rates."""
        return self.pay_currency < 0

    def part_of(self, contracts: Contracts) -> Contracts:
        if self.is_local:
            return contracts.in_currency(self.currency)
        if self.equity == _BASKET:
            return Contracts(baskets=contracts.baskets[contracts.baskets.currency == self.currency])
        exchange_options = contracts.exchange_options[(_assets(contracts) == self).all(axis=1)]
        return Contracts(exchange_options=exchange_options, bermudans=contracts.bermudans)

    def is_moved(self, bump: Bump, market: Market) -> bool:
        """Whether the bump changes its tables. Spots and credit reach it only through the paths."""
        changes = bump.entries
        name = market.currencies[self.currency]
        if self.is_local:
            projected = (own.currency for own in changes.get("projections", {}).values())
            is_drifting = not bump.applied(market).model.has_quanto_drift_of(market.model, name)
            return name in changes.get("rates", {}) or name in projected or is_drifting
        currencies = {name, market.currencies[self.pay_currency], market.base_currency}
        equities = [market.equity_names[k] for k in (self.equity, self.pay_equity) if k >= 0]
        equities += market.equity_names if self.equity == _BASKET else ()
        prices = [("fx", own) for own in currencies] + [("equities", own) for own in equities]
        if self.pay_equity == _BERMUDAN and equities[0] in changes.get("equities", {}):
            return True  # its draws are centred on the spot
        is_reshaped = any(
            changes[section][own].spot == getattr(market, section)[own].spot
            for section, own in prices
            if own in changes.get(section, {})
        )
        return is_reshaped or "correlations" in changes or not currencies.isdisjoint(changes.get("rates", {}))


def _assets(contracts: Contracts) -> Integers:
    own = contracts.exchange_options
    is_early = np.isin(own.trade, contracts.bermudans)
    got = np.where(is_early, np.maximum(own.receive_equity, own.pay_equity), own.receive_equity)
    return np.column_stack([own.receive_currency, got, own.pay_currency, np.where(is_early, _BERMUDAN, own.pay_equity)])
