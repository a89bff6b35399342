"""A market and a book compiled for the kernels: all that a worker needs to generate any path."""

from dataclasses import dataclass

import numpy as np

from xva.arrays import Floats
from xva.kernels.tables import StepTables, ValueTables
from xva.market.market import Market
from xva.simulation.bridge import SAME_TIME, bridge_normals
from xva.simulation.hazards import Hazards
from xva.simulation.layout import Layout
from xva.simulation.transition import step_tables
from xva.trades.book import Book, Parties
from xva.valuation.netting import Valuation, value_tables


@dataclass(frozen=True)
class Plan:
    seed: int
    times: Floats  # [date], from 0
    parties: Parties
    layout: Layout
    hazards: Hazards
    rate_shift: Floats  # [date, currency]: the short rate less its factor
    steps: StepTables
    values: ValueTables

    @property
    def widest_basis(self) -> int:
        return len(self.layout.currencies) + int(np.diff(self.values.term_starts).max())


def compile_plan(
    market: Market,
    book: Book,
    times: Floats,
    seed: int,
    valuation: Valuation,
    reach: float = 0.0,
    bank: str | None = None,
) -> Plan:
    """`reach` widens the valuation to rate factors that large, for states that no simulation produced.

    The bank's intensity is simulated if its name is given.
    """
    hazards = Hazards.of(market, book.parties.counterparties, bank, times)
    fixings = book.contracts.flows.fixing[book.contracts.flows.floating]
    fixings = fixings[fixings < times[-1]]
    off_grid = (times[np.searchsorted(times, fixings - SAME_TIME)] - fixings > SAME_TIME).any()
    layout = Layout(market.currencies, hazards.simulated, bridge_normals(times) if off_grid else 0)
    values = value_tables(market, book, times, layout, valuation, reach)
    rows_read = np.unique(values.cells % layout.rows).astype(np.int64)
    return Plan(
        seed=seed,
        times=times,
        parties=book.parties,
        layout=layout,
        hazards=hazards,
        rate_shift=np.stack([market.rates[currency].shift(times) for currency in layout.currencies], axis=1),
        steps=step_tables(market, times, layout, rows_read[rows_read >= layout.hazard.stop]),
        values=values,
    )
