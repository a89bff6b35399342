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
from .contracts import read_live_contracts
from .rows import BATCH_TRADES, BatchMap, TradeRows, in_process

_LARGEST_VALUE = 1e30  # paths are valued in float32, which ends at 3e38
_TERMS_A_DATE = 4  # the option terms that a Bermudan's exercise date counts for, on average over its life


class CheckedTrades(NamedTuple):
    """This is what is kept of the contracts once they have been checked. The first five fields are by trade."""

    npv: Floats
    last_payments: Floats
    flows: Integers  # the number of cash flows
    option_terms: Integers  # the number of terms in its options' formulas, which measures their cost
    notional_years: Floats  # the notional in base currency times the years that it has left, and at least one
    observations: Floats
    assumptions: set[tuple[str, str]]
    fitted: Baskets  # `npv` leaves these out
    bermudans: Integers  # the trades with several exercise dates left
    settled_early: Integers  # those of them that leave nothing once they are exercised
    observed_equities: tuple[str, ...]
    grid_errors: Floats | None  # as from `grid_errors`, where the job sets its own grid or rule


@dataclass
class ReadReport:
    """This reports what reading the trades brought to light: problems, doubts, and the trades that are left out."""

    is_kept: Mask  # by trade; the `CheckedTrades` covers these alone
    problems: list[Finding] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)  # the problems that lie in no cell
    lacking: dict[str, set[int]] = field(default_factory=dict)  # by index, the days whose fixing is not given
    doubts: list[Finding] = field(default_factory=list)
    remarks: list[Finding] = field(default_factory=list)
    ended: dict[str, str] = field(default_factory=dict)  # by id, the reason
    unsupported: dict[str, str] = field(default_factory=dict)

    @classmethod
    def join(cls, reports: list["ReadReport"]) -> "ReadReport":
        joined = cls(np.concatenate([np.zeros(0, dtype=bool), *(report.is_kept for report in reports)]))
        for report in reports:
            joined.problems += report.problems
            joined.errors += report.errors
            joined.doubts += report.doubts
            joined.remarks += report.remarks
            joined.ended |= report.ended
            joined.unsupported |= report.unsupported
            for index, days in report.lacking.items():
                joined.lacking.setdefault(index, set()).update(days)
        return joined


class _Task(NamedTuple):
    """This is all that a worker needs in order to check one batch of trades."""

    rows: TradeRows  # of one table
    market: Market
    simulation: SimulationSpec
    include_on_date: bool
    skips_unsupported: bool


def check_trades(
    rows: TradeRows, market: Market, job: Job, map_batches: BatchMap
) -> tuple[CheckedTrades | None, ReadReport]:
    """Check the trades in batches, and return what is kept of them and a report on their reading.

    The first is None if a trade has a problem, or if no trade is left.
    """
    market = replace(market, credit={})
    include_on_date = job.valuation.flows_on_date == "include"
    tasks = [
        _Task(batch, market, job.simulation, include_on_date, job.input.skip_unsupported) for batch in rows.batches()
    ]
    if len(rows) <= BATCH_TRADES:
        map_batches = in_process
    results = map_batches(_read_batch, tasks)
    report = ReadReport.join([batch_report for _, batch_report in results])
    batches = [batch for batch, _ in results if batch is not None]
    if report.problems or report.errors or not batches:
        return None, report
    return _joined(batches, market), report


def _joined(batches: list[CheckedTrades], market: Market) -> CheckedTrades:
    """Join the batches, each of which numbers its trades from 0."""
    placed = list(zip(batches, np.cumsum([0, *(len(batch.npv) for batch in batches[:-1])]), strict=True))
    estimates = [batch.grid_errors for batch in batches if batch.grid_errors is not None]
    return CheckedTrades(
        npv=np.concatenate([batch.npv for batch in batches]),
        last_payments=np.concatenate([batch.last_payments for batch in batches]),
        flows=np.concatenate([batch.flows for batch in batches]),
        option_terms=np.concatenate([batch.option_terms for batch in batches]),
        notional_years=np.concatenate([batch.notional_years for batch in batches]),
        observations=np.unique(np.concatenate([batch.observations for batch in batches])),
        assumptions=set().union(*(batch.assumptions for batch in batches)),
        fitted=Baskets.join([replace(batch.fitted, trade=batch.fitted.trade + first) for batch, first in placed]),
        bermudans=np.sort(np.concatenate([batch.bermudans + first for batch, first in placed])),
        settled_early=np.sort(np.concatenate([batch.settled_early + first for batch, first in placed])),
        observed_equities=tuple(
            name for name in market.equity_names if any(name in batch.observed_equities for batch in batches)
        ),
        grid_errors=np.concatenate(estimates) if len(estimates) == len(batches) else None,
    )


def _read_batch(task: _Task) -> tuple[CheckedTrades | None, ReadReport]:
    """Read and check one batch. Its problems are returned in the report, so that all batches' are raised together."""
    table = task.rows.files[0].table
    parsed = ParsedTable(table, drops_ended=True, skips_unsupported=task.skips_unsupported)
    reference = task.rows.reference(task.market)
    report = ReadReport(np.ones(len(table), dtype=bool), lacking=reference.lacking)
    summary = None
    try:
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):  # what overflows is refused just below
            contracts, report.is_kept = read_live_contracts(parsed, reference)
            if report.is_kept.any():
                summary = _summarise_batch(task, contracts, int(report.is_kept.sum()), reference)
    except InputError:
        report.problems = table.findings()
    except TradeError as error:
        report.errors = list(task.rows.only(report.is_kept).refusal(error).problems)
    ids = table.text("trade_id")
    report.ended = {ids[row]: reason for row, reason in sorted(parsed.ended.items())}
    report.unsupported = {ids[row]: reason for row, reason in sorted(parsed.unsupported.items())}
    report.doubts = table.findings(table.doubts, report.is_kept) + table.findings(parsed.ending_doubts)
    report.remarks = table.findings(table.remarks)
    return summary, report


def _summarise_batch(task: _Task, contracts: Contracts, count: int, reference: Reference) -> CheckedTrades:
    """Value a batch of `count` trades today, refuse an absurd value, and return what is kept of the contracts."""
    rows, market, simulation, include_on_date, _ = task
    npv = present_values(market, contracts, count, include_on_date)
    if not (is_sane := np.abs(npv) < _LARGEST_VALUE).all():
        trade = int(is_sane.argmin())
        raise TradeError(f"its value today is {npv[trade]:.3g}; check its terms, and the market's rates", trade)
    # An exchange option or a basket counts as two terms.
    pairs = [contracts.exchange_options.trade, contracts.baskets.trade] * 2
    dates = np.append(contracts.options.trade, contracts.exchange_options.trade)
    bermudan_terms = np.repeat(dates[np.isin(dates, contracts.bermudans)], _TERMS_A_DATE)
    terms = np.concatenate([contracts.options.trade[contracts.underlyings.trade], *pairs, bermudan_terms])
    flows = np.bincount(contracts.flows.trade, minlength=count)
    option_terms = np.bincount(terms, minlength=count)
    last_payments = contracts.last_payments(count)
    estimates = None
    if not simulation.has_default_grid:
        with suppress(ValueError):  # a bad grid is refused once the whole book is known
            times = grid(simulation, rows.clock, last_payments.max())
            estimates = grid_errors(market, contracts, count, times, simulation.is_accurate, include_on_date)
    return CheckedTrades(
        npv=npv,
        last_payments=last_payments,
        flows=flows,
        option_terms=option_terms,
        notional_years=_notional_years(market, contracts, count),
        observations=contracts.observations(),
        assumptions=reference.assumptions(),
        fitted=contracts.baskets[contracts.baskets.is_fitted],
        bermudans=contracts.bermudans,
        settled_early=np.setdiff1d(contracts.bermudans, contracts.options.trade[~contracts.options.cash]),
        observed_equities=contracts.observed_equities(market.equity_names),
        grid_errors=estimates,
    )


def _notional_years(market: Market, contracts: Contracts, count: int) -> Floats:
    """Return each trade's notional in base currency, integrated over its life, and at least its largest notional."""
    notionals = contracts.notionals
    amounts = notionals.amount * np.array(list(map(market.spot, market.currencies)))[notionals.currency]
    years = np.maximum(notionals.until - np.maximum(notionals.since, 0), 0)
    largest = np.zeros(count)
    np.maximum.at(largest, notionals.trade, amounts)
    return np.maximum(np.bincount(notionals.trade, amounts * years, count), largest)
