"""Checks a book's contracts a batch at a time, and keeps the little that planning a run needs."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xva_cluster._xva.arrays import Floats, Integers, Mask
from xva_cluster._xva.errors import TradeError
from xva_cluster._xva.exposure.grid_error import grid_errors
from xva_cluster._xva.models.market import Market
from xva_cluster._xva.pricing.book import present_values
from xva_cluster._xva.trades.contracts import Baskets, Contracts
from xva_cluster._xva.trades.reference import Reference

from ...errors import InputError
from ...inputs.problems import Finding
from ..schema.job import Job, SimulationSpec
from ..times import grid
from .columns import ParsedTable
from .contracts import sift_contracts
from .rows import BATCH_TRADES, Spread, TradeRows, in_process

_LARGEST_VALUE = 1e30  # paths are valued in float32, which ends at 3e38
_TERMS_A_DATE = 4  # of a Bermudan option, on average over its life


class CheckedTrades(NamedTuple):
    """What is kept of the contracts once they have been checked. The first five are by trade."""

    npv: Floats
    last_payments: Floats
    flows: Integers
    option_terms: Integers
    notional_years: Floats  # the notional in base currency times the years that it has left, and at least one
    observations: Floats
    assumptions: set[tuple[str, str]]
    fitted: Baskets  # `npv` leaves these out
    bermudans: Integers  # the trades with several exercise dates left
    settled_early: Integers  # those of them that leave nothing once they are exercised
    observed_equities: tuple[str, ...]
    grid_errors: Floats | None  # as from `grid_errors`, where the job sets its own grid or rule


@dataclass
class Reading:
    """What reading the trades brought to light."""

    is_kept: Mask  # by trade; the `CheckedTrades` covers these alone
    problems: list[Finding] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)  # the problems that lie in no cell
    lacking: dict[str, set[int]] = field(default_factory=dict)  # as in `Reference`
    doubts: list[Finding] = field(default_factory=list)
    remarks: list[Finding] = field(default_factory=list)
    ended: dict[str, str] = field(default_factory=dict)  # by id, the reason
    unsupported: dict[str, str] = field(default_factory=dict)

    @classmethod
    def join(cls, parts: list["Reading"]) -> "Reading":
        joined = cls(np.concatenate([np.zeros(0, dtype=bool), *(part.is_kept for part in parts)]))
        for part in parts:
            joined.problems += part.problems
            joined.errors += part.errors
            joined.doubts += part.doubts
            joined.remarks += part.remarks
            joined.ended |= part.ended
            joined.unsupported |= part.unsupported
            for index, days in part.lacking.items():
                joined.lacking.setdefault(index, set()).update(days)
        return joined


class _Task(NamedTuple):
    rows: TradeRows  # of one table
    market: Market
    simulation: SimulationSpec
    include_on_date: bool
    skips_unsupported: bool


def checked(rows: TradeRows, market: Market, job: Job, spread: Spread) -> tuple[CheckedTrades | None, Reading]:
    """There is no survey if a trade has a problem, or if none is left."""
    market = replace(market, credit={})
    terms = job.simulation, job.valuation.flows_on_date == "include", job.input.skip_unsupported
    tasks = [_Task(batch, market, *terms) for batch in rows.batches()]
    found = (spread if len(rows) > BATCH_TRADES else in_process)(_read_batch, tasks)
    reading = Reading.join([part for _, part in found])
    parts = [part for part, _ in found if part is not None]
    return (_joined(parts, market) if parts and not (reading.problems or reading.errors) else None), reading


def _joined(parts: list[CheckedTrades], market: Market) -> CheckedTrades:
    """Each part numbers its trades from 0."""
    placed = list(zip(parts, np.cumsum([0, *(len(own.npv) for own in parts[:-1])]), strict=True))
    estimates = [own.grid_errors for own in parts if own.grid_errors is not None]
    return CheckedTrades(
        npv=np.concatenate([own.npv for own in parts]),
        last_payments=np.concatenate([own.last_payments for own in parts]),
        flows=np.concatenate([own.flows for own in parts]),
        option_terms=np.concatenate([own.option_terms for own in parts]),
        notional_years=np.concatenate([own.notional_years for own in parts]),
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


def _read_batch(task: _Task) -> tuple[CheckedTrades | None, Reading]:
    table = task.rows.files[0].table
    parsed = ParsedTable(table, sifts=True, skips=task.skips_unsupported)
    reference = task.rows.reference(task.market)
    reading = Reading(np.ones(len(table), dtype=bool), lacking=reference.lacking)
    found = None
    try:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # what overflows is refused just below
            contracts, reading.is_kept = sift_contracts(parsed, reference)
            if reading.is_kept.any():
                found = _survey_batch(task, contracts, int(reading.is_kept.sum()), reference)
    except InputError:
        reading.problems = table.findings()
    except TradeError as error:
        reading.errors = list(task.rows.only(reading.is_kept).refusal(error).problems)
    ids = table.text("trade_id")
    reading.ended = {ids[row]: reason for row, reason in sorted(parsed.ended.items())}
    reading.unsupported = {ids[row]: reason for row, reason in sorted(parsed.unsupported.items())}
    reading.doubts = table.findings(table.doubts, reading.is_kept) + table.findings(parsed.ending_doubts)
    reading.remarks = table.findings(table.remarks)
    return found, reading


def _survey_batch(task: _Task, contracts: Contracts, count: int, reference: Reference) -> CheckedTrades:
    rows, market, simulation, include_on_date, _ = task
    npv = present_values(market, contracts, count, include_on_date)
    if not (is_sane := np.abs(npv) < _LARGEST_VALUE).all():
        trade = int(is_sane.argmin())
        raise TradeError(f"its value today is {npv[trade]:.3g}; check its terms, and the market's rates", trade)
    pairs = [contracts.exchange_options.trade, contracts.baskets.trade] * 2
    dates = np.append(contracts.options.trade, contracts.exchange_options.trade)
    early = np.repeat(dates[np.isin(dates, contracts.bermudans)], _TERMS_A_DATE)
    terms = np.concatenate([contracts.options.trade[contracts.underlyings.trade], *pairs, early])
    flows, option_terms = (np.bincount(trades, minlength=count) for trades in (contracts.flows.trade, terms))
    last_payments = contracts.last_payments(count)
    estimates = None
    if not simulation.has_default_grid:
        with suppress(ValueError):  # a bad grid is refused once the whole book is known
            times = grid(simulation, rows.clock, last_payments.max())
            estimates = grid_errors(market, contracts, count, times, simulation.is_accurate, include_on_date)
    return CheckedTrades(
        npv,
        last_payments,
        flows,
        option_terms,
        _notional_years(market, contracts, count),
        contracts.observations(),
        reference.assumptions(),
        contracts.baskets[contracts.baskets.is_fitted],
        contracts.bermudans,
        np.setdiff1d(contracts.bermudans, contracts.options.trade[~contracts.options.cash]),
        contracts.observed_equities(market.equity_names),
        estimates,
    )


def _notional_years(market: Market, contracts: Contracts, count: int) -> Floats:
    notionals = contracts.notionals
    amounts = notionals.amount * np.array(list(map(market.spot, market.currencies)))[notionals.currency]
    years = np.maximum(notionals.until - np.maximum(notionals.since, 0), 0)
    largest = np.zeros(count)
    np.maximum.at(largest, notionals.trade, amounts)
    return np.maximum(np.bincount(notionals.trade, amounts * years, count), largest)
