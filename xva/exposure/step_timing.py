"""What the accurate rule must know of a margined netting set inside each step.

The move over a margin period is known only from the grid's dates, and its size changes at fixings and expiries. So a
sampled time takes the move of the step's start up to the mean time of those changes, the switch, and that of its end
afterwards.

The margin calls inside a step see its payments at their mean time, the jump. They see the value's variance accrue at
one rate up to the mean time of the step's fixings and expiries, the turn, and at a lower one afterwards. And they need
to know whether the value moves like an option's, which cannot cross 0. Its convexity is the share of the remaining
risk that is in bought options, less the share in sold ones.

All of these are weighted by rough sizes. A poor weight costs accuracy only where one step holds several large events.
The method is ours; see "Under a CSA" in docs/methods/time.md.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..arrays import Floats, Integers, Mask, sums_by
from ..dates.clock import DAYS_A_YEAR, SAME_TIME
from ..kernels.tables import ValueTables
from ..models.market import Market
from ..pricing.table_builder import TableBuilder
from ..pricing.terms import Terms, Weights
from ..trades.book import Book
from ..trades.contracts import CASH, EQUITY, FX, RATES, Contracts
from ..trades.flows import Flows
from .margin_settings import SCHEDULE_BANDS

TYPICAL_VOLATILITY = np.zeros(3)
TYPICAL_VOLATILITY[[RATES, FX, EQUITY]] = 0.01, 0.1, 0.25
_EXERCISED = 0.5  # the share of an option's underlying that counts
_LEAST_RISK = 1e-6  # of a payment, so that it decides the switch where nothing else happens
_LEAST_SHARE = 1e-3  # of a step, on either side of its turn
_QUARTILES = (np.arange(4) + 0.5) / 4
_COMPOUNDING_POINTS = 8


class Events(NamedTuple):
    """Payments, fixings or expiries of trades, each with a time and a rough size.

    Sizes are signed and in the event's currency, so that those of one day and currency offset each other.
    """

    trade: Integers
    currency: Integers
    time: Floats
    size: Floats


class _Netted(NamedTuple):
    """Events by margined set, currency and day. Sizes are positive and in base currency."""

    column: Integers
    currency: Integers
    time: Floats
    size: Floats


def timing_tables(market: Market, book: Book, times: Floats) -> dict[str, ValueTables]:
    """Return the timings of `SamplingTables` as tables of constants by margined set. A date has the next step's."""
    timing = _Timing(market, book, times)
    return {name: _constants(values) for name, values in ({"switches": timing.switches()} | timing.calls()).items()}


class _Timing:
    """The timings of one shard's margined sets. Results are [date, margined set], for the step after each date."""

    def __init__(self, market: Market, book: Book, times: Floats) -> None:
        self._market = market
        self._book = book
        self._times = times
        self._sets = sorted(book.csas)
        self._csas = [book.csas[position] for position in self._sets]
        every = np.ones(len(self._sets), dtype=bool)
        self._fixings = self._netted(_rate_fixings(book.contracts), every)
        self._expiries = self._netted(option_expiries(book.contracts, market), every)

    def switches(self) -> Floats:
        """Return each step's switch, as a share of the step."""
        periods = np.array([csa.margin_period for csa in self._csas])
        methods = np.array([csa.initial_margin.method if csa.initial_margin else "" for csa in self._csas])
        # An option that is paid inside the margin period has no move at all, but its initial margin lasts to the end.
        ends_early = np.array([not csa.flows_unpaid for csa in self._csas]) & (methods == "")
        # The moves allow for each payment, but initial margin does not.
        flows, forwards = self._payments(methods != "")
        changes = [
            _fx_risks(flows),
            forwards,
            self._netted(_schedule_changes(self._book.contracts), methods == "schedule"),
        ]
        for part in _QUARTILES:
            # A fixing takes its share of the move away evenly over the margin period before it. For an expiry, the
            # size of the move falls as the square root of the time left.
            for events, lead in ((self._fixings, part), (self._expiries, np.where(ends_early, 1.0, part**2))):
                time = events.time - (lead * periods)[events.column]
                changes.append(events._replace(time=time, size=events.size / len(_QUARTILES)))
        return self._mean_shares(changes)

    def calls(self) -> dict[str, Floats]:
        """Return the timings of the margin calls inside a step, which only a set with a minimum transfer makes."""
        contracts = self._book.contracts
        has_minimum = np.array([max(csa.mta_receive, csa.mta_pay) > 0 for csa in self._csas])
        flows, forwards = self._payments(has_minimum)
        uncertain = self._netted(_floating_risks(contracts), has_minimum)
        fixed = self._remaining([self._fixings, self._expiries])
        before = fixed + self._remaining([_fx_risks(flows), forwards])
        after = before + np.diff(fixed, axis=0, append=fixed[-1:])
        turns = self._mean_shares([self._fixings, self._expiries]).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        slowing = np.divide(after, before, out=np.ones_like(before), where=before > 0) ** 2
        bought, sold = (
            self._remaining([self._netted(_option_risks(contracts, self._market, sign), has_minimum)])
            for sign in (1, -1)
        )
        return {
            "jumps": self._mean_shares([flows, forwards, uncertain, self._expiries]),
            "turns": turns,
            "turn_variances": turns / (turns + (1 - turns) * slowing),
            "convexities": (bought - sold) / np.maximum(before, bought + sold).clip(1e-30),
        }

    def _payments(self, is_wanted: Mask) -> tuple[_Netted, _Netted]:
        """Return the expected amounts of the wanted sets' cash flows, and the likely ones of their equity forwards."""
        contracts = self._book.contracts
        flows = [expected_flows(contracts, self._market)] if is_wanted.any() else []
        forwards = exchange_risks(contracts, self._market, ~contracts.exchange_options.optional)
        return self._netted(flows, is_wanted), self._netted([forwards], is_wanted)

    def _netted(self, parts: Iterable[Events], is_wanted: Mask) -> _Netted:
        """Net the events of the margined sets that are wanted, and drop the rest."""
        column_of_set = np.full(len(self._book.parties.netting_sets), -1)
        column_of_set[self._sets] = np.where(is_wanted, np.arange(len(self._sets)), -1)
        return _netted(self._market, parts if is_wanted.any() else (), column_of_set[self._book.set_of_trade])

    def _by_step(self, events: _Netted, values: Floats) -> Floats:
        """Return the sum of the events' values in the step after each date. The last date has all later events."""
        cell = np.searchsorted(self._times, events.time - SAME_TIME) * len(self._sets) + events.column
        return sums_by(cell, values, (len(self._times) + 1) * len(self._sets)).reshape(-1, len(self._sets))[1:]

    def _mean_shares(self, parts: list[_Netted]) -> Floats:
        """Return the events' mean time, weighted by size, as a share of each step. A step with none has a half."""
        total = np.sum([self._by_step(events, events.size) for events in parts], axis=0)
        weighted = np.sum([self._by_step(events, events.size * events.time) for events in parts], axis=0)
        elapsed = weighted - total * self._times[:, None]
        lengths = np.append(np.diff(self._times), 1.0)[:, None]
        return np.divide(elapsed, total * lengths, out=np.full_like(total, 0.5), where=total > 0).clip(0, 1)

    def _remaining(self, parts: list[_Netted]) -> Floats:
        """Return the total size of the events after each date."""
        return np.sum([self._by_step(events, events.size) for events in parts], axis=0)[::-1].cumsum(axis=0)[::-1]


def constants_of(tables: ValueTables, dates: int) -> Floats:
    """Return the constants [step, column] that one of the `timing_tables` holds."""
    values = np.zeros(len(tables.weight_starts) - 1)
    values[np.diff(tables.weight_starts) > 0] = tables.weights
    return values.reshape(dates, -1)[:-1]


def _rate_fixings(contracts: Contracts) -> Iterator[Events]:
    """Yield the rate risk that each floating coupon loses when it fixes. A compounded one loses it gradually."""
    options = contracts.options
    underlyings = delivered_floating_flows(contracts)
    floating = contracts.flows[contracts.flows.floating]
    shares = _EXERCISED * options.sign[underlyings.trade]
    for flows, trade, share in (
        (floating, floating.trade, 1.0),
        (underlyings, options.trade[underlyings.trade], shares),
    ):
        size = rate_risk(flows) * share
        is_term = ~flows.compounded
        yield Events(trade[is_term], flows.currency[is_term], flows.fixing[is_term], size[is_term])
        compounded = np.flatnonzero(flows.compounded)
        start = flows.start[compounded]
        for point in (np.arange(_COMPOUNDING_POINTS) + 0.5) / _COMPOUNDING_POINTS:
            time = start + point * (flows.end[compounded] - start)
            yield Events(trade[compounded], flows.currency[compounded], time, size[compounded] / _COMPOUNDING_POINTS)


def option_expiries(contracts: Contracts, market: Market) -> Iterator[Events]:
    """Yield the risk that ends with each option that is settled at its expiry."""
    options = contracts.options
    flows = contracts.underlyings[contracts.underlyings.floating & options.cash[contracts.underlyings.trade]]
    option = flows.trade
    size = _EXERCISED * options.sign[option] * rate_risk(flows)
    yield Events(options.trade[option], flows.currency, options.expiry[option], size)
    exchange_options = exchange_risks(contracts, market, contracts.exchange_options.optional)
    yield exchange_options._replace(size=_EXERCISED * exchange_options.size)
    baskets = contracts.baskets
    size = _EXERCISED * TYPICAL_VOLATILITY[EQUITY] * baskets.quantity * baskets.strike
    yield Events(baskets.trade, baskets.currency, baskets.expiry, size)


def _option_risks(contracts: Contracts, market: Market, sign: int) -> Iterator[Events]:
    """Yield the risk of the options that the bank bought (sign 1) or sold (sign -1), at their expiries."""
    options = contracts.options
    flows = contracts.underlyings[contracts.underlyings.floating & (options.sign == sign)[contracts.underlyings.trade]]
    size = _EXERCISED * np.abs(rate_risk(flows))
    yield Events(options.trade[flows.trade], flows.currency, options.expiry[flows.trade], size)
    for events in option_expiries(replace(contracts, underlyings=Flows.none()), market):
        yield events._replace(size=np.maximum(sign * events.size, 0))


def delivered_floating_flows(contracts: Contracts) -> Flows:
    """Return the floating flows that physically settled options deliver. Their `trade` is the option's position."""
    underlyings = contracts.underlyings
    return underlyings[underlyings.floating & ~contracts.options.cash[underlyings.trade]]


def rate_risk(flows: Flows) -> Floats:
    """Return how far each floating flow typically moves in a year."""
    return TYPICAL_VOLATILITY[RATES] * flows.amount * (flows.end - flows.start)


def exchange_risks(contracts: Contracts, market: Market, chosen: Mask) -> Events:
    """Return how far each chosen exchange of two assets typically moves in a year, as events at their expiries."""
    exchange_options = contracts.exchange_options[chosen]
    prices = np.array([*(market.equities[name].spot for name in market.equity_names), 1.0])
    volatility = TYPICAL_VOLATILITY[np.where(exchange_options.equity == CASH, FX, EQUITY)]
    size = (
        exchange_options.sign * exchange_options.receive_amount * prices[exchange_options.receive_equity] * volatility
    )
    return Events(exchange_options.trade, exchange_options.receive_currency, exchange_options.expiry, size)


def expected_flows(contracts: Contracts, market: Market) -> Events:
    """Return the cash flows at today's forward rates, as events at their payment times."""
    flows = contracts.flows
    size = flows.amount.copy()
    for row, currency in enumerate(market.currencies):
        chosen = np.flatnonzero(flows.floating & (flows.currency == row))
        curve = market.rates[currency].curve
        size[chosen] *= np.exp(curve.integral(flows.end[chosen]) - curve.integral(flows.start[chosen]))
    return Events(flows.trade, flows.currency, flows.payment, size)


def _floating_risks(contracts: Contracts) -> Iterator[Events]:
    """Yield how far floating payments are likely to be from their expected amounts."""
    flows = contracts.flows[contracts.flows.floating]
    yield Events(flows.trade, flows.currency, flows.payment, rate_risk(flows))
    options = contracts.options
    flows = delivered_floating_flows(contracts)
    size = _EXERCISED * options.sign[flows.trade] * rate_risk(flows)
    yield Events(options.trade[flows.trade], flows.currency, flows.payment, size)


def _fx_risks(flows: _Netted) -> _Netted:
    """Return the FX risk that ends with each payment."""
    return flows._replace(size=flows.size * np.where(flows.currency > 0, TYPICAL_VOLATILITY[FX], _LEAST_RISK))


def _schedule_changes(contracts: Contracts) -> Iterator[Events]:
    """Yield the changes in the schedule's margin, which follows the notionals and the time that they have left."""
    notionals = contracts.notionals
    size = notionals.amount * TYPICAL_VOLATILITY[notionals.asset_class]
    yield Events(notionals.trade, notionals.currency, notionals.until, size)
    yield Events(notionals.trade, notionals.currency, np.maximum(notionals.since, 0), -size)
    maturities = np.zeros(notionals.trade.max(initial=0) + 1)
    np.maximum.at(maturities, notionals.trade, notionals.until)
    for term in SCHEDULE_BANDS:
        time = maturities[notionals.trade] - term
        falls = (notionals.asset_class == RATES) & (notionals.since < time) & (time <= notionals.until)
        yield Events(notionals.trade, notionals.currency, np.maximum(time, 0), size * falls)


def _netted(market: Market, parts: Iterable[Events], column_of_trade: Integers) -> _Netted:
    """Net the events by column, currency and day. Past events, and trades whose column is -1, are left out."""
    no_events = Events(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0), np.zeros(0))
    trade, currency, time, size = map(np.concatenate, zip(no_events, *parts, strict=True))
    counted = np.flatnonzero((column_of_trade[trade] >= 0) & (time > 0))
    time = time[counted]
    currencies = len(market.currencies)
    row = np.ceil(time * DAYS_A_YEAR - 1e-6).astype(np.int64) * currencies + currency[counted]
    shape = row.max(initial=0) + 1, max(column_of_trade.max(), 0) + 1
    # The imaginary part sums the times, weighted like the sizes, as a job without dates has them between days.
    entries = size[counted] * (1 + 1j * time), (row, column_of_trade[trade[counted]])
    summed = sparse.csr_array(entries, shape).tocoo()
    day, currency = np.divmod(summed.row, currencies)
    net = summed.data.real
    mean_time = (summed.data.imag / np.where(net == 0, 1, net)).clip((day - 1) / DAYS_A_YEAR, day / DAYS_A_YEAR)
    spots = np.array([market.spot(name) for name in market.currencies])
    return _Netted(summed.col.astype(np.int64), currency, mean_time, np.abs(net) * spots[currency])


def _constants(values: Floats) -> ValueTables:
    """Return a table that holds these constants [date, column]."""
    builder = TableBuilder(values.shape[1], np.zeros(0, dtype=np.int64))
    for row in values:
        builder.add(Terms(0, Weights.of_dense(row[:, None])), 0)
        builder.end_date()
    return builder.tables()
