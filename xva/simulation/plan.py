"""A market and a book compiled for the kernels: all that a worker needs to generate any path."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xva.arrays import Floats, Integers, Mask
from xva.kernels.tables import StepTables, ValueTables
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME, bridge_normals
from xva.simulation.hazards import Bank, Hazards
from xva.simulation.layout import Layout
from xva.simulation.transition import step_tables
from xva.trades.book import Book, Parties
from xva.trades.contracts import Contracts
from xva.valuation.collateral import Collateral
from xva.valuation.pricing import Selection, Valuation, value_tables
from xva.valuation.viewpoint import Viewpoint


@dataclass(frozen=True)
class ByTrade:
    """What allocation to trades needs."""

    set_of_trade: Integers
    live: Mask  # [date, trade]


@dataclass(frozen=True)
class Plan:
    seed: int
    times: Floats  # [date], from 0
    parties: Parties
    layout: Layout
    hazards: Hazards
    collateral: Collateral
    rate_shift: Floats  # [date, currency]: the short rate less its factor
    base_discount: Floats  # [date]: today's curve
    steps: StepTables
    # `value` by netting set, `closeout` by margined set, and both by trade, as `trade_value` and `trade_closeout`.
    values: dict[str, ValueTables]
    by_trade: ByTrade | None


def compile_plan(
    market: Market,
    book: Book,
    times: Floats,
    seed: int,
    valuation: Valuation,
    bank: Bank | None = None,
    by_trade: bool = False,
) -> Plan:
    """The bank's intensity is simulated if it is given, and single trades can be valued if `by_trade`."""
    hazards, trades = Hazards.of(market, book.parties.counterparties, bank, times), len(book.set_of_trade)
    periods = tuple(sorted({csa.margin_period for csa in book.csas.values()} - {0.0}))
    normals = bridge_normals(times) if _needs_bridge(book.contracts, times) else 0
    layout = Layout(market.currencies, market.equity_names, hazards.simulated, normals, periods)
    views = [Viewpoint(market, times, layout, date, valuation.include_on_date) for date in range(len(times))]
    trade_ends, set_ends = book.contracts.last_payments(trades), np.zeros(len(book.parties.netting_sets))
    np.maximum.at(set_ends, book.set_of_trade, trade_ends)
    collateral = Collateral.of(book.csas, np.stack([view.outstanding(set_ends) for view in views]))

    tables = partial(value_tables, market, book.contracts, times=times, layout=layout, valuation=valuation)
    values = {"value": tables([Selection(book.set_of_trade)])}
    if book.csas:
        values["closeout"] = tables(_closeouts(book, np.searchsorted(collateral.sets, book.set_of_trade), False))
    if by_trade:
        values["trade_value"] = tables([Selection(np.arange(trades))])
    if by_trade and book.csas:
        values["trade_closeout"] = tables(_closeouts(book, np.arange(trades), True))
    rows_read = np.unique(np.concatenate([np.append(own.cells % layout.rows, own.fx_rows) for own in values.values()]))
    return Plan(
        seed=seed,
        times=times,
        parties=book.parties,
        layout=layout,
        hazards=hazards,
        collateral=collateral,
        rate_shift=np.stack([market.rates[currency].shift(times) for currency in layout.currencies], axis=1),
        base_discount=np.exp(-market.rates[market.base_currency].curve.integral(times)),
        steps=step_tables(market, times, layout, rows_read.astype(np.int64)),
        values=values,
        by_trade=ByTrade(book.set_of_trade, np.stack([v.outstanding(trade_ends) for v in views])) if by_trade else None,
    )


def _needs_bridge(contracts: Contracts, times: Floats) -> bool:
    if contracts.flows.compounded.any() or contracts.underlyings.compounded.any():
        return True
    needed = np.concatenate([contracts.flows.fixing, contracts.underlyings.fixing, contracts.options.expiry])
    needed = needed[needed < times[-1]]
    return bool((times[np.searchsorted(times, needed - SAME_TIME)] - needed > SAME_TIME).any())


def _closeouts(book: Book, column_of_trade: Integers, with_unmargined: bool) -> list[Selection]:
    """One selection for each kind of margin period."""
    kinds: dict[tuple[float, bool], list[int]] = {}
    for position in range(len(book.parties.netting_sets)):
        if (csa := book.csas.get(position)) or with_unmargined:
            kinds.setdefault((csa.margin_period, csa.flows_unpaid) if csa else (0.0, False), []).append(position)
    return [
        Selection(np.where(np.isin(book.set_of_trade, own), column_of_trade, -1), *kind) for kind, own in kinds.items()
    ]
