"""What a product is: its columns, and how its rows become contracts."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from xva.arrays import Floats, Integers, Mask
from xva.simulation.bridge import SAME_TIME
from xva.trades import notionals
from xva.trades.columns import Columns
from xva.trades.contracts import Baskets, Contracts, Exchanges, Notionals, RateOptions
from xva.trades.coupons import Coupons, remaining
from xva.trades.flows import Flows
from xva.trades.legs import Legs

PREMIUM_COLUMNS = ("premium", "premium_currency", "premium_date")
_COUPONS_AT_ONCE = 200_000  # so that the arrays in between stay small


def linear(coupons: Coupons) -> Contracts:
    return Contracts(coupons.flows())


@dataclass(frozen=True)
class Deals:
    """The rows of one product, before their legs are rolled out into coupons."""

    columns: Columns
    legs: Mapping[str, Legs] = field(default_factory=dict)  # by name
    payoff: Callable[[Coupons], Contracts] = linear
    options: RateOptions | None = None  # one per row, whose underlying the legs are
    payments: Flows = field(default_factory=Flows.none)
    exchanges: Exchanges = field(default_factory=Exchanges.none)
    baskets: Baskets = field(default_factory=Baskets.none)

    @property
    def has_premiums(self) -> bool:
        """Otherwise its payments are the trade itself."""
        return bool(self.legs or len(self.exchanges) or len(self.baskets))

    def contracts(self, sound: Mask) -> list[Contracts]:
        """In parts, to be joined once. Only the trades marked `sound` get coupons, as the others' terms may be bad."""
        parts, pays = [Contracts()], ~sound | (not self.legs)
        sizes = [notionals.of_exchanges(self.exchanges), notionals.of_baskets(self.baskets)]
        is_sized = np.zeros(len(sound), dtype=bool)
        if not self.has_premiums:
            sizes.append(notionals.of_payments(self.payments))
        for legs in self.legs.values():
            for batch in _batches(legs[sound[legs.trade]]):
                coupons, principal = remaining(batch, self.columns.reference)
                own = notionals.of_coupons(coupons)
                sizes.append(own[~is_sized[own.trade]])  # a trade's first leg gives its notional
                is_sized[own.trade] = True
                pays[coupons.trade] = pays[principal.trade] = True
                parts += [self.payoff(coupons), Contracts(principal)]
        message = "the trade has matured or settled; remove it, or check `as_of`"
        self.columns.reject(~pays[self.columns.trades], "maturity", message)
        size = Notionals.join(sizes)
        if self.options is not None:
            size = replace(size, exercise=self.options.expiry[rows_of(self.columns, size.trade)])
            flows = Flows.join([part.flows for part in parts])
            parts = [
                Contracts(options=self.options, underlyings=replace(flows, trade=rows_of(self.columns, flows.trade)))
            ]
        return [*parts, Contracts(self.payments, exchanges=self.exchanges, notionals=size, baskets=self.baskets)]

    def coupon_counts(self, sound: Mask) -> Floats:
        """Roughly, for each trade in the book, counting the past ones."""
        counts = np.zeros(len(sound))
        for legs in self.legs.values():
            own = sound[legs.trade]
            counts[legs.trade[own]] += legs.schedule[own].roll_counts
        return counts


@dataclass(frozen=True)
class Product:
    columns: tuple[str, ...]
    read: Callable[[Columns], Deals]


def rows_of(columns: Columns, trades: Integers) -> Integers:
    return np.searchsorted(columns.trades, trades)


def maturity(columns: Columns) -> Floats:
    end = columns.time("maturity")
    columns.reject(end < -SAME_TIME, "maturity", "the trade has matured; remove it, or check `as_of`")
    return end


def expiry(columns: Columns) -> Floats:
    time = columns.time("expiry")
    columns.reject(
        time < -SAME_TIME, "expiry", "the option has expired; remove it, or enter what it was exercised into"
    )
    return time


def position(columns: Columns) -> Integers:
    return columns.choice("position", {"long": 1, "short": -1})


def fixed_side(columns: Columns) -> Integers:
    return columns.choice("direction", {"receive_fixed": 1, "pay_fixed": -1})


def premiums(columns: Columns, sign: Integers) -> Flows:
    """Those still to be paid, by the long side."""
    given = np.logical_or.reduce([columns.filled(column) for column in PREMIUM_COLUMNS])
    own = columns[given]
    amount = -sign[given] * own.amount("premium")
    flows = Flows.fixed(own.trades, own.currency("premium_currency"), amount, own.time("premium_date"))
    return flows[flows.payment > -SAME_TIME]


def _batches(legs: Legs) -> Iterator[Legs]:
    batch = np.cumsum(legs.schedule.roll_counts) // _COUPONS_AT_ONCE
    edges = [*np.flatnonzero(np.diff(batch, prepend=-1)), len(legs)]
    return (legs[first:last] for first, last in pairwise(edges))
