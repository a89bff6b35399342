"""What every trade reduces to: cash flows, options on cash flows, exchange options, and options on baskets.

xva/pricing/book.py values these four kinds, and knows no products. A swap is only `Contracts.flows`, which
xva/pricing/netting.py takes next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Literal, NamedTuple, Self, get_args

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..columnar import Columnar
from .flows import Flows

CASH = -1  # in place of an equity
RATES, FX, EQUITY = range(3)
FittedMethod = Literal["regression", "network", "gaussian_process", "bsde"]
FITTED_METHODS: tuple[FittedMethod, ...] = get_args(FittedMethod)
METHODS = ("formula", *FITTED_METHODS)


class Payoff(IntEnum):
    """What one unit of a basket pays, with x = side * (U - strike), S the shares' prices and w their weights."""

    GEOMETRIC = 0  # x+ with U the product of S^w
    ARITHMETIC = 1  # x+ with U the sum of w S
    MAXIMUM = 2  # x+ with U the largest w S
    MINIMUM = 3  # x+ with U the smallest w S
    DIGITAL = 4  # 1 if x > 0, with U one share
    FORWARD = 5  # x
    CUSTOM = 6  # whatever its pricer says


@dataclass(frozen=True)
class RateOptions(Columnar):
    """European options on flows in one currency, such as swaptions and caplets.

    The holder exercises if the underlying flows are worth more than 0 at `expiry`, which is not before today.
    """

    trade: Integers
    currency: Integers
    expiry: Floats
    sign: Floats  # 1 where we hold the option, -1 where we wrote it
    cash: Mask  # the underlying's value is paid at expiry, in place of its flows

    @classmethod
    def none(cls) -> Self:
        return cls(*(np.zeros(0, dtype=kind) for kind in (int, int, float, float, bool)))


@dataclass(frozen=True)
class ExchangeOptions(Columnar):
    """Options to receive one asset and pay another at `expiry`, as in Margrabe's formula.

    The holder exchanges if it gains by that or, unless the contract is `optional`, in any case. An asset is a positive
    amount of a currency, or a number of shares of an equity in that equity's currency.
    """

    trade: Integers
    expiry: Floats
    sign: Floats  # 1 where we are the holder, else -1
    optional: Mask
    receive_currency: Integers
    receive_equity: Integers  # position in the market's equity_names, or CASH
    receive_amount: Floats
    pay_currency: Integers
    pay_equity: Integers
    pay_amount: Floats

    @property
    def equity(self) -> Integers:
        """The equity that is received or paid, or CASH if there is none."""
        return np.maximum(self.receive_equity, self.pay_equity)

    @classmethod
    def none(cls) -> Self:
        return cls(*(np.zeros(0, dtype=kind) for kind in (int, float, float, bool, int, int, float, int, int, float)))


@dataclass(frozen=True)
class Baskets(Columnar):
    """Options on shares of one currency. Each pays `quantity` times its payoff at `expiry`."""

    trade: Integers
    currency: Integers
    expiry: Floats
    quantity: Floats  # negative where we wrote the option
    strike: Floats
    side: Floats  # 1 for a call, -1 for a put
    weights: Floats  # [option, equity]
    payoff: Integers
    method: Integers  # position in METHODS
    pricer: Integers  # position among the user's, or -1

    @property
    def is_fitted(self) -> Mask:
        return self.method != METHODS.index("formula")

    @classmethod
    def none(cls) -> Self:
        whole = np.zeros(0, dtype=np.int64)
        real = np.zeros(0)
        return cls(whole, whole, real, real, real, real, np.zeros((0, 0)), whole, whole, whole)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        return super().join([part for part in parts if len(part)] or parts[:1])


@dataclass(frozen=True)
class Notionals(Columnar):
    """The notionals that the margin schedule counts.

    An amount applies after `since`, while the payment at `until` is outstanding.
    """

    trade: Integers
    asset_class: Integers  # RATES, FX or EQUITY
    currency: Integers
    amount: Floats
    since: Floats
    until: Floats
    exercise: Floats  # from then on it counts only if an option was exercised; else infinite

    @classmethod
    def none(cls) -> Self:
        return cls(*(np.zeros(0, dtype=kind) for kind in (int, int, int, float, float, float, float)))


@dataclass(frozen=True)
class Contracts:
    """The contracts of many trades, as one table for each kind. A row's `trade` is its trade's position in the book."""

    flows: Flows = field(default_factory=Flows.none)
    options: RateOptions = field(default_factory=RateOptions.none)
    # The flows that the options give, from the holder's side. Here `trade` is a position in `options`, and nothing
    # fixes or pays before the expiry.
    underlyings: Flows = field(default_factory=Flows.none)
    exchange_options: ExchangeOptions = field(default_factory=ExchangeOptions.none)
    notionals: Notionals = field(default_factory=Notionals.none)
    baskets: Baskets = field(default_factory=Baskets.none)
    # Trades whose options or exchanges, one for each date in order, are one right that is exercised at most once.
    # Such an option also gets the underlyings of the later ones.
    bermudans: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))

    @classmethod
    def join(cls, parts: Sequence["Contracts"]) -> Self:
        offsets = np.cumsum([0, *(len(part.options) for part in parts)])
        shifted = [
            replace(part.underlyings, trade=part.underlyings.trade + offset)
            for part, offset in zip(parts, offsets, strict=False)
        ]
        return cls(
            Flows.join([part.flows for part in parts]),
            RateOptions.join([part.options for part in parts]),
            Flows.join(shifted),
            ExchangeOptions.join([part.exchange_options for part in parts]),
            Notionals.join([part.notionals for part in parts]),
            Baskets.join([part.baskets for part in parts]),
            np.concatenate([part.bermudans for part in parts]),
        )

    def renumbered(self, trades: Integers) -> Self:
        """Return the same contracts in a larger book, where their trades have these positions."""
        moved = {name: getattr(self, name) for name in ("flows", "options", "exchange_options", "notionals", "baskets")}
        moved = {name: replace(table, trade=trades[table.trade]) for name, table in moved.items()}
        return replace(self, bermudans=trades[self.bermudans], **moved)

    def with_options(self, chosen: Mask) -> Self:
        """Keep only the chosen rate options, with their underlyings, and all the other contracts."""
        flows = self.underlyings[chosen[self.underlyings.trade]]
        flows = replace(flows, trade=(np.cumsum(chosen) - 1)[flows.trade])
        return replace(self, options=self.options[chosen], underlyings=flows)

    def in_currency(self, row: int) -> Self:
        """Return the flows and rate options of the currency at this position."""
        chosen = self.with_options(self.options.currency == row)
        return type(self)(
            self.flows[self.flows.currency == row], chosen.options, chosen.underlyings, bermudans=self.bermudans
        )

    @property
    def bermudan_exchange_options(self) -> ExchangeOptions:
        """The Bermudan options on shares, with a row for each exercise date."""
        return self.exchange_options[np.isin(self.exchange_options.trade, self.bermudans)]

    def observed_equities(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the equities, among the market's `names`, whose past prices matter."""
        return tuple(names[int(k)] for k in np.unique(self.bermudan_exchange_options.equity))

    def observations(self) -> Floats:
        """Return the distinct times at which the state is observed. NaN stands for compounding, which observes all."""
        times = [
            np.where(flows.compounded, np.nan, flows.fixing)[flows.floating] for flows in (self.flows, self.underlyings)
        ]
        return np.unique(np.concatenate([*times, self.options.expiry, self.bermudan_exchange_options.expiry]))

    def last_payments(self, trades: int) -> Floats:
        """Return the time at which each trade ends, or 0 for one with nothing left to pay."""
        last = np.zeros(trades)
        options = self.options[self.underlyings.trade]
        np.maximum.at(last, self.flows.trade, self.flows.payment)
        np.maximum.at(last, options.trade, np.where(options.cash, options.expiry, self.underlyings.payment))
        for table in (self.exchange_options, self.baskets):
            np.maximum.at(last, table.trade, table.expiry)
        return last


OPTION_TYPES = {"call": 1, "put": 0}


class Assets(NamedTuple):
    """One side of each exchange option: an amount of a currency if `equity` is CASH, and else a number of shares."""

    currency: Integers
    equity: Integers
    amount: Floats


def exchange_options(
    trades: Integers, expiry: Floats, sign: Integers, asset: Assets, price: Assets, buys: Mask | bool, optional: bool
) -> ExchangeOptions:
    """Build options whose holder receives the asset and pays the price where it `buys`, and otherwise the reverse."""
    receive = Assets(*(np.where(buys, one, other) for one, other in zip(asset, price, strict=True)))
    pay = Assets(*(np.where(buys, other, one) for one, other in zip(asset, price, strict=True)))
    return ExchangeOptions(trades, expiry, sign.astype(float), np.full(len(trades), optional), *receive, *pay)
