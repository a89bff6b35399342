"""Nets a book's cash flows into the few terms per date that the value kernel evaluates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from xva.arrays import Floats, Integers
from xva.kernels.tables import ValueTables
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME, LinearForms, rate_factor_at
from xva.simulation.layout import Layout
from xva.trades.book import Book
from xva.trades.flows import Flows
from xva.valuation.ladder import DEVIATIONS, Ladder
from xva.valuation.pricing import growth, outstanding, unit_value


@dataclass(frozen=True)
class Valuation:
    include_on_date: bool = False  # whether a flow paid on a date counts in that date's value
    tolerance: float = 1e-4  # see Ladder.covering


@dataclass(frozen=True)
class _Terms:
    """One currency at one date: value = FX (constant + weights @ expm1(forms))."""

    constant: Floats  # [set]
    forms: list[LinearForms]
    weights: sparse.csr_array  # [set, term]


@dataclass(frozen=True)
class _CurrencyFlows:
    """One currency's distinct unit flows, and how much of each every netting set holds."""

    currency: str
    flows: Flows
    amounts: sparse.csr_array  # [set, flow]


def value_tables(
    market: Market, book: Book, times: Floats, layout: Layout, valuation: Valuation, reach: float = 0.0
) -> ValueTables:
    """Tables that value every netting set at every date. They also hold for rate factors up to `reach`."""
    netted = [_net(book, row, currency) for row, currency in enumerate(market.currencies)]
    forms: list[LinearForms] = []
    term_currency, term_counts, weights = [], [], []
    for date in range(len(times)):
        terms = [_terms(market, held, times, date, layout, valuation, reach) for held in netted]
        constants = sparse.csr_array(np.stack([own.constant for own in terms], axis=1))
        weights.append(sparse.hstack([constants, *(own.weights for own in terms)], format="csr").sorted_indices())
        forms += [form for own in terms for form in own.forms]
        counts = [own.weights.shape[1] for own in terms]
        term_currency.append(np.repeat(np.arange(len(terms)), counts))
        term_counts.append(sum(counts))
    used = [form.coefficients != 0 for form in forms]
    return ValueTables.of(
        fx_rows=np.arange(layout.log_fx.start, layout.log_fx.stop),
        term_starts=_starts([np.array(term_counts)]),
        term_currency=np.concatenate(term_currency),
        term_offset=np.concatenate([form.offset for form in forms]),
        form_starts=_starts([mask.sum(axis=1) for mask in used]),
        cells=np.concatenate([form.cells[mask] for form, mask in zip(forms, used, strict=True)]),
        coefficients=np.concatenate([form.coefficients[mask] for form, mask in zip(forms, used, strict=True)]),
        weight_starts=_starts([np.diff(matrix.indptr) for matrix in weights]),
        columns=np.concatenate([matrix.indices for matrix in weights]),
        weights=np.concatenate([matrix.data for matrix in weights]),
    )


def _starts(counts: list[np.ndarray]) -> Integers:
    return np.cumsum(np.concatenate([[0], *counts]), dtype=np.int64)


def _net(book: Book, row: int, currency: str) -> _CurrencyFlows:
    flows = book.contracts.flows[book.contracts.flows.currency == row]
    keys = np.nan_to_num(np.stack([flows.end, flows.start, flows.fixing, flows.payment]), nan=-1.0).round(10)
    order = np.lexsort(keys)
    new = np.diff(keys[:, order], prepend=-np.inf).any(axis=0)
    distinct = replace(flows[order[new]], amount=np.ones(new.sum()))
    entries = (flows.amount[order], (book.set_of_trade[flows.trade[order]], np.cumsum(new) - 1))
    amounts = sparse.csr_array(entries, shape=(len(book.parties.netting_sets), len(distinct)))
    return _CurrencyFlows(currency, distinct, amounts)


def _terms(
    market: Market, held: _CurrencyFlows, times: Floats, date: int, layout: Layout, valuation: Valuation, reach: float
) -> _Terms:
    model, time, flows = market.rates[held.currency], times[date], held.flows
    factor_cell = date * layout.rows + layout.currencies.index(held.currency)
    live = outstanding(flows.payment, time, valuation.include_on_date)
    is_running = live & (flows.fixing < time - SAME_TIME)
    open_, running = np.flatnonzero(live & ~is_running), np.flatnonzero(is_running)

    # Flows that depend on today's factor alone go onto the ladder.
    level, loading = unit_value(model, time, flows[open_])
    drifted = abs(market.quanto_drift(held.currency)) * model.loading(time)
    reach = max(reach, float(drifted + DEVIATIONS * model.variance(time) ** 0.5))
    ladder = Ladder.covering(model, reach, valuation.tolerance)
    rungs, shares = ladder.spread(loading)
    moving = (rungs != 0) & (shares != 0)
    used_rungs, rung_column = np.unique(rungs[moving], return_inverse=True)
    count = len(used_rungs)
    forms = [LinearForms(np.zeros(count), np.full((count, 1), factor_cell), -ladder.loadings(used_rungs)[:, None])]
    unit = np.zeros(len(flows))
    unit[open_] = np.exp(level)

    # A running coupon also depends on the factor at its fixing, so each distinct one is a term of its own.
    if len(running):
        coupons = flows[running]
        growth_level, growth_loading = growth(model, coupons.fixing, coupons)
        bond_level, bond_loading = model.bond(time, coupons.payment)
        then = rate_factor_at(market, held.currency, coupons.fixing, times, layout)
        cells = np.column_stack([then.cells, np.full(len(coupons), factor_cell)])
        coefficients = -np.column_stack([growth_loading[:, None] * then.coefficients, bond_loading])
        forms.append(LinearForms(np.zeros(len(coupons)), cells, coefficients))
        unit[running] = np.exp(growth_level - growth_loading * then.offset + bond_level)

    rows = np.concatenate([np.broadcast_to(open_[:, None], rungs.shape)[moving], running])
    columns = np.concatenate([rung_column, count + np.arange(len(running))])
    values = np.concatenate([(unit[open_, None] * shares)[moving], unit[running]])
    onto_terms = sparse.csr_array((values, (rows, columns)), shape=(len(flows), count + len(running)))
    return _Terms(held.amounts @ unit, forms, held.amounts @ onto_terms)
