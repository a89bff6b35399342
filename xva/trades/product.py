"""What a product is: its columns, and how its rows become contracts.

Decides which of a product's rows are valued by a formula, and which by a fitted function.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from . import notionals
from .columns import Columns
from .contracts import CASH, METHODS, Baskets, Contracts, ExchangeOptions, FittedMethod, Notionals, Payoff, RateOptions
from .coupons import Coupons, last_payments, remaining
from .exercises import EXPIRED, Exercises, is_bermudan
from .flows import Flows
from .legs import Legs

PREMIUM_COLUMNS = ("premium", "premium_currency", "premium_date")
MATURED = "the trade has matured"
_LONGEST_ADJUSTMENT = 0.05  # years by which a business-day rule can bring a date forward
_COUPONS_AT_ONCE = 200_000  # so that the arrays in between stay small


def linear(coupons: Coupons) -> Contracts:
    return Contracts(coupons.flows())


@dataclass(frozen=True)
class TradeTerms:
    """The rows of one product, before their legs are rolled out into coupons."""

    columns: Columns
    legs: Mapping[str, Legs] = field(default_factory=dict)  # by name
    payoff: Callable[[Coupons], Contracts] = linear
    options: RateOptions | None = None  # one per row, whose underlying the legs are
    payments: Flows = field(default_factory=Flows.none)
    exchange_options: ExchangeOptions = field(default_factory=ExchangeOptions.none)
    baskets: Baskets = field(default_factory=Baskets.none)
    exercises: Callable[[Mask], Exercises] | None = None  # of the sound trades' options or exchanges

    def __post_init__(self) -> None:
        assert self.options is None or self.exercises, "without `exercises`, the legs would be valued as a swap"

    @property
    def has_premiums(self) -> bool:
        """Otherwise its payments are the trade itself."""
        return bool(self.legs or len(self.exchange_options) or len(self.baskets))

    def mark_ended(self, sound: Mask) -> None:
        """Find the `sound` trades whose legs are all paid, or whose option has lapsed, without rolling out coupons."""
        if not self.legs:
            return
        columns = self.columns
        last_payment = np.full(len(sound), -np.inf)
        for legs in self.legs.values():
            due = np.where(legs.in_advance, legs.schedule.start, legs.schedule.end)
            is_old = sound[legs.trade] & (due < _LONGEST_ADJUSTMENT)
            last_payment[legs.trade[~is_old]] = np.inf
            np.maximum.at(last_payment, legs.trade[is_old], last_payments(legs[is_old], columns.reference))
        last_payment[self.payments.trade] = np.inf
        columns.end(last_payment[columns.trades] < -SAME_TIME, "maturity", MATURED)
        if self.options is not None and self.exercises:
            has_begun = np.zeros(len(sound), dtype=bool)
            has_begun[columns.trades] = self.options.expiry < 0
            self.exercises(sound & has_begun & (last_payment > -SAME_TIME))

    def contracts(self, sound: Mask) -> list[Contracts]:
        """In parts, to be joined once. Only the trades marked `sound` get coupons, as the others' terms may be bad."""
        parts = [Contracts()]
        pays = ~sound | (not self.legs)
        sizes = [notionals.of_exchanges(self.exchange_options), notionals.of_baskets(self.baskets)]
        is_sized = np.zeros(len(sound), dtype=bool)
        dates, since = self.dates(sound)
        if dates is not None:  # a trade with none has been rejected
            sound = sound & np.isin(np.arange(len(sound)), dates.trade)
            pays |= ~sound
        if not self.has_premiums:
            sizes.append(notionals.of_payments(self.payments))
        for legs in self.legs.values():
            for batch in _batches(legs[sound[legs.trade]]):
                coupons, principal = remaining(batch, self.columns.reference, since)
                own = notionals.of_coupons(coupons)
                sizes.append(own[~is_sized[own.trade]])  # a trade's first leg gives its notional
                is_sized[own.trade] = True
                pays[coupons.trade] = pays[principal.trade] = True
                paid = self.payoff(coupons) if dates is None else Contracts(dates.underlying(self.columns, coupons))
                parts += [paid, Contracts(principal)]
        message = "the trade has nothing left to pay but its premium, or nothing at all; remove it, or check `as_of`"
        self.columns.reject(~pays[self.columns.trades], "maturity", message)
        size = Notionals.join(sizes)
        rest = Contracts(self.payments, exchange_options=self.exchange_options, notionals=size, baskets=self.baskets)
        return [*parts, rest] if dates is None else [self._by_date(rest, dates, Flows.join([p.flows for p in parts]))]

    def dates(self, sound: Mask) -> tuple[Exercises | None, Floats | None]:
        """Any exercise dates, and by trade the time before which no coupon that a Bermudan gives can start."""
        if self.exercises is None:
            return None, None
        dates = self.exercises(sound)
        since = np.full(len(sound), -np.inf)
        firsts = dates[dates.is_first & is_bermudan(self.columns)[rows_of(self.columns, dates.trade)]]
        since[firsts.trade] = firsts.time
        return dates, since

    def _by_date(self, own: Contracts, dates: Exercises, underlyings: Flows) -> Contracts:
        """An option or an exchange for each date, in place of one for each row."""
        dates = dates[
            np.isin(dates.trade, (self.options or self.exchange_options).trade)
        ]  # others are fitted as baskets
        if self.options is None:
            own = replace(
                own,
                exchange_options=replace(
                    own.exchange_options[np.searchsorted(own.exchange_options.trade, dates.trade)], expiry=dates.time
                ),
            )
            is_deciding = dates.is_first & ~dates.is_last
        else:
            options = replace(self.options[rows_of(self.columns, dates.trade)], expiry=dates.time)
            own = replace(own, options=options, underlyings=underlyings)
            is_deciding = np.where(options.cash, dates.is_first, dates.is_last)
        # From the first date on which a trade can vanish, its notional counts only while it has a value.
        vanishes = np.full(self.columns.trades[-1] + 1, np.inf)
        vanishes[dates.trade[is_deciding]] = dates.time[is_deciding]
        notionals = replace(own.notionals, exercise=vanishes[own.notionals.trade])
        return replace(own, notionals=notionals, bermudans=dates.bermudans)

    def coupon_counts(self, sound: Mask) -> Floats:
        """Roughly, for each trade in the book, counting the past ones."""
        counts = np.zeros(len(sound))
        for legs in self.legs.values():
            own = sound[legs.trade]
            counts[legs.trade[own]] += legs.schedule[own].roll_counts
        return counts


@dataclass(frozen=True)
class Product:
    columns: tuple[str, ...]  # all that it may read; a filled cell of another product's column is refused
    read: Callable[[Columns], TradeTerms]
    methods: tuple[FittedMethod, ...] = ()  # what `valuation.products` may choose for its payoffs on shares
    delta_only: bool = False  # whether deltas to rates and FX, which the simm margin counts, are all its risk


def rows_of(columns: Columns, trades: Integers) -> Integers:
    return np.searchsorted(columns.trades, trades)


def maturity(columns: Columns) -> Floats:
    end = columns.time("maturity")
    columns.end(end < -SAME_TIME, "maturity", MATURED)
    return end


def expiry(columns: Columns) -> Floats:
    time = columns.time("expiry")
    columns.end(time < -SAME_TIME, "expiry", EXPIRED)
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


_FORMULA, _REGRESSION, _SURROGATE = map(METHODS.index, ("formula", "regression", "gaussian_process"))


def with_methods(deals: TradeTerms, product: str) -> TradeTerms:
    """The job's choice for the product; otherwise a formula where there is one, and else regression."""
    reference = deals.columns.reference
    exchange_options = deals.exchange_options
    is_local = reference.market.has_local_volatility
    chosen = reference.pricing.methods.get(product)
    equity = exchange_options.equity
    is_fitted = (equity != CASH) & (bool(chosen) | exchange_options.optional & np.append(is_local, False)[equity])
    is_fitted &= ~is_bermudan(deals.columns)[
        rows_of(deals.columns, exchange_options.trade)
    ]  # they have a method of their own
    own = Baskets.join([deals.baskets, _as_baskets(exchange_options[is_fitted], len(is_local))])
    if not len(own):
        return deals
    has_formula = np.isin(own.payoff, [Payoff.GEOMETRIC, Payoff.DIGITAL]) & ~own.weights[:, is_local].any(axis=1)
    usual = np.where(own.payoff == Payoff.CUSTOM, _SURROGATE, np.where(has_formula, _FORMULA, _REGRESSION))
    method = np.full(len(own), METHODS.index(chosen)) if chosen else usual
    return replace(deals, exchange_options=exchange_options[~is_fitted], baskets=replace(own, method=method))


def _as_baskets(own: ExchangeOptions, equities: int) -> Baskets:
    buys = own.receive_equity != CASH
    none = np.zeros(len(own), dtype=np.int64)
    shares = np.where(buys, own.receive_amount, own.pay_amount)
    price = np.where(buys, own.pay_amount, own.receive_amount)
    weights = own.equity[:, None] == np.arange(equities)
    terms = own.sign * shares, price / shares, np.where(buys, 1.0, -1.0), weights.astype(float)
    payoff = np.where(own.optional, Payoff.ARITHMETIC, Payoff.FORWARD)
    return Baskets(own.trade, own.receive_currency, own.expiry, *terms, payoff, none, none - 1)
