"""The values of a book's contracts: today in float64, and at every date as tables for the value kernel.

A column is one output of the kernel, usually a netting set or a trade. Its value in base currency is the sum of the
terms of its `Holdings`, each of which is one kind of contract:

    value[column] = sum over holdings and their terms of FX * weight[column, term] * term(state).

Swaps and all other cash flows are held as one `NettedFlows` (netting.py) for each currency. Start reading at
`HeldBook._tables`, which hands each date's terms to a `TableBuilder` (table_builder.py).
"""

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
    """The settings with which a book is valued along paths."""

    include_on_date: bool = False  # whether a flow paid on a date counts in that date's value
    tolerance: float = 1e-4  # of the interpolation; see `ChebyshevGrid.covering`
    reach: float = 0.0  # also cover rate factors this large, for states that no simulation produced
    is_accurate: bool = False  # whether each step is valued at a sampled time too


@dataclass(frozen=True)
class Selection:
    """Some trades to be valued on each date, or a margin period after it."""

    column_of_trade: Integers  # each trade's output column, or -1 to leave it out
    margin_period: float = 0.0
    unpaid: bool = False  # flows due in the margin period are still owed, at face value
    from_today: bool = False  # otherwise date 0 has no margin period


def present_values(market: Market, contracts: Contracts, trades: int, include_on_date: bool) -> Floats:
    """Return each trade's value today in base currency, leaving out any option whose value is fitted.

    Today x = 0, so a flow is worth the spot FX rate times amount * exp(A), with A from `unit_value`.
    """
    layout = Layout.of(market)
    context = ValuationContext(market, np.array([0.0, 1.0]), layout, 0, include_on_date)
    values = np.zeros(trades)
    flows = contracts.flows
    live = context.outstanding(contracts.flows.payment)
    for row, currency in enumerate(market.currencies):
        in_currency = flows[live & (flows.currency == row)]
        level, _ = unit_value(market.rates[currency], 0.0, in_currency)
        values += np.bincount(
            in_currency.trade, market.spot(currency) * in_currency.amount * np.exp(level), minlength=trades
        )
    for holdings in _option_holdings(market, contracts, np.arange(trades), Valuation()):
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
    """Return the tables that value each column at every date. Initial margin uses this shortcut to a `HeldBook`."""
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
        self._held = [
            (selection, _holdings(market, contracts, selection, self._count, valuation)) for selection in selections
        ]
        self._periods = sorted({0.0, *(selection.margin_period for selection in selections)})

    def values(self) -> ValueTables:
        """Return the tables of each column's value at every date."""
        return self._tables(self._context)

    def due(self, is_start: bool) -> ValueTables:
        """Return the tables of each step's payments, split at its sampled time (see step_ends.py).

        With `is_start`, a date has the value of what is paid by the next step's sampled time. Otherwise it has the
        value of what has been paid since the last step's.
        """

        def step_end(selection: Selection, date: int) -> StepEnd | None:
            context = self._context(selection, date)
            has_branch = context.margin_period == selection.margin_period
            return self._step_end(context, is_start) if has_branch else None

        return self._tables(step_end)

    def spikes(self, is_start: bool) -> ValueTables:
        """Return the tables of what is paid in the margin period after a sampled time.

        With `is_start`, a date values that for the next step, and otherwise for the last.
        """

        def step_end(selection: Selection, date: int) -> StepEnd | None:
            has_spikes = selection.margin_period > 0 and not selection.unpaid
            context = replace(self._today, date=date)
            return self._step_end(context, is_start, selection.margin_period) if has_spikes else None

        return self._tables(step_end)

    def _context(self, selection: Selection, date: int) -> ValuationContext:
        """Return a selection's context at a date. Unless it is `from_today`, its close-out today is today's value."""
        period = selection.margin_period if date or selection.from_today else 0.0
        return replace(self._today, date=date, margin_period=period, unpaid=selection.unpaid)

    @staticmethod
    def _step_end(context: ValuationContext, is_start: bool, spike: float = 0.0) -> StepEnd | None:
        """Return the step that starts, or ends, at the context's date, or None if the grid has no such step."""
        start = context.date if is_start else context.date - 1
        return StepEnd(replace(context, date=start), is_start, spike) if 0 <= start < len(context.times) - 1 else None

    def _tables(self, seen_from: Callable[[Selection, int], ValuationContext | StepEnd | None]) -> ValueTables:
        """Return the tables of the terms that each selection has at each date, from where `seen_from` values it."""
        layout = self._today.layout
        foreign = np.arange(layout.log_fx.start, layout.log_fx.stop)
        # Each margin period has FX rates of its own, on its branch of the state.
        fx_rows = np.concatenate([layout.branch(period) + foreign for period in self._periods])
        builder = TableBuilder(self._count, fx_rows)
        for date in range(len(self._today.times)):
            for selection, holdings in self._held:
                if (seen := seen_from(selection, date)) is None:
                    continue
                if isinstance(seen, StepEnd):
                    period = seen.start.margin_period
                    term_groups = (holding.due_terms(seen) for holding in holdings)
                else:
                    period = seen.margin_period
                    term_groups = (holding.terms(seen) for holding in holdings)
                for terms in chain.from_iterable(term_groups):
                    fx_row = terms.currency + self._periods.index(period) * len(foreign) if terms.currency else 0
                    builder.add(terms, fx_row)
            builder.end_date()
        return builder.tables()


def tenor_tables(
    market: Market, contracts: Contracts, columns: Integers, times: Floats, layout: Layout, valuation: Valuation
) -> ValueTables:
    """Return the tables of the change in base currency for +1 bp, by the trades' column, currency and tenor."""
    count = 1 + columns.max()
    currencies = len(market.currencies)
    holdings = _holdings(market, contracts, Selection(columns), count, valuation)
    builder = TableBuilder(count * currencies * len(TENORS), np.arange(layout.log_fx.start, layout.log_fx.stop))
    for date in range(len(times)):
        context = ValuationContext(market, times, layout, date, valuation.include_on_date, by_tenor=True)
        for terms in (terms for holding in holdings for terms in holding.terms(context)):
            for split in by_tenor(terms, currencies):
                builder.add(split, split.currency)
        builder.end_date()
    return builder.tables()


def unexercised_tables(
    market: Market, contracts: Contracts, columns: Integers, contexts: Sequence[ValuationContext]
) -> ValueTables:
    """Return tables that count, by the trades' column, the Bermudans that are between their dates and alive."""
    held = _bermudans(market, contracts, columns, Valuation())
    builder = TableBuilder(1 + columns.max(), columns[:0])
    for context in contexts:
        for terms in (terms for bermudans in held for terms in bermudans.unexercised(context)):
            builder.add(terms, 0)
        builder.end_date()
    return builder.tables()


def _bermudans(market: Market, contracts: Contracts, columns: Integers, valuation: Valuation) -> list[HeldBermudans]:
    batches = rights_of(market, contracts, contracts.bermudans[columns[contracts.bermudans] >= 0])
    return [HeldBermudans.of(rights, columns, valuation.tolerance, valuation.reach) for rights in batches]


def _holdings(
    market: Market, contracts: Contracts, selection: Selection, count: int, valuation: Valuation
) -> list[Holdings]:
    """Return the selected trades as holdings: the netted flows of each currency, and then the options."""
    flows = contracts.flows
    columns = selection.column_of_trade
    held = []
    selected = columns[flows.trade] >= 0
    for row, currency in enumerate(market.currencies):
        in_currency = flows[(flows.currency == row) & selected]
        if len(in_currency):
            model = market.rates[currency]
            flow_columns = columns[in_currency.trade]
            held.append(
                NettedFlows.of(row, model, in_currency, flow_columns, count, valuation.tolerance, valuation.reach)
            )
    return [*held, *_option_holdings(market, contracts, columns, valuation)]


def _option_holdings(market: Market, contracts: Contracts, columns: Integers, valuation: Valuation) -> list[Holdings]:
    """Return the holdings of options and equity forwards, leaving out any whose value is fitted."""
    held: list[Holdings] = [*_bermudans(market, contracts, columns, valuation)]
    columns = columns.copy()
    columns[contracts.bermudans] = -1  # so that their exercise dates are not valued again as European options
    exchange_options = contracts.exchange_options[columns[contracts.exchange_options.trade] >= 0]
    held.append(HeldExchangeOptions(exchange_options, columns[exchange_options.trade]))
    if len(baskets := contracts.baskets[(columns[contracts.baskets.trade] >= 0) & ~contracts.baskets.is_fitted]):
        held.append(HeldBaskets(baskets, columns[baskets.trade]))
    for row, currency in enumerate(market.currencies):
        chosen = (contracts.options.currency == row) & (columns[contracts.options.trade] >= 0)
        if chosen.any():
            in_currency = contracts.with_options(chosen)
            model = market.rates[currency]
            held.append(
                HeldOptions.of(
                    row, model, in_currency.options, in_currency.underlyings, columns[in_currency.options.trade]
                )
            )
    return held
