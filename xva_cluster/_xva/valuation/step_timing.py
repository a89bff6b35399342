"""What the accurate rule must know of a margined netting set inside each step.

The move over a margin period is known only from the grid's dates, and its size changes at fixings and expiries. So a
sampled time takes the move of the step's start up to the mean time of those changes, the switch, and that of its end
afterwards. Likewise the margin calls inside a step see its payments at their mean time, the jump. Both means are
weighted by rough sizes. A poor weight costs accuracy only where one step holds several large events.

Those margin calls also need to know whether the set's value moves like an option's, which cannot cross 0. Its convexity
is the share of its remaining risk that is in bought options, less the share in sold ones.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xva_cluster._xva.arrays import Floats, Integers, Mask, sums_by
from xva_cluster._xva.kernels.tables import ValueTables
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.simulation.bridge import SAME_TIME
from xva_cluster._xva.trades.book import Book
from xva_cluster._xva.trades.clock import DAYS_A_YEAR
from xva_cluster._xva.trades.contracts import CASH, EQUITY, FX, RATES, Contracts
from xva_cluster._xva.trades.flows import Flows
from xva_cluster._xva.valuation.table_builder import TableBuilder
from xva_cluster._xva.valuation.terms import Terms, Weights

TYPICAL_VOLATILITY = np.zeros(3)
TYPICAL_VOLATILITY[[RATES, FX, EQUITY]] = 0.01, 0.1, 0.25
_EXERCISED = 0.5  # the share of an option's underlying that counts
_LEAST_RISK = 1e-6  # of a payment, so that it decides the switch where nothing else happens
_QUARTILES = (np.arange(4) + 0.5) / 4
_COMPOUNDING_POINTS = 8
_SCHEDULE_TERMS = (2.0, 5.0)  # years left at which the schedule's share for rates falls


class Events(NamedTuple):
    """Sizes are signed and in the event's currency, so that those of one day and currency offset each other."""

    trade: Integers
    currency: Integers
    time: Floats
    size: Floats


class _Netted(NamedTuple):
    """Sizes are positive and in base currency."""

    column: Integers
    time: Floats
    size: Floats


def timing_tables(market: Market, book: Book, times: Floats) -> dict[str, ValueTables]:
    """`switches`, `jumps` and `convexities`, as tables of constants: at each date, the next step's, by margined set."""
    sets = sorted(book.csas)
    csas = [book.csas[position] for position in sets]
    contracts = book.contracts
    periods = np.array([csa.margin_period for csa in csas])
    has_margin = np.array([csa.initial_margin is not None for csa in csas])
    on_schedule = np.array([bool(csa.initial_margin and csa.initial_margin.method == "schedule") for csa in csas])
    has_minimum = np.array([max(csa.mta_receive, csa.mta_pay) > 0 for csa in csas])
    # An option that is paid inside the margin period has no move at all, but its initial margin lasts to the end.
    ends_early = np.array([not csa.flows_unpaid for csa in csas]) & ~has_margin

    def netted(parts: Iterator[Events], is_wanted: Mask) -> _Netted:
        column_of_set = np.full(len(book.parties.netting_sets), -1)
        column_of_set[sets] = np.where(is_wanted, np.arange(len(sets)), -1)
        return _netted(market, parts if is_wanted.any() else iter(()), column_of_set[book.set_of_trade])

    every = np.ones(len(sets), dtype=bool)
    fixings = netted(_rate_fixings(contracts), every)
    expiries = netted(option_expiries(contracts, market), every)
    changes = [netted(_deliveries(contracts, market), has_margin), netted(_schedule_changes(contracts), on_schedule)]
    for part in _QUARTILES:
        # A fixing takes its share of the move away evenly over the margin period before it. For an expiry, the size
        # of the move falls as the square root of the time left.
        lead = np.where(ends_early, 1.0, part**2) * periods
        changes.append(_Netted(fixings.column, fixings.time - part * periods[fixings.column], fixings.size / 4))
        changes.append(_Netted(expiries.column, expiries.time - lead[expiries.column], expiries.size / 4))
    payments = [netted(_payments(contracts, market), has_minimum), netted(_floating_risks(contracts), has_minimum)]

    optional = np.append(contracts.options.trade, contracts.exchanges.trade[contracts.exchanges.optional])
    is_curved = has_minimum & np.isin(sets, book.set_of_trade[np.append(optional, contracts.baskets.trade)])
    bought, sold = (netted(_option_risks(contracts, market, sign), is_curved) for sign in (1, -1))
    risks = [netted(events, is_curved) for events in (_rate_fixings(contracts), _deliveries(contracts, market))]
    risks.append(netted(option_expiries(contracts, market), is_curved))
    bought_left, sold_left, total = (_remaining(parts, times, len(sets)) for parts in ([bought], [sold], risks))
    return {
        "switches": _constants(_mean_shares(changes, times, len(sets))),
        "jumps": _constants(_mean_shares([*payments, expiries], times, len(sets))),
        "convexities": _constants((bought_left - sold_left) / np.maximum(total, bought_left + sold_left).clip(1e-30)),
    }


def constants_of(tables: ValueTables, dates: int) -> Floats:
    """[step, column] from one of the `timing_tables`."""
    values = np.zeros(len(tables.weight_starts) - 1)
    values[np.diff(tables.weight_starts) > 0] = tables.weights
    return values.reshape(dates, -1)[:-1]


def _rate_fixings(contracts: Contracts) -> Iterator[Events]:
    """The rate risk that each floating coupon loses when it fixes. A compounded one loses it little by little."""
    options = contracts.options
    underlyings = contracts.underlyings[contracts.underlyings.floating & ~options.cash[contracts.underlyings.trade]]
    floating = contracts.flows[contracts.flows.floating]
    shares = _EXERCISED * options.sign[underlyings.trade]
    for flows, trade, share in (
        (floating, floating.trade, 1.0),
        (underlyings, options.trade[underlyings.trade], shares),
    ):
        size = rate_risk(flows) * share
        term = ~flows.compounded
        yield Events(trade[term], flows.currency[term], flows.fixing[term], size[term])
        compounded = np.flatnonzero(flows.compounded)
        start = flows.start[compounded]
        for point in (np.arange(_COMPOUNDING_POINTS) + 0.5) / _COMPOUNDING_POINTS:
            time = start + point * (flows.end[compounded] - start)
            yield Events(trade[compounded], flows.currency[compounded], time, size[compounded] / _COMPOUNDING_POINTS)


def option_expiries(contracts: Contracts, market: Market) -> Iterator[Events]:
    """The risk that ends with each option that is settled at its expiry."""
    options = contracts.options
    flows = contracts.underlyings[contracts.underlyings.floating & options.cash[contracts.underlyings.trade]]
    option = flows.trade
    size = _EXERCISED * options.sign[option] * rate_risk(flows)
    yield Events(options.trade[option], flows.currency, options.expiry[option], size)
    exchanges = exchange_risks(contracts, market, contracts.exchanges.optional)
    yield exchanges._replace(size=_EXERCISED * exchanges.size)
    baskets = contracts.baskets
    size = _EXERCISED * TYPICAL_VOLATILITY[EQUITY] * baskets.quantity * baskets.strike
    yield Events(baskets.trade, baskets.currency, baskets.expiry, size)


def _option_risks(contracts: Contracts, market: Market, sign: int) -> Iterator[Events]:
    """The risk of the options that we bought (1) or sold (-1), at their expiries."""
    options = contracts.options
    flows = contracts.underlyings[contracts.underlyings.floating & (options.sign == sign)[contracts.underlyings.trade]]
    size = _EXERCISED * np.abs(rate_risk(flows))
    yield Events(options.trade[flows.trade], flows.currency, options.expiry[flows.trade], size)
    for events in option_expiries(replace(contracts, underlyings=Flows.none()), market):
        yield events._replace(size=np.maximum(sign * events.size, 0))


def rate_risk(flows: Flows) -> Floats:
    """How far each floating flow typically moves in a year."""
    return TYPICAL_VOLATILITY[RATES] * flows.amount * (flows.end - flows.start)


def exchange_risks(contracts: Contracts, market: Market, chosen: Mask) -> Events:
    """Likewise for the chosen exchanges of two assets, at their expiries."""
    exchanges = contracts.exchanges[chosen]
    prices = np.array([*(market.equities[name].spot for name in market.equity_names), 1.0])
    volatility = TYPICAL_VOLATILITY[np.where(exchanges.equity == CASH, FX, EQUITY)]
    size = exchanges.sign * exchanges.got_amount * prices[exchanges.got_equity] * volatility
    return Events(exchanges.trade, exchanges.got_currency, exchanges.expiry, size)


def expected_flows(contracts: Contracts, market: Market) -> Events:
    """The cash flows at today's forward rates."""
    flows = contracts.flows
    size = flows.amount.copy()
    for row, currency in enumerate(market.currencies):
        chosen = np.flatnonzero(flows.floating & (flows.currency == row))
        curve = market.rates[currency].curve
        size[chosen] *= np.exp(curve.integral(flows.end[chosen]) - curve.integral(flows.start[chosen]))
    return Events(flows.trade, flows.currency, flows.payment, size)


def _payments(contracts: Contracts, market: Market) -> Iterator[Events]:
    """The expected amounts of cash flows, and the likely ones of equity forwards."""
    yield expected_flows(contracts, market)
    yield exchange_risks(contracts, market, ~contracts.exchanges.optional)


def _floating_risks(contracts: Contracts) -> Iterator[Events]:
    """How far floating payments are likely to be from their expected amounts."""
    flows = contracts.flows[contracts.flows.floating]
    yield Events(flows.trade, flows.currency, flows.payment, rate_risk(flows))
    options = contracts.options
    flows = contracts.underlyings[contracts.underlyings.floating & ~options.cash[contracts.underlyings.trade]]
    size = _EXERCISED * options.sign[flows.trade] * rate_risk(flows)
    yield Events(options.trade[flows.trade], flows.currency, flows.payment, size)


def _deliveries(contracts: Contracts, market: Market) -> Iterator[Events]:
    """The FX and equity risk that ends with each payment. The moves allow for it, but initial margin does not."""
    flows = expected_flows(contracts, market)
    yield flows._replace(size=flows.size * np.where(flows.currency > 0, TYPICAL_VOLATILITY[FX], _LEAST_RISK))
    yield exchange_risks(contracts, market, ~contracts.exchanges.optional)


def _schedule_changes(contracts: Contracts) -> Iterator[Events]:
    """The schedule's margin follows the notionals and the time that they have left."""
    notionals = contracts.notionals
    size = notionals.amount * TYPICAL_VOLATILITY[notionals.asset_class]
    yield Events(notionals.trade, notionals.currency, notionals.until, size)
    yield Events(notionals.trade, notionals.currency, np.maximum(notionals.since, 0), -size)
    maturities = np.zeros(notionals.trade.max(initial=0) + 1)
    np.maximum.at(maturities, notionals.trade, notionals.until)
    for term in _SCHEDULE_TERMS:
        time = maturities[notionals.trade] - term
        falls = (notionals.asset_class == RATES) & (notionals.since < time) & (time <= notionals.until)
        yield Events(notionals.trade, notionals.currency, np.maximum(time, 0), size * falls)


def _netted(market: Market, parts: Iterator[Events], column_of_trade: Integers) -> _Netted:
    """By column, currency and day. Trades whose column is -1 are left out."""
    none = Events(*np.zeros((2, 0), dtype=np.int64), *np.zeros((2, 0)))
    trade, currency, time, size = map(np.concatenate, zip(none, *parts, strict=True))
    kept = np.flatnonzero((column_of_trade[trade] >= 0) & (time > 0))
    time = time[kept]
    currencies = len(market.currencies)
    row = np.ceil(time * DAYS_A_YEAR - 1e-6).astype(np.int64) * currencies + currency[kept]
    shape = row.max(initial=0) + 1, max(column_of_trade.max(), 0) + 1
    # The imaginary part sums the times, weighted like the sizes, as a job without dates has them between days.
    entries = size[kept] * (1 + 1j * time), (row, column_of_trade[trade[kept]])
    summed = sparse.csr_array(entries, shape).tocoo()
    day, currency = np.divmod(summed.row, currencies)
    net = summed.data.real
    mean_time = (summed.data.imag / np.where(net == 0, 1, net)).clip((day - 1) / DAYS_A_YEAR, day / DAYS_A_YEAR)
    spots = np.array([market.spot(name) for name in market.currencies])
    return _Netted(summed.col.astype(np.int64), mean_time, np.abs(net) * spots[currency])


def _mean_shares(parts: list[_Netted], times: Floats, columns: int) -> Floats:
    """[date, column]: the mean time of these events, as a share of the next step; a half where it has none."""
    total, weighted = np.zeros((2, (len(times) + 1) * columns))
    lengths = np.concatenate([[1.0], np.diff(times), [1.0]])
    for column, time, size in parts:
        date = np.searchsorted(times, time - SAME_TIME)  # 0 before the grid, and len(times) after it
        cell = date * columns + column
        total += sums_by(cell, size, len(total))
        weighted += sums_by(cell, size * (time - times[date - 1]) / lengths[date], len(total))
    return np.divide(weighted, total, out=np.full_like(total, 0.5), where=total > 0).reshape(-1, columns)[1:]


def _remaining(parts: list[_Netted], times: Floats, columns: int) -> Floats:
    """[date, column]: the total size of the events after each date."""
    by_step = np.zeros((len(times) + 1) * columns)
    for column, time, size in parts:
        by_step += sums_by(np.searchsorted(times, time - SAME_TIME) * columns + column, size, len(by_step))
    return by_step.reshape(-1, columns)[:0:-1].cumsum(axis=0)[::-1]


def _constants(values: Floats) -> ValueTables:
    builder = TableBuilder(values.shape[1], np.zeros(0, dtype=np.int64))
    for row in values:
        builder.add(Terms(0, Weights.of_dense(row[:, None])), 0)
        builder.end_date()
    return builder.tables()
