"""Initial margin compiled: the law of the market over a margin period, and the tables that each method reads.

The gross initial margin of the BCBS-IOSCO schedule: a share of each trade's notional.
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
from .margin_settings import MarginSettings


@dataclass(frozen=True)
class CompiledMargin:
    """The netting sets that have initial margin. Their state leaves out credit, so it is small."""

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
        branches = np.hstack(carries), np.hstack(drifts), np.hstack(noises), ids
        steps = step_tables(market, times, layout)
        return cls(sets, terms, settings, layout, steps, *branches, np.searchsorted(sets, scheduled))

    @property
    def methods(self) -> tuple[MethodName, ...]:
        return tuple(dict.fromkeys([*(own.method for own in self.terms), *self.settings.compared]))

    def served_by(self, method: MethodName) -> Integers:
        """The places in `sets` for which the method runs, as their own or for comparison."""
        return np.flatnonzero(_uses(method, self.terms, self.settings))

    def tables(self, market: Market, book: Book, times: Floats, valuation: Valuation) -> dict[str, ValueTables]:
        """For a run of netting sets. `margin_end` is the value after the margin period, with the flows paid in it."""
        sets, terms = _margined(book)
        if not terms:
            return {}

        def columns(own: Integers) -> Integers:
            return np.where(np.isin(book.set_of_trade, own), np.searchsorted(own, book.set_of_trade), -1)

        values = partial(value_tables, market, book.contracts, times=times, layout=self.layout, valuation=valuation)
        periods = np.array([book.csas[k].margin_period for k in sets.tolist()])
        column = columns(sets)
        ends = [
            Selection(np.where(periods[column] == period, column, -1), period, unpaid=True, from_today=True)
            for period in np.unique(periods).tolist()
        ]
        tables = {"margin_value": values([Selection(column)]), "margin_end": values(ends)}
        if len(own := sets[_uses("simm", terms, self.settings)]):
            tables["margin_tenors"] = tenor_tables(market, book.contracts, columns(own), times, self.layout, valuation)
        if len(own := sets[_uses("schedule", terms, self.settings)]):
            trades = np.flatnonzero(columns(own) >= 0)
            by_set = np.full(len(column), -1)
            by_set[trades[np.argsort(book.set_of_trade[trades], kind="stable")]] = np.arange(len(trades))
            contexts = [
                ValuationContext(market, times, self.layout, k, valuation.include_on_date) for k in range(len(times))
            ]
            tables["margin_trades"] = values([Selection(by_set)])
            tables["margin_gross"] = self._gross(book, columns(own), contexts, delivered=False)
            tables["margin_delivered"] = self._gross(book, by_set, contexts, delivered=True)
            tables["margin_unexercised"] = unexercised_tables(market, book.contracts, by_set, contexts)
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
    found = {k: csa.initial_margin for k, csa in sorted(book.csas.items()) if csa.initial_margin}
    return np.array(list(found), dtype=np.int64), tuple(found.values())


def _uses(method: MethodName, terms: tuple[InitialMargin, ...], settings: MarginSettings) -> Mask:
    return np.array([own.method == method or method in settings.compared for own in terms])


_TERMS = (2.0, 5.0)  # years left
_SHARES = np.array([[0.01, 0.02, 0.04], [0.06, 0.06, 0.06], [0.15, 0.15, 0.15]])  # rates, FX and equity, by term


def gross_margin(
    notionals: Notionals, last_payments: Floats, columns: Integers, context: ValuationContext, delivered: bool
) -> Iterator[Terms]:
    """`last_payments` and `columns` are by trade; a column of -1 leaves the trade out.

    Either the swaps that expired swaptions may have `delivered`, or all the rest.
    """
    maturities = np.zeros(len(columns))
    np.maximum.at(maturities, notionals.trade, notionals.until)
    is_current = context.outstanding(notionals.until) & ~context.outstanding(notionals.since)
    is_current &= (notionals.exercise < context.time + SAME_TIME) == delivered
    own = notionals[is_current & context.outstanding(last_payments)[notionals.trade] & (columns[notionals.trade] >= 0)]
    term = np.searchsorted(_TERMS, maturities[own.trade] - context.time - SAME_TIME)
    amounts = own.amount * _SHARES[own.asset_class, term]
    for currency in np.unique(own.currency).tolist():
        held = own.currency == currency
        yield Terms(currency, Weights(columns[own.trade[held]], np.zeros(held.sum(), dtype=np.int64), amounts[held]))
