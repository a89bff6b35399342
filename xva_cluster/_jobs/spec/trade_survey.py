"""Checks a book's contracts a batch at a time, and keeps the little that planning a run needs."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xva_cluster._jobs.errors import InputError
from xva_cluster._jobs.spec.schema import SimulationSpec
from xva_cluster._jobs.spec.times import grid
from xva_cluster._jobs.spec.trade_rows import Spread, TradeRows, in_process
from xva_cluster._xva.arrays import Floats, Integers
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.market.market import Market
from xva_cluster._xva.trades.contracts import Baskets
from xva_cluster._xva.valuation.grid_error import grid_errors
from xva_cluster._xva.valuation.pricing import present_values

_LARGEST_VALUE = 1e30  # paths are valued in float32, which ends at 3e38
_TERMS_A_DATE = 4  # of a Bermudan option, on average over its life


class Survey(NamedTuple):
    """What is kept of the contracts once they have been checked. The first four are by trade."""

    npv: Floats
    last_payments: Floats
    flows: Integers
    option_terms: Integers
    observations: Floats
    assumptions: set[tuple[str, str]]
    fitted: Baskets  # `npv` leaves these out
    bermudans: Integers  # the trades with several exercise dates left
    settled_early: Integers  # those of them that leave nothing once they are exercised
    observed_equities: tuple[str, ...]
    grid_errors: Floats | None  # as from `grid_errors`, where the job sets its own grid or rule


def survey(
    rows: TradeRows, market: Market, simulation: SimulationSpec, include_on_date: bool, spread: Spread
) -> Survey:
    """Raises the problems of every batch together."""
    market = replace(market, credit={})
    tasks = [(batch, market, simulation, include_on_date) for batch in rows.batches()]
    found = (spread if len(tasks) > 1 else in_process)(_survey_batch, tasks)
    if errors := [own for own in found if isinstance(own, InputError)]:
        raise InputError(*dict.fromkeys(problem for error in errors for problem in error.problems))
    return _joined(found, market)


def _joined(parts: list[Survey], market: Market) -> Survey:
    """Each part numbers its trades from 0."""
    placed = list(zip(parts, np.cumsum([0, *(len(own.npv) for own in parts[:-1])]), strict=True))
    estimates = [own.grid_errors for own in parts if own.grid_errors is not None]
    return Survey(
        npv=np.concatenate([own.npv for own in parts]),
        last_payments=np.concatenate([own.last_payments for own in parts]),
        flows=np.concatenate([own.flows for own in parts]),
        option_terms=np.concatenate([own.option_terms for own in parts]),
        observations=np.unique(np.concatenate([own.observations for own in parts])),
        assumptions=set().union(*(own.assumptions for own in parts)),
        fitted=Baskets.join([replace(own.fitted, trade=own.fitted.trade + first) for own, first in placed]),
        bermudans=np.sort(np.concatenate([own.bermudans + first for own, first in placed])),
        settled_early=np.sort(np.concatenate([own.settled_early + first for own, first in placed])),
        observed_equities=tuple(
            name for name in market.equity_names if any(name in own.observed_equities for own in parts)
        ),
        grid_errors=np.concatenate(estimates) if len(estimates) == len(parts) else None,
    )


def _survey_batch(task: tuple[TradeRows, Market, SimulationSpec, bool]) -> Survey | InputError:
    rows, market, simulation, include_on_date = task
    reference, count = rows.reference(market), len(rows)
    try:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # what overflows is refused just below
            contracts = rows.contracts(market, reference)
            npv = present_values(market, contracts, count, include_on_date)
        if not (is_sane := np.abs(npv) < _LARGEST_VALUE).all():
            trade = int(is_sane.argmin())
            raise TradeError(f"its value today is {npv[trade]:.3g}; check its terms, and the market's rates", trade)
    except InputError as error:
        return error
    except TradeError as error:
        return rows.refusal(error)
    pairs = [contracts.exchanges.trade, contracts.baskets.trade] * 2
    dates = np.append(contracts.options.trade, contracts.exchanges.trade)
    early = np.repeat(dates[np.isin(dates, contracts.bermudans)], _TERMS_A_DATE)
    terms = np.concatenate([contracts.options.trade[contracts.underlyings.trade], *pairs, early])
    flows, option_terms = (np.bincount(trades, minlength=count) for trades in (contracts.flows.trade, terms))
    last_payments = contracts.last_payments(count)
    estimates = None
    if not simulation.has_default_grid:
        with suppress(ValueError):  # a bad grid is refused once the whole book is known
            times = grid(simulation, rows.clock, last_payments.max())
            estimates = grid_errors(market, contracts, count, times, simulation.is_accurate, include_on_date)
    return Survey(
        npv,
        last_payments,
        flows,
        option_terms,
        contracts.observations(),
        reference.assumptions(),
        contracts.baskets[contracts.baskets.is_fitted],
        contracts.bermudans,
        np.setdiff1d(contracts.bermudans, contracts.options.trade[~contracts.options.cash]),
        contracts.observed_equities(market.equity_names),
        estimates,
    )
