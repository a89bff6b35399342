"""Values a book's contracts: today in float64, and at every date as tables for the kernel."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from ..arrays import Floats, Integers
from ..kernels.tables import ValueTables
from ..models.market import Market
from ..simulation.layout import Layout
from ..trades.contracts import Contracts
from .baskets import HeldBaskets
from .bermudans.along_paths import HeldBermudans
from .bermudans.rights import rights_of
from .context import ValuationContext
from .exchange_options import HeldExchangeOptions
from .flow_values import unit_value
from .netting import NettedFlows
from .rate_options import HeldOptions
from .step_ends import Holdings, StepEnd
from .table_builder import TableBuilder
from .tenors import TENORS, by_tenor


@dataclass(frozen=True)
class Valuation:
    include_on_date: bool = False  # whether a flow paid on a date counts in that date's value
    tolerance: float = 1e-4  # see Ladder.covering
    reach: float = 0.0  # also cover rate factors this large, for states that no simulation produced
    is_accurate: bool = False  # whether each step is valued at a sampled time too


@dataclass(frozen=True)
class Selection:
    """Trades valued on each date, or a margin period after it, and the output column of each; -1 leaves one out."""

    column_of_trade: Integers
    margin_period: float = 0.0
    unpaid: bool = False
    from_today: bool = False  # otherwise date 0 has no margin period


def present_values(market: Market, contracts: Contracts, trades: int, include_on_date: bool) -> Floats:
    """Each trade's value today, in base currency, without any option whose value is fitted."""
    layout = Layout.of(market)
    context = ValuationContext(market, np.array([0.0, 1.0]), layout, 0, include_on_date)
    values = np.zeros(trades)
    flows = contracts.flows
    live = context.outstanding(contracts.flows.payment)
    for row, currency in enumerate(market.currencies):
        own = flows[live & (flows.currency == row)]
        level, _ = unit_value(market.rates[currency], 0.0, own)
        values += np.bincount(own.trade, market.spot(currency) * own.amount * np.exp(level), minlength=trades)
    for holdings in _nonlinear(market, contracts, np.arange(trades), Valuation()):
        for terms in holdings.terms(context):
            values += market.spot(market.currencies[terms.currency]) * terms.at(market.model.initial_state(), trades)
    return values


def value_tables(
    market: Market,
    contracts: Contracts,
    selections: Sequence[Selection],
    times: Floats,
    layout: Layout,
    valuation: Valuation,
) -> ValueTables:
    """Tables that value each column at every date."""
    return HeldBook(market, contracts, selections, times, layout, valuation).values()


class HeldBook:
    """Some selections of a book's trades, netted once for all the tables that value them."""

    def __init__(
        self,
        market: Market,
        contracts: Contracts,
        selections: Sequence[Selection],
        times: Floats,
        layout: Layout,
        valuation: Valuation,
    ) -> None:
        self._today = ValuationContext(market, times, layout, 0, valuation.include_on_date)
        self._count = 1 + max(selection.column_of_trade.max() for selection in selections)
        self._held = [(chosen, _holdings(market, contracts, chosen, self._count, valuation)) for chosen in selections]
        self._periods = sorted({0.0, *(selection.margin_period for selection in selections)})

    def values(self) -> ValueTables:
        """Each column's value at every date."""
        return self._tables(self._context)

    def due(self, is_start: bool) -> ValueTables:
        """At each date, what is paid by the next step's sampled time, or has been paid since the last step's."""

        def step_end(selection: Selection, date: int) -> StepEnd | None:
            context = self._context(selection, date)
            has_branch = context.margin_period == selection.margin_period
            return self._step_end(context, is_start) if has_branch else None

        return self._tables(step_end)

    def spikes(self, is_start: bool) -> ValueTables:
        """At each date, what is paid in the margin period after the sampled time of the next step, or of the last."""

        def step_end(selection: Selection, date: int) -> StepEnd | None:
            has_spikes = selection.margin_period > 0 and not selection.unpaid
            context = replace(self._today, date=date)
            return self._step_end(context, is_start, selection.margin_period) if has_spikes else None

        return self._tables(step_end)

    def _context(self, selection: Selection, date: int) -> ValuationContext:
        """Today has no branch, so a close-out is today's value there."""
        period = selection.margin_period if date or selection.from_today else 0.0
        return replace(self._today, date=date, margin_period=period, unpaid=selection.unpaid)

    @staticmethod
    def _step_end(context: ValuationContext, is_start: bool, spike: float = 0.0) -> StepEnd | None:
        start = context.date if is_start else context.date - 1
        return StepEnd(replace(context, date=start), is_start, spike) if 0 <= start < len(context.times) - 1 else None

    def _tables(self, seen_from: Callable[[Selection, int], ValuationContext | StepEnd | None]) -> ValueTables:
        layout = self._today.layout
        foreign = np.arange(layout.log_fx.start, layout.log_fx.stop)
        builder = TableBuilder(self._count, np.concatenate([layout.branch(each) + foreign for each in self._periods]))
        for date in range(len(self._today.times)):
            for selection, holdings in self._held:
                if (seen := seen_from(selection, date)) is None:
                    continue
                if isinstance(seen, StepEnd):
                    period = seen.start.margin_period
                    parts = (held.due_terms(seen) for held in holdings)
                else:
                    period = seen.margin_period
                    parts = (held.terms(seen) for held in holdings)
                for terms in chain.from_iterable(parts):
                    fx_row = terms.currency + self._periods.index(period) * len(foreign) if terms.currency else 0
                    builder.add(terms, fx_row)
            builder.end_date()
        return builder.tables()


def tenor_tables(
    market: Market, contracts: Contracts, columns: Integers, times: Floats, layout: Layout, valuation: Valuation
) -> ValueTables:
    """The change in base currency for +1 bp, by the trades' column, then currency, then tenor."""
    count = 1 + columns.max()
    currencies = len(market.currencies)
    holdings = _holdings(market, contracts, Selection(columns), count, valuation)
    builder = TableBuilder(count * currencies * len(TENORS), np.arange(layout.log_fx.start, layout.log_fx.stop))
    for date in range(len(times)):
        context = ValuationContext(market, times, layout, date, valuation.include_on_date, by_tenor=True)
        for terms in (terms for own in holdings for terms in own.terms(context)):
            for split in by_tenor(terms, currencies):
                builder.add(split, split.currency)
        builder.end_date()
    return builder.tables()


def unexercised_tables(
    market: Market, contracts: Contracts, columns: Integers, contexts: Sequence[ValuationContext]
) -> ValueTables:
    """By the trades' column, how many Bermudans are between their dates and still alive."""
    held = _bermudans(market, contracts, columns, Valuation())
    builder = TableBuilder(1 + columns.max(), columns[:0])
    for context in contexts:
        for terms in (terms for own in held for terms in own.unexercised(context)):
            builder.add(terms, 0)
        builder.end_date()
    return builder.tables()


def _bermudans(market: Market, contracts: Contracts, columns: Integers, valuation: Valuation) -> list[HeldBermudans]:
    early = rights_of(market, contracts, contracts.bermudans[columns[contracts.bermudans] >= 0])
    return [HeldBermudans.of(own, columns, valuation.tolerance, valuation.reach) for own in early]


def _holdings(
    market: Market, contracts: Contracts, selection: Selection, count: int, valuation: Valuation
) -> list[Holdings]:
    flows = contracts.flows
    columns = selection.column_of_trade
    held = []
    selected = columns[flows.trade] >= 0
    accuracy = (valuation.tolerance, valuation.reach)
    for row, currency in enumerate(market.currencies):
        if len(own := flows[(flows.currency == row) & selected]):
            held.append(NettedFlows.of(row, market.rates[currency], own, columns[own.trade], count, *accuracy))
    return [*held, *_nonlinear(market, contracts, columns, valuation)]


def _nonlinear(market: Market, contracts: Contracts, columns: Integers, valuation: Valuation) -> list[Holdings]:
    held: list[Holdings] = [*_bermudans(market, contracts, columns, valuation)]
    columns = columns.copy()
    columns[contracts.bermudans] = -1
    exchange_options = contracts.exchange_options[columns[contracts.exchange_options.trade] >= 0]
    held.append(HeldExchangeOptions(exchange_options, columns[exchange_options.trade]))
    if len(baskets := contracts.baskets[(columns[contracts.baskets.trade] >= 0) & ~contracts.baskets.is_fitted]):
        held.append(HeldBaskets(baskets, columns[baskets.trade]))
    for row, currency in enumerate(market.currencies):
        chosen = (contracts.options.currency == row) & (columns[contracts.options.trade] >= 0)
        if chosen.any():
            own = contracts.with_options(chosen)
            model = market.rates[currency]
            held.append(HeldOptions.of(row, model, own.options, own.underlyings, columns[own.options.trade]))
    return held
