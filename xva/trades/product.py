"""What a product is: its columns, and how its rows become contracts.

A `Product` reads its rows into `TradeTerms`. `with_methods` decides which of them are valued by a formula, and which by
a fitted function. `TradeTerms.contracts` then rolls out the legs, and returns the contracts that xva/pricing values.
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
from .coupons import Coupons, last_payments, remaining_payments
from .exercises import EXPIRED, Exercises, is_bermudan
from .flows import Flows
from .legs import Legs

PREMIUM_COLUMNS = ("premium", "premium_currency", "premium_date")
MATURED = "the trade has matured"
_LONGEST_ADJUSTMENT = 0.05  # years by which a business-day rule can bring a date forward
_COUPONS_AT_ONCE = 200_000  # so that the arrays in between stay small


def linear(coupons: Coupons) -> Contracts:
    """Pay the coupons themselves, as a swap does."""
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
    exercises: Callable[[Mask], Exercises] | None = None  # gives the exercise dates of the trades in a mask

    def __post_init__(self) -> None:
        assert self.options is None or self.exercises, "without `exercises`, the legs would be valued as a swap"

    @property
    def has_premiums(self) -> bool:
        """True if `payments` are premiums. Otherwise they are the trade itself."""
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
        """Roll out the legs, and return the trades' contracts in parts, for the caller to join once.

        `sound` marks the trades of the book in which no problem was found. Only they get coupons, as the others' terms
        may be bad. A swap's parts are its coupons' flows and its notionals.
        """
        parts = [Contracts()]
        pays = ~sound | (not self.legs)
        notional_parts = [notionals.of_exchange_options(self.exchange_options), notionals.of_baskets(self.baskets)]
        has_notional = np.zeros(len(sound), dtype=bool)
        dates, since = self.dates(sound)
        if dates is not None:  # a trade with none has been rejected
            sound = sound & np.isin(np.arange(len(sound)), dates.trade)
            pays |= ~sound
        if not self.has_premiums:
            notional_parts.append(notionals.of_payments(self.payments))
        for legs in self.legs.values():
            for batch in _batches(legs[sound[legs.trade]]):
                coupons, principal = remaining_payments(batch, self.columns.reference, since)
                leg_notionals = notionals.of_coupons(coupons)
                # A trade's first leg gives its notional.
                notional_parts.append(leg_notionals[~has_notional[leg_notionals.trade]])
                has_notional[leg_notionals.trade] = True
                pays[coupons.trade] = pays[principal.trade] = True
                paid = self.payoff(coupons) if dates is None else Contracts(dates.underlying(self.columns, coupons))
                parts += [paid, Contracts(principal)]
        message = "the trade has nothing left to pay but its premium, or nothing at all; remove it, or check `as_of`"
        self.columns.reject(~pays[self.columns.trades], "maturity", message)
        rest = Contracts(
            self.payments,
            exchange_options=self.exchange_options,
            notionals=Notionals.join(notional_parts),
            baskets=self.baskets,
        )
        if dates is None:
            return [*parts, rest]
        underlyings = Flows.join([part.flows for part in parts])
        return [self._by_date(rest, dates, underlyings)]

    def dates(self, sound: Mask) -> tuple[Exercises | None, Floats | None]:
        """Return any exercise dates and, by trade, the time before which no coupon that a Bermudan gives can start."""
        if self.exercises is None:
            return None, None
        dates = self.exercises(sound)
        since = np.full(len(sound), -np.inf)
        firsts = dates[dates.is_first & is_bermudan(self.columns)[rows_of(self.columns, dates.trade)]]
        since[firsts.trade] = firsts.time
        return dates, since

    def _by_date(self, contracts: Contracts, dates: Exercises, underlyings: Flows) -> Contracts:
        """Return the contracts with an option for each exercise date, in place of one for each row."""
        # Any other trades are fitted as baskets.
        dates = dates[np.isin(dates.trade, (self.options or self.exchange_options).trade)]
        if self.options is None:
            rows = np.searchsorted(contracts.exchange_options.trade, dates.trade)
            exchange_options = replace(contracts.exchange_options[rows], expiry=dates.time)
            contracts = replace(contracts, exchange_options=exchange_options)
            is_deciding = dates.is_first & ~dates.is_last
        else:
            options = replace(self.options[rows_of(self.columns, dates.trade)], expiry=dates.time)
            contracts = replace(contracts, options=options, underlyings=underlyings)
            is_deciding = np.where(options.cash, dates.is_first, dates.is_last)
        # From the first date on which a trade can vanish, its notional counts only while it has a value.
        vanishes = np.full(self.columns.trades[-1] + 1, np.inf)
        vanishes[dates.trade[is_deciding]] = dates.time[is_deciding]
        notionals = replace(contracts.notionals, exercise=vanishes[contracts.notionals.trade])
        return replace(contracts, notionals=notionals, bermudans=dates.bermudans)

    def coupon_counts(self, sound: Mask) -> Floats:
        """Estimate the number of coupons of each trade in the book, counting the past ones."""
        counts = np.zeros(len(sound))
        for legs in self.legs.values():
            is_sound = sound[legs.trade]
            counts[legs.trade[is_sound]] += legs.schedule[is_sound].roll_counts
        return counts


@dataclass(frozen=True)
class Product:
    """A kind of trade: the columns that it has, and the function that reads them."""

    columns: tuple[str, ...]  # all that it may read; a filled cell of another product's column is refused
    read: Callable[[Columns], TradeTerms]
    methods: tuple[FittedMethod, ...] = ()  # what `valuation.products` may choose for its payoffs on shares
    delta_only: bool = False  # whether deltas to rates and FX, which the simm margin counts, are all its risk


def rows_of(columns: Columns, trades: Integers) -> Integers:
    """Return the row of `columns` for each of these positions in the book."""
    return np.searchsorted(columns.trades, trades)


def maturity(columns: Columns) -> Floats:
    """Read `maturity`, and leave out the trades that have matured."""
    end = columns.time("maturity")
    columns.end(end < -SAME_TIME, "maturity", MATURED)
    return end


def expiry(columns: Columns) -> Floats:
    """Read `expiry`, and leave out the options that have expired."""
    time = columns.time("expiry")
    columns.end(time < -SAME_TIME, "expiry", EXPIRED)
    return time


def position(columns: Columns) -> Integers:
    return columns.choice("position", {"long": 1, "short": -1})


def fixed_side(columns: Columns) -> Integers:
    """Read `direction`, as 1 where we receive the fixed rate and -1 where we pay it."""
    return columns.choice("direction", {"receive_fixed": 1, "pay_fixed": -1})


def premiums(columns: Columns, sign: Integers) -> Flows:
    """Read the premiums that the long side has still to pay."""
    has_premium = np.logical_or.reduce([columns.filled(column) for column in PREMIUM_COLUMNS])
    with_premium = columns[has_premium]
    amount = -sign[has_premium] * with_premium.amount("premium")
    flows = Flows.fixed(
        with_premium.trades, with_premium.currency("premium_currency"), amount, with_premium.time("premium_date")
    )
    return flows[flows.payment > -SAME_TIME]


def _batches(legs: Legs) -> Iterator[Legs]:
    """Split the legs into batches of about `_COUPONS_AT_ONCE` coupons."""
    batch = np.cumsum(legs.schedule.roll_counts) // _COUPONS_AT_ONCE
    edges = [*np.flatnonzero(np.diff(batch, prepend=-1)), len(legs)]
    return (legs[first:last] for first, last in pairwise(edges))


_FORMULA = METHODS.index("formula")
_REGRESSION = METHODS.index("regression")
_GAUSSIAN_PROCESS = METHODS.index("gaussian_process")


def with_methods(terms: TradeTerms, product: str) -> TradeTerms:
    """Give each payoff on shares its method of valuation. Exchange options that need a fit become baskets.

    The method is the job's choice for the product. Otherwise it is a formula where there is one, a Gaussian process
    for a user's pricer, and regression for the rest.
    """
    reference = terms.columns.reference
    exchange_options = terms.exchange_options
    is_local = reference.market.has_local_volatility
    chosen = reference.pricing.methods.get(product)
    equity = exchange_options.equity
    is_fitted = (equity != CASH) & (bool(chosen) | exchange_options.optional & np.append(is_local, False)[equity])
    # Bermudans have a method of their own.
    is_fitted &= ~is_bermudan(terms.columns)[rows_of(terms.columns, exchange_options.trade)]
    baskets = Baskets.join([terms.baskets, _as_baskets(exchange_options[is_fitted], len(is_local))])
    if not len(baskets):
        return terms
    has_local_volatility = baskets.weights[:, is_local].any(axis=1)
    has_formula = np.isin(baskets.payoff, [Payoff.GEOMETRIC, Payoff.DIGITAL]) & ~has_local_volatility
    usual = np.where(baskets.payoff == Payoff.CUSTOM, _GAUSSIAN_PROCESS, np.where(has_formula, _FORMULA, _REGRESSION))
    method = np.full(len(baskets), METHODS.index(chosen)) if chosen else usual
    return replace(terms, exchange_options=exchange_options[~is_fitted], baskets=replace(baskets, method=method))


def _as_baskets(options: ExchangeOptions, equities: int) -> Baskets:
    """Write exchanges of shares for cash as baskets of one share. The market has this many `equities`."""
    buys = options.receive_equity != CASH
    shares = np.where(buys, options.receive_amount, options.pay_amount)
    price = np.where(buys, options.pay_amount, options.receive_amount)
    return Baskets(
        trade=options.trade,
        currency=options.receive_currency,
        expiry=options.expiry,
        quantity=options.sign * shares,
        strike=price / shares,
        side=np.where(buys, 1.0, -1.0),
        weights=(options.equity[:, None] == np.arange(equities)).astype(float),
        payoff=np.where(options.optional, Payoff.ARITHMETIC, Payoff.FORWARD),
        method=np.zeros(len(options), dtype=np.int64),
        pricer=np.full(len(options), -1, dtype=np.int64),
    )
