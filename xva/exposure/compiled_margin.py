"""Initial margin compiled: the law of the market over a margin period, and the tables that each method reads.

One of those tables is the gross margin of the BCBS-IOSCO schedule, which is a share of each trade's notional. See
"Initial margin" in docs/methods/adjustments.md.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..arrays import Floats, Integers, Mask
from ..dates.clock import SAME_TIME
from ..kernels.tables import StepTables, ValueTables
from ..models.market import Market
from ..pricing.book import Selection, Valuation, tenor_tables, unexercised_tables, value_tables
from ..pricing.context import ValuationContext
from ..pricing.table_builder import TableBuilder
from ..pricing.terms import Terms, Weights
from ..simulation.bridge import bridge_name
from ..simulation.counters import factor_ids
from ..simulation.layout import Layout
from ..simulation.transition import step_tables
from ..trades.book import Book, BookSummary
from ..trades.contracts import Notionals
from ..trades.csa import InitialMargin, MethodName
from .margin_settings import SCHEDULE_BANDS, MarginSettings

# The schedule's shares of the notional: a row each for rates, FX and equity, and a column for each band of years left.
_SHARES = np.array([[0.01, 0.02, 0.04], [0.06, 0.06, 0.06], [0.15, 0.15, 0.15]])


@dataclass(frozen=True)
class CompiledMargin:
    """The netting sets that have initial margin, and the market's law in a small state that leaves out credit."""

    sets: Integers
    terms: tuple[InitialMargin, ...]
    settings: MarginSettings
    layout: Layout
    steps: StepTables
    # Every branch's rows are carry[date] @ (the date's Gaussian rows) + drift[date] + noise[date] @ (normals).
    carry: Floats
    drift: Floats
    noise: Floats
    noise_ids: np.ndarray
    set_of_scheduled: Integers  # for each trade that the schedule values, its place in `sets`

    @classmethod
    def of(
        cls, market: Market, book: BookSummary, times: Floats, layout: Layout, settings: MarginSettings
    ) -> Self | None:
        """Compile the book's initial margin, or return None if no netting set has any."""
        sets, terms = _margined(book)
        if not terms:
            return None
        layout = replace(layout, intensities=())
        bridges = len(market.rate_factors)
        model = market.model
        mixing = model.bridge_mixing(market.rate_factors)
        carries = []
        drifts = []
        noises = []
        for period in layout.margin_periods:
            branch = model.transition(times, times + period)
            carries.append(np.pad(branch.carry, ((0, 0), (0, bridges), (0, 0))))
            drifts.append(np.pad(branch.drift, ((0, 0), (0, bridges))))
            noises.append(np.pad(branch.noise, ((0, 0), (0, bridges), (0, bridges))))
            noises[-1][:, -bridges:, -bridges:] = mixing
        ids = factor_ids([*model.rows, *map(bridge_name, market.rate_factors)])
        scheduled = np.sort(book.set_of_trade[np.isin(book.set_of_trade, sets[_uses("schedule", terms, settings)])])
        return cls(
            sets,
            terms,
            settings,
            layout,
            steps=step_tables(market, times, layout),
            carry=np.hstack(carries),
            drift=np.hstack(drifts),
            noise=np.hstack(noises),
            noise_ids=ids,
            set_of_scheduled=np.searchsorted(sets, scheduled),
        )

    @property
    def methods(self) -> tuple[MethodName, ...]:
        """The methods that run: those of the sets' CSAs, and those that are compared with them."""
        return tuple(dict.fromkeys([*(margin.method for margin in self.terms), *self.settings.compared]))

    def served_by(self, method: MethodName) -> Integers:
        """Return the positions in `sets` for which a method runs, either as the CSA's method or for comparison."""
        return np.flatnonzero(_uses(method, self.terms, self.settings))

    def tables(self, market: Market, book: Book, times: Floats, valuation: Valuation) -> dict[str, ValueTables]:
        """Return the tables that the margin methods read, for one shard.

        Every method has `margin_value`, each set's value, and `margin_end`, its value after the margin period with the
        flows paid in it. SIMM adds `margin_tenors`, the rate deltas by set, currency and tenor.

        The schedule adds `margin_gross`, each set's gross margin without delivered swaps, and three tables by trade:
        `margin_trades` is the value, `margin_delivered` the gross margin of the swap that an expired swaption may have
        delivered, and `margin_unexercised` the number of Bermudans that are between their dates and still alive.
        """
        sets, terms = _margined(book)
        if not terms:
            return {}

        def columns(chosen: Integers) -> Integers:
            """Return the position of each trade's netting set among the chosen sets, or -1."""
            return np.where(np.isin(book.set_of_trade, chosen), np.searchsorted(chosen, book.set_of_trade), -1)

        values = partial(value_tables, market, book.contracts, times=times, layout=self.layout, valuation=valuation)
        periods = np.array([book.csas[k].margin_period for k in sets.tolist()])
        column = columns(sets)
        ends = [
            Selection(np.where(periods[column] == period, column, -1), period, unpaid=True, from_today=True)
            for period in np.unique(periods).tolist()
        ]
        tables = {"margin_value": values([Selection(column)]), "margin_end": values(ends)}
        simm_sets = sets[_uses("simm", terms, self.settings)]
        if len(simm_sets):
            tables["margin_tenors"] = tenor_tables(
                market, book.contracts, columns(simm_sets), times, self.layout, valuation
            )
        schedule_sets = sets[_uses("schedule", terms, self.settings)]
        if len(schedule_sets):
            trades = np.flatnonzero(columns(schedule_sets) >= 0)
            # Each of these trades has a column, and the columns are ordered by netting set.
            trade_columns = np.full(len(column), -1)
            trade_columns[trades[np.argsort(book.set_of_trade[trades], kind="stable")]] = np.arange(len(trades))
            contexts = [
                ValuationContext(market, times, self.layout, k, valuation.include_on_date) for k in range(len(times))
            ]
            tables["margin_trades"] = values([Selection(trade_columns)])
            tables["margin_gross"] = self._gross(book, columns(schedule_sets), contexts, delivered=False)
            tables["margin_delivered"] = self._gross(book, trade_columns, contexts, delivered=True)
            tables["margin_unexercised"] = unexercised_tables(market, book.contracts, trade_columns, contexts)
        return tables

    def _gross(self, book: Book, columns: Integers, contexts: list[ValuationContext], delivered: bool) -> ValueTables:
        builder = TableBuilder(1 + columns.max(), np.arange(self.layout.log_fx.start, self.layout.log_fx.stop))
        ends = book.contracts.last_payments(len(columns))
        for context in contexts:
            for terms in gross_margin(book.contracts.notionals, ends, columns, context, delivered):
                builder.add(terms, terms.currency)
            builder.end_date()
        return builder.tables()


def _margined(book: Book | BookSummary) -> tuple[Integers, tuple[InitialMargin, ...]]:
    """Return the netting sets that have initial margin, and the terms of each."""
    terms = {k: csa.initial_margin for k, csa in sorted(book.csas.items()) if csa.initial_margin}
    return np.array(list(terms), dtype=np.int64), tuple(terms.values())


def _uses(method: MethodName, terms: tuple[InitialMargin, ...], settings: MarginSettings) -> Mask:
    """Return a mask of the netting sets for which a method runs."""
    return np.array([margin.method == method or method in settings.compared for margin in terms])


def gross_margin(
    notionals: Notionals, last_payments: Floats, columns: Integers, context: ValuationContext, delivered: bool
) -> Iterator[Terms]:
    """Yield the schedule's gross margin at one date, as constant terms in each currency.

    `last_payments` and `columns` are by trade, and a column of -1 leaves the trade out. With `delivered`, only the
    swaps that expired swaptions may have delivered are counted; without it, all the rest are.
    """
    maturities = np.zeros(len(columns))
    np.maximum.at(maturities, notionals.trade, notionals.until)
    is_current = context.outstanding(notionals.until) & ~context.outstanding(notionals.since)
    is_current &= (notionals.exercise < context.time + SAME_TIME) == delivered
    is_current &= context.outstanding(last_payments)[notionals.trade]
    current = notionals[is_current & (columns[notionals.trade] >= 0)]
    band = np.searchsorted(SCHEDULE_BANDS, maturities[current.trade] - context.time - SAME_TIME)
    amounts = current.amount * _SHARES[current.asset_class, band]
    for currency in np.unique(current.currency).tolist():
        in_currency = current.currency == currency
        weights = Weights(
            columns[current.trade[in_currency]], np.zeros(in_currency.sum(), dtype=np.int64), amounts[in_currency]
        )
        yield Terms(currency, weights)
